"""The hot loops of the exact search, in NumPy and compiled.

``found`` is a pair of arrays, of scores and of ids, that is updated in place. Each has a row for
each query, in order of score and then of id, in which gaps score infinity.
"""

from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._utils.arrays import spans
from .._utils.typing import Array, Data
from .cell_arrays import SignCodes

Found = tuple[Array, Array]
# The entries that one step reads or holds: in NumPy, for the cache; compiled, for a prompt Ctrl-C.
_NUMPY_BATCH, _NATIVE_BATCH = 2**17, 2**25
# Below this share of |q|^2, |q|^2 - 2 q.x + |x|^2 has lost digits: at most the second share of it.
_NEAR, _NEAR_ERROR = 1 / 16, 1e-13


class PairScoring(NamedTuple):
    """A score is the squared distance, by differences, or -x.q. A point of scale 0 scores 2."""

    product: bool = False
    # Scores closer than these to 0 and to 2 count as exactly that.
    zero: float = 0.0
    right_angle: float = 0.0


class Scored(NamedTuple):
    """Points, a factor for each or None, and scaled float64 queries: all dense, or all CSR."""

    X: Data
    scales: Array | None
    Q: Data
    scoring: PairScoring


class TileBounds(NamedTuple):
    """Query i and the point ``ids[j]`` score at least
    ``(products[i, j] + offsets[j]) * units[i] + shifts[i]``. The first two are float32."""

    products: Array
    offsets: Array
    ids: Array
    units: Array
    shifts: Array
    # A query is *imprecise*, and given up, if it leaves more than ``budget`` points to score while
    # its k-th score is below its entry of ``resolutions``. src/scan.hpp calls that blurred.
    resolutions: Array
    budget: int


class InvertedIndex(NamedTuple):
    """But for rounding, query i and point j score
    ``(factors @ postings)[i, j] + offsets[j] + shifts[i]``. The first two are CSR."""

    factors: Data
    postings: Data
    offsets: Array
    shifts: Array


class BitScan(NamedTuple):
    """Points of packed bits. A pair scores the bits that differ or, for ``jaccard``, their share
    of the bits that are set in either."""

    # In place of a length, each has the number of its bits that are set.
    blocks: SignCodes
    n_points: int
    # A uint8 flag for each point, unless all may be returned.
    allowed: Array | None
    jaccard: bool
    # No point that scores more is wanted.
    limit: float


def _snapped(scores: Array, scoring: PairScoring) -> Array:
    scores[np.abs(scores) < scoring.zero] = 0
    scores[np.abs(scores - 2) < scoring.right_angle] = 2
    return scores


def _pair_entries(X: Data, Q: Data) -> int:
    """The entries that an average pair has."""
    return int(X.size // max(X.shape[0], 1) + Q.size // max(Q.shape[0], 1) + 1)


def _sum_terms(Q: Data, X: Data, scales: Array | None, product: bool) -> Array:
    if not sp.issparse(X):
        X = X if scales is None else X * scales[:, None]
        return 0 - np.einsum("ij,ij->i", Q, X) if product else np.einsum("ij,ij->i", *[Q - X] * 2)
    if scales is not None:
        X.data = X.data * np.repeat(scales, np.diff(X.indptr))
    return 0 - (Q * X).sum(axis=1) if product else ((Q - X) ** 2).sum(axis=1)


class NumpyScan:
    def keep_nearest(self, found: Found, rows: Array, ids: Array, scores: Array) -> None:
        """Add pairs that ``found`` does not hold yet. Those of one row should be together."""
        best_scores, best_ids = found
        own, k = np.unique(rows), best_ids.shape[1]
        rows = np.concatenate([own.repeat(k), rows])
        scores, ids = np.append(best_scores[own], scores), np.append(best_ids[own], ids)
        order = np.lexsort((ids, scores, rows))
        best = order[np.searchsorted(rows[order], own)[:, None] + np.arange(k)]
        best_scores[own], best_ids[own] = scores[best], ids[best]

    def score_pairs(self, scored: Scored, rows: Array, ids: Array) -> Array:
        """The score of each query ``rows[i]`` and the point ``ids[i]``."""
        X, scales, Q, scoring = scored
        out = np.empty(len(rows))
        for low, high in spans(0, len(rows), _NUMPY_BATCH // _pair_entries(X, Q) + 1):
            i, j = rows[low:high], ids[low:high]
            own = None if scales is None else scales[j]
            out[low:high] = _sum_terms(Q[i], X[j], own, scoring.product)
        if scales is not None:
            out[scales[ids] == 0] = 2
        return _snapped(out, scoring)

    def scan_tile(self, scored: Scored, tile: TileBounds, found: Found, imprecise: Array) -> None:
        """Add the nearest points of a tile, whose ids ascend, for the queries that are not
        marked in ``imprecise``. Mark those that are given up."""
        best_scores, _ = found
        bounds, k = tile.products + tile.offsets, best_scores.shape[1]
        kth = best_scores[:, -1]  # a view, which follows the visits

        def visit(chosen: Array) -> None:
            chosen[imprecise] = False
            rows, columns = np.divmod(np.flatnonzero(chosen), len(tile.ids))
            ids = tile.ids[columns]
            self.keep_nearest(found, rows, ids, self.score_pairs(scored, rows, ids))

        def reached() -> Array:
            with np.errstate(all="ignore"):
                reach = ((kth - tile.shifts) / tile.units).astype(np.float32)
            return ~(bounds > reach[:, None])

        likely = np.zeros(bounds.shape, bool)
        if k < len(tile.ids) and np.isinf(kth).any():
            np.put_along_axis(likely, np.argpartition(bounds, k - 1)[:, :k], True, axis=1)
            visit(likely)
        rest = reached() & ~likely
        imprecise |= (np.count_nonzero(rest, axis=1) > tile.budget) & (kth < tile.resolutions)
        visit(rest)

    def scan_postings(self, scored: Scored, index: InvertedIndex, found: Found) -> None:
        """Fill an empty ``found``, leaving out the points whose offset is infinite. Its scores
        come from products, but from differences where those would lose digits."""
        scoring, n = scored.scoring, len(index.offsets)
        k = min(found[0].shape[1], n)
        for low, high in spans(0, len(index.shifts), 8 * _NUMPY_BATCH // n + 1):
            shifts = index.shifts[low:high, None]
            scores = (index.factors[low:high] @ index.postings).toarray() + index.offsets
            scores = _snapped(scores + shifts, scoring)
            kth = np.partition(scores, k - 1)[:, k - 1 : k]
            near = (scores < _NEAR * shifts) & (not scoring.product)
            tied = scores == kth
            tied &= np.cumsum(tied, axis=1, dtype=np.int32) <= k
            slack = np.where(near, _NEAR_ERROR * shifts, 0)
            rows, ids = np.nonzero(tied | (scores < kth + slack))
            scores, near = scores[rows, ids], near[rows, ids]
            scores[near] = self.score_pairs(scored, rows[near] + low, ids[near])
            self.keep_nearest(found, rows + low, ids, scores)

    def scan_bits(self, queries: Array, points: BitScan, found: Found) -> None:
        """Fill an empty ``found``."""
        ids = np.arange(points.n_points) if points.allowed is None else points.allowed.nonzero()[0]
        Q = np.unpackbits(queries, axis=1).astype(np.float32)
        k, step = found[0].shape[1], 8 * _NUMPY_BATCH // max(Q.shape) + 1
        for low, high in spans(0, len(ids), step):
            own = ids[low:high]
            shared = Q @ np.unpackbits(points.blocks.unpack(own), axis=1).astype(np.float32).T
            either = (Q.sum(axis=1)[:, None] + points.blocks.lengths[own] - shared).astype(float)
            scores = either - shared
            if points.jaccard:
                scores /= np.maximum(either, 1)
            last = min(k, len(own)) - 1
            most = np.minimum(np.partition(scores, last)[:, last, None], points.limit)
            wanted = (scores <= most) & (scores < found[0][:, -1:])
            rows, places = np.nonzero(wanted)
            self.keep_nearest(found, rows, own[places], scores[rows, places])


def _flattened(scored: Scored) -> tuple[Any, ...]:
    X, scales, Q, scoring = scored
    if isinstance(X, np.ndarray):
        return X, scales, Q, *scoring
    return X.data, X.indices, X.indptr, scales, *_wide_csr(Q), *scoring


def _wide(*indices: Array) -> list[Array]:
    return [np.ascontiguousarray(own, np.int64) for own in indices]


def _wide_csr(X: Data) -> list[Array]:
    return [X.data, *_wide(X.indices, X.indptr)]


class NativeScan(NumpyScan):
    routines: ModuleType
    isa: str

    def keep_nearest(self, found: Found, rows: Array, ids: Array, scores: Array) -> None:
        self.routines.keep_nearest(self.isa, scores, *_wide(rows, ids), *found)

    def score_pairs(self, scored: Scored, rows: Array, ids: Array) -> Array:
        dense, arrays = isinstance(scored.X, np.ndarray), _flattened(scored)
        routine = self.routines.score_pairs if dense else self.routines.score_sparse_pairs
        out = np.empty(len(rows))
        step = _NATIVE_BATCH // _pair_entries(scored.X, scored.Q) + 1
        for low, high in spans(0, len(rows), step):
            routine(self.isa, *arrays, out[low:high], *_wide(rows[low:high], ids[low:high]))
        return out

    def scan_tile(self, scored: Scored, tile: TileBounds, found: Found, imprecise: Array) -> None:
        self.routines.scan_tile(
            self.isa, *_flattened(scored), *tile, *found, imprecise.view(np.uint8)
        )

    def scan_postings(self, scored: Scored, index: InvertedIndex, found: Found) -> None:
        parts = *_wide_csr(index.factors), *_wide_csr(index.postings), index.offsets, index.shifts
        self.routines.scan_postings(
            self.isa, *_flattened(scored), *parts, _NEAR, _NEAR_ERROR, *found
        )

    def scan_bits(self, queries: Array, points: BitScan, found: Found) -> None:
        self.routines.scan_bits(self.isa, queries, *points, *found)
