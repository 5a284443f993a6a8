// The routines for AVX2 with FMA.
#ifdef __x86_64__
// Included before the target changes, so that shared inline code runs on any CPU.
#include "api.hpp"

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma,popcnt"))), apply_to = function)
#else
#pragma GCC target("avx2,fma,popcnt")
#endif

namespace triplespin::avx2 {
constexpr int kVectorBytes = 32, kRegisters = 16;
#include "kernels.hpp"
}  // namespace triplespin::avx2

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
