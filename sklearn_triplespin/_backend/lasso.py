"""Cyclic coordinate descent on a quadratic plus sum(thresholds * |x|).

Both methods update x in place, and return by how much the sum fell in all and in the last sweep.
They stop after a sweep in which it falls by no more than ``tolerance`` times its fall in all, plus
``floor``.

On sparse columns, each sweep starts from a point further along the last move, as in Nesterov's
method. Under a weak penalty that spares most of the sweeps.
"""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from .._utils.typing import Array, Data

# One sweep in so many is whole, as is the one that ends them. The others skip the zeros.
_SWEEPS_PER_WHOLE = 16
# Momentum grows with an age that starts here, since the first sweeps gain most without it.
_FIRST_AGE = -2


class Sweeps(NamedTuple):
    most: int
    tolerance: float
    floor: float


def _repeat(sweep: Callable[[bool], float], sweeps: Sweeps) -> tuple[float, float]:
    total, fall, slow = 0.0, 0.0, False
    for count in range(sweeps.most):
        whole = slow or count % _SWEEPS_PER_WHOLE == 0
        total += (fall := sweep(whole))
        slow = not fall > sweeps.tolerance * total + sweeps.floor
        if slow and whole:
            break
    return total, fall


class _CoordinateDescent:
    """``move`` keeps ``slope`` up to date. Each method returns by how much the sum falls."""

    def __init__(
        self,
        x: Array,
        diagonal: Array,
        thresholds: Array,
        slope: Callable[[int], float],
        move: Callable[[int, float], object],
        radii: Array | float = np.inf,
    ) -> None:
        self.x, self.diagonal, self.thresholds = x, diagonal, thresholds
        self.slope, self.move = slope, move
        self.least, self.most = x - radii, x + radii
        self.earlier, self.age = x.copy(), _FIRST_AGE

    def _set(self, i: int, new: float, gradient: float) -> float:
        old, self.x[i] = self.x[i], new
        if step := new - old:
            self.move(i, step)
        rise = step * (gradient + step * self.diagonal[i] / 2)
        return float(-rise - self.thresholds[i] * (abs(new) - abs(old)))

    def _go_to(self, new: Array) -> float:
        return sum(
            self._set(i, new[i], self.slope(i)) for i in (new != self.x).nonzero()[0].tolist()
        )

    def sweep(self, whole: bool) -> float:
        fall = 0.0
        for i in np.flatnonzero((self.diagonal > 0) & (whole | (self.x != 0))).tolist():
            gradient, curvature, threshold = self.slope(i), self.diagonal[i], self.thresholds[i]
            pull = self.x[i] * curvature - gradient
            best = (pull - min(max(pull, -threshold), threshold)) / curvature
            fall += self._set(i, min(max(best, self.least[i]), self.most[i]), gradient)
        return fall

    def sweep_with_momentum(self, whole: bool) -> float:
        """If the momentum leads to a loss, it is dropped."""
        age, x = max(self.age, 0), self.x
        ahead = x + age / (age + 3) * (x - self.earlier)
        ahead[(self.thresholds > 0) & (ahead * x <= 0)] = 0
        self.earlier, self.age = x.copy(), self.age + 1
        fall = self._go_to(np.clip(ahead, self.least, self.most)) + self.sweep(whole)
        if fall >= 0 or not age:
            return fall
        self._go_to(self.earlier)
        self.age = 0
        return self.sweep(whole)


class NumpyLasso:
    def descend_gram(
        self, gram: Array, gradient: Array, thresholds: Array, x: Array, sweeps: Sweeps
    ) -> tuple[float, float]:
        """The Hessian is ``gram``. ``gradient`` is that at x, and is kept so."""

        def move(i: int, step: float) -> None:
            np.add(gradient, step * gram[i], out=gradient)

        return _repeat(
            _CoordinateDescent(x, gram.diagonal(), thresholds, gradient.item, move).sweep, sweeps
        )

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
        descent = _CoordinateDescent(flat, diagonal, thresholds.ravel(), slope, move, radii)
        return _repeat(descent.sweep_with_momentum, sweeps)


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
