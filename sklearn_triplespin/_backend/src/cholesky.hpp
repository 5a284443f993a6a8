// Cholesky factors of matrices that fit the cache, which is where LAPACK is far from its peak.
//
// K = R'R with R upper triangular, so every step is a sum of products of rows. A matrix is cut
// into panels of columns, one of which stays in the L1 cache while strips of it are finished.

// The rows of a strip.
constexpr int kPivots = 4;

template <class T>
class Panelled {
 public:
  Panelled(Index rows, Index columns)
      : rows_(rows), memory_(rows * round_up(columns, kPanelWidth<T>)) {}

  T* at(Index row, Index column) const {
    constexpr Index width = kPanelWidth<T>;
    return memory_.data() + (column / width * rows_ + row) * width + column % width;
  }

  // Copies the upper triangle of so many rows into the lower one.
  void mirror(Index size) const {
    constexpr Index width = kPanelWidth<T>;
    for (Index first = 0; first < size; first += width)
      for (Index row = first; row < size; ++row) {
        T* const to = at(row, first);
        const T* const from = at(first, row);
        for (Index j = 0; j < std::min(width, row - first); ++j) to[j] = from[j * width];
      }
  }

 private:
  const Index rows_;
  const Scratch<T> memory_;
};

// So many vectors of each row of a strip, held in registers.
template <class T, int Count>
struct Strip {
  Vec<T> v[kPivots][Count];

  FORCE_INLINE void read(const T* from) {
    UNROLLED_FOR(r, kPivots) {
      UNROLLED_FOR(i, Count) v[r][i] = load(from + r * kPanelWidth<T> + i * kLanes<T>);
    }
  }

  FORCE_INLINE void write(T* to) const {
    UNROLLED_FOR(r, kPivots) {
      UNROLLED_FOR(i, Count) store(to + r * kPanelWidth<T> + i * kLanes<T>, v[r][i]);
    }
  }

  // v -= A'B, for so many rows of two panels.
  FORCE_INLINE void subtract_products(const T* a, const T* b, Index rows) {
    for (; rows > 0; --rows, a += kPanelWidth<T>, b += kPanelWidth<T>) {
      Vec<T> right[Count];
      UNROLLED_FOR(i, Count) right[i] = load(b + i * kLanes<T>);
      UNROLLED_FOR(r, kPivots) {
        const Vec<T> left = splat(a[r]);
        UNROLLED_FOR(i, Count) v[r][i] -= left * right[i];
      }
    }
  }
};

// Calls step(count, column) on runs of `count` whole vectors that cover these columns of a panel.
template <class T, class Step>
FORCE_INLINE void for_each_strip(Index begin, Index end, Step step) {
  constexpr Index lanes = kLanes<T>;
  Index at = begin / lanes * lanes;
  for (; end - at > (kStripVectors - 1) * lanes; at += kStripVectors * lanes)
    step(Constant<kStripVectors>{}, at);
  if constexpr (kStripVectors > 2) {
    if (end - at > 2 * lanes) return step(Constant<3>{}, at);
    if (end - at > lanes) return step(Constant<2>{}, at);
  }
  if (end > at) step(Constant<1>{}, at);
}

// The part of R that a strip has on the diagonal. Its own diagonal holds reciprocals.
template <class T>
struct Pivots {
  T upper[kPivots][kPivots];

  // Returns whether the corner is positive definite.
  bool factor(const T* corner) {
    UNROLLED_FOR(r, kPivots) {
      UNROLLED_FOR(c, kPivots) {
        if (c < r) continue;
        T left = corner[r * kPanelWidth<T> + c];
        UNROLLED_FOR(p, r) left -= upper[p][r] * upper[p][c];
        if (c == r && !(left > 0)) return false;
        upper[r][c] = c == r ? 1 / std::sqrt(left) : left * upper[r][r];
      }
    }
    return true;
  }

  template <int Count>
  FORCE_INLINE void solve(Strip<T, Count>& strip) const {
    UNROLLED_FOR(r, kPivots) {
      UNROLLED_FOR(i, Count) {
        UNROLLED_FOR(p, r) strip.v[r][i] -= upper[p][r] * strip.v[p][i];
        strip.v[r][i] *= upper[r][r];
      }
    }
  }
};

// A matrix K of `size` rows, with right sides B as further columns.
template <class T>
class Cholesky {
 public:
  // K is padded with the identity to `size` rows, and the right sides follow that.
  const Index size, columns;
  const Panelled<T> matrix;

  Cholesky(Index rows, Index sides)
      : size(round_up(rows, kPivots)), columns(size + sides), matrix(size, columns),
        rows_(rows), pivots_(size / kPivots) {}

  // Turns the upper triangle of K into R, and B into R'^-1 B. All else in their panels must be
  // finite. Returns whether K is positive definite.
  bool factor() {
    pad();
    bool definite = true;
    for (Index first = 0; first < columns && definite; first += kPanelWidth<T>) {
      const Index last = std::min(first + kPanelWidth<T>, columns);
      for (Index row = 0; row < std::min(last, size) && definite; row += kPivots) {
        Pivots<T>& pivots = pivots_[row / kPivots];
        for_each_strip<T>(std::max(first, row), last, [&](auto count, Index at) FORCE_INLINE_LAMBDA {
          Strip<T, decltype(count)::value> strip;
          strip.read(matrix.at(row, at));
          strip.subtract_products(matrix.at(0, row), matrix.at(0, at), row);
          if (at <= row) {
            strip.write(matrix.at(row, at));
            definite = pivots.factor(matrix.at(row, row));
          }
          pivots.solve(strip);
          strip.write(matrix.at(row, at));
        });
      }
    }
    return definite;
  }

  // K^-1 = Z'Z. `z` is overwritten on the way.
  void invert(const Panelled<T>& z, const Panelled<T>& inverse) const {
    invert_factor(z);
    for (Index first = 0; first < size; first += kPanelWidth<T>) {
      const Index last = std::min(first + kPanelWidth<T>, size);
      for (Index row = 0; row < last; row += kPivots)
        for_each_strip<T>(std::max(first, row), last, [&](auto count, Index at) FORCE_INLINE_LAMBDA {
          constexpr int vectors = decltype(count)::value;
          Strip<T, vectors> strip = {};
          const Index from = std::max(at, row);
          strip.subtract_products(z.at(from, row), z.at(from, at), size - from);
          UNROLLED_FOR(r, kPivots) UNROLLED_FOR(i, vectors) strip.v[r][i] = -strip.v[r][i];
          strip.write(inverse.at(row, at));
        });
    }
    inverse.mirror(size);
  }

  // x = K^-1 times the right side in this column, which `factor` has solved half way.
  // x must have room for whole panels.
  void solve(Index column, T* x) const {
    std::fill_n(x, round_up(size, kPanelWidth<T>), T(0));
    for (Index row = size - kPivots; row >= 0; row -= kPivots) {
      Vec<T> sums[kPivots] = {};
      for (Index at = row / kLanes<T> * kLanes<T>; at < size; at += kLanes<T>) {
        const T* const entries = matrix.at(row, at);
        UNROLLED_FOR(r, kPivots) sums[r] += load(entries + r * kPanelWidth<T>) * load(x + at);
      }
      const auto& upper = pivots_[row / kPivots].upper;
      for (int r = kPivots - 1; r >= 0; --r) {
        T left = *matrix.at(row + r, column) - sum_lanes<T>(sums[r]);
        for (int c = r + 1; c < kPivots; ++c) left -= upper[r][c] * x[row + c];
        x[row + r] = left * upper[r][r];
      }
    }
  }

 private:
  // Z = R'^-1, which is lower triangular. Above that it is 0 within the panels on the diagonal.
  void invert_factor(const Panelled<T>& z) const {
    for (Index first = 0; first < size; first += kPanelWidth<T>) {
      const Index last = std::min(first + kPanelWidth<T>, size);
      std::fill_n(z.at(first, first), (size - first) * kPanelWidth<T>, T(0));
      for (Index i = first; i < last; ++i) *z.at(i, i) = 1;
      for (Index row = first; row < size; row += kPivots) {
        const Index end = std::min(last, row + kPivots);
        for_each_strip<T>(first, end, [&](auto count, Index at) FORCE_INLINE_LAMBDA {
          Strip<T, decltype(count)::value> strip;
          strip.read(z.at(row, at));
          strip.subtract_products(matrix.at(at, row), z.at(at, at), row - at);
          pivots_[row / kPivots].solve(strip);
          strip.write(z.at(row, at));
        });
      }
    }
  }

  void pad() {
    for (Index extra = rows_; extra < size; ++extra) {
      for (Index row = 0; row < extra; ++row) *matrix.at(row, extra) = 0;
      for (Index first = extra / kPanelWidth<T> * kPanelWidth<T>; first < columns;
           first += kPanelWidth<T>)
        std::fill_n(matrix.at(extra, first), kPanelWidth<T>, T(0));
      *matrix.at(extra, extra) = 1;
    }
  }

  const Index rows_;
  std::vector<Pivots<T>> pivots_;
};
