// The fused pass: sqrt(n) H D3 H D2 H D1 x for each block, then the activation.

// The least power of two, no smaller than a block may be, that holds `rows`.
inline Index pruned_size(Index rows) {
  Index size = kMinBlock;
  while (size < rows) size *= 2;
  return size;
}

// The rows of X, padded with zeros to a block. Whole tiles are read where they lie.
template <class T>
class Input {
 public:
  // `padded` has room for a block.
  Input(Rows<const T> x, const Spin<T>& matrix, T* padded)
      : x_(x), padded_(padded), weights_(matrix.input_weights ? matrix.input_weights : normaliser_),
        period_(matrix.input_weights ? matrix.size : kMaxTile) {
    const Index n = matrix.size;
    const Index tile = std::min(n, kTile<T>);
    head_end_ = x.columns / tile * tile;
    tail_end_ = head_end_ == x.columns ? head_end_ : head_end_ + tile;
    std::fill(padded + head_end_, padded + tail_end_, T(0));
    std::fill(normaliser_, normaliser_ + kMaxTile, T(1) / T(n));
  }

  Source<T> read(Index row) const {
    copy_short(x_[row] + head_end_, x_.columns - head_end_, padded_ + head_end_);
    return {x_[row], head_end_, padded_, tail_end_};
  }

  const T* after(Index row) const { return x_[std::min(row + 1, x_.rows - 1)]; }

  // D1 / n. Normalising first keeps every intermediate sum near the size of the result.
  Diagonal<T> first_diagonal(const std::uint8_t* signs) const {
    return {signs, weights_, period_};
  }

 private:
  alignas(kLineBytes) T normaliser_[kMaxTile];
  Rows<const T> x_;
  T* padded_;
  const T* weights_;
  Index period_, head_end_, tail_end_;
};

template <class T>
Status spin(Rows<const T> x, const Spin<T> matrix, const Sink<T>& sink, T* scratch) {
  const Index n = matrix.size, m = matrix.block_rows;
  const Index blocks = (sink.count + m - 1) / m;
  // One small block is a chain of dependent steps; a group of them fills the pipeline.
  const Index group = std::max<Index>(kGroup / n, 1);
  const Input<T> input(x, matrix, scratch + group * n);
  const Index last_rows = sink.count - (blocks - 1) * m;
  const Index pruned[2] = {matrix.prune ? pruned_size(m) : n, matrix.prune ? pruned_size(last_rows) : n};
  const Index sines = sink.activation == kFourier ? sink.out.columns / 2 : 0;
  bool finite = true;

  // Memory is slower than the arithmetic, so the three transforms share the fetching of
  // the next input row and of this row's output.
  for (Index row = 0; row < x.rows; ++row) {
    const Source<T> source = input.read(row);
    const T* const next = input.after(row);
    const bool hashing = sink.activation == kVertex;  // writes next to nothing
    const T* const out = sink.out[row] + (hashing ? 0 : sink.first);
    const Index early = sines ? 0 : std::min(n / 2, x.columns);

    for (Index first = 0; first < blocks; first += group) {
      const Index last = std::min(first + group, blocks);
      T* y = scratch;
      for (Index b = first; b < last; ++b, y += n) {
        Lookahead<T> ahead{next, b == 0 ? early : 0, true};
        if (sines) ahead = {out + sines + b * m, b + 1 < blocks ? m : last_rows};
        transform<T>(source, input.first_diagonal(matrix.signs[0][b]), y, n, ahead);
      }
      y = scratch;
      for (Index b = first; b < last; ++b, y += n) {
        const Lookahead<T> ahead{next + early, b == 0 ? x.columns - early : 0, !sines};
        transform<T>(whole<T>(y, n), {matrix.signs[1][b], nullptr, 1}, y, n, ahead);
      }
      y = scratch;
      for (Index b = first; b < last; ++b, y += n) {
        const Index rows = b + 1 < blocks ? m : last_rows, size = pruned[b + 1 == blocks];
        const T* const weights = matrix.weights.columns ? matrix.weights[b] : nullptr;
        Diagonal<T> diagonal{matrix.signs[2][b], weights, matrix.weights.columns};
        if (size < n) {
          fold(Diagonal<T>(diagonal), y, n, size);
          diagonal = {nullptr, nullptr, 1};
        }
        transform<T>(whole<T>(y, size), diagonal, y, size, hashing ? Lookahead<T>{} : Lookahead<T>{out + b * m, rows});
      }
      // Whole blocks lie end to end, and leave in one piece.
      const Index step = m == n ? group : 1;
      for (Index b = first; b < last; b += step) {
        const Index count = std::min(step * m, sink.count - b * m);
        finite &= emit(scratch + (b - first) * n, count, sink, row, sink.first + b * m);
      }
    }
  }
  return finite ? kOk : kNotFinite;
}
