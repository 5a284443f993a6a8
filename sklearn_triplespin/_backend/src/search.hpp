// The query loop of the neighbour index. _neighbors/tables.py is its twin, and says more.

using Ranks = Vec<std::int32_t>;

// One cross-polytope of at most 128 dimensions. A vertex is 2 i + (y[i] < 0), and rides
// in the low byte of |y[i]|, so that one integer maximum finds both.
class Polytope {
 public:
  void reset(const float* y, int size) {
    size_ = size, known_ = 0;
    const Ranks lanes = lane_numbers<std::int32_t>(EachLane<float>{});
    for (int at = 0; at < size; at += kLanes<float>) {
      const Bits<float> bits = (Bits<float>)load(y + at);
      const Ranks packed = (Ranks)((bits & 0x7fffff00u) | bits >> 31) | (lanes + at) * 2;
      store(packed_ + at, lanes + at < size ? packed : splat(-1));
    }
  }

  // The vertex of this rank with its coordinate, or -1 past the last.
  std::int32_t operator[](int rank) {
    if (rank >= size_) return -1;
    for (; known_ <= rank; ++known_) {
      const std::int32_t above = known_ > 0 ? sorted_[known_ - 1] : INT32_MAX;
      Ranks best = splat(-1);
      for (int at = 0; at < size_; at += kLanes<float>) {
        const Ranks v = load(packed_ + at), below = v < above ? v : splat(-1);
        best = below > best ? below : best;
      }
      sorted_[known_] = max_lanes<std::int32_t>(best);
    }
    return sorted_[rank];
  }

  float cost(int rank) {
    const float gap = coordinate((*this)[0]) - coordinate((*this)[rank]);
    return gap * gap;
  }

 private:
  static float coordinate(std::int32_t packed) {
    float value;
    packed &= ~0xff;
    __builtin_memcpy(&value, &packed, sizeof value);
    return value;
  }

  std::int32_t packed_[kMaxPolytope], sorted_[kMaxPolytope];
  int size_, known_;
};

// One query's buckets in all tables, the likeliest first, from one heap.
class Prober {
 public:
  explicit Prober(const Keys& keys) : keys_(keys), polytopes_(keys.tables * keys.hashes) {}

  void reset(const float* y) {
    Polytope* polytope = polytopes_.data();
    for (int table = 0; table < keys_.tables; ++table)
      for (int h = 0; h < keys_.hashes; ++h) {
        const int size = 1 << (keys_.bits[h] - 1);
        polytope++->reset(y, size);
        y += size;
      }
    heap_.clear();
    first_unprobed_ = 0;
  }

  // Where a table's bucket at these ranks, one a byte, has its offset.
  Index slot(int table, std::uint32_t ranks) {
    Index key = 0;
    for (int h = 0; h < keys_.hashes; ++h, ranks >>= 8) {
      const std::int32_t vertex = polytopes_[table * keys_.hashes + h][ranks & 0xff];
      key = key << keys_.bits[h] | (vertex & ((1 << keys_.bits[h]) - 1));
    }
    return key;
  }

  // Returns false once all buckets are spent.
  bool next(int& table, Index& found) {
    Probe probe{0, 0, first_unprobed_, 0};
    if (first_unprobed_ < keys_.tables) {
      ++first_unprobed_;
    } else if (heap_.empty()) {
      return false;
    } else {
      std::pop_heap(heap_.begin(), heap_.end());
      probe = heap_.back();
      heap_.pop_back();
    }
    // Raising ranks from left to right reaches each bucket once.
    for (int h = probe.hash; h < keys_.hashes; ++h) {
      Polytope& polytope = polytopes_[probe.table * keys_.hashes + h];
      const int rank = probe.ranks >> 8 * h & 0xff;
      if (polytope[rank + 1] < 0) continue;
      const float cost = probe.cost + (polytope.cost(rank + 1) - polytope.cost(rank));
      heap_.push_back({cost, probe.ranks + (1u << 8 * h), probe.table, h});
      std::push_heap(heap_.begin(), heap_.end());
    }
    table = probe.table, found = slot(table, probe.ranks);
    return true;
  }

 private:
  struct Probe {
    float cost;
    std::uint32_t ranks;
    int table, hash;
    bool operator<(const Probe& other) const { return cost > other.cost; }
  };

  const Keys keys_;
  std::vector<Polytope> polytopes_;
  std::vector<Probe> heap_;
  int first_unprobed_;
};

inline void find_slots(Rows<const float> y, const Keys& keys, Rows<std::int32_t> out) {
  Prober prober(keys);
  for (Index row = 0; row < y.rows; ++row) {
    prober.reset(y[row]);
    for (int table = 0; table < keys.tables; ++table) out[row][table] = prober.slot(table, 0);
  }
}

template <class T>
TRIPLESPIN_INLINE T read_as(const void* from, int offset = 0) {
  T value;
  __builtin_memcpy(&value, static_cast<const char*>(from) + offset, sizeof value);
  return value;
}

// Writes the `size` of `ids` whose estimated distance is least, each as the estimate's
// bits and then the id. `entries` has room for 2 size + 64.
inline void choose_nearest(const Search& job, const std::uint8_t* code, const std::int32_t* ids,
                           Index count, std::uint64_t* entries, Index size, std::uint64_t* out) {
  constexpr int words = kCodeBytes / 8;
  const Rows<const std::uint8_t> codes = job.codes;
  const float *const chords = job.chords, a = read_as<float>(code);
  std::uint64_t own[words], bound = UINT64_MAX;
  __builtin_memcpy(own, code, kCodeBytes);
  Index kept = 0;
  for (Index i = -8; i < count; ++i) {
    if (i + 8 < count) prefetch(codes[ids[i + 8]], kCodeBytes), prefetch(codes[ids[i + 8]] + kCodeBytes - 1, 1);
    if (i < 0) continue;
    const std::uint8_t* const other = codes[ids[i]];
    int distance = __builtin_popcount(read_as<std::uint32_t>(own, 4) ^ read_as<std::uint32_t>(other, 4));
    TRIPLESPIN_UNROLL
    for (int w = 1; w < words; ++w)
      distance += __builtin_popcountll(own[w] ^ read_as<std::uint64_t>(other, 8 * w));
    const float b = read_as<float>(other), estimate = (a - b) * (a - b) + a * b * chords[distance];
    entries[kept] = std::uint64_t(read_as<std::uint32_t>(&estimate)) << 32 | ids[i];
    kept += entries[kept] < bound;
    if (kept == 2 * size + 64 || (i + 1 == count && kept > size)) {
      std::nth_element(entries, entries + size, entries + kept);
      bound = entries[size], kept = size;
    }
  }
  std::fill(std::copy(entries, entries + kept, out), out + size, UINT64_MAX);
}

// Appends the unseen ids of one query's buckets. Offsets and ids are checked as read.
inline Status collect(const Search& job, Prober& prober, Index wanted, std::uint8_t* seen,
                      std::vector<std::int32_t>& found, Index& count) {
  constexpr int kBatch = 16;  // buckets whose cache misses overlap
  Index work = 0;
  for (int size = kBatch; size == kBatch;) {
    int tables[kBatch];
    Index slots[kBatch], begins[kBatch], ends[kBatch];
    for (size = 0; size < kBatch && prober.next(tables[size], slots[size]); ++size)
      prefetch(job.offsets[tables[size]] + slots[size], 1);
    for (int i = 0; i < size; ++i) {
      begins[i] = job.offsets[tables[i]][slots[i]], ends[i] = job.offsets[tables[i]][slots[i] + 1];
      if (begins[i] < 0 || ends[i] < begins[i] || ends[i] > job.ids.columns) return kBadIndex;
      prefetch(job.ids[tables[i]] + begins[i], std::min<Index>(ends[i] - begins[i] + 8, 64));
    }
    for (int i = 0; i < size; ++i) {
      if (count + ends[i] - begins[i] > Index(found.size())) found.resize(2 * (count + ends[i] - begins[i]));
      const std::int32_t* const ids = job.ids[tables[i]];
      std::int32_t* to = found.data() + count;
      for (Index at = begins[i]; at < ends[i]; ++at) {
        const Index id = ids[at];
        if (id < 0 || id >= job.codes.rows) return kBadIndex;
        const std::uint8_t byte = seen[id >> 3];
        *to = id, to += !(byte >> (id & 7) & 1);
        seen[id >> 3] = byte | 1 << (id & 7);
      }
      count = to - found.data();
      work += ends[i] - begins[i] + kProbeWork;
      if (work >= job.budget && (count >= wanted || work >= 4 * job.budget)) return kOk;
    }
  }
  return kOk;
}

inline Status shortlist(Rows<const float> y, Rows<const std::uint8_t> codes, const Search& job,
                        Rows<std::uint64_t> out) {
  constexpr Index kBatch = 32;
  std::vector<std::uint8_t> seen(job.blocked, job.blocked + (job.codes.rows + 7) / 8);
  std::vector<std::uint64_t> entries(2 * out.columns + 64);
  std::vector<std::int32_t> found[kBatch];
  const auto allowed = [&](Index id) { return !(seen[id >> 3] >> (id & 7) & 1); };
  const auto finish = [&](Index row, const std::int32_t* ids, Index count) {
    choose_nearest(job, codes[row], ids, count, entries.data(), out.columns, out[row]);
  };

  if (job.budget) {
    Prober prober(job.keys);
    for (Index row = 0; row < y.rows; ++row) {
      Index count = 0;
      prober.reset(y[row]);
      if (collect(job, prober, job.wanted, seen.data(), found[0], count) != kOk) return kBadIndex;
      finish(row, found[0].data(), count);
      for (Index i = 0; i < count; ++i) seen[found[0][i] >> 3] &= ~(1 << (found[0][i] & 7));
    }
  } else if (job.sieve.sampled_blocks) {
    for (Index first = 0; first < y.rows; first += kBatch) {
      const Rows<const float> batch{y[first], std::min(kBatch, y.rows - first), y.columns, y.stride};
      sift(batch, job.sieve, found);
      for (Index q = 0; q < batch.rows; ++q) {
        Index count = 0;
        for (const Index place : found[q]) {
          if (place >= job.sieve.size) break;
          const Index id = job.sieve.order[place];
          if (id < 0 || id >= job.codes.rows) return kBadIndex;
          found[q][count] = id, count += allowed(id);
        }
        finish(first + q, found[q].data(), count);
      }
    }
  } else {
    for (Index id = 0; id < job.codes.rows; ++id)
      if (allowed(id)) found[0].push_back(id);
    for (Index row = 0; row < y.rows; ++row) finish(row, found[0].data(), found[0].size());
  }
  return kOk;
}

// out[i] = |queries[rows[i]] - scales[columns[i]] x[columns[i]]|^2, in float64.
template <class T>
Status pair_distances(Rows<const T> x, const Pairs& job) {
  constexpr int lanes = kLanes<double>;
  const auto valid = [&](Index column) { return column >= 0 && column < x.rows; };
  for (Index i = 0; i < job.count; ++i) {
    const Index row = job.rows[i], column = job.columns[i];
    const Index later = job.columns[std::min(i + 2, job.count - 1)];
    if (row < 0 || row >= job.queries.rows || !valid(column)) return kBadIndex;
    const T *const point = x[column], *const next = valid(later) ? x[later] : point;
    const double *const query = job.queries[row], scale = job.scales ? job.scales[column] : 1;
    if (job.scales && valid(later)) prefetch(job.scales + later, 1);
    Vec<double> sums[4] = {};
    Index at = 0;
    for (; at + 4 * lanes <= x.columns; at += 4 * lanes) {
      prefetch(next + at, 4 * lanes);
      TRIPLESPIN_UNROLL
      for (int v = 0; v < 4; ++v) {
        const Vec<double> gap = load(query + at + v * lanes) - load_as<double>(point + at + v * lanes) * scale;
        sums[v] += gap * gap;
      }
    }
    prefetch(next + at, x.columns - at + kLineBytes / sizeof(T) - 1);
    for (; at + lanes <= x.columns; at += lanes) {
      const Vec<double> gap = load(query + at) - load_as<double>(point + at) * scale;
      sums[0] += gap * gap;
    }
    double sum = sum_lanes<double>((sums[0] + sums[1]) + (sums[2] + sums[3]));
    for (; at < x.columns; ++at) sum += (query[at] - point[at] * scale) * (query[at] - point[at] * scale);
    job.out[i] = sum;
  }
  return kOk;
}
