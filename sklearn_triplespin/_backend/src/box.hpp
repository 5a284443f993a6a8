// Greedy coordinate descent for a quadratic in a box.
//
// A coordinate's violation is |residual| if it is free to move either way, and else the
// residual with the sign that points into the box.
// Its tag holds in the lowest bit whether it is free, then its number, and on top any sign to
// apply. The tag replaces the lowest bits of the violation, so one maximum finds the coordinate.

constexpr std::uint64_t kTagBits = 2 * kMaxCoordinates - 1;

inline std::uint64_t tag_of(Index i, double a, double lower, double upper) {
  return 2 * i + (a <= lower ? 0 : a >= upper ? kSignBit<double> : 1);
}

inline double violation_of(double residual, double a, double lower, double upper) {
  return a <= lower ? residual : a >= upper ? -residual : std::abs(residual);
}

// For the bits of one residual, or of a vector of them.
template <class B>
FORCE_INLINE B tagged_violation(B residual, B tag) {
  return (residual & ~(tag << kSignShift<double>) & ~kTagBits) ^ tag;
}

// Subtracts step * row from the residuals, and returns the coordinate of the largest violation.
template <class T>
Index update_and_select(const T* row, double step, const std::uint64_t* tags, double* residuals,
                        Index n) {
  constexpr int lanes = kLanes<double>;
  Vec<double> largest[kInterleaved] = {};
  Index at = 0;
  for (; at + kInterleaved * lanes <= n; at += kInterleaved * lanes) {
    UNROLLED_FOR(i, kInterleaved) {
      const Index j = at + i * lanes;
      const Vec<double> r = load(residuals + j) - step * load_as<double>(row + j);
      store(residuals + j, r);
      const Vec<double> own = computed_here<double>(
          as_lanes<double>(tagged_violation(as_bits<double>(r), load(tags + j))));
      largest[i] = own > largest[i] ? own : largest[i];
    }
  }
  UNROLLED_FOR(i, kInterleaved) largest[0] = largest[i] > largest[0] ? largest[i] : largest[0];
  double best = max_lanes<double>(largest[0]);
  for (; at < n; ++at) {
    residuals[at] -= step * row[at];
    const auto own = tagged_violation(read_as<std::uint64_t>(residuals + at), tags[at]);
    best = std::max(best, read_as<double>(&own));
  }
  return (read_as<std::uint64_t>(&best) & kTagBits) / 2;
}

template <class T>
bool descend_coordinates(const BoxProblem<T>& block, double tol, Index max_updates) {
  const auto [gram, ridge, lower, upper, a, given_residuals] = block;
  const Index n = gram.rows;
  const Scratch<double> aligned_residuals(n);
  const Scratch<std::uint64_t> aligned_tags(n);
  double* const residuals = aligned_residuals.data();
  std::uint64_t* const tags = aligned_tags.data();
  std::copy_n(given_residuals, n, residuals);
  for (Index i = 0; i < n; ++i) tags[i] = tag_of(i, a[i], lower[i], upper[i]);

  Index i = update_and_select(gram[0], 0, tags, residuals, n), updates = 0;
  for (; updates < max_updates; ++updates) {
    if (!(violation_of(residuals[i], a[i], lower[i], upper[i]) > tol)) break;
    const double unbounded = a[i] + residuals[i] / (gram[i][i] + ridge[i]);
    const double moved = std::min(std::max(unbounded, lower[i]), upper[i]), step = moved - a[i];
    a[i] = moved;
    tags[i] = tag_of(i, moved, lower[i], upper[i]);
    residuals[i] -= step * ridge[i];
    i = update_and_select(gram[i], step, tags, residuals, n);
  }
  std::copy_n(residuals, n, given_residuals);
  return updates < max_updates;
}
