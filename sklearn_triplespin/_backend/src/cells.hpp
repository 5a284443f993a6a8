// The search of the cells, one query from rotation to ranking. _backend/cells.py explains it,
// and its constants.

constexpr float kGenerousReach = 0.33f, kSparseSlope = 0.25f, kSparseRatio = 2;
constexpr float kUpperConfidence = 1.6f, kUnusualReach = 0.5f, kBlockedNeighbours = 4;
constexpr float kSameLength = 5e-7f;
constexpr float kLeastLength = 1e-17f;  // below which float32 loses a square

class CellSearch {
 public:
  CellSearch(const Frame& frame, const Cells& cells, const Points& points, const Request& request,
             Index columns)
      : cells_(cells), points_(points), request_(request), effort_(request.effort),
        width_(frame.width), k_(request.scores.columns), euclidean_(frame.geometry != kInnerProduct),
        ranking_(frame, points, request, columns), centroids_(cells), scan_(width_),
        uppers_(k_, INFINITY), bits_(width_ + sizeof(std::uint32_t)) {}

  // Returns false if the query is not finite, or is out of range.
  template <class T>
  bool answer(const T* x, Index query) {
    if (!ranking_.start(x, query)) return false;
    blocked_ = 0;
    const bool hinted = request_.hints.data && measure_hints(request_.hints[query]);
    for (Index row = cells_.places; row < points_.rows; ++row)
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
  // Its lower bound and its place. The standard library inlines its own comparisons only.
  using Candidate = std::pair<float, std::int32_t>;

  // So many candidates, and four for each neighbour, are gathered before any is measured.
  static constexpr Index kMaxCandidates = 1024;
  static constexpr Index kRowsAhead = 4, kBatchGrowth = 3;

  Index row_at(Index place) const { return within(cells_.rows[place], cells_.places); }

  void measure_row(Index row, Index next) {
    ++work[2];
    ranking_.measure(row, next);
  }

  // Returns false if there were more than their row holds.
  bool measure_hints(const std::int32_t* hints) {
    if (hints[request_.hints.columns - 1] >= 0) return false;
    std::vector<std::int32_t> rows;
    for (Index i = 0; i < request_.hints.columns && hints[i] >= 0; ++i)
      if (ranking_.allows(within(hints[i], points_.rows))) rows.push_back(hints[i]);
    std::sort(rows.begin(), rows.end());
    rows.erase(std::unique(rows.begin(), rows.end()), rows.end());
    for (std::size_t i = 0; i < rows.size(); ++i)
      measure_row(rows[i], rows[std::min<Index>(i + kRowsAhead, rows.size() - 1)]);
    ranking_.remember();
    return true;
  }

  // Returns the limit that the upper bounds gave, if they were trusted.
  float search(bool trust_uppers) {
    trust_uppers_ = trust_uppers;
    uppers_.clear();
    limit_ = ranking_.kth();
    if (euclidean_) visit_by_distance();
    else visit_by_product();
    measure_candidates();
    return uppers_.kth();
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
    if (lengths[begin] < shortest) begin = std::lower_bound(lengths + begin, lengths + end, shortest) - lengths;
    if (lengths[end - 1] > longest) end = std::upper_bound(lengths + begin, lengths + end, longest) - lengths;
    if (begin >= end) return;
    ++work[0], work[1] += end - begin;
    prefetch(cells_.residuals.signs[begin / kBlockPoints], cells_.residuals.signs.columns);
    scan_.aim(ranking_.rotated(), view.centre, view.length);

    const float square = euclidean_, margin = effort_.confidence * scan_.error();
    const Vec<float> one = splat(1.f), least = splat(euclidean_ ? 0 : -INFINITY);
    const float copy_gap = euclidean_ ? view.error * view.error : -1;
    for (Index first = begin / kBlockPoints * kBlockPoints; first < end; first += kBlockPoints) {
      alignas(kVectorBytes) float cosines[kBlockPoints], lowers[kBlockPoints];
      std::uint64_t passed = 0;
      scan_.scan(cells_.residuals.signs[first / kBlockPoints], [&](int at, Vec<float> cosine) FORCE_INLINE_LAMBDA {
        const Vec<float> r = load(lengths + first + at), gap = r - view.length;
        // A point as far from the centre as the query is may be the query itself.
        Vec<float> most = gap * gap <= copy_gap ? one : cosine + margin;
        most = most < one ? most : one;
        Vec<float> lower = view.base - view.slack + r * (square * r - 2 * (view.length * most + view.error));
        lower = lower > least ? lower : least;
        store(cosines + at, cosine);
        store(lowers + at, lower);
        passed |= std::uint64_t(lanes_below(lower, splat(limit_))) << at;
      });
      if (first < begin) passed &= ~std::uint64_t(0) << (begin - first);
      if (end - first < kBlockPoints) passed &= ~(~std::uint64_t(0) << (end - first));
      for (; passed; passed &= passed - 1) {
        const int at = lowest_one(passed);
        if (!(lowers[at] < limit_)) continue;
        candidates_.push_back({lowers[at], first + at});
        const float r = lengths[first + at];
        const float cosine = std::min(cosines[at], 1.f) - kUpperConfidence * scan_.error();
        const float upper = view.base + view.slack + r * (square * r - 2 * (view.length * cosine - view.error));
        if (!(upper < limit_)) continue;
        if (ranking_.is_restricted() && !ranking_.allows(row_at(first + at))) {
          ++blocked_;
        } else if (trust_uppers_) {
          uppers_.offer(upper);
          limit_ = std::min(limit_, uppers_.kth());
        }
      }
      if (Index(candidates_.size()) > kMaxCandidates + 4 * k_) measure_candidates();
    }
  }

  // In growing batches, the lowest bounds first, so that the first rule out most of the rest.
  void measure_candidates() {
    Candidate *begin = candidates_.data(), *end = begin + candidates_.size();
    for (Index batch = k_; begin < end; batch *= kBatchGrowth) {
      Candidate* kept = begin;
      for (const Candidate* one = begin; one < end; ++one) *kept = *one, kept += one->first < limit_;
      end = kept;
      Candidate* const stop = begin + std::min<Index>(batch, end - begin);
      std::nth_element(begin, stop, end);
      rows_.clear();
      for (const Candidate* one = begin; one < stop; ++one) {
        const Index row = row_at(one->second);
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
      if (!(batch[i].first < limit_)) continue;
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
      if (i < 0 || !(batch[i].first < limit_)) continue;
      ++work[2];
      ranking_.offer_estimate(rows_[i], estimate(batch[i].second, rows_[i]));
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
  float limit_ = INFINITY;  // no score from here on can be among the k best
  Index visited_ = 0;       // points in the clusters of this generation so far
  Index blocked_ = 0;       // points that would have lowered the limit, but are not allowed
  bool trust_uppers_ = true;
};

// A query that is not finite, or is out of range, gets a score of NaN.
template <class T>
Status search_cells(Rows<const T> queries, const Frame& frame, const Cells& cells,
                    const Points& points, const Request& request) try {
  CellSearch search(frame, cells, points, request, queries.columns);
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
