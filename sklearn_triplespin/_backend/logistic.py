"""Passes over the data for logistic regression, and the formulas of its losses.

Logits have shape (classes, samples), and two classes take one row. Coefficients and
directions have a row for each row of logits, and a last column for the intercept.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._utils.arrays import FLOAT64, csr_parts, spans
from .._utils.typing import Array, Data, DType

# exp stays a normal number, which is quick, and so do products with it.
_LEAST_EXPONENT = -300.0
_SIGN_OF_LABEL = np.array([1.0, -1.0])
# Entries of X that stay in the cache between NumPy's two products, and the fewest rows.
_BATCH_ENTRIES, _MIN_BATCH_ROWS = 2**18, 16
# The native routines' limits, in columns of X and in vectors that multiply it.
_MIN_FEATURES, _MAX_VECTORS = 16, 32
# Products of two stored entries in one native call, so that Ctrl-C is heard soon.
_PAIRS_PER_CALL = 2**26


class Losses(NamedTuple):
    """For each sample: the loss and its derivatives by the logits."""

    losses: Array
    residuals: Array
    # Two classes: the second derivative, 1-D. More: the probabilities, which give it.
    curvature: Array


def binomial_losses(logits: Array, labels: Array) -> Losses:
    """Accurate also where a probability is within rounding of 1."""
    signs = _SIGN_OF_LABEL.take(labels)
    wrongness = logits[0] * signs
    odds = np.abs(wrongness)
    np.exp(np.maximum(np.negative(odds, odds), _LEAST_EXPONENT, out=odds), odds)
    likelier = 1 / (1 + odds)
    # A maximum, not np.where, whose branches are unpredictable here.
    residuals = np.maximum(odds, wrongness > 0) * likelier * signs
    losses = np.log1p(odds) + np.maximum(wrongness, 0)
    return Losses(losses, residuals[None], odds * likelier * likelier)


def multinomial_losses(logits: Array, labels: Array) -> Losses:
    """Accurate also where a probability is within rounding of 1."""
    own = labels * np.intp(len(labels)) + np.arange(len(labels))
    shifted = np.subtract(logits, logits.max(axis=0), order="C")
    own_logits = shifted.ravel()[own]
    odds = np.exp(np.maximum(shifted, _LEAST_EXPONENT, out=shifted), out=shifted)
    own_odds = odds.ravel()[own]
    odds.ravel()[own] = 0
    others = odds.sum(axis=0)
    total = others + own_odds
    residuals = np.divide(odds, total, out=odds)
    probabilities = residuals.copy()
    probabilities.ravel()[own] = own_odds / total
    residuals.ravel()[own] = -others / total
    return Losses(np.log1p(others + (own_odds - 1)) - own_logits, residuals, probabilities)


def logistic_losses(logits: Array, labels: Array) -> Losses:
    return (binomial_losses if len(logits) == 1 else multinomial_losses)(logits, labels)


def apply_curvature(curvature: Array, changes: Array) -> Array:
    """Each sample's Hessian by its logits, times the changes of those logits."""
    if len(changes) == 1:
        return curvature * changes
    return curvature * (changes - np.einsum("kn,kn->n", curvature, changes))


def _multiply(X: Array, V: Array) -> Array:
    """V [X, 1]' in float64, from a product in the float type of X."""
    return V[:, :-1].astype(X.dtype, copy=False) @ X.T + V[:, -1:]


def _sum_rows(
    X: Array, dtype: DType, shape: tuple[int, ...], factors: Callable[[Array, slice], Array]
) -> Array:
    """The sum of ``factors(batch, rows) @ [batch, 1]`` over batches of X."""
    total = np.zeros(shape)
    for start, stop in spans(0, len(X), max(_BATCH_ENTRIES // X.shape[1], _MIN_BATCH_ROWS)):
        batch = X[start:stop].astype(dtype, copy=False)
        R = factors(batch, slice(start, stop))
        total[:, :-1] += R.astype(dtype, copy=False) @ batch
        total[:, -1] += R.sum(axis=1)
    return total


class NumpyLogistic:
    """Each pass returns a weighted sum over the rows of X, shaped like the coefficients.

    X is aligned float32 or float64 with contiguous rows, of any number. Products with it
    are computed in ``dtype``, which is float64 or that of X. Labels are int32 and all else
    is float64, contiguous along the last axis. ``src/logistic.hpp`` is the twin.
    """

    def logistic_gradient(
        self,
        X: Array,
        coefficients: Array,
        labels: Array,
        weights: Array,
        dtype: DType,
        logits: Array,
    ) -> Array:
        """The gradient of the weighted loss. Also writes ``logits``."""

        def residuals(batch: Array, rows: slice) -> Array:
            logits[:, rows] = _multiply(batch, coefficients)
            return weights[rows] * logistic_losses(logits[:, rows], labels[rows]).residuals

        return _sum_rows(X, dtype, coefficients.shape, residuals)

    def logistic_hessian_product(
        self,
        X: Array,
        direction: Array,
        curvature: Array,
        weights: Array,
        dtype: DType,
        changes: Array,
    ) -> Array:
        """The Hessian times ``direction``, with ``curvature`` as in ``Losses``.

        Also writes ``changes``, by which the logits move along the direction.
        """

        def factors(batch: Array, rows: slice) -> Array:
            changes[:, rows] = _multiply(batch, direction)
            return weights[rows] * apply_curvature(curvature[..., rows], changes[:, rows])

        return _sum_rows(X, dtype, direction.shape, factors)

    def logistic_hessian_product_at(
        self, X: Array, direction: Array, coefficients: Array, weights: Array, dtype: DType
    ) -> Array:
        """The Hessian at ``coefficients`` times ``direction``, for data that keeps no curvature."""
        stacked = np.vstack([direction, coefficients])

        def factors(batch: Array, rows: slice) -> Array:
            changes, logits = np.split(_multiply(batch, stacked), 2)
            any_labels = np.zeros(len(batch), np.int32)
            curvature = logistic_losses(logits, any_labels).curvature
            return weights[rows] * apply_curvature(curvature, changes)

        return _sum_rows(X, dtype, direction.shape, factors)

    def weighted_gram_csr(self, X: Data, weights: Array) -> Array:
        """X' diag(weights) X, dense, for float64 CSR rows."""
        data = X.data * np.repeat(weights, np.diff(X.indptr))
        return (X.T @ sp.csr_array((data, X.indices, X.indptr), shape=X.shape)).toarray()


def _suits_routine(X: Array, n_vectors: int) -> bool:
    return X.shape[1] >= _MIN_FEATURES and n_vectors <= _MAX_VECTORS


class NativeLogistic(NumpyLogistic):
    """Reads X from memory once a pass. Shapes beyond the routines go to the twin."""

    routines: ModuleType
    isa: str

    def logistic_gradient(
        self,
        X: Array,
        coefficients: Array,
        labels: Array,
        weights: Array,
        dtype: DType,
        logits: Array,
    ) -> Array:
        if not _suits_routine(X, len(coefficients)):
            return super().logistic_gradient(X, coefficients, labels, weights, dtype, logits)
        V, total = np.ascontiguousarray(coefficients), np.zeros(coefficients.shape)
        self.routines.logistic_gradient(
            self.isa, X, V, weights, total, labels, logits, dtype == FLOAT64
        )
        return total

    def logistic_hessian_product(
        self,
        X: Array,
        direction: Array,
        curvature: Array,
        weights: Array,
        dtype: DType,
        changes: Array,
    ) -> Array:
        if not _suits_routine(X, len(direction)):
            return super().logistic_hessian_product(
                X, direction, curvature, weights, dtype, changes
            )
        V, total = np.ascontiguousarray(direction), np.zeros(direction.shape)
        self.routines.logistic_hessian_product(
            self.isa, X, V, weights, total, np.atleast_2d(curvature), changes, dtype == FLOAT64
        )
        return total

    def logistic_hessian_product_at(
        self, X: Array, direction: Array, coefficients: Array, weights: Array, dtype: DType
    ) -> Array:
        if not _suits_routine(X, 2 * len(direction)):
            return super().logistic_hessian_product_at(X, direction, coefficients, weights, dtype)
        V = np.ascontiguousarray(np.vstack([direction, coefficients]))
        total = np.zeros(direction.shape)
        self.routines.logistic_hessian_product_at(self.isa, X, V, weights, total, dtype == FLOAT64)
        return total

    def weighted_gram_csr(self, X: Data, weights: Array) -> Array:
        n_rows, n_features = X.shape
        half = np.zeros((n_features, n_features))
        pairs_per_row = (X.nnz // n_rows + 1) ** 2
        for start, stop in spans(0, n_rows, max(_PAIRS_PER_CALL // pairs_per_row, 1)):
            data, *indices = csr_parts(X, start, stop, FLOAT64)
            indices = [part.astype(np.int32, copy=False) for part in indices]
            self.routines.half_gram_csr(self.isa, data, *indices, weights[start:stop], half)
        return half + half.T
