// All that is beyond standard C++: the vectors, builtins and hints that GCC and Clang share.
// Elsewhere a Vec has only arithmetic, comparisons, ?: and [].

#define FORCE_INLINE inline __attribute__((always_inline))
#define FORCE_INLINE_LAMBDA __attribute__((always_inline))
#define PRAGMA(text) _Pragma(#text)
#define UNROLL(times) PRAGMA(GCC unroll times)
// A loop over a constant range, unrolled so that the arrays it indexes stay in registers.
#define UNROLLED_FOR(i, count) UNROLL(16) for (int i = 0; i < (count); ++i)

template <int N> using Constant = std::integral_constant<int, N>;

template <class T, int Bytes = kVectorBytes>
struct VectorOf {
  typedef T type __attribute__((vector_size(Bytes)));
};

template <class T> using Vec = typename VectorOf<T>::type;
template <class T> using Word = std::conditional_t<sizeof(T) == 4, std::uint32_t, std::uint64_t>;
template <class T> using Bits = Vec<Word<T>>;

template <class T> constexpr int kLanes = kVectorBytes / sizeof(T);
template <class T> constexpr int kSignShift = 8 * sizeof(T) - 1;
template <class T> constexpr Word<T> kSignBit = Word<T>(1) << kSignShift<T>;
template <class T> using EachLane = std::make_index_sequence<kLanes<T>>;

template <class T>
FORCE_INLINE T read_as(const void* from) {
  T value;
  __builtin_memcpy(&value, from, sizeof value);
  return value;
}

template <class T> FORCE_INLINE Vec<T> load(const T* from) { return read_as<Vec<T>>(from); }
template <class T> FORCE_INLINE void store(T* to, Vec<T> v) { __builtin_memcpy(to, &v, sizeof v); }
template <class T> FORCE_INLINE Vec<T> splat(T value) { return value - Vec<T>{}; }

// The same bits, seen as lanes of T or of unsigned integers of its size.
template <class T, class V> FORCE_INLINE Vec<T> as_lanes(V v) { return (Vec<T>)v; }
template <class T> FORCE_INLINE Bits<T> as_bits(Vec<T> v) { return (Bits<T>)v; }
template <class T>
FORCE_INLINE Vec<T> toggle(Vec<T> v, Bits<T> bits) {
  return as_lanes<T>(as_bits<T>(v) ^ bits);
}

// Between a vector of T and as many numbers of type S in memory.
template <class T, class S> using Stored = typename VectorOf<S, kLanes<T> * sizeof(S)>::type;

// Lane by lane, which GCC makes one instruction; it would convert a vector in halves.
template <class T, class S, std::size_t... Lane>
FORCE_INLINE Vec<T> load_lanes(const S* from, std::index_sequence<Lane...>) {
  return Vec<T>{T(from[Lane])...};
}

template <class T, class S>
FORCE_INLINE Vec<T> load_as(const S* from) {
  if constexpr (std::is_same_v<T, S>) return load(from);
  else return load_lanes<T>(from, EachLane<T>{});
}

template <class T, class S>
FORCE_INLINE void store_as(S* to, Vec<T> v) {
  const auto converted = __builtin_convertvector(v, Stored<T, S>);
  __builtin_memcpy(to, &converted, sizeof converted);
}

FORCE_INLINE Vec<float> as_floats(Vec<std::int32_t> v) {
  return __builtin_convertvector(v, Vec<float>);
}

FORCE_INLINE int lowest_one(std::uint64_t word) { return __builtin_ctzll(word); }

// Keeps a product from being fused with the next step, so that all back ends round alike.
template <class V>
FORCE_INLINE V unfused(V value) {
  asm("" : "+m"(value));
  return value;
}

// GCC would compute a value where it is used, which puts interleaved chains end to end.
template <class T>
FORCE_INLINE Vec<T> computed_here(Vec<T> v) {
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
FORCE_INLINE Vec<T> flip_lanes(Vec<T> v, const std::uint8_t* bits, int position,
                                    std::index_sequence<Lane...>) {
  if constexpr (kVectorBytes < 64) {
    static constexpr SignTable<T> table;
    const int pattern = (bits[position / 8] >> position % 8) & ((1 << kLanes<T>) - 1);
    return toggle<T>(v, load(table.rows[pattern]));
  } else {
    // Only x86 has such vectors, so the word is little-endian.
    const auto word = read_as<std::uint32_t>(bits + position / 32 * 4);
    const Bits<T> shifts = Bits<T>{(kSignShift<T> - Lane)...} - Word<T>(position % 32);
    return toggle<T>(v, ((Bits<T>)splat(word) << shifts) & kSignBit<T>);
  }
}

// The given lanes of a and b, where those of b are numbered after those of a.
template <class T, std::size_t... Lane>
FORCE_INLINE Vec<T> shuffle(Vec<T> a, Vec<T> b) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, Lane...);
#else
  return __builtin_shuffle(a, b, Bits<T>{Lane...});
#endif
}

// Lane i trades places with lane i ^ Distance.
template <int Distance, class T, std::size_t... Lane>
FORCE_INLINE Vec<T> swap_lanes(Vec<T> v, std::index_sequence<Lane...>) {
  return shuffle<T, (Lane ^ Distance)...>(v, v);
}

// Whether any lane has any bit of `mask` set.
template <class T, int Distance = kLanes<T> / 2>
FORCE_INLINE bool any_bit(Bits<T> bits, Word<T> mask) {
  if constexpr (Distance == 0) return bits[0] & mask;
  else
    return any_bit<T, Distance / 2>(bits | swap_lanes<Distance, Word<T>>(bits, EachLane<T>{}),
                                    mask);
}

template <class T, int Distance = kLanes<T> / 2>
FORCE_INLINE T sum_lanes(Vec<T> v) {
  if constexpr (Distance == 0) return v[0];
  else return sum_lanes<T, Distance / 2>(v + swap_lanes<Distance, T>(v, EachLane<T>{}));
}

template <class T, int Distance = kLanes<T> / 2>
FORCE_INLINE T max_lanes(Vec<T> v) {
  if constexpr (Distance == 0) {
    return v[0];
  } else {
    const Vec<T> other = swap_lanes<Distance, T>(v, EachLane<T>{});
    return max_lanes<T, Distance / 2>(other > v ? other : v);
  }
}

template <class T, std::size_t... Lane>
FORCE_INLINE Vec<T> lane_numbers(std::index_sequence<Lane...>) {
  return Vec<T>{T(Lane)...};
}

// A bit for each lane in which a < b.
template <class V>
FORCE_INLINE unsigned lanes_below(V a, V b) {
#ifdef __x86_64__
  if constexpr (sizeof(V) == 64) return _mm512_cmp_ps_mask(a, b, _CMP_LT_OQ);
  else if constexpr (sizeof(V) == 32) return _mm256_movemask_ps((V)(a < b));
  else return _mm_movemask_ps((V)(a < b));
#else
  unsigned bits = 0;
  UNROLLED_FOR(lane, kLanes<float>) bits |= unsigned(a[lane] < b[lane]) << lane;
  return bits;
#endif
}

// Both give b where either is NaN. GCC does not always find the instruction for ?: alone.
template <class T>
FORCE_INLINE Vec<T> smaller(Vec<T> a, Vec<T> b) {
  b = computed_here<T>(b);
  return a < b ? a : b;
}

template <class T>
FORCE_INLINE Vec<T> larger(Vec<T> a, Vec<T> b) {
  b = computed_here<T>(b);
  return a > b ? a : b;
}

template <class T>
FORCE_INLINE Vec<T> square_root(Vec<T> v) {
  [[maybe_unused]] constexpr bool single = sizeof(T) == 4;
#if defined(__x86_64__)
  if constexpr (sizeof v == 64 && single) return _mm512_maskz_sqrt_ps(0xffff, v);
  else if constexpr (sizeof v == 64) return _mm512_maskz_sqrt_pd(0xff, v);
  else if constexpr (sizeof v == 32 && single) return _mm256_sqrt_ps(v);
  else if constexpr (sizeof v == 32) return _mm256_sqrt_pd(v);
  else if constexpr (single) return _mm_sqrt_ps(v);
  else return _mm_sqrt_pd(v);
#elif defined(__aarch64__)
  if constexpr (single) return (Vec<T>)vsqrtq_f32((float32x4_t)v);
  else return (Vec<T>)vsqrtq_f64((float64x2_t)v);
#else
  UNROLLED_FOR(lane, kLanes<T>) v[lane] = std::sqrt(v[lane]);
  return v;
#endif
}

constexpr int kTableBytes = 16;
constexpr std::uint8_t kNoEntry = 0x80;
constexpr bool kLittleEndian = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__;

#ifdef __aarch64__
constexpr bool kHasLookUp = true;
#else
constexpr bool kHasLookUp = kVectorBytes > 16;  // SSE2 has no byte shuffle
#endif

// table[index] in each byte, or 0 where the index is kNoEntry. It needs kHasLookUp.
template <class V>
FORCE_INLINE V look_up([[maybe_unused]] const std::uint8_t* table, V indices) {
#if defined(__aarch64__)
  return (V)vqtbl1q_u8(vld1q_u8(table), (uint8x16_t)indices);
#elif defined(__x86_64__)
  [[maybe_unused]] const auto entries = read_as<__m128i>(table);
  if constexpr (sizeof(V) == 64)
    return (V)_mm512_shuffle_epi8(_mm512_maskz_broadcast_i32x4(0xffff, entries), (__m512i)indices);
  if constexpr (sizeof(V) == 32)
    return (V)_mm256_shuffle_epi8(_mm256_broadcastsi128_si256(entries), (__m256i)indices);
#endif
  return indices;
}

// The lanes of four vectors, which must fit in signed bytes, one after another.
template <class V>
FORCE_INLINE void store_bytes(std::uint8_t* to, const V (&v)[4]) {
#ifdef __x86_64__
  if constexpr (sizeof(V) == 32) {  // compilers would narrow each vector on its own
    const __m256i bytes = _mm256_packs_epi16(_mm256_packs_epi32((__m256i)v[0], (__m256i)v[1]),
                                             _mm256_packs_epi32((__m256i)v[2], (__m256i)v[3]));
    const __m256i order = _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7);
    return _mm256_storeu_si256((__m256i*)to, _mm256_permutevar8x32_epi32(bytes, order));
  }
#endif
  UNROLLED_FOR(i, 4) store_as<std::uint32_t>(to + i * kLanes<float>, v[i]);
}

// Asks for one line that is needed at once.
FORCE_INLINE void prefetch_now(const void* line) { __builtin_prefetch(line, 0, 3); }

// Calls step(at) to cover `count` >= kLanes numbers. The last vector may overlap the one
// before it, which is quicker than a scalar remainder and rounds the same.
template <class T, class Step>
FORCE_INLINE void for_each_vector(Index count, Step step) {
  const Index last = count - kLanes<T>;
  for (Index at = 0; at < last; at += kLanes<T>) step(at);
  step(last);
}

// The same by step(vectors, at), with Most vectors at a time while so many are left.
template <int Most, class T, class Step>
FORCE_INLINE void for_each_run(Index count, Step step) {
  Index at = 0;
  if constexpr (Most > 1)
    for (; at + Most * kLanes<T> <= count; at += Most * kLanes<T>) step(Constant<Most>{}, at);
  for (; at < count; at += kLanes<T>) step(Constant<1>{}, std::min(at, count - kLanes<T>));
}

// For runs too short to pay for a call of memcpy.
template <class T>
FORCE_INLINE void copy_short(const T* from, Index count, T* to) {
  if (count < kLanes<T>) return void(std::copy(from, from + count, to));
  for_each_vector<T>(count, [=](Index at) FORCE_INLINE_LAMBDA { store(to + at, load(from + at)); });
}

// Asks for `count` numbers, which need not be mapped yet, to be brought into the L2 cache.
template <class T>
FORCE_INLINE void prefetch(const T* from, Index count) {
  UNROLL(16)
  for (Index i = 0; i < count; i += kLineNumbers<T>) __builtin_prefetch(from + i, 0, 2);
}
