// The module _kernels, and the choice of instruction set. _kernels.pyi documents its functions.
#include "bindings.hpp"

#include "cpu.hpp"

namespace triplespin {
namespace {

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
       {transform_bindings, logistic_bindings, search_bindings, box_bindings,
        lasso_bindings, scan_bindings, gaussian_process_bindings})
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

PythonError::~PythonError() = default;

const InstructionSet& find_instruction_set(const char* name) {
  for (const auto& [known, kernels] : kAvailable)
    if (std::strcmp(known, name) == 0) return *kernels;
  refuse(PyExc_ValueError, std::string("this CPU has no instruction set ") + name);
}

}  // namespace triplespin

PyMODINIT_FUNC PyInit__kernels() { return PyModuleDef_Init(&triplespin::definition); }
