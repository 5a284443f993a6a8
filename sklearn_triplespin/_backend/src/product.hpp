// Products with dense rows of the matrix, fused with the activation.
//
// Each sum runs in the order of the features whatever the batch, which BLAS does not
// promise, and no projection is written to memory before its activation.

constexpr int kStripRows = 6;
constexpr int kStripVectors = kRegisters / 8;
// A panel this deep stays in the L2 cache while the rows of a patch pass over it.
constexpr Index kDepth = 512;
constexpr Index kCachedPanelBytes = 512 * 1024;

// y[r][:Count vectors] (+)= sum over j in [begin, end) of x[r][j] w[j][:Count vectors].
template <int Count, class T>
void multiply_strip(const T* const* x, const T* w, Index width, Index begin, Index end, T* y,
                    const T* next_strip) {
  Vec<T> sum[kStripRows][Count];
  TRIPLESPIN_UNROLL
  for (int r = 0; r < kStripRows; ++r) {
    TRIPLESPIN_UNROLL
    for (int i = 0; i < Count; ++i)
      sum[r][i] = begin ? load(y + r * kPatchStride + i * kLanes<T>) : Vec<T>{};
  }
  for (Index j = begin; j < end; ++j) {
    // A narrow product does too little with each row to hide its loading.
    if constexpr (Count < 4) prefetch(next_strip + j * kStripRows, 1);
    Vec<T> v[Count];
    TRIPLESPIN_UNROLL
    for (int i = 0; i < Count; ++i) v[i] = load(w + j * width + i * kLanes<T>);
    TRIPLESPIN_UNROLL
    for (int r = 0; r < kStripRows; ++r) {
      const Vec<T> value = splat(x[r][j]);
      TRIPLESPIN_UNROLL
      for (int i = 0; i < Count; ++i) sum[r][i] += value * v[i];
    }
  }
  TRIPLESPIN_UNROLL
  for (int r = 0; r < kStripRows; ++r) {
    TRIPLESPIN_UNROLL
    for (int i = 0; i < Count; ++i) store(y + r * kPatchStride + i * kLanes<T>, sum[r][i]);
  }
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
Status narrow_product(Rows<const T> x, Panels<T> w, const Sink<T>& sink, T* scratch) {
  NarrowSink<T> narrow(sink);
  bool finite = true;
  for (Index row = 0; row < x.rows; row += kPatchRows) {
    const Rows<const T> patch{x[row], std::min(kPatchRows, x.rows - row), x.columns, x.stride};
    for (Index begin = 0; begin < w.features; begin += 4 * kDepth)
      multiply_panel(patch, w[0], w.width, sink.count, begin,
                     std::min(begin + 4 * kDepth, w.features), scratch);
    finite &= narrow.emit({scratch, patch.rows, sink.count, kPatchStride}, row);
  }
  return finite ? kOk : kNotFinite;
}

template <class T>
Status product(Rows<const T> x, Panels<T> w, const Sink<T>& sink, T* scratch) {
  if (NarrowSink<T>::suits(sink) && sink.count <= w.width) return narrow_product(x, w, sink, scratch);
  const Index panel_bytes = w.features * std::max(sink.count, w.width) * sizeof(T);
  const bool cached = panel_bytes <= kCachedPanelBytes;
  const Index patch_rows = cached ? kStripRows : kPatchRows;
  bool finite = true;
  for (Index row = 0; row < x.rows; row += patch_rows) {
    const Rows<const T> patch{x[row], std::min(patch_rows, x.rows - row), x.columns, x.stride};
    for (Index first = 0; first < sink.count; first += kPatchColumns) {
      const Index count = std::min(kPatchColumns, sink.count - first);
      for (Index begin = 0; begin < w.features; begin += kDepth)
        for (Index at = 0; at < count; at += w.width) {
          const Index columns = std::min(w.width, count - at);
          multiply_panel(patch, w[(first + at) / w.width], w.width, columns, begin,
                         std::min(begin + kDepth, w.features), scratch + at);
          for (Index r = 0; cached && begin == 0 && sink.activation != kVertex && r < patch.rows; ++r)
            prefetch(sink.out[row + r] + sink.first + first + at, columns);
        }
      for (Index r = 0; r < patch.rows; ++r)
        finite &= emit(scratch + r * kPatchStride, count, sink, row + r, sink.first + first);
    }
  }
  return finite ? kOk : kNotFinite;
}

// The same for a Fortran-ordered X and few matrix rows: a vector holds one feature of
// several rows of X, so X need not be transposed.
constexpr int kRunVectors = 6;
constexpr int kRunColumns = kRegisters / 8;

// y[r][:Count] = sum over j of columns[j][r] w[j][:Count], for kRunVectors vectors of r.
template <int Count, class T>
void multiply_run(Rows<const T> columns, const T* w, Index width, Rows<T> y) {
  constexpr Index rows = kRunVectors * kLanes<T>;
  Vec<T> sum[Count][kRunVectors] = {};
  for (Index j = 0; j < columns.rows; ++j) {
    prefetch(columns[j] + 2 * rows, rows);
    TRIPLESPIN_UNROLL
    for (int i = 0; i < kRunVectors; ++i) {
      const Vec<T> v = load(columns[j] + i * kLanes<T>);
      TRIPLESPIN_UNROLL
      for (int c = 0; c < Count; ++c) sum[c][i] += v * splat(w[j * width + c]);
    }
  }
  T sums[Count][rows];
  TRIPLESPIN_UNROLL
  for (int c = 0; c < Count; ++c) {
    TRIPLESPIN_UNROLL
    for (int i = 0; i < kRunVectors; ++i) store(sums[c] + i * kLanes<T>, sum[c][i]);
  }
  _Pragma("GCC unroll 4")
  for (Index r = 0; r < rows; ++r) {
    TRIPLESPIN_UNROLL
    for (int c = 0; c < Count; ++c) y[r][c] = sums[c][r];
  }
}

// `columns` is X transposed. X has kPatchRows rows or more; w has one panel.
template <class T>
Status product_columns(Rows<const T> columns, Panels<T> w, const Sink<T>& sink, T* scratch) {
  static_assert(kPatchRows % (kRunVectors * kLanes<T>) == 0);
  const Index count = sink.count;
  std::optional<NarrowSink<T>> narrow;
  if (NarrowSink<T>::suits(sink)) narrow.emplace(sink);
  bool finite = true;
  for (Index next = 0; next < columns.columns; next += kPatchRows) {
    // The last patch overlaps the one before it.
    const Index row = std::min(next, columns.columns - kPatchRows);
    for (Index r = 0; r < kPatchRows; r += kRunVectors * kLanes<T>) {
      const Rows<const T> run{columns.data + row + r, columns.rows, 0, columns.stride};
      for (Index at = 0, step; at < count; at += step) {
        step = count - at >= kRunColumns ? kRunColumns : std::min<Index>(count - at, 2);
        const auto multiply = step == 1 ? multiply_run<1, T> : step == 2 ? multiply_run<2, T> : multiply_run<kRunColumns, T>;
        multiply(run, w[0] + at, w.width, {scratch + r * count + at, 0, step, count});
      }
    }
    if (narrow) finite &= narrow->emit({scratch, kPatchRows, count, count}, row);
    for (Index r = next - row; !narrow && r < kPatchRows; ++r)
      finite &= emit(scratch + r * count, count, sink, row + r, sink.first);
  }
  return finite ? kOk : kNotFinite;
}

// y[:Count vectors] = the entries [begin, end) of x times their rows of w, from column `at`.
template <int Count, class T, class I>
bool multiply_entries(const Csr<T, I>& x, Index begin, Index end, Rows<const T> w, Index at, T* y) {
  constexpr Index ahead = 8, size = Count * kLanes<T>;
  const bool last = at + size >= w.columns;
  Vec<T> sum[Count] = {};
  for (Index entry = begin; entry < end; ++entry) {
    const Index j = x.indices[entry];
    if (j < 0 || j >= w.rows) return false;
    // After these entries come their next columns, or else the next row's first.
    Index later = entry + ahead, column = at;
    if (later >= end) column = last ? 0 : at + size, later -= last ? 0 : end - begin;
    const Index feature = x.indices[std::min(later, x.entries - 1)];
    if (feature >= 0 && feature < w.rows) prefetch(w[feature] + column, size);
    TRIPLESPIN_UNROLL
    for (int i = 0; i < Count; ++i) sum[i] += x.data[entry] * load(w[j] + at + i * kLanes<T>);
  }
  TRIPLESPIN_UNROLL
  for (int i = 0; i < Count; ++i) store(y + i * kLanes<T>, sum[i]);
  return true;
}

// w has a row for each feature, padded to whole cache lines.
// Indices are checked as they are read: another thread may change them at any time.
template <class T, class I>
Status product_csr(Csr<T, I> x, Rows<const T> w, const Sink<T>& sink, T* scratch) {
  constexpr int line = kLineBytes / kVectorBytes, wide = 8, half = std::max(line, 4);
  bool finite = true;
  for (Index row = 0; row < x.rows; ++row) {
    const Index begin = x.indptr[row], end = x.indptr[row + 1];
    if (begin < 0 || end < begin || end > x.entries) return kBadIndex;
    for (Index first = 0; first < sink.count; first += kPatchColumns) {
      const Index count = std::min(kPatchColumns, sink.count - first);
      for (Index at = 0, vectors; at < count; at += vectors * kLanes<T>) {
        const Index left = (w.columns - first - at) / kLanes<T>;
        vectors = left >= wide ? wide : left >= half ? half : line;
        const auto multiply = vectors == wide   ? multiply_entries<wide, T, I>
                              : vectors == half ? multiply_entries<half, T, I>
                                                : multiply_entries<line, T, I>;
        if (!multiply(x, begin, end, w, first + at, scratch + at)) return kBadIndex;
      }
      finite &= emit(scratch, count, sink, row, sink.first + first);
    }
  }
  return finite ? kOk : kNotFinite;
}
