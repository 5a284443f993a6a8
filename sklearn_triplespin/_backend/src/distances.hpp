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

// |query - scale point|^2. Prefetches the point at `next`.
template <class T>
FORCE_INLINE double squared_distance(const double* query, const T* point, double scale, Index size,
                                     const T* next) {
  constexpr int lanes = kLanes<double>, chains = 4;  // independent sums fill the pipeline
  Vec<double> sums[chains] = {};
  const auto add = [&](Vec<double>& sum, Index at) FORCE_INLINE_LAMBDA {
    const Vec<double> gap = load(query + at) - load_as<double>(point + at) * scale;
    sum += gap * gap;
  };
  Index at = 0;
  for (; at + chains * lanes <= size; at += chains * lanes) {
    prefetch(next + at, chains * lanes);
    UNROLLED_FOR(i, chains) add(sums[i], at + i * lanes);
  }
  prefetch(next + at, size - at + kLineNumbers<T> - 1);
  for (; at + lanes <= size; at += lanes) add(sums[0], at);
  double sum = sum_lanes<double>((sums[0] + sums[1]) + (sums[2] + sums[3]));
  for (; at < size; ++at) sum += (query[at] - point[at] * scale) * (query[at] - point[at] * scale);
  return sum;
}

// out[i] = |queries[rows[i]] - scales[columns[i]] x[columns[i]]|^2.
template <class T>
Status pair_distances(Rows<const T> x, const double* scales, Rows<const double> queries,
                      Pairs pairs, double* out) {
  constexpr Index pairs_ahead = 2;
  for (Index i = 0; i < pairs.count; ++i) {
    const Index row = pairs.rows[i], column = pairs.columns[i];
    const Index later = pairs.columns[std::min(i + pairs_ahead, pairs.count - 1)];
    if (row < 0 || row >= queries.rows) return kBadIndex;
    if (std::min(column, later) < 0 || std::max(column, later) >= x.rows) return kBadIndex;
    if (scales) prefetch(scales + later, 1);
    out[i] =
        squared_distance(queries[row], x[column], scales ? scales[column] : 1, x.columns, x[later]);
  }
  return kOk;
}
