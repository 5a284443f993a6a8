// What the bindings hand to the kernels. Every size here has been checked already.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <limits>
#include <optional>
#include <type_traits>
#include <utility>
#include <vector>

namespace triplespin {

using Index = std::int64_t;

constexpr Index kLineBytes = 64;
constexpr Index kMinBlock = 64;
// No instruction set holds more of a block in registers at once.
constexpr Index kMaxTile = 256;
// Small blocks are transformed in groups of this many numbers.
constexpr Index kGroup = 1024;
// A dense product works on patches of the result of at most this shape.
constexpr Index kPatchRows = 96, kPatchColumns = 512;
// Not a power of two, so that the rows of a patch fall in different cache sets.
constexpr Index kPatchStride = kPatchColumns + 16;
// With no more matrix rows than this, a Fortran-ordered X is read where it lies. They fit any panel.
constexpr Index kFewRows = 8;

// Ordered by severity.
enum Status { kOk, kNotFinite, kBadIndex };

enum Activation { kLinear, kFourier, kVertex, kSign, kStep, kRamp, kSquaredRamp, kErf, kActivations };

template <class T>
struct Rows {
  T* data;
  Index rows, columns, stride;
  T* operator[](Index row) const { return data + row * stride; }
  bool has_shape(Index r, Index c) const { return rows == r && columns == c; }
};

// Packed diagonals of signs, one a block; a set bit is -1, lowest bit first.
using Signs = Rows<const std::uint8_t>;

// Where the projections on matrix rows [first, first + count) go, and through what.
template <class T>
struct Sink {
  Activation activation;
  const T* scales;  // one for each row of the whole matrix
  Rows<T> out;      // all columns
  Index first, count;
  T amplitude, phase;
  Index polytope;  // its dimension, for kVertex
  const double *offsets, *gains;  // for kFourier: one for each input row, or null
};

template <class T>
struct Spin {
  Signs signs[3];
  // Multiplies D3. Absent (no columns), or repeated along a block; stride 0 shares it.
  Rows<const T> weights;
  const T* input_weights;  // if present, multiplies D1 in place of 1 / n
  Index size, block_rows;
  bool prune = false;
};

// Matrix rows, transposed and cut into panels: data[panel][feature][width].
template <class T>
struct Panels {
  const T* data;
  Index features, width;
  const T* operator[](Index panel) const { return data + panel * features * width; }
};

template <class T, class I>
struct Csr {
  const T* data;
  const I* indices;
  const I* indptr;
  Index rows, entries;
};

// See Link in _glm/losses.py.
struct Link {
  const double* weights;
  const std::int32_t* labels;
  Rows<const double> probabilities;
};

struct Sweep {
  Rows<const double> v;
  Link link;
  Rows<double> z, g;
};

constexpr Index kMaxSweepClasses = 32;
// Room for a padded row, and off the powers of two.
inline Index sweep_pitch(Index features) { return (features + 63) / 64 * 64 + 16; }

constexpr int kMaxPolytope = 128, kMaxHashes = 4, kCodeBytes = 128, kProbeWork = 12;

// See _neighbors/tables.py.
struct Keys {
  int tables, hashes, bits[kMaxHashes], total_bits;
};

constexpr int kPlanes = 256, kSieveBlock = 512;

// See _neighbors/sieve.py.
struct Sieve {
  Rows<const std::uint64_t> planes;
  const std::int32_t* order;
  Index size, sampled_blocks, sampled_passes;
};

struct Search {
  Keys keys;
  Sieve sieve;
  Rows<const std::int32_t> offsets, ids;
  Rows<const std::uint8_t> codes;
  const float* chords;
  const std::uint8_t* blocked;
  Index budget, wanted;
};

struct Centring {
  const double *scales, *centre;  // the scales may be null
  double factor;
  Rows<float> out;
};

struct Pairs {
  Rows<const double> queries;
  const double* scales;
  const Index *rows, *columns;
  double* out;
  Index count;
};

// One instruction set's kernels. The last pointer, if any, is aligned scratch.
template <class T>
struct Kernels {
  Status (*spin)(Rows<const T>, Spin<T>, const Sink<T>&, T*);
  Status (*spin_toeplitz)(Rows<const T>, Spin<T>, const T*, bool, const Sink<T>&, T*);
  void (*tabulate)(Rows<T>, const T*, T*);
  Status (*product)(Rows<const T>, Panels<T>, const Sink<T>&, T*);
  Status (*product_columns)(Rows<const T>, Panels<T>, const Sink<T>&, T*);
  Status (*product_csr32)(Csr<T, std::int32_t>, Rows<const T>, const Sink<T>&, T*);
  Status (*product_csr64)(Csr<T, std::int64_t>, Rows<const T>, const Sink<T>&, T*);
  Status (*activate)(Rows<const T>, const Sink<T>&);
  void (*hadamard)(Rows<T>, Signs);
  void (*flip)(Rows<T>, Signs);
  void (*transpose)(Rows<const T>, Rows<T>);
  void (*sweep)(Rows<const T>, const Sweep&, T*);
  void (*sweep_in_double)(Rows<const T>, const Sweep&, double*);
  Status (*half_gram_csr)(Csr<T, std::int32_t>, const T*, Rows<T>);
  void (*centre)(Rows<const T>, const Centring&);
  Status (*pair_distances)(Rows<const T>, const Pairs&);
  void (*find_slots)(Rows<const float>, const Keys&, Rows<std::int32_t>);
  Status (*shortlist)(Rows<const float>, Rows<const std::uint8_t>, const Search&, Rows<std::uint64_t>);
};

struct InstructionSet {
  Kernels<float> float32;
  Kernels<double> float64;
};

namespace baseline { extern const InstructionSet kKernels; }
namespace avx2 { extern const InstructionSet kKernels; }
namespace avx512 { extern const InstructionSet kKernels; }

}  // namespace triplespin
