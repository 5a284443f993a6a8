// A first look at all points at once. _neighbors/sieve.py is its twin, and says more.

using Plane = Vec<std::uint64_t>;
constexpr int kPlaneWords = kSieveBlock / 64, kCounterBits = 8;

// The planes that one query reads, and its own bit in each.
class SieveQuery {
 public:
  explicit SieveQuery(const float* y) {
    std::uint32_t order[kPlanes];
    for (int i = 0; i < kPlanes; ++i) {
      __builtin_memcpy(order + i, y + i, sizeof(float));
      order[i] = (order[i] & 0x7fffff00u) | i;
    }
    std::nth_element(order, order + kPlanes / 2, order + kPlanes);
    for (int i = 0; i < kPlanes / 2; ++i) {
      const int plane = order[kPlanes / 2 + i] & 0xff;
      offsets_[i] = plane * kPlaneWords, bits_[i] = y[plane] < 0 ? ~std::uint64_t(0) : 0;
    }
  }

  // counts[b] = bit b of the number of planes in which each point differs.
  TRIPLESPIN_INLINE void count(const std::uint64_t* block, Plane* counts) const {
    TRIPLESPIN_UNROLL
    for (int b = 0; b < kCounterBits; ++b) counts[b] = Plane{};
    counts[kCounterBits - 1] = carry<kCounterBits - 1>(block, 0, counts);
  }

 private:
  // Adds 2^Level planes with a tree of full adders, and returns what overflows.
  template <int Level>
  TRIPLESPIN_INLINE Plane carry(const std::uint64_t* block, int first, Plane* counts) const {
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
TRIPLESPIN_INLINE Plane at_most(const Plane* counts, int limit) {
  Plane within = ~Plane{};
  TRIPLESPIN_UNROLL
  for (int b = 0; b < kCounterBits; ++b) {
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
    __builtin_memcpy(scratch + at * kCounterBits, counts, sizeof counts);
  }
  int low = 0, high = kPlanes / 2;
  while (low < high) {
    const int limit = (low + high) / 2;
    Index passed = 0;
    for (Index at = 0; at < words; at += lanes) {
      __builtin_memcpy(counts, scratch + at * kCounterBits, sizeof counts);
      const Plane within = at_most(counts, limit);
      TRIPLESPIN_UNROLL
      for (int lane = 0; lane < lanes; ++lane) passed += __builtin_popcountll(within[lane]);
    }
    if (passed >= wanted) high = limit;
    else low = limit + 1;
  }
  return low;
}

// found[q] = the places that pass for each query. A block stays in the L1 cache for all.
inline void sift(Rows<const float> y, const Sieve& sieve, std::vector<std::int32_t>* found) {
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
        TRIPLESPIN_UNROLL
        for (int lane = 0; lane < lanes; ++lane) filled |= unsigned(words[lane] != 0) << lane;
        for (; filled; filled &= filled - 1) {
          const int lane = __builtin_ctz(filled);
          for (std::uint64_t word = words[lane]; word; word &= word - 1)
            found[q].push_back(block * kSieveBlock + (at + lane) * 64 + __builtin_ctzll(word));
        }
      }
}
