// Vectors, in the extension that GCC and Clang share.

#define TRIPLESPIN_INLINE inline __attribute__((always_inline))
#define TRIPLESPIN_UNROLL _Pragma("GCC unroll 16")

template <class T>
struct VectorOf {
  typedef T type __attribute__((vector_size(kVectorBytes)));
};

template <class T> using Vec = typename VectorOf<T>::type;
template <class T> using Word = std::conditional_t<sizeof(T) == 4, std::uint32_t, std::uint64_t>;
template <class T> using Bits = Vec<Word<T>>;

template <class T> constexpr int kLanes = kVectorBytes / sizeof(T);
template <class T> constexpr int kSignShift = 8 * sizeof(T) - 1;
template <class T> constexpr Word<T> kSignBit = Word<T>(1) << kSignShift<T>;
template <class T> using EachLane = std::make_index_sequence<kLanes<T>>;

template <class T>
TRIPLESPIN_INLINE Vec<T> load(const T* from) {
  Vec<T> v;
  __builtin_memcpy(&v, from, sizeof v);
  return v;
}

template <class T>
TRIPLESPIN_INLINE void store(T* to, Vec<T> v) {
  __builtin_memcpy(to, &v, sizeof v);
}

template <class T>
TRIPLESPIN_INLINE Vec<T> splat(T value) {
  return value - Vec<T>{};
}

template <class T>
TRIPLESPIN_INLINE Vec<T> toggle(Vec<T> v, Bits<T> bits) {
  return (Vec<T>)((Bits<T>)v ^ bits);
}

// GCC would compute a value where it is used, which puts interleaved chains end to end.
template <class T>
TRIPLESPIN_INLINE Vec<T> right_here(Vec<T> v) {
#if defined(__x86_64__) && !defined(__clang__)
  asm("" : "+v"(v));
#endif
  return v;
}

// The sign bits of a vector, for every pattern of as many bits as it has lanes.
template <class T>
struct SignTable {
  alignas(kVectorBytes) Word<T> rows[1 << kLanes<T>][kLanes<T>] = {};

  constexpr SignTable() {
    for (int pattern = 0; pattern < 1 << kLanes<T>; ++pattern)
      for (int lane = 0; lane < kLanes<T>; ++lane)
        rows[pattern][lane] = Word<T>(pattern >> lane) << kSignShift<T>;
  }
};

// Negates the lanes of `v` where the bits from `position` on are set.
template <class T, std::size_t... Lane>
TRIPLESPIN_INLINE Vec<T> flip_lanes(Vec<T> v, const std::uint8_t* bits, int position,
                                    std::index_sequence<Lane...>) {
  if constexpr (kVectorBytes < 64) {
    static constexpr SignTable<T> table;
    const int pattern = (bits[position / 8] >> position % 8) & ((1 << kLanes<T>) - 1);
    return toggle<T>(v, load(table.rows[pattern]));
  } else {
    std::uint32_t word;  // only x86 has such vectors, so it is little-endian
    __builtin_memcpy(&word, bits + position / 32 * 4, sizeof word);
    const Bits<T> shifts = Bits<T>{(kSignShift<T> - Lane)...} - Word<T>(position % 32);
    return toggle<T>(v, ((Bits<T>)splat(word) << shifts) & kSignBit<T>);
  }
}

// Lane i trades places with lane i ^ Distance.
template <int Distance, class T, std::size_t... Lane>
TRIPLESPIN_INLINE Vec<T> swap_lanes(Vec<T> v, std::index_sequence<Lane...>) {
#ifdef __clang__
  return __builtin_shufflevector(v, v, (Lane ^ Distance)...);
#else
  return __builtin_shuffle(v, Bits<T>{(Lane ^ Distance)...});
#endif
}

// Whether any lane has any bit of `mask` set.
template <class T, int Distance = kLanes<T> / 2>
TRIPLESPIN_INLINE bool any_bit(Bits<T> bits, Word<T> mask) {
  if constexpr (Distance == 0) return bits[0] & mask;
  else return any_bit<T, Distance / 2>(bits | swap_lanes<Distance, Word<T>>(bits, EachLane<T>{}), mask);
}

template <class T, int Distance = kLanes<T> / 2>
TRIPLESPIN_INLINE T sum_lanes(Vec<T> v) {
  if constexpr (Distance == 0) return v[0];
  else return sum_lanes<T, Distance / 2>(v + swap_lanes<Distance, T>(v, EachLane<T>{}));
}

template <class T, class S>
TRIPLESPIN_INLINE Vec<T> load_as(const S* from) {
  typedef S Stored __attribute__((vector_size(kLanes<T> * sizeof(S))));
  Stored v;
  __builtin_memcpy(&v, from, sizeof v);
  return __builtin_convertvector(v, Vec<T>);
}

template <class T, int Distance = kLanes<T> / 2>
TRIPLESPIN_INLINE T max_lanes(Vec<T> v) {
  if constexpr (Distance == 0) {
    return v[0];
  } else {
    const Vec<T> other = swap_lanes<Distance, T>(v, EachLane<T>{});
    return max_lanes<T, Distance / 2>(other > v ? other : v);
  }
}

template <class T, std::size_t... Lane>
TRIPLESPIN_INLINE Vec<T> lane_numbers(std::index_sequence<Lane...>) {
  return Vec<T>{T(Lane)...};
}

// Calls step(at) to cover `count` >= kLanes numbers. The last vector may overlap the one
// before it, which is quicker than a scalar remainder and rounds the same.
template <class T, class Step>
TRIPLESPIN_INLINE void for_each_vector(Index count, Step step) {
  const Index last = count - kLanes<T>;
  for (Index at = 0; at < last; at += kLanes<T>) step(at);
  step(last);
}

// The same by step(vectors, at), with Most vectors at a time while so many are left.
template <int Most, class T, class Step>
TRIPLESPIN_INLINE void for_each_run(Index count, Step step) {
  Index at = 0;
  if constexpr (Most > 1)
    for (; at + Most * kLanes<T> <= count; at += Most * kLanes<T>)
      step(std::integral_constant<int, Most>{}, at);
  for (; at < count; at += kLanes<T>)
    step(std::integral_constant<int, 1>{}, std::min(at, count - kLanes<T>));
}

// For runs too short to pay for a call of memcpy.
template <class T>
TRIPLESPIN_INLINE void copy_short(const T* from, Index count, T* to) {
  if (count < kLanes<T>) return void(std::copy(from, from + count, to));
  for_each_vector<T>(count, [=](Index at) __attribute__((always_inline)) {
    store(to + at, load(from + at));
  });
}

// Asks for `count` numbers, which need not be mapped yet, to be brought into the L2 cache.
template <class T>
TRIPLESPIN_INLINE void prefetch(const T* from, Index count) {
  TRIPLESPIN_UNROLL
  for (Index i = 0; i < count; i += kLineBytes / sizeof(T)) __builtin_prefetch(from + i, 0, 2);
}
