// What search_bindings.cpp hands to the kernels of the neighbour index.
#pragma once

#include "views.hpp"

namespace triplespin {

constexpr int kMaxHashes = 4;     // cross-polytopes in one key
constexpr int kMaxHashBits = 8;   // that name a vertex of one
// A point's code is its float32 norm, and then the signs of its rotated coordinates.
constexpr int kCodeBytes = 128, kCodeBits = 8 * (kCodeBytes - sizeof(float));
constexpr int kPlanes = 256, kPlanePoints = 512, kPlaneWords = kPlanePoints / 64;

// The shape of the hash tables' keys.
struct Keys {
  int tables, hashes, bits[kMaxHashes], total_bits;
};

// Multiprobe LSH. Table t's bucket k is ids[t][offsets[t][k]:offsets[t][k + 1]].
struct Probing {
  Keys keys;
  Rows<const std::int32_t> offsets, ids;
  Index budget;  // of work for one query, in entries of buckets
  Index wanted;  // candidates, for whose sake the budget may be overrun
};

// A filter that scans all points by Hamming distance. Each row of `planes` is a block of points,
// with one bit plane after another; `order` gives the id at each place.
struct Sieve {
  Rows<const std::uint64_t> planes;
  const std::int32_t* order;
  Index size;
  Index sampled_blocks, sampled_passes;  // so many points of the first blocks are to pass
};

// How each query's candidates are cut down to a row of `out`.
struct Ranking {
  Rows<const std::uint8_t> query_codes, codes;
  // For each Hamming distance, the squared distance of two unit vectors that it suggests.
  const float* squared_chords;
  const std::uint8_t* blocked;  // a bit for each point that may not be returned
  Rows<std::uint64_t> out;
};

struct Pairs {
  const Index *rows, *columns;
  Index count;
};

// `y` holds rotated points. `scales`, one for each row of x, may be null.
template <class T>
struct SearchKernels {
  void (*centre)(Rows<const T> x, const double* scales, const double* centre, double factor,
                 Rows<float> out);
  Status (*pair_distances)(Rows<const T> x, const double* scales, Rows<const double> queries, Pairs,
                           double* out);
  void (*find_slots)(Rows<const float> y, const Keys&, Rows<std::int32_t> out);
  Status (*shortlist_by_probing)(Rows<const float> y, const Probing&, const Ranking&);
  Status (*shortlist_by_sieve)(Rows<const float> y, const Sieve&, const Ranking&);
  void (*shortlist_of_all)(const Ranking&);
};

}  // namespace triplespin
