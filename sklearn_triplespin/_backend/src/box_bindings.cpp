// The checks of the routine in box_api.hpp.
#include "bindings.hpp"

namespace triplespin {
namespace {

template <class T>
PyObject* descend_coordinates(const Kernels<T>& kernels, Arguments& args) {
  const auto gram = args.take_matrix<const T>("gram");
  const Index n = gram.rows;
  require(gram.columns == n && n >= 1 && n <= kMaxCoordinates,
          "gram must be square, with from 1 to 2^20 rows");
  const BoxProblem<T> block{gram, args.take_vector<const double>("ridge", n),
                            args.take_vector<const double>("lower", n),
                            args.take_vector<const double>("upper", n),
                            args.take_vector<double>("a", n),
                            args.take_vector<double>("residuals", n)};
  const double tol = args.take_real();
  const Index max_updates = args.take_integer();
  bool converged = false;
  Py_DecRef(
      run(args, [&] { converged = kernels.box.descend_coordinates(block, tol, max_updates); }));
  return PyBool_FromLong(converged);
}

}  // namespace

PyMethodDef box_bindings[] = {BINDING(descend_coordinates), {}};

}  // namespace triplespin
