// The module _kernels. _kernels.pyi documents its functions.
#include <chrono>
#include <exception>
#include <thread>
#include <vector>

#include "arguments.hpp"

namespace triplespin {
namespace {

struct Available {
  const char* name;
  const InstructionSet* kernels;
};

// The quickest first.
std::vector<Available> detect() {
  std::vector<Available> found;
#ifdef __x86_64__
  __builtin_cpu_init();
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma") &&
      __builtin_cpu_supports("popcnt")) {
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl"))
      found.push_back({"avx512", &avx512::kKernels});
    found.push_back({"avx2", &avx2::kKernels});
  }
#endif
  found.push_back({"baseline", &baseline::kKernels});
  return found;
}

const std::vector<Available> kAvailable = detect();

const InstructionSet& find(const char* name) {
  for (const Available& set : kAvailable)
    if (std::strcmp(set.name, name) == 0) return *set.kernels;
  throw Refusal{PyExc_ValueError, std::string("this CPU has no instruction set ") + name};
}

// Once the interpreter is ending, Python before 3.14 unwinds the stack of a thread that asks
// for the GIL. That would release our arrays without the GIL, so the thread sleeps here until
// the process ends, as it does in later versions. Never call this from a destructor.
void take_gil(PyThreadState* thread) {
  struct SleepIfUnwound {
    bool returned = false;
    ~SleepIfUnwound() {
      while (!returned) std::this_thread::sleep_for(std::chrono::hours(1));
    }
  } guard;
  PyEval_RestoreThread(thread);
  guard.returned = true;
}

template <class Work>
PyObject* without_gil(Work work) {
  Status status = kOk;
  std::exception_ptr error;
  PyThreadState* const thread = PyEval_SaveThread();
  try {
    status = work();
  } catch (...) {
    error = std::current_exception();
  }
  take_gil(thread);
  if (error) std::rethrow_exception(error);
  require(status != kBadIndex, "an index is out of range");
  return PyBool_FromLong(status == kOk);
}

struct SpinCall {
  template <class T>
  static PyObject* run(const Kernels<T>& kernels, Arrays& arrays, PyObject* first, PyObject* rest) {
    PyObject *signs, *input_weights, *weights_object, *sink_object;
    int prune;
    long long block_rows;
    parse(rest, "OLOpOO", &signs, &block_rows, &input_weights, &prune, &weights_object, &sink_object);
    const DenseInput<T> x(arrays, first);
    const auto sink = read_sink<T>(arrays, sink_object, x.rows);
    Spin<T> matrix = read_spin<T>(arrays, signs, 3, block_rows, input_weights, x.columns, sink.count);
    const Index n = matrix.size;
    matrix.prune = prune;
    if (weights_object != Py_None) {
      Rows<const T>& weights = matrix.weights = arrays.matrix<const T>(weights_object, "weights");
      require(weights.rows == 1 || weights.rows == matrix.signs[0].rows,
              "weights needs one row, or one a block");
      require(weights.columns == n || weights.columns == std::min(n, kMaxTile),
              "weights must be as long as a block, or 256");
      if (weights.rows == 1) weights.stride = 0;
    }
    const Scratch<T> scratch(n + std::max(n, kGroup));
    const auto kernel = [&](Rows<const T> rows, const Sink<T>& to) {
      return kernels.spin(rows, matrix, to, scratch.data());
    };
    return without_gil([&] { return x.each_batch(kernels, sink, kernel); });
  }
};

struct SpinToeplitzCall {
  template <class T>
  static PyObject* run(const Kernels<T>& kernels, Arrays& arrays, PyObject* first, PyObject* rest) {
    PyObject *signs, *input_weights, *table, *roots_object, *sink_object;
    int mirrored;
    long long block_rows;
    parse(rest, "OLOOOpO", &signs, &block_rows, &input_weights, &table, &roots_object, &mirrored,
          &sink_object);
    const DenseInput<T> x(arrays, first);
    const auto sink = read_sink<T>(arrays, sink_object, x.rows);
    Spin<T> matrix = read_spin<T>(arrays, signs, 2, block_rows, input_weights, x.columns, sink.count);
    matrix.weights = arrays.matrix<const T>(table, "table");
    require(matrix.weights.rows == matrix.signs[0].rows && matrix.weights.columns == 4 * matrix.size,
            "the table needs a row of 4 n numbers a block");
    const T* const roots = read_roots<T>(arrays, roots_object, matrix.size);
    const Scratch<T> scratch(3 * matrix.size);
    const auto kernel = [&](Rows<const T> rows, const Sink<T>& to) {
      return kernels.spin_toeplitz(rows, matrix, roots, mirrored, to, scratch.data());
    };
    return without_gil([&] { return x.each_batch(kernels, sink, kernel); });
  }
};

struct TabulateCall {
  template <class T>
  static PyObject* run(const Kernels<T>& kernels, Arrays& arrays, PyObject* first, PyObject* rest) {
    PyObject* roots_object;
    parse(rest, "O", &roots_object);
    const auto table = arrays.matrix<T>(first, "table");
    require(is_power_of_two(table.columns) && table.columns >= 4 * kMinBlock,
            "the table needs rows of 4 n numbers");
    const T* const roots = read_roots<T>(arrays, roots_object, table.columns / 4);
    const Scratch<T> scratch(table.columns / 2);
    return without_gil([&] { return kernels.tabulate(table, roots, scratch.data()), kOk; });
  }
};

struct TransposeCall {
  template <class T>
  static PyObject* run(const Kernels<T>& kernels, Arrays& arrays, PyObject* first, PyObject* rest) {
    PyObject* out_object;
    parse(rest, "O", &out_object);
    const auto a = arrays.matrix<const T>(first, "A");
    const auto out = arrays.matrix<T>(out_object, "out");
    require(a.rows == out.columns && a.columns == out.rows, "out is not the shape of A.T");
    return without_gil([&] { return kernels.transpose(a, out), kOk; });
  }
};

struct ProductCall {
  template <class T>
  static PyObject* run(const Kernels<T>& kernels, Arrays& arrays, PyObject* first, PyObject* rest) {
    PyObject *panels_object, *sink_object;
    parse(rest, "OO", &panels_object, &sink_object);
    const DenseInput<T> x(arrays, first);
    const auto sink = read_sink<T>(arrays, sink_object, x.rows);
    const auto panels = read_panels<T>(arrays, panels_object, sink.count);
    require(x.columns == panels.features, "X does not fit the panels");
    const Scratch<T> scratch(kPatchRows * kPatchStride);
    if (x.has_contiguous_columns() && x.rows >= kPatchRows && sink.count <= kFewRows)
      return without_gil(
          [&] { return kernels.product_columns(x.contiguous_columns(), panels, sink, scratch.data()); });
    const auto kernel = [&](Rows<const T> rows, const Sink<T>& to) {
      return kernels.product(rows, panels, to, scratch.data());
    };
    return without_gil([&] { return x.each_batch(kernels, sink, kernel); });
  }
};

struct ProductCsrCall {
  template <class T, class I, class Kernel>
  static PyObject* with(Kernel kernel, Arrays& arrays, PyObject* data, PyObject* const* rest) {
    const auto x = read_csr<T, I>(arrays, data, rest[0], rest[1]);
    const auto sink = read_sink<T>(arrays, rest[3], x.rows);
    const auto columns = arrays.matrix<const T>(rest[2], "columns");
    require(columns.columns >= sink.count && columns.columns * sizeof(T) % kLineBytes == 0,
            "each column needs all matrix rows, padded to a multiple of 64 bytes");
    const Scratch<T> scratch(kPatchColumns);
    return without_gil([&] { return kernel(x, columns, sink, scratch.data()); });
  }

  template <class T>
  static PyObject* run(const Kernels<T>& kernels, Arrays& arrays, PyObject* first, PyObject* rest) {
    PyObject* objects[4];
    parse(rest, "OOOO", objects, objects + 1, objects + 2, objects + 3);
    return arrays.is<std::int32_t>(objects[0])
               ? with<T, std::int32_t>(kernels.product_csr32, arrays, first, objects)
               : with<T, std::int64_t>(kernels.product_csr64, arrays, first, objects);
  }
};

struct ActivateCall {
  template <class T>
  static PyObject* run(const Kernels<T>& kernels, Arrays& arrays, PyObject* first, PyObject* rest) {
    PyObject* sink_object;
    parse(rest, "O", &sink_object);
    const auto y = arrays.matrix<const T>(first, "Y");
    const auto sink = read_sink<T>(arrays, sink_object, y.rows);
    require(y.columns == sink.count, "Y needs one column for each matrix row");
    return without_gil([&] { return kernels.activate(y, sink); });
  }
};

struct SweepCall {
  template <class S>
  static PyObject* run(const Kernels<S>& kernels, Arrays& arrays, PyObject* first, PyObject* rest) {
    int single;
    PyObject *v, *weights, *labels, *probabilities, *z, *g;
    parse(rest, "pOOOOOO", &single, &v, &weights, &labels, &probabilities, &z, &g);
    const auto x = arrays.matrix<const S>(first, "X");
    Sweep job{arrays.matrix<const double>(v, "V"), {}, arrays.matrix<double>(z, "Z"),
              arrays.matrix<double>(g, "G")};
    const Index classes = job.v.rows;
    require(x.columns >= 16 && classes >= 1 && classes <= kMaxSweepClasses,
            "a sweep needs 16 features or more, and from 1 to 32 classes");
    require(job.v.has_shape(classes, x.columns + 1) && job.g.has_shape(classes, x.columns + 1) &&
                job.z.has_shape(classes, x.rows), "V, Z or G does not fit X");
    job.link.weights = arrays.exactly<const double>(weights, x.rows, "weights");
    if (labels != Py_None) {
      job.link.labels = arrays.exactly<const std::int32_t>(labels, x.rows, "labels");
    } else if (probabilities == Py_None) {
      require(classes == 1 || classes % 2 == 0, "V needs as many coefficients as directions");
    } else {
      job.link.probabilities = arrays.matrix<const double>(probabilities, "probabilities");
      require(job.link.probabilities.has_shape(classes, x.rows), "probabilities does not fit Z");
    }
    const Index size = 2 * classes * sweep_pitch(x.columns);
    if (single) {
      const Scratch<S> scratch(size);
      return without_gil([&] { return kernels.sweep(x, job, scratch.data()), kOk; });
    }
    const Scratch<double> scratch(size);
    return without_gil([&] { return kernels.sweep_in_double(x, job, scratch.data()), kOk; });
  }
};

struct HalfGramCsrCall {
  template <class T>
  static PyObject* run(const Kernels<T>& kernels, Arrays& arrays, PyObject* first, PyObject* rest) {
    PyObject *indices, *indptr, *weights_object, *out_object;
    parse(rest, "OOOO", &indices, &indptr, &weights_object, &out_object);
    const auto x = read_csr<T, std::int32_t>(arrays, first, indices, indptr);
    const T* const weights = arrays.exactly<const T>(weights_object, x.rows, "weights");
    const auto out = arrays.matrix<T>(out_object, "out");
    require(out.rows == out.columns, "out must be square");
    return without_gil([&] { return kernels.half_gram_csr(x, weights, out); });
  }
};

struct FindSlotsCall {
  template <class T>
  static PyObject* run(const Kernels<T>& kernels, Arrays& arrays, PyObject* first, PyObject* rest) {
    PyObject *keys_object, *out_object;
    parse(rest, "OO", &keys_object, &out_object);
    const auto y = arrays.matrix<const float>(first, "Y");
    const Keys keys = read_keys(keys_object, y.columns);
    const auto out = arrays.matrix<std::int32_t>(out_object, "out");
    require(out.has_shape(y.rows, keys.tables), "out needs a slot a row and table");
    return without_gil([&] { return kernels.find_slots(y, keys, out), kOk; });
  }
};

struct ShortlistCall {
  template <class T>
  static PyObject* run(const Kernels<T>& kernels, Arrays& arrays, PyObject* first, PyObject* rest) {
    PyObject *own, *keys, *offsets, *ids, *order, *planes, *codes, *chords, *blocked, *out_object;
    long long budget, sampled_blocks, sampled_passes, wanted;
    parse(rest, "OOOOOOOOOLLLLO", &own, &keys, &offsets, &ids, &order, &planes, &codes, &chords,
          &blocked, &budget, &sampled_blocks, &sampled_passes, &wanted, &out_object);
    const auto y = arrays.matrix<const float>(first, "Y");
    const auto query_codes = arrays.matrix<const std::uint8_t>(own, "query_codes");
    const auto points = arrays.matrix<const std::uint8_t>(codes, "codes");
    const auto out = arrays.matrix<std::uint64_t>(out_object, "out");
    require(y.columns >= kPlanes, "Y needs a column for each plane");
    const Search job{read_keys(keys, budget ? y.columns : INT32_MAX),
                     read_sieve(arrays, order, planes, sampled_blocks, sampled_passes),
                     arrays.matrix<const std::int32_t>(offsets, "offsets"),
                     arrays.matrix<const std::int32_t>(ids, "ids"),
                     points,
                     arrays.exactly<const float>(chords, 8 * (kCodeBytes - 4) + 1, "chords"),
                     arrays.exactly<const std::uint8_t>(blocked, (points.rows + 7) / 8, "blocked"),
                     budget,
                     wanted};
    require(query_codes.has_shape(y.rows, kCodeBytes) && points.columns == kCodeBytes &&
                points.rows <= INT32_MAX, "the codes have the wrong shape");
    require(job.offsets.has_shape(job.keys.tables, (Index(1) << job.keys.total_bits) + 1) &&
                job.ids.rows == job.keys.tables, "the tables do not match the keys");
    require(budget >= 0 && budget <= INT32_MAX && out.rows == y.rows && out.columns <= INT32_MAX,
            "the budget or out is out of range");
    return without_gil([&] { return kernels.shortlist(y, query_codes, job, out); });
  }
};

struct CentreCall {
  template <class T>
  static PyObject* run(const Kernels<T>& kernels, Arrays& arrays, PyObject* first, PyObject* rest) {
    PyObject *scales, *centre, *out;
    double factor;
    parse(rest, "OOdO", &scales, &centre, &factor, &out);
    const auto x = arrays.matrix<const T>(first, "X");
    const Centring job{scales == Py_None ? nullptr : arrays.exactly<const double>(scales, x.rows, "scales"),
                       arrays.exactly<const double>(centre, x.columns, "centre"), factor,
                       arrays.matrix<float>(out, "out")};
    require(job.out.has_shape(x.rows, x.columns), "out is not the shape of X");
    return without_gil([&] { return kernels.centre(x, job), kOk; });
  }
};

struct PairDistancesCall {
  template <class T>
  static PyObject* run(const Kernels<T>& kernels, Arrays& arrays, PyObject* first, PyObject* rest) {
    PyObject *scales, *queries, *rows, *columns, *out_object;
    parse(rest, "OOOOO", &scales, &queries, &rows, &columns, &out_object);
    const auto x = arrays.matrix<const T>(first, "X");
    const auto out = arrays.vector<double>(out_object, "out");
    const Pairs job{arrays.matrix<const double>(queries, "Q"),
                    scales == Py_None ? nullptr : arrays.exactly<const double>(scales, x.rows, "scales"),
                    arrays.exactly<const Index>(rows, out.columns, "rows"),
                    arrays.exactly<const Index>(columns, out.columns, "columns"),
                    out.data,
                    out.columns};
    require(job.queries.columns == x.columns, "Q and X differ in width");
    return without_gil([&] { return kernels.pair_distances(x, job); });
  }
};

template <bool Transform>
struct InPlaceCall {
  template <class T>
  static PyObject* run(const Kernels<T>& kernels, Arrays& arrays, PyObject* first, PyObject* rest) {
    PyObject* signs_object;
    parse(rest, "O", &signs_object);
    const auto a = arrays.matrix<T>(first, "A");
    require(is_power_of_two(a.columns) && a.columns >= kMinBlock,
            "the block size must be a power of two from 64");
    Signs signs{nullptr, 1, 0, 0};
    if (signs_object != Py_None) {
      signs = arrays.matrix<const std::uint8_t>(signs_object, "signs");
      require(signs.rows >= 1 && signs.columns == a.columns / 8, "signs needs a bit a column");
    }
    return without_gil([&] {
      (Transform ? kernels.hadamard : kernels.flip)(a, signs);
      return kOk;
    });
  }
};

// Every function takes an instruction set, then an array whose dtype picks the kernel.
template <class Call>
PyObject* entry(PyObject*, PyObject* args) {
  using Owned = std::unique_ptr<PyObject, decltype(&Py_DecRef)>;
  const Owned head(PyTuple_GetSlice(args, 0, 2), Py_DecRef);
  const Owned rest(PyTuple_GetSlice(args, 2, PY_SSIZE_T_MAX), Py_DecRef);
  if (!head || !rest) return nullptr;
  try {
    const char* name;
    PyObject* first;
    parse(head.get(), "sO", &name, &first);
    const InstructionSet& set = find(name);
    Arrays arrays;
    return arrays.is<float>(first) ? Call::run(set.float32, arrays, first, rest.get())
                                   : Call::run(set.float64, arrays, first, rest.get());
  } catch (const Refusal& refusal) {
    if (refusal.type) PyErr_SetString(refusal.type, refusal.message.c_str());
    return nullptr;
  } catch (const std::bad_alloc&) {
    return PyErr_NoMemory();
  }
}

PyObject* instruction_sets(PyObject*, PyObject*) {
  PyObject* names = PyTuple_New(kAvailable.size());
  for (std::size_t i = 0; names && i < kAvailable.size(); ++i) {
    PyObject* name = PyUnicode_FromString(kAvailable[i].name);
    if (!name || PyTuple_SetItem(names, i, name) < 0) Py_CLEAR(names);
  }
  return names;
}

PyMethodDef methods[] = {{"instruction_sets", instruction_sets, METH_NOARGS, nullptr},
                         {"spin", entry<SpinCall>, METH_VARARGS, nullptr},
                         {"spin_toeplitz", entry<SpinToeplitzCall>, METH_VARARGS, nullptr},
                         {"tabulate", entry<TabulateCall>, METH_VARARGS, nullptr},
                         {"transpose", entry<TransposeCall>, METH_VARARGS, nullptr},
                         {"sweep", entry<SweepCall>, METH_VARARGS, nullptr},
                         {"half_gram_csr", entry<HalfGramCsrCall>, METH_VARARGS, nullptr},
                         {"find_slots", entry<FindSlotsCall>, METH_VARARGS, nullptr},
                         {"shortlist", entry<ShortlistCall>, METH_VARARGS, nullptr},
                         {"centre", entry<CentreCall>, METH_VARARGS, nullptr},
                         {"pair_distances", entry<PairDistancesCall>, METH_VARARGS, nullptr},
                         {"product", entry<ProductCall>, METH_VARARGS, nullptr},
                         {"product_csr", entry<ProductCsrCall>, METH_VARARGS, nullptr},
                         {"activate", entry<ActivateCall>, METH_VARARGS, nullptr},
                         {"hadamard", entry<InPlaceCall<true>>, METH_VARARGS, nullptr},
                         {"flip", entry<InPlaceCall<false>>, METH_VARARGS, nullptr},
                         {nullptr, nullptr, 0, nullptr}};

// The module has no state that changes, and each call has its own scratch.
PyModuleDef_Slot slots[] = {
#ifdef Py_GIL_DISABLED
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
    {0, nullptr}};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_kernels", nullptr, 0, methods, slots, nullptr, nullptr, nullptr};

}  // namespace
}  // namespace triplespin

PyMODINIT_FUNC PyInit__kernels() { return PyModuleDef_Init(&triplespin::definition); }
