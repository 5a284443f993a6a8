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
    Searched,
    unpacked_flags,
)

# The range of a squared length in which float64 keeps all its digits.
_LEAST_SQUARE, _MOST_SQUARE = 1e-290, 1e300
# A score in the frame that is greater than another by this share, or this much, is so in float32.
_ROUNDING, _LEAST_SCORE = 2e-6, 1e-34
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

    def __init__(
        self, index: Searched, request: Request, enter: Callable[[Array, Frame], Array]
    ) -> None:
        self.index, self.request, frame, points = index, request, index.frame, index.points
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
        if points.removed is not None:
            self.allowed &= unpacked_flags(points.removed, points.n_ids)[points.ids] == 0
        if request.mask is not None:
            self.allowed &= request.mask[points.ids] != 0
        self.scores: Array = np.full(request.scores.shape, np.inf)
        self.rows = np.full(request.scores.shape, -1)

    def kth(self) -> Array:
        """The k-th score so far, or just beyond the most that is wanted, in the frame's unit."""
        most = (self.request.max_score - self.offsets) / self.units
        most = np.maximum(most + _ROUNDING * np.abs(most), most + _LEAST_SCORE)
        return np.fmin((self.scores[:, -1] - self.offsets) / self.units, most)

    def offer_estimates(self, queries: Array, rows: Array, scores: Array) -> None:
        flags = self.index.points.directionless
        zero = np.zeros(len(rows), bool) if flags is None else flags[rows] != 0
        self._offer(queries, rows, self.offsets[queries] + scores * self.units[queries], zero)

    def measure(self, queries: Array, rows: Array) -> None:
        """Offer each ``rows[i]`` to ``queries[i]``."""
        points, d, scores = self.index.points, self.index.n_features, np.empty(len(rows))
        first = len(points.ids) - points.built.n_rows - points.recent.n_rows
        zero = np.zeros(len(rows), bool)
        for part in points.built, points.recent:
            pairs = np.flatnonzero((rows >= first) & (rows < first + part.n_rows))
            if part.scales is not None:
                zero[pairs] = part.scales[rows[pairs] - first] == 0
            step = max(_PAIR_BATCH // (part.n_values // max(part.n_rows, 1) + 1), 1)
            for own in (pairs[low:high] for low, high in spans(0, len(pairs), step)):
                a, b = _scaled(self.exact, queries[own], d), _scaled(part, rows[own] - first, d)
                product = self.index.frame.geometry == Geometry.INNER_PRODUCT
                scores[own] = 0 - (a * b).sum(axis=1) if product else ((a - b) ** 2).sum(axis=1)
            first += part.n_rows
        self._offer(queries, rows, scores, zero)

    def _offer(self, queries: Array, rows: Array, scores: Array, zero: Array) -> None:
        if self.index.frame.geometry == Geometry.COSINE:
            own = self.directionless[queries]
            scores = np.where(np.abs(scores - 2) < RIGHT_ANGLE, 2, scores)
            scores[scores < ZERO_SCORE] = 0
            # A zero row is at a right angle to every row but another zero row.
            scores[own != zero] = 2
            scores[own & zero] = 0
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
        ids[...], ids[found] = 0, self.index.points.ids[self.rows[found]]
        self.request.scores[...] = np.where(self.usable[:, None], self.scores, np.nan)
