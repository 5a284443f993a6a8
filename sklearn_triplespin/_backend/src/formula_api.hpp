// An exact kernel as the native routines take it. formula.py describes each part.
#pragma once

#include "views.hpp"

namespace triplespin {

// Both are numbered as in formula.py.
enum Summand { kProduct, kSquaredGap, kAbsoluteGap, kChiSquared, kSummands };
enum Operation { kAffine, kAdd, kMultiply, kHalving, kMatern, kReciprocal, kRational, kOperations };

// The width of a panel of centres. A formula is evaluated on one panel and so many rows at a time.
constexpr Index kPanelBytes = 256, kFormulaRows = 24;
template <class T> constexpr Index kPanelWidth = kPanelBytes / sizeof(T);
template <class T> constexpr Index kValueSize = kFormulaRows * kPanelWidth<T>;

template <class T>
struct Measure {
  Summand term;
  Index begin, end;  // of its features
  const T* weights;  // one for each of them, or null
};

template <class T>
struct Step {
  Operation operation;
  Index a, b;
  T scale, p, q;
};

template <class T>
struct Formula {
  std::vector<Measure<T>> measures;
  std::vector<Step<T>> steps;

  Index values() const { return measures.size() + steps.size(); }
};

}  // namespace triplespin
