// The sieve: a filter that passes the points within some Hamming distance of a query. Their sign
// bits lie in planes, one a coordinate, so logical operations count for many points at a time.

using Plane = Vec<std::uint64_t>;
constexpr int kCounterBits = 8;  // enough to count to kPlanes / 2

// The half of the planes in which a query's coordinates are largest, and its own bit in each.
class SieveQuery {
 public:
  explicit SieveQuery(const float* y) {
    std::uint32_t order[kPlanes];
    for (int i = 0; i < kPlanes; ++i)
      order[i] = (read_as<std::uint32_t>(y + i) & kMagnitudeBits) | i;
    std::nth_element(order, order + kPlanes / 2, order + kPlanes);
    for (int i = 0; i < kPlanes / 2; ++i) {
      const int plane = order[kPlanes / 2 + i] & 0xff;
      offsets_[i] = plane * kPlaneWords;
      bits_[i] = y[plane] < 0 ? ~std::uint64_t(0) : 0;
    }
  }

  // counts[b] = bit b of the number of planes in which each point differs.
  FORCE_INLINE void count(const std::uint64_t* block, Plane* counts) const {
    UNROLLED_FOR(b, kCounterBits) counts[b] = Plane{};
    counts[kCounterBits - 1] = carry<kCounterBits - 1>(block, 0, counts);
  }

 private:
  // Adds 2^Level planes with a tree of full adders, and returns what overflows.
  template <int Level>
  FORCE_INLINE Plane carry(const std::uint64_t* block, int first, Plane* counts) const {
    if constexpr (Level == 0) {
      return load(block + offsets_[first]) ^ bits_[first];
    } else {
      const Plane a = carry<Level - 1>(block, first, counts);
      const Plane b = carry<Level - 1>(block, first + (1 << (Level - 1)), counts);
      const Plane c = counts[Level - 1];
      counts[Level - 1] = a ^ b ^ c;
      return (a & b) | ((a | b) & c);
    }
  }

  std::uint64_t bits_[kPlanes / 2];
  int offsets_[kPlanes / 2];
};

// A bit for each point whose count is at most `limit`.
FORCE_INLINE Plane at_most(const Plane* counts, int limit) {
  Plane within = ~Plane{};
  UNROLLED_FOR(b, kCounterBits) {
    const Plane set = splat(std::uint64_t(0) - (limit >> b & 1));
    within = (within & ~counts[b]) | (set & (within | ~counts[b]));
  }
  return within;
}

// The least limit that lets `wanted` points of the first blocks pass.
inline int choose_limit(const SieveQuery& query, const Sieve& sieve, Index wanted,
                        std::uint64_t* scratch) {
  constexpr int lanes = kLanes<std::uint64_t>;
  const Index words = sieve.sampled_blocks * kPlaneWords;
  Plane counts[kCounterBits];
  for (Index at = 0; at < words; at += lanes) {
    query.count(sieve.planes[at / kPlaneWords] + at % kPlaneWords, counts);
    std::memcpy(scratch + at * kCounterBits, counts, sizeof counts);
  }
  int low = 0, high = kPlanes / 2;
  while (low < high) {
    const int limit = (low + high) / 2;
    Index passed = 0;
    for (Index at = 0; at < words; at += lanes) {
      std::memcpy(counts, scratch + at * kCounterBits, sizeof counts);
      const Plane within = at_most(counts, limit);
      UNROLLED_FOR(lane, lanes) passed += count_ones(within[lane]);
    }
    if (passed >= wanted) high = limit;
    else low = limit + 1;
  }
  return low;
}

// found[q] = the places that pass for each query. A block stays in the L1 cache for all.
inline void find_passing(Rows<const float> y, const Sieve& sieve,
                         std::vector<std::int32_t>* found) {
  constexpr int lanes = kLanes<std::uint64_t>;
  std::vector<std::uint64_t> scratch(sieve.sampled_blocks * kPlaneWords * kCounterBits);
  std::vector<SieveQuery> queries;
  std::vector<int> limits;
  for (Index q = 0; q < y.rows; ++q) {
    queries.push_back(SieveQuery(y[q]));
    limits.push_back(choose_limit(queries[q], sieve, sieve.sampled_passes, scratch.data()));
    found[q].clear();
  }
  for (Index block = 0; block < sieve.planes.rows; ++block)
    for (Index q = 0; q < y.rows; ++q)
      for (int at = 0; at < kPlaneWords; at += lanes) {
        Plane counts[kCounterBits];
        queries[q].count(sieve.planes[block] + at, counts);
        const Plane within = at_most(counts, limits[q]);
        std::uint64_t words[lanes];
        store(words, within);
        unsigned filled = 0;
        UNROLLED_FOR(lane, lanes) filled |= unsigned(words[lane] != 0) << lane;
        for (; filled; filled &= filled - 1) {
          const int lane = lowest_one(filled);
          for (std::uint64_t word = words[lane]; word; word &= word - 1)
            found[q].push_back(block * kPlanePoints + (at + lane) * 64 + lowest_one(word));
        }
      }
}
