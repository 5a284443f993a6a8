// What box_bindings.cpp hands to the routine that minimises a quadratic in a box.
#pragma once

#include "views.hpp"

namespace triplespin {

// A coordinate's number takes the place of the lowest bits of its violation.
constexpr Index kMaxCoordinates = 1 << 20;

// box.py states the problem.
template <class T>
struct BoxProblem {
  Rows<const T> gram;
  const double *ridge, *lower, *upper;
  double *a, *residuals;
};

template <class T>
struct BoxKernels {
  bool (*descend_coordinates)(const BoxProblem<T>&, double tol, Index max_updates);
};

}  // namespace triplespin
