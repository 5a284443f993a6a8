"""Cyclic coordinate descent on a quadratic plus sum(thresholds * |x|).

Both methods update x in place, and return by how much the sum fell in all and in the last sweep.
They stop after a sweep in which it falls by no more than ``tolerance`` times its whole fall, plus
``floor``.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from .._utils.typing import Array, Data


class Sweeps(NamedTuple):
    most: int
    tolerance: float
    floor: float


def _descend(
    x: Array,
    diagonal: Array,
    thresholds: Array,
    slope: Callable[[int], float],
    move: Callable[[int, float], object],
    sweeps: Sweeps,
) -> tuple[float, float]:
    total = fall = 0.0
    for _ in range(sweeps.most):
        fall = 0.0
        for i in np.flatnonzero(diagonal > 0).tolist():
            old, gradient, curvature = x[i], slope(i), diagonal[i]
            pull = old * curvature - gradient
            x[i] = (pull - min(max(pull, -thresholds[i]), thresholds[i])) / curvature
            if step := x[i] - old:
                move(i, step)
                fall -= step * (gradient + step * curvature / 2)
                fall -= thresholds[i] * (abs(x[i]) - abs(old))
        total += fall
        if not fall > sweeps.tolerance * total + sweeps.floor:
            break
    return total, fall


class NumpyLasso:
    def descend_gram(
        self, gram: Array, gradient: Array, thresholds: Array, x: Array, sweeps: Sweeps
    ) -> tuple[float, float]:
        """The Hessian is ``gram``. ``gradient`` is that at x, and is kept so."""

        def move(i: int, step: float) -> None:
            np.add(gradient, step * gram[i], out=gradient)

        return _descend(x, gram.diagonal(), thresholds, gradient.item, move, sweeps)

    def descend_columns(
        self,
        X: Data,
        weights: Array,
        P: Array,
        ridge: Array,
        gradient: Array,
        thresholds: Array,
        x: Array,
        sweeps: Sweeps,
    ) -> tuple[float, float]:
        """The Hessian is that of a linear model on the CSC matrix X, plus a ridge for each column.

        x, its gradient and the thresholds have a row for each score. A sample's Hessian is its
        weight times P, if that has one row, and else times diag(p) - p p' for its column p.
        """
        (K, d), start, flat = x.shape, x.ravel().copy(), x.ravel()
        scores, means = np.zeros(P.shape), np.zeros(len(weights))
        diagonal = (weights * P * (1 - P * (K > 1))) @ X.power(2) + ridge

        def column(i: int) -> tuple[int, Array, Array]:
            entries = slice(X.indptr[i % d], X.indptr[i % d + 1])
            return i // d, X.indices[entries], X.data[entries]

        def slope(i: int) -> float:
            k, rows, values = column(i)
            changes = weights[rows] * P[k, rows] * (scores[k, rows] - means[rows])
            return float(gradient.flat[i] + ridge[i % d] * (flat[i] - start[i]) + values @ changes)

        def move(i: int, step: float) -> None:
            k, rows, values = column(i)
            scores[k, rows] += step * values
            means[rows] += step * values * P[k, rows] * (K > 1)

        return _descend(flat, diagonal.ravel(), thresholds.ravel(), slope, move, sweeps)


class NativeLasso(NumpyLasso):
    kernels: ModuleType
    isa: str

    def descend_gram(
        self, gram: Array, gradient: Array, thresholds: Array, x: Array, sweeps: Sweeps
    ) -> tuple[float, float]:
        falls = np.zeros(2)
        self.kernels.descend_gram(self.isa, gram, gradient, thresholds, x, sweeps, falls)
        return falls[0], falls[1]

    def descend_columns(
        self,
        X: Data,
        weights: Array,
        P: Array,
        ridge: Array,
        gradient: Array,
        thresholds: Array,
        x: Array,
        sweeps: Sweeps,
    ) -> tuple[float, float]:
        falls, structure = np.zeros(2), (a.astype(np.int64) for a in (X.indices, X.indptr))
        model = weights, P, ridge, gradient, thresholds
        self.kernels.descend_columns(self.isa, X.data, *structure, *model, x, sweeps, falls)
        return falls[0], falls[1]
