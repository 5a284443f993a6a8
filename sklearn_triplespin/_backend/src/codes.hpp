// Cosines estimated from the codes of rotated vectors, as in RaBitQ (Gao and Long 2024).
// _backend/cell_arrays.py describes the codes and the constants.

using Bytes = Vec<std::uint8_t>;
using Shorts = Vec<std::uint16_t>;
using Ints = Vec<std::int32_t>;

constexpr float kMeanMagnitude = 0.7979f, kSignError = 0.77f;
constexpr float kQueryStep = 0.4f, kQueryLevels = 7;

// Where a vector's byte lies among those of its block.
constexpr Index interleaved(Index place) { return place % 16 * 4 + place % kBlockPoints / 16; }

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
  float error() const { return kSignError / std::sqrt(float(width_)); }

  // Makes the query y - centre, whose length is given. The centre may be null.
  void aim(const float* y, const float* centre, float length) {
    const float gain = length > 0 ? std::sqrt(float(width_)) / (kQueryStep * length) : 0;
    constexpr float rounder = 3 << 22;  // leaves the nearest integer in the lowest bits
    std::uint8_t* const levels = levels_.data();
    const Vec<float> most = splat(kQueryLevels), least = -most;
    Bits<float> total = {};
    for (Index at = 0, width = width_; at < width; at += kLanes<float>) {
      Vec<float> v = (centre ? load(y + at) - load(centre + at) : load(y + at)) * gain;
      v = v < most ? v : most;
      v = v > least ? v : least;
      const Bits<float> level = as_bits<float>(v + rounder) - as_bits<float>(splat(rounder));
      store_as<std::uint32_t>(levels + at, level);
      total += level;
    }
    tabulate();
    const float unit = kQueryStep / (kMeanMagnitude * width_);
    offset_ = unit * std::int32_t(sum_lanes<std::uint32_t>(total));
    slope_ = -2 * unit;
  }

  // Calls use(first, cosines) for the vectors of a block, from the `first` on, a Vec at a time.
  template <class Use>
  FORCE_INLINE void scan(const std::uint8_t* block, Use use) const {
    const std::uint8_t* const tables = tables_.data();
    const Index columns = width_ / 8;
    for (int part = 0; part < kBlockPoints; part += kVectorBytes) {
      // Up to 32 levels are added in a byte, from its middle: to leave it takes 12 deviations.
      constexpr std::uint8_t middle = 128;
      Shorts pairs = {}, high = {};
      const auto add = [&](auto count, Index first) FORCE_INLINE_LAMBDA {
        Bytes sum = splat(middle);
        UNROLLED_FOR(i, count.value) {
          const std::uint8_t* const signs = block + (first + i) * kBlockPoints + part;
          prefetch_now(signs + kBytesAhead);
          sum += sum_levels(tables + (first + i) * kColumnBytes, load(signs));
        }
        pairs += as_lanes<std::uint16_t>(sum);
        high += as_lanes<std::uint16_t>(sum) >> 8;
      };
      Index column = 0;
      for (; column + 4 <= columns; column += 4) add(Constant<4>{}, column);
      if (column < columns) add(Constant<2>{}, column);
      const std::uint16_t bias = middle * divide_up(columns, 4);
      const Shorts sums[] = {Shorts(pairs - (high << 8) - bias), Shorts(high - bias)};
      UNROLLED_FOR(byte, 4) {
        const Bits<float> words = as_lanes<std::uint32_t>(sums[byte % 2]);
        const Ints sum = as_lanes<std::int32_t>(byte < 2 ? words << 16 : words) >> 16;
        use(16 * (kLittleEndian ? byte : 3 - byte) + part / 4, as_floats(sum) * slope_ + offset_);
      }
    }
  }

 private:
  // For eight coordinates: two tables, or without look_up a vector of each one's level.
  static constexpr Index kColumnBytes = kHasLookUp ? 2 * kTableBytes : 8 * kVectorBytes;
  static constexpr Index kBytesAhead = 2048;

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
  float slope_ = 0, offset_ = 0;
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
