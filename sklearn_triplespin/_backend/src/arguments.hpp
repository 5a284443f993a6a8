// Python objects to checked views. Whatever fails a check throws Refusal.
#pragma once

#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <deque>
#include <memory>
#include <new>
#include <string>

#include "jobs.hpp"

namespace triplespin {

struct Refusal {
  PyObject* type;  // null where Python has set the error already
  std::string message;
};

inline void require(bool holds, const char* message) {
  if (!holds) throw Refusal{PyExc_ValueError, message};
}

template <class... Targets>
void parse(PyObject* tuple, const char* format, Targets*... targets) {
  if (!PyTuple_Check(tuple)) throw Refusal{PyExc_TypeError, "expected a tuple"};
  if (!PyArg_ParseTuple(tuple, format, targets...)) throw Refusal{};
}

inline bool is_power_of_two(Index n) { return n > 0 && (n & (n - 1)) == 0; }

template <class T>
bool holds(const Py_buffer& view) {
  const char* codes = std::is_floating_point_v<T> ? "fd" : std::is_signed_v<T> ? "bhilq" : "BHILQ";
  const char* format = view.format ? view.format : "B";
  const char own_order = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__ ? '<' : '>';
  if (*format == '@' || *format == '=' || *format == own_order) ++format;
  return view.itemsize == sizeof(T) && format[0] && !format[1] && std::strchr(codes, format[0]);
}

inline bool is_contiguous(const Py_buffer& view, int axis) {
  return view.len == 0 || view.shape[axis] == 1 || view.strides[axis] == view.itemsize;
}

// The arrays of one call, kept alive and unresized until it ends.
class Arrays {
 public:
  Arrays() = default;
  Arrays(const Arrays&) = delete;
  ~Arrays() {
    for (Py_buffer& view : views_) PyBuffer_Release(&view);
  }

  template <class T>
  bool is(PyObject* object) {
    return holds<T>(acquire(object, false));
  }

  // An aligned array of any strides; writable unless T is const.
  template <class T>
  const Py_buffer& strided(PyObject* object, int dimensions, const char* name) {
    const Py_buffer& view = acquire(object, !std::is_const_v<T>);
    const auto refuse = [name](PyObject* type, const char* why) {
      throw Refusal{type, std::string(name) + why};
    };
    if (!holds<std::remove_const_t<T>>(view)) refuse(PyExc_TypeError, " has the wrong dtype");
    if (view.ndim != dimensions || !view.shape || !view.strides)
      refuse(PyExc_ValueError, " has the wrong number of axes");
    std::uintptr_t offsets = view.len ? reinterpret_cast<std::uintptr_t>(view.buf) : 0;
    for (int axis = 0; axis < dimensions; ++axis)
      if (view.shape[axis] > 1) offsets |= view.strides[axis];
    if (offsets % sizeof(T)) refuse(PyExc_ValueError, " is not aligned");
    return view;
  }

  // The same, with a contiguous last axis.
  template <class T>
  const Py_buffer& view(PyObject* object, int dimensions, const char* name) {
    const Py_buffer& view = strided<T>(object, dimensions, name);
    if (!is_contiguous(view, dimensions - 1))
      throw Refusal{PyExc_ValueError, std::string(name) + " is not contiguous along its last axis"};
    return view;
  }

  template <class T>
  Rows<T> vector(PyObject* object, const char* name) {
    const Py_buffer& v = view<T>(object, 1, name);
    return {static_cast<T*>(v.buf), 1, v.shape[0], 0};
  }

  template <class T>
  T* exactly(PyObject* object, Index length, const char* name) {
    const Rows<T> found = vector<T>(object, name);
    if (found.columns == length) return found.data;
    throw Refusal{PyExc_ValueError, std::string(name) + " has the wrong length"};
  }

  template <class T>
  Rows<T> matrix(PyObject* object, const char* name) {
    const Py_buffer& v = view<T>(object, 2, name);
    return {static_cast<T*>(v.buf), v.shape[0], v.shape[1], v.strides[0] / Index(sizeof(T))};
  }

 private:
  const Py_buffer& acquire(PyObject* object, bool writable) {
    Py_buffer& view = views_.emplace_back();
    if (PyObject_GetBuffer(object, &view, writable ? PyBUF_RECORDS : PyBUF_RECORDS_RO) == 0)
      return view;
    views_.pop_back();
    throw Refusal{};
  }

  std::deque<Py_buffer> views_;
};

// From (activation, scales, out, first, count, amplitude, phase, offsets, gains),
// for `rows` inputs.
template <class T>
Sink<T> read_sink(Arrays& arrays, PyObject* tuple, Index rows) {
  int activation;
  PyObject *scales_object, *out_object, *offsets, *gains;
  long long first, count;
  double amplitude, phase;
  parse(tuple, "iOOLLddOO", &activation, &scales_object, &out_object, &first, &count, &amplitude,
        &phase, &offsets, &gains);
  require(activation >= 0 && activation < kActivations, "unknown activation");
  const auto scales = arrays.vector<const T>(scales_object, "scales");
  const auto out = arrays.matrix<T>(out_object, "out");
  require(out.rows == rows, "out needs one row for each input row");
  const Index polytope = scales.columns / std::max<Index>(out.columns / 2, 1);
  require(scales.columns == (activation == kFourier  ? (out.columns + 1) / 2
                             : activation == kVertex ? out.columns / 2 * polytope
                                                     : out.columns),
          "out's width does not match the scales");
  require(first >= 0 && count >= 1 && count <= scales.columns - first,
          "the matrix rows lie outside the scales");
  const auto each_row = [&](PyObject* object, const char* name) {
    return object == Py_None ? nullptr : arrays.exactly<const double>(object, rows, name);
  };
  return {Activation(activation), scales.data, out, first, count, T(amplitude), T(phase), polytope,
          each_row(offsets, "offsets"), each_row(gains, "gains")};
}

template <class T, class I>
Csr<T, I> read_csr(Arrays& arrays, PyObject* data_object, PyObject* indices, PyObject* indptr_object) {
  const auto data = arrays.vector<const T>(data_object, "data");
  const auto indptr = arrays.vector<const I>(indptr_object, "indptr");
  return {data.data, arrays.exactly<const I>(indices, data.columns, "indices"), indptr.data,
          indptr.columns - 1, data.columns};
}

// Blocks that take `features` inputs and give at least `rows` outputs, without weights.
template <class T>
Spin<T> read_spin(Arrays& arrays, PyObject* signs_object, int diagonals, Index block_rows,
                  PyObject* input_weights, Index features, Index rows) {
  const Py_buffer& signs = arrays.view<const std::uint8_t>(signs_object, 3, "signs");
  require(signs.shape[0] >= 1 && signs.shape[1] == diagonals, "signs has the wrong shape");
  const Index blocks = signs.shape[0], n = signs.shape[2] * 8;
  require(is_power_of_two(n) && n >= kMinBlock, "the block size must be a power of two from 64");
  require(features >= 1 && features <= n, "X does not fit the block");
  require(block_rows >= 1 && block_rows <= n, "block_rows does not fit the block");
  require((rows - 1) / block_rows < blocks, "too few blocks");
  Spin<T> matrix{{}, {}, nullptr, n, block_rows};
  if (input_weights != Py_None)
    matrix.input_weights = arrays.exactly<const T>(input_weights, n, "input_weights");
  for (int d = 0; d < diagonals; ++d)
    matrix.signs[d] = {static_cast<const std::uint8_t*>(signs.buf) + d * signs.strides[1], blocks,
                       n / 8, signs.strides[0]};
  return matrix;
}

template <class T>
const T* read_roots(Arrays& arrays, PyObject* object, Index n) {
  const auto roots = arrays.vector<const T>(object, "roots");
  require(roots.columns / 2 >= n / Index(kLineBytes / sizeof(T)), "too few roots");
  return roots.data;
}

template <class T>
Panels<T> read_panels(Arrays& arrays, PyObject* object, Index columns) {
  const Py_buffer& v = arrays.view<const T>(object, 3, "panels");
  const Index width = v.shape[2];
  require(PyBuffer_IsContiguous(&v, 'C') && v.len > 0, "panels must be C-ordered and not empty");
  require(is_power_of_two(width) && width * Index(sizeof(T)) >= kLineBytes && width <= kPatchColumns,
          "a panel's width must be a power of two, from 64 bytes to 512 numbers");
  require(v.shape[0] * width >= columns, "too few panels");
  return {static_cast<const T*>(v.buf), v.shape[1], width};
}

// From (tables, bits of each polytope), for rows of `width` rotated numbers.
inline Keys read_keys(PyObject* tuple, Index width) {
  Keys keys{};
  PyObject* bits;
  parse(tuple, "iO", &keys.tables, &bits);
  parse(bits, "i|iii", keys.bits, keys.bits + 1, keys.bits + 2, keys.bits + 3);
  keys.hashes = PyTuple_Size(bits);
  Index size = 0;
  for (int h = 0; h < keys.hashes; ++h) {
    require(keys.bits[h] >= 1 && keys.bits[h] <= 8, "a polytope has from 1 to 8 bits");
    keys.total_bits += keys.bits[h], size += 1 << (keys.bits[h] - 1);
  }
  require(keys.total_bits <= 30, "a key has at most 30 bits");
  require(keys.tables >= 1 && keys.tables <= 1024 && keys.tables * size + 16 <= width,
          "Y needs all polytopes and 16 more columns");
  return keys;
}

inline Sieve read_sieve(Arrays& arrays, PyObject* order_object, PyObject* planes_object,
                        Index sampled_blocks, Index sampled_passes) {
  const auto order = arrays.vector<const std::int32_t>(order_object, "order");
  const auto planes = arrays.matrix<const std::uint64_t>(planes_object, "planes");
  require(planes.has_shape((order.columns + kSieveBlock - 1) / kSieveBlock, kPlanes * kSieveBlock / 64) &&
              planes.rows <= INT32_MAX / kSieveBlock && sampled_blocks >= 0 && sampled_blocks <= planes.rows,
          "the planes do not match their order or their sample");
  return {planes, order.data, order.columns, sampled_blocks, sampled_passes};
}

// Uninitialised memory that starts on a cache line.
template <class T>
class Scratch {
 public:
  explicit Scratch(Index size) : memory_(new T[size + kLineBytes]) {}
  T* data() const {
    const auto address = reinterpret_cast<std::uintptr_t>(memory_.get());
    return memory_.get() + (-address % kLineBytes) / sizeof(T);
  }

 private:
  std::unique_ptr<T[]> memory_;
};

// X, with contiguous rows or contiguous columns.
template <class T>
class DenseInput {
 public:
  DenseInput(Arrays& arrays, PyObject* object) : DenseInput(arrays.strided<const T>(object, 2, "X")) {}

  // Calls kernel(rows of X, sink for those rows) until all rows are done.
  template <class Kernel>
  Status each_batch(const Kernels<T>& kernels, Sink<T> sink, Kernel kernel) const {
    if (!transposed_) return kernel(Rows<const T>{data_, rows, columns, stride_}, sink);
    const Rows<T> out = sink.out;
    Status status = kOk;
    for (Index row = 0; row < rows; row += batch_) {
      const Index count = std::min(batch_, rows - row);
      kernels.transpose({data_ + row, columns, count, stride_}, {copy_.data(), count, columns, pitch_});
      sink.out = {out[row], count, out.columns, out.stride};
      status = std::max(status, kernel(Rows<const T>{copy_.data(), count, columns, pitch_}, sink));
      if (sink.offsets) sink.offsets += count;
      if (sink.gains) sink.gains += count;
    }
    return status;
  }

  bool has_contiguous_columns() const { return transposed_; }
  Rows<const T> contiguous_columns() const { return {data_, columns, rows, stride_}; }

  const Index rows, columns;

 private:
  static constexpr Index kLine = kLineBytes / sizeof(T);

  explicit DenseInput(const Py_buffer& v)
      : rows(v.shape[0]),
        columns(v.shape[1]),
        transposed_(!is_contiguous(v, 1)),
        data_(static_cast<const T*>(v.buf)),
        stride_(v.strides[transposed_] / Index(sizeof(T))),
        pitch_(columns < kLine ? columns : ((columns + kLine - 1) / kLine | 1) * kLine),
        batch_(transposed_ ? std::min(rows, batch_for(pitch_ * sizeof(T))) : 0),
        copy_(batch_ * pitch_) {
    require(!transposed_ || is_contiguous(v, 0), "X is contiguous along neither axis");
  }

  // Several cache lines of each column, while the copy fits the L2 cache or so.
  static Index batch_for(Index row_bytes) {
    if (row_bytes > (1 << 21)) return 1;
    return std::clamp<Index>((1 << 19) / row_bytes / kLine, 1, 48) * kLine;
  }

  const bool transposed_;
  const T* const data_;
  // The copy's rows are an odd number of cache lines apart, to use all cache sets.
  const Index stride_, pitch_, batch_;
  const Scratch<T> copy_;
};

}  // namespace triplespin
