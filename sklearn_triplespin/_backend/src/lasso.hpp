// Cyclic coordinate descent on a quadratic plus an L1 penalty; lasso.py is its twin.

// Moves one coordinate to its minimum between the bounds, adds to `fall` what that gains,
// and returns the step.
FORCE_INLINE double shrink(double& x, double gradient, double curvature, double threshold,
                           double& fall, double least = -INFINITY, double most = INFINITY) {
  if (!(curvature > 0)) return 0;
  const double old = x, pull = old * curvature - gradient;
  x = std::abs(pull) > threshold ? (pull - std::copysign(threshold, pull)) / curvature : 0;
  x = std::min(std::max(x, least), most);
  const double step = x - old;
  fall -= step * (gradient + step * curvature / 2) + threshold * (std::abs(x) - std::abs(old));
  return step;
}

constexpr Index kSweepsPerWhole = 16;

// sweep(whole) skips the coordinates that are zero, unless it is to be whole.
template <class Sweep>
FORCE_INLINE void repeat_sweeps(const Sweeps& sweeps, Sweep sweep) {
  double total = 0, fall = 0;
  bool slow = false;
  for (Index count = 0; count < sweeps.most; ++count) {
    const bool whole = slow || count % kSweepsPerWhole == 0;
    total += fall = sweep(whole);
    slow = !(fall > sweeps.tolerance * total + sweeps.floor);
    if (slow && whole) break;
  }
  sweeps.falls[0] = total, sweeps.falls[1] = fall;
}

template <class T>
void descend_gram(const GramLasso<T>& in, const Sweeps& sweeps) {
  repeat_sweeps(sweeps, [&](bool whole) FORCE_INLINE_LAMBDA {
    const Index n = in.gram.rows;
    double fall = 0, *const gradient = in.gradient;
    for (Index i = 0; i < n; ++i) {
      if (!whole && in.x[i] == 0) continue;
      const T* const row = in.gram[i];
      const double step = shrink(in.x[i], gradient[i], row[i], in.thresholds[i], fall);
      if (step == 0) continue;
      Index at = 0;
      for (; at + kLanes<double> <= n; at += kLanes<double>)
        store(gradient + at, load(gradient + at) + step * load_as<double>(row + at));
      for (; at < n; ++at) gradient[at] += step * row[at];
    }
    return fall;
  });
}

// The sum of term(at) from begin to end, in four chains of additions that overlap.
template <class Term>
FORCE_INLINE double sum_entries(Index begin, Index end, Term term) {
  double a = 0, b = 0, c = 0, d = 0;
  for (; begin + 4 <= end; begin += 4)
    a += term(begin), b += term(begin + 1), c += term(begin + 2), d += term(begin + 3);
  for (; begin < end; ++begin) a += term(begin);
  return (a + b) + (c + d);
}

// Descent on sparse columns, with momentum between its sweeps.
template <bool Softmax, class T>
class ColumnDescent {
 public:
  ColumnDescent(const ColumnLasso<T>& in, const Index* starts, const Index* rows)
      : in_(in), values_(in.columns.data), starts_(starts), rows_(rows), n_(in.p.columns),
        changes_((in.x.rows + Softmax) * n_), earlier_changes_(changes_), weighted_(in.x.rows * n_) {
    coordinates_.reserve(in.x.rows * in.x.columns);
    for (Index k = 0; k < in.x.rows; ++k) {
      for (Index i = 0; i < n_; ++i) weighted_[k * n_ + i] = in.weights[i] * in.p[k][i];
      for (Index j = 0; j < in.x.columns; ++j) coordinates_.push_back(describe(k, j));
    }
  }

  // Returns what it gains. If the momentum leads to a loss, it is dropped.
  double advance(bool whole) {
    const double before = value_, age = std::max<Index>(age_++, 0);
    extrapolate(age / (age + 3));
    double fall = sweep(whole);
    if (age == 0) return value_ -= fall, fall;
    if ((value_ = value()) <= before) return before - value_;
    changes_ = earlier_changes_, age_ = 0;
    for (const Coordinate& own : active_) in_.x[own.score][own.column] = own.earlier;
    fall = sweep(whole);
    return value_ = before - fall, fall;
  }

 private:
  // The first sweeps gain most without momentum.
  static constexpr Index kFirstAge = -2;

  struct Coordinate {
    std::int32_t score, column;
    double curvature, start, radius, earlier;
  };

  Coordinate describe(Index k, Index j) const {
    double squares = 0, total = 0;
    for (Index at = starts_[j]; at < starts_[j + 1]; ++at) {
      const double own = weighted_[k * n_ + rows_[at]] * (Softmax ? 1 - in_.p[k][rows_[at]] : 1);
      squares += values_[at] * values_[at] * own, total += own;
    }
    const double radius = squares > 0 ? in_.max_change * std::sqrt(total / squares) : INFINITY;
    return {std::int32_t(k), std::int32_t(j), squares + in_.ridge[j], in_.x[k][j], radius, in_.x[k][j]};
  }

  double* changes(Index k) { return changes_.data() + k * n_; }
  double* means() { return changes(in_.x.rows); }

  FORCE_INLINE void move_scores(Index k, Index j, double step) {
    double *const z = changes(k), *const mean = means();
    const double* const p = in_.p[k];
    for (Index at = starts_[j], end = starts_[j + 1]; at < end; ++at) {
      z[rows_[at]] += step * values_[at];
      if constexpr (Softmax) mean[rows_[at]] += step * values_[at] * p[rows_[at]];
    }
  }

  FORCE_INLINE void update(const Coordinate& own, double& fall) {
    const Index k = own.score, j = own.column;
    const double *const h = &weighted_[k * n_], *const z = changes(k), *const mean = means();
    double slope = in_.gradient[k][j] + in_.ridge[j] * (in_.x[k][j] - own.start);
    slope += sum_entries(starts_[j], starts_[j + 1], [&](Index at) FORCE_INLINE_LAMBDA {
      return values_[at] * h[rows_[at]] * (z[rows_[at]] - (Softmax ? mean[rows_[at]] : 0));
    });
    const double step = shrink(in_.x[k][j], slope, own.curvature, in_.thresholds[k][j], fall,
                               own.start - own.radius, own.start + own.radius);
    if (step != 0) move_scores(k, j, step);
  }

  double sweep(bool whole) {
    double fall = 0;
    if (!whole) {
      for (const Coordinate& own : active_)
        if (in_.x[own.score][own.column] != 0) update(own, fall);
      return fall;
    }
    active_.clear();
    for (Coordinate& own : coordinates_) {
      update(own, fall);
      if (in_.x[own.score][own.column] != 0 || own.earlier != 0 || own.start != 0) active_.push_back(own);
    }
    return fall;
  }

  // Goes on by this share of the last move. A penalised coordinate stops at 0.
  void extrapolate(double share) {
    for (std::size_t i = 0; i < changes_.size(); ++i)
      changes_[i] += share * (changes_[i] - std::exchange(earlier_changes_[i], changes_[i]));
    for (Coordinate& own : active_) {
      double& x = in_.x[own.score][own.column];
      const double ahead = x + share * (x - std::exchange(own.earlier, x));
      const bool crosses = in_.thresholds[own.score][own.column] > 0 && ahead * x <= 0;
      x = std::min(std::max(crosses ? 0 : ahead, own.start - own.radius), own.start + own.radius);
      if (x != ahead) move_scores(own.score, own.column, x - ahead);
    }
  }

  // Of the quadratic and the penalty, less that at the start.
  double value() {
    double sum = 0;
    for (const Coordinate& own : active_) {
      const double x = in_.x[own.score][own.column], moved = x - own.start;
      sum += moved * (in_.gradient[own.score][own.column] + in_.ridge[own.column] * moved / 2);
      sum += in_.thresholds[own.score][own.column] * (std::abs(x) - std::abs(own.start));
    }
    for (Index k = 0; k < in_.x.rows; ++k) {
      const double *const h = &weighted_[k * n_], *const z = changes(k), *const mean = means();
      sum += sum_entries(0, n_, [&](Index i) FORCE_INLINE_LAMBDA {
        return h[i] * z[i] * (z[i] - (Softmax ? mean[i] : 0)) / 2;
      });
    }
    return sum;
  }

  const ColumnLasso<T>& in_;
  const T* const values_;
  const Index *const starts_, *const rows_, n_;
  // A row for each score's change so far, and for the softmax one for their mean under a sample's p.
  std::vector<double> changes_, earlier_changes_, weighted_;
  // All, and those that were not 0 at the start or around the last whole sweep.
  std::vector<Coordinate> coordinates_;
  std::vector<std::reference_wrapper<Coordinate>> active_;
  Index age_ = kFirstAge;
  double value_ = 0;
};

template <bool Softmax, class T>
Status descend_checked_columns(const ColumnLasso<T>& in, const std::vector<Index>& starts,
                               const std::vector<Index>& rows, const Sweeps& sweeps) {
  ColumnDescent<Softmax, T> descent(in, starts.data(), rows.data());
  repeat_sweeps(sweeps, [&](bool whole) FORCE_INLINE_LAMBDA { return descent.advance(whole); });
  return kOk;
}

// The indices are read many times, so they are copied and checked once.
template <class T>
Status descend_columns(const ColumnLasso<T>& in, const Sweeps& sweeps) {
  const auto& [data, indices, indptr, count, entries] = in.columns;
  const std::vector<Index> starts(indptr, indptr + count + 1), rows(indices, indices + entries);
  for (const Index start : starts)
    if (start < 0 || start > entries) return kBadIndex;
  for (const Index row : rows)
    if (row < 0 || row >= in.p.columns) return kBadIndex;
  if (in.x.rows > 1) return descend_checked_columns<true>(in, starts, rows, sweeps);
  return descend_checked_columns<false>(in, starts, rows, sweeps);
}
