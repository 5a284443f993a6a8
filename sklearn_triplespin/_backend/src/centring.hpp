// out = (scales x - centre) * factor, in float64 and then rounded. _hashing/centring.py is its twin.

typedef float Singles __attribute__((vector_size(kVectorBytes / 2)));

// Keeps a product from being fused with the next step, so that all back ends round alike.
template <class V>
TRIPLESPIN_INLINE V rounded_now(V value) {
  asm("" : "+m"(value));
  return value;
}

template <class T>
void centre_rows(Rows<const T> x, const Centring& job) {
  constexpr int lanes = kLanes<double>;
  const double *const centre = job.centre, factor = job.factor;
  for (Index row = 0; row < x.rows; ++row) {
    const double scale = job.scales ? job.scales[row] : 1;
    const T* const from = x[row];
    float* const to = job.out[row];
    Index at = 0;
    for (; at + lanes <= x.columns; at += lanes) {
      const Vec<double> gap = rounded_now(load_as<double>(from + at) * scale) - load(centre + at);
      const Singles singles = __builtin_convertvector(gap * factor, Singles);
      __builtin_memcpy(to + at, &singles, sizeof singles);
    }
    for (; at < x.columns; ++at) to[at] = float((rounded_now(from[at] * scale) - centre[at]) * factor);
  }
}
