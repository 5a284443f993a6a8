// Transposition, for Fortran-ordered input such as data frames.

// Interleaves the low halves, or with High the high halves, of two vectors.
template <bool High, class T, std::size_t... Lane>
FORCE_INLINE Vec<T> interleave(Vec<T> a, Vec<T> b, std::index_sequence<Lane...>) {
  constexpr int n = kLanes<T>;
  return shuffle<T, (Lane / 2 + Lane % 2 * n + High * n / 2)...>(a, b);
}

template <class T, int Rounds = kLanes<T>>
FORCE_INLINE void transpose_square(Vec<T>* v) {
  if constexpr (Rounds > 1) {
    constexpr int half = kLanes<T> / 2;
    Vec<T> w[kLanes<T>];
    UNROLLED_FOR(i, half) {
      w[2 * i] = interleave<false, T>(v[i], v[i + half], EachLane<T>{});
      w[2 * i + 1] = interleave<true, T>(v[i], v[i + half], EachLane<T>{});
    }
    UNROLLED_FOR(i, kLanes<T>) v[i] = w[i];
    transpose_square<T, Rounds / 2>(v);
  }
}

// For a matrix that is too thin to hold a square of vectors.
template <class T>
void transpose_thin(Rows<const T> a, Rows<T> out) {
  constexpr Index cached_columns = 64;
  for (Index left = 0; left < a.columns; left += cached_columns) {
    const Index stop = std::min(left + cached_columns, a.columns);
    for (Index i = 0; i < a.rows; ++i) {
      UNROLL(4)
      for (Index j = left; j < stop; ++j) out[j][i] = a[i][j];
    }
  }
}

template <class T>
void transpose(Rows<const T> a, Rows<T> out) {
  constexpr int n = kLanes<T>;
  if (a.rows < n || a.columns < n) return transpose_thin(a, out);
  // The last square in each direction overlaps the one before it.
  for (Index top = 0; top < a.rows; top += n) {
    const Index i = std::min(top, a.rows - n), next = std::min(top + n, a.rows - n);
    for (Index left = 0; left < a.columns; left += n) {
      const Index j = std::min(left, a.columns - n);
      Vec<T> v[n];
      UNROLLED_FOR(k, n) {
        v[k] = load(a[i + k] + j);
        prefetch(a[next + k] + j + n - 1, 1);
      }
      transpose_square<T>(v);
      UNROLLED_FOR(k, n) store(out[j + k] + i, v[k]);
    }
  }
}
