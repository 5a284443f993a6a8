// Cosines estimated from the codes of rotated vectors, as in RaBitQ (Gao and Long 2024).
// _backend/cell_arrays.py describes the codes and the constants.

using Bytes = Vec<std::uint8_t>;
using Shorts = Vec<std::uint16_t>;
using Ints = Vec<std::int32_t>;

constexpr float kMeanMagnitude = 0.7979f, kSignError = 0.77f;
constexpr float kQueryStep = 0.4f, kQueryLevels = 7;
constexpr Index kBytesAhead = 2048;  // by which a scan prefetches the blocks

// Where a vector's byte lies among those of its block.
constexpr Index interleaved(Index place) { return place % 16 * 4 + place % kBlockPoints / 16; }

// The first of the vectors whose bytes come at this place in the 32-bit lanes from `part` on.
constexpr int first_of_lanes(int part, int byte) { return 16 * (kLittleEndian ? byte : 3 - byte) + part / 4; }

// For four tables in a row: which of 16 coordinates each bit of an entry's number adds to it.
struct TableTerms {
  alignas(kLineBytes) std::uint8_t of_bit[4][4 * kTableBytes] = {};

  constexpr TableTerms() {
    for (int bit = 0; bit < 4; ++bit)
      for (int at = 0; at < 4 * kTableBytes; ++at)
        of_bit[bit][at] = at >> bit & 1 ? at / kTableBytes * 4 + bit : kNoEntry;
  }
};

// The fast scan of product quantization: a table for each four coordinates of a query holds
// their sum under every pattern of signs, so that one byte shuffle serves many vectors.
class SignScan {
 public:
  explicit SignScan(Index width)
      : width_(width), levels_(width), tables_(width / 8 * kColumnBytes) {}

  // The standard error of a cosine.
  float error() const { return error_; }

  // Makes the query y - centre, whose length is given. The centre may be null.
  void aim(const float* y, const float* centre, float length) {
    const float gain = length > 0 ? root_width_ / (kQueryStep * length) : 0;
    const std::int32_t total =
        centre ? round_query(gain, [=](Index at) FORCE_INLINE_LAMBDA { return load(y + at) - load(centre + at); })
               : round_query(gain, [=](Index at) FORCE_INLINE_LAMBDA { return load(y + at); });
    tabulate();
    offset_ = unit_ * total;
  }

  // A vector's cosine is offset() + slope() * its sum: that of the query's levels at its negative signs.
  float offset() const { return offset_; }
  float slope() const { return -2 * unit_; }

  // Calls use(first, sums) for the vectors of a block, from the `first` on, a Vec at a time.
  template <class Use>
  FORCE_INLINE void scan(const std::uint8_t* block, Use use) const {
    constexpr int parts = kBlockPoints / kVectorBytes;  // which share the loads of the tables
    // Up to 32 levels are added in a byte, from its middle: to leave it takes 12 deviations.
    constexpr std::uint8_t middle = 128;
    const std::uint8_t* const tables = tables_.data();
    const Index columns = width_ / 8;
    Shorts pairs[parts] = {}, high[parts] = {};
    const auto add = [&](auto count, Index first) FORCE_INLINE_LAMBDA {
      Bytes sums[parts];
      UNROLLED_FOR(part, parts) sums[part] = splat(middle);
      UNROLLED_FOR(i, count.value) {
        const std::uint8_t* const signs = block + (first + i) * kBlockPoints;
        prefetch_now(signs + kBytesAhead);
        UNROLLED_FOR(part, parts)
          sums[part] = computed_here<std::uint8_t>(
              sums[part] + sum_levels(tables + (first + i) * kColumnBytes, load(signs + part * kVectorBytes)));
      }
      UNROLLED_FOR(part, parts) {
        pairs[part] += as_lanes<std::uint16_t>(sums[part]);
        high[part] += as_lanes<std::uint16_t>(sums[part]) >> 8;
      }
    };
    Index column = 0;
    for (; column + 4 <= columns; column += 4) add(Constant<4>{}, column);
    if (column < columns) add(Constant<2>{}, column);
    const std::uint16_t bias = middle * divide_up(columns, 4);
    UNROLLED_FOR(part, parts) {
      const Shorts sums[] = {Shorts(pairs[part] - (high[part] << 8) - bias), Shorts(high[part] - bias)};
      UNROLLED_FOR(byte, 4) {
        const Bits<float> words = as_lanes<std::uint32_t>(sums[byte % 2]);
        const Ints sum = as_lanes<std::int32_t>(byte < 2 ? words << 16 : words) >> 16;
        use(first_of_lanes(part * kVectorBytes, byte), as_floats(sum));
      }
    }
  }

 private:
  // For eight coordinates: two tables, or without look_up a vector of each one's level.
  static constexpr Index kColumnBytes = kHasLookUp ? 2 * kTableBytes : 8 * kVectorBytes;

  // Sets the levels from the coordinates that `read` gives, and returns their sum.
  template <class Read>
  FORCE_INLINE std::int32_t round_query(float gain, Read read) {
    constexpr float rounder = 3 << 22;  // leaves the nearest integer in the lowest bits
    const Vec<float> most = splat(rounder + kQueryLevels), least = splat(rounder - kQueryLevels);
    Bits<float> total = {};
    const auto level_at = [&](Index at) FORCE_INLINE_LAMBDA {
      const Vec<float> v = larger<float>(smaller<float>(read(at) * gain + rounder, most), least);
      const Bits<float> level = as_bits<float>(v) - as_bits<float>(splat(rounder));
      total += level;
      return level;
    };
    std::uint8_t* const levels = levels_.data();
    const Index width = width_;
    Index at = 0;
    for (; at + kVectorBytes <= width; at += kVectorBytes) {
      Bits<float> run[4];
      UNROLLED_FOR(i, 4) run[i] = level_at(at + i * kLanes<float>);
      store_bytes(levels + at, run);
    }
    for (; at < width; at += kLanes<float>) store_as<std::uint32_t>(levels + at, level_at(at));
    return sum_lanes<std::uint32_t>(total);
  }

  void tabulate() {
    const std::uint8_t* const levels = levels_.data();
    std::uint8_t* const tables = tables_.data();
    if constexpr (kHasLookUp) {
      static constexpr TableTerms terms;
      for (Index at = 0, width = width_; at < width; at += kTableBytes)
        UNROLLED_FOR(part, 4 * kTableBytes / kVectorBytes) {
          Bytes sum = {};
          UNROLLED_FOR(bit, 4)
            sum += look_up(levels + at, load(terms.of_bit[bit] + part * kVectorBytes));
          store(tables + 4 * at + part * kVectorBytes, sum);
        }
    } else {
      for (Index at = 0; at < width_; ++at) store(tables + at * kVectorBytes, splat(levels[at]));
    }
  }

  // In each byte, the sum of the levels of those of eight coordinates whose bits are set.
  static FORCE_INLINE Bytes sum_levels(const std::uint8_t* tables, Bytes signs) {
    if constexpr (kHasLookUp) {
      const Bytes upper = as_lanes<std::uint8_t>(as_lanes<std::uint16_t>(signs) >> 4);
      return look_up(tables, Bytes(signs & 15)) + look_up(tables + kTableBytes, Bytes(upper & 15));
    }
    Bytes sum = {};
    UNROLLED_FOR(bit, 8) {
      const auto is_set = as_lanes<std::int8_t>(signs) < 0;
      sum += load(tables + (7 - bit) * kVectorBytes) & as_lanes<std::uint8_t>(is_set);
      signs += signs;
    }
    return sum;
  }

  const Index width_;
  const Scratch<std::uint8_t> levels_, tables_;
  const float root_width_ = std::sqrt(float(width_)), error_ = kSignError / root_width_;
  const float unit_ = kQueryStep / (kMeanMagnitude * width_);
  float offset_ = 0;
};

// The product of y - centre, or of y if the centre is null, with the code of a row at its place.
// `bits` is scratch for `width` bytes.
inline float code_product(const Cells& cells, Index place, Index row, const float* y,
                          const float* centre, std::uint8_t* bits) {
  const Index width = cells.centres.columns, bytes = width / 8, lower = cells.planes.columns / bytes;
  const std::uint8_t* const signs = cells.residuals.signs[place / kBlockPoints] + interleaved(place);
  std::copy_n(cells.planes[row], lower * bytes, bits);
  for (Index i = 0; i < bytes; ++i) bits[lower * bytes + i] = signs[i * kBlockPoints];
  Vec<float> sums[kMaxCodeBits] = {}, sum = {};
  for (Index at = 0; at < width; at += kLanes<float>) {
    const Vec<float> v = centre ? load(y + at) - load(centre + at) : load(y + at);
    UNROLLED_FOR(plane, kMaxCodeBits)
      if (plane <= lower) sums[plane] += flip_lanes<float>(v, bits + plane * bytes, at, EachLane<float>{});
  }
  UNROLLED_FOR(plane, kMaxCodeBits) sum += sums[plane] * float(1 << plane);
  return sum_lanes<float>(sum) / 2;
}
