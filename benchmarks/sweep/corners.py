"""The optima under the hinge and the tube, by an interior point method on a basis's ridge.

The objective is ``sum(costs * loss) + |w|^2 / 2``, and the intercept is free. A loss is a sum of
ramps ``max(sign * (corner - f), 0)``.
"""

import numpy as np

from sklearn_triplespin._utils.typing import Array

from .optimum import Basis

# The search ends when the duality gap is this share of the loss's dual value.
_GAP = 1e-6
_MAX_STEPS = 200
# The least share of the gap that a step aims to leave, and that of the way to a bound it may go.
_CENTRING, _TO_BOUND = 0.15, 0.95


def _weighted_ridge(basis: Basis, y: Array, weights: Array) -> tuple[Array, Array]:
    """The scores of the training rows and of the test rows."""
    shares = weights / weights.sum()
    centred, mean = basis.centred(shares), shares @ y
    coef = centred.ridge(np.arange(len(y)), y - mean, weights, 1.0)
    return centred.training @ coef + mean, centred.test @ coef + mean


def ramps_optimum(basis: Basis, signs: Array, corners: Array, costs: Array) -> Array:
    """The test scores. ``signs`` and ``corners`` have a row for each ramp of a row's loss."""
    f, f_test = np.zeros(len(costs)), np.zeros(len(basis.test))
    # Each ramp's value and its slack, and the multipliers of both.
    value = np.maximum(signs * corners, 0) + np.abs(corners).mean()
    slack = value - signs * corners
    u, v = np.ones((2, *corners.shape)) * costs / 2
    infeasible = length = 1.0
    for _ in range(_MAX_STEPS):
        gap = np.sum(u * slack + v * value)
        if gap < _GAP * abs(np.sum(u * signs * corners)) and infeasible < _GAP:
            return f_test
        aim = max(_CENTRING, (1 - length) ** 2) * gap / (2 * u.size)
        weights, pull = 1 / (slack / u + value / v), (aim / u - slack) - (aim / v - value)
        total = weights.sum(axis=0)
        targets = f + np.sum(signs * (weights * pull + u), axis=0) / total
        goal, goal_test = _weighted_ridge(basis, targets, total)
        du = weights * (pull - signs * (goal - f))
        d_value = aim / v - value + value / v * du
        moves = [(u, du), (v, -du), (value, d_value), (slack, d_value + signs * (goal - f))]
        length = _TO_BOUND / max(_TO_BOUND, *(np.max(-move / at) for at, move in moves))
        for at, move in [*moves, (f, goal - f), (f_test, goal_test - f_test)]:
            at += length * move
        infeasible *= 1 - length
    raise np.linalg.LinAlgError(f"No optimum was found in {_MAX_STEPS} steps.")


def svc_optimum(basis: Basis, y: Array, costs: Array) -> Array:
    """For y of 1 and -1."""
    return ramps_optimum(basis, y[None], y[None], costs)


def svr_optimum(basis: Basis, y: Array, C: float, epsilon: float) -> Array:
    signs, origin = np.outer([1.0, -1.0], np.ones(len(y))), np.median(y)
    return origin + ramps_optimum(basis, signs, y - origin - epsilon * signs, np.full(len(y), C))
