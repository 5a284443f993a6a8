"""The optima of the kernel machines, by dense algebra in float64 and none of the package's solvers.

The objective is ``sum(weights * loss(y, f)) + alpha * |w|^2``. A *basis* holds f, as explicit
features or as a kernel matrix. Features are exact in any units; a kernel matrix is exact only
while alpha is above its rounding, and raises LinAlgError far below that.
"""

from typing import TypeAlias

import numpy as np
import scipy.linalg
from scipy.optimize import brentq

from sklearn_triplespin._utils.typing import Array

# Newton's method has ended when a whole step would move no score by more than this.
_SCORE_TOL = 1e-7
_MAX_STEPS = 500
# From a cold start a weak penalty takes hundreds of steps, so it is weakened by this factor.
_ALPHA_FACTOR = 30.0


class FeatureBasis:
    """``f = Z @ coef``."""

    def __init__(self, training: Array, test: Array) -> None:
        self.training, self.test = training, test

    def with_constant(self) -> "FeatureBasis":
        Z, Z_test = (np.column_stack([A, np.ones(len(A))]) for A in (self.training, self.test))
        return FeatureBasis(Z, Z_test)

    def inner(self, a: Array, b: Array) -> float:
        return a @ b

    def ridge(self, rows: Array, y: Array, weights: Array, alpha: float) -> Array:
        """By Householder's QR, whose error in each column is relative to that column."""
        width = self.training.shape[1]
        data = np.sqrt(weights[rows, None]) * np.column_stack([self.training[rows], y[rows]])
        penalty = np.sqrt(alpha) * np.eye(width, width + 1)
        R = np.linalg.qr(np.vstack([data, penalty]), mode="r")
        return scipy.linalg.solve_triangular(R[:width, :width], R[:width, width])

    def centred(self, shares: Array) -> "FeatureBasis":
        means = shares @ self.training
        return FeatureBasis(self.training - means, self.test - means)


class KernelBasis:
    """``f = K @ coef``, where K has a column for each training row."""

    def __init__(self, training: Array, test: Array) -> None:
        self.training, self.test = training, test

    def with_constant(self) -> "KernelBasis":
        return KernelBasis(self.training + 1, self.test + 1)

    def inner(self, a: Array, b: Array) -> float:
        return a @ (self.training @ b)

    def ridge(self, rows: Array, y: Array, weights: Array, alpha: float) -> Array:
        K = self.training[np.ix_(rows, rows)]
        K[np.diag_indices_from(K)] += alpha / weights[rows]
        coef = np.zeros(len(y))
        if rows.size:
            factor = scipy.linalg.cho_factor(K.T, lower=True, overwrite_a=True)
            coef[rows] = scipy.linalg.cho_solve(factor, y[rows])
        return coef

    def centred(self, shares: Array) -> "KernelBasis":
        means = shares @ self.training
        K, K_test = self.training - means, self.test - means
        return KernelBasis(K - (K @ shares)[:, None], K_test - (K_test @ shares)[:, None])


Basis: TypeAlias = FeatureBasis | KernelBasis


def squared_optimum(basis: Basis, y: Array, weights: Array, alpha: float, intercept: bool) -> Array:
    """The test predictions under the squared loss. The intercept is not penalised."""
    mean = 0.0
    if intercept:
        shares = weights / weights.sum()
        basis, mean = basis.centred(shares), shares @ y
    return basis.test @ basis.ridge(np.arange(len(y)), y - mean, weights, alpha) + mean


def hinge_optimum(basis: Basis, y: Array, weights: Array, alpha: float, intercept: bool) -> Array:
    """The test scores under the squared hinge, for y of 1 and -1. The intercept is penalised."""
    if intercept:
        basis = basis.with_constant()
    coef = np.zeros(basis.training.shape[1])
    stage = max(alpha, 1.0)
    while stage > alpha:
        coef = _newton(basis, y, weights, stage, coef)
        stage /= _ALPHA_FACTOR
    return basis.test @ _newton(basis, y, weights, alpha, coef)


def _newton(basis: Basis, y: Array, weights: Array, alpha: float, coef: Array) -> Array:
    """Each step is a ridge regression on the rows inside the margin.

    If those rows are also the ones inside its own margin, the gradient is zero there. So what
    is returned is the optimum, however it was reached.
    """
    for _ in range(_MAX_STEPS):
        slack = 1 - y * (basis.training @ coef)
        goal = basis.ridge(np.flatnonzero(slack > 0), y, weights, alpha)
        goal_slack = 1 - y * (basis.training @ goal)
        change = goal_slack - slack
        if np.array_equal(goal_slack > 0, slack > 0) or np.abs(change).max() < _SCORE_TOL:
            return goal
        step = goal - coef
        penalty_slope = alpha * basis.inner(coef, step)
        penalty_curvature = alpha * basis.inner(step, step)
        coef = coef + step * _best_length(slack, change, weights, penalty_slope, penalty_curvature)
    raise np.linalg.LinAlgError(f"No optimum was found in {_MAX_STEPS} steps at alpha={alpha:g}.")


def _best_length(
    slack: Array, change: Array, weights: Array, penalty_slope: float, penalty_curvature: float
) -> float:
    """The share of a step, up to the whole, that lowers the objective most."""

    def slope(length: float) -> float:
        loss_slope = (weights * change) @ np.maximum(slack + length * change, 0)
        return loss_slope + penalty_slope + length * penalty_curvature

    if slope(0) < 0 < slope(1):
        return brentq(slope, 0, 1, xtol=1e-15)
    return 1.0
