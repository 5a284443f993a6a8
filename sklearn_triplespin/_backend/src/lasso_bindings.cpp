// The checks of the routines in lasso_api.hpp.
#include "bindings.hpp"

namespace triplespin {
namespace {

Sweeps take_sweeps(Arguments& args) {
  Arguments fields = args.take_tuple();
  return {fields.take_integer(), fields.take_real(), fields.take_real(),
          args.take_vector<double>("falls", 2)};
}

template <class T>
PyObject* descend_gram(const Kernels<T>& kernels, Arguments& args) {
  const auto gram = args.take_matrix<const T>("gram");
  require(gram.rows == gram.columns, "gram must be square");
  const GramLasso<T> problem{gram, args.take_vector<double>("gradient", gram.rows),
                             args.take_vector<const double>("thresholds", gram.rows),
                             args.take_vector<double>("x", gram.rows)};
  const Sweeps sweeps = take_sweeps(args);
  return run(args, kernels.lasso.descend_gram, problem, sweeps);
}

template <class T>
PyObject* descend_columns(const Kernels<T>& kernels, Arguments& args) {
  const auto columns = args.take_csr<Index>(args.take_vector<const T>("data"));
  const auto weights = args.take_vector<const double>("weights");
  const auto p = args.take_matrix<const double>("P");
  require(p.columns == weights.columns && p.columns > 0 && columns.rows >= 0,
          "P and the weights differ in length");
  const ColumnLasso<T> problem{columns,
                               weights.data,
                               p,
                               args.take_vector<const double>("ridge", columns.rows),
                               args.take_matrix<const double>("gradient", p.rows, columns.rows),
                               args.take_matrix<const double>("thresholds", p.rows, columns.rows),
                               args.take_real(),
                               args.take_matrix<double>("x", p.rows, columns.rows)};
  const Sweeps sweeps = take_sweeps(args);
  return run(args, kernels.lasso.descend_columns, problem, sweeps);
}

}  // namespace

PyMethodDef lasso_bindings[] = {BINDING(descend_gram), BINDING(descend_columns), {}};

}  // namespace triplespin
