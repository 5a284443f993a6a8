// The checks of the routines in search_api.hpp.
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
PyObject* probe_buckets(const Kernels<T>& kernels, Arguments& args) {
  const auto y = args.take_matrix<const float>("Y");
  const Keys keys = take_keys(args);
  const auto offsets =
      args.take_matrix<const std::int32_t>("offsets", keys.tables, (1 << keys.total_bits) + 1);
  const auto ids = args.take_matrix<const std::int32_t>("ids");
  const Index probes = args.take_integer();
  const auto out = args.take_matrix<std::int32_t>("out");
  require_polytopes(y, keys);
  require(ids.rows == keys.tables && out.rows == y.rows, "the tables or out do not match");
  return run(args, kernels.search.probe_buckets, y, Probing{keys, offsets, ids, probes}, out);
}

Frame take_frame(Arguments& args) {
  Arguments fields = args.take_tuple();
  const Index geometry = fields.take_integer();
  require(geometry >= kEuclidean && geometry <= kInnerProduct, "the geometry is unknown");
  const auto centre = fields.take_vector<const double>("centre");
  const Frame frame{Geometry(geometry),
                    centre.data,
                    centre.columns,
                    fields.take_real(),
                    fields.take_matrix<const float>("diagonals"),
                    fields.take_integer()};
  const Index block = frame.diagonals.columns;
  require(frame.width >= frame.columns && frame.width <= kMaxWidth && frame.width % kWidthStep == 0 &&
              block >= kMinBlock && block <= frame.width && !(block & (block - 1)),
          "the rotation does not fit the rows");
  return frame;
}

Cells take_cells(Arguments& args, Index width) {
  Cells cells{};
  if (args.take_none()) return cells;
  Arguments fields = args.take_tuple();
  cells.centres = fields.take_matrix<const float>("centres");
  const auto first_clusters = fields.take_vector<const std::int32_t>("first_clusters");
  cells.first_clusters = first_clusters.data;
  cells.generations = first_clusters.columns - 1;
  const auto first_cells = fields.take_vector<const std::int32_t>("first_cells");
  cells.first_cells = first_cells.data;
  cells.clusters = first_cells.columns - 1;
  require(cells.generations > 0 && cells.clusters > 0 && cells.centres.columns == width && width > 0 &&
              width <= kMaxWidth && width % kWidthStep == 0,
          "the centres have the wrong shape");
  cells.starts = fields.take_vector<const std::int32_t>("starts", cells.centres.rows + 1);
  const auto rows = fields.take_vector<const std::int32_t>("rows");
  cells.rows = rows.data;
  cells.places = rows.columns;
  cells.centroids = take_sign_codes(fields.take_tuple(), cells.clusters, width);
  cells.residuals = take_sign_codes(fields.take_tuple(), cells.places, width);
  if (fields.take_none()) return cells;
  cells.planes = fields.take_matrix<const std::uint8_t>("planes");
  cells.factors = fields.take_vector<const float>("factors", cells.places);
  const Index bits = 8 * cells.planes.columns;
  require(cells.planes.rows == cells.places && bits % width == 0 && bits / width < kMaxCodeBits,
          "planes has the wrong shape");
  return cells;
}

template <class Narrow, class Wide>
Either<Narrow, Wide> take_either(Arguments& args, const char* name, Index length) {
  if (args.next_holds<Narrow>()) return {args.take_vector<const Narrow>(name, length), nullptr};
  return {nullptr, args.take_vector<const Wide>(name, length)};
}

ExactRows take_exact_rows(Arguments& args, Index columns) {
  Arguments fields = args.take_tuple();
  ExactRows x{};
  x.rows = fields.take_integer();
  x.entries = fields.take_integer();
  x.values = take_either<float, double>(fields, "values", x.entries);
  x.scales = fields.take_vector_or_none<const double>("scales", x.rows);
  x.sparse = !fields.take_none();
  require(x.rows >= 0 && x.rows <= INT32_MAX, "there are too many rows");
  if (x.sparse) {
    x.indices = take_either<std::int32_t, std::int64_t>(fields, "indices", x.entries);
    x.indptr = take_either<std::int32_t, std::int64_t>(fields, "indptr", x.rows + 1);
  } else {
    require(columns > 0 && x.entries / columns == x.rows, "the rows have the wrong width");
    x.entries = columns;
  }
  return x;
}

Points take_points(Arguments& args, Index columns, Index coded) {
  Arguments fields = args.take_tuple();
  const auto ids = fields.take_vector<const std::int32_t>("ids");
  return {ids.data,
          ids.columns,
          fields.take_integer(),
          fields.take_vector_or_none<const std::uint8_t>("directionless", coded),
          fields.take_none() ? Rows<const std::uint8_t>{} : fields.take_vector<const std::uint8_t>("removed"),
          fields.take_vector<const std::int32_t>("homes"),
          {take_exact_rows(fields, columns), take_exact_rows(fields, columns)}};
}

template <class T>
PyObject* rotate(const Kernels<T>& kernels, Arguments& args) {
  const auto x = args.take_matrix<const T>("X");
  const Frame frame = take_frame(args);
  require(x.columns == frame.columns, "X and the centre differ in width");
  const auto out = args.take_matrix<float>("out", x.rows, frame.width);
  return run(args, kernels.search.rotate, x, frame, out);
}

template <class T>
PyObject* assign(const Kernels<T>& kernels, Arguments& args) {
  const auto y = args.take_matrix<const float>("Y");
  const Cells cells = take_cells(args, y.columns);
  std::int32_t* const out = args.take_vector<std::int32_t>("out", y.rows);
  require(cells.clusters > 0, "there are no clusters");
  return run(args, kernels.search.assign, y, cells, out);
}

// An index whose arrays have been checked. That takes longer than some queries do.
struct HeldIndex {
  std::forward_list<Buffer> buffers;
  const InstructionSet* routines;
  Searched searched;
};

constexpr char kHeldIndex[] = "sklearn_triplespin.HeldIndex";

HeldIndex* held_in(PyObject* capsule) {
  return static_cast<HeldIndex*>(PyCapsule_GetPointer(capsule, kHeldIndex));
}

PyObject* hold_index(PyObject* tuple) {
  auto held = std::make_unique<HeldIndex>();
  Arguments args(tuple, held->buffers);
  held->routines = &find_instruction_set(args.take_text());
  auto& [frame, cells, columns, points] = held->searched;
  frame = take_frame(args);
  cells = take_cells(args, frame.width);
  columns = args.take_integer();
  const Index coded = cells.factors ? cells.places : 0;
  points = take_points(args, columns, coded);
  args.require_end();
  const auto& [first, second] = points.parts;
  require(first.rows + second.rows + coded == points.rows && first.sparse == second.sparse &&
              cells.places + points.homes.columns <= points.rows,
          "the rows do not match their ids");
  PyObject* const capsule = PyCapsule_New(held.get(), kHeldIndex, [](PyObject* own) { delete held_in(own); });
  if (capsule) held.release();
  return capsule;
}

template <class T>
PyObject* search_in(const Kernels<T>& kernels, const Searched& index, Arguments& args) {
  const auto queries = args.take_matrix<const T>("queries");
  Request request{};
  request.mask = args.take_vector_or_none<const std::uint8_t>("mask", index.points.id_count);
  if (!args.take_none()) request.exact = take_exact_rows(args, index.columns);
  if (!args.take_none()) request.hints = args.take_matrix<const std::int32_t>("hints");
  Arguments effort = args.take_tuple();
  const auto next = [&] { return float(effort.take_real()); };
  request.effort = {next(), next(), next(), next()};
  request.max_score = args.take_real();
  request.scores = args.take_matrix<double>("scores");
  request.ids = args.take_matrix<Index>("ids", queries.rows, request.scores.columns);
  request.work = args.take_vector_or_none<Index>("work", 3);

  require(request.scores.rows == queries.rows && request.scores.columns > 0 &&
              (!request.hints.data || (request.hints.rows == queries.rows && request.hints.columns > 0)),
          "scores or hints has the wrong shape");
  const bool sparse = index.points.parts[0].sparse;
  require(queries.columns == index.frame.columns &&
              (request.exact ? request.exact->rows == queries.rows && request.exact->sparse == sparse
                             : index.columns == queries.columns && !sparse),
          "the queries do not match the rows");
  return run(args, kernels.search.search, queries, index, request);
}

PyObject* search(PyObject* tuple) {
  std::forward_list<Buffer> buffers;
  Arguments args(tuple, buffers);
  const HeldIndex* const held = held_in(args.take());
  if (!held) return nullptr;
  return args.next_holds<float>() ? search_in(held->routines->float32, held->searched, args)
                                  : search_in(held->routines->float64, held->searched, args);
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

}  // namespace

PyMethodDef search_bindings[] = {
    BINDING(centre), BINDING(find_slots),       BINDING(probe_buckets), BINDING(rotate),
    BINDING(assign), PLAIN_BINDING(hold_index), PLAIN_BINDING(search),  {}};

}  // namespace triplespin
