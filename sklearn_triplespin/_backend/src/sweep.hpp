// One pass over X for a logistic gradient or Hessian product: Z = V X', R = link(Z),
// G += R X. Each batch of rows is read from memory once, and then from the cache.
//
// X holds S and the arithmetic is in T. The last vector of a row overlaps the one before
// it; V and G are padded to match, with zeros in V where it overlaps.

constexpr int kDotRows = kRegisters / 8, kSumVectors = kRegisters / 8;

// Calls step(classes, first class) for groups of classes that fit the registers.
template <class Step>
TRIPLESPIN_INLINE void in_class_groups(Index classes, Step step) {
  Index k = 0;
  for (; k + 5 <= classes; k += 5) step(std::integral_constant<int, 5>{}, k);
  for (; k + 2 <= classes; k += 2) step(std::integral_constant<int, 2>{}, k);
  if (k < classes) step(std::integral_constant<int, 1>{}, k);
}

// z[r][k] = x[r] . v[k] for kDotRows rows; rows past the end repeat the last.
template <int Classes, class T, class S>
void dot_rows(Rows<const S> x, Index row, Rows<T> v, Rows<double> z, const S* ahead) {
  const S* rows[kDotRows];
  for (int r = 0; r < kDotRows; ++r) rows[r] = x[std::min(row + r, x.rows - 1)];
  const Index last = x.columns - kLanes<T>;
  Vec<T> sum[kDotRows][Classes] = {};
  for (Index at = 0; at < v.columns; at += kLanes<T>) {
    const Index j = std::min(at, last);
    if (ahead) prefetch(ahead + at * kDotRows / 2, kLanes<T> * kDotRows / 2);
    Vec<T> values[kDotRows];
    TRIPLESPIN_UNROLL
    for (int r = 0; r < kDotRows; ++r) values[r] = load_as<T>(rows[r] + j);
    TRIPLESPIN_UNROLL
    for (int k = 0; k < Classes; ++k) {
      const Vec<T> weights = load(v[k] + at);
      TRIPLESPIN_UNROLL
      for (int r = 0; r < kDotRows; ++r) sum[r][k] += values[r] * weights;
    }
  }
  TRIPLESPIN_UNROLL
  for (int r = 0; r < kDotRows; ++r) {
    TRIPLESPIN_UNROLL
    for (int k = 0; k < Classes; ++k) z[row + r][k] = sum_lanes<T>(sum[r][k]);
  }
}

// g[k] += sum over rows of r[row][k] x[row].
template <int Classes, class T, class S>
void sum_rows(Rows<const S> x, Rows<T> r, Rows<T> g, const S* ahead) {
  const Index last = x.columns - kLanes<T>;
  for (Index at = 0; at < g.columns; at += kSumVectors * kLanes<T>) {
    Index j[kSumVectors];
    TRIPLESPIN_UNROLL
    for (int i = 0; i < kSumVectors; ++i) j[i] = std::min(at + i * kLanes<T>, last);
    Vec<T> sum[Classes][kSumVectors] = {};
    for (Index row = 0; row < x.rows; ++row) {
      if (ahead) prefetch(ahead, kSumVectors * kLanes<T> / 2), ahead += kSumVectors * kLanes<T> / 2;
      Vec<T> values[kSumVectors];
      TRIPLESPIN_UNROLL
      for (int i = 0; i < kSumVectors; ++i) values[i] = load_as<T>(x[row] + j[i]);
      TRIPLESPIN_UNROLL
      for (int k = 0; k < Classes; ++k) {
        const Vec<T> weight = splat(r[row][k]);
        TRIPLESPIN_UNROLL
        for (int i = 0; i < kSumVectors; ++i) sum[k][i] += weight * values[i];
      }
    }
    TRIPLESPIN_UNROLL
    for (int k = 0; k < Classes; ++k) {
      TRIPLESPIN_UNROLL
      for (int i = 0; i < kSumVectors; ++i)
        store(g[k] + at + i * kLanes<T>, load(g[k] + at + i * kLanes<T>) + sum[k][i]);
    }
  }
}

// z = the Hessian of one sample's loss at `logits`, times z. Leaves the logits at zero.
inline void apply_curvature(double* z, double* logits, Index classes) {
  if (classes == 1) {
    const double odds = std::exp(-std::abs(logits[0]));
    z[0] *= odds / ((1 + odds) * (1 + odds));
  } else {
    const double largest = *std::max_element(logits, logits + classes);
    double total = 0, mean = 0;
    for (Index k = 0; k < classes; ++k) {
      total += logits[k] = std::exp(logits[k] - largest);
      mean += logits[k] * z[k];
    }
    for (Index k = 0; k < classes; ++k) z[k] = logits[k] / total * (z[k] - mean / total);
  }
  std::fill(logits, logits + classes, 0.0);
}

// Turns one sample's logits into its residuals, before its weight.
inline void apply_link(const Link& link, Index row, double* z, Index classes) {
  if (link.labels && classes == 1) {
    const double sign = link.labels[row] ? -1 : 1;
    z[0] = sign / (1 + std::exp(-sign * z[0]));
  } else if (link.labels) {
    const double largest = *std::max_element(z, z + classes);
    double total = 0, others = 0;
    for (Index k = 0; k < classes; ++k) {
      total += z[k] = std::exp(z[k] - largest);
      if (k != link.labels[row]) others += z[k];
    }
    for (Index k = 0; k < classes; ++k) z[k] = (k == link.labels[row] ? -others : z[k]) / total;
  } else if (classes > 1 && !link.probabilities.data) {
    apply_curvature(z, z + classes / 2, classes / 2);
  } else if (classes > 1) {
    double mean = 0;
    for (Index k = 0; k < classes; ++k) mean += link.probabilities[k][row] * z[k];
    for (Index k = 0; k < classes; ++k) z[k] = link.probabilities[k][row] * (z[k] - mean);
  }
}

// job.v and job.g have a last column for the intercept.
template <class T, class S>
void sweep(Rows<const S> x, const Sweep& job, T* scratch) {
  const Index classes = job.v.rows, d = x.columns, pitch = sweep_pitch(d);
  const Index padded = (d + kLanes<T> - 1) / kLanes<T> * kLanes<T>;
  const auto place = [=](Index j) { return j < padded - kLanes<T> ? j : j + padded - d; };
  const Rows<T> v{scratch, classes, padded, pitch}, g{v[classes], classes, padded, pitch};
  std::fill(scratch, g[classes], T(0));
  for (Index k = 0; k < classes; ++k)
    for (Index j = 0; j < d; ++j) v[k][place(j)] = T(job.v[k][j]);

  constexpr Index most = 32;
  double logits[most * kMaxSweepClasses];
  T residuals[most * kMaxSweepClasses];
  // Many classes need many rows to pay for a pass over G; one class wants the L1 cache.
  const Index bytes = classes == 1 ? 1 << 14 : 1 << 18;
  const Index batch = std::clamp<Index>(bytes / (d * sizeof(S)) / 4 * 4, 4, most);

  for (Index first = 0; first < x.rows; first += batch) {
    const Rows<const S> rows{x[first], std::min(batch, x.rows - first), d, x.stride};
    // Each of the two steps fetches half of the next batch.
    const S* const next = x.stride == d && first + 3 * batch <= x.rows ? x[first + batch] : nullptr;
    for (Index row = 0; row < rows.rows; row += kDotRows)
      in_class_groups(classes, [&](auto count, Index k) __attribute__((always_inline)) {
        dot_rows<count, T, S>(rows, row, {v[k], count, padded, pitch}, {logits + k, most, count, classes},
                              next && k == 0 ? next + row * d / 2 : nullptr);
      });
    for (Index row = 0; row < rows.rows; ++row) {
      double* const z = logits + row * classes;
      for (Index k = 0; k < classes; ++k) job.z[k][first + row] = z[k] += job.v[k][d];
      apply_link(job.link, first + row, z, classes);
      for (Index k = 0; k < classes; ++k) {
        const double r = z[k] * job.link.weights[first + row];
        job.g[k][d] += r;
        // Subnormal numbers would slow every product with this row.
        residuals[row * classes + k] = std::abs(r) < std::numeric_limits<T>::min() * 1e6 ? 0 : T(r);
      }
    }
    in_class_groups(classes, [&](auto count, Index k) __attribute__((always_inline)) {
      sum_rows<count, T, S>(rows, {residuals + k, most, count, classes}, {g[k], count, padded, pitch},
                            next && k == 0 ? next + batch * d / 2 : nullptr);
    });
  }
  for (Index k = 0; k < classes; ++k)
    for (Index j = 0; j < d; ++j) job.g[k][j] += g[k][place(j)];
}

// Adds a matrix L to `out` such that L + L' is X' diag(weights) X. Entries may be
// unsorted or repeated. Indices are checked as they are read.
template <class T>
Status half_gram_csr(Csr<T, std::int32_t> x, const T* weights, Rows<T> out) {
  const auto size = std::uint64_t(out.rows);
  for (Index row = 0; row < x.rows; ++row) {
    const Index begin = x.indptr[row], end = x.indptr[row + 1];
    if (begin < 0 || end > x.entries) return kBadIndex;
    for (Index a = begin; a < end; ++a) {
      const auto i = std::uint64_t(x.indices[a]);
      if (i >= size) return kBadIndex;
      const T value = x.data[a] * weights[row];
      T* const line = out[i];
      for (Index b = begin; b < a; ++b) {
        const auto j = std::uint64_t(x.indices[b]);
        if (j >= size) return kBadIndex;
        line[j] += value * x.data[b];
      }
      line[i] += value * x.data[a] / 2;
    }
  }
  return kOk;
}
