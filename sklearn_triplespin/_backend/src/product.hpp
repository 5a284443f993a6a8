// Products with dense rows of the matrix, fused with the activation.
//
// Each sum runs in the order of the features whatever the batch, which BLAS does not
// promise, and no projection is written to memory before its activation.

// A strip is the part of the result that is held in registers.
constexpr int kStripRows = 6, kStripVectors = kRegisters / 8;
// A panel of so many features stays in the L2 cache while the rows of a patch pass over it.
constexpr Index kDepth = 512, kNarrowDepth = 2048;
// Up to this size all panels stay there, so that one strip at a time can pass over them.
constexpr Index kCachedPanelBytes = 512 * 1024;

// y[r][:Count vectors] = the sum over j in [begin, end) of term(x[r][j], w[j][:Count vectors], j),
// or with `adds`, += that. The rows of y are Stride apart. Each j starts with a call of hint(j).
template <int Count, Index Stride, class T, class F, class Hint>
FORCE_INLINE void sum_strip(const T* const* x, const T* w, Index width, Index begin, Index end,
                            bool adds, T* y, F term, Hint hint) {
  Vec<T> sum[kStripRows][Count];
  UNROLLED_FOR(r, kStripRows) {
    UNROLLED_FOR(i, Count) sum[r][i] = adds ? load(y + r * Stride + i * kLanes<T>) : Vec<T>{};
  }
  for (Index j = begin; j < end; ++j) {
    hint(j);
    Vec<T> v[Count];
    UNROLLED_FOR(i, Count) v[i] = load(w + j * width + i * kLanes<T>);
    UNROLLED_FOR(r, kStripRows) {
      const Vec<T> value = splat(x[r][j]);
      UNROLLED_FOR(i, Count) sum[r][i] += term(value, v[i], j);
    }
  }
  UNROLLED_FOR(r, kStripRows) {
    UNROLLED_FOR(i, Count) store(y + r * Stride + i * kLanes<T>, sum[r][i]);
  }
}

// The strip of a product, which starts at feature 0.
template <int Count, class T>
void multiply_strip(const T* const* x, const T* w, Index width, Index begin, Index end, T* y,
                    const T* next_strip) {
  sum_strip<Count, kPatchStride>(
      x, w, width, begin, end, begin > 0, y,
      [=](Vec<T> a, Vec<T> b, Index) FORCE_INLINE_LAMBDA { return a * b; },
      [=](Index j) FORCE_INLINE_LAMBDA {
        // A narrow product does too little with each row to hide its loading.
        if (Count < 4) prefetch(next_strip + j * kStripRows, 1);
      });
}

// y = x times the first `columns` columns of one panel, over features [begin, end).
template <class T>
void multiply_panel(Rows<const T> x, const T* panel, Index width, Index columns, Index begin,
                    Index end, T* y) {
  constexpr Index wide = kStripVectors * kLanes<T>;
  for (Index row = 0; row < x.rows; row += kStripRows, y += kStripRows * kPatchStride) {
    const T* strip[kStripRows];  // a short strip repeats its last row
    for (int r = 0; r < kStripRows; ++r) strip[r] = x[std::min(row + r, x.rows - 1)];
    // Long rows stream well without help.
    const T* const next = end - begin == x.columns ? strip[kStripRows - 1] + x.stride : panel;
    for (Index at = 0; at < columns;) {
      if (columns - at > 2 * kLanes<T> && at + wide <= width) {
        multiply_strip<kStripVectors>(strip, panel + at, width, begin, end, y + at, next);
        at += wide;
      } else if (columns - at > kLanes<T>) {
        multiply_strip<2>(strip, panel + at, width, begin, end, y + at, next);
        at += 2 * kLanes<T>;
      } else {
        multiply_strip<1>(strip, panel + at, width, begin, end, y + at, next);
        at += kLanes<T>;
      }
    }
  }
}

template <class T>
Status narrow_product(Rows<const T> x, Panels<T> w, const Epilogue<T>& epilogue, T* scratch) {
  NarrowEpilogue<T> narrow(epilogue);
  bool finite = true;
  for (Index row = 0; row < x.rows; row += kPatchRows) {
    const Rows<const T> patch = x.slice(row, kPatchRows);
    for (Index begin = 0; begin < w.features; begin += kNarrowDepth)
      multiply_panel(patch, w[0], w.width, epilogue.count, begin,
                     std::min(begin + kNarrowDepth, w.features), scratch);
    finite &= narrow.write_rows({scratch, patch.rows, epilogue.count, kPatchStride}, row);
  }
  return finite ? kOk : kNotFinite;
}

template <class T>
Status product(Rows<const T> x, Panels<T> w, const Epilogue<T>& epilogue, T* scratch) {
  if (NarrowEpilogue<T>::suits(epilogue) && epilogue.count <= w.width)
    return narrow_product(x, w, epilogue, scratch);
  const Index panel_bytes = w.features * std::max(epilogue.count, w.width) * sizeof(T);
  const bool cached = panel_bytes <= kCachedPanelBytes;
  const bool prefetches_output = cached && epilogue.activation != kVertex;
  const Index patch_rows = cached ? kStripRows : kPatchRows;
  bool finite = true;
  for (Index row = 0; row < x.rows; row += patch_rows) {
    const Rows<const T> patch = x.slice(row, patch_rows);
    for (Index first = 0; first < epilogue.count; first += kPatchColumns) {
      const Index count = std::min(kPatchColumns, epilogue.count - first);
      for (Index begin = 0; begin < w.features; begin += kDepth)
        for (Index at = 0; at < count; at += w.width) {
          const Index columns = std::min(w.width, count - at);
          multiply_panel(patch, w[(first + at) / w.width], w.width, columns, begin,
                         std::min(begin + kDepth, w.features), scratch + at);
          if (!prefetches_output || begin > 0) continue;
          for (Index r = 0; r < patch.rows; ++r)
            prefetch(epilogue.out[row + r] + epilogue.first + first + at, columns);
        }
      for (Index r = 0; r < patch.rows; ++r)
        finite &=
            write_row(scratch + r * kPatchStride, count, epilogue, row + r, epilogue.first + first);
    }
  }
  return finite ? kOk : kNotFinite;
}

// The same for a Fortran-ordered X and few matrix rows: a vector holds one feature of
// several rows of X, so X need not be transposed.
// A run is the part of the result that is then held in registers.
constexpr int kRunVectors = 6, kRunColumns = kRegisters / 8;
constexpr int kRunsAhead = 2;  // the distance of prefetching

// y[r][:Count] = sum over j of columns[j][r] w[j][:Count], for kRunVectors vectors of r.
template <int Count, class T>
void multiply_run(Rows<const T> columns, const T* w, Index width, Rows<T> y) {
  constexpr Index rows = kRunVectors * kLanes<T>;
  Vec<T> sum[Count][kRunVectors] = {};
  for (Index j = 0; j < columns.rows; ++j) {
    prefetch(columns[j] + kRunsAhead * rows, rows);
    UNROLLED_FOR(i, kRunVectors) {
      const Vec<T> v = load(columns[j] + i * kLanes<T>);
      UNROLLED_FOR(c, Count) sum[c][i] += v * splat(w[j * width + c]);
    }
  }
  T sums[Count][rows];
  UNROLLED_FOR(c, Count) {
    UNROLLED_FOR(i, kRunVectors) store(sums[c] + i * kLanes<T>, sum[c][i]);
  }
  UNROLL(4)
  for (Index r = 0; r < rows; ++r) {
    UNROLLED_FOR(c, Count) y[r][c] = sums[c][r];
  }
}

// `columns` is X transposed. X has kPatchRows rows or more; w has one panel.
template <class T>
Status product_columns(Rows<const T> columns, Panels<T> w, const Epilogue<T>& epilogue,
                       T* scratch) {
  static_assert(kPatchRows % (kRunVectors * kLanes<T>) == 0);
  const Index count = epilogue.count;
  std::optional<NarrowEpilogue<T>> narrow;
  if (NarrowEpilogue<T>::suits(epilogue)) narrow.emplace(epilogue);
  bool finite = true;
  for (Index next = 0; next < columns.columns; next += kPatchRows) {
    // The last patch overlaps the one before it.
    const Index row = std::min(next, columns.columns - kPatchRows);
    for (Index r = 0; r < kPatchRows; r += kRunVectors * kLanes<T>) {
      const Rows<const T> run{columns.data + row + r, columns.rows, 0, columns.stride};
      for (Index at = 0, step; at < count; at += step) {
        step = count - at >= kRunColumns ? kRunColumns : std::min<Index>(count - at, 2);
        const auto multiply = step == 1   ? multiply_run<1, T>
                              : step == 2 ? multiply_run<2, T>
                                          : multiply_run<kRunColumns, T>;
        multiply(run, w[0] + at, w.width, {scratch + r * count + at, 0, step, count});
      }
    }
    if (narrow) {
      finite &= narrow->write_rows({scratch, kPatchRows, count, count}, row);
    } else {
      for (Index r = next - row; r < kPatchRows; ++r)
        finite &= write_row(scratch + r * count, count, epilogue, row + r, epilogue.first);
    }
  }
  return finite ? kOk : kNotFinite;
}

// y[:Count vectors] = the entries [begin, end) of x times their rows of w, from column `at`.
// Returns whether their indices were in range.
template <int Count, class T, class I>
bool multiply_entries(const Csr<T, I>& x, Index begin, Index end, Rows<const T> w, Index at, T* y) {
  constexpr Index entries_ahead = 8, size = Count * kLanes<T>;
  const bool last = at + size >= w.columns;
  Vec<T> sum[Count] = {};
  for (Index entry = begin; entry < end; ++entry) {
    const Index j = x.indices[entry];
    if (j < 0 || j >= w.rows) return false;
    // After these entries come their next columns, or else the next row's first.
    Index later = entry + entries_ahead, column = at;
    if (later >= end) {
      column = last ? 0 : at + size;
      later -= last ? 0 : end - begin;
    }
    const Index feature = x.indices[std::min(later, x.entries - 1)];
    if (feature >= 0 && feature < w.rows) prefetch(w[feature] + column, size);
    UNROLLED_FOR(i, Count) sum[i] += x.data[entry] * load(w[j] + at + i * kLanes<T>);
  }
  UNROLLED_FOR(i, Count) store(y + i * kLanes<T>, sum[i]);
  return true;
}

// w has a row for each feature, padded to whole cache lines.
template <class T, class I>
Status product_csr(Csr<T, I> x, Rows<const T> w, const Epilogue<T>& epilogue) {
  // Vectors of the result that are held in registers: as many as are left.
  constexpr int wide = 8, line = kLineBytes / kVectorBytes, half = std::max(line, wide / 2);
  alignas(kLineBytes) T scratch[kPatchColumns];
  bool finite = true;
  for (Index row = 0; row < x.rows; ++row) {
    const Index begin = x.indptr[row], end = x.indptr[row + 1];
    if (begin < 0 || end < begin || end > x.entries) return kBadIndex;
    for (Index first = 0; first < epilogue.count; first += kPatchColumns) {
      const Index count = std::min(kPatchColumns, epilogue.count - first);
      for (Index at = 0, vectors; at < count; at += vectors * kLanes<T>) {
        const Index left = (w.columns - first - at) / kLanes<T>;
        vectors = left >= wide ? wide : left >= half ? half : line;
        const auto multiply = vectors == wide   ? multiply_entries<wide, T, I>
                              : vectors == half ? multiply_entries<half, T, I>
                                                : multiply_entries<line, T, I>;
        if (!multiply(x, begin, end, w, first + at, scratch + at)) return kBadIndex;
      }
      finite &= write_row(scratch, count, epilogue, row, epilogue.first + first);
    }
  }
  return finite ? kOk : kNotFinite;
}
