"""Preconditioners from the Hessian of a few rows, scaled up to all."""

from typing import NamedTuple

import numpy as np

from .._glm.array_rows import OperatorRows
from .._glm.problem import L2Penalty
from .._glm.separable import PerTarget, SeparableProblem
from .._linalg.factor import Factor, regularised_cholesky
from .._optimize.plan import Exact
from .._optimize.problem import Solve
from .._utils.arrays import FLOAT64
from .._utils.typing import Array

# The factor by which the Hessian of many rows may overstate the curvature.
_TALL_OVERSTATEMENT = 4
# Directions that a few rows miss are given this multiple of the curvature of one more row.
_MISSED_ROWS = 2.0
# The least ridge on their Gram matrix, as a share of its trace, by the bytes of a float.
# With less, rounding would add coefficients that no training row sees.
_LEAST_RIDGE = {4: 1e-6, 8: 1e-8}
# The share of the rows, the last, that show how far a row lies from the span of the others.
_LAST_SHARE = 1 / 8


class _TargetInverse(NamedTuple):
    """For one target: the rows that have curvature, the ridge, and their Cholesky factor."""

    rows: Array
    shift: float
    factor: Factor


class TallSubsample:
    """For several times as many rows as features, whose Hessian is then close to the true one.

    Their weights already stand for those of all rows.
    """

    def __init__(self, few: OperatorRows) -> None:
        self.few = few

    def distances(self, decrements: Array, recent_gains: Array, alphas: Array) -> Array:
        """Each target's squared distance from its optimum, or more."""
        return _TALL_OVERSTATEMENT * decrements

    def invert(self, x: Array, strengths: Array) -> Solve:
        """At these coefficients. The penalty has a row of strengths for each target."""
        problem = SeparableProblem(self.few, L2Penalty(strengths))
        return PerTarget(Exact()).invert(problem.hessian(problem.evaluate(x))).solve


class WideSubsample:
    """For more features than a Hessian could hold. It is inverted by Woodbury's identity."""

    def __init__(self, few: OperatorRows, n_rows: int) -> None:
        self.few, self._scale = few, n_rows / few.n_rows
        self._gram = few.operator.gram(few.X, few.dtype, few.n_jobs)
        self._rounding = _LEAST_RIDGE[self._gram.itemsize]
        ridge = self._rounding * float(self._gram.trace()) + np.finfo(few.dtype).tiny
        pivots = regularised_cholesky(self._gram, np.full(few.n_rows, ridge)).lower.diagonal()
        # The squared distance of a row's features from the span of the others'.
        self._distance = float(np.mean(pivots[-int(np.ceil(_LAST_SHARE * few.n_rows)) :] ** 2))

    def _woodbury(self, weights: Array, alpha: float) -> _TargetInverse:
        if not weights.any():  # any row will do, with a weight that is barely felt
            weights = np.append(alpha / self._scale, weights[1:])
        rows = np.flatnonzero(weights)
        missed = _MISSED_ROWS * (self._scale - 1) * np.mean(weights[rows]) * self._distance
        shift = alpha + missed + self._rounding * self._scale * (weights @ self._gram.diagonal())
        ridge = shift / (self._scale * weights[rows])
        return _TargetInverse(
            rows, shift, regularised_cholesky(self._gram[np.ix_(rows, rows)], ridge)
        )

    def distances(self, decrements: Array, recent_gains: Array, alphas: Array) -> Array:
        """As much may be left as the latest steps gained. Rounding raises the curvature of a very
        weak penalty, and so hides some of the decrement."""
        trace = self._scale * float(self.few.weights @ self._gram.diagonal())
        hidden = _LEAST_RIDGE[FLOAT64.itemsize] * trace / alphas
        return np.maximum(recent_gains, decrements * (1 + hidden))

    def invert(self, x: Array, strengths: Array) -> Solve:
        """At these coefficients. The penalty has a row of strengths for each target."""
        few = self.few
        curvature = few.loss.evaluate(few.scores(x), few.targets).curvature
        distinct: dict[bytes, _TargetInverse] = {}
        inverses = []
        for weights, alpha in zip(few.weights * curvature, strengths[:, 0], strict=True):
            if (key := weights.tobytes() + alpha.tobytes()) not in distinct:
                distinct[key] = self._woodbury(weights, alpha)
            inverses.append(distinct[key])
        return lambda gradient: self._solve(inverses, strengths, gradient)

    def _solve(self, inverses: list[_TargetInverse], strengths: Array, gradient: Array) -> Array:
        # The result is a small difference of large terms.
        few, width = self.few.in_float64(), self.few.operator.width
        solved = gradient.copy()
        solved[:, width:] = 0
        scores, duals = few.scores(solved, FLOAT64), np.zeros((len(gradient), few.n_rows))
        for k, (rows, shift, factor) in enumerate(inverses):
            a, ones = factor.solve(np.array([scores[k, rows], np.ones(len(rows))]))
            if few.columns.intercept:
                curvature = ones.sum() + strengths[k, -1] / shift
                solved[k, -1] = (gradient[k, -1] - a.sum()) / curvature
                a = a + solved[k, -1] * ones
            duals[k, rows] = a
        solved[:, :width] -= few.weighted_sum(duals, FLOAT64)[:, :width]
        return solved / np.array([inverse.shift for inverse in inverses])[:, None]
