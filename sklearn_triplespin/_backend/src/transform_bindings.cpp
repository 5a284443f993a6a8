// The checks of the routines in transform_api.hpp.
#include "bindings.hpp"
#include "contraction.hpp"
#include "dense_input.hpp"
#include "formula_arguments.hpp"

namespace triplespin {
namespace {

bool is_power_of_two(Index n) { return n > 0 && (n & (n - 1)) == 0; }

void require_block_size(Index n) {
  require(is_power_of_two(n) && n >= kMinBlock, "the block size must be a power of two from 64");
}

template <class T>
Epilogue<T> take_epilogue(Arguments& args, Index input_rows) {
  Arguments fields = args.take_tuple();
  const Index activation = fields.take_integer();
  const auto scales = fields.take_vector<const T>("scales");
  const auto out = fields.take_matrix<T>("out");
  const Index first = fields.take_integer();
  const Index count = fields.take_integer();
  const T amplitude = T(fields.take_real());
  const T phase = T(fields.take_real());
  const auto offsets = fields.take_vector_or_none<const double>("offsets", input_rows);
  const auto gains = fields.take_vector_or_none<const double>("gains", input_rows);
  fields.require_end();

  const Index polytope = scales.columns / std::max<Index>(out.columns / 2, 1);
  const Index matrix_rows = activation == kFourier  ? divide_up(out.columns, 2)
                            : activation == kVertex ? out.columns / 2 * polytope
                                                    : out.columns;
  require(activation >= 0 && activation < kActivations, "unknown activation");
  require(out.rows == input_rows, "out needs one row for each input row");
  require(scales.columns == matrix_rows, "out's width does not match the scales");
  require(first >= 0 && count >= 1 && count <= matrix_rows - first,
          "the matrix rows lie outside the scales");
  return {Activation(activation),
          scales.data,
          out,
          first,
          count,
          amplitude,
          phase,
          polytope,
          offsets,
          gains};
}

// Takes signs, block_rows and input_weights.
template <class T>
Blocks<T> take_blocks(Arguments& args, int diagonals, Index features) {
  const Buffer& signs = args.take_array<const std::uint8_t>("signs", 3);
  require(signs.shape[0] >= 1 && signs.shape[1] == diagonals, "signs has the wrong shape");
  Blocks<T> matrix{};
  const Index n = matrix.size = signs.shape[2] * 8;
  matrix.block_rows = args.take_integer();
  require_block_size(n);
  require(features >= 1 && features <= n, "X does not fit the block");
  require(matrix.block_rows >= 1 && matrix.block_rows <= n, "block_rows does not fit the block");
  matrix.input_weights = args.take_vector_or_none<const T>("input_weights", n);
  const auto* const bytes = static_cast<const std::uint8_t*>(signs.buf);
  for (int d = 0; d < diagonals; ++d)
    matrix.signs[d] = {bytes + d * signs.strides[1], signs.shape[0], n / 8, signs.strides[0]};
  return matrix;
}

template <class T>
Rows<const T> take_weights(Arguments& args, Index blocks, Index n) {
  if (args.take_none()) return {};
  auto weights = args.take_matrix<const T>("weights");
  require(weights.rows == 1 || weights.rows == blocks, "weights needs one row, or one a block");
  require(weights.columns == n || weights.columns == std::min(n, kMaxTile),
          "weights must be as long as a block, or 256");
  if (weights.rows == 1) weights.stride = 0;
  return weights;
}

template <class T>
const T* take_roots(Arguments& args, Index n) {
  const auto roots = args.take_vector<const T>("roots");
  require(roots.columns / 2 >= n / kLineNumbers<T>, "too few roots");
  return roots.data;
}

Signs take_signs(Arguments& args, Index n) {
  require_block_size(n);
  if (args.take_none()) return {nullptr, 1, 0, 0};
  const Signs signs = args.take_matrix<const std::uint8_t>("signs");
  require(signs.rows >= 1 && signs.columns == n / 8, "signs needs a bit a column");
  return signs;
}

template <class T>
Operand<T> take_hadamard(const TransformKernels<T>& kernels, Arguments& args, Index features) {
  Blocks<T> matrix = take_blocks<T>(args, 3, features);
  matrix.prune = args.take_flag();
  matrix.weights = take_weights<T>(args, matrix.signs[0].rows, matrix.size);
  return {matrix.block_rows, matrix.signs[0].rows,
          matrix.size + std::max(matrix.size, kGroupNumbers),
          [=, &kernels](Rows<const T> x, Index first, const Epilogue<T>& epilogue, T* scratch) {
            return kernels.spin(x, matrix.from(first), epilogue, scratch);
          }};
}

template <class T>
Operand<T> take_toeplitz(const TransformKernels<T>& kernels, Arguments& args, Index features) {
  Blocks<T> matrix = take_blocks<T>(args, 2, features);
  matrix.weights = args.take_matrix<const T>("table", matrix.signs[0].rows, 4 * matrix.size);
  const T* const roots = take_roots<T>(args, matrix.size);
  const bool mirrored = args.take_flag();
  return {matrix.block_rows, matrix.signs[0].rows, 3 * matrix.size,
          [=, &kernels](Rows<const T> x, Index first, const Epilogue<T>& epilogue, T* scratch) {
            return kernels.spin_toeplitz(x, matrix.from(first), roots, mirrored, epilogue, scratch);
          }};
}

template <class T>
Panels<T> take_panels(Arguments& args, Index features) {
  const Buffer& packed = args.take_array<const T>("panels", 3);
  const Index width = packed.shape[2];
  require(PyBuffer_IsContiguous(&packed, 'C') && packed.len > 0,
          "panels must be C-ordered and not empty");
  require(is_power_of_two(width) && width >= kLineNumbers<T> && width <= kPatchColumns,
          "a panel's width must be a power of two, from 64 bytes to 512 numbers");
  require(features == packed.shape[1], "X does not fit the panels");
  return {static_cast<const T*>(packed.buf), packed.shape[0], features, width};
}

template <class T>
Operand<T> dense_operand(const TransformKernels<T>& kernels, Panels<T> panels) {
  return {panels.width, panels.count, kPatchRows * kPatchStride,
          [=, &kernels](Rows<const T> x, Index first, const Epilogue<T>& epilogue, T* scratch) {
            return kernels.product(x, panels.from(first), epilogue, scratch);
          }};
}

template <class T>
Epilogue<T> take_epilogue_of(const Operand<T>& matrix, Arguments& args, Index input_rows) {
  const auto epilogue = take_epilogue<T>(args, input_rows);
  require(divide_up(epilogue.count, matrix.part_rows) <= matrix.parts, "too few blocks or panels");
  return epilogue;
}

template <class T>
PyObject* project(const Kernels<T>& kernels, Arguments& args, const DenseInput<T>& x,
                  const Operand<T>& matrix, const Epilogue<T>& epilogue) {
  const Scratch<T> scratch(matrix.scratch_size);
  const auto batch = [&](Rows<const T> rows, const Epilogue<T>& own) {
    return matrix.project(rows, 0, own, scratch.data());
  };
  return run(args, [&] { return x.each_batch(kernels.transform, epilogue, batch); });
}

template <class T>
PyObject* spin(const Kernels<T>& kernels, Arguments& args) {
  const DenseInput<T> x(args.take_strided<const T>("X", 2));
  const auto matrix = take_hadamard(kernels.transform, args, x.columns);
  return project(kernels, args, x, matrix, take_epilogue_of(matrix, args, x.rows));
}

template <class T>
PyObject* spin_toeplitz(const Kernels<T>& kernels, Arguments& args) {
  const DenseInput<T> x(args.take_strided<const T>("X", 2));
  const auto matrix = take_toeplitz(kernels.transform, args, x.columns);
  return project(kernels, args, x, matrix, take_epilogue_of(matrix, args, x.rows));
}

template <class T>
PyObject* tabulate(const Kernels<T>& kernels, Arguments& args) {
  const auto table = args.take_matrix<T>("table");
  require(is_power_of_two(table.columns) && table.columns >= 4 * kMinBlock,
          "the table needs rows of 4 n numbers");
  const T* const roots = take_roots<T>(args, table.columns / 4);
  return run(args, kernels.transform.tabulate, table, roots);
}

template <class T>
PyObject* product(const Kernels<T>& kernels, Arguments& args) {
  const DenseInput<T> x(args.take_strided<const T>("X", 2));
  const auto panels = take_panels<T>(args, x.columns);
  const auto matrix = dense_operand(kernels.transform, panels);
  const auto epilogue = take_epilogue_of(matrix, args, x.rows);
  if (!x.is_fortran || x.rows < kPatchRows || epilogue.count > kFewRows)
    return project(kernels, args, x, matrix, epilogue);
  const Scratch<T> scratch(matrix.scratch_size);
  return run(args, kernels.transform.product_columns, x.stored, panels, epilogue, scratch.data());
}

// Takes the centres' panels, the measures and the steps. Of an epilogue it reads only the place.
template <class T>
Operand<T> take_kernel(const TransformKernels<T>& kernels, Arguments& args, Index features) {
  const auto centres = take_panels<T>(args, features);
  require(centres.width == kPanelWidth<T>, "a panel of centres must be 256 bytes wide");
  const auto formula = take_formula<T>(args, features);
  return {centres.width, centres.count, formula.values() * kValueSize<T>,
          [=, &kernels](Rows<const T> x, Index first, const Epilogue<T>& to, T* scratch) {
            const Rows<T> out{to.out.data + to.first, x.rows, to.count, to.out.stride};
            return kernels.kernel_tile(x, centres.from(first), formula, out, scratch);
          }};
}

template <class T>
PyObject* kernel_tile(const Kernels<T>& kernels, Arguments& args) {
  const DenseInput<T> x(args.take_strided<const T>("X", 2));
  const auto matrix = take_kernel(kernels.transform, args, x.columns);
  const auto epilogue = take_epilogue_of(matrix, args, x.rows);
  require(epilogue.activation == kLinear, "a kernel takes no activation");
  return project(kernels, args, x, matrix, epilogue);
}

// Numbered as in contraction.py.
enum Kind { kHadamard, kToeplitz, kDense, kKernel, kKinds };

template <class T>
Operand<T> take_operand(const TransformKernels<T>& kernels, Arguments fields, Index features) {
  const Index kind = fields.take_integer();
  require(kind >= 0 && kind < kKinds, "unknown kind of matrix");
  const auto matrix =
      kind == kHadamard   ? take_hadamard(kernels, fields, features)
      : kind == kToeplitz ? take_toeplitz(kernels, fields, features)
      : kind == kKernel   ? take_kernel(kernels, fields, features)
                          : dense_operand(kernels, take_panels<T>(fields, features));
  fields.require_end();
  return matrix;
}

// Takes X, matrix, run, tile_rows and the epilogue, for so many vectors.
template <class T>
Contraction<T> take_contraction(const Kernels<T>& kernels, Arguments& args, Index vectors) {
  const auto x = args.take_matrix<const T>("X");
  const auto matrix = take_operand(kernels.transform, args.take_tuple(), x.columns);
  const Index run = args.take_integer(), tile_rows = args.take_integer();
  const auto epilogue = take_epilogue_of(matrix, args, vectors);
  require(run >= 1 && run % matrix.part_rows == 0, "a run must be whole blocks or panels");
  require(tile_rows >= 1 && tile_rows <= kPatchRows, "a tile needs from 1 to 96 rows");
  require(epilogue.activation != kVertex && !epilogue.offsets && !epilogue.gains,
          "this epilogue cannot be contracted");
  return {kernels.transform, x, matrix, epilogue, std::min(run, epilogue.count), tile_rows};
}

template <class T>
PyObject* contract_times(const Kernels<T>& kernels, Arguments& args) {
  const auto out = args.take_matrix<T>("out");
  const auto z = take_contraction(kernels, args, out.rows);
  require(out.columns == z.x.rows, "out needs one column for each row of X");
  return run(args, [&] { return z.times(out); });
}

template <class T>
PyObject* contract_adjoint(const Kernels<T>& kernels, Arguments& args) {
  const auto r = args.take_matrix<const T>("R");
  const Index start = args.take_integer(), stop = args.take_integer();
  const auto z = take_contraction(kernels, args, r.rows);
  require(r.columns == z.x.rows, "R needs one column for each row of X");
  require(start >= 0 && stop <= z.runs(), "the runs lie outside the matrix");
  return run(args, [&] { return z.adjoint(r, start, stop); });
}

template <class T>
PyObject* product_csr(const Kernels<T>& kernels, Arguments& args) {
  const auto multiply = [&](auto kernel, const auto& x) {
    const auto columns = args.take_matrix<const T>("columns");
    const auto epilogue = take_epilogue<T>(args, x.rows);
    require(columns.columns >= epilogue.count && columns.columns % kLineNumbers<T> == 0,
            "each column needs all matrix rows, padded to a multiple of 64 bytes");
    return run(args, kernel, x, columns, epilogue);
  };
  const auto data = args.take_vector<const T>("data");
  return args.next_holds<std::int32_t>()
             ? multiply(kernels.transform.product_csr32, args.take_csr<std::int32_t>(data))
             : multiply(kernels.transform.product_csr64, args.take_csr<std::int64_t>(data));
}

template <class T>
PyObject* activate(const Kernels<T>& kernels, Arguments& args) {
  const auto y = args.take_matrix<const T>("Y");
  const auto epilogue = take_epilogue<T>(args, y.rows);
  require(y.columns == epilogue.count, "Y needs one column for each matrix row");
  return run(args, kernels.transform.activate, y, epilogue);
}

template <class T>
PyObject* hadamard(const Kernels<T>& kernels, Arguments& args) {
  const auto a = args.take_matrix<T>("A");
  return run(args, kernels.transform.hadamard, a, take_signs(args, a.columns));
}

template <class T>
PyObject* flip(const Kernels<T>& kernels, Arguments& args) {
  const auto a = args.take_matrix<T>("A");
  return run(args, kernels.transform.flip, a, take_signs(args, a.columns));
}

template <class T>
PyObject* transpose(const Kernels<T>& kernels, Arguments& args) {
  const auto a = args.take_matrix<const T>("A");
  const auto out = args.take_matrix<T>("out", a.columns, a.rows);
  return run(args, kernels.transform.transpose, a, out);
}

}  // namespace

PyMethodDef transform_bindings[] = {BINDING(spin),        BINDING(spin_toeplitz),
                                    BINDING(tabulate),    BINDING(product),
                                    BINDING(product_csr), BINDING(activate),
                                    BINDING(hadamard),    BINDING(flip),
                                    BINDING(transpose),   BINDING(contract_times),
                                    BINDING(contract_adjoint), BINDING(kernel_tile), {}};

}  // namespace triplespin
