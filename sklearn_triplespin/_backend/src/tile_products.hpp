// Products of a tile z, which lies in the cache, with a few vectors. The rows of z, and those
// of the same length beside it, are padded to whole cache lines.

// The sums in registers: so many rows or vectors of z, for each of a group of the vectors.
constexpr int kTileSums = kRegisters / 8, kTileGroup = 6;
// Up to this share of nonzero weights, as a hinge gives for many classes, skipping zeros pays.
constexpr double kSparseShare = 0.3;

// Calls step(size, first) for the fewest groups of nearly equal size that cover `count`.
template <class Step>
FORCE_INLINE void for_each_group(Index count, Step step) {
  const Index usual = count <= kTileGroup ? count : divide_up(count, divide_up(count, kTileGroup));
  for (Index first = 0; first < count; first += usual) {
    switch (std::min(usual, count - first)) {
      case 1: step(Constant<1>{}, first); break;
      case 2: step(Constant<2>{}, first); break;
      case 3: step(Constant<3>{}, first); break;
      case 4: step(Constant<4>{}, first); break;
      case 5: step(Constant<5>{}, first); break;
      default: step(Constant<kTileGroup>{}, first);
    }
  }
}

// out[:Group][:kTileSums] += w z'. A short z repeats its last row, so every row rounds alike.
template <int Group, class T>
void times_group(const Rows<const T> z, const Rows<const T> w, T* out, Index out_stride) {
  const T* rows[kTileSums];
  UNROLLED_FOR(r, kTileSums) rows[r] = z[std::min<Index>(r, z.rows - 1)];
  Vec<T> sum[Group][kTileSums];
  UNROLLED_FOR(k, Group) {
    UNROLLED_FOR(r, kTileSums) sum[k][r] = Vec<T>{};
  }
  for (Index at = 0; at < z.columns; at += kLanes<T>) {
    Vec<T> v[kTileSums];
    UNROLLED_FOR(r, kTileSums) v[r] = computed_here<T>(load(rows[r] + at));
    UNROLLED_FOR(k, Group) {
      const Vec<T> weights = computed_here<T>(load(w[k] + at));
      UNROLLED_FOR(r, kTileSums) sum[k][r] += weights * v[r];
    }
  }
  UNROLLED_FOR(k, Group) {
    UNROLLED_FOR(r, kTileSums)
      if (r < z.rows) out[k * out_stride + r] += sum_lanes<T>(sum[k][r]);
  }
}

// out += w z'
template <class T>
void tile_times(Rows<const T> z, Rows<const T> w, Rows<T> out) {
  for (Index row = 0; row < z.rows; row += kTileSums)
    for_each_group(w.rows, [&](auto size, Index k) FORCE_INLINE_LAMBDA {
      times_group<decltype(size)::value>(z.slice(row, kTileSums), w.slice(k, size), out[k] + row,
                                         out.stride);
    });
}

// out[:Group] += r z, for Count vectors from column `at`.
template <int Group, int Count, class T>
FORCE_INLINE void adjoint_group(const Rows<const T> z, const Rows<const T> r, const Rows<T> out,
                                Index at) {
  Vec<T> sum[Group][Count];
  UNROLLED_FOR(k, Group) {
    UNROLLED_FOR(i, Count) sum[k][i] = Vec<T>{};
  }
  for (Index row = 0; row < z.rows; ++row) {
    Vec<T> v[Count];
    UNROLLED_FOR(i, Count) v[i] = computed_here<T>(load(z[row] + at + i * kLanes<T>));
    UNROLLED_FOR(k, Group) {
      const Vec<T> weight = splat(r[k][row]);
      UNROLLED_FOR(i, Count) sum[k][i] += weight * v[i];
    }
  }
  UNROLLED_FOR(k, Group) {
    T* const to = out[k] + at;
    UNROLLED_FOR(i, Count) store(to + i * kLanes<T>, load(to + i * kLanes<T>) + sum[k][i]);
  }
}

// out += r z for one vector, from its nonzero weights alone. It rounds as adjoint_group does.
template <class T>
void sparse_adjoint(Rows<const T> z, const T* r, T* out) {
  Index rows[kPatchRows], count = 0;
  for (Index row = 0; row < z.rows; ++row)
    if (r[row] != 0) rows[count++] = row;
  for_each_run<kRadix, T>(z.columns, [&](auto vectors, Index at) FORCE_INLINE_LAMBDA {
    constexpr int n = decltype(vectors)::value;
    Vec<T> sum[n];
    UNROLLED_FOR(i, n) sum[i] = Vec<T>{};
    for (Index j = 0; j < count; ++j) {
      const Vec<T> weight = splat(r[rows[j]]);
      UNROLLED_FOR(i, n) sum[i] += weight * load(z[rows[j]] + at + i * kLanes<T>);
    }
    T* const to = out + at;
    UNROLLED_FOR(i, n) store(to + i * kLanes<T>, load(to + i * kLanes<T>) + sum[i]);
  });
}

template <class T>
bool is_sparse(Rows<const T> r) {
  Index zeros = 0;
  for (Index k = 0; k < r.rows; ++k) zeros += std::count(r[k], r[k] + r.columns, T(0));
  return zeros >= (1 - kSparseShare) * r.rows * r.columns;
}

// out += r z, for at most kPatchRows rows of z.
template <class T>
void tile_adjoint(Rows<const T> z, Rows<const T> r, Rows<T> out) {
  if (is_sparse(r)) {
    for (Index k = 0; k < r.rows; ++k) sparse_adjoint(z, r[k], out[k]);
    return;
  }
  for_each_run<kTileSums, T>(z.columns, [&](auto vectors, Index at) FORCE_INLINE_LAMBDA {
    for_each_group(r.rows, [&](auto size, Index k) FORCE_INLINE_LAMBDA {
      adjoint_group<decltype(size)::value, decltype(vectors)::value>(z, r.slice(k, size),
                                                                     out.slice(k, size), at);
    });
  });
}
