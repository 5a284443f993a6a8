"""Rows of data with their targets, weights and loss: all that the solver asks of its data."""

import copy
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, cast

import numpy as np
import scipy.sparse as sp

from .._kernels.operator import Operator
from .._linalg.products import add_gram, inner
from .._optimize.problem import Line
from .._optimize.sketch import Sketch
from .._utils.arrays import FLOAT64, spans
from .._utils.typing import Array, Data, DType
from .loss import EachTarget, Loss, Losses

# A column is centred if its median is so many times its range.
_FAR_RANGES = 8
# Entries of a batch, which stays in the cache, and the fewest rows that keep BLAS busy.
BATCH_ENTRIES, _LEAST_GRAM_ROWS = 2**18, 512
# The least scale, as a power of the least normal number. Its square must still be normal.
_LEAST_SCALE_POWER = 0.4


class Columns(NamedTuple):
    """Of the design matrix [X - centre, 1].

    Coefficients have a row for each score and ``width`` columns, the intercept last.
    """

    n_features: int
    intercept: bool
    centre: Array | None = None

    @property
    def width(self) -> int:
        return self.n_features + 1 if self.intercept else self.n_features

    def centred(self, raw: Array) -> Array:
        """Coefficients of the design, from those of [X, 1]."""
        W = np.array(raw[:, : self.width], np.float64)
        if self.centre is not None:
            W[:, -1] += W[:, :-1] @ self.centre
        return W

    def uncentred_gradient(self, G: Array) -> Array:
        """By the coefficients of [X, 1], from that by the design's."""
        return G if self.centre is None else G + G[:, -1:] * np.append(self.centre, 0)

    def uncentred(self, W: Array, dtype: DType) -> Array:
        """The inverse of ``centred``. The intercept makes up for the rounding of the rest."""
        raw = np.zeros((len(W), self.n_features + 1), dtype)
        raw[:, : self.width] = W
        if self.centre is not None:
            raw[:, -1] = W[:, -1] - raw[:, :-1] @ self.centre
        return raw


def find_centre(sample: Data) -> Array | None:
    """The median of each column that lies far from 0 for its spread, and else 0.

    A median is one of the values, so a constant column becomes exactly zero. Of sparse
    columns only the full ones are centred, so X stays sparse.
    """
    n, centre, full = sample.shape[0], np.zeros(sample.shape[1]), np.arange(sample.shape[1])
    if sp.issparse(sample):
        full = np.flatnonzero(np.bincount(sample.indices) >= n)
        sample = sample[:, full].toarray()
    least, most = sample.min(axis=0).astype(float), sample.max(axis=0).astype(float)
    limits = _FAR_RANGES * (most - least)
    maybe = np.flatnonzero(np.maximum(most, -least) > limits)  # only these need sorting
    median = np.sort(sample[:, maybe].astype(float), axis=0)[n // 2]
    far = np.abs(median) > limits[maybe]
    centre[full[maybe]] = np.where(far, median, 0)
    return centre if far.any() else None


class Evaluation(NamedTuple):
    """The weighted loss at some coefficients."""

    coefficients: Array
    value: float
    gradient: Array
    # Of each sample. Only rows in memory keep them.
    scores: Any = None
    losses: Any = None
    # What ``Loss.moments`` gives.
    moments: Any = 0.0


def _above_tangent(
    loss: Loss, targets: Array, weights: Array, scores: Array, old: Losses, changes: Array
) -> Line:
    """``old`` is the loss at ``scores``."""
    weighted = changes * weights
    slope = inner(weighted, old.residuals)

    def line(step: float) -> tuple[float, float]:
        new = loss.evaluate(scores + step * changes, targets)
        rise = inner(weights, new.losses - old.losses) - step * slope
        return rise, inner(weighted, new.residuals - old.residuals)

    return line


class Rows:
    """The weights add up to 1. The gradient at the end of a step is computed in float64."""

    n_rows: int
    columns: Columns
    loss: Loss
    # The float type of Hessian products, Gram matrices and sketches.
    dtype: DType = FLOAT64
    # What the choice of a plan needs: stored entries if sparse, and chunks if not in memory.
    n_entries: int | None = None
    n_chunks = 0
    # What makes the columns, unless they are those of X.
    operator: Operator | None = None

    def evaluate(self, coefficients: Array) -> Evaluation:
        raise NotImplementedError

    def hessian_product(self, at: Evaluation, V: Array) -> tuple[Array, Array | None]:
        """H V, and the scores of V if they can be kept."""
        raise NotImplementedError

    def line(self, at: Evaluation, direction: Array, scores: Array | None) -> Line:
        """How far the loss and its slope lie above the tangent's, which scores in float32
        still give to many digits."""
        raise NotImplementedError

    def lines(self, at: Evaluation, direction: Array, scores: Array | None) -> Iterator[Line]:
        """The same for each target of an ``EachTarget`` loss."""
        raise NotImplementedError

    def total(self, at: Evaluation, term: Callable[["ArrayRows", Array], Array]) -> Array:
        """The sum of ``term(rows, their curvature)`` over the parts that memory holds."""
        raise NotImplementedError

    def in_float64(self) -> Self:
        rows = copy.copy(self)
        rows.dtype = FLOAT64
        return rows


class ArrayRows(Rows):
    """Rows in memory. A subclass says how to read them."""

    # Sets the sketches of one chunk apart from those of the others.
    seed: tuple[int, ...] = ()

    def __init__(
        self, X: Data, targets: Array, weights: Array, loss: Loss, columns: Columns, n_jobs: Any
    ) -> None:
        self.X, self.targets, self.weights = X, targets, weights
        self.n_rows, self.loss, self.columns, self.n_jobs = len(targets), loss, columns, n_jobs

    def _batches(self, dtype: DType) -> Iterator[tuple[slice, Data, Data]]:
        """Which rows, those rows of X - centre, and their transpose."""
        raise NotImplementedError

    def dense_rows(self, rows: Array) -> Array:
        """These rows of X - centre, as an array. Their numbers must increase."""
        raise NotImplementedError

    def some_features(self, features: Array) -> Data:
        """A copy of these columns of X - centre, in the working float type."""
        raise NotImplementedError

    def _to_sketch(self) -> tuple[Data, Array | None]:
        """X, and the centre if that is still to be subtracted."""
        raise NotImplementedError

    def weighted_squares(self, R: Array) -> Array:
        """R times the squares of the entries of X - centre."""
        raise NotImplementedError

    def row_products(self, scales: Array) -> Array:
        """A A', for A = (X - centre) diag(scales)."""
        raise NotImplementedError

    def design_squares(self, R: Array) -> Array:
        """R times the squares of the design's entries."""
        return np.column_stack([self.weighted_squares(R), R.sum(axis=1)])[:, : self.columns.width]

    def scores(self, V: Array, dtype: DType = FLOAT64) -> Array:
        """V times the transposed design."""
        W = V[:, : self.columns.n_features].T.astype(dtype, copy=False)
        Z = np.empty((len(V), self.n_rows))
        for rows, batch, _ in self._batches(dtype):
            Z[:, rows] = (batch @ W).T
        return np.add(Z, V[:, -1:], out=Z) if self.columns.intercept else Z

    def weighted_sum(self, R: Array, dtype: DType = FLOAT64) -> Array:
        """R times the design."""
        G, d = np.zeros((len(R), self.columns.width)), self.columns.n_features
        for rows, _, transposed in self._batches(dtype):
            G[:, :d] += (transposed @ R[:, rows].T.astype(dtype, copy=False)).T
        G[:, d:] = R.sum(axis=1, keepdims=True)
        return G

    def evaluate(self, coefficients: Array, dtype: DType = FLOAT64) -> Evaluation:
        return self.evaluate_scores(coefficients, self.scores(coefficients, dtype), dtype)

    def evaluate_scores(self, coefficients: Array, scores: Array, dtype: DType) -> Evaluation:
        own = self.loss.evaluate(scores, self.targets)
        gradient = self.weighted_sum(self.weights * own.residuals, dtype)
        moments = self.loss.moments(scores, own.residuals, self.targets, self.weights)
        value = inner(self.weights, own.losses)
        return Evaluation(coefficients, value, gradient, scores, own, moments)

    def hessian_product(self, at: Evaluation, V: Array) -> tuple[Array, Array | None]:
        scores = self.scores(V, self.dtype)
        R = self.weights * self.loss.apply_curvature(at.losses.curvature, scores)
        return self.weighted_sum(R, self.dtype), scores

    def hessian_product_at(self, coefficients: Array, V: Array) -> Array:
        """For a chunk, which keeps nothing between passes."""
        own = self.loss.evaluate(self.scores(coefficients, self.dtype), self.targets)
        R = self.weights * self.loss.apply_curvature(own.curvature, self.scores(V, self.dtype))
        return self.weighted_sum(R, self.dtype)

    def line(self, at: Evaluation, direction: Array, scores: Array | None) -> Line:
        changes = self.scores(direction, self.dtype) if scores is None else scores
        return _above_tangent(self.loss, self.targets, self.weights, at.scores, at.losses, changes)

    def lines(self, at: Evaluation, direction: Array, scores: Array | None) -> Iterator[Line]:
        changes = self.scores(direction, self.dtype) if scores is None else scores
        loss = cast(EachTarget, self.loss).loss
        for k in range(len(changes)):
            targets, start = np.ascontiguousarray(self.targets[:, k]), at.scores[k, None]
            old = loss.evaluate(start, targets)
            yield _above_tangent(loss, targets, self.weights, start, old, changes[k, None])

    def total(self, at: Evaluation, term: Callable[["ArrayRows", Array], Array]) -> Array:
        return term(self, at.losses.curvature)

    def _rounded(self, scales: Array) -> Array:
        """Without scales so small that their products would be subnormal, and slow."""
        least = np.finfo(self.dtype).tiny ** _LEAST_SCALE_POWER
        return np.where(np.abs(scales) > least, scales, 0).astype(self.dtype)

    def gram(self, scales: Array) -> Array:
        """B'B, where B is the design times each row of ``scales``, side by side."""
        scales, d = self._rounded(scales), self.columns.n_features
        width = len(scales) * self.columns.width
        kept = np.flatnonzero(scales.any(axis=0))
        gram = np.zeros((width, width), scales.dtype, order="F")
        for start, stop in spans(0, len(kept), max(BATCH_ENTRIES // width, _LEAST_GRAM_ROWS)):
            rows = kept[start:stop]
            own = scales[:, rows].T[..., None]
            B = np.empty((len(rows), len(scales), self.columns.width), scales.dtype)
            np.multiply(self.dense_rows(rows)[:, None], own, out=B[..., :d])
            B[..., d:] = own
            gram = add_gram(B.reshape(len(rows), width), gram)
        return gram

    def sketch(self, scales: Array, sketch: Sketch) -> Array:
        """S B, for the same B."""
        (X, centre), own = self._to_sketch(), sketch._replace(seed=sketch.seed + self.seed)
        parts = [
            own.apply(X, row, self.n_jobs, centre=centre, ones=self.columns.intercept)
            for row in self._rounded(scales)
        ]
        return parts[0] if len(parts) == 1 else np.hstack(parts)
