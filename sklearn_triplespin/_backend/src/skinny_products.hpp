// The two products of a tile of rows X with a few vectors: Z = X V' and G += R' X.
//
// X holds S, with at least kLanes<T> columns, and the arithmetic is in T. Each product can
// prefetch half a tile's worth of numbers from `ahead`, which is null if nothing follows.

constexpr int kDotRows = kRegisters / 8;     // rows of X in registers at once
constexpr int kSumVectors = kRegisters / 8;  // vectors of one row in registers at once
constexpr int kGroupVectors = 5;             // rows of V or G that fit the registers beside them

// V or G, at first zero. The last vector read from a row of X overlaps the one before it, so
// these rows are padded to match, with zeros in V where it overlaps.
template <class T>
class PaddedVectors {
 public:
  PaddedVectors(Index count, Index features)
      : features_(features), memory_(count * stride()),
        rows_{memory_.data(), count, round_up(features, kLanes<T>), stride()} {
    std::fill(rows_[0], rows_[count], T(0));
  }

  Rows<T> rows() const { return rows_; }
  T& operator()(Index k, Index j) {
    return rows_[k][j < rows_.columns - kLanes<T> ? j : j + rows_.columns - features_];
  }

 private:
  // Room for whole steps of sum_rows, and off the powers of two to use all cache sets.
  Index stride() const {
    return round_up(features_, kSumVectors * kLineNumbers<T>) + kLineNumbers<T>;
  }

  const Index features_;
  const Scratch<T> memory_;
  const Rows<T> rows_;
};

// Calls step(size, first) for groups of vectors, with the size as a constant.
template <class Step>
FORCE_INLINE void in_register_groups(Index vectors, Step step) {
  Index k = 0;
  for (; k + kGroupVectors <= vectors; k += kGroupVectors) step(Constant<kGroupVectors>{}, k);
  for (; k + 2 <= vectors; k += 2) step(Constant<2>{}, k);
  if (k < vectors) step(Constant<1>{}, k);
}

// dot_rows for Count vectors and kDotRows rows; rows past the end repeat the last.
template <int Count, class T, class S>
void dot_group(Rows<const S> x, Index row, Rows<T> v, Rows<double> z, const S* ahead) {
  const S* rows[kDotRows];
  for (int r = 0; r < kDotRows; ++r) rows[r] = x[std::min(row + r, x.rows - 1)];
  const Index last = x.columns - kLanes<T>;
  Vec<T> sum[kDotRows][Count] = {};
  for (Index at = 0; at < v.columns; at += kLanes<T>) {
    const Index j = std::min(at, last);
    if (ahead) prefetch(ahead + at * kDotRows / 2, kLanes<T> * kDotRows / 2);
    Vec<T> values[kDotRows];
    UNROLLED_FOR(r, kDotRows) values[r] = load_as<T>(rows[r] + j);
    UNROLLED_FOR(k, Count) {
      const Vec<T> weights = load(v[k] + at);
      UNROLLED_FOR(r, kDotRows) sum[r][k] += values[r] * weights;
    }
  }
  UNROLLED_FOR(r, kDotRows) {
    UNROLLED_FOR(k, Count) z[row + r][k] = sum_lanes<T>(sum[r][k]);
  }
}

// z[row][k] = x[row] . v[k]. z needs room for x.rows rounded up to kDotRows.
template <class T, class S>
void dot_rows(Rows<const S> x, const PaddedVectors<T>& v, Rows<double> z, const S* ahead) {
  for (Index row = 0; row < x.rows; row += kDotRows)
    in_register_groups(v.rows().rows, [&](auto count, Index k) FORCE_INLINE_LAMBDA {
      dot_group<count>(x, row, v.rows().slice(k, count), {z.data + k, z.rows, count, z.stride},
                       ahead && k == 0 ? ahead + row * x.columns / 2 : nullptr);
    });
}

// sum_rows for Count vectors.
template <int Count, class T, class S>
void sum_group(Rows<const S> x, Rows<T> r, Rows<T> g, const S* ahead) {
  constexpr Index step = kSumVectors * kLanes<T>;
  const Index last = x.columns - kLanes<T>;
  for (Index at = 0; at < g.columns; at += step) {
    Index j[kSumVectors];
    UNROLLED_FOR(i, kSumVectors) j[i] = std::min(at + i * kLanes<T>, last);
    Vec<T> sum[Count][kSumVectors] = {};
    for (Index row = 0; row < x.rows; ++row) {
      if (ahead) prefetch(std::exchange(ahead, ahead + step / 2), step / 2);
      Vec<T> values[kSumVectors];
      UNROLLED_FOR(i, kSumVectors) values[i] = load_as<T>(x[row] + j[i]);
      UNROLLED_FOR(k, Count) {
        const Vec<T> weight = splat(r[row][k]);
        UNROLLED_FOR(i, kSumVectors) sum[k][i] += weight * values[i];
      }
    }
    UNROLLED_FOR(k, Count) {
      T* const to = g[k] + at;
      UNROLLED_FOR(i, kSumVectors) store(to + i * kLanes<T>, load(to + i * kLanes<T>) + sum[k][i]);
    }
  }
}

// g[k] += the sum over rows of r[row][k] x[row].
template <class T, class S>
void sum_rows(Rows<const S> x, Rows<T> r, PaddedVectors<T>& g, const S* ahead) {
  in_register_groups(g.rows().rows, [&](auto count, Index k) FORCE_INLINE_LAMBDA {
    sum_group<count, T>(x, {r.data + k, r.rows, count, r.stride}, g.rows().slice(k, count),
                        k == 0 ? ahead : nullptr);
  });
}
