// The last step of every product: projections pass through their activation into the output.

// Writes y, the projections of input `row` on `count` matrix rows from `first` on.
// Returns whether all were finite.
template <class T>
bool write_row(const T* y, Index count, const Epilogue<T>& epilogue, Index row, Index first) {
  if (epilogue.activation == kVertex)
    return write_vertices(y, count, first, epilogue.polytope, epilogue.out[row]);
  const T* const scales = epilogue.scales + first;
  T* const out = epilogue.out[row] + first;
  const T amplitude = T(epilogue.amplitude * (epilogue.gains ? epilogue.gains[row] : 1));
  const T offset = T(epilogue.offsets ? epilogue.offsets[row] : 0);
  T* sines = nullptr;
  if (epilogue.activation == kFourier) {
    const Index pairs = epilogue.out.columns / 2;
    sines = out + pairs;
    if (first + count > pairs) {  // an odd width ends in one shifted cosine
      --count;
      const double angle = radians(double(y[count]) * scales[count] + offset);
      if (!(std::abs(angle) <= std::numeric_limits<T>::max())) return false;
      sines[count] = T(amplitude * std::cos(angle + kPi * epilogue.phase));
    }
  }
  const Activation activation = epilogue.activation;
  if (count >= kLanes<T>)
    return write_vectors(y, scales, count, activation, amplitude, offset, out, sines);

  struct { T y[kLanes<T>], scales[kLanes<T>], out[kLanes<T>], sines[kLanes<T>]; } padded = {};
  for (Index i = 0; i < count; ++i) {
    padded.y[i] = y[i];
    padded.scales[i] = scales[i];
  }
  const bool finite = write_vectors(padded.y, padded.scales, kLanes<T>, activation, amplitude,
                                    offset, padded.out, padded.sines);
  for (Index i = 0; i < count; ++i) {
    out[i] = padded.out[i];
    if (sines) sines[i] = padded.sines[i];
  }
  return finite;
}

// write_row for many rows at once, laid end to end: each is too short to pay for a call.
template <class T>
class NarrowEpilogue {
 public:
  static constexpr Index kMaxCount = 2 * kLineNumbers<T> - 1;  // projections in a row

  static bool suits(const Epilogue<T>& epilogue) {
    const Index width = epilogue.out.columns;
    return epilogue.activation != kVertex && !epilogue.offsets && !epilogue.gains &&
           epilogue.count <= kMaxCount &&
           epilogue.count == (epilogue.activation == kFourier ? (width + 1) / 2 : width);
  }

  explicit NarrowEpilogue(const Epilogue<T>& epilogue)
      : epilogue_(epilogue), cos_phase_(std::cos(kPi * epilogue.phase)),
        sin_phase_(std::sin(kPi * epilogue.phase)) {
    for (Index at = 0; at < kPatchRows * epilogue.count + kLanes<T>; at += epilogue.count)
      for (Index j = 0; j < epilogue.count; ++j) scales_[at + j] = epilogue.scales[j];
  }

  // y has at most kPatchRows rows, each readable to the end of its last vector.
  bool write_rows(Rows<const T> y, Index row) {
    const Index count = epilogue_.count, size = y.rows * count;
    if (y.stride == count) {
      std::copy(y.data, y.data + size, flat_);
    } else {
      for (Index r = 0; r < y.rows; ++r)
        for (Index at = 0; at < count; at += kLanes<T>)
          store(flat_ + r * count + at, load(y[r] + at));
    }
    store(flat_ + size, Vec<T>{});
    const bool finite = write_vectors(flat_, scales_, size + kLanes<T>, epilogue_.activation,
                                      epilogue_.amplitude, T(0), values_, sines_);

    const Index width = epilogue_.out.columns, pairs = width / 2;
    if (epilogue_.activation != kFourier && epilogue_.out.stride == width) {
      std::copy(values_, values_ + size, epilogue_.out[row]);
      return finite;
    }
    for (Index r = 0; r < y.rows; ++r) {
      T* const out = epilogue_.out[row + r];
      const T *const a = values_ + r * count, *const b = sines_ + r * count;
      if (epilogue_.activation != kFourier) {
        std::copy(a, a + count, out);
        continue;
      }
      for (Index i = 0; i < pairs; ++i) {
        out[i] = a[i];
        out[pairs + i] = b[i];
      }
      if (width % 2) out[width - 1] = a[pairs] * cos_phase_ - b[pairs] * sin_phase_;
    }
    return finite;
  }

 private:
  static constexpr Index kSize = (kPatchRows + 1) * kMaxCount + kLanes<T>;
  T flat_[kSize], scales_[kSize], values_[kSize], sines_[kSize];
  const Epilogue<T>& epilogue_;
  const T cos_phase_, sin_phase_;
};

template <class T>
Status activate_rows(Rows<const T> y, const Epilogue<T>& epilogue) {
  bool finite = true;
  for (Index row = 0; row < y.rows; ++row)
    finite &= write_row(y[row], epilogue.count, epilogue, row, epilogue.first);
  return finite ? kOk : kNotFinite;
}
