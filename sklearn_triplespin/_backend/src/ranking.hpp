// One query's scores with single rows, and the best of them.

// The k least of the items offered.
template <class Item>
class Least {
 public:
  Least(Index k, Item none) : k_(k), none_(none) {}
  void clear() { heap_.clear(); }
  Item kth() const { return Index(heap_.size()) < k_ ? none_ : heap_[0]; }
  const std::vector<Item>& items() const { return heap_; }

  void offer(Item item) {
    if (!(item < kth())) return;
    if (Index(heap_.size()) < k_) {
      heap_.push_back(item);
      return std::push_heap(heap_.begin(), heap_.end());
    }
    Index at = 0;
    for (Index child = 1; child < k_; at = child, child = 2 * at + 1) {
      child += child + 1 < k_ && heap_[child] < heap_[child + 1];
      if (!(item < heap_[child])) break;
      heap_[at] = heap_[child];
    }
    heap_[at] = item;
  }

  const std::vector<Item>& sorted() {
    std::sort(heap_.begin(), heap_.end());
    return heap_;
  }

 private:
  const Index k_;
  const Item none_;
  std::vector<Item> heap_;
};

// _backend/cell_arrays.py explains these.
constexpr double kZeroScore = 1e-28, kRightAngle = 4e-15;
constexpr float kMaxLength = 1e15f;

class Ranking {
 public:
  Ranking(const Searched& index, const Request& request)
      : frame_(index.frame), points_(index.points), request_(request), columns_(frame_.columns),
        first_exact_(points_.rows - points_.parts[0].rows - points_.parts[1].rows),
        row_(columns_), exact_row_(request.exact && !request.exact->sparse ? index.columns : 0),
        origin_(frame_.geometry == kInnerProduct ? columns_ : 0), y_(frame_.width),
        best_(request.scores.columns, {INFINITY, 0}) {}

  // Starts on a query. Returns false if it is not finite, or is out of range.
  template <class T>
  bool start(const T* x, Index query) {
    query_ = query;
    best_.clear();
    known_.clear();
    double* const row = row_.data();
    const double length = widen(x, columns_, frame_.geometry, row);
    directionless_ = frame_.geometry == kCosine && length == 0;
    if (frame_.geometry == kCosine && length > 0) scale_row(row, columns_, 1 / length);
    offset_ = 0;
    unit_ = 1 / (frame_.factor * frame_.factor);
    if (frame_.geometry == kInnerProduct) {
      // The query is only turned, and in the frame a score is -2 x.q for a unit vector q.
      offset_ = dense_score<NegatedProduct>(row, frame_.centre, 1, columns_);
      unit_ = std::max(length / (2 * frame_.factor), std::numeric_limits<double>::min());
      enter_frame(frame_, row, columns_, origin_.data(), length > 0 ? 1 / length : 0, y_.data());
    } else {
      enter_frame(frame_, row, columns_, frame_.centre, frame_.factor, y_.data());
    }
    if (request_.exact) start_exact(*request_.exact);
    const double most = (request_.max_score - offset_) / unit_;
    most_ = most + std::max<double>(kRounding * std::abs(most), kLeastSquare);
    length_ = rotated_length(y_.data(), frame_.width);
    return length >= 0 && length_ < kMaxLength;
  }

  const float* rotated() const { return y_.data(); }
  float length() const { return length_; }
  bool is_directionless() const { return directionless_; }

  // The k-th score so far, or just beyond the most that is wanted, in the frame's unit.
  float kth() const {
    const double score = std::min((best_.kth().first - offset_) / unit_, most_);
    return score < std::numeric_limits<float>::max() ? score : INFINITY;
  }

  bool is_restricted() const { return points_.removed.data || request_.mask; }
  bool allows(Index row) const {
    if (!is_restricted()) return true;
    const Index id = id_of(row);
    const bool removed = id / 8 < points_.removed.columns && points_.removed.data[id / 8] >> id % 8 & 1;
    return !removed && (!request_.mask || request_.mask[id]);
  }

  // Lets the rows offered so far be offered again without harm.
  void remember() {
    known_.clear();
    for (const auto& [score, row] : best_.items()) known_.push_back(row);
    std::sort(known_.begin(), known_.end());
  }

  void offer_estimate(Index row, float score) {
    offer(row, offset_ + score * unit_, points_.directionless && points_.directionless[row]);
  }

  // Prefetches the row `next` meanwhile.
  void measure(Index row, Index next) {
    const bool product = frame_.geometry == kInnerProduct;
    const auto [x, at] = locate(row);
    offer(row, product ? score<NegatedProduct>(row, next) : score<SquaredGap>(row, next),
          x.scales && x.scales[at] == 0);
  }

  void prefetch_row(Index row) const {
    const auto [x, at] = locate(row);
    if (x.scales) prefetch(x.scales + at, 1);
    prefetch(points_.ids + row, 1);
    if (x.sparse) return;
    if (x.values.wide) prefetch(x.values.wide + at * x.entries, x.entries);
    else prefetch(x.values.narrow + at * x.entries, x.entries);
  }

  // Nearest first. Gaps score infinity.
  void write(double* scores, Index* ids) {
    std::fill_n(scores, request_.scores.columns, INFINITY);
    std::fill_n(ids, request_.scores.columns, 0);
    for (const auto& [score, row] : best_.sorted()) *scores++ = score, *ids++ = id_of(row);
  }

 private:
  Index id_of(Index row) const { return within(points_.ids[row], points_.id_count); }

  void start_exact(const ExactRows& queries) {
    const double scale = queries.scales ? queries.scales[query_] : 1;
    directionless_ = scale == 0;
    if (queries.sparse) return;
    for (Index i = 0; i < queries.entries; ++i)
      exact_row_.data()[i] = queries.values[query_ * queries.entries + i] * scale;
  }

  // The part that holds a row, and the row's number there.
  std::pair<const ExactRows&, Index> locate(Index row) const {
    const auto& [first, second] = points_.parts;
    const Index at = within(row - first_exact_, first.rows + second.rows);
    if (at < first.rows) return {first, at};
    return {second, at - first.rows};
  }

  template <class Term>
  double score(Index row, Index next) const {
    const auto [x, at] = locate(row);
    if (x.sparse) return sparse_score<Term>(*request_.exact, query_, x, at);
    const auto [later, later_at] = locate(next);
    const Index size = x.entries, ahead = (&later == &x ? later_at : at) * size;
    if (later.scales) prefetch(later.scales + later_at, 1);
    const double *const q = (request_.exact ? exact_row_ : row_).data(), scale = x.scales ? x.scales[at] : 1;
    if (const double* v = x.values.wide) return dense_score<Term>(q, v + at * size, scale, size, v + ahead);
    return dense_score<Term>(q, x.values.narrow + at * size, scale, size, x.values.narrow + ahead);
  }

  void offer(Index row, double score, bool zero) {
    if (frame_.geometry == kCosine) {
      // A zero row is at a right angle to every row but another zero row.
      if (zero || directionless_) score = zero == directionless_ ? 0 : 2;
      else if (score < kZeroScore) score = 0;
      else if (std::abs(score - 2) < kRightAngle) score = 2;
    }
    if (std::binary_search(known_.begin(), known_.end(), row)) return;
    best_.offer({score + 0, row});  // which is never -0.0
  }

  const Frame& frame_;
  const Points& points_;
  const Request& request_;
  const Index columns_, first_exact_;
  const Scratch<double> row_, exact_row_;
  const std::vector<double> origin_;
  const Scratch<float> y_;
  Least<std::pair<double, Index>> best_;
  std::vector<Index> known_;
  Index query_ = 0;
  double offset_ = 0, unit_ = 1;  // a score is offset_ + unit_ times its value in the frame
  double most_ = INFINITY;
  float length_ = 0;
  bool directionless_ = false;
};
