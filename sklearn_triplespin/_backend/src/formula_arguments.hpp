// The checks of a formula, for the bindings that take one.
#pragma once

#include "arguments.hpp"
#include "formula_api.hpp"

namespace triplespin {

template <class T>
Measure<T> take_measure(Arguments fields, Index features) {
  const Index term = fields.take_integer();
  const Index begin = fields.take_integer(), end = fields.take_integer();
  require(term >= 0 && term < kSummands, "unknown term");
  require(begin >= 0 && begin < end && end <= features, "a measure lies outside the features");
  const T* const weights = fields.take_vector_or_none<const T>("weights", end - begin);
  require(!weights || term == kSquaredGap || term == kAbsoluteGap, "only gaps take weights");
  fields.require_end();
  return {Summand(term), begin, end, weights};
}

template <class T>
Step<T> take_step(Arguments fields, Index values) {
  const Index operation = fields.take_integer();
  const Index a = fields.take_integer(), b = fields.take_integer();
  require(operation >= 0 && operation < kOperations, "unknown operation");
  require(a >= 0 && a < values && b >= 0 && b < values, "a step must read earlier values");
  const T scale = T(fields.take_real()), p = T(fields.take_real()), q = T(fields.take_real());
  fields.require_end();
  return {Operation(operation), a, b, scale, p, q};
}

// Takes the measures and the steps.
template <class T>
Formula<T> take_formula(Arguments& args, Index features) {
  Formula<T> formula;
  for (Arguments each = args.take_tuple(); !each.at_end();)
    formula.measures.push_back(take_measure<T>(each.take_tuple(), features));
  require(!formula.measures.empty(), "a formula needs a measure");
  for (Arguments each = args.take_tuple(); !each.at_end();)
    formula.steps.push_back(take_step<T>(each.take_tuple(), formula.values()));
  return formula;
}

}  // namespace triplespin
