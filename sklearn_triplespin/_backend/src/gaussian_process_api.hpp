// What gaussian_process_bindings.cpp hands to its routines. gaussian_process.py describes it.
#pragma once

#include "formula_api.hpp"

namespace triplespin {

// Each array holds the rows of one block after those of another.
template <class T>
struct TrainingBlocks {
  Rows<const T> rows, targets;
  const T* noise;
  Index count, size;
};

template <class T>
struct Conditionals {
  Rows<T> whitened;
  // Without data if they are not wanted.
  Rows<T> weights;
};

template <class T>
struct RadialSum {
  Formula<T> terms;
  const T* weights;
  T constant;
};

template <class T>
struct BlockGradients {
  Rows<T> by_rows, by_terms;
  T* by_noise;
  Rows<T> residuals;
};

template <class T>
struct GaussianProcessKernels {
  void (*condition_blocks)(const TrainingBlocks<T>&, Rows<const T> queries, const Formula<T>&,
                           const Conditionals<T>&);
  void (*differentiate_blocks)(const TrainingBlocks<T>&, const RadialSum<T>&, T error_weight,
                               const BlockGradients<T>&);
};

}  // namespace triplespin
