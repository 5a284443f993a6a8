// All kernels. Each isa_*.cpp includes this inside a namespace of its own, after
// setting kVectorBytes and kRegisters, so the headers below include nothing themselves.

#include "simd.hpp"

#include "activations.hpp"
#include "hadamard.hpp"

#include "product.hpp"
#include "spin.hpp"
#include "sieve.hpp"
#include "sweep.hpp"
#include "transpose.hpp"

#include "centring.hpp"
#include "convolution.hpp"
#include "search.hpp"

template <class T>
constexpr Kernels<T> kTable = {
    spin<T>,
    spin_toeplitz<T>,
    tabulate<T>,
    product<T>,
    product_columns<T>,
    product_csr<T, std::int32_t>,
    product_csr<T, std::int64_t>,
    activate_rows<T>,
    hadamard_rows<T>,
    flip_rows<T>,
    transpose<T>,
    sweep<T, T>,
    sweep<double, T>,
    half_gram_csr<T>,
    centre_rows<T>,
    pair_distances<T>,
    find_slots,
    shortlist,
};

const InstructionSet kKernels = {kTable<float>, kTable<double>};
