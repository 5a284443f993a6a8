// The instruction sets that this CPU and its operating system allow. We ask the CPU itself,
// because __builtin_cpu_supports needs a runtime library that not every toolchain has.
#pragma once

#include "api.hpp"

#ifdef __x86_64__
#include <cpuid.h>
#endif

namespace triplespin {

#ifdef __x86_64__
constexpr bool has_all(unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; }

// The registers that the system saves when it switches threads, as bits of XCR0. macOS adds
// those of AVX-512 only once a thread has used them, so there we normally stop at AVX2.
constexpr unsigned kYmmState = 0x06, kZmmState = 0xe6;

inline unsigned saved_state() {
  unsigned low, high;
  asm volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
  return low;
}

// EBX of leaf 7, or 0 if the CPU has no such leaf.
inline unsigned extended_features() {
  unsigned eax, ebx, ecx, edx;
  return __get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) ? ebx : 0;
}

inline bool has_avx2() {
  unsigned eax, ebx, ecx, edx;
  return __get_cpuid(1, &eax, &ebx, &ecx, &edx) &&
         has_all(ecx, bit_OSXSAVE | bit_AVX | bit_FMA | bit_POPCNT) &&
         has_all(saved_state(), kYmmState) && has_all(extended_features(), bit_AVX2);
}

inline bool has_avx512() {
  return has_avx2() && has_all(saved_state(), kZmmState) &&
         has_all(extended_features(), bit_AVX512F | bit_AVX512DQ | bit_AVX512BW | bit_AVX512VL);
}
#endif

// Names and routines, the quickest first.
inline auto detect_instruction_sets() {
  std::vector<std::pair<const char*, const InstructionSet*>> found;
#ifdef __x86_64__
  if (has_avx512()) found.push_back({"avx512", &avx512::kKernels});
  if (has_avx2()) found.push_back({"avx2", &avx2::kKernels});
#endif
  found.push_back({"baseline", &baseline::kKernels});
  return found;
}

}  // namespace triplespin
