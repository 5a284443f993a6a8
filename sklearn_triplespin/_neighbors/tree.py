"""Exact search on few features, in SciPy's k-d tree."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from .._backend import current_backend
from .._backend.threads import in_chunks
from .._utils.arrays import spans
from .._utils.typing import Array
from .metrics import Metric
from .queries import Allowed, Neighbours, QueryBatch, ScoredPairs
from .stores import DenseStore, Store

_FEW_FEATURES, _MAX_FEATURES, _LEAF_POINTS = 3, 15, 16
# The intrinsic dimension is estimated from so many neighbours of so many points, in a sample.
_DIMENSION_NEIGHBOURS, _DIMENSION_POINTS, _SAMPLE_POINTS = 8, 32, 1024
# The factor by which each intrinsic dimension multiplies the points that a query visits, by p.
_GROWTH, _OTHER_GROWTH = {1: 2.6, 2: 2.1, np.inf: 2.0}, 2.0
# How much longer a point takes under any other p, which needs powers.
_POWER_RATIO = 3
# Beyond so many features, a point's time grows with them.
_FREE_FEATURES = 6
# Beyond so many entries the tree leaves the cache, and a point's time grows as this power of them.
_CACHED_ENTRIES, _CACHE_POWER = 2**15, 1 / 3
# The most neighbours that one call of the tree returns, and the queries that try out a width.
_MAX_PAIRS, _TRIAL_QUERIES = 2**16, 128
# A width is the first to try if it answers this share of the trial queries.
_ANSWERED_SHARE = 0.6
# The tree is asked for at least so many times k points before the scan takes over.
_MIN_WIDENING = 4
# The tree's distances differ from the metric's by less than this share.
_ROUNDING = 1e-14
# A sum of p-th powers must stay between this number and its inverse.
_MAX_POWER = 1e300


def _intrinsic_dimension(points: Store) -> float:
    """The maximum likelihood estimate of Levina and Bickel, from how distances grow with rank."""
    if points.X.shape[1] <= _FEW_FEATURES or points.size <= 2 * _SAMPLE_POINTS:
        return float(points.X.shape[1])  # the estimate would cost more than it can save
    sample = points.take(slice(None, None, points.size // _SAMPLE_POINTS + 1)).scaled()
    distances = np.sort(cdist(sample[:: len(sample) // _DIMENSION_POINTS + 1], sample))
    ranks = np.count_nonzero(distances == 0, axis=1)[:, None] + np.arange(_DIMENSION_NEIGHBOURS)
    nearest = np.take_along_axis(distances, np.minimum(ranks, len(sample) - 1), axis=1)
    if not nearest.all():  # the sample's rows are all the same
        return 0
    spread = np.log(nearest[:, -1:] / nearest[:, :-1]).mean()
    return float(1 / max(spread, 1 / sample.shape[1]))


def visited_points(points: Store, p: float) -> float:
    """An estimate of how many a query measures."""
    growth = _GROWTH.get(p, _OTHER_GROWTH) ** _intrinsic_dimension(points)
    return float(1 / (1 / (_LEAF_POINTS * growth) + 1 / points.size))


def tree_cost(metric: Metric, points: Store) -> float:
    """Estimated seconds for a query of a few neighbours, or infinity where no tree applies."""
    p, costs = metric.tree_power(), current_backend().costs
    if p is None or not isinstance(points, DenseStore) or points.X.shape[1] > _MAX_FEATURES:
        return np.inf
    if not points.size or not _in_range(points, p):
        return np.inf
    point = costs.tree_point * (1 if p in _GROWTH else _POWER_RATIO)
    point *= max(points.X.shape[1] / _FREE_FEATURES, 1)
    point *= max(points.X.size / _CACHED_ENTRIES, 1) ** _CACHE_POWER
    return float(costs.tree_query + point * visited_points(points, p))


def _in_range(points: Store, p: float) -> bool:
    """Whether the p-th powers of the largest differences fit in float64."""
    if p in _GROWTH:
        return True
    largest, limit = 2 * _MAX_FEATURES * float(np.abs(points.X).max()), _MAX_POWER ** (1 / p)
    return bool(1 / limit < largest < limit)


class TreeSearch:
    """One of each group of identical rows, where ``tree_cost`` is finite.

    Under scikit-learn's metrics, which of the points tied for the k-th place are returned is left
    open, as in its scan.
    """

    def __init__(self, metric: Metric, points: Store, cost: float | None = None) -> None:
        """``cost`` is the seconds for a query, if the caller knows better than ``tree_cost``."""
        p = metric.tree_power()
        assert isinstance(points, DenseStore)
        assert p is not None
        self._metric, self._points, self._p, self._copies = metric, points, p, points.copies
        self._firsts = self._copies.ids[self._copies.starts[:-1]]
        self._cost, self._lifted = (
            cost or tree_cost(metric, points),
            bool(points.directionless.any()),
        )
        rows = self._coordinates(points.take(self._firsts))
        self._tree = KDTree(rows, _LEAF_POINTS, balanced_tree=False)

    def _coordinates(self, points: Store) -> Array:
        """One more axis puts zero rows at a right angle to all others."""
        rows = points.scaled()
        return np.column_stack([rows, points.directionless]) if self._lifted else rows

    def _scores(self, queries: Store, rows: Array, ids: Array, distances: Array) -> Array:
        if not self._metric.indexable:
            return distances
        return self._metric.scores(self._points, queries, rows, ids)

    def _margin(self, distances: Array | float) -> Array | float:
        """How far the tree's distances may be from those that the metric's scores stand for."""
        return _ROUNDING * distances + 2 * self._metric.scoring.zero**0.5

    def _in_reach(self, queries: Store) -> Array:
        """The queries that the tree can take. A zero query ties with every point."""
        return ~queries.directionless & _in_range(queries, self._p)

    def nearest(self, allowed: Allowed, search: QueryBatch, k: int) -> Neighbours:
        """Exactly the k nearest. Ties, and points that are not allowed, widen the search."""
        queries, found = search.queries, Neighbours.none(search.queries.size, k)
        pending = np.ones(queries.size, bool)
        rows = np.arange(queries.size)
        if queries.size == self._points.size:
            # These are likely the points. In the tree's order, each reads the last one's leaves.
            rows = self._copies.members(self._tree.indices, queries.size)[1]
        rows = rows[self._in_reach(queries)[rows]]
        scan = self._points.size * self._metric.scan_cost(self._points)
        widest = max(scan / current_backend().costs.tree_neighbour, _MIN_WIDENING * (k + 1))
        # Where points are scored again, one more neighbour shows whether the k-th is certain.
        width = k + 1 if self._metric.indexable else k
        step = len(rows) // _TRIAL_QUERIES + 1
        for part in rows[::step], np.delete(rows, slice(None, None, step)):
            # The others start at the width that answered most of the trial queries.
            left, own = part, width
            while len(left) and own <= widest:
                self._answer(allowed, search, left, own, found, pending)
                left, own = left[pending[left]], 2 * own
                width = own if len(left) > (1 - _ANSWERED_SHARE) * len(part) else width
        if (rows := np.flatnonzero(pending)).size:
            rest = self._metric.nearest(self._points, allowed.rows, search.take(rows), k)
            found.put(rows, rest.merged(Neighbours.none(len(rows), k), k))
        return found

    def _answer(
        self,
        allowed: Allowed,
        search: QueryBatch,
        rows: Array,
        width: int,
        found: Neighbours,
        pending: Array,
    ) -> None:
        """Search for these queries, and mark those whose answer is certain."""

        def work(start: int, stop: int) -> None:
            for low, high in spans(start, stop, _MAX_PAIRS // width + 1):
                own = rows[low:high]
                certain = self._among(allowed, search.queries, own, width, found)
                pending[own], found.scores[own[~certain]] = ~certain, np.inf
                search.progress(int(np.count_nonzero(certain)))

        cost = self._cost + width * current_backend().costs.tree_neighbour
        in_chunks(work, len(rows), cost, search.n_jobs)

    def _among(
        self, allowed: Allowed, queries: Store, own: Array, width: int, found: Neighbours
    ) -> Array:
        """Fill the rows ``own`` from the ``width`` nearest groups. Say which are certain."""
        batch, count = queries.take(own), min(width, self._tree.n)
        distances, groups = map(
            np.ravel, self._tree.query(self._coordinates(batch), count, p=self._p)
        )
        rows, ids = np.arange(len(own)).repeat(count), self._firsts[groups]
        cut = np.zeros(len(ids), bool)
        scores = self._scores(batch, rows, ids, distances)
        if self._tree.n < self._points.size:
            most = found.ids.shape[1] if allowed.test is None else width
            places, ids, cut = self._copies.members(groups, most)
            rows, scores = rows[places], scores[places]
        keep = allowed.among(ids)
        current_backend().keep_nearest(found, own[rows[keep]], ids[keep], scores[keep])
        kth, edge = found.scores[:, -1][own], distances[count - 1 :: count]
        certain = (
            np.sqrt(kth) < edge - self._margin(edge) if self._metric.indexable else kth <= edge
        )
        certain |= count == self._tree.n
        # Where a group was cut short before the k-th place, its later members may belong.
        rows, ids, scores = rows[cut], ids[cut], scores[cut]
        earlier = (scores == kth[rows]) & (ids < found.ids[own[rows], -1])
        certain[rows[earlier | (scores < kth[rows])]] = False
        return certain

    def within(self, allowed: Allowed, search: QueryBatch, radius: float) -> Iterator[ScoredPairs]:
        """As ``Metric.within``."""
        metric, in_reach = self._metric, self._in_reach(search.queries)
        reach = metric.score_at(radius) ** 0.5 if metric.indexable else radius
        rows = np.flatnonzero(in_reach)
        for low, high in spans(0, len(rows), 8 * _TRIAL_QUERIES):
            queries = search.queries.take(rows[low:high])
            near = KDTree(self._coordinates(queries)).sparse_distance_matrix(
                self._tree, reach + self._margin(reach), self._p, output_type="ndarray"
            )
            scores = self._scores(queries, near["i"], self._firsts[near["j"]], near["v"])
            inside = np.flatnonzero(metric.distances(scores) <= radius)
            places, ids, _ = self._copies.members(near["j"][inside], self._points.size)
            keep = allowed.among(ids)
            pairs = inside[places[keep]]
            yield ScoredPairs(rows[low + near["i"][pairs]], ids[keep], scores[pairs])
            search.progress(high - low)
        if (rows := np.flatnonzero(~in_reach)).size:
            rest = metric.within(self._points, allowed.rows, search.take(rows), radius)
            yield from (part._replace(rows=rows[part.rows]) for part in rest)
