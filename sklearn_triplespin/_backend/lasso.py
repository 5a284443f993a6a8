"""Cyclic coordinate descent on a quadratic plus sum(thresholds * |x|).

Both methods update x in place, and return by how much the sum fell in all and in the last sweep.
They stop after a sweep in which it falls by no more than ``tolerance`` times its fall in all, plus
``floor``.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from .._utils.typing import Array, Data

# One sweep in so many is whole, as is the one that ends them. The others skip the zeros.
_SWEEPS_PER_WHOLE = 16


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
    radii: Array | float = np.inf,
) -> tuple[float, float]:
    least, most, total, fall = x - radii, x + radii, 0.0, 0.0
    slow = False
    for count in range(sweeps.most):
        fall, whole = 0.0, slow or count % _SWEEPS_PER_WHOLE == 0
        for i in np.flatnonzero((diagonal > 0) & (whole | (x != 0))).tolist():
            old, gradient, curvature = x[i], slope(i), diagonal[i]
            pull = old * curvature - gradient
            x[i] = (pull - min(max(pull, -thresholds[i]), thresholds[i])) / curvature
            x[i] = min(max(x[i], least[i]), most[i])
            if step := x[i] - old:
                move(i, step)
                fall -= step * (gradient + step * curvature / 2)
                fall -= thresholds[i] * (abs(x[i]) - abs(old))
        total += fall
        slow = not fall > sweeps.tolerance * total + sweeps.floor
        if slow and whole:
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
        max_change: float,
        x: Array,
        sweeps: Sweeps,
    ) -> tuple[float, float]:
        """The Hessian is that of a linear model on the CSC matrix X, plus a ridge for each column.

        x, its gradient and the thresholds have a row for each score. A sample's Hessian is its
        weight times P, if that has one row, and else times diag(p) - p p' for its column p.
        No coefficient moves by more than ``max_change`` over the root mean square of its column's
        entries, weighted by curvature.
        """
        (K, d), start, flat = x.shape, x.ravel().copy(), x.ravel()
        scores, means = np.zeros(P.shape), np.zeros(len(weights))
        H = weights * P * (1 - P * (K > 1))
        squares, totals = H @ X.power(2), H @ X.astype(bool)
        radii = np.sqrt(np.divide(totals, squares, out=np.full((K, d), np.inf), where=squares > 0))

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

        diagonal, radii = (squares + ridge).ravel(), max_change * radii.ravel()
        return _descend(flat, diagonal, thresholds.ravel(), slope, move, sweeps, radii)


class NativeLasso(NumpyLasso):
    routines: ModuleType
    isa: str

    def descend_gram(
        self, gram: Array, gradient: Array, thresholds: Array, x: Array, sweeps: Sweeps
    ) -> tuple[float, float]:
        falls = np.zeros(2)
        self.routines.descend_gram(self.isa, gram, gradient, thresholds, x, sweeps, falls)
        return falls[0], falls[1]

    def descend_columns(
        self,
        X: Data,
        weights: Array,
        P: Array,
        ridge: Array,
        gradient: Array,
        thresholds: Array,
        max_change: float,
        x: Array,
        sweeps: Sweeps,
    ) -> tuple[float, float]:
        falls = np.zeros(2)
        structure = (a.astype(np.int64, copy=False) for a in (X.indices, X.indptr))
        model = weights, P, ridge, gradient, thresholds, max_change
        self.routines.descend_columns(self.isa, X.data, *structure, *model, x, sweeps, falls)
        return falls[0], falls[1]
