// The checks of the routines in gaussian_process_api.hpp.
#include "bindings.hpp"
#include "formula_arguments.hpp"

namespace triplespin {
namespace {

template <class T>
TrainingBlocks<T> take_training_blocks(Arguments& args) {
  const auto rows = args.take_matrix<const T>("rows");
  const auto targets = args.take_matrix<const T>("targets");
  require(targets.rows == rows.rows && targets.columns >= 1, "targets has the wrong shape");
  const T* const noise = args.take_vector<const T>("noise", rows.rows);
  const Index size = args.take_integer();
  require(size >= 1 && size <= rows.rows && rows.rows % size == 0, "rows must be whole blocks");
  return {rows, targets, noise, rows.rows / size, size};
}

template <class T>
PyObject* condition_blocks(const Kernels<T>& kernels, Arguments& args) {
  const auto blocks = take_training_blocks<T>(args);
  const auto queries = args.take_matrix<const T>("queries", blocks.count, blocks.rows.columns);
  const auto formula = take_formula<T>(args, queries.columns);
  Conditionals<T> out = {};
  out.whitened =
      args.take_matrix<T>("whitened", blocks.count, (1 + blocks.targets.columns) * blocks.size);
  if (!args.take_none()) out.weights = args.take_matrix<T>("weights", blocks.count, blocks.size);
  return run(args, kernels.gaussian_process.condition_blocks, blocks, queries, formula, out);
}

template <class T>
RadialSum<T> take_radial_sum(Arguments& args, Index features) {
  const auto terms = take_formula<T>(args, features);
  const Measure<T> measure = terms.measures.back();
  const bool is_distance = measure.term == kSquaredGap && measure.end - measure.begin == features;
  require(terms.measures.size() == 1 && is_distance && !measure.weights,
          "the one measure must be the squared distance");
  for (const Step<T>& step : terms.steps) {
    const bool is_profile = step.operation == kHalving || step.operation == kMatern;
    require(is_profile && step.a == 0, "a term must be radial");
  }
  const T* const weights = args.take_vector<const T>("weights", terms.steps.size());
  return {terms, weights, T(args.take_real())};
}

template <class T>
PyObject* differentiate_blocks(const Kernels<T>& kernels, Arguments& args) {
  const auto blocks = take_training_blocks<T>(args);
  const auto kernel = take_radial_sum<T>(args, blocks.rows.columns);
  const T error_weight = T(args.take_real());
  const BlockGradients<T> out{
      args.take_matrix<T>("by_rows", blocks.rows.rows, blocks.rows.columns),
      args.take_matrix<T>("by_terms", blocks.count, 2 * kernel.terms.steps.size()),
      args.take_vector<T>("by_noise", blocks.rows.rows),
      args.take_matrix<T>("residuals", blocks.rows.rows, blocks.targets.columns)};
  const auto routine = kernels.gaussian_process.differentiate_blocks;
  return run(args, routine, blocks, kernel, error_weight, out);
}

}  // namespace

PyMethodDef gaussian_process_bindings[] = {
    BINDING(condition_blocks), BINDING(differentiate_blocks), {}};

}  // namespace triplespin
