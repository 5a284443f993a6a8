// Greedy coordinate descent for the dual of the squared hinge.

// `bound` is y where a is 0, and 0 where a may move either way. V is a number or a vector.
template <class V>
FORCE_INLINE V violation(V residual, V bound) {
  return bound == 0 ? (residual > -residual ? residual : -residual) : bound * residual;
}

// Subtracts step * row from the residuals, and returns the coordinate of the largest violation.
// Each violation carries its coordinate in its lowest bits, so one maximum finds both.
template <class T>
Index update_and_select(const T* row, double step, const double* bounds, double* residuals,
                        Index n) {
  constexpr int lanes = kLanes<double>;
  constexpr std::uint64_t low_bits = kMaxCoordinates - 1;
  Bits<double> places = lane_numbers<std::uint64_t>(EachLane<double>{});
  Vec<double> largest[kInterleaved] = {};
  Index at = 0;
  for (; at + kInterleaved * lanes <= n; at += kInterleaved * lanes) {
    UNROLLED_FOR(i, kInterleaved) {
      const Index j = at + i * lanes;
      const Vec<double> r = load(residuals + j) - step * load_as<double>(row + j);
      store(residuals + j, r);
      const Bits<double> bits = as_bits<double>(violation(r, load(bounds + j)));
      const Vec<double> marked = as_lanes<double>((bits & ~low_bits) | places);
      largest[i] = marked > largest[i] ? marked : largest[i];
      places += lanes;
    }
  }
  UNROLLED_FOR(i, kInterleaved) largest[0] = largest[i] > largest[0] ? largest[i] : largest[0];
  double best = max_lanes<double>(largest[0]);
  Index place = read_as<std::uint64_t>(&best) & low_bits;
  for (; at < n; ++at) {
    residuals[at] -= step * row[at];
    const double own = violation(residuals[at], bounds[at]);
    place = own > best ? at : place;
    best = std::max(best, own);
  }
  return place;
}

template <class T>
bool descend_coordinates(const HingeBlock<T>& block, double tol, Index max_updates) {
  const auto [gram, ridge, y, a, given_residuals] = block;
  const Index n = gram.rows, padded = round_up(n, kLineNumbers<double>);
  // Copies that start on cache lines.
  const Scratch<double> scratch(2 * padded);
  double *const residuals = scratch.data(), *const bounds = residuals + padded;
  std::copy_n(given_residuals, n, residuals);
  for (Index i = 0; i < n; ++i) bounds[i] = a[i] != 0 ? 0 : y[i];

  Index i = update_and_select(gram[0], 0, bounds, residuals, n), updates = 0;
  for (; updates < max_updates && violation(residuals[i], bounds[i]) > tol; ++updates) {
    const double unbounded = a[i] + residuals[i] / (gram[i][i] + ridge[i]);
    const double moved = y[i] * std::max(y[i] * unbounded, 0.0);
    const double step = moved - a[i];
    a[i] = moved;
    bounds[i] = moved != 0 ? 0 : y[i];
    residuals[i] -= step * ridge[i];
    i = update_and_select(gram[i], step, bounds, residuals, n);
  }
  std::copy_n(residuals, n, given_residuals);
  return updates < max_updates;
}
