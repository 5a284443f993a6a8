// The fused pass for G D2 H D1, with G a Toeplitz matrix of diagonals t.
//
// G x is the real part of p(z) x(z) modulo z^n - i, where p[m] = t[m] - i t[m - n].
// A modulus z^2h - r^2 splits into z^h - r and z^h + r, so the transform needs one
// root a split and no reordering. It stops at residues of one cache line, which are
// multiplied directly, so it needs no shuffles either.
//
// Splits are numbered as in a heap. roots[2 k] and roots[2 k + 1] are r of split k.

template <class T> constexpr Index kResidue = kLineNumbers<T>;
// A polynomial whose real part is no longer than this stays in the L1 cache.
constexpr Index kCachedPartBytes = 4096;

// (a, b) <- (a + r b, a - r b) on the halves of a complex polynomial.
template <class T>
FORCE_INLINE void split(T* re, T* im, Index half, const T* root) {
  const T c = root[0], s = root[1];
  for (Index at = 0; at < half; at += kLanes<T>) {
    const Vec<T> ar = load(re + at), br = load(re + half + at);
    const Vec<T> ai = load(im + at), bi = load(im + half + at);
    const Vec<T> tr = br * c - bi * s, ti = br * s + bi * c;
    store(re + at, ar + tr);
    store(re + half + at, ar - tr);
    store(im + at, ai + ti);
    store(im + half + at, ai - ti);
  }
}

// Twice the inverse of split.
template <class T>
FORCE_INLINE void merge(T* re, T* im, Index half, const T* root) {
  const T c = root[0], s = root[1];
  for (Index at = 0; at < half; at += kLanes<T>) {
    const Vec<T> ar = load(re + at), br = load(re + half + at);
    const Vec<T> ai = load(im + at), bi = load(im + half + at);
    const Vec<T> tr = ar - br, ti = ai - bi;
    store(re + at, ar + br);
    store(re + half + at, tr * c + ti * s);
    store(im + at, ai + bi);
    store(im + half + at, ti * c - tr * s);
  }
}

// Multiplies one residue by the 2 x 2 kResidue diagonals (real, imaginary) in `t`.
template <class T>
FORCE_INLINE void multiply_residue(T* re, T* im, const T* t) {
  constexpr Index size = kResidue<T>, count = size / kLanes<T>;
  Vec<T> out[count][2];
  UNROLLED_FOR(v, count) {
    Vec<T> rr = {}, ii = {}, ri = {}, ir = {};
    UNROLLED_FOR(j, size) {
      const T* const column = t + size - j + v * kLanes<T>;
      const Vec<T> tr = load(column), ti = load(column + 2 * size);
      rr += tr * re[j];
      ii += ti * im[j];
      ri += ti * re[j];
      ir += tr * im[j];
    }
    out[v][0] = rr - ii;
    out[v][1] = ri + ir;
  }
  UNROLLED_FOR(v, count) {
    store(re + v * kLanes<T>, out[v][0]);
    store(im + v * kLanes<T>, out[v][1]);
  }
}

template <class T>
void convolve(T* re, T* im, Index size, Index node, const T* roots, const T* table) {
  if (size * Index(sizeof(T)) >
      kCachedPartBytes) {  // depth first, until the L1 cache holds the rest
    const Index half = size / 2;
    split(re, im, half, roots + 2 * node);
    convolve(re, im, half, 2 * node, roots, table);
    convolve(re + half, im + half, half, 2 * node + 1, roots, table + 4 * half);
    return merge(re, im, half, roots + 2 * node);
  }
  Index first = node;
  for (Index part = size; part > kResidue<T>; part /= 2, first *= 2)
    for (Index at = 0, k = first; at < size; at += part, ++k)
      split(re + at, im + at, part / 2, roots + 2 * k);
  for (Index at = 0; at < size; at += kResidue<T>)
    multiply_residue(re + at, im + at, table + 4 * at);
  for (Index part = 2 * kResidue<T>; part <= size; part *= 2) {
    first /= 2;
    for (Index at = 0, k = first; at < size; at += part, ++k)
      merge(re + at, im + at, part / 2, roots + 2 * k);
  }
}

// Each row of `table` starts with p's real and imaginary parts, n of each, and becomes
// the diagonals that multiply_residue takes, times the inverse of what merging gains.
template <class T>
void tabulate(Rows<T> table, const T* roots) {
  constexpr Index size = kResidue<T>;
  const Index n = table.columns / 4;
  const Scratch<T> scratch(2 * n);
  T *const re = scratch.data(), *const im = re + n;
  for (Index row = 0; row < table.rows; ++row) {
    for (Index i = 0; i < 2 * n; ++i) re[i] = table[row][i] * (T(size) / T(n));
    Index k = 1;
    for (Index part = n; part > size; part /= 2)
      for (Index at = 0; at < n; at += part) split(re + at, im + at, part / 2, roots + 2 * k++);
    for (Index at = 0; at < n; at += size, ++k) {
      const T sign = k % 2 ? -1 : 1;  // z^size is +- the root of the last split
      const T c = sign * roots[k / 2 * 2], s = sign * roots[k / 2 * 2 + 1];
      T* const t = table[row] + 4 * at;
      for (Index i = 0; i < size; ++i) {
        t[i] = re[at + i] * c - im[at + i] * s;
        t[size + i] = re[at + i];
        t[2 * size + i] = re[at + i] * s + im[at + i] * c;
        t[3 * size + i] = im[at + i];
      }
    }
  }
}

template <class T>
void reverse(T* y, Index size) {
  for (T *low = y, *high = y + size - kLanes<T>; low < high; low += kLanes<T>, high -= kLanes<T>) {
    const Vec<T> a = load(low), b = load(high);
    store(low, swap_lanes<kLanes<T> - 1, T>(b, EachLane<T>{}));
    store(high, swap_lanes<kLanes<T> - 1, T>(a, EachLane<T>{}));
  }
}

// matrix.weights holds each block's table.
template <class T>
Status spin_toeplitz(Rows<const T> x, const Blocks<T> matrix, const T* roots, bool mirrored,
                     const Epilogue<T>& epilogue, T* scratch) {
  const Index n = matrix.size, m = matrix.block_rows;
  T *const re = scratch, *const im = scratch + n;
  const PaddedRows<T> input(x, matrix, scratch + 2 * n);
  bool finite = true;
  for (Index row = 0; row < x.rows; ++row) {
    const SplitVector<T> source = input.read(row);
    for (Index b = 0; b * m < epilogue.count; ++b) {
      const Lookahead<T> ahead{input.after(row), b == 0 ? x.columns : 0};
      transform<T>(source, input.first_diagonal(matrix.signs[0][b]), re, n, ahead);
      fold<T>({matrix.signs[1][b], nullptr, 1}, re, n, n);
      if (mirrored) reverse(re, n);
      std::fill(im, im + n, T(0));
      convolve(re, im, n, 1, roots, matrix.weights[b]);
      finite &=
          write_row(re, std::min(m, epilogue.count - b * m), epilogue, row, epilogue.first + b * m);
    }
  }
  return finite ? kOk : kNotFinite;
}
