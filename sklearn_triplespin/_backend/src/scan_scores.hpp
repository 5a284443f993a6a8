// The exact score of a query and a point, in float64.

namespace exact {

FORCE_INLINE bool is_below(Index i, Index count) { return i >= 0 && i < count; }

FORCE_INLINE double snapped(double score, const Scoring& scoring) {
  if (std::abs(score) < scoring.zero) return 0;
  return std::abs(score - 2) < scoring.right_angle ? 2 : score;
}

// These two return nothing if an index is out of range.
template <class T>
FORCE_INLINE std::optional<double> score(const DenseScored<T>& in, Index row, Index id) {
  if (!is_below(row, in.queries.rows) || !is_below(id, in.points.rows)) return {};
  const double scale = in.scales ? in.scales[id] : 1;
  if (scale == 0) return 2;
  const Index size = in.points.columns;
  if (in.scoring.product) return dense_score<NegatedProduct>(in.queries[row], in.points[id], scale, size);
  return snapped(dense_score<SquaredGap>(in.queries[row], in.points[id], scale, size), in.scoring);
}

// The entries of one row of a CSR matrix.
struct Entries {
  Index at = 0, end = -1;

  template <class T, class I>
  Entries(const Csr<T, I>& matrix, Index row) {
    if (!is_below(row, matrix.rows)) return;
    const Index first = matrix.indptr[row], last = matrix.indptr[row + 1];
    if (first >= 0 && last <= matrix.entries) at = first, end = last;
  }
  bool valid() const { return at <= end; }
  bool left() const { return at < end; }
};

template <class T, class I>
std::optional<double> score(const SparseScored<T, I>& in, Index row, Index id) {
  Entries q(in.queries, row), x(in.points, id);
  if (!q.valid() || !x.valid()) return {};
  const double scale = in.scales ? in.scales[id] : 1;
  if (scale == 0) return 2;
  double sum = 0;
  const auto add = [&](double query, double point) FORCE_INLINE_LAMBDA {
    sum += in.scoring.product ? NegatedProduct::of(query, point) : SquaredGap::of(query, point);
  };
  while (q.left() && x.left()) {
    // Multiplying by the comparisons spares a branch that cannot be predicted.
    const Index a = in.queries.indices[q.at], b = in.points.indices[x.at];
    add(in.queries.data[q.at] * (a <= b), in.points.data[x.at] * scale * (b <= a));
    q.at += a <= b, x.at += b <= a;
  }
  for (; q.left(); ++q.at) add(in.queries.data[q.at], 0);
  for (; x.left(); ++x.at) add(0, in.points.data[x.at] * scale);
  return snapped(sum, in.scoring);
}

template <class T>
FORCE_INLINE void prefetch_point(Rows<const T> points, Index id) {
  constexpr Index most = 16 * kLineNumbers<T>;  // the processor follows a longer row by itself
  if (is_below(id, points.rows)) prefetch(points[id], std::min(points.columns, most));
}

template <class T, class I>
FORCE_INLINE void prefetch_point(const Csr<T, I>& points, Index id) {
  if (const Entries x(points, id); x.left())
    prefetch(points.data + x.at, 1), prefetch(points.indices + x.at, 1);
}

template <class Input>
Status score_pairs(const Input& in, PairList pairs, double* out) {
  constexpr Index pairs_ahead = 2;
  for (Index i = 0; i < pairs.count; ++i) {
    prefetch_point(in.points, pairs.ids[std::min(i + pairs_ahead, pairs.count - 1)]);
    const auto found = score(in, pairs.rows[i], pairs.ids[i]);
    if (!found) return kBadIndex;
    out[i] = *found;
  }
  return kOk;
}

}  // namespace exact
