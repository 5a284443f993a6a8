// The checks of the routines in logistic_api.hpp.
#include "bindings.hpp"

namespace triplespin {
namespace {

// Takes X, the vectors, weights and total.
template <class T>
Pass<T> take_pass(Arguments& args, Index vectors_per_class) {
  const auto x = args.take_matrix<const T>("X");
  const auto vectors = args.take_matrix<const double>("V");
  const auto weights = args.take_vector<const double>("weights", x.rows);
  const auto total =
      args.take_matrix<double>("total", vectors.rows / vectors_per_class, x.columns + 1);
  require(x.columns >= kMinPassFeatures && vectors.rows >= 1 && vectors.rows <= kMaxPassVectors,
          "a pass needs 16 features or more, and from 1 to 32 vectors");
  require(vectors.columns == total.columns && vectors.rows % vectors_per_class == 0,
          "V has the wrong shape");
  return {x, vectors, weights, total};
}

template <class T>
const LogisticPasses<T>& take_precision(const Kernels<T>& kernels, Arguments& args) {
  return args.take_flag() ? kernels.logistic.in_double : kernels.logistic.in_type_of_x;
}

template <class T>
PyObject* logistic_gradient(const Kernels<T>& kernels, Arguments& args) {
  const Pass<T> pass = take_pass<T>(args, 1);
  const auto labels = args.take_vector<const std::int32_t>("labels", pass.x.rows);
  const auto logits = args.take_matrix<double>("logits", pass.total.rows, pass.x.rows);
  return run(args, take_precision(kernels, args).gradient, pass, labels, logits);
}

template <class T>
PyObject* logistic_hessian_product(const Kernels<T>& kernels, Arguments& args) {
  const Pass<T> pass = take_pass<T>(args, 1);
  const auto curvature = args.take_matrix<const double>("curvature", pass.total.rows, pass.x.rows);
  const auto changes = args.take_matrix<double>("changes", pass.total.rows, pass.x.rows);
  return run(args, take_precision(kernels, args).hessian_product, pass, curvature, changes);
}

template <class T>
PyObject* logistic_hessian_product_at(const Kernels<T>& kernels, Arguments& args) {
  const Pass<T> pass = take_pass<T>(args, 2);
  return run(args, take_precision(kernels, args).hessian_product_at, pass);
}

template <class T>
PyObject* half_gram_csr(const Kernels<T>& kernels, Arguments& args) {
  const auto x = args.take_csr<std::int32_t>(args.take_vector<const T>("data"));
  const T* const weights = args.take_vector<const T>("weights", x.rows);
  const auto out = args.take_matrix<T>("out");
  require(out.rows == out.columns, "out must be square");
  return run(args, kernels.logistic.half_gram_csr, x, weights, out);
}

}  // namespace

PyMethodDef logistic_bindings[] = {
    BINDING(logistic_gradient), BINDING(logistic_hessian_product),
    BINDING(logistic_hessian_product_at), BINDING(half_gram_csr), {}};

}  // namespace triplespin
