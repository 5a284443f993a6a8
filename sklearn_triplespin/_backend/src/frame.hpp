// From a row of X to the rotated float32 coordinates in which the cells lie.

// Sum(Term) over two rotated vectors.
template <class Term>
FORCE_INLINE float rotated_score(const float* a, const float* b, Index width) {
  constexpr int lanes = kLanes<float>, chains = 4;
  Vec<float> sums[chains] = {};
  Index at = 0;
  for (; at + chains * lanes <= width; at += chains * lanes)
    UNROLLED_FOR(i, chains) sums[i] += Term::of(load(a + at + i * lanes), load(b + at + i * lanes));
  for (; at < width; at += lanes) sums[0] += Term::of(load(a + at), load(b + at));
  return sum_lanes<float>((sums[0] + sums[1]) + (sums[2] + sums[3]));
}

FORCE_INLINE float rotated_length(const float* y, Index width) {
  return std::sqrt(-rotated_score<NegatedProduct>(y, y, width));
}

// In place. Hadamard blocks take turns at the two ends, and a butterfly joins the halves.
inline void rotate(const Frame& frame, float* y) {
  const Index block = frame.diagonals.columns, half = frame.width / (2 * kWidthStep) * kWidthStep;
  for (Index step = 0; step < frame.diagonals.rows; ++step) {
    float* const part = y + step % 2 * (frame.width - block);
    const float* const diagonal = frame.diagonals[step];
    for (Index at = 0; at < block; at += kLanes<float>)
      store(part + at, load(part + at) * load(diagonal + at));
    transform<float>(whole<float>(part, block), {nullptr, nullptr, 1}, part, block, {});
    if (step % 2 == 0 || block == frame.width) continue;
    for (float *low = y, *high = y + frame.width - half; low < y + half;
         low += kLanes<float>, high += kLanes<float>) {
      const Vec<float> a = load(low), b = load(high);
      store(low, (a + b) * 0.70710678f);
      store(high, (a - b) * 0.70710678f);
    }
  }
}

// Copies x into `row`, and returns its length. That is NaN if its square overflows, or underflows
// where the direction matters.
template <class T>
double widen(const T* x, Index size, Geometry geometry, double* row) {
  Index at = 0;
  for (; at + kLanes<double> <= size; at += kLanes<double>) store(row + at, load_as<double>(x + at));
  std::copy(x + at, x + size, row + at);
  const double squared = -dense_score<NegatedProduct>(row, x, 1, size);
  constexpr double least = 1e-290, most = 1e300;  // between which a square keeps all its digits
  if (squared > least || geometry == kEuclidean) return squared < most ? std::sqrt(squared) : NAN;
  return std::all_of(x, x + size, [](T value) { return value == 0; }) ? 0 : NAN;
}

inline void scale_row(double* row, Index size, double scale) {
  Index at = 0;
  for (; at + kLanes<double> <= size; at += kLanes<double>) store(row + at, load(row + at) * scale);
  for (; at < size; ++at) row[at] *= scale;
}

// y = rotate((row - centre) * factor).
inline void enter_frame(const Frame& frame, const double* row, Index size, const double* centre,
                        double factor, float* y) {
  centre_rows<double>({row, 1, size, 0}, nullptr, centre, factor, {y, 1, size, 0});
  std::fill(y + size, y + frame.width, 0.f);
  rotate(frame, y);
}

template <class T>
void rotate_rows(Rows<const T> x, const Frame& frame, Rows<float> out) {
  const Scratch<double> row(x.columns);
  for (Index i = 0; i < x.rows; ++i) {
    if (i + 1 < x.rows) prefetch(x[i + 1], x.columns);
    const double length = widen(x[i], x.columns, frame.geometry, row.data());
    if (frame.geometry == kCosine && length != 0) scale_row(row.data(), x.columns, 1 / length);
    enter_frame(frame, row.data(), x.columns, frame.centre, frame.factor, out[i]);
  }
}
