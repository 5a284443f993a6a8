// How a Python call reaches a routine. A binding is a function template
//
//     template <class T> PyObject* name(const Kernels<T>&, Arguments&)
//
// that takes and checks its arguments and ends in `run`. BINDING(name) lists it in a table.
#pragma once

#include "arguments.hpp"  // first, since it includes Python.h

#include <exception>

#include "api.hpp"

namespace triplespin {

// These two are in module.cpp and gil.cpp, and each table in its topic's *_bindings.cpp.
const InstructionSet& find_instruction_set(const char* name);
void take_gil(PyThreadState* thread);
extern PyMethodDef transform_bindings[], logistic_bindings[], search_bindings[], box_bindings[],
    lasso_bindings[], scan_bindings[], gaussian_process_bindings[];

// For the search of the cells and the scan of bits.
inline SignCodes take_sign_codes(Arguments fields, Index count, Index width) {
  const Index blocks = divide_up(count, kBlockPoints);
  return {fields.take_matrix<const std::uint8_t>("signs", blocks, width / 8 * kBlockPoints),
          fields.take_vector<const float>("lengths", blocks * kBlockPoints)};
}

// Calls kernel(inputs...) without the GIL. Returns to Python whether all results were finite.
template <class Kernel, class... Inputs>
PyObject* run(const Arguments& args, Kernel kernel, const Inputs&... inputs) {
  args.require_end();
  Status status = kOk;
  std::exception_ptr error;
  PyThreadState* const thread = PyEval_SaveThread();
  try {
    if constexpr (std::is_void_v<decltype(kernel(inputs...))>) kernel(inputs...);
    else status = kernel(inputs...);
  } catch (...) {
    error = std::current_exception();
  }
  take_gil(thread);
  if (error) std::rethrow_exception(error);
  require(status != kBadIndex, "an index is out of range");
  return PyBool_FromLong(status == kOk);
}

// Leaves Python to raise what the function throws.
template <PyObject* (*Function)(PyObject* tuple)>
PyObject* guarded(PyObject*, PyObject* tuple) {
  try {
    return Function(tuple);
  } catch (const PythonError&) {
    return nullptr;
  } catch (const std::bad_alloc&) {
    return PyErr_NoMemory();
  }
}

// Most functions take an instruction set, then an array whose dtype picks the routines.
template <auto ForFloat, auto ForDouble>
PyObject* dispatch(PyObject* tuple) {
  std::forward_list<Buffer> held;
  Arguments args(tuple, held);
  const InstructionSet& set = find_instruction_set(args.take_text());
  return args.next_holds<float>() ? ForFloat(set.float32, args) : ForDouble(set.float64, args);
}

#define BINDING(name) {#name, guarded<dispatch<name<float>, name<double>>>, METH_VARARGS, nullptr}
#define PLAIN_BINDING(name) {#name, guarded<name>, METH_VARARGS, nullptr}

}  // namespace triplespin
