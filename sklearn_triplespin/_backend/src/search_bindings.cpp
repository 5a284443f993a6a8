// The checks of the kernels in search_api.hpp.
#include "bindings.hpp"

namespace triplespin {
namespace {

constexpr int kMaxTables = 1024, kMaxKeyBits = 30;

Keys take_keys(Arguments& args) {
  Arguments fields = args.take_tuple();
  const Index tables = fields.take_integer();
  Arguments hashes = fields.take_tuple();
  fields.require_end();
  require(tables >= 1 && tables <= kMaxTables, "there are from 1 to 1024 tables");
  Keys keys{int(tables), 0, {}, 0};
  do {
    const Index bits = hashes.take_integer();
    require(keys.hashes < kMaxHashes && bits >= 1 && bits <= kMaxHashBits,
            "a key has up to 4 polytopes, of 1 to 8 bits");
    keys.bits[keys.hashes++] = bits;
    keys.total_bits += bits;
  } while (!hashes.at_end());
  require(keys.total_bits <= kMaxKeyBits, "a key has at most 30 bits");
  return keys;
}

// The last polytope is read in whole vectors, so some columns must follow it.
void require_polytopes(Rows<const float> y, const Keys& keys) {
  Index columns = kLineNumbers<float>;
  for (int h = 0; h < keys.hashes; ++h) columns += keys.tables << (keys.bits[h] - 1);
  require(columns <= y.columns, "Y needs all polytopes and 16 more columns");
}

template <class T>
PyObject* find_slots(const Kernels<T>& kernels, Arguments& args) {
  const auto y = args.take_matrix<const float>("Y");
  const Keys keys = take_keys(args);
  const auto out = args.take_matrix<std::int32_t>("out", y.rows, keys.tables);
  require_polytopes(y, keys);
  return run(args, kernels.search.find_slots, y, keys, out);
}

template <class T>
PyObject* shortlist(const Kernels<T>& kernels, Arguments& args) {
  const auto y = args.take_matrix<const float>("Y");
  const auto query_codes = args.take_matrix<const std::uint8_t>("query_codes", y.rows, kCodeBytes);
  const Keys keys = take_keys(args);
  const auto offsets =
      args.take_matrix<const std::int32_t>("offsets", keys.tables, (1 << keys.total_bits) + 1);
  const auto ids = args.take_matrix<const std::int32_t>("ids");
  const auto order = args.take_vector<const std::int32_t>("order");
  const Index blocks = divide_up(order.columns, kPlanePoints);
  const auto planes =
      args.take_matrix<const std::uint64_t>("planes", blocks, kPlanes * kPlaneWords);
  const auto codes = args.take_matrix<const std::uint8_t>("codes");
  const auto squared_chords = args.take_vector<const float>("squared_chords", kCodeBits + 1);
  const auto blocked = args.take_vector<const std::uint8_t>("blocked", divide_up(codes.rows, 8));
  const Index budget = args.take_integer();
  const Index sampled_blocks = args.take_integer();
  const Index sampled_passes = args.take_integer();
  const Index wanted = args.take_integer();
  const auto out = args.take_matrix<std::uint64_t>("out");
  require(y.columns >= kPlanes, "Y needs a column for each plane");
  require(ids.rows == keys.tables, "the tables do not match the keys");
  require(blocks <= INT32_MAX / kPlanePoints && sampled_blocks >= 0 && sampled_blocks <= blocks,
          "the planes do not match their sample");
  require(codes.columns == kCodeBytes && codes.rows <= INT32_MAX, "codes has the wrong shape");
  require(budget >= 0 && budget <= INT32_MAX && out.rows == y.rows && out.columns <= INT32_MAX,
          "the budget or out is out of range");

  const Ranking ranking{query_codes, codes, squared_chords, blocked, out};
  if (budget > 0) {
    require_polytopes(y, keys);
    const Probing probing{keys, offsets, ids, budget, wanted};
    return run(args, kernels.search.shortlist_by_probing, y, probing, ranking);
  }
  if (sampled_blocks > 0) {
    const Sieve sieve{planes, order.data, order.columns, sampled_blocks, sampled_passes};
    return run(args, kernels.search.shortlist_by_sieve, y, sieve, ranking);
  }
  return run(args, kernels.search.shortlist_of_all, ranking);
}

template <class T>
PyObject* centre(const Kernels<T>& kernels, Arguments& args) {
  const auto x = args.take_matrix<const T>("X");
  const auto scales = args.take_vector_or_none<const double>("scales", x.rows);
  const auto point = args.take_vector<const double>("centre", x.columns);
  const double factor = args.take_real();
  const auto out = args.take_matrix<float>("out", x.rows, x.columns);
  return run(args, kernels.search.centre, x, scales, point, factor, out);
}

template <class T>
PyObject* pair_distances(const Kernels<T>& kernels, Arguments& args) {
  const auto x = args.take_matrix<const T>("X");
  const auto scales = args.take_vector_or_none<const double>("scales", x.rows);
  const auto queries = args.take_matrix<const double>("Q");
  const auto rows = args.take_vector<const Index>("rows");
  const Pairs pairs{rows.data, args.take_vector<const Index>("columns", rows.columns),
                    rows.columns};
  double* const out = args.take_vector<double>("out", pairs.count);
  require(queries.columns == x.columns, "Q and X differ in width");
  return run(args, kernels.search.pair_distances, x, scales, queries, pairs, out);
}

}  // namespace

PyMethodDef search_bindings[] = {
    BINDING(find_slots), BINDING(shortlist), BINDING(centre), BINDING(pair_distances), {}};

}  // namespace triplespin
