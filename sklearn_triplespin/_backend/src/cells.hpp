// The search of the cells, one query from rotation to ranking. _backend/cells.py explains it,
// and its constants.

constexpr float kGenerousReach = 0.33f, kSparseSlope = 0.25f, kSparseRatio = 2;
constexpr float kUpperConfidence = 1.6f, kUnusualReach = 0.5f, kBlockedNeighbours = 4;
constexpr float kSameLength = 5e-7f;
constexpr float kLeastLength = 1e-17f;  // below which float32 loses a square

// A point that may be among the nearest.
struct Candidate {
  float lower;  // bound on its score
  std::int32_t place;
};

// Moves the lowest candidates to the front, from `count` to twice as many, and returns their end.
// std::nth_element takes three times as long, as it branches on each comparison.
inline Candidate* select_lowest(Candidate* begin, Candidate* end, Index count) {
  for (Candidate* low = begin; end - begin > 2 * count;) {
    std::swap(low[(end - low) / 2], end[-1]);
    const Candidate pivot = end[-1];
    Candidate* split = low;
    for (Candidate* one = low; one < end; ++one) {
      const Candidate own = std::exchange(*one, *split);
      *split = own;
      split += (own.lower < pivot.lower) | ((own.lower == pivot.lower) & (own.place < pivot.place));
    }
    // The pivot, which came last, is now at the split.
    if (split - begin < count - 1) low = split + 1;
    else if (split - begin < 2 * count) return split + 1;
    else end = split;
  }
  return end;
}

class CellSearch {
 public:
  CellSearch(const Searched& index, const Request& request)
      : cells_(index.cells), points_(index.points), request_(request), effort_(request.effort),
        width_(index.frame.width), k_(request.scores.columns),
        euclidean_(index.frame.geometry != kInnerProduct), ranking_(index, request),
        centroids_(cells_), scan_(width_), uppers_(k_, INFINITY), bits_(width_ + sizeof(std::uint32_t)) {}

  // Returns false if the query is not finite, or is out of range.
  template <class T>
  bool answer(const T* x, Index query) {
    if (!ranking_.start(x, query)) return false;
    blocked_ = 0;
    const bool hinted = request_.hints.data && measure_hints(request_.hints[query]);
    for (Index row = cells_.places + homes().columns; row < points_.rows; ++row)
      if (ranking_.allows(row)) measure_row(row, std::min(row + 1, points_.rows - 1));
    if (cells_.clusters && !(hinted && ranking_.kth() <= effort_.usual)) {
      const float assumed = search(true);
      // The upper bounds were too low, and have ruled out too much.
      if (ranking_.kth() > assumed) ranking_.remember(), search(false);
    }
    ranking_.write(request_.scores[query], request_.ids[query]);
    return true;
  }

  Index work[3] = {};

 private:
  // So many candidates, and four for each neighbour, are gathered before any is measured.
  static constexpr Index kMaxCandidates = 1024;
  static constexpr Index kRowsAhead = 4, kLengthsAhead = 512, kBatchGrowth = 2;

  // With hints a query may visit no cluster, so it measures all the rows beyond the cells.
  Rows<const std::int32_t> homes() const { return request_.hints.data ? Rows<const std::int32_t>{} : points_.homes; }

  Index row_at(Index place) const { return within(cells_.rows[place], cells_.places); }

  void measure_row(Index row, Index next) {
    ++work[2];
    ranking_.measure(row, next);
  }

  // Returns false if there were more than their row holds.
  bool measure_hints(const std::int32_t* hints) {
    if (hints[request_.hints.columns - 1] >= 0) return false;
    rows_.clear();
    for (Index i = 0; i < request_.hints.columns && hints[i] >= 0; ++i)
      if (ranking_.allows(within(hints[i], points_.rows))) rows_.push_back(hints[i]);
    std::sort(rows_.begin(), rows_.end());
    rows_.erase(std::unique(rows_.begin(), rows_.end()), rows_.end());
    measure_rows();
    ranking_.remember();
    return true;
  }

  // Returns the limit that the upper bounds gave, if they were trusted.
  float search(bool trust_uppers) {
    trust_uppers_ = trust_uppers;
    uppers_.clear();
    limit_ = ranking_.kth();
    is_visited_.assign(cells_.clusters, !euclidean_);
    if (euclidean_) visit_by_distance();
    else visit_by_product();
    measure_candidates();
    measure_waiting();
    return uppers_.kth();
  }

  // The rows beyond the cells whose clusters were visited.
  void measure_waiting() {
    const Rows<const std::int32_t> own = homes();
    rows_.clear();
    for (Index i = 0; i < own.columns; ++i)
      if (is_visited_[within(own.data[i], cells_.clusters)] && ranking_.allows(cells_.places + i))
        rows_.push_back(cells_.places + i);
    measure_rows();
  }

  void measure_rows() {
    const Index count = rows_.size();
    for (Index i = 0; i < count; ++i) measure_row(rows_[i], rows_[std::min(i + kRowsAhead, count - 1)]);
  }

  bool is_unusual() const { return limit_ > effort_.usual || blocked_ > kBlockedNeighbours * k_; }

  // The distance of the furthest centroid to visit. `anchor` is that of the nearest centroid, or of
  // the one that completed the first k points.
  float frontier(float anchor) const {
    const float generous = is_unusual() ? kUnusualReach : visited_ < effort_.budget ? kGenerousReach : 0;
    const float sparse = kSparseSlope * (limit_ / (anchor * anchor) - kSparseRatio);
    const float reach = std::min(std::max({effort_.reach, generous, sparse}), 1.f);
    const float radius = (ranking_.is_directionless() ? 1 : reach) * std::sqrt(limit_);
    return anchor * (1 + kRounding) + 2 * (radius + rounding());
  }

  // The error of a rotated point near the query.
  float rounding() const { return kRounding * ranking_.length() + kLeastLength; }

  void visit_by_distance() {
    centroids_.aim(ranking_.rotated());
    for (Index generation = cells_.generations - 1; generation >= 0; --generation) {
      std::optional visit = centroids_.nearest(generation);
      centroids_.queue_others(visit->cluster, effort_.confidence);
      visited_ = 0;
      for (float anchor = std::sqrt(visit->squared); visit && limit_ > 0;
           visit = centroids_.next(frontier(anchor))) {
        if (limit_ == INFINITY) anchor = std::sqrt(visit->squared);
        visit_cluster(visit->cluster, visit->squared);
        if (limit_ > effort_.usual) measure_candidates();  // the bounds alone may be to blame
      }
    }
  }

  void visit_cluster(Index cluster, float squared) {
    is_visited_[cluster] = true;
    const Index first = cells_.first_cells[cluster], end = cells_.first_cells[cluster + 1];
    for (Index cell = first; cell < end && limit_ > 0; ++cell) {
      const float* const centre = cells_.centres[within(cell, cells_.centres.rows)];
      if (cell > first) squared = rotated_score<SquaredGap>(ranking_.rotated(), centre, width_);
      const float length = std::sqrt(squared), error = rounding() + kRounding * length;
      const float radius = std::sqrt(limit_) + error;  // by the triangle inequality
      scan_cell(cell, {centre, length, squared, error, error * (2 * length + error)},
                length - radius, length + radius);
    }
  }

  // Every cell, but for the points that the Cauchy-Schwarz inequality rules out.
  void visit_by_product() {
    const float* const y = ranking_.rotated();
    order_.clear();
    for (Index cell = 0; cell < cells_.centres.rows; ++cell)
      order_.push_back({2 * rotated_score<NegatedProduct>(y, cells_.centres[cell], width_), cell});
    std::sort(order_.begin(), order_.end());
    for (const auto& [score, cell] : order_) {
      const float slack = 2 * kRounding * rotated_length(cells_.centres[cell], width_) + kLeastLength;
      scan_cell(cell, {nullptr, ranking_.length(), score, 0, slack},
                (score - slack - limit_) / 2, INFINITY);
    }
  }

  // The query as one cell sees it. A point at distance r from the centre, in a direction with
  // some cosine to y - centre, scores base + r (r - 2 length cosine). For inner products the
  // centre is null, and there is no r^2. Rounding may add 2 r error + slack.
  struct View {
    const float* centre;
    float length, base, error, slack;
  };

  // Gathers those of the cell's points, from `shortest` to `longest`, that may beat the limit.
  void scan_cell(Index cell, const View view, float shortest, float longest) {
    const float* const lengths = cells_.residuals.lengths;
    Index begin = cells_.starts[cell], end = cells_.starts[cell + 1];
    if (begin < 0 || end > cells_.places) throw BadIndex{};
    if (begin >= end) return;
    visited_ += end - begin;
    prefetch(lengths + begin, std::min(end - begin, kLengthsAhead));
    if (lengths[begin] < shortest) begin = std::lower_bound(lengths + begin, lengths + end, shortest) - lengths;
    if (lengths[end - 1] > longest) end = std::upper_bound(lengths + begin, lengths + end, longest) - lengths;
    if (begin >= end) return;
    ++work[0], work[1] += end - begin;
    prefetch(cells_.residuals.signs[begin / kBlockPoints], cells_.residuals.signs.columns);
    scan_.aim(ranking_.rotated(), view.centre, view.length);

    // Points as far from the centre as the query is may be the query itself, whatever their signs.
    const float nearest_copy = view.length - view.error, furthest_copy = euclidean_ ? view.length + view.error : -1;
    const float square = euclidean_, base = view.base - view.slack, weight = -2 * view.length;
    const float slope = weight * scan_.slope();
    const float offset = weight * (scan_.offset() + effort_.confidence * scan_.error()) - 2 * view.error;
    for (Index first = begin / kBlockPoints * kBlockPoints; first < end; first += kBlockPoints) {
      alignas(kVectorBytes) float sums[kBlockPoints];
      const Vec<float> limit = splat(limit_);
      std::uint64_t passed = 0;
      // Most points fail here, on a bound that is quicker and no higher than that of `consider`.
      scan_.scan(cells_.residuals.signs[first / kBlockPoints], [&](int at, Vec<float> sum) FORCE_INLINE_LAMBDA {
        const Vec<float> r = load(lengths + first + at);
        store(sums + at, sum);
        passed |= std::uint64_t(lanes_below(base + r * (square * r + (slope * sum + offset)), limit)) << at;
      });
      const Index low = std::max(first, begin), high = std::min(first + kBlockPoints, end);
      if (lengths[low] <= furthest_copy && lengths[high - 1] >= nearest_copy)
        passed |= between(lengths + first, nearest_copy, furthest_copy);
      passed &= ~std::uint64_t(0) << (low - first) & ~std::uint64_t(0) >> (first + kBlockPoints - high);
      for (; passed; passed &= passed - 1) {
        const int at = lowest_one(passed);
        consider(first + at, view, sums[at] * scan_.slope() + scan_.offset());
      }
      if (Index(candidates_.size()) > kMaxCandidates + 4 * k_) measure_candidates();
    }
  }

  // A bit for each of a block's lengths that is in this range.
  static std::uint64_t between(const float* lengths, float low, float high) {
    std::uint64_t outside = 0;
    for (int at = 0; at < kBlockPoints; at += kLanes<float>) {
      const Vec<float> r = load(lengths + at);
      outside |= std::uint64_t(lanes_below(r, splat(low)) | lanes_below(splat(high), r)) << at;
    }
    return ~outside;
  }

  // Makes the point at a place a candidate, if its bounds allow, and lets it lower the limit.
  FORCE_INLINE void consider(Index place, const View& view, float cosine) {
    const float r = cells_.residuals.lengths[place], square = euclidean_ ? r : 0;
    const bool may_be_copy = euclidean_ && std::abs(r - view.length) <= view.error;
    const float most = may_be_copy ? 1 : std::min(cosine + effort_.confidence * scan_.error(), 1.f);
    float lower = view.base - view.slack + r * (square - 2 * (view.length * most + view.error));
    lower = std::max(lower, euclidean_ ? 0 : -INFINITY);
    if (!(lower < limit_)) return;
    candidates_.push_back({lower, std::int32_t(place)});
    prefetch(cells_.rows + place, 1);
    const float least = std::min(cosine, 1.f) - kUpperConfidence * scan_.error();
    const float upper = view.base + view.slack + r * (square - 2 * (view.length * least - view.error));
    if (!(upper < limit_)) return;
    if (ranking_.is_restricted() && !ranking_.allows(row_at(place))) {
      ++blocked_;
    } else if (trust_uppers_) {
      uppers_.offer(upper);
      limit_ = std::min(limit_, uppers_.kth());
    }
  }

  // In growing batches, the lowest bounds first, so that the first rule out most of the rest.
  void measure_candidates() {
    Candidate *begin = candidates_.data(), *end = begin + candidates_.size();
    for (Index batch = k_; begin < end; batch *= kBatchGrowth) {
      Candidate* kept = begin;
      for (const Candidate* one = begin; one < end; ++one) *kept = *one, kept += one->lower < limit_;
      end = kept;
      Candidate* const stop = select_lowest(begin, end, batch);
      rows_.clear();
      for (const Candidate* one = begin; one < stop; ++one) {
        const Index row = row_at(one->place);
        if (ranking_.allows(row)) begin[rows_.size()] = *one, rows_.push_back(row);
      }
      if (cells_.factors) estimate_batch(begin);
      else measure_batch(begin);
      begin = stop;
    }
    candidates_.clear();
  }

  void measure_batch(const Candidate* batch) {
    const Index count = rows_.size();
    for (Index i = 0; i < std::min(count, kRowsAhead); ++i) ranking_.prefetch_row(rows_[i]);
    for (Index i = 0; i < count; ++i) {
      if (!(batch[i].lower < limit_)) continue;
      measure_row(rows_[i], rows_[std::min(i + kRowsAhead, count - 1)]);
      limit_ = std::min(limit_, ranking_.kth());
    }
  }

  void estimate_batch(const Candidate* batch) {
    const Index count = rows_.size();
    for (Index i = -kRowsAhead; i < count; ++i) {
      if (i + kRowsAhead < count) {
        prefetch(cells_.planes[rows_[i + kRowsAhead]], cells_.planes.columns + kLineBytes - 1);
        prefetch(cells_.factors + rows_[i + kRowsAhead], 1);
      }
      if (i < 0 || !(batch[i].lower < limit_)) continue;
      ++work[2];
      ranking_.offer_estimate(rows_[i], estimate(batch[i].place, rows_[i]));
      limit_ = std::min(limit_, ranking_.kth());
    }
  }

  // The score by all the bits of a point's code.
  float estimate(Index place, Index row) const {
    const std::int32_t* const starts = cells_.starts;
    const Index cell = std::upper_bound(starts + 1, starts + cells_.centres.rows, place) - starts - 1;
    const float *const y = ranking_.rotated(), *const centre = cells_.centres[cell];
    const float r = cells_.residuals.lengths[place];
    const float along = cells_.factors[row] *
        code_product(cells_, place, row, y, euclidean_ ? centre : nullptr, bits_.data());
    if (!euclidean_) return 2 * (rotated_score<NegatedProduct>(y, centre, width_) - r * along);
    const float length = std::sqrt(rotated_score<SquaredGap>(y, centre, width_));
    const float gap = std::abs(length - r), across = std::abs(length - along);
    const float least_gap = kSameLength * length, least_across = kRounding * length;
    const bool itself = gap <= least_gap && across <= least_across;
    return gap * gap + (itself ? least_gap * least_gap : 2 * r * std::max(across, least_across));
  }

  const Cells& cells_;
  const Points& points_;
  const Request& request_;
  const Effort effort_;
  const Index width_, k_;
  const bool euclidean_;
  Ranking ranking_;
  Centroids centroids_;
  SignScan scan_;
  Least<float> uppers_;
  const Scratch<std::uint8_t> bits_;
  std::vector<std::pair<float, Index>> order_;
  std::vector<Candidate> candidates_;
  std::vector<Index> rows_;
  std::vector<std::uint8_t> is_visited_;  // for each cluster
  float limit_ = INFINITY;  // no score from here on can be among the k best
  Index visited_ = 0;       // points in the clusters of this generation so far
  Index blocked_ = 0;       // points that would have lowered the limit, but are not allowed
  bool trust_uppers_ = true;
};

// A query that is not finite, or is out of range, gets a score of NaN.
template <class T>
Status search_cells(Rows<const T> queries, const Searched& index, const Request& request) try {
  CellSearch search(index, request);
  Status status = kOk;
  for (Index query = 0; query < queries.rows; ++query) {
    if (query + 1 < queries.rows) prefetch(queries[query + 1], queries.columns);
    if (search.answer(queries[query], query)) continue;
    std::fill_n(request.scores[query], request.scores.columns, NAN);
    status = kNotFinite;
  }
  if (request.work) std::copy_n(search.work, 3, request.work);
  return status;
} catch (const BadIndex&) {
  return kBadIndex;
}
