// The unnormalised Hadamard transform of a vector times a diagonal: H D x.
//
// Butterflies run from the shortest distance to the longest on every instruction set,
// and multiply by +-1 only, so all instruction sets round alike.

// Vectors held in registers at once.
constexpr int kRadix = kRegisters / 2;
template <class T> constexpr Index kTile = kRadix * kLanes<T>;  // numbers
// Long parts of a block share their cache sets, so no more are joined than the L1 cache has ways.
constexpr Index kCacheWays = 8;
// Tiles joined in one sweep. Where that spills a few registers, a second sweep costs more.
constexpr Index kJoinedTiles = 16;

// Signs times real weights. Either may be absent.
template <class T>
struct Diagonal {
  const std::uint8_t* signs;
  const T* weights;
  Index period;  // of the weights: a power of two

  FORCE_INLINE Diagonal from(Index position) const {
    return {signs ? signs + (position >> 3) : nullptr,
            weights ? weights + (position & (period - 1)) : nullptr, period};
  }

  // v[i] = the i-th vector of D x.
  template <int Count>
  FORCE_INLINE void apply(const T* x, Vec<T>* v) const {
    UNROLLED_FOR(i, Count) v[i] = load(x + i * kLanes<T>);
    if (signs) {
      UNROLLED_FOR(i, Count)
        v[i] = flip_lanes<T>(v[i], signs, i * kLanes<T>, EachLane<T>{});
    }
    if (weights) {
      UNROLLED_FOR(i, Count) v[i] *= load(weights + i * kLanes<T>);
    }
  }
};

// A vector that continues in a second array, and then in zeros, at multiples of kTile.
template <class T>
struct SplitVector {
  const T* head;
  Index head_end;
  const T* tail;
  Index tail_end;
};

template <class T>
FORCE_INLINE SplitVector<T> whole(const T* x, Index size) {
  return {x, size, x, size};
}

// Memory that is needed soon, fetched at the pace of the transform.
template <class T>
struct Lookahead {
  const T* data = nullptr;
  Index size = 0;
};

template <int Count, class T, int Distance = 1, std::size_t... Lane>
FORCE_INLINE void butterflies_within(Vec<T>* v, std::index_sequence<Lane...> lanes) {
  if constexpr (Distance < kLanes<T>) {
    const Vec<T> signs = {T(Lane & Distance ? -1 : 1)...};
    UNROLLED_FOR(i, Count) v[i] = v[i] * signs + swap_lanes<Distance, T>(v[i], lanes);
    butterflies_within<Count, T, 2 * Distance>(v, lanes);
  }
}

template <int Count, class T, int Distance = 1>
FORCE_INLINE void butterflies_between(Vec<T>* v) {
  if constexpr (Distance < Count) {
    UNROLLED_FOR(i, Count) {
      if (i & Distance) continue;
      const Vec<T> a = v[i], b = v[i + Distance];
      v[i] = a + b;
      v[i + Distance] = a - b;
    }
    butterflies_between<Count, T, 2 * Distance>(v);
  }
}

// The first stages: transforms each run of Count vectors in [begin, end) in registers.
template <int Count, class T>
FORCE_INLINE void transform_tiles(const SplitVector<T> x, const Diagonal<T> diagonal, T* y,
                                       Index begin, Index end, const Lookahead<T> ahead) {
  constexpr Index tile = Count * kLanes<T>;
  for (Index at = begin; at < end; at += tile) {
    if (at < ahead.size) prefetch(ahead.data + at, tile);
    Vec<T> v[Count];
    if (at < x.tail_end) {
      diagonal.from(at).template apply<Count>((at < x.head_end ? x.head : x.tail) + at, v);
      butterflies_within<Count, T>(v, EachLane<T>{});
      butterflies_between<Count, T>(v);
    } else {
      UNROLLED_FOR(i, Count) v[i] = Vec<T>{};
    }
    UNROLLED_FOR(i, Count) store(y + at + i * kLanes<T>, v[i]);
  }
}

// The later stages: joins Count transformed parts of length `part` into one transform.
template <int Count, class T, class Length>
void join(T* y, Length part) {
  for (T* end = y + part; y < end; y += kLanes<T>) {
    Vec<T> v[Count];
    UNROLLED_FOR(i, Count) v[i] = load(y + i * part);
    butterflies_between<Count, T>(v);
    UNROLLED_FOR(i, Count) store(y + i * part, v[i]);
  }
}

template <class T, class Length>
FORCE_INLINE void join(T* y, Length part, Index count) {
  if (count == 2) join<2>(y, part);
  if (count == 4) join<4>(y, part);
  if (count == 8) join<8>(y, part);
  if (count == 16) join<16>(y, part);
}

// Depth first, to stay in the cache.
template <class T>
void transform_range(const SplitVector<T>& x, const Diagonal<T>& diagonal, T* y, Index begin,
                     Index size, const Lookahead<T>& ahead) {
  constexpr Index tile = kTile<T>;
  if (size <= tile * kJoinedTiles) {
    transform_tiles<kRadix>(x, diagonal, y, begin, begin + size, ahead);
    return join(y + begin, std::integral_constant<Index, tile>{}, size / tile);
  }
  const Index part = std::max(size / kCacheWays, tile * kJoinedTiles);
  for (Index at = begin; at < begin + size; at += part)
    transform_range(x, diagonal, y, at, part, ahead);
  join(y + begin, part, size / part);
}

// y = H D x; y may be x. Blocks of one tile are too short to pay for a call.
template <class T>
FORCE_INLINE void transform(const SplitVector<T> x, const Diagonal<T> diagonal, T* y, Index size,
                                 const Lookahead<T> ahead) {
  constexpr Index tile = kTile<T>;
  if constexpr (tile / 4 >= kMinBlock)
    if (size == tile / 4) return transform_tiles<kRadix / 4>(x, diagonal, y, 0, tile / 4, ahead);
  if constexpr (tile / 2 >= kMinBlock)
    if (size == tile / 2) return transform_tiles<kRadix / 2>(x, diagonal, y, 0, tile / 2, ahead);
  if (size == tile) return transform_tiles<kRadix>(x, diagonal, y, 0, tile, ahead);
  // Copies, so that the short cases keep their arguments in registers.
  transform_range(SplitVector<T>(x), Diagonal<T>(diagonal), y, 0, size, Lookahead<T>(ahead));
}

// y[:kept] = the sum of the runs of `kept` numbers in D y. The first `kept` rows of H
// repeat a smaller H, so transforming this sum gives them.
template <class T>
void fold(const Diagonal<T>& diagonal, T* y, Index size, Index kept) {
  constexpr int count = std::min<Index>(kRadix, kMinBlock / kLanes<T>);
  for (Index at = 0; at < kept; at += count * kLanes<T>) {
    Vec<T> sum[count] = {}, v[count];
    for (Index run = at; run < size; run += kept) {
      diagonal.from(run).template apply<count>(y + run, v);
      UNROLLED_FOR(i, count) sum[i] += v[i];
    }
    UNROLLED_FOR(i, count) store(y + at + i * kLanes<T>, sum[i]);
  }
}

// In place. Row i takes the signs of block i modulo their number.
template <class T>
void hadamard_rows(Rows<T> a, Signs signs) {
  for (Index row = 0; row < a.rows; ++row) {
    const Diagonal<T> diagonal{signs[row % signs.rows], nullptr, 1};
    transform<T>(whole<T>(a[row], a.columns), diagonal, a[row], a.columns, {});
  }
}

template <class T>
void flip_rows(Rows<T> a, Signs signs) {
  for (Index row = 0; row < a.rows; ++row)
    fold<T>({signs[row % signs.rows], nullptr, 1}, a[row], a.columns, a.columns);
}
