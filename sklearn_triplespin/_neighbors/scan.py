"""Exact search. A matrix product bounds every distance from below, and the few pairs that
the bounds cannot rule out are measured by differences."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._backend import native_backend
from .._hashing.centring import centre_rows
from .._utils.arrays import batch_rows, spans
from .._utils.typing import Array, Data
from .points import Points, row_squares

_BLOCK_ENTRIES = 2**24
_BOUNDS_ENTRIES = 2**22
Progress = Callable[[float], object]


class Found(NamedTuple):
    """A row a query, nearest first, with the lower id first on ties. Missing
    neighbours have an infinite square."""

    squares: Array
    ids: Array

    @classmethod
    def none(cls, n_queries: int, k: int) -> "Found":
        return cls(np.full((n_queries, k), np.inf), np.zeros((n_queries, k), np.int64))

    def best(self, k: int) -> "Found":
        order = np.lexsort((self.ids, self.squares))[:, :k]
        return Found(*(np.take_along_axis(part, order, 1) for part in self))

    def merged(self, other: "Found") -> "Found":
        both = Found(np.hstack([self.squares, other.squares]), np.hstack([self.ids, other.ids]))
        return both.best(self.ids.shape[1])

    def without(self, own_ids: Array) -> "Found":
        """One neighbour fewer a row: not the query itself, or else not the last."""
        keep = self.ids != own_ids[:, None]
        keep[keep.all(axis=1), -1] = False
        return Found(*(part[keep].reshape(-1, keep.shape[1] - 1) for part in self))


class _Block:
    """Some points, centred and scaled so that float32 products say much."""

    def __init__(self, points: Points, ids: Array) -> None:
        self.unit, self.error = 1.0, 1e-13
        if points.sparse:
            X = points.take(ids).scaled()
            # Only the columns in use, since a transpose takes memory for each.
            self.columns = np.append(np.unique(X.indices), X.shape[1])
            self.squares, self.transposed = row_squares(X), self._compact(X).T.tocsr()
            return
        d = points.X.shape[1]
        sample = points.take(ids[:: len(ids) // 63 + 1]).scaled()
        self.centre = np.sort(sample, axis=0)[len(sample) // 2]
        self.unit = max(float(np.abs(sample - self.centre).max()), 1e-150)
        self.error = (4 * d**0.5 + 16) * 2.0**-24
        X = np.empty((len(ids), d), np.float32)
        for low, high in spans(0, len(ids), batch_rows(8 * d)):
            self._prepare(points.take(ids[low:high]), X[low:high])
        self.squares, self.transposed = row_squares(X), X.T

    def _compact(self, X: Data) -> Data:
        places = np.searchsorted(self.columns, X.indices)
        data = X.data * (self.columns[places] == X.indices)
        return sp.csr_array((data, places, X.indptr), (X.shape[0], len(self.columns)))

    def _prepare(self, points: Points, out: Array) -> Array:
        return centre_rows(points.X, points.scales, self.centre, 1 / self.unit, out)

    def bounds(self, queries: Points) -> tuple[Array, Array]:
        """B and s such that B + s, times unit^2, is below each square. Whatever
        overflows becomes NaN or minus infinity, which rules nothing out."""
        if queries.sparse:
            Q: Data = queries.scaled()
            products = (-2 * self._compact(Q) @ self.transposed).toarray()
        else:
            Q = self._prepare(queries, np.empty(queries.X.shape, np.float32))
            products = (-2 * Q) @ self.transposed
        own = row_squares(Q).astype(np.float64)
        products += np.where(self.squares < 1e30, (1 - self.error) * self.squares, np.nan)
        return products, np.where(own < 1e30, (1 - self.error) * own, np.nan)


def _kth_bound(bounds: Array, k: int) -> Array:
    """For each row, a number that at least k of its entries do not exceed."""
    n_queries, n = bounds.shape
    if n < k:
        return np.full(n_queries, np.inf)
    if (size := n // max(16 * k, 256)) > 1:  # the minima of many groups do nearly as well
        bounds = bounds[:, : n // size * size].reshape(n_queries, size, -1).min(axis=1)
    return np.partition(bounds, k - 1, axis=1)[:, k - 1].astype(np.float64)


def _near_zero(is_zero: Array, k: int) -> Array:
    """The points that may be among a zero query's k nearest by the cosine. The zero rows
    tie, and so do all others, so the first k of each kind will do."""
    return np.where(is_zero, np.cumsum(is_zero), np.cumsum(~is_zero)) <= k


def _pairs(
    points: Points, ids: Array, queries: Points, k: int | None, limits: Array, progress: Progress
) -> Iterator[tuple[slice, Array, Array, Array]]:
    """For batches of queries: rows, ids and squares of all pairs that may be within
    ``limits`` and among the k nearest. ``limits`` may fall between batches."""
    step = 2**18 if points.sparse else max(_BLOCK_ENTRIES // points.X.shape[1], 1)
    # For a few queries, preparing a block costs more than measuring all of it.
    direct = queries.size <= 4 and not points.sparse and native_backend() is not None
    for first, last in spans(0, len(ids), min(step, 2**15)):
        own = ids[first:last]
        with np.errstate(all="ignore"):
            block = None if direct else _Block(points, own)
        for low, high in spans(0, queries.size, _BOUNDS_ENTRIES // len(own) // (1 + points.sparse)):
            batch = queries.take(slice(low, high))
            possible = np.ones((high - low, len(own)), bool)
            if block is not None:
                with np.errstate(all="ignore"):
                    bounds, shifts = block.bounds(batch)
                    reach = limits[low:high] / block.unit**2
                    if k is not None:
                        # A square is at most this far above its bound, since the point
                        # is no further from the centre than by way of the query.
                        kth = _kth_bound(bounds, k) + shifts
                        kth = (kth + 8 * block.error * shifts) * (1 + 8 * block.error)
                        if points.scales is not None and not points.scales[own].all():
                            # A zero row is further than its bound says.
                            kth = np.where(kth * block.unit**2 < 0.99, kth, np.inf)
                        reach = np.fmin(reach, kth)
                    reach = (reach * (1 + block.error) - shifts + 1e-30).astype(bounds.dtype)
                    np.logical_not(np.greater(bounds, reach[:, None], out=possible), out=possible)
            if batch.scales is not None and points.scales is not None and not batch.scales.all():
                possible[batch.scales == 0] = _near_zero(points.scales[own] == 0, k or len(own))
            rows, columns = np.divmod(np.flatnonzero(possible), len(own))
            yield slice(low, high), rows, own[columns], points.squares(batch, rows, own[columns])
            progress((high - low) * len(own) / len(ids))


def nearest(
    points: Points, ids: Array, queries: Points, k: int, progress: Progress = float
) -> Found:
    """The k nearest of the points ``ids``."""
    found = Found.none(queries.size, k)
    limits = found.squares[:, -1]
    for batch, rows, columns, squares in _pairs(points, ids, queries, k, limits, progress):
        counts = np.bincount(rows, minlength=batch.stop - batch.start)
        places = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        new = Found.none(len(counts), counts.max())
        new.squares[rows, places], new.ids[rows, places] = squares, columns
        known = Found(found.squares[batch], found.ids[batch])
        found.squares[batch], found.ids[batch] = known.merged(new)
    return found


def within(
    points: Points, ids: Array, queries: Points, radius: float, progress: Progress = float
) -> Iterator[tuple[Array, Array, Array]]:
    """Queries, ids and squares of all pairs at most ``radius`` apart."""
    limits = np.full(queries.size, points.square_of(radius))
    for batch, rows, columns, squares in _pairs(points, ids, queries, None, limits, progress):
        near = points.distances(squares) <= radius
        yield rows[near] + batch.start, columns[near], squares[near]
