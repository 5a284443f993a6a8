// The exact search: passes over bounds or estimates that keep each query's k nearest points.

#include "scan_scores.hpp"

namespace exact {

// One row of Found while it changes: a heap with the furthest point first. A short one is
// kept sorted, which is quicker.
class Heap {
 public:
  explicit Heap(Found found) : found_(found), items_(found.scores.columns) {}

  void open(Index row) {
    const Index k = items_.size();
    for (Index i = 0; i < k; ++i) items_[k - 1 - i] = {found_.scores[row][i], found_.ids[row][i]};
  }

  void close(Index row) {
    if (!std::exchange(changed_, false)) return;
    const Index k = items_.size();
    for (Index i = 0; i < k; ++i) {
      const Item furthest = items_[k <= kMostSorted ? i : 0];
      found_.scores[row][k - 1 - i] = furthest.score, found_.ids[row][k - 1 - i] = furthest.id;
      if (k > kMostSorted) sift(items_[k - 1 - i], k - 1 - i);
    }
  }

  double furthest() const { return items_[0].score; }
  bool admits(double score, Index id) const { return Item{score, id} < items_[0]; }

  FORCE_INLINE void offer(double score, Index id) {
    if (!admits(score, id)) return;
    changed_ = true;
    const Item item{score, id};
    const Index k = items_.size();
    if (k > kMostSorted) return sift(item, k);
    Index at = 0;
    for (; at + 1 < k && item < items_[at + 1]; ++at) items_[at] = items_[at + 1];
    items_[at] = item;
  }

 private:
  static constexpr Index kMostSorted = 48;

  struct Item {
    double score;
    Index id;
    bool operator<(Item other) const {
      return (score < other.score) | ((score == other.score) & (id < other.id));
    }
  };

  // Replaces the top of the first `size` items.
  void sift(Item item, Index size) {
    Index at = 0;
    for (Index child = 1; child < size; at = child, child = 2 * at + 1) {
      if (child + 1 < size) child += items_[child] < items_[child + 1];
      if (!(item < items_[child])) break;
      items_[at] = items_[child];
    }
    items_[at] = item;
  }

  const Found found_;
  std::vector<Item> items_;
  bool changed_ = false;
};

inline Status keep_nearest(const double* scores, PairList pairs, Found found) {
  constexpr Index pairs_ahead = 32;
  Heap heap(found);
  for (Index i = 0; i < pairs.count;) {
    const Index row = pairs.rows[i];
    const Index later = pairs.rows[std::min(i + pairs_ahead, pairs.count - 1)];
    if (!is_below(row, found.scores.rows) || !is_below(later, found.scores.rows)) return kBadIndex;
    prefetch(found.scores[later], 1), prefetch(found.ids[later], 1);
    // Into an empty row, pairs that come in order, as a tree's do, are copied.
    double* const own = found.scores[row];
    for (Index at = 0; at < found.scores.columns && i < pairs.count; ++at, ++i) {
      if (pairs.rows[i] != row || !std::isinf(own[at]) || (at && !(own[at - 1] < scores[i]))) break;
      own[at] = scores[i], found.ids[row][at] = pairs.ids[i];
    }
    heap.open(row);
    for (; i < pairs.count && pairs.rows[i] == row; ++i) heap.offer(scores[i], pairs.ids[i]);
    heap.close(row);
  }
  return kOk;
}

// The numbers a[j] + b[j], which are never stored.
template <class T>
struct Sums {
  const T *a, *b;
  Index size;

  T operator[](Index j) const { return a[j] + b[j]; }
  FORCE_INLINE Vec<T> vector(Index j) const { return load(a + j) + load(b + j); }
  static FORCE_INLINE Vec<T> lesser(Vec<T> u, Vec<T> v) { return u < v ? u : v; }

  // Calls visit(j) in order for the sums up to `limit`, which it may lower, until it returns false.
  template <class Visit>
  FORCE_INLINE void each_up_to(const T& limit, Visit visit) const {
    constexpr int lanes = kLanes<T>, run = 4;  // vectors that share one test
    const Bits<T> places = splat(Word<T>(1)) << lane_numbers<Word<T>>(EachLane<T>{});
    Index at = 0;
    for (; at + run * lanes <= size; at += run * lanes) {
      Vec<T> v[run];
      UNROLLED_FOR(i, run) v[i] = vector(at + i * lanes);
      if (-max_lanes<T>(-lesser(lesser(v[0], v[1]), lesser(v[2], v[3]))) > limit) continue;
      std::uint64_t passed = 0;
      UNROLLED_FOR(i, run)
        passed |= std::uint64_t(sum_lanes<Word<T>>(v[i] > limit ? Bits<T>{} : places)) << i * lanes;
      for (; passed; passed &= passed - 1)
        if (const Index j = at + lowest_one(passed); !((*this)[j] > limit) && !visit(j)) return;
    }
    for (; at < size; ++at)
      if (!((*this)[at] > limit) && !visit(at)) return;
  }

  // A number that at least k sums do not exceed: the k-th of the minima of interleaved groups.
  T kth_bound(Index k, std::vector<T>& minima) const {
    constexpr T infinity = std::numeric_limits<T>::infinity();
    constexpr Index most_ranked = 16 * kLanes<T>;  // by comparing all pairs, with no branch
    const Index groups = round_up(2 * k, kLanes<T>);
    if (groups > size) return infinity;
    minima.resize(groups);
    for (Index first = 0; first < groups; first += kLanes<T>) {
      Vec<T> least = splat(infinity);
      for (Index at = first; at + kLanes<T> <= size; at += groups)
        least = lesser(vector(at), least);
      store(minima.data() + first, least);
    }
    if (groups > most_ranked) {
      std::nth_element(minima.begin(), minima.begin() + k - 1, minima.end());
      return minima[k - 1];
    }
    Vec<T> kth = splat(-infinity);
    for (Index first = 0; first < groups; first += kLanes<T>) {
      const Vec<T> own = load(minima.data() + first);
      Vec<T> ranks = {};
      for (const T other : minima) ranks = other < own ? ranks + 1 : ranks;
      const Vec<T> low = ranks < T(k) ? own : kth;
      kth = low > kth ? low : kth;
    }
    return max_lanes<T>(kth);
  }
};

// The search of one query in one tile.
template <class T>
struct TileRow {
  static constexpr double kLargest = std::numeric_limits<float>::max();
  static constexpr int kWaiting = 8;  // points that are fetched from memory at once

  const DenseScored<T>& in;
  const TileBounds& tile;
  Heap& heap;
  const Index row;
  const Sums<float> bounds{tile.products[row], tile.offsets, tile.products.columns};
  bool counted = false, blurred = false, valid = true;

  // No point with a higher bound is among the nearest.
  float reach() const {
    const double bound = (heap.furthest() - tile.shifts[row]) / tile.units[row];
    return float(std::clamp(bound, -kLargest, kLargest));
  }

  void check_blur() {
    if (counted || !(heap.furthest() > 0 && heap.furthest() < tile.blurs[row])) return;
    Index count = 0;
    bounds.each_up_to(reach(), [&](Index) { return ++count <= tile.budget; });
    counted = true, blurred = count > tile.budget;
  }

  // Scores the points within reach whose bounds are in (low, high]. A low of NaN is none.
  void visit(float low, float high) {
    float limit = std::min(reach(), high);
    Index waiting[kWaiting], count = 0;
    const auto flush = [&] {
      double scores[kWaiting];
      for (Index i = 0; i < count; ++i) {
        const auto own = score(in, row, waiting[i]);
        valid &= own.has_value(), scores[i] = own.value_or(0);
      }
      for (Index i = 0; i < count; ++i) heap.offer(scores[i], waiting[i]);
      count = 0, limit = std::min(reach(), high);
      check_blur();
      return !blurred;
    };
    bounds.each_up_to(limit, [&](Index j) {
      if (bounds[j] <= low) return true;
      const Index id = tile.ids[j];
      if (!in.scoring.product && !heap.admits(0, id)) return false;
      prefetch_point(in.points, waiting[count++] = id);
      return count < kWaiting || flush();
    });
    flush();
  }
};

template <class T>
Status scan_tile(const DenseScored<T>& in, const TileBounds& tile, Found found,
                 std::uint8_t* blurred) {
  Heap heap(found);
  std::vector<float> minima;
  for (Index row = 0; row < in.queries.rows; ++row) {
    if (blurred[row]) continue;
    TileRow<T> own{in, tile, heap, row};
    heap.open(row);
    // The likeliest points go first, so that no order of the points makes each a new nearest.
    const float likely = own.bounds.kth_bound(found.scores.columns, minima);
    own.visit(std::numeric_limits<float>::quiet_NaN(), likely);
    if (!own.blurred && !(own.reach() <= likely)) own.visit(likely, own.kLargest);
    if (!own.valid) return kBadIndex;
    heap.close(row);
    blurred[row] = own.blurred;
  }
  return kOk;
}

// sums += factor * (row `list` of the postings)
inline bool add_postings(const Csr<double, Index> postings, Index list, double factor,
                         double* sums, Index size) {
  Entries x(postings, list);
  UNROLL(4)
  for (; x.left(); ++x.at) {
    const Index id = postings.indices[x.at];
    if (!is_below(id, size)) return false;
    sums[id] += factor * postings.data[x.at];
  }
  return x.valid();
}

template <class T, class I>
Status scan_postings(const SparseScored<T, I>& in, const InvertedIndex& index, Found found) {
  constexpr double infinity = std::numeric_limits<double>::infinity();
  const Index size = in.points.rows;
  const Scratch<double> products(size);
  const Sums<double> estimates{products.data(), index.offsets, size};
  Heap heap(found);
  Status status = kOk;
  for (Index row = 0; row < in.queries.rows && status == kOk; ++row) {
    Entries q(index.factors, row);
    if (!q.valid()) return kBadIndex;
    std::fill_n(products.data(), size, 0.0);
    for (; q.left(); ++q.at) {
      const Index list = index.factors.indices[q.at];
      if (!add_postings(index.postings, list, index.factors.data[q.at], products.data(), size))
        return kBadIndex;
    }
    const double shift = index.shifts[row];
    const double near = in.scoring.product ? -infinity : index.near * shift;
    // Ids ascend, so a tie with the furthest point loses, and need not be visited.
    const auto reach = [&] {
      const double furthest = heap.furthest();
      return furthest < near ? furthest - shift + index.error * shift
                             : std::nextafter(furthest - shift, -infinity);
    };
    heap.open(row);
    double limit = reach();
    estimates.each_up_to(limit, [&](Index id) {
      if (!in.scoring.product && !heap.admits(0, id)) return false;
      std::optional<double> own = snapped(estimates[id] + shift, in.scoring);
      if (*own < near && !(own = score(in, row, id))) return status = kBadIndex, false;
      heap.offer(*own, id);
      limit = reach();
      return true;
    });
    heap.close(row);
  }
  return status;
}

template <class T, class I>
constexpr SparseScanKernels<T, I> kSparse = {score_pairs<SparseScored<T, I>>, scan_postings<T, I>};

}  // namespace exact

#include "scan_bits.hpp"

template <class T>
constexpr ScanKernels<T> kScanKernels = {
    exact::keep_nearest, exact::score_pairs<DenseScored<T>>, exact::scan_tile<T>,
    exact::kSparse<T, std::int32_t>, exact::kSparse<T, std::int64_t>, exact::scan_bits};
