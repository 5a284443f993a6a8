// The checks of the routines in scan_api.hpp.
#include "bindings.hpp"

namespace triplespin {
namespace {

Scoring take_scoring(Arguments& args) {
  return {args.take_flag(), args.take_real(), args.take_real()};
}

PairList take_pairs(Arguments& args, Index count) {
  return {args.take_vector<const Index>("rows", count), args.take_vector<const Index>("ids", count),
          count};
}

Found take_found(Arguments& args) {
  const auto scores = args.take_matrix<double>("found_scores");
  require(scores.columns >= 1, "found_scores needs a column");
  return {scores, args.take_matrix<Index>("found_ids", scores.rows, scores.columns)};
}

template <class T>
DenseScored<T> take_dense(Arguments& args) {
  const auto x = args.take_matrix<const T>("X");
  const auto scales = args.take_vector_or_none<const double>("scales", x.rows);
  const auto queries = args.take_matrix<const double>("Q");
  require(queries.columns == x.columns, "Q and X differ in width");
  return {x, scales, queries, take_scoring(args)};
}

// Calls use(the routines for the points' type of index, the points and queries).
template <class T, class Use>
PyObject* with_sparse(const Kernels<T>& kernels, Arguments& args, Use use) {
  const auto data = args.take_vector<const T>("data");
  const auto rest = [&](const auto& own, auto index) {
    const auto x = args.take_csr<decltype(index)>(data);
    const auto scales = args.take_vector_or_none<const double>("scales", x.rows);
    const auto queries = args.take_csr<Index>(args.take_vector<const double>("query_data"));
    return use(own, SparseScored<T, decltype(index)>{x, scales, queries, take_scoring(args)});
  };
  return args.next_holds<std::int32_t>() ? rest(kernels.scan.sparse32, std::int32_t{})
                                         : rest(kernels.scan.sparse64, std::int64_t{});
}

template <class T>
PyObject* keep_nearest(const Kernels<T>& kernels, Arguments& args) {
  const auto scores = args.take_vector<const double>("scores");
  const PairList pairs = take_pairs(args, scores.columns);
  return run(args, kernels.scan.keep_nearest, scores.data, pairs, take_found(args));
}

template <class T>
PyObject* score_pairs(const Kernels<T>& kernels, Arguments& args) {
  const auto in = take_dense<T>(args);
  const auto out = args.take_vector<double>("out");
  return run(args, kernels.scan.score_pairs, in, take_pairs(args, out.columns), out.data);
}

template <class T>
PyObject* score_sparse_pairs(const Kernels<T>& kernels, Arguments& args) {
  return with_sparse(kernels, args, [&](const auto& own, const auto& in) {
    const auto out = args.take_vector<double>("out");
    return run(args, own.score_pairs, in, take_pairs(args, out.columns), out.data);
  });
}

template <class T>
PyObject* scan_tile(const Kernels<T>& kernels, Arguments& args) {
  const auto in = take_dense<T>(args);
  const auto products = args.take_matrix<const float>("products");
  const Index n = in.queries.rows;
  const TileBounds tile{products,
                        args.take_vector<const float>("offsets", products.columns),
                        args.take_vector<const Index>("ids", products.columns),
                        args.take_vector<const double>("units", n),
                        args.take_vector<const double>("shifts", n),
                        args.take_vector<const double>("blurs", n),
                        args.take_integer()};
  const Found found = take_found(args);
  const auto blurred = args.take_vector<std::uint8_t>("blurred", n);
  require(products.rows == n && found.scores.rows == n, "each query needs a row");
  return run(args, kernels.scan.scan_tile, in, tile, found, blurred);
}

template <class T>
PyObject* scan_postings(const Kernels<T>& kernels, Arguments& args) {
  return with_sparse(kernels, args, [&](const auto& own, const auto& in) {
    const InvertedIndex index{
        args.take_csr<Index>(args.take_vector<const double>("factors")),
        args.take_csr<Index>(args.take_vector<const double>("postings")),
        args.take_vector<const double>("offsets", in.points.rows),
        args.take_vector<const double>("shifts", in.queries.rows),
        args.take_real(),
        args.take_real()};
    const Found found = take_found(args);
    require(found.scores.rows == in.queries.rows && index.factors.rows == in.queries.rows,
            "each query needs a row");
    return run(args, own.scan_postings, in, index, found);
  });
}

template <class T>
PyObject* scan_bits(const Kernels<T>& kernels, Arguments& args) {
  constexpr Index max_bytes = 1 << 21;  // whose bits float32 can count
  const auto queries = args.take_matrix<const std::uint8_t>("queries");
  Arguments fields = args.take_tuple();
  BitScan points{};
  points.count = args.take_integer();
  require(points.count >= 0 && points.count <= INT32_MAX && queries.columns > 0 &&
              queries.columns < max_bytes,
          "the points must have from 1 to 2097151 bytes each");
  points.blocks = take_sign_codes(fields, points.count, 8 * queries.columns);
  points.allowed = args.take_vector_or_none<const std::uint8_t>("allowed", points.count);
  points.jaccard = args.take_flag();
  points.limit = args.take_real();
  const Found found = take_found(args);
  require(found.scores.rows == queries.rows, "each query needs a row");
  return run(args, kernels.scan.scan_bits, queries, points, found);
}

}  // namespace

PyMethodDef scan_bindings[] = {BINDING(keep_nearest),       BINDING(score_pairs),
                               BINDING(score_sparse_pairs), BINDING(scan_tile),
                               BINDING(scan_postings),      BINDING(scan_bits),
                               {}};

}  // namespace triplespin
