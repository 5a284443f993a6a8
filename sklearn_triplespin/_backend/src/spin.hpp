// To spin a row x is to compute sqrt(n) H D3 H D2 H D1 x for each block of a TripleSpin matrix.

// The least power of two, no smaller than a block may be, that holds `rows`.
inline Index pruned_size(Index rows) {
  Index size = kMinBlock;
  while (size < rows) size *= 2;
  return size;
}

// The rows of X, padded with zeros to a block. Whole tiles are read where they lie.
template <class T>
class PaddedRows {
 public:
  // `padded` has room for a block.
  PaddedRows(Rows<const T> x, const Blocks<T>& matrix, T* padded)
      : x_(x), padded_(padded), weights_(matrix.input_weights ? matrix.input_weights : normaliser_),
        period_(matrix.input_weights ? matrix.size : kMaxTile) {
    const Index n = matrix.size;
    const Index tile = std::min(n, kTile<T>);
    head_end_ = x.columns / tile * tile;
    tail_end_ = head_end_ == x.columns ? head_end_ : head_end_ + tile;
    std::fill(padded + head_end_, padded + tail_end_, T(0));
    std::fill(normaliser_, normaliser_ + kMaxTile, T(1) / T(n));
  }

  SplitVector<T> read(Index row) const {
    copy_short(x_[row] + head_end_, x_.columns - head_end_, padded_ + head_end_);
    return {x_[row], head_end_, padded_, tail_end_};
  }

  const T* after(Index row) const { return x_[std::min(row + 1, x_.rows - 1)]; }

  // D1 / n. Normalising first keeps every intermediate sum near the size of the result.
  Diagonal<T> first_diagonal(const std::uint8_t* signs) const { return {signs, weights_, period_}; }

 private:
  alignas(kLineBytes) T normaliser_[kMaxTile];
  Rows<const T> x_;
  T* padded_;
  const T* weights_;
  Index period_, head_end_, tail_end_;
};

template <class T>
Status spin(Rows<const T> x, const Blocks<T> matrix, const Epilogue<T>& epilogue, T* scratch) {
  const Index n = matrix.size, m = matrix.block_rows;
  const Index blocks = divide_up(epilogue.count, m);
  // One small block is a chain of dependent steps; a group of them fills the pipeline.
  const Index group = std::max<Index>(kGroupNumbers / n, 1);
  const PaddedRows<T> input(x, matrix, scratch + group * n);
  const Index last_rows = epilogue.count - (blocks - 1) * m;
  const auto rows_of = [=](Index block) { return block + 1 < blocks ? m : last_rows; };
  const Index pruned = matrix.prune ? pruned_size(m) : n;
  const Index last_pruned = matrix.prune ? pruned_size(last_rows) : n;
  const bool hashing = epilogue.activation == kVertex;  // writes next to nothing
  const Index sines_at = epilogue.activation == kFourier ? epilogue.out.columns / 2 : 0;
  bool finite = true;

  // Memory is slower than the arithmetic, so each of the three transforms prefetches: the place
  // for any sines, then the next row of X, then the place for the other outputs.
  for (Index row = 0; row < x.rows; ++row) {
    const SplitVector<T> source = input.read(row);
    const T* const next = input.after(row);
    const T* const out = epilogue.out[row] + (hashing ? 0 : epilogue.first);

    for (Index first = 0; first < blocks; first += group) {
      const Index last = std::min(first + group, blocks);
      for (Index b = first; b < last; ++b) {
        const auto ahead =
            sines_at ? Lookahead<T>{out + sines_at + b * m, rows_of(b)} : Lookahead<T>{};
        transform<T>(source, input.first_diagonal(matrix.signs[0][b]), scratch + (b - first) * n, n,
                     ahead);
      }
      for (Index b = first; b < last; ++b) {
        T* const y = scratch + (b - first) * n;
        transform<T>(whole<T>(y, n), {matrix.signs[1][b], nullptr, 1}, y, n,
                     {next, b == 0 ? x.columns : 0});
      }
      for (Index b = first; b < last; ++b) {
        T* const y = scratch + (b - first) * n;
        const Index size = b + 1 < blocks ? pruned : last_pruned;
        const T* const weights = matrix.weights.columns ? matrix.weights[b] : nullptr;
        Diagonal<T> diagonal{matrix.signs[2][b], weights, matrix.weights.columns};
        if (size < n) {
          fold(Diagonal<T>(diagonal), y, n, size);
          diagonal = {nullptr, nullptr, 1};
        }
        const auto ahead = hashing ? Lookahead<T>{} : Lookahead<T>{out + b * m, rows_of(b)};
        transform<T>(whole<T>(y, size), diagonal, y, size, ahead);
      }
      // Whole blocks lie end to end, and leave in one piece.
      const Index step = m == n ? group : 1;
      for (Index b = first; b < last; b += step) {
        const Index count = std::min(step * m, epilogue.count - b * m);
        finite &=
            write_row(scratch + (b - first) * n, count, epilogue, row, epilogue.first + b * m);
      }
    }
  }
  return finite ? kOk : kNotFinite;
}
