// All routines. Each isa_*.cpp includes this inside a namespace of its own, after setting
// kVectorBytes and kRegisters. So the headers below include nothing; each uses those above it.

#include "simd.hpp"

#include "activations.hpp"
#include "epilogue.hpp"
#include "hadamard.hpp"
#include "spin.hpp"
#include "convolution.hpp"
#include "product.hpp"
#include "formula.hpp"
#include "transpose.hpp"
#include "tile_products.hpp"

#include "skinny_products.hpp"
#include "logistic.hpp"

#include "search.hpp"

#include "box.hpp"
#include "lasso.hpp"

#include "scan.hpp"

#include "cholesky.hpp"
#include "gaussian_process.hpp"
#include "block_loss.hpp"

// In the order of the fields in *_api.hpp.
template <class T>
constexpr Kernels<T> kTable = {
    {spin<T>, spin_toeplitz<T>, tabulate<T>, product<T>, product_columns<T>,
     product_csr<T, std::int32_t>, product_csr<T, std::int64_t>, activate_rows<T>, hadamard_rows<T>,
     flip_rows<T>, transpose<T>, tile_times<T>, tile_adjoint<T>, kernel_tile<T>},
    {kLogisticPasses<T, T>, kLogisticPasses<double, T>, half_gram_csr<T>},
    kSearchKernels<T>,
    {descend_coordinates<T>},
    {descend_gram<T>, descend_columns<T>},
    kScanKernels<T>,
    {condition_blocks<T>, differentiate_blocks<T>},
};

const InstructionSet kKernels = {kTable<float>, kTable<double>};
