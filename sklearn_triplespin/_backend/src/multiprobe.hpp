// Cross-polytope hashing, and the order in which a query probes buckets (multiprobe LSH).

using Ranks = Vec<std::int32_t>;
constexpr int kMaxPolytope = 1 << (kMaxHashBits - 1);  // dimensions
// The bits of a float's magnitude, but for the low byte, which is left for a label.
constexpr std::uint32_t kMagnitudeBits = 0x7fffff00u;

// One cross-polytope of at most 128 dimensions. A vertex is 2 i + (y[i] < 0), and rides
// in the low byte of |y[i]|, so that one integer maximum finds both.
class Polytope {
 public:
  void reset(const float* y, int size) {
    size_ = size;
    known_ = 0;
    const Ranks lanes = lane_numbers<std::int32_t>(EachLane<float>{});
    for (int at = 0; at < size; at += kLanes<float>) {
      const Bits<float> bits = as_bits<float>(load(y + at));
      const Ranks packed =
          as_lanes<std::int32_t>((bits & kMagnitudeBits) | bits >> 31) | (lanes + at) * 2;
      store(packed_ + at, lanes + at < size ? packed : splat(-1));
    }
  }

  // The vertex of this rank with its coordinate, or -1 past the last. Sorts as far as needed.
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

  // How much less likely this vertex is than the nearest.
  float cost(int rank) {
    const float gap = coordinate((*this)[0]) - coordinate((*this)[rank]);
    return gap * gap;
  }

 private:
  static float coordinate(std::int32_t packed) {
    packed &= ~0xff;
    return read_as<float>(&packed);
  }

  std::int32_t packed_[kMaxPolytope], sorted_[kMaxPolytope];
  int size_, known_;
};

struct Bucket {
  int table;
  Index slot;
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

  bool is_spent() const { return first_unprobed_ == keys_.tables && heap_.empty(); }

  Bucket pop() {
    Probe probe{0, 0, first_unprobed_, 0};
    if (first_unprobed_ < keys_.tables) {
      ++first_unprobed_;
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
    return {probe.table, slot(probe.table, probe.ranks)};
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

// Fills each row of `out` with the entries of the likeliest buckets while they fit, and then -1.
inline Status probe_buckets(Rows<const float> y, const Probing& index, Rows<std::int32_t> out) {
  constexpr int batch = 16;  // buckets whose cache misses overlap
  Prober prober(index.keys);
  for (Index row = 0; row < y.rows; ++row) {
    prober.reset(y[row]);
    Index count = 0;
    for (Index probes = 0; count < out.columns && probes < index.probes && !prober.is_spent();) {
      Bucket buckets[batch];
      int size = 0;
      for (; size < batch && probes < index.probes && !prober.is_spent(); ++size, ++probes) {
        buckets[size] = prober.pop();
        prefetch(index.offsets[buckets[size].table] + buckets[size].slot, 1);
      }
      for (int i = 0; i < size; ++i) {
        const auto [table, slot] = buckets[i];
        const Index begin = index.offsets[table][slot], end = index.offsets[table][slot + 1];
        if (begin < 0 || end < begin || end > index.ids.columns) return kBadIndex;
        const Index taken = std::min(end - begin, out.columns - count);
        std::copy_n(index.ids[table] + begin, taken, out[row] + count);
        count += taken;
      }
    }
    std::fill(out[row] + count, out[row] + out.columns, -1);
  }
  return kOk;
}
