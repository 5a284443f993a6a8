// Tiles of an exact kernel: sums over the features of each pair of rows, then a formula of them.
//
// Each value of the formula is a patch of pairs in the L1 cache, and each step one pass over it.
// Every entry takes the same operations, wherever it lies in a patch.

template <class T>
FORCE_INLINE Vec<T> magnitude(Vec<T> v) { return as_lanes<T>(as_bits<T>(v) & ~kSignBit<T>); }

// NaN becomes `high`.
template <class T>
FORCE_INLINE Vec<T> clamp(Vec<T> v, Vec<T> low, Vec<T> high) {
  return larger<T>(smaller<T>(v, high), low);
}

// Lambdas that return a vector capture by [=], or GCC would compile them for no instruction set.

// y = the sums of term(x, centre, feature) for these rows of x and one panel of centres.
template <class T, class F>
void sum_terms(Rows<const T> x, const T* panel, Index begin, Index end, T* y, F term) {
  constexpr Index width = kPanelWidth<T>;
  for (Index first = begin; first < end; first += kDepth)
    for (Index row = 0; row < x.rows; row += kStripRows) {
      const T* strip[kStripRows];  // a short strip repeats its last row
      for (int r = 0; r < kStripRows; ++r) strip[r] = x[std::min(row + r, x.rows - 1)];
      for (Index at = 0; at < width; at += kStripVectors * kLanes<T>)
        sum_strip<kStripVectors, width>(strip, panel + at, width, first,
                                        std::min(first + kDepth, end), first > begin,
                                        y + row * width + at, term, [](Index) {});
    }
}

template <class T>
void take_measure(const Measure<T>& measure, Rows<const T> x, const T* panel, T* y) {
  using V = Vec<T>;
  const T* const w = measure.weights;
  const Index begin = measure.begin;
  const auto sum = [&](auto term) { sum_terms(x, panel, begin, measure.end, y, term); };
  switch (measure.term) {
    case kProduct:
      return sum([=](V a, V b, Index) FORCE_INLINE_LAMBDA { return a * b; });
    case kSquaredGap:
      if (!w) return sum([=](V a, V b, Index) FORCE_INLINE_LAMBDA { return (a - b) * (a - b); });
      return sum([=](V a, V b, Index j)
                     FORCE_INLINE_LAMBDA { return w[j - begin] * (a - b) * (a - b); });
    case kAbsoluteGap:
      if (!w) return sum([=](V a, V b, Index) FORCE_INLINE_LAMBDA { return magnitude<T>(a - b); });
      return sum([=](V a, V b, Index j)
                     FORCE_INLINE_LAMBDA { return w[j - begin] * magnitude<T>(a - b); });
    default:
      return sum([=](V a, V b, Index) FORCE_INLINE_LAMBDA {
        return (a - b) / (a + std::numeric_limits<T>::min() + b) * (a - b);
      });
  }
}

// So many vectors, which go through a function in step.
template <class T> using Interleaved = Vec<T>[kInterleaved];

// z <- 2^-z, for z >= 0.
template <class T>
FORCE_INLINE void halve(Interleaved<T>& z) {
  using Limits = std::numeric_limits<T>;
  // From here on a result is 0, so that neither it nor its products are subnormal.
  constexpr T limit = -(Limits::min_exponent + Limits::digits);
  // Adding this rounds a number, and leaves its biased exponent in the lowest bits.
  const Vec<T> rounder = splat(T(1.5) * kIntegral<T> + (Limits::max_exponent - 1));
  Interleaved<T> rest, whole, fraction;
  UNROLLED_FOR(i, kInterleaved) {
    const Vec<T> capped = smaller<T>(z[i], splat(limit)), rounded = rounder - capped;
    rest[i] = (rounder - rounded) - capped;
    whole[i] = capped < limit ? as_lanes<T>(as_bits<T>(rounded) << (Limits::digits - 1)) : Vec<T>{};
  }
  Polynomial(Series<T>::power, T(1))(rest, fraction);
  UNROLLED_FOR(i, kInterleaved) z[i] = fraction[i] * whole[i];
}

// log2((1 + s) / (1 - s)) / s in powers of s^2, to rounding for |s| up to 0.172.
template <class T>
struct LogSeries {
  T terms[sizeof(T) == 4 ? 4 : 10] = {};

  constexpr LogSeries() {
    int odd = 1;
    for (T& term : terms) term = T(2.8853900817779268 / odd), odd += 2;  // 2 / log(2)
  }
};

// t <- log2(1 + t), for finite t >= 0.
template <class T>
FORCE_INLINE void log2_one_plus(Interleaved<T>& t) {
  constexpr int fraction_bits = std::numeric_limits<T>::digits - 1;
  constexpr LogSeries<T> series;
  const Bits<T> root_half = as_bits<T>(splat(T(0.70710678118654752)));
  const Vec<T> integral = splat(kIntegral<T>);
  Interleaved<T> s, squares, exponents, sums;
  UNROLLED_FOR(i, kInterleaved) {
    // 1 + t = 2^e (1 + f), with 1 + f between the roots of 1/2 and 2.
    const Bits<T> bits = as_bits<T>(t[i] + 1), e = (bits - root_half) >> fraction_bits;
    exponents[i] = as_lanes<T>(e | as_bits<T>(integral)) - integral;
    // A small t is f itself, with the digits that adding 1 has lost.
    const Vec<T> f = exponents[i] > 0 ? as_lanes<T>(bits - (e << fraction_bits)) - 1 : t[i];
    s[i] = f / (f + 2);
    squares[i] = s[i] * s[i];
  }
  Polynomial(series.terms, T(1))(squares, sums);
  UNROLLED_FOR(i, kInterleaved) t[i] = s[i] * sums[i] + exponents[i];
}

// Calls f(z, at) to change in place each few vectors z of a, and stores them in `out`.
template <class T, class F>
void map_values(const T* a, Index count, T* out, F f) {
  static_assert(kPanelWidth<T> % (kInterleaved * kLanes<T>) == 0);
  for (Index at = 0; at < count; at += kInterleaved * kLanes<T>) {
    Interleaved<T> z;
    UNROLLED_FOR(i, kInterleaved) z[i] = load(a + at + i * kLanes<T>);
    f(z, at);
    UNROLLED_FOR(i, kInterleaved) store(out + at + i * kLanes<T>, z[i]);
  }
}

// Meanwhile it prefetches the patch `ahead`, if that has data.
template <class T>
void take_step(const Step<T>& step, const T* values, Index count, T* out, Rows<T> ahead) {
  using Z = Interleaved<T>;
  const T *const a = values + step.a * kValueSize<T>, *const b = values + step.b * kValueSize<T>;
  const Vec<T> scale = splat(step.scale), p = splat(step.p), q = splat(step.q), zero = {};
  // Far enough for any profile to have ended, with room for a polynomial of its root.
  const Vec<T> far = splat(std::numeric_limits<T>::max() / 4);
  const auto map = [&](auto f) {
    map_values(a, count, out, [=](Z& z, Index at) FORCE_INLINE_LAMBDA {
      if (ahead.data)
        prefetch(ahead[at / kPanelWidth<T>] + at % kPanelWidth<T>, kInterleaved * kLanes<T>);
      f(z, at);
    });
  };
  switch (step.operation) {
    case kAffine:
      return map([=](Z& z, Index) FORCE_INLINE_LAMBDA {
        UNROLLED_FOR(i, kInterleaved) z[i] = scale * z[i] + p;
      });
    case kAdd:
      return map([=](Z& z, Index at) FORCE_INLINE_LAMBDA {
        UNROLLED_FOR(i, kInterleaved) z[i] += load(b + at + i * kLanes<T>);
      });
    case kMultiply:
      return map([=](Z& z, Index at) FORCE_INLINE_LAMBDA {
        UNROLLED_FOR(i, kInterleaved) z[i] *= load(b + at + i * kLanes<T>);
      });
    case kHalving:
      return map([=](Z& z, Index) FORCE_INLINE_LAMBDA {
        UNROLLED_FOR(i, kInterleaved) z[i] = larger<T>(scale * z[i], zero);
        halve<T>(z);
      });
    case kMatern:
      return map([=](Z& z, Index) FORCE_INLINE_LAMBDA {
        Z factors;
        UNROLLED_FOR(i, kInterleaved) {
          z[i] = square_root<T>(clamp<T>(scale * z[i], zero, far));
          factors[i] = (q * z[i] + p) * z[i] + 1;
        }
        halve<T>(z);
        UNROLLED_FOR(i, kInterleaved) z[i] *= factors[i];
      });
    case kReciprocal:
      return map([=](Z& z, Index) FORCE_INLINE_LAMBDA {
        UNROLLED_FOR(i, kInterleaved) z[i] = 1 / (1 + larger<T>(scale * z[i], zero));
      });
    default:
      map([=](Z& z, Index) FORCE_INLINE_LAMBDA {
        UNROLLED_FOR(i, kInterleaved) z[i] = clamp<T>(scale * z[i], zero, far);
        log2_one_plus<T>(z);
      });
      // In two passes, each of which fits the registers.
      return map_values(out, count, out, [=](Z& z, Index) FORCE_INLINE_LAMBDA {
        UNROLLED_FOR(i, kInterleaved) z[i] *= p;
        halve<T>(z);
      });
  }
}

// Writes each value of the formula, between a patch of rows and one panel of centres.
template <class T>
FORCE_INLINE void take_formula(const Formula<T>& formula, Rows<const T> patch, const T* panel,
                               T* values, Rows<T> ahead) {
  T* next = values;
  for (const Measure<T>& measure : formula.measures) {
    take_measure(measure, patch, panel, next);
    next += kValueSize<T>;
  }
  for (const Step<T>& step : formula.steps) {
    take_step(step, values, patch.rows * kPanelWidth<T>, next, ahead);
    ahead.data = nullptr;
    next += kValueSize<T>;
  }
}

// Copies a patch into `out`, which may be narrower. Returns whether all of that was finite.
template <class T>
bool copy_patch(const T* patch, Rows<T> out) {
  if (out.columns < kLanes<T>) {
    bool finite = true;
    for (Index r = 0; r < out.rows; ++r, patch += kPanelWidth<T>)
      for (Index j = 0; j < out.columns; ++j) finite &= std::isfinite(out[r][j] = patch[j]);
    return finite;
  }
  Bits<T> invalid = {};
  for (Index r = 0; r < out.rows; ++r, patch += kPanelWidth<T>) {
    T* const to = out[r];
    const auto copy = [&](Index at) FORCE_INLINE_LAMBDA {
      const Vec<T> v = load(patch + at);
      invalid |= as_bits<T>(v * T(0));  // NaN unless it is finite
      store(to + at, v);
    };
    if (out.columns < kPanelWidth<T>) for_each_vector<T>(out.columns, copy);
    else UNROLLED_FOR(i, kPanelBytes / kVectorBytes) copy(i * kLanes<T>);
  }
  return !any_bit<T>(invalid, kExponentBits<T>);
}

// A panel of more features comes from beyond the L1 cache, so it serves more rows at once.
constexpr Index kShortPanel = 128;

// out = the kernel between the rows of x and the first of the centres.
template <class T>
Status kernel_tile(Rows<const T> x, Panels<T> centres, const Formula<T>& formula, Rows<T> out,
                   T* scratch) {
  constexpr Index width = kPanelWidth<T>;
  const Index outer_rows = centres.features > kShortPanel ? 2 * kFormulaRows : kFormulaRows;
  bool finite = true;
  for (Index top = 0; top < x.rows; top += outer_rows)
    for (Index first = 0; first < out.columns; first += width)
      for (Index row = top; row < std::min(top + outer_rows, x.rows); row += kFormulaRows) {
        const Rows<const T> patch = x.slice(row, kFormulaRows);
        const Rows<T> to{out[row] + first, patch.rows, std::min(width, out.columns - first),
                         out.stride};
        // A contraction's tile is in the cache already.
        const Rows<T> ahead = out.stride > kPatchStride ? to : Rows<T>{};
        take_formula(formula, patch, centres[first / width], scratch, ahead);
        finite &= copy_patch(scratch + (formula.values() - 1) * kValueSize<T>, to);
      }
  return finite ? kOk : kNotFinite;
}
