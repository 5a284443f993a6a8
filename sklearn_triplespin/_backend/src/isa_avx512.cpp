// The routines for AVX-512.
#ifdef __x86_64__
// Included before the target changes, so that shared inline code runs on any CPU.
#include "api.hpp"

#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx512bw,avx512vl,avx2,fma,popcnt"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,avx512bw,avx512vl,avx2,fma,popcnt")
#endif

namespace triplespin::avx512 {
constexpr int kVectorBytes = 64, kRegisters = 32;
#include "kernels.hpp"
}  // namespace triplespin::avx512

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
