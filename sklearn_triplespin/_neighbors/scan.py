"""The exact scan. Bounds from a matrix product, or an inverted index, rule out most pairs."""

from collections.abc import Iterator
from contextlib import nullcontext

import numpy as np

from .._backend import current_backend
from .._backend.scan import Scored, Scoring, TileBounds
from .._backend.threads import in_chunks
from .._utils.arrays import spans
from .._utils.n_jobs import one_blas_thread, thread_count
from .._utils.typing import Array
from .bounds import Block
from .queries import Neighbours, Pairs, Search
from .stores import DenseStore, SparseStore, Store

# A block has at most so many points, and so many entries.
_BLOCK_POINTS, _BLOCK_ENTRIES = 2**16, 2**24
# The queries and the points of one product, which stays in the cache.
_TILE_QUERIES, _TILE_POINTS = 256, 2048
# The pairs that are held at once outside those tiles.
_MAX_PAIRS = 2**21
# For many neighbours a tile grows to so many points for each, since each tile sorts them again.
_TILE_POINTS_PER_NEIGHBOUR = 128
# New centres take as long as scoring this share of the points, and so many pairs more.
_BLURRED_SHARE, _BLURRED_PAIRS = 1 / 64, 2**15
# Blurred queries share a new centre if it is this much closer to them than the old one.
_CLOSER = 1 / 16
# Covers the relative error of a sum in float64.
_ROUNDING = 1e-12
# Sparse points get an inverted index of their own if no more than this share is allowed.
_OWN_INDEX_SHARE = 1 / 8


def scan_nearest(points: Store, ids: Array, search: Search, k: int, scoring: Scoring) -> Neighbours:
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


def _every_pair(points: Store, ids: Array, search: Search, scoring: Scoring) -> Iterator[Pairs]:
    for low, high in spans(0, search.queries.size, _MAX_PAIRS // len(ids) + 1):
        rows, own = np.arange(high - low).repeat(len(ids)), np.tile(ids, high - low)
        scores = points.scores(search.queries.take(slice(low, high)), rows, own, scoring)
        yield rows + low, own, scores
        search.progress(high - low)


def _measure(points: Store, ids: Array, search: Search, k: int, scoring: Scoring) -> Neighbours:
    found = Neighbours.none(search.queries.size, k)
    for pairs in _every_pair(points, ids, search, scoring):
        current_backend().keep_nearest(found, *pairs)
    return found


def _rescored(points: Store, queries: Store, rough: Neighbours, scoring: Scoring) -> Neighbours:
    found, places = Neighbours.none(*rough.ids.shape), np.nonzero(rough.scores < np.inf)
    rows, ids = places[0], rough.ids[places]
    current_backend().keep_nearest(found, rows, ids, points.scores(queries, rows, ids, scoring))
    return found


def _scan_sparse(points: Store, ids: Array, search: Search, k: int, scoring: Scoring) -> Neighbours:
    assert isinstance(points, SparseStore)
    if len(ids) <= _OWN_INDEX_SHARE * points.size:
        scores, places = _scan_sparse(points.take(ids), np.arange(len(ids)), search, k, scoring)
        return Neighbours(scores, ids[places])
    queries, found = search.queries, Neighbours.none(search.queries.size, k)
    postings = points.product_postings if scoring.product else points.distance_postings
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


def _scan_dense(points: Store, ids: Array, search: Search, k: int, scoring: Scoring) -> Neighbours:
    queries, few = search.queries, current_backend().costs.bounding_queries
    assert isinstance(points, DenseStore)
    assert isinstance(queries, DenseStore)
    if queries.size <= few:
        return _measure(points, ids, search, k, scoring)
    if queries.size >= _TILE_QUERIES and (twin := points.sparse_twin) is not None:
        rough = _scan_sparse(twin, ids, search._replace(queries=queries.as_sparse()), k, scoring)
        return _rescored(points, queries, rough, scoring)
    ids = points.copies.thinned(ids, k)
    found, remoteness = _scan_blocks(points, ids, search, k, scoring)
    # Queries far from the centre, for the distance of their neighbours, get centres among them.
    while (pending := np.flatnonzero(remoteness)).size:
        centre, zeros = queries.take(pending[:1]), np.zeros(max(len(pending), len(ids)), np.int64)
        gaps = queries.scores(centre, zeros[: len(pending)], pending, Scoring())
        close = gaps <= _CLOSER**2 * remoteness[pending[0]]
        close[0] = True
        rows = pending[close]
        # By the triangle inequality, no neighbour of theirs is further from the centre than this.
        distances = np.sqrt(points.scores(centre, zeros[: len(ids)], ids, scoring))
        kth = np.partition(distances, min(k, len(ids)) - 1)[min(k, len(ids)) - 1]
        reach = (kth + 2 * gaps[close].max() ** 0.5) * (1 + _ROUNDING) + 4 * scoring.zero**0.5
        task = (
            points,
            ids[distances <= reach],
            Search(queries.take(rows), search.n_jobs),
            k,
            scoring,
        )
        if len(rows) <= max(few, 1):
            nearest, remoteness[rows] = _measure(*task), 0
        else:
            nearest, remoteness[rows] = _scan_blocks(*task, centre.scaled()[0])
        found.put(rows, nearest)
    return found


def _blocks(points: Store, ids: Array) -> Iterator[Array]:
    size = min(_BLOCK_ENTRIES // points.X.shape[1] + 1, _BLOCK_POINTS)
    return (ids[first:last] for first, last in spans(0, len(ids), size))


def _scan_blocks(
    points: Store, ids: Array, search: Search, k: int, scoring: Scoring, centre: Array | None = None
) -> tuple[Neighbours, Array]:
    """The nearest, and for each query that was given up its squared distance from the centre."""
    queries, backend = search.queries, current_backend()
    found, remoteness = Neighbours.none(queries.size, k), np.zeros(queries.size)
    width = max(_TILE_POINTS, _TILE_POINTS_PER_NEIGHBOUR * k)

    def work(start: int, stop: int) -> None:
        room = np.empty(min(stop - start, _TILE_QUERIES) * min(len(own), width), np.float32)
        for low, high in spans(start, stop, _TILE_QUERIES):
            batch, nearest = queries.take(slice(low, high)), found.take(slice(low, high))
            scored = Scored(points.X, points.scales, batch.scaled(), scoring)
            (Q, units, shifts, blurs), blurred = block.bounds(batch), remoteness[low:high] > 0
            for first, last in spans(0, len(own), width):
                products = room[: len(Q) * (last - first)].reshape(len(Q), -1)
                np.matmul(Q, block.X[first:last].T, out=products)
                budget = 2 * k + int(
                    _BLURRED_SHARE * (last - first) + _BLURRED_PAIRS / queries.size
                )
                of_points = block.offsets[first:last], own[first:last]
                tile = TileBounds(products, *of_points, units, shifts, blurs, budget)
                backend.scan_tile(scored, tile, nearest, blurred)
                if blurred.all():
                    break
            new = np.flatnonzero(blurred & (remoteness[low:high] == 0))
            remoteness[low + new] = np.sum((scored.Q[new] - block.centre) ** 2, axis=1)
            search.progress(len(Q) * len(own) / len(ids))

    # A thread's tiles stay in its own cache. With few queries, or where BLAS cannot be limited,
    # BLAS shares out the products.
    n_threads = thread_count(search.n_jobs) if queries.size > _TILE_QUERIES else 1
    with one_blas_thread() if n_threads > 1 else nullcontext(1) as blas_threads:
        n_threads = max(n_threads // blas_threads, 1)
        # Some libraries have a limit for each thread.
        task = one_blas_thread()(work) if n_threads > 1 else work
        for own in _blocks(points, ids):
            block, cost = Block(points, own, scoring, centre), len(own) * points.scan_cost()
            in_chunks(task, queries.size, cost, n_threads, multiple=_TILE_QUERIES)
    return found, remoteness


def scan_pairs(
    points: Store, ids: Array, search: Search, limit: float, scoring: Scoring
) -> Iterator[Pairs]:
    """Batches that hold every pair of a query and one of ``ids`` that scores ``limit`` or less."""
    queries = search.queries
    if not len(ids):
        return
    if isinstance(points, SparseStore):
        batches = _sparse_candidates(points, ids, queries, limit, scoring)
    elif queries.size > current_backend().costs.bounding_queries:
        batches = _dense_candidates(points, ids, queries, limit, scoring)
    else:
        yield from _every_pair(points, ids, search, scoring)
        return
    for batch, own, possible in batches:
        possible[queries.directionless[batch]] = points.directionless[own] | (limit >= 2)
        rows, columns = np.divmod(np.flatnonzero(possible), len(own))
        near = own[columns]
        yield rows + batch.start, near, points.scores(queries.take(batch), rows, near, scoring)
        search.progress(possible.size / len(ids))


def _dense_candidates(
    points: Store, ids: Array, queries: Store, limit: float, scoring: Scoring
) -> Iterator[tuple[slice, Array, Array]]:
    """Some queries and ids, and whether each of their pairs may be within the limit."""
    for own in _blocks(points, ids):
        block = Block(points, own, scoring, None)
        for low, high in spans(0, queries.size, _MAX_PAIRS // len(own) + 1):
            Q, units, shifts, _ = block.bounds(queries.take(slice(low, high)))
            bounds = Q @ block.X.T
            bounds += block.offsets
            with np.errstate(all="ignore"):
                reach = ((limit - shifts) / units).astype(np.float32)
            yield slice(low, high), own, ~(bounds > reach[:, None])


def _sparse_candidates(
    points: SparseStore, ids: Array, queries: Store, limit: float, scoring: Scoring
) -> Iterator[tuple[slice, Array, Array]]:
    """The same, from the inverted index."""
    postings = points.product_postings if scoring.product else points.distance_postings
    offsets, own = postings.offsets(ids), slice(None) if len(ids) == points.size else ids
    for low, high in spans(0, queries.size, _MAX_PAIRS // points.size + 1):
        batch = queries.take(slice(low, high))
        index = postings.index(batch.scaled(), offsets)
        bounds = (index.factors @ index.postings).toarray()[:, own]
        bounds += (1 - _ROUNDING) * offsets[own]
        sizes = batch.lengths() * points.longest if scoring.product else index.shifts
        reach = limit + scoring.zero - index.shifts + _ROUNDING * sizes
        yield slice(low, high), ids, bounds <= reach[:, None]
