// What hinge_bindings.cpp hands to the kernel that solves the dual of the squared hinge.
#pragma once

#include "views.hpp"

namespace triplespin {

// A coordinate's number takes the place of the lowest bits of its violation.
constexpr Index kMaxCoordinates = 1 << 20;

// hinge.py states the problem.
template <class T>
struct HingeBlock {
  Rows<const T> gram;
  const double *ridge, *y;
  double *a, *residuals;
};

template <class T>
struct HingeKernels {
  bool (*descend_coordinates)(const HingeBlock<T>&, double tol, Index max_updates);
};

}  // namespace triplespin
