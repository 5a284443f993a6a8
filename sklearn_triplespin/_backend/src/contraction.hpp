// Products of a few vectors with Z, the output of X. Z is made a tile at a time, in the cache.
#pragma once

#include <functional>

#include "transform_api.hpp"

namespace triplespin {

// Any matrix that dense rows are projected on. It has `parts`, which are blocks or panels.
template <class T>
struct Operand {
  Index part_rows, parts, scratch_size;
  // As if the matrix began at row `first`, which starts a part.
  std::function<Status(Rows<const T> x, Index first, const Epilogue<T>&, T* scratch)> project;
};

// `epilogue.out` has a row for each vector, and the columns of Z. A tile is the output of
// `tile_rows` rows of X on a run of `run` matrix rows.
template <class T>
struct Contraction {
  const TransformKernels<T>& kernels;
  Rows<const T> x;
  Operand<T> matrix;
  Epilogue<T> epilogue;
  Index run, tile_rows;

  Index runs() const { return divide_up(epilogue.count, run); }
  Index tile_width() const { return epilogue.activation == kFourier ? 2 * run : run; }

  // out += epilogue.out Z'
  Status times(Rows<T> out) const {
    const Workspace space(*this);
    Status status = kOk;
    for (Index i = 0; i < runs() && status == kOk; ++i) {
      const Run own(*this, space, i);
      own.each_span([](const T* whole, T* packed, Index n) { std::copy_n(whole, n, packed); });
      status = own.each_tile([&](Rows<const T> z, Index row) {
        kernels.tile_times(z, {own.packed.data, out.rows, z.columns, z.stride},
                           {out.data + row, out.rows, z.rows, out.stride});
      });
    }
    return status;
  }

  // epilogue.out += r Z, on the columns of these runs.
  Status adjoint(Rows<const T> r, Index start, Index stop) const {
    const Workspace space(*this);
    Status status = kOk;
    for (Index i = start; i < stop && status == kOk; ++i) {
      const Run own(*this, space, i);
      own.each_span([](const T* whole, T* packed, Index n) { std::copy_n(whole, n, packed); });
      status = own.each_tile([&](Rows<const T> z, Index row) {
        kernels.tile_adjoint(z, {r.data + row, r.rows, z.rows, r.stride}, own.packed);
      });
      own.each_span([](T* whole, const T* packed, Index n) { std::copy_n(packed, n, whole); });
    }
    return status;
  }

  struct Workspace {
    explicit Workspace(const Contraction& z)
        : stride((divide_up(z.tile_width(), kLineNumbers<T>) | 1) * kLineNumbers<T>),
          scratch(z.matrix.scratch_size), tile(z.tile_rows * stride),
          packed(z.epilogue.out.rows * stride) {}

    const Index stride;  // an odd number of cache lines, to use all cache sets
    const Scratch<T> scratch, tile, packed;
  };

  // The columns of Z that one run of matrix rows gives: its cosines, then its sines, if any.
  struct Run {
    Run(const Contraction& z, const Workspace& space, Index i)
        : z(z), space(space), first(i * z.run), count(std::min(z.run, z.epilogue.count - first)),
          column(z.epilogue.first + first),
          pairs(z.epilogue.activation == kFourier ? z.epilogue.out.columns / 2 : 0),
          cosines(std::clamp<Index>(pairs - column, 0, count)), width(cosines + count),
          packed{space.packed.data(), z.epilogue.out.rows, round_up(width, kLineNumbers<T>),
                 space.stride} {
      for (Index k = 0; k < packed.rows; ++k) clear_padding(packed[k]);
      for (Index r = 0; r < z.tile_rows; ++r) clear_padding(space.tile.data() + r * space.stride);
    }

    void clear_padding(T* row) const { std::fill(row + width, row + packed.columns, T(0)); }

    // Calls copy(numbers of epilogue.out, their place in `packed`, how many).
    template <class Copy>
    void each_span(Copy copy) const {
      for (Index k = 0; k < packed.rows; ++k) {
        copy(z.epilogue.out[k] + column, packed[k], cosines);
        copy(z.epilogue.out[k] + pairs + column, packed[k] + cosines, count);
      }
    }

    // Calls use(a tile, its first row of X).
    template <class Use>
    Status each_tile(Use use) const {
      Epilogue<T> own = z.epilogue;
      own.scales += column;
      own.first = 0;
      own.count = count;
      for (Index row = 0; row < z.x.rows; row += z.tile_rows) {
        const Rows<const T> rows = z.x.slice(row, z.tile_rows);
        own.out = {space.tile.data(), rows.rows, width, space.stride};
        if (z.matrix.project(rows, first, own, space.scratch.data()) != kOk) return kNotFinite;
        use({own.out.data, rows.rows, packed.columns, space.stride}, row);
      }
      return kOk;
    }

    const Contraction& z;
    const Workspace& space;
    const Index first, count, column, pairs, cosines, width;
    const Rows<T> packed;  // these columns of epilogue.out
  };
};

}  // namespace triplespin
