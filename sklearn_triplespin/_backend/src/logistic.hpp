// Passes over X for logistic regression; logistic.py is their twin. Each computes Z = X V',
// turns each row of Z into a row of R, and adds R' X to the total. A batch of rows is read
// from memory for the first product, and from the cache for the second.

constexpr Index kMinBatchRows = 4, kMaxBatchRows = 32;
// One vector wants its batch in the L1 cache; many need many rows to pay for a pass over the total.
constexpr Index kBatchBytesForOne = 1 << 14, kBatchBytesForMany = 1 << 18;
// Smaller factors would make subnormal products with their row, which are slow.
template <class T> constexpr double kLeastFactor = std::numeric_limits<T>::min() * 1e6;

// to_factors(row, z) turns a row of Z into one of R, in place and before the sample's weight.
template <class T, class S, class RowOperation>
void run_pass(const Pass<S>& pass, RowOperation to_factors) {
  const Rows<const S> x = pass.x;
  const Index vectors = pass.vectors.rows, classes = pass.total.rows, d = x.columns;
  PaddedVectors<T> v(vectors, d), g(classes, d);
  for (Index k = 0; k < vectors; ++k)
    for (Index j = 0; j < d; ++j) v(k, j) = T(pass.vectors[k][j]);

  double z_memory[kMaxBatchRows * kMaxPassVectors];
  T r_memory[kMaxBatchRows * kMaxPassVectors];
  const Rows<double> z{z_memory, kMaxBatchRows, vectors, vectors};
  const Rows<T> r{r_memory, kMaxBatchRows, classes, classes};
  const Index fitting = (vectors == 1 ? kBatchBytesForOne : kBatchBytesForMany) / (d * sizeof(S));
  const Index batch = std::clamp(fitting - fitting % kMinBatchRows, kMinBatchRows, kMaxBatchRows);

  for (Index first = 0; first < x.rows; first += batch) {
    const Rows<const S> rows = x.slice(first, batch);
    const S* const next = x.stride == d && first + 3 * batch <= x.rows ? x[first + batch] : nullptr;
    dot_rows(rows, v, z, next);
    for (Index row = 0; row < rows.rows; ++row) {
      for (Index k = 0; k < vectors; ++k) z[row][k] += pass.vectors[k][d];
      to_factors(first + row, z[row]);
      for (Index k = 0; k < classes; ++k) {
        const double factor = z[row][k] * pass.weights[first + row];
        pass.total[k][d] += factor;
        r[row][k] = std::abs(factor) < kLeastFactor<T> ? 0 : T(factor);
      }
    }
    sum_rows(rows, r, g, next ? next + batch * d / 2 : nullptr);
  }
  for (Index k = 0; k < classes; ++k)
    for (Index j = 0; j < d; ++j) pass.total[k][j] += g(k, j);
}

// Replaces logits by their probabilities times a number, which it returns.
inline double exponentiate(double* logits, Index classes) {
  const double largest = *std::max_element(logits, logits + classes);
  double total = 0;
  for (Index k = 0; k < classes; ++k) {
    logits[k] = std::exp(logits[k] - largest);
    total += logits[k];
  }
  return total;
}

// z = (diag(p) - p p') z, where p(k) is the probability of class k.
template <class Probability>
FORCE_INLINE void apply_softmax_hessian(Probability p, double* z, Index classes) {
  double mean = 0;
  for (Index k = 0; k < classes; ++k) mean += p(k) * z[k];
  for (Index k = 0; k < classes; ++k) z[k] = p(k) * (z[k] - mean);
}

template <class T, class S>
void gradient(const Pass<S>& pass, const std::int32_t* labels, Rows<double> logits) {
  const Index classes = pass.total.rows;
  if (classes == 1)
    return run_pass<T>(pass, [=](Index row, double* z) {
      logits[0][row] = z[0];
      const double sign = labels[row] ? -1 : 1;
      z[0] = sign / (1 + std::exp(-sign * z[0]));
    });
  run_pass<T>(pass, [=](Index row, double* z) {
    for (Index k = 0; k < classes; ++k) logits[k][row] = z[k];
    const double total = exponentiate(z, classes);
    double others = 0;  // unlike total - z[label], accurate where the label is nearly certain
    for (Index k = 0; k < classes; ++k)
      if (k != labels[row]) others += z[k];
    for (Index k = 0; k < classes; ++k) z[k] = (k == labels[row] ? -others : z[k]) / total;
  });
}

template <class T, class S>
void hessian_product(const Pass<S>& pass, Rows<const double> curvature, Rows<double> changes) {
  const Index classes = pass.total.rows;
  if (classes == 1)
    return run_pass<T>(pass, [=](Index row, double* z) {
      changes[0][row] = z[0];
      z[0] *= curvature[0][row];
    });
  run_pass<T>(pass, [=](Index row, double* z) {
    for (Index k = 0; k < classes; ++k) changes[k][row] = z[k];
    apply_softmax_hessian([&](Index k) { return curvature[k][row]; }, z, classes);
  });
}

// The vectors are the direction, and then the coefficients.
template <class T, class S>
void hessian_product_at(const Pass<S>& pass) {
  const Index classes = pass.total.rows;
  if (classes == 1)
    return run_pass<T>(pass, [](Index, double* z) {
      const double odds = std::exp(-std::abs(z[1]));
      z[0] *= odds / ((1 + odds) * (1 + odds));
    });
  run_pass<T>(pass, [=](Index, double* z) {
    double* const odds = z + classes;
    const double scale = 1 / exponentiate(odds, classes);
    apply_softmax_hessian([&](Index k) { return odds[k] * scale; }, z, classes);
  });
}

template <class T, class S>
constexpr LogisticPasses<S> kLogisticPasses = {gradient<T, S>, hessian_product<T, S>,
                                               hessian_product_at<T, S>};

// Adds to `out` an L such that L + L' is X' diag(weights) X. Entries may be unsorted or repeated.
template <class T>
Status half_gram_csr(Csr<T, std::int32_t> x, const T* weights, Rows<T> out) {
  const auto size = std::uint64_t(out.rows);
  for (Index row = 0; row < x.rows; ++row) {
    const Index begin = x.indptr[row], end = x.indptr[row + 1];
    if (begin < 0 || end > x.entries) return kBadIndex;
    for (Index a = begin; a < end; ++a) {
      const auto i = std::uint64_t(x.indices[a]);
      if (i >= size) return kBadIndex;
      const T value = x.data[a] * weights[row];
      T* const line = out[i];
      for (Index b = begin; b < a; ++b) {
        const auto j = std::uint64_t(x.indices[b]);
        if (j >= size) return kBadIndex;
        line[j] += value * x.data[b];
      }
      line[i] += value * x.data[a] / 2;
    }
  }
  return kOk;
}
