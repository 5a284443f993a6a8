// The query loops of the neighbour index: find candidates in one of three ways, and keep those
// whose codes are nearest. The NumPy back end in search.py is their twin.

#include "distances.hpp"
#include "multiprobe.hpp"
#include "sieve.hpp"

// A set of points, with a bit for each.
class PointSet {
 public:
  PointSet(const std::uint8_t* bits, Index points) : bytes_(bits, bits + divide_up(points, 8)) {}
  bool contains(Index id) const { return bytes_[id >> 3] >> (id & 7) & 1; }
  void insert(Index id) { bytes_[id >> 3] |= 1 << (id & 7); }
  void erase(Index id) { bytes_[id >> 3] &= ~(1 << (id & 7)); }

 private:
  std::vector<std::uint8_t> bytes_;
};

// The squared distance of two points, estimated from their codes.
FORCE_INLINE float estimate_distance(const std::uint8_t* own, const std::uint8_t* other,
                                     const float* squared_chords) {
  const auto differing = [=](auto word, int at) FORCE_INLINE_LAMBDA {
    return count_ones(read_as<decltype(word)>(own + at) ^ read_as<decltype(word)>(other + at));
  };
  int hamming = differing(std::uint32_t{}, sizeof(float));
  UNROLLED_FOR(w, kCodeBytes / 8 - 1) hamming += differing(std::uint64_t{}, 8 * (w + 1));
  const float a = read_as<float>(own), b = read_as<float>(other);
  return (a - b) * (a - b) + a * b * squared_chords[hamming];
}

// Fills a query's row of ranking.out with its nearest candidates, each as the bits of its
// estimate and then its id. `entries` is scratch.
inline void keep_nearest(const Ranking& ranking, Index query, const std::int32_t* ids, Index count,
                         std::vector<std::uint64_t>& entries) {
  constexpr Index codes_ahead = 8, spare_entries = 64;
  const Rows<const std::uint8_t> codes = ranking.codes;
  const float* const squared_chords = ranking.squared_chords;
  const Index size = ranking.out.columns, capacity = 2 * size + spare_entries;
  entries.resize(capacity);
  std::uint64_t* const best = entries.data();
  std::uint8_t own[kCodeBytes];
  std::memcpy(own, ranking.query_codes[query], kCodeBytes);
  std::uint64_t bound = UINT64_MAX;
  Index kept = 0;
  for (Index i = -codes_ahead; i < count; ++i) {
    if (i + codes_ahead < count) {
      prefetch(codes[ids[i + codes_ahead]], kCodeBytes);
      prefetch(codes[ids[i + codes_ahead]] + kCodeBytes - 1, 1);  // a code may straddle lines
    }
    if (i < 0) continue;
    const float estimate = estimate_distance(own, codes[ids[i]], squared_chords);
    best[kept] = std::uint64_t(read_as<std::uint32_t>(&estimate)) << 32 | ids[i];
    kept += best[kept] < bound;
    if (kept == capacity || (i + 1 == count && kept > size)) {
      std::nth_element(best, best + size, best + kept);
      bound = best[size];
      kept = size;
    }
  }
  std::uint64_t* const out = ranking.out[query];
  std::fill(std::copy(best, best + kept, out), out + size, UINT64_MAX);
}

constexpr int kBatchBuckets = 16;    // whose cache misses overlap
constexpr Index kProbeEntries = 12;  // finding a bucket takes as long as reading so many entries
constexpr Index kMaxOverrun = 4;     // times the budget, while candidates are too few
// A bucket is prefetched with some entries to spare for its alignment, and up to a limit.
constexpr Index kSpareEntries = 8, kMaxPrefetchedEntries = 64;

// Moves the unseen ids of one query's buckets into `seen` and `found`, which only grows.
// Returns their number, or nothing if an offset or id is out of range.
inline std::optional<Index> collect_candidates(const Probing& index, Index points, Prober& prober,
                                               PointSet& seen, std::vector<std::int32_t>& found) {
  Index work = 0, count = 0;
  while (!prober.is_spent()) {
    Bucket buckets[kBatchBuckets];
    Index begins[kBatchBuckets], ends[kBatchBuckets];
    int size = 0;
    for (; size < kBatchBuckets && !prober.is_spent(); ++size) {
      buckets[size] = prober.pop();
      prefetch(index.offsets[buckets[size].table] + buckets[size].slot, 1);
    }
    for (int i = 0; i < size; ++i) {
      const auto [table, slot] = buckets[i];
      begins[i] = index.offsets[table][slot];
      ends[i] = index.offsets[table][slot + 1];
      if (begins[i] < 0 || ends[i] < begins[i] || ends[i] > index.ids.columns) return std::nullopt;
      prefetch(index.ids[table] + begins[i],
               std::min(ends[i] - begins[i] + kSpareEntries, kMaxPrefetchedEntries));
    }
    for (int i = 0; i < size; ++i) {
      const Index entries = ends[i] - begins[i];
      if (count + entries > Index(found.size())) found.resize(2 * (count + entries));
      const std::int32_t* const ids = index.ids[buckets[i].table] + begins[i];
      std::int32_t* const to = found.data();
      for (Index at = 0; at < entries; ++at) {
        const Index id = ids[at];
        if (id < 0 || id >= points) return std::nullopt;
        to[count] = id;
        count += !seen.contains(id);
        seen.insert(id);
      }
      work += entries + kProbeEntries;
      if (work >= index.budget && (count >= index.wanted || work >= kMaxOverrun * index.budget))
        return count;
    }
  }
  return count;
}

inline Status shortlist_by_probing(Rows<const float> y, const Probing& index,
                                   const Ranking& ranking) {
  PointSet seen(ranking.blocked, ranking.codes.rows);
  Prober prober(index.keys);
  std::vector<std::int32_t> found;
  std::vector<std::uint64_t> entries;
  for (Index row = 0; row < y.rows; ++row) {
    prober.reset(y[row]);
    const auto count = collect_candidates(index, ranking.codes.rows, prober, seen, found);
    if (!count) return kBadIndex;
    keep_nearest(ranking, row, found.data(), *count, entries);
    for (Index i = 0; i < *count; ++i) seen.erase(found[i]);
  }
  return kOk;
}

inline Status shortlist_by_sieve(Rows<const float> y, const Sieve& sieve, const Ranking& ranking) {
  constexpr Index batch_queries = 32;  // that share one reading of the planes
  const PointSet blocked(ranking.blocked, ranking.codes.rows);
  std::vector<std::int32_t> found[batch_queries];
  std::vector<std::uint64_t> entries;
  for (Index row = 0; row < y.rows; ++row) {
    if (row % batch_queries == 0) find_passing(y.slice(row, batch_queries), sieve, found);
    std::vector<std::int32_t>& own = found[row % batch_queries];
    Index count = 0;
    for (const Index place : own) {
      if (place >= sieve.size) break;
      const Index id = sieve.order[place];
      if (id < 0 || id >= ranking.codes.rows) return kBadIndex;
      own[count] = id;
      count += !blocked.contains(id);
    }
    keep_nearest(ranking, row, own.data(), count, entries);
  }
  return kOk;
}

inline void shortlist_of_all(const Ranking& ranking) {
  const PointSet blocked(ranking.blocked, ranking.codes.rows);
  std::vector<std::int32_t> ids;
  std::vector<std::uint64_t> entries;
  for (Index id = 0; id < ranking.codes.rows; ++id)
    if (!blocked.contains(id)) ids.push_back(id);
  for (Index row = 0; row < ranking.out.rows; ++row)
    keep_nearest(ranking, row, ids.data(), ids.size(), entries);
}

template <class T>
constexpr SearchKernels<T> kSearchKernels = {
    centre_rows<T>,       pair_distances<T>,  find_slots,
    shortlist_by_probing, shortlist_by_sieve, shortlist_of_all};
