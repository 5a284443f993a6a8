// The gradient of the loss by which a kernel is learnt. gaussian_process.py has the formulas.

// Closer rows, in length scales, count as one: a cusp has no slope there.
template <class T> constexpr T kClosestRows = T(1e-6);

// The derivative of a kHalving or kMatern step by its argument t, given its value.
template <class T>
FORCE_INLINE Vec<T> step_slope(const Step<T>& step, Vec<T> t, Vec<T> value) {
  constexpr T log_2 = T(0.69314718055994531);
  if (step.operation == kHalving) return -log_2 * value;
  const Vec<T> z = square_root<T>(t), polynomial = (step.q * z + step.p) * z + 1;
  const Vec<T> slope = value * (2 * step.q * z + step.p - log_2 * polynomial) / (2 * z * polynomial);
  return z > kClosestRows<T> ? slope : Vec<T>{};
}

// One block at a time. The loss changes by sum(W * dK) / 2, where W = K^-1 - left' right.
template <class T>
class BlockLoss {
 public:
  BlockLoss(const TrainingBlocks<T>& blocks, const RadialSum<T>& kernel)
      : blocks_(blocks), kernel_(kernel), n_(blocks.size), targets_(blocks.targets.columns),
        terms_(kernel.terms.steps.size()), system_(n_, targets_), size_(system_.size),
        left_(size_ + 2 * targets_, size_), right_(size_ + 2 * targets_, size_),
        centres_(size_, blocks.rows.columns), features_(size_, blocks.rows.columns + kPivots),
        values_((kernel.terms.values() + 1) * kValueSize<T>), solved_(round_up(size_, kWidth)),
        pulls_(round_up(size_, kWidth)), curvatures_(size_) {
    for (Index first = 0; first < size_; first += kWidth)
      for (const Panelled<T>* side : {&left_, &right_})
        std::fill_n(side->at(0, first), (size_ + 2 * targets_) * kWidth, T(0));
  }

  void differentiate(Index block, T error_weight, const BlockGradients<T>& out) {
    x_ = blocks_.rows.slice(block * n_, n_);
    centres_.put(x_, 0);
    write_kernel();
    T* const by_terms = out.by_terms[block];
    if (!factor_block(system_, blocks_, block))
      return void(std::fill_n(by_terms, 2 * terms_, std::numeric_limits<T>::quiet_NaN()));
    system_.invert(left_, right_);
    write_sides(error_weight / T(targets_), out.residuals.slice(block * n_, n_));
    std::fill_n(by_terms, 2 * terms_, T(0));
    for_each_patch([&](Index row, Index rows, Index first) {
      write_weights(row, rows, first, out.by_noise + block * n_);
      contract(row, rows, first, by_terms);
    });
    write_by_rows(out.by_rows.slice(block * n_, n_));
  }

 private:
  static constexpr Index kWidth = kPanelWidth<T>, kLine = kLanes<T>;

  // Patches: the squared distances, then each term, and last W.
  T* patch(Index number) const { return values_.data() + number * kValueSize<T>; }

  // Evaluates the terms on each patch of the upper triangle, and calls visit(row, rows, first).
  template <class Visit>
  void for_each_patch(Visit visit) const {
    for (Index first = 0; first < n_; first += kWidth) {
      const Rows<const T> above = x_.slice(0, first + kWidth);
      for (Index row = 0; row < above.rows; row += kFormulaRows) {
        const Rows<const T> some = above.slice(row, kFormulaRows);
        take_formula(kernel_.terms, some, centres_.from(first).data, patch(0), Rows<T>{});
        visit(row, some.rows, first);
      }
    }
  }

  void write_kernel() const {
    for_each_patch([&](Index row, Index rows, Index first) {
      T* const to = system_.matrix.at(row, first);
      for (Index at = 0; at < rows * kWidth; at += kLine) {
        Vec<T> sum = splat(kernel_.constant);
        for (Index s = 0; s < terms_; ++s) sum += kernel_.weights[s] * load(patch(1 + s) + at);
        store(to + at, sum);
      }
    });
    clear_right_sides(system_, n_);
  }

  // `right` begins with K^-1, and `left` with its rows times minus their curvatures. Two more rows
  // for each target hold a = K^-1 y, and what the errors pull.
  void write_sides(T weight, Rows<T> residuals) const {
    T *const a = solved_.data(), *const pulls = pulls_.data();
    std::fill_n(curvatures_.data(), size_, T(0));
    for (Index t = 0; t < targets_; ++t) {
      system_.solve(size_ + t, a);
      for (Index i = 0; i < n_; ++i) {
        const T precision = *right_.at(i, i), residual = residuals[i][t] = a[i] / precision;
        pulls[i] = weight * residual / precision;
        curvatures_.data()[i] += 2 * pulls[i] * residual;
      }
      for (Index at = 0; at < size_; at += kLine) {
        const T* const columns = right_.at(0, at);
        Vec<T> u = {};
        for (Index i = 0; i < n_; ++i) u += pulls[i] * load(columns + i * kWidth);
        const Vec<T> own = load(a + at);
        const Index row = size_ + 2 * t;
        store(left_.at(row, at), own), store(right_.at(row, at), own / T(targets_) + u);
        store(left_.at(row + 1, at), u), store(right_.at(row + 1, at), own);
      }
    }
    for (Index at = 0; at < size_; at += kLine) {
      const T* const from = right_.at(0, at);
      T* const to = left_.at(0, at);
      for (Index i = 0; i < size_; ++i)
        store(to + i * kWidth, -curvatures_.data()[i] * load(from + i * kWidth));
    }
  }

  // A patch of W above the diagonal, and 0 elsewhere. Half of the diagonal goes to `by_noise`.
  void write_weights(Index row, Index rows, Index first, T* by_noise) const {
    T* const weights = patch(1 + terms_);
    const Index last = std::min(first + kWidth, n_);
    std::fill_n(weights, kValueSize<T>, T(0));
    for (Index top = row; top < row + rows; top += kPivots)
      for_each_strip<T>(std::max(first, top), last, [&](auto count, Index at) FORCE_INLINE_LAMBDA {
        Strip<T, decltype(count)::value> strip;
        strip.read(right_.at(top, at));
        strip.subtract_products(left_.at(0, top), right_.at(0, at), size_ + 2 * targets_);
        strip.write(weights + (top - row) * kWidth + at - first);
      });
    for (Index i = row; i < row + rows; ++i) {
      T* const entries = weights + (i - row) * kWidth;
      std::fill(entries + last - first, entries + kWidth, T(0));
      if (i < first) continue;
      by_noise[i] = entries[i - first] / 2;
      std::fill_n(entries, i - first + 1, T(0));
    }
  }

  // Adds the patch's share of the gradient by the terms. That by the squared distances, G, takes
  // the place of the factor.
  void contract(Index row, Index rows, Index first, T* by_terms) const {
    const T *const weights = patch(1 + terms_), *const squares = patch(0);
    T* const by_squares = system_.matrix.at(row, first);
    std::fill_n(by_squares, rows * kWidth, T(0));
    for (Index s = 0; s < terms_; ++s) {
      const Step<T> step = kernel_.terms.steps[s];
      const T* const term = patch(1 + s);
      const T factor = kernel_.weights[s] * step.scale;
      Vec<T> by_weight = {}, by_scale = {};
      for (Index at = 0; at < rows * kWidth; at += kLine) {
        const Vec<T> w = load(weights + at), q = load(squares + at), v = load(term + at);
        const Vec<T> by_q = factor * w * step_slope<T>(step, step.scale * q, v);
        by_weight += w * v;
        by_scale += by_q * q;
        store(by_squares + at, load(by_squares + at) + by_q);
      }
      by_terms[s] += kernel_.weights[s] * sum_lanes<T>(by_weight);
      by_terms[terms_ + s] += sum_lanes<T>(by_scale);
    }
  }

  // Row j gets 2 sum_i G[i, j] (x[j] - x[i]). A first feature of ones gives the sums of G.
  void write_by_rows(Rows<T> out) const {
    const Index count = 1 + x_.columns;
    T *const products = patch(0), *const sums = solved_.data();
    system_.matrix.mirror(n_);
    for (Index i = 0; i < n_; ++i)
      for (Index f = 0; f < round_up(count, kPivots); ++f)
        *features_.at(i, f) = f == 0 ? 1 : f < count ? x_[i][f - 1] : 0;
    for (Index first = 0; first < n_; first += kWidth) {
      const Index last = std::min(first + kWidth, n_);
      for (Index top = 0; top < count; top += kPivots) {
        for_each_strip<T>(first, last, [&](auto vectors, Index at) FORCE_INLINE_LAMBDA {
          Strip<T, decltype(vectors)::value> strip = {};
          strip.subtract_products(features_.at(0, top), system_.matrix.at(0, at), n_);
          strip.write(products + at - first);
        });
        if (top == 0) std::copy_n(products, last - first, sums);
        for (Index f = std::max<Index>(top, 1); f < std::min(top + kPivots, count); ++f)
          for (Index j = first; j < last; ++j) {
            const T own = sums[j - first] * x_[j][f - 1];
            out[j][f - 1] = 2 * (products[(f - top) * kWidth + j - first] - own);
          }
      }
    }
  }

  const TrainingBlocks<T>& blocks_;
  const RadialSum<T>& kernel_;
  const Index n_, targets_, terms_;
  Cholesky<T> system_;
  const Index size_;
  const Panelled<T> left_, right_;
  const BlockCentres<T> centres_;
  const Panelled<T> features_;
  const Scratch<T> values_, solved_, pulls_, curvatures_;
  Rows<const T> x_ = {};
};

template <class T>
void differentiate_blocks(const TrainingBlocks<T>& blocks, const RadialSum<T>& kernel,
                          T error_weight, const BlockGradients<T>& out) {
  BlockLoss<T> loss(blocks, kernel);
  for (Index block = 0; block < blocks.count; ++block) loss.differentiate(block, error_weight, out);
}
