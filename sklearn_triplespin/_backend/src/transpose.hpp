// Transposition, for Fortran-ordered input such as data frames.

// Interleaves the low halves, or with High the high halves, of two vectors.
template <bool High, class T, std::size_t... Lane>
TRIPLESPIN_INLINE Vec<T> interleave(Vec<T> a, Vec<T> b, std::index_sequence<Lane...>) {
  constexpr int n = kLanes<T>;
#ifdef __clang__
  return __builtin_shufflevector(a, b, (Lane / 2 + Lane % 2 * n + High * n / 2)...);
#else
  return __builtin_shuffle(a, b, Bits<T>{(Lane / 2 + Lane % 2 * n + High * n / 2)...});
#endif
}

template <class T, int Rounds = kLanes<T>>
TRIPLESPIN_INLINE void transpose_square(Vec<T>* v) {
  if constexpr (Rounds > 1) {
    constexpr int half = kLanes<T> / 2;
    Vec<T> w[kLanes<T>];
    TRIPLESPIN_UNROLL
    for (int i = 0; i < half; ++i) {
      w[2 * i] = interleave<false, T>(v[i], v[i + half], EachLane<T>{});
      w[2 * i + 1] = interleave<true, T>(v[i], v[i + half], EachLane<T>{});
    }
    TRIPLESPIN_UNROLL
    for (int i = 0; i < kLanes<T>; ++i) v[i] = w[i];
    transpose_square<T, Rounds / 2>(v);
  }
}

template <class T>
void transpose(Rows<const T> a, Rows<T> out) {
  constexpr int n = kLanes<T>;
  if (a.rows < n || a.columns < n) {
    for (Index left = 0; left < a.columns; left += 64)
      for (Index i = 0; i < a.rows; ++i) {
        const T* const from = a[i];
        T* const to = out.data + i;
        const Index stop = std::min(left + 64, a.columns), stride = out.stride;
        _Pragma("GCC unroll 4")
        for (Index j = left; j < stop; ++j) to[j * stride] = from[j];
      }
    return;
  }
  // The last square in each direction overlaps the one before it.
  for (Index top = 0; top < a.rows; top += n) {
    const Index i = std::min(top, a.rows - n), next = std::min(top + n, a.rows - n);
    for (Index left = 0; left < a.columns; left += n) {
      const Index j = std::min(left, a.columns - n);
      Vec<T> v[n];
      TRIPLESPIN_UNROLL
      for (int k = 0; k < n; ++k) v[k] = load(a[i + k] + j), prefetch(a[next + k] + j + n - 1, 1);
      transpose_square<T>(v);
      TRIPLESPIN_UNROLL
      for (int k = 0; k < n; ++k) store(out[j + k] + i, v[k]);
    }
  }
}
