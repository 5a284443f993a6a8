// The seam between the bindings, which check every size, and the routines, which trust them.
#pragma once

#include "box_api.hpp"
#include "gaussian_process_api.hpp"
#include "lasso_api.hpp"
#include "logistic_api.hpp"
#include "scan_api.hpp"
#include "search_api.hpp"
#include "transform_api.hpp"

namespace triplespin {

template <class T>
struct Kernels {
  TransformKernels<T> transform;
  LogisticKernels<T> logistic;
  SearchKernels<T> search;
  BoxKernels<T> box;
  LassoKernels<T> lasso;
  ScanKernels<T> scan;
  GaussianProcessKernels<T> gaussian_process;
};

struct InstructionSet {
  Kernels<float> float32;
  Kernels<double> float64;
};

namespace baseline { extern const InstructionSet kKernels; }
namespace avx2 { extern const InstructionSet kKernels; }
namespace avx512 { extern const InstructionSet kKernels; }

}  // namespace triplespin
