// The nonlinearities: each write_* scales a run of projections y, maps it, and stores it.

// sin(pi r) / r and cos(pi r) on [-1/2, 1/2], and erf(r) / r up to where it rounds to 1,
// in powers of r^2: least-squares fits at Chebyshev nodes,
// within one rounding error of the type. `power` is 2^r on [-1/2, 1/2], in powers of r.
template <class T> struct Series;
template <> struct Series<float> {
  static constexpr float sine[] = {
      3.14159258f, -5.16770687f, 2.55003119f, -0.598044194f, 0.0772183862f};
  static constexpr float cosine[] = {
      1.0f, -4.93479532f, 4.05844726f, -1.33206807f, 0.220030052f};
  static constexpr float power[] = {
      1.0f, 0.693146978f, 0.240222421f, 0.0555073375f, 0.00967151394f, 0.00132647288f};
  static constexpr float erf_limit = 4;
  static constexpr float erf_numerator[] = {
      1.12837899e+00f, 1.95838463e-01f, 5.34102759e-02f, 3.98508887e-03f, 2.87462131e-04f,
      1.97597430e-06f};
  static constexpr float erf_denominator[] = {
      1.00000000e+00f, 5.06888653e-01f, 1.16303980e-01f, 1.54076271e-02f, 1.21154359e-03f,
      3.74621449e-05f};
};
template <> struct Series<double> {
  static constexpr double sine[] = {
      3.14159265358979, -5.167712780049385, 2.55016403984454, -0.5992645284952589,
      0.08214587559062965, -0.007370347438502996, 0.00046594198740363687,
      -2.1085602852487744e-05};
  static constexpr double cosine[] = {
      1.0, -4.934802200544677, 4.058712126416539, -1.3352627688445147, 0.23533063014378772,
      -0.025806888844954273, 0.0019295567379985486, -0.0001045676184014752,
      4.1505675232729925e-06};
  static constexpr double power[] = {
      1.0, 0.6931471805599453, 0.24022650695910097, 0.0555041086648216, 0.009618129107606888,
      0.0013333558146416936, 0.0001540353044173605, 1.525273382983615e-05, 1.321544258792168e-06,
      1.0178062445829852e-07, 7.07258594927111e-09, 4.4549606010172113e-10};
  static constexpr double erf_limit = 6;
  static constexpr double erf_numerator[] = {
      1.1283791670955121, 0.22172099277376284, 0.06639900838162102, 0.006974759100976134,
      0.0008635100187372216, 5.792313759577058e-05, 3.954754997777768e-06,
      1.730297991448171e-07, 6.867634482725811e-09, 1.7546936569729323e-10,
      3.338290256018759e-12, 2.1715066398978172e-14, 1.5036075040147724e-17};
  static constexpr double erf_denominator[] = {
      1.0, 0.5298284470675454, 0.13545407140712168, 0.022159255551811984, 0.00259161060254929,
      0.00022904090662747615, 1.5737441539390467e-05, 8.495642264578197e-07,
      3.581070373580224e-08, 1.144868858440946e-09, 2.584754175291483e-11,
      3.275468547428918e-13, 8.544323786500065e-16};
};

constexpr double kPi = 3.14159265358979323846;
// From here on every number of the type is an integer.
template <class T> constexpr T kIntegral = 1 / std::numeric_limits<T>::epsilon();
template <class T>
constexpr Word<T> kExponentBits = kSignBit<T> -
                                  (Word<T>(1) << (std::numeric_limits<T>::digits - 1));

// Vectors that go through a polynomial in step, so that none waits for its last product.
constexpr int kInterleaved = 4;

// A polynomial times a constant, with its coefficients in registers.
template <class T, int Terms>
struct Polynomial {
  Vec<T> c[Terms];

  FORCE_INLINE Polynomial(const T (&coefficients)[Terms], T factor) {
    UNROLLED_FOR(k, Terms) c[k] = splat(coefficients[k]) * factor;
  }

  template <int Count>
  FORCE_INLINE void operator()(const Vec<T> (&x)[Count], Vec<T>* sums) const {
    UNROLLED_FOR(i, Count) sums[i] = c[Terms - 1];
    UNROLL(16)
    for (int k = Terms - 2; k >= 0; --k) {
      UNROLLED_FOR(i, Count) sums[i] = computed_here<T>(sums[i] * x[i] + c[k]);
    }
  }
};

// f(z, results) maps an array of vectors. Returns whether all of both were finite.
template <int Most, class T, class F>
bool write_mapped(const T* y, const T* scales, Index count, T* out, F f) {
  Bits<T> invalid = {};
  for_each_run<Most, T>(count, [&](auto vectors, Index at) FORCE_INLINE_LAMBDA {
    constexpr int n = decltype(vectors)::value;
    Vec<T> z[n], results[n];
    UNROLLED_FOR(i, n) z[i] = load(y + at + i * kLanes<T>) * load(scales + at + i * kLanes<T>);
    f(z, results);
    UNROLLED_FOR(i, n) {
      invalid |= as_bits<T>(z[i] * T(0) * results[i]);  // NaN unless both are finite
      store(out + at + i * kLanes<T>, results[i]);
    }
  });
  return !any_bit<T>(invalid, kExponentBits<T>);
}

template <class T>
bool write_erf(const T* y, const T* scales, Index count, T amplitude, T* out) {
  const Polynomial numerator(Series<T>::erf_numerator, amplitude);
  const Polynomial denominator(Series<T>::erf_denominator, T(1));
  const Vec<T> limit = splat(Series<T>::erf_limit);
  const auto erf = [&](const auto& z, Vec<T>* results) FORCE_INLINE_LAMBDA {
    constexpr int n = sizeof z / sizeof z[0];
    Vec<T> squares[n], above[n], below[n];
    UNROLLED_FOR(i, n) {
      const Vec<T> capped = z[i] < limit ? z[i] : limit;
      results[i] = capped > -limit ? capped : -limit;
      squares[i] = results[i] * results[i];
    }
    denominator(squares, below);
    numerator(squares, above);
    UNROLLED_FOR(i, n) results[i] = results[i] * above[i] / below[i];
  };
  return write_mapped<kInterleaved>(y, scales, count, out, erf);
}

constexpr double kMaxHalfTurns = 0x1p34;

// For angles beyond the vector code. The hugest are all even in half turns, which would
// make all rows look alike; rounding has decided their phase anyway, so any other will do.
inline double radians(double half_turns) {
  return std::abs(half_turns) < kMaxHalfTurns ? kPi * half_turns : half_turns;
}

// Angles are in half turns, so their reduction is exact. Adding a constant rounds all
// but huge ones. Returns false if there was such an angle, or with AnySize, if one was
// not finite.
template <bool AnySize, class T>
bool write_waves(const T* y, const T* scales, Index count, T amplitude, T offset, T* cosines,
                 T* sines) {
  const Polynomial sine_of(Series<T>::sine, amplitude);
  const Polynomial cosine_of(Series<T>::cosine, amplitude);
  const Vec<T> rounder = splat(T(1.5) * kIntegral<T>);
  constexpr Word<T> size_bits = kExponentBits<T> | kSignBit<T>;
  Bits<T> changed = {};
  bool finite = true;
  for_each_run<AnySize ? 1 : kInterleaved, T>(
      count, [&](auto vectors, Index at) FORCE_INLINE_LAMBDA {
        constexpr int n = decltype(vectors)::value;
        Vec<T> r[n], squares[n], cosine[n], sine[n];
        Bits<T> odd[n];
        if constexpr (AnySize) changed = Bits<T>{};
        UNROLLED_FOR(i, n) {
          const Index j = at + i * kLanes<T>;
          const Vec<T> t = load(y + j) * load(scales + j) + offset;
          const Vec<T> rounded = t + rounder;
          r[i] = t - (rounded - rounder);
          squares[i] = r[i] * r[i];
          odd[i] = as_bits<T>(rounded) << kSignShift<T>;
          changed |= as_bits<T>(rounded) ^ as_bits<T>(rounder);
        }
        cosine_of(squares, cosine);
        sine_of(squares, sine);
        UNROLLED_FOR(i, n) {
          store(cosines + at + i * kLanes<T>, toggle<T>(cosine[i], odd[i]));
          store(sines + at + i * kLanes<T>, sine[i] * toggle<T>(r[i], odd[i]));
        }
        for (Index j = at; AnySize && j < at + kLanes<T>; ++j) {
          if (!(changed[j - at] & size_bits)) continue;
          const double angle = radians(double(y[j]) * scales[j] + offset);
          finite &= std::abs(angle) <= std::numeric_limits<T>::max();
          cosines[j] = T(amplitude * std::cos(angle));
          sines[j] = T(amplitude * std::sin(angle));
        }
      });
  return AnySize ? finite : !any_bit<T>(changed, size_bits);
}

// Any activation but kVertex, on at least kLanes numbers. Only kFourier writes `sines`.
template <class T>
bool write_vectors(const T* y, const T* scales, Index count, Activation activation, T amplitude,
                   T offset, T* out, T* sines) {
  if (activation == kFourier)
    return write_waves<false>(y, scales, count, amplitude, offset, out, sines) ||
           write_waves<true>(y, scales, count, amplitude, offset, out, sines);

  const auto write = [&](auto f) {
    const auto one = [f](const Vec<T>* z, Vec<T>* result) FORCE_INLINE_LAMBDA { *result = f(*z); };
    return write_mapped<1>(y, scales, count, out, one);
  };
  const Vec<T> zero = {}, high = splat(amplitude);
  switch (activation) {
    case kSign:
      return write([=](Vec<T> z) { return z > 0 ? high : z < 0 ? -high : zero; });
    case kStep:
      return write([=](Vec<T> z) { return z > 0 ? high : z < 0 ? zero : high / 2; });
    case kRamp:
      return write([=](Vec<T> z) { return z > 0 ? high * z : zero; });
    case kSquaredRamp:
      return write([=](Vec<T> z) { return z > 0 ? high * z * z : zero; });
    case kErf:
      return write_erf(y, scales, count, amplitude, out);
    default:
      return write([=](Vec<T> z) { return z; });
  }
}

// The first place of the largest |y|. As integers, NaN and infinity are the largest.
template <class T>
Index place_of_largest(const T* y, Index count) {
  using I = std::make_signed_t<Word<T>>;
  const auto sizes = [y](Index at) FORCE_INLINE_LAMBDA {
    return as_lanes<I>(as_bits<T>(load(y + at)) & ~kSignBit<T>);
  };
  if (count < kLanes<T>) {
    Index best = 0;
    for (Index i = 1; i < count; ++i)
      if (std::abs(y[i]) > std::abs(y[best]) || std::isnan(y[i])) best = i;
    return best;
  }
  Vec<I> best = {};
  for_each_vector<T>(count, [&](Index at) FORCE_INLINE_LAMBDA {
    best = sizes(at) > best ? sizes(at) : best;
  });
  best = splat(max_lanes<I>(best));
  Vec<I> negated = splat(-I(count));  // the first place has the largest negative
  for_each_vector<T>(count, [&](Index at) FORCE_INLINE_LAMBDA {
    const Vec<I> places = -I(at) - lane_numbers<I>(EachLane<T>{});
    negated = ((sizes(at) == best) & (places > negated)) ? places : negated;
  });
  return -max_lanes<I>(negated);
}

// A polytope may arrive in parts, so `out` keeps its largest |y| so far, then its vertex.
template <class T>
bool write_vertices(const T* y, Index count, Index first, Index p, T* out) {
  bool finite = true;
  for (Index at = 0, size; at < count; at += size) {
    const Index skipped = (first + at) % p;
    size = std::min(p - skipped, count - at);
    const Index i = place_of_largest(y + at, size);
    const T best = y[at + i];
    T* const pair = out + (first + at) / p * 2;
    finite &= std::isfinite(best);
    if (skipped && !(std::abs(best) > pair[0])) continue;
    const Word<T> vertex = skipped + i + (best < 0 ? p : 0);
    pair[0] = std::abs(best);
    std::memcpy(pair + 1, &vertex, sizeof vertex);
  }
  return finite;
}
