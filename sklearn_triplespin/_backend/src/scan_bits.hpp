// The exact search of packed bits. A block holds the same byte of many points side by side, so one
// look-up counts the differing bits of a nibble in all of them.

namespace exact {

// One query's tables, and its nearest points so far.
class BitQuery {
 public:
  BitQuery(const BitScan& points, Found found, Index columns)
      : points_(points), heap_(found), columns_(columns), tables_(columns * kColumnBytes) {}

  void open(const std::uint8_t* query, Index row) {
    count_ = 0;
    for (Index column = 0; column < columns_; ++column) {
      const int low = query[column] & 15, high = query[column] >> 4;
      std::uint8_t* const table = tables_.data() + column * kColumnBytes;
      if constexpr (kHasLookUp) {
        std::copy_n(kGaps.between[low], kTableBytes, table);
        std::copy_n(kGaps.between[high], kTableBytes, table + kTableBytes);
      } else {
        store(table, splat(query[column]));
      }
      count_ += kGaps.between[0][low] + kGaps.between[0][high];
    }
    heap_.open(row);
    set_bound();
  }

  void close(Index row) { heap_.close(row); }

  const std::uint8_t* tables() const { return tables_.data(); }

  // In each byte, the bits that differ from the query's in this column.
  static FORCE_INLINE Bytes gaps(const std::uint8_t* tables, Index column, Bytes bits) {
    const std::uint8_t* const table = tables + column * kColumnBytes;
    if constexpr (kHasLookUp)
      return look_up(table, Bytes(bits & 15)) + look_up(table + kTableBytes, Bytes(shifted<4>(bits) & 15));
    bits ^= load(table);
    bits -= shifted<1>(bits) & 0x55;
    bits = (bits & 0x33) + (shifted<2>(bits) & 0x33);
    return (bits + shifted<4>(bits)) & 15;
  }

  // Offers the block of points from `first` on, which differ in so many bits.
  FORCE_INLINE void offer(Index first, const Bits<float> (&totals)[kBlockPoints / kVectorBytes][4]) {
    alignas(kVectorBytes) std::uint32_t gaps[kBlockPoints];
    std::uint64_t passed = 0;
    UNROLLED_FOR(part, kBlockPoints / kVectorBytes)
      UNROLLED_FOR(byte, 4) {
        const int at = first_of_lanes(part * kVectorBytes, byte);
        const Vec<float> bounds = least_ + slope_ * load(points_.blocks.lengths + first + at);
        passed |= std::uint64_t(lanes_below(as_floats(as_lanes<std::int32_t>(totals[part][byte])), bounds)) << at;
        store(gaps + at, totals[part][byte]);
      }
    for (; passed; passed &= passed - 1) offer_one(first + lowest_one(passed), gaps[lowest_one(passed)]);
  }

 private:
  static constexpr Index kColumnBytes = kHasLookUp ? 2 * kTableBytes : kVectorBytes;

  struct NibbleGaps {
    std::uint8_t between[16][16];
  };

  static constexpr NibbleGaps kGaps = [] {
    NibbleGaps gaps{};
    for (int a = 0; a < 16; ++a)
      for (int b = 0; b < 16; ++b)
        for (int bit = 0; bit < 4; ++bit) gaps.between[a][b] += (a ^ b) >> bit & 1;
    return gaps;
  }();

  // Each byte's upper bits come from its neighbour.
  template <int Places>
  static FORCE_INLINE Bytes shifted(Bytes bits) {
    return as_lanes<std::uint8_t>(as_lanes<std::uint16_t>(bits) >> Places);
  }

  void offer_one(Index point, std::int32_t gap) {
    if (point >= points_.count || (points_.allowed && !points_.allowed[point])) return;
    const double either = (count_ + double(points_.blocks.lengths[point]) + gap) / 2;
    const double score = points_.jaccard && gap ? gap / either : gap;
    if (score > points_.limit || !heap_.admits(score, point)) return;
    heap_.offer(score, point);
    set_bound();
  }

  // A point can be wanted only if it differs in fewer bits than least_ + slope_ * its count.
  void set_bound() {
    if (!points_.jaccard) {  // of two that tie, the later one loses
      least_ = std::min({heap_.furthest(), std::floor(points_.limit) + 1, 8. * columns_ + 1});
      return;
    }
    constexpr double rounding = 1 + 1e-6, room_for_ties = 0.01;
    const double share = std::min({heap_.furthest(), points_.limit, 1.0});
    slope_ = rounding * share / (2 - share);
    least_ = slope_ * count_ + room_for_ties;
  }

  const BitScan& points_;
  Heap heap_;
  const Index columns_;
  Scratch<std::uint8_t> tables_;
  Index count_ = 0;  // of the query's bits that are set
  float least_ = 0, slope_ = 0;
};

// Reads all points once, for `Queries` queries.
template <int Queries>
void scan_bits_for(BitQuery* queries, const BitScan& points, Index columns) {
  constexpr Index most_columns = 31;  // whose bits a byte can count
  constexpr int parts = kBlockPoints / kVectorBytes;
  const std::uint8_t* tables[Queries];
  UNROLLED_FOR(query, Queries) tables[query] = queries[query].tables();
  Bits<float> totals[Queries][parts][4] = {};
  for (Index block = 0; block < points.blocks.signs.rows; ++block) {
    for (Index first = 0; first < columns; first += most_columns) {
      Bytes sums[Queries][parts] = {};
      for (Index column = first, end = std::min(first + most_columns, columns); column < end; ++column) {
        const std::uint8_t* const bits = points.blocks.signs[block] + column * kBlockPoints;
        prefetch_now(bits + kBytesAhead);
        UNROLLED_FOR(query, Queries)
          UNROLLED_FOR(part, parts)
            sums[query][part] += BitQuery::gaps(tables[query], column, load(bits + part * kVectorBytes));
      }
      UNROLLED_FOR(query, Queries)
        UNROLLED_FOR(part, parts)
          UNROLLED_FOR(byte, 4) {
            const Bits<float> own = as_lanes<std::uint32_t>(sums[query][part]) >> 8 * byte & 255;
            totals[query][part][byte] = first ? totals[query][part][byte] + own : own;
          }
    }
    for (int query = 0; query < Queries; ++query) queries[query].offer(block * kBlockPoints, totals[query]);
  }
}

inline void scan_bits(Rows<const std::uint8_t> queries, const BitScan& points, Found found) {
  constexpr int together = kRegisters / 4;
  std::vector<BitQuery> group;
  for (Index i = 0; i < std::min<Index>(together, queries.rows); ++i)
    group.emplace_back(points, found, queries.columns);
  for (Index first = 0, count; first < queries.rows; first += count) {
    count = first + together <= queries.rows ? together : 1;
    for (Index i = 0; i < count; ++i) group[i].open(queries[first + i], first + i);
    if (count == together) scan_bits_for<together>(group.data(), points, queries.columns);
    else scan_bits_for<1>(group.data(), points, queries.columns);
    for (Index i = 0; i < count; ++i) group[i].close(first + i);
  }
}

}  // namespace exact
