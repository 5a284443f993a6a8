// What search_bindings.cpp hands to the routines of the neighbour index.
#pragma once

#include "views.hpp"

namespace triplespin {

constexpr int kMaxHashes = 4;     // cross-polytopes in one key
constexpr int kMaxHashBits = 8;   // that name a vertex of one
constexpr int kWidthStep = 16, kMaxWidth = 1 << 14;  // of a rotated point, in coordinates
constexpr int kBlockPoints = 64;                     // whose signs are interleaved
constexpr int kMaxCodeBits = 8;                      // for one coordinate

// The shape of the hash tables' keys.
struct Keys {
  int tables, hashes, bits[kMaxHashes], total_bits;
};

// Multiprobe LSH. Table t's bucket k is ids[t][offsets[t][k]:offsets[t][k + 1]].
struct Probing {
  Keys keys;
  Rows<const std::int32_t> offsets, ids;
  Index probes;  // buckets for each query
};

enum Geometry { kEuclidean, kCosine, kInnerProduct };

// The map from a row x, or for cosines its direction, to rotate((x - centre) * factor).
struct Frame {
  Geometry geometry;
  const double* centre;
  Index columns;
  double factor;
  Rows<const float> diagonals;
  Index width;
};

// The signs and lengths of vectors. A row of `signs` is a block of them; see cell_arrays.py.
struct SignCodes {
  Rows<const std::uint8_t> signs;
  const float* lengths;
};

// Generation g has the clusters from first_clusters[g] on.
// Cluster i has the cells from first_cells[i] on, and the first one's centre is its centroid.
// Cell j has the places from starts[j] on, in order of distance from its centre.
struct Cells {
  Rows<const float> centres;
  const std::int32_t *first_clusters, *first_cells, *starts, *rows;
  Index generations, clusters, places;
  SignCodes centroids, residuals;
  // For each row, the lower bit planes and the factor of its code. Null if the rows are kept.
  Rows<const std::uint8_t> planes;
  const float* factors;
};

// Numbers of either of two types.
template <class Narrow, class Wide>
struct Either {
  const Narrow* narrow;
  const Wide* wide;
  Wide operator[](Index i) const { return wide ? wide[i] : narrow[i]; }
};

// Dense or CSR rows, each with a scale unless `scales` is null.
struct ExactRows {
  Either<float, double> values;
  Either<std::int32_t, std::int64_t> indices, indptr;
  bool sparse;
  Index rows, entries;  // entries in all if sparse, and else from one row to the next
  const double* scales;
};

// The rows of an index; see PointArrays in _backend/cell_arrays.py.
struct Points {
  const std::int32_t* ids;
  Index rows, id_count;
  const std::uint8_t* directionless;  // or null
  Rows<const std::uint8_t> removed;
  Rows<const std::int32_t> homes;
  ExactRows parts[2];
};

struct Searched {
  Frame frame;
  Cells cells;
  Index columns;  // of the exact rows
  Points points;
};

// How hard to search; see Effort in _backend/cell_arrays.py.
struct Effort {
  float reach, budget, confidence, usual;
};

struct Request {
  Effort effort;
  double max_score;
  const std::uint8_t* mask;         // a flag for each id, or null
  std::optional<ExactRows> exact;   // the queries, if those that are rotated only stand for them
  Rows<const std::int32_t> hints;   // from the hash tables
  Rows<double> scores;
  Rows<Index> ids;
  Index* work;  // counts cells, codes and measurements
};

// `y` holds rotated points. `scales`, one for each row of x, may be null.
template <class T>
struct SearchKernels {
  void (*centre)(Rows<const T> x, const double* scales, const double* centre, double factor,
                 Rows<float> out);
  void (*find_slots)(Rows<const float> y, const Keys&, Rows<std::int32_t> out);
  Status (*probe_buckets)(Rows<const float> y, const Probing&, Rows<std::int32_t> out);
  void (*rotate)(Rows<const T> x, const Frame&, Rows<float> out);
  Status (*assign)(Rows<const float> y, const Cells&, std::int32_t* out);
  Status (*search)(Rows<const T> queries, const Searched&, const Request&);
};

}  // namespace triplespin
