// What transform_bindings.cpp hands to the routines that project rows on a random matrix.
#pragma once

#include "formula_api.hpp"

namespace triplespin {

constexpr Index kMinBlock = 64;  // numbers
// No instruction set holds more numbers of a block in registers at once.
constexpr Index kMaxTile = 256;
// Small blocks are transformed in groups of this many numbers.
constexpr Index kGroupNumbers = 1024;
// A dense product works on patches of the result of at most this shape.
constexpr Index kPatchRows = 96, kPatchColumns = 512;
// In numbers; not a power of two, so that the rows of a patch fall in different cache sets.
constexpr Index kPatchStride = kPatchColumns + 16;
// With no more matrix rows than this, which fit any panel, product_columns is the quicker.
constexpr Index kFewRows = 8;

// Numbered as in epilogue.py.
enum Activation {
  kLinear,
  kFourier,
  kVertex,
  kSign,
  kStep,
  kRamp,
  kSquaredRamp,
  kErf,
  kActivations
};

// Packed diagonals of signs, one a block; a set bit is -1, lowest bit first.
using Signs = Rows<const std::uint8_t>;

// The last step of a product: how the projections on matrix rows [first, first + count) are
// scaled and activated, and where they go. Angles are in half turns.
template <class T>
struct Epilogue {
  Activation activation;
  const T* scales;  // one for each row of the whole matrix
  Rows<T> out;      // all columns
  Index first, count;
  T amplitude, phase;
  Index polytope;                 // its dimension, for kVertex
  const double *offsets, *gains;  // for kFourier: one for each input row, or null

  // The same for at most `rows` input rows from `row` on.
  Epilogue slice(Index row, Index rows) const {
    return {activation, scales, out.slice(row, rows), first, count, amplitude, phase, polytope,
            offsets ? offsets + row : nullptr, gains ? gains + row : nullptr};
  }
};

// A TripleSpin matrix: the first `block_rows` rows of each of some blocks of order `size`.
template <class T>
struct Blocks {
  Signs signs[3];  // D1, D2, D3
  // Multiplies D3. Absent (no columns), or repeated along a block; stride 0 shares it.
  Rows<const T> weights;
  const T* input_weights;  // if present, multiplies D1 in place of 1 / n
  Index size, block_rows;
  bool prune = false;  // whether a block may compute only its first rows, which rounds differently

  // Without the matrix rows before `first`, which starts a block.
  Blocks from(Index first) const {
    Blocks rest = *this;
    for (Signs& own : rest.signs) own.data = own[first / block_rows];
    rest.weights.data = weights[first / block_rows];
    return rest;
  }
};

// Matrix rows, transposed and cut into panels: data[panel][feature][width].
template <class T>
struct Panels {
  const T* data;
  Index count, features, width;
  const T* operator[](Index panel) const { return data + panel * features * width; }
  // Without the matrix rows before `first`, which starts a panel.
  Panels from(Index first) const {
    return {(*this)[first / width], count - first / width, features, width};
  }
};

template <class T>
struct TransformKernels {
  Status (*spin)(Rows<const T> x, Blocks<T>, const Epilogue<T>&, T* scratch);
  Status (*spin_toeplitz)(Rows<const T> x, Blocks<T>, const T* roots, bool mirrored,
                          const Epilogue<T>&, T* scratch);
  void (*tabulate)(Rows<T> table, const T* roots);
  Status (*product)(Rows<const T> x, Panels<T>, const Epilogue<T>&, T* scratch);
  Status (*product_columns)(Rows<const T> columns, Panels<T>, const Epilogue<T>&, T* scratch);
  Status (*product_csr32)(Csr<T, std::int32_t> x, Rows<const T> w, const Epilogue<T>&);
  Status (*product_csr64)(Csr<T, std::int64_t> x, Rows<const T> w, const Epilogue<T>&);
  Status (*activate)(Rows<const T> y, const Epilogue<T>&);
  void (*hadamard)(Rows<T>, Signs);
  void (*flip)(Rows<T>, Signs);
  void (*transpose)(Rows<const T>, Rows<T> out);
  void (*tile_times)(Rows<const T> z, Rows<const T> w, Rows<T> out);
  void (*tile_adjoint)(Rows<const T> z, Rows<const T> r, Rows<T> out);
  Status (*kernel_tile)(Rows<const T> x, Panels<T>, const Formula<T>&, Rows<T> out, T* scratch);
};

}  // namespace triplespin
