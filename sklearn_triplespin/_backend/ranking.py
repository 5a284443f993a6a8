"""Queries' scores with single rows, and the best of them: the twin of src/ranking.hpp."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .._utils.arrays import FLOAT64, spans
from .._utils.typing import Array, Data
from .cell_arrays import (
    MAX_ROTATED_LENGTH,
    RIGHT_ANGLE,
    ZERO_SCORE,
    ExactRows,
    Frame,
    Geometry,
    Request,
)

# The range of a squared length in which float64 keeps all its digits.
_LEAST_SQUARE, _MOST_SQUARE = 1e-290, 1e300
# The features that one step of measuring reads: for the cache, and for a prompt Ctrl-C.
_PAIR_BATCH = 2**17


def widened(X: Array, geometry: Geometry) -> tuple[Array, Array]:
    """The rows in float64, as directions for cosines, and their lengths. A length is NaN if
    its square overflows, or underflows where the direction matters."""
    X = X.astype(FLOAT64)
    squares = np.einsum("ij,ij->i", X, X)
    directed = (squares > _LEAST_SQUARE) | (geometry == Geometry.EUCLIDEAN)
    usable = directed & (squares < _MOST_SQUARE) | ~X.any(axis=1)
    lengths = np.where(usable, np.sqrt(squares), np.nan)
    if geometry == Geometry.COSINE:
        X *= 1 / np.where(lengths == 0, 1, lengths)[:, None]
    return X, lengths


def _scaled(part: ExactRows, rows: Array, n_features: int) -> Data:
    scales = np.ones(len(rows)) if part.scales is None else part.scales[rows]
    if part.indices is None:
        return part.values.reshape(-1, n_features)[rows] * scales[:, None]
    X = sp.csr_array((part.values, part.indices, part.indptr), (part.n_rows, n_features))[rows]
    values = X.data * np.repeat(scales, np.diff(X.indptr))
    return sp.csr_array((values, X.indices, X.indptr), X.shape)


class Ranking:
    """``enter`` rotates rows that are already centred and scaled."""

    def __init__(self, request: Request, enter: Callable[[Array, Frame], Array]) -> None:
        self.request, frame, points = request, request.frame, request.points
        X, lengths = widened(request.queries, frame.geometry)
        self.exact = request.exact or ExactRows(len(X), X.size, X.ravel(), None)
        zero = lengths == 0 if self.exact.scales is None else self.exact.scales == 0
        self.directionless = zero & (frame.geometry == Geometry.COSINE)
        # A score is the offset, plus the unit times its value in the frame.
        self.offsets, self.units = np.zeros(len(X)), np.full(len(X), frame.factor**-2)
        if frame.geometry == Geometry.INNER_PRODUCT:
            self.offsets = -X @ frame.centre
            self.units = np.maximum(lengths / (2 * frame.factor), np.finfo(FLOAT64).tiny)
            self.Y = enter(X / np.where(lengths > 0, lengths, 1)[:, None], frame)
        else:
            self.Y = enter((X - frame.centre) * frame.factor, frame)
        self.lengths = np.linalg.norm(self.Y, axis=1)
        self.usable = (lengths >= 0) & (self.lengths < MAX_ROTATED_LENGTH)
        self.allowed = np.ones(len(points.ids), bool)
        for flags in points.alive, request.mask:
            self.allowed &= True if flags is None else flags[points.ids] != 0
        self.scores: Array = np.full(request.scores.shape, np.inf)
        self.rows = np.full(request.scores.shape, -1)

    def kth(self) -> Array:
        """The k-th score so far, in the frame's unit."""
        return (self.scores[:, -1] - self.offsets) / self.units

    def offer_estimates(self, queries: Array, rows: Array, scores: Array) -> None:
        self._offer(queries, rows, self.offsets[queries] + scores * self.units[queries])

    def measure(self, queries: Array, rows: Array) -> None:
        """Offer each ``rows[i]`` to ``queries[i]``."""
        points, d, scores = self.request.points, self.request.n_features, np.empty(len(rows))
        first = len(points.ids) - points.built.n_rows - points.recent.n_rows
        for part in points.built, points.recent:
            pairs = np.flatnonzero((rows >= first) & (rows < first + part.n_rows))
            step = max(_PAIR_BATCH // (part.n_values // max(part.n_rows, 1) + 1), 1)
            for own in (pairs[low:high] for low, high in spans(0, len(pairs), step)):
                a, b = _scaled(self.exact, queries[own], d), _scaled(part, rows[own] - first, d)
                product = self.request.frame.geometry == Geometry.INNER_PRODUCT
                scores[own] = 0 - (a * b).sum(axis=1) if product else ((a - b) ** 2).sum(axis=1)
            first += part.n_rows
        self._offer(queries, rows, scores)

    def _offer(self, queries: Array, rows: Array, scores: Array) -> None:
        if self.request.frame.geometry == Geometry.COSINE:
            flags, own = self.request.points.directionless, self.directionless[queries]
            other = np.zeros(len(rows), bool) if flags is None else flags[rows] != 0
            scores = np.where(np.abs(scores - 2) < RIGHT_ANGLE, 2, scores)
            scores[scores < ZERO_SCORE] = 0
            # A zero row is at a right angle to every row but another zero row.
            scores[own != other] = 2
            scores[own & other] = 0
        new = np.flatnonzero(scores <= self.scores[queries, -1])
        changed, k = np.unique(queries[new]), self.request.scores.shape[1]
        queries = np.concatenate([changed.repeat(k), queries[new]])
        # The gaps get distinct negative rows, so that only true repeats are dropped.
        known = np.where(self.rows[changed] < 0, -1 - np.arange(k), self.rows[changed])
        rows = np.concatenate([known.ravel(), rows[new]])
        scores = np.concatenate([self.scores[changed].ravel(), scores[new]])
        once = np.unique((queries << 32) + rows, return_index=True)[1]
        order = once[np.lexsort((scores[once], queries[once]))]
        best = order[np.searchsorted(queries[order], changed)[:, None] + np.arange(k)]
        self.scores[changed], self.rows[changed] = scores[best], rows[best]

    def write(self) -> None:
        found, ids = self.rows >= 0, self.request.ids
        ids[...], ids[found] = 0, self.request.points.ids[self.rows[found]]
        self.request.scores[...] = np.where(self.usable[:, None], self.scores, np.nan)
