// The routines for any CPU of the target: SSE2 on x86-64, NEON on ARM.
#include "api.hpp"

namespace triplespin::baseline {
constexpr int kVectorBytes = 16, kRegisters = 16;
#include "kernels.hpp"
}  // namespace triplespin::baseline
