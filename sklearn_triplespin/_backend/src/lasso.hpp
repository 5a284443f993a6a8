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

// `changes` holds each score's change so far, and `means` their mean under a sample's p.
template <bool Softmax, class T>
Status descend_checked_columns(const ColumnLasso<T>& in, const std::vector<Index>& starts,
                               const std::vector<Index>& rows, const Sweeps& sweeps) {
  const Index scores = in.x.rows, d = in.x.columns, n = in.p.columns;
  const T* const values = in.columns.data;
  std::vector<double> changes(scores * n), weighted(scores * n), means(Softmax * n);
  std::vector<double> diagonal(scores * d), start(scores * d), radius(scores * d);
  for (Index k = 0; k < scores; ++k) {
    double* const h = &weighted[k * n];
    for (Index i = 0; i < n; ++i) h[i] = in.weights[i] * in.p[k][i];
    for (Index j = 0; j < d; ++j) {
      double squares = 0, total = 0;
      for (Index at = starts[j]; at < starts[j + 1]; ++at) {
        const double own = h[rows[at]] * (Softmax ? 1 - in.p[k][rows[at]] : 1);
        squares += values[at] * values[at] * own, total += own;
      }
      diagonal[k * d + j] = squares + in.ridge[j];
      radius[k * d + j] = squares > 0 ? in.max_change * std::sqrt(total / squares) : INFINITY;
      start[k * d + j] = in.x[k][j];
    }
  }
  repeat_sweeps(sweeps, [&](bool whole) FORCE_INLINE_LAMBDA {
    double fall = 0;
    for (Index k = 0; k < scores; ++k) {
      const double *const h = &weighted[k * n], *const p = in.p[k];
      double* const z = &changes[k * n];
      for (Index j = 0; j < d; ++j) {
        if (!whole && in.x[k][j] == 0) continue;
        const double from = start[k * d + j], room = radius[k * d + j];
        double slope = in.gradient[k][j] + in.ridge[j] * (in.x[k][j] - from);
        slope += sum_entries(starts[j], starts[j + 1], [&](Index at) FORCE_INLINE_LAMBDA {
          return values[at] * h[rows[at]] * (z[rows[at]] - (Softmax ? means[rows[at]] : 0));
        });
        const double step = shrink(in.x[k][j], slope, diagonal[k * d + j], in.thresholds[k][j],
                                   fall, from - room, from + room);
        if (step == 0) continue;
        for (Index at = starts[j]; at < starts[j + 1]; ++at) {
          z[rows[at]] += step * values[at];
          if constexpr (Softmax) means[rows[at]] += step * values[at] * p[rows[at]];
        }
      }
    }
    return fall;
  });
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
