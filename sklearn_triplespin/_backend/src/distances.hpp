// Rows of X in float64: on their way into the index, and for exact distances.

// out = (scales x - centre) * factor, rounded after each step as NumPy rounds it.
template <class T>
void centre_rows(Rows<const T> x, const double* scales, const double* centre, double factor,
                 Rows<float> out) {
  for (Index row = 0; row < x.rows; ++row) {
    const double scale = scales ? scales[row] : 1;
    const T* const from = x[row];
    float* const to = out[row];
    Index at = 0;
    for (; at + kLanes<double> <= x.columns; at += kLanes<double>)
      store_as<double>(to + at,
                       (unfused(load_as<double>(from + at) * scale) - load(centre + at)) * factor);
    for (; at < x.columns; ++at) to[at] = float((unfused(from[at] * scale) - centre[at]) * factor);
  }
}

// The two scores, each as the term that one feature adds.
struct SquaredGap {
  template <class V> static FORCE_INLINE V of(V a, V b) { return (a - b) * (a - b); }
};
struct NegatedProduct {
  template <class V> static FORCE_INLINE V of(V a, V b) { return -a * b; }
};

// The score of the query and the scaled point. Prefetches the point at `next`, if any.
template <class Term, class T>
FORCE_INLINE double dense_score(const double* query, const T* point, double scale, Index size,
                                const T* next = nullptr) {
  constexpr int lanes = kLanes<double>, chains = 4;  // independent sums fill the pipeline
  Vec<double> sums[chains] = {};
  const auto add = [&](Vec<double>& sum, Index at) FORCE_INLINE_LAMBDA {
    sum += Term::of(load(query + at), load_as<double>(point + at) * scale);
  };
  Index at = 0;
  for (; at + chains * lanes <= size; at += chains * lanes) {
    if (next) prefetch(next + at, chains * lanes);
    UNROLLED_FOR(i, chains) add(sums[i], at + i * lanes);
  }
  if (next) prefetch(next + at, size - at + kLineNumbers<T> - 1);
  for (; at + lanes <= size; at += lanes) add(sums[0], at);
  double sum = at ? sum_lanes<double>((sums[0] + sums[1]) + (sums[2] + sums[3])) : 0;
  for (; at < size; ++at) sum += Term::of(query[at], point[at] * scale);
  return sum;
}

// The score of two sorted CSR rows, or NaN if either is out of range.
template <class Term>
double sparse_score(const ExactRows& a, Index row_a, const ExactRows& b, Index row_b) {
  Index i = a.indptr[row_a], j = b.indptr[row_b];
  const Index end_a = a.indptr[row_a + 1], end_b = b.indptr[row_b + 1];
  if (i < 0 || j < 0 || end_a > a.entries || end_b > b.entries) return NAN;
  const double scale_a = a.scales ? a.scales[row_a] : 1, scale_b = b.scales ? b.scales[row_b] : 1;
  double sum = 0;
  while (i < end_a || j < end_b) {
    const bool in_a = i < end_a && (j >= end_b || a.indices[i] <= b.indices[j]);
    const bool in_b = !in_a || (j < end_b && a.indices[i] == b.indices[j]);
    sum += Term::of(in_a ? a.values[i++] * scale_a : 0, in_b ? b.values[j++] * scale_b : 0);
  }
  return sum;
}
