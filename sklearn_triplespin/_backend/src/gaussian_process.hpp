// A Gaussian process on small blocks of rows: their factors, and what they predict.

// Rows as the centres of a formula, which are columns in panels. Places without one hold 0.
template <class T>
class BlockCentres {
 public:
  BlockCentres(Index count, Index features) : features_(features), columns_(features, count) {
    std::fill_n(columns_.at(0, 0), features * round_up(count, kPanelWidth<T>), T(0));
  }

  void put(Rows<const T> rows, Index first) const {
    for (Index i = 0; i < rows.rows; ++i) {
      T* const to = columns_.at(0, first + i);
      for (Index j = 0; j < features_; ++j) to[j * kPanelWidth<T>] = rows[i][j];
    }
  }

  // The panel that starts with this centre.
  Panels<T> from(Index first) const {
    return {columns_.at(0, first), 1, features_, kPanelWidth<T>};
  }

 private:
  const Index features_;
  const Panelled<T> columns_;
};

// Adds a block's noise to the diagonal, and makes its targets the last right sides.
template <class T>
bool factor_block(Cholesky<T>& system, const TrainingBlocks<T>& blocks, Index block) {
  const Index first = block * blocks.size, targets = blocks.targets.columns;
  for (Index i = 0; i < blocks.size; ++i) {
    *system.matrix.at(i, i) += blocks.noise[first + i];
    for (Index t = 0; t < targets; ++t)
      *system.matrix.at(i, system.columns - targets + t) = blocks.targets[first + i][t];
  }
  return system.factor();
}

template <class T>
void clear_right_sides(const Cholesky<T>& system, Index from_column) {
  for (Index first = round_up(from_column, kPanelWidth<T>); first < system.columns;
       first += kPanelWidth<T>)
    std::fill_n(system.matrix.at(0, first), system.size * kPanelWidth<T>, T(0));
}

template <class T>
void condition_blocks(const TrainingBlocks<T>& blocks, Rows<const T> queries,
                      const Formula<T>& formula, const Conditionals<T>& out) {
  constexpr Index width = kPanelWidth<T>;
  const Index n = blocks.size, sides = 1 + blocks.targets.columns;
  Cholesky<T> system(n, sides);
  const BlockCentres<T> centres(system.size + 1, queries.columns);
  const Scratch<T> values(formula.values() * kValueSize<T>), weights(round_up(system.size, width));
  for (Index block = 0; block < blocks.count; ++block) {
    const Rows<const T> x = blocks.rows.slice(block * n, n);
    centres.put(x, 0);
    centres.put(queries.slice(block, 1), system.size);  // its kernel is the first right side
    for (Index first = 0; first <= system.size; first += width) {
      const Rows<const T> above = x.slice(0, first + width);
      const Rows<T> panel{system.matrix.at(0, first), above.rows, width, width};
      kernel_tile(above, centres.from(first), formula, panel, values.data());
    }
    clear_right_sides(system, system.size + 1);
    if (!factor_block(system, blocks, block)) {
      std::fill_n(out.whitened[block], sides * n, std::numeric_limits<T>::quiet_NaN());
      continue;
    }
    for (Index side = 0; side < sides; ++side)
      for (Index i = 0; i < n; ++i)
        out.whitened[block][side * n + i] = *system.matrix.at(i, system.size + side);
    if (!out.weights.data) continue;
    system.solve(system.size, weights.data());
    std::copy_n(weights.data(), n, out.weights[block]);
  }
}
