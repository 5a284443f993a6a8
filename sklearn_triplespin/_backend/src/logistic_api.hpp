// What logistic_bindings.cpp hands to the routines of logistic regression.
#pragma once

#include "views.hpp"

namespace triplespin {

// A row of X must fill the widest vector, and a batch's logits lie on the stack.
constexpr Index kMinPassFeatures = 16, kMaxPassVectors = 32;

// `vectors` and `total` have a last column for the intercept.
template <class T>
struct Pass {
  Rows<const T> x;
  Rows<const double> vectors;  // that multiply X
  const double* weights;       // one for each row of X
  Rows<double> total;          // a row for each class, which the pass adds to
};

template <class T>
struct LogisticPasses {
  void (*gradient)(const Pass<T>&, const std::int32_t* labels, Rows<double> logits);
  void (*hessian_product)(const Pass<T>&, Rows<const double> curvature, Rows<double> changes);
  void (*hessian_product_at)(const Pass<T>&);
};

template <class T>
struct LogisticKernels {
  LogisticPasses<T> in_type_of_x, in_double;  // by the type of their arithmetic
  Status (*half_gram_csr)(Csr<T, std::int32_t> x, const T* weights, Rows<T> out);
};

}  // namespace triplespin
