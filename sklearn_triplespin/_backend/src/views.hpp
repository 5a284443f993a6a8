// Views of arrays, and what else all routines share. Their headers include nothing of the
// standard library themselves (see kernels.hpp), so what they need is included here.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <memory>
#include <optional>
#include <type_traits>
#include <utility>
#include <vector>

#if defined(__x86_64__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

namespace triplespin {

using Index = std::int64_t;

constexpr Index kLineBytes = 64;  // of a cache line
template <class T> constexpr Index kLineNumbers = kLineBytes / sizeof(T);

constexpr Index divide_up(Index n, Index step) { return (n + step - 1) / step; }
constexpr Index round_up(Index n, Index step) { return divide_up(n, step) * step; }

// Ordered by severity.
enum Status { kOk, kNotFinite, kBadIndex };

// A matrix with contiguous rows, `stride` numbers apart.
template <class T>
struct Rows {
  T* data;
  Index rows, columns, stride;
  T* operator[](Index row) const { return data + row * stride; }
  // At most `count` rows from `first` on.
  Rows slice(Index first, Index count) const {
    return {(*this)[first], std::min(count, rows - first), columns, stride};
  }
};

// Routines check indices as they read them: another thread may change them at any time.
template <class T, class I>
struct Csr {
  const T* data;
  const I *indices, *indptr;
  Index rows, entries;
};

// Uninitialised memory that starts on a cache line.
template <class T>
class Scratch {
 public:
  explicit Scratch(Index size) : memory_(new T[size + kLineNumbers<T>]) {}
  T* data() const {
    const auto address = reinterpret_cast<std::uintptr_t>(memory_.get());
    return memory_.get() + (-address % kLineBytes) / sizeof(T);
  }

 private:
  std::unique_ptr<T[]> memory_;
};

}  // namespace triplespin
