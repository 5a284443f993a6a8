// The module _kernels, and the choice of instruction set. _kernels.pyi documents its functions.
#include "bindings.hpp"

#include <chrono>
#include <thread>

namespace triplespin {
namespace {

// Names and kernels, the quickest first.
auto detect_instruction_sets() {
  std::vector<std::pair<const char*, const InstructionSet*>> found;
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

const auto kAvailable = detect_instruction_sets();

PyObject* instruction_sets(PyObject*, PyObject*) {
  PyObject* names = PyTuple_New(kAvailable.size());
  for (std::size_t i = 0; names && i < kAvailable.size(); ++i) {
    PyObject* name = PyUnicode_FromString(kAvailable[i].first);
    if (!name || PyTuple_SetItem(names, i, name) < 0) Py_CLEAR(names);
  }
  return names;
}

int add_bindings(PyObject* module) {
  for (PyMethodDef* table :
       {transform_bindings, logistic_bindings, search_bindings, hinge_bindings,
        lasso_bindings, scan_bindings})
    if (PyModule_AddFunctions(module, table) < 0) return -1;
  return 0;
}

PyMethodDef methods[] = {{"instruction_sets", instruction_sets, METH_NOARGS, nullptr}, {}};

PyModuleDef_Slot slots[] = {
    {Py_mod_exec, reinterpret_cast<void*>(add_bindings)},
#ifdef Py_GIL_DISABLED
    // The module has no state that changes, and each call has its own scratch.
    {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
    {}};

PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_kernels", nullptr, 0, methods, slots, nullptr, nullptr, nullptr};

}  // namespace

const InstructionSet& find_instruction_set(const char* name) {
  for (const auto& [known, kernels] : kAvailable)
    if (std::strcmp(known, name) == 0) return *kernels;
  refuse(PyExc_ValueError, std::string("this CPU has no instruction set ") + name);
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

}  // namespace triplespin

PyMODINIT_FUNC PyInit__kernels() { return PyModuleDef_Init(&triplespin::definition); }
