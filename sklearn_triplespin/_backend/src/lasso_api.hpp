// What lasso_bindings.cpp hands to the routines of coordinate descent. See lasso.py.
#pragma once

#include "views.hpp"

namespace triplespin {

struct Sweeps {
  Index most;
  double tolerance, floor;
  double* falls;  // in all, and in the last sweep
};

template <class T>
struct GramLasso {
  Rows<const T> gram;
  double* gradient;
  const double* thresholds;
  double* x;
};

// The "rows" of `columns` are those of the transposed design.
template <class T>
struct ColumnLasso {
  Csr<T, Index> columns;
  const double* weights;
  Rows<const double> p;
  const double* ridge;
  Rows<const double> gradient, thresholds;
  double max_change;
  Rows<double> x;
};

template <class T>
struct LassoKernels {
  void (*descend_gram)(const GramLasso<T>&, const Sweeps&);
  Status (*descend_columns)(const ColumnLasso<T>&, const Sweeps&);
};

}  // namespace triplespin
