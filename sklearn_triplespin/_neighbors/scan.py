"""The exact scan. Bounds from a matrix product, or an inverted index, rule out most pairs."""

from collections.abc import Iterator
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np

from .._backend import current_backend
from .._backend.scan import PairScoring, Scored, TileBounds
from .._backend.threads import in_chunks
from .._utils.arrays import FLOAT64, batch_rows, spans
from .._utils.n_jobs import one_blas_thread, thread_count
from .._utils.typing import Array
from .queries import Neighbours, QueryBatch, ScanLimits, ScoredPairs
from .stores import MAX_LENGTH, DenseStore, SparseStore, Store

# The points whose medians centre and scale a block.
_MEDIAN_POINTS = 63
# Beyond this squared norm, a float32 product may overflow.
_MAX_SQUARED_NORM = 1e30
# Covers what float32 loses to underflow, in a block's units.
_UNDERFLOW = 1e-30
# An error of this share of a score lets through many points that are not among the nearest.
_MAX_ERROR_SHARE = 1 / 64
# The queries of one product, which stays in the cache.
_TILE_QUERIES = 256
# Imprecise queries share a new centre if it is this much closer to them than the old one.
_CLOSER = 1 / 16
# Covers the relative error of a sum in float64.
_ROUNDING = 1e-12
# Sparse points get an inverted index of their own if no more than this share is allowed.
_OWN_INDEX_SHARE = 1 / 8


class QueryBounds(NamedTuple):
    """``Q @ block.X.T`` gives the products of ``TileBounds``, whose other fields these are."""

    Q: Array
    units: Array
    shifts: Array
    resolutions: Array


def _squared_norms(X: Array) -> Array:
    """Infinite for rows whose products may overflow, which are cleared."""
    norms = np.einsum("ij,ij->i", X, X)
    huge = ~(norms < _MAX_SQUARED_NORM)
    X[huge], norms[huge] = 0, np.inf
    return norms


class CentredBlock:
    """Some dense points, centred and in float32, whose products with queries bound the scores.

    The error of a bound grows with the distances of both rows from the centre, which is by
    default the points' median.
    """

    @np.errstate(all="ignore")
    def __init__(
        self, points: Store, ids: Array, scoring: PairScoring, centre: Array | None
    ) -> None:
        d, self.scoring = points.X.shape[1], scoring
        sample = points.take(ids[:: len(ids) // _MEDIAN_POINTS + 1]).scaled()
        self.centre = np.sort(sample, axis=0)[len(sample) // 2] if centre is None else centre
        spreads = np.sort(np.abs(sample - self.centre).max(axis=1))
        # Between the small and the large, so that few rows underflow or overflow.
        spreads = spreads[-max(int(np.count_nonzero(spreads)), 1) :]
        small, large = np.sqrt(spreads[[len(spreads) // 8, 7 * len(spreads) // 8]])
        self.unit = max(float(small * large), 1 / MAX_LENGTH)
        self.error = (4 * d**0.5 + 16) * 2.0**-24  # of a float32 sum of d products
        self.X = np.empty((len(ids), d), np.float32)
        for low, high in spans(0, len(ids), batch_rows(8 * d)):
            self._centred(points.take(ids[low:high]), self.X[low:high])
        norms = _squared_norms(self.X)
        self.offsets = -self.error * np.sqrt(norms) if scoring.product else self._lowered(norms)

    def _centred(self, points: Store, out: Array) -> Array:
        return current_backend().centre(points.X, points.scales, self.centre, 1 / self.unit, out)

    def _lowered(self, squared_norms: Array) -> Array:
        return np.where(squared_norms < np.inf, (1 - self.error) * squared_norms, -np.inf)

    @np.errstate(all="ignore")
    def bounds(self, queries: Store) -> QueryBounds:
        if self.scoring.product:
            return self._product_bounds(queries)
        Q = self._centred(queries, np.empty(queries.X.shape, np.float32))
        norms, units = _squared_norms(Q).astype(FLOAT64), np.full(len(Q), self.unit**2)
        shifts = (self._lowered(norms) - _UNDERFLOW) * units - self.scoring.zero
        return QueryBounds(-2 * Q, units, shifts, self.error / _MAX_ERROR_SHARE * norms * units)

    def _product_bounds(self, queries: Store) -> QueryBounds:
        """-x.q is -(x - centre).q - centre.q, where q is scaled to length 1."""
        Q, lengths = queries.scaled(), queries.lengths()
        directions = (Q / -np.where(lengths > 0, lengths, 1)[:, None]).astype(np.float32)
        error = self.error * 2.0**-29 * np.linalg.norm(self.centre) + _UNDERFLOW * self.unit
        shifts = -(Q @ self.centre) - error * lengths
        return QueryBounds(directions, self.unit * lengths, shifts, np.full(len(Q), -np.inf))


def scan_nearest(
    points: Store, ids: Array, search: QueryBatch, k: int, scoring: PairScoring
) -> Neighbours:
    """The k nearest of the points ``ids``, which ascend."""
    queries, found = search.queries, Neighbours.none(search.queries.size, k)
    if not len(ids):
        return found
    blank = queries.lengths() == 0 if scoring.product else queries.directionless
    if blank.any():
        # For a zero query, zero points tie, and so do all others: the first k of each will do.
        rows, zero = np.flatnonzero(blank), points.directionless[ids]
        first = np.union1d(ids[zero][:k], ids[~zero][:k])
        found.put(rows, _measure(points, first, search.take(rows), k, scoring))
    if not blank.all():
        rows = np.flatnonzero(~blank)
        scan = _scan_dense if isinstance(points, DenseStore) else _scan_sparse
        found.put(rows, scan(points, ids, search.take(rows), k, scoring))
    return found


def _every_pair(
    points: Store, ids: Array, search: QueryBatch, scoring: PairScoring
) -> Iterator[ScoredPairs]:
    for low, high in spans(0, search.queries.size, search.limits.held_pairs // len(ids) + 1):
        rows, own = np.arange(high - low).repeat(len(ids)), np.tile(ids, high - low)
        scores = points.scores(search.queries.take(slice(low, high)), rows, own, scoring)
        yield ScoredPairs(rows + low, own, scores)
        search.progress(high - low)


def _measure(
    points: Store, ids: Array, search: QueryBatch, k: int, scoring: PairScoring
) -> Neighbours:
    found = Neighbours.none(search.queries.size, k)
    for pairs in _every_pair(points, ids, search, scoring):
        current_backend().keep_nearest(found, *pairs)
    return found


def _rescored(points: Store, queries: Store, rough: Neighbours, scoring: PairScoring) -> Neighbours:
    found, places = Neighbours.none(*rough.ids.shape), np.nonzero(rough.scores < np.inf)
    rows, ids = places[0], rough.ids[places]
    current_backend().keep_nearest(found, rows, ids, points.scores(queries, rows, ids, scoring))
    return found


def _scan_sparse(
    points: Store, ids: Array, search: QueryBatch, k: int, scoring: PairScoring
) -> Neighbours:
    assert isinstance(points, SparseStore)
    if len(ids) <= _OWN_INDEX_SHARE * points.size:
        scores, places = _scan_sparse(points.take(ids), np.arange(len(ids)), search, k, scoring)
        return Neighbours(scores, ids[places])
    queries, found = search.queries, Neighbours.none(search.queries.size, k)
    postings = points.postings(scoring)
    offsets = postings.offsets(ids)

    def work(start: int, stop: int) -> None:
        batch = queries if stop - start == queries.size else queries.take(slice(start, stop))
        scored = Scored(points.X, points.scales, batch.scaled(), scoring)
        index = postings.index(scored.Q, offsets)
        rough = Neighbours.none(batch.size, k)
        current_backend().scan_postings(scored, index, rough)
        found.put(slice(start, stop), _rescored(points, batch, rough, scoring))
        search.progress(batch.size)

    cost = points.size * points.scan_cost() + k * points.rank_cost()
    in_chunks(work, queries.size, cost, search.n_jobs)
    return found


def _scan_dense(
    points: Store, ids: Array, search: QueryBatch, k: int, scoring: PairScoring
) -> Neighbours:
    queries, few = search.queries, current_backend().costs.bounding_queries
    assert isinstance(points, DenseStore)
    assert isinstance(queries, DenseStore)
    if queries.size <= few:
        return _measure(points, ids, search, k, scoring)
    if queries.size >= _TILE_QUERIES and (twin := points.sparse_twin) is not None:
        rough = _scan_sparse(twin, ids, search._replace(queries=queries.as_sparse()), k, scoring)
        return _rescored(points, queries, rough, scoring)
    ids = points.copies.thinned(ids, k)
    found, centre_distances = _scan_blocks(points, ids, search, k, scoring)
    # Queries far from the centre, for the distance of their neighbours, get centres among them.
    while (pending := np.flatnonzero(centre_distances)).size:
        centre, zeros = queries.take(pending[:1]), np.zeros(max(len(pending), len(ids)), np.int64)
        gaps = queries.scores(centre, zeros[: len(pending)], pending, PairScoring())
        close = gaps <= _CLOSER**2 * centre_distances[pending[0]]
        close[0] = True
        rows = pending[close]
        # By the triangle inequality, no neighbour of theirs is further from the centre than this.
        distances = np.sqrt(points.scores(centre, zeros[: len(ids)], ids, scoring))
        kth = np.partition(distances, min(k, len(ids)) - 1)[min(k, len(ids)) - 1]
        reach = (kth + 2 * gaps[close].max() ** 0.5) * (1 + _ROUNDING) + 4 * scoring.zero**0.5
        near, group = ids[distances <= reach], search.take(rows).silent()
        if len(rows) <= max(few, 1):
            nearest, left = _measure(points, near, group, k, scoring), np.zeros(len(rows))
        else:
            nearest, left = _scan_blocks(points, near, group, k, scoring, centre.scaled()[0])
        found.put(rows, nearest)
        centre_distances[rows] = left
    return found


def _blocks(points: Store, ids: Array, limits: ScanLimits) -> Iterator[Array]:
    size = min(limits.block_entries // points.X.shape[1] + 1, limits.block_points)
    return (ids[first:last] for first, last in spans(0, len(ids), size))


def _scan_blocks(
    points: Store,
    ids: Array,
    search: QueryBatch,
    k: int,
    scoring: PairScoring,
    centre: Array | None = None,
) -> tuple[Neighbours, Array]:
    """The nearest, and for each query that was given up its squared distance from the centre."""
    queries, limits, backend = search.queries, search.limits, current_backend()
    found, centre_distances = Neighbours.none(queries.size, k), np.zeros(queries.size)
    width = max(limits.tile_points, limits.tile_points_per_neighbour * k)

    def work(start: int, stop: int) -> None:
        room = np.empty(min(stop - start, _TILE_QUERIES) * min(len(own), width), np.float32)
        for low, high in spans(start, stop, _TILE_QUERIES):
            batch, nearest = queries.take(slice(low, high)), found.take(slice(low, high))
            scored = Scored(points.X, points.scales, batch.scaled(), scoring)
            bounds, imprecise = block.bounds(batch), centre_distances[low:high] > 0
            for first, last in spans(0, len(own), width):
                products = room[: batch.size * (last - first)].reshape(batch.size, -1)
                np.matmul(bounds.Q, block.X[first:last].T, out=products)
                recentring = limits.recentring_share * (last - first)
                recentring += limits.recentring_pairs / queries.size
                tile = TileBounds(
                    products=products,
                    offsets=block.offsets[first:last],
                    ids=own[first:last],
                    units=bounds.units,
                    shifts=bounds.shifts,
                    resolutions=bounds.resolutions,
                    budget=2 * k + int(recentring),
                )
                backend.scan_tile(scored, tile, nearest, imprecise)
                if imprecise.all():
                    break
            new = np.flatnonzero(imprecise & (centre_distances[low:high] == 0))
            centre_distances[low + new] = np.sum((scored.Q[new] - block.centre) ** 2, axis=1)
            search.progress(batch.size * len(own) / len(ids))

    # A thread's tiles stay in its own cache. With few queries, or where BLAS cannot be limited,
    # BLAS shares out the products.
    n_threads = thread_count(search.n_jobs) if queries.size > _TILE_QUERIES else 1
    with one_blas_thread() if n_threads > 1 else nullcontext(1) as blas_threads:
        n_threads = max(n_threads // blas_threads, 1)
        # Some libraries have a limit for each thread.
        task = one_blas_thread()(work) if n_threads > 1 else work
        for own in _blocks(points, ids, limits):
            block, cost = CentredBlock(points, own, scoring, centre), len(own) * points.scan_cost()
            in_chunks(task, queries.size, cost, n_threads, multiple=_TILE_QUERIES)
    return found, centre_distances


def scan_pairs(
    points: Store, ids: Array, search: QueryBatch, limit: float, scoring: PairScoring
) -> Iterator[ScoredPairs]:
    """Batches that hold every pair of a query and one of ``ids`` that scores ``limit`` or less."""
    queries = search.queries
    if not len(ids):
        return
    if isinstance(points, SparseStore):
        batches = _sparse_candidates(points, ids, search, limit, scoring)
    elif queries.size > current_backend().costs.bounding_queries:
        batches = _dense_candidates(points, ids, search, limit, scoring)
    else:
        yield from _every_pair(points, ids, search, scoring)
        return
    for batch, own, possible in batches:
        possible[queries.directionless[batch]] = points.directionless[own] | (limit >= 2)
        rows, columns = np.divmod(np.flatnonzero(possible), len(own))
        near = own[columns]
        scores = points.scores(queries.take(batch), rows, near, scoring)
        yield ScoredPairs(rows + batch.start, near, scores)
        search.progress(possible.size / len(ids))


def _dense_candidates(
    points: Store, ids: Array, search: QueryBatch, limit: float, scoring: PairScoring
) -> Iterator[tuple[slice, Array, Array]]:
    """Some queries and ids, and whether each of their pairs may be within the limit."""
    queries = search.queries
    for own in _blocks(points, ids, search.limits):
        block = CentredBlock(points, own, scoring, None)
        for low, high in spans(0, queries.size, search.limits.held_pairs // len(own) + 1):
            terms = block.bounds(queries.take(slice(low, high)))
            bounds = terms.Q @ block.X.T
            bounds += block.offsets
            with np.errstate(all="ignore"):
                reach = ((limit - terms.shifts) / terms.units).astype(np.float32)
            yield slice(low, high), own, ~(bounds > reach[:, None])


def _sparse_candidates(
    points: SparseStore, ids: Array, search: QueryBatch, limit: float, scoring: PairScoring
) -> Iterator[tuple[slice, Array, Array]]:
    """The same, from the inverted index."""
    queries = search.queries
    postings = points.postings(scoring)
    offsets, own = postings.offsets(ids), slice(None) if len(ids) == points.size else ids
    for low, high in spans(0, queries.size, search.limits.held_pairs // points.size + 1):
        batch = queries.take(slice(low, high))
        index = postings.index(batch.scaled(), offsets)
        bounds = (index.factors @ index.postings).toarray()[:, own]
        bounds += (1 - _ROUNDING) * offsets[own]
        sizes = batch.lengths() * points.longest if scoring.product else index.shifts
        reach = limit + scoring.zero - index.shifts + _ROUNDING * sizes
        yield slice(low, high), ids, bounds <= reach[:, None]
