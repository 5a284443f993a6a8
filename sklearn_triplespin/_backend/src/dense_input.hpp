// X in either order, for routines that read contiguous rows.
#pragma once

#include "arguments.hpp"
#include "transform_api.hpp"

namespace triplespin {

template <class T>
struct DenseInput {
  // A transposed batch should fit the L2 cache, and take several cache lines of each column.
  static constexpr Index kBatchBytes = 1 << 19, kMaxBatchLines = 48;
  // Longer rows are transposed one at a time.
  static constexpr Index kMaxBatchedRowBytes = 1 << 21;

  explicit DenseInput(const Buffer& b)
      : rows(b.shape[0]), columns(b.shape[1]), is_fortran(!b.is_contiguous(1)),
        stored{static_cast<const T*>(b.buf), b.shape[is_fortran], b.shape[!is_fortran],
               b.strides[is_fortran] / Index(sizeof(T))} {
    require(!is_fortran || b.is_contiguous(0), "X is contiguous along neither axis");
  }

  // Calls kernel(rows of X, their epilogue) until all rows are done.
  template <class Kernel>
  Status each_batch(const TransformKernels<T>& kernels, const Epilogue<T>& epilogue,
                    Kernel kernel) const {
    if (!is_fortran) return kernel(stored, epilogue);
    constexpr Index line = kLineNumbers<T>;
    // An odd number of cache lines, to use all cache sets.
    const Index stride = columns < line ? columns : (divide_up(columns, line) | 1) * line;
    const Index row_bytes = stride * sizeof(T);
    const Index lines = std::clamp<Index>(kBatchBytes / row_bytes / line, 1, kMaxBatchLines);
    const Index batch = std::min(rows, row_bytes > kMaxBatchedRowBytes ? 1 : lines * line);
    const Scratch<T> copy(batch * stride);
    Status status = kOk;
    for (Index row = 0; row < rows; row += batch) {
      const Index count = std::min(batch, rows - row);
      kernels.transpose({stored.data + row, columns, count, stored.stride},
                        {copy.data(), count, columns, stride});
      const Rows<const T> copied{copy.data(), count, columns, stride};
      status = std::max(status, kernel(copied, epilogue.slice(row, count)));
    }
    return status;
  }

  const Index rows, columns;
  const bool is_fortran;
  const Rows<const T> stored;  // X, or its transpose if it is in Fortran order
};

}  // namespace triplespin
