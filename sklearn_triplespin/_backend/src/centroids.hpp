// A vector's distances to the centroids. Sign codes bound them all, and few are then computed.

// Thrown by the search at an index that is out of range.
namespace { struct BadIndex {}; }  // local, so that no loader has to look up its type

FORCE_INLINE Index within(Index index, Index size) {
  if (index < 0 || index >= size) throw BadIndex{};
  return index;
}

constexpr float kRounding = 2e-6f;          // relative, of a rotation or a sum in float32
constexpr float kLeastSquare = 1e-34f;      // so that only a measurement has no error
constexpr float kCentroidConfidence = 3.5f;  // standard errors, to rule out the nearest centroid

class Centroids {
 public:
  explicit Centroids(const Cells& cells)
      : cells_(cells), width_(cells.centres.columns), scan_(width_),
        squares_(round_up(cells.clusters, kBlockPoints)), errors_(squares_.size()) {}

  // Estimates the squared distances of y, with their standard errors.
  void aim(const float* y) {
    y_ = y;
    const float length = rotated_length(y, width_), error = scan_.error();
    scan_.aim(y, nullptr, length);
    for (Index first = 0; first < cells_.clusters; first += kBlockPoints)
      scan_.scan(cells_.centroids.signs[first / kBlockPoints],
                 [&](int at, Vec<float> sums) FORCE_INLINE_LAMBDA {
                   const Vec<float> cosines = sums * scan_.slope() + scan_.offset();
                   const Vec<float> r = load(cells_.centroids.lengths + first + at);
                   const Vec<float> sum = r * r + length * length, product = 2 * length * r;
                   store(&squares_[first + at], sum - product * cosines);
                   store(&errors_[first + at], product * error + sum * kRounding + kLeastSquare);
                 });
  }

  struct Visit {
    float squared;
    Index cluster;
  };

  // The nearest of a generation. Points and queries both come through here, so a stored point
  // always visits its own cluster.
  Visit nearest(Index generation) {
    begin_ = within(cells_.first_clusters[generation], cells_.clusters);
    end_ = begin_ + 1 + within(cells_.first_clusters[generation + 1] - begin_ - 1, cells_.clusters - begin_);
    set_bounds(0);
    Visit best{0, lowest_bound()};
    best.squared = measure(best.cluster);
    set_bounds(kCentroidConfidence);
    for (Index first = 0; first < Index(bounds_.size()); first += kLanes<float>)
      for (unsigned lanes = lanes_below(load(&bounds_[first]), splat(best.squared)); lanes; lanes &= lanes - 1) {
        const Index cluster = begin_ + first + lowest_one(lanes);
        if (const float squared = measure(cluster); squared < best.squared) best = {squared, cluster};
      }
    return best;
  }

  // Queues the rest of that generation for `next`.
  void queue_others(Index home, float confidence) {
    set_bounds(confidence);
    bounds_[home - begin_] = INFINITY;
  }

  // The nearest in the queue, unless it is further than `reach`.
  std::optional<Visit> next(float reach) {
    while (true) {
      const Index cluster = lowest_bound();
      float& bound = bounds_[cluster - begin_];
      if (!(bound <= reach * reach && bound < INFINITY)) return std::nullopt;
      if (errors_[cluster] == 0) return Visit{std::exchange(bound, INFINITY), cluster};
      bound = measure(cluster);
    }
  }

 private:
  static constexpr int kChains = 4;  // vectors of bounds that are compared at once

  float measure(Index cluster) {
    if (std::exchange(errors_[cluster], 0) == 0) return squares_[cluster];
    const float* const centroid = cells_.centres[within(cells_.first_cells[cluster], cells_.centres.rows)];
    return squares_[cluster] = rotated_score<SquaredGap>(y_, centroid, width_);
  }

  void set_bounds(float confidence) {
    const Index count = end_ - begin_;
    bounds_.assign(round_up(count, kChains * kLanes<float>), INFINITY);
    const float *const squares = &squares_[begin_], *const errors = &errors_[begin_];
    Index at = 0;
    for (; at + kLanes<float> <= count; at += kLanes<float>)
      store(&bounds_[at], load(squares + at) - confidence * load(errors + at));
    for (; at < count; ++at) bounds_[at] = squares[at] - confidence * errors[at];
  }

  Index lowest_bound() const {
    constexpr int lanes = kLanes<float>;
    const float* const bounds = bounds_.data();
    const Index size = bounds_.size();
    Vec<float> lowest[kChains];
    UNROLLED_FOR(i, kChains) lowest[i] = splat(INFINITY);
    for (Index at = 0; at < size; at += kChains * lanes)
      UNROLLED_FOR(i, kChains) lowest[i] = smaller<float>(load(bounds + at + i * lanes), lowest[i]);
    UNROLLED_FOR(i, kChains - 1) lowest[0] = smaller<float>(lowest[0], lowest[i + 1]);
    const Vec<float> least = splat(-max_lanes<float>(-lowest[0]));
    for (Index at = 0; at < size; at += kChains * lanes) {
      std::uint64_t above = 0;
      UNROLLED_FOR(i, kChains) above |= std::uint64_t(lanes_below(least, load(bounds + at + i * lanes))) << i * lanes;
      if (const std::uint64_t equal = ~above << (64 - kChains * lanes) >> (64 - kChains * lanes))
        return std::min(begin_ + at + lowest_one(equal), end_ - 1);
    }
    return begin_;
  }

  const Cells& cells_;
  const Index width_;
  SignScan scan_;
  std::vector<float> squares_, errors_, bounds_;  // the last for the generation alone
  const float* y_ = nullptr;
  Index begin_ = 0, end_ = 0;
};

inline Status assign_clusters(Rows<const float> y, const Cells& cells, std::int32_t* out) try {
  Centroids centroids(cells);
  for (Index row = 0; row < y.rows; ++row) {
    centroids.aim(y[row]);
    out[row] = centroids.nearest(cells.generations - 1).cluster;
  }
  return kOk;
} catch (const BadIndex&) {
  return kBadIndex;
}
