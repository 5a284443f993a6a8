// What scan_bindings.cpp hands to the routines of the exact search. scan.py describes the arrays.
#pragma once

#include "search_api.hpp"

namespace triplespin {

struct Scoring {
  bool product;
  double zero, right_angle;
};

// `scales`, one for each point, may be null. The queries are scaled already.
template <class Points, class Queries>
struct Scored {
  Points points;
  const double* scales;
  Queries queries;
  Scoring scoring;
};

template <class T> using DenseScored = Scored<Rows<const T>, Rows<const double>>;
template <class T, class I> using SparseScored = Scored<Csr<T, I>, Csr<double, Index>>;

struct PairList {
  const Index *rows, *ids;
  Index count;
};

// A row for each query, in order of score and then of id.
struct Found {
  Rows<double> scores;
  Rows<Index> ids;
};

struct TileBounds {
  Rows<const float> products;
  const float* offsets;
  const Index* ids;
  const double *units, *shifts, *blurs;
  Index budget;
};

struct InvertedIndex {
  Csr<double, Index> factors, postings;
  const double *offsets, *shifts;
  double near, error;
};

struct BitScan {
  SignCodes blocks;
  Index count;
  const std::uint8_t* allowed;  // or null
  bool jaccard;
  double limit;
};

template <class T, class I>
struct SparseScanKernels {
  Status (*score_pairs)(const SparseScored<T, I>&, PairList, double* out);
  Status (*scan_postings)(const SparseScored<T, I>&, const InvertedIndex&, Found);
};

template <class T>
struct ScanKernels {
  Status (*keep_nearest)(const double* scores, PairList, Found);
  Status (*score_pairs)(const DenseScored<T>&, PairList, double* out);
  Status (*scan_tile)(const DenseScored<T>&, const TileBounds&, Found, std::uint8_t* blurred);
  SparseScanKernels<T, std::int32_t> sparse32;
  SparseScanKernels<T, std::int64_t> sparse64;
  void (*scan_bits)(Rows<const std::uint8_t> queries, const BitScan&, Found);
};

}  // namespace triplespin
