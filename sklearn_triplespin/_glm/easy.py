"""L-BFGS for dense features that are nearly uncorrelated, where no sketch would pay.

A sample of the rows finds the candidates. It cannot see everything, such as two near twins among
many columns, so the steps give way to Newton's if they prove slow. And they never estimate the
suboptimality: the penalty's strong convexity bounds it, whatever the sample has missed.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import cast

import numpy as np

from .._optimize.conjugate_gradients import inner
from .._optimize.newton import Target
from .._optimize.problem import Point, Solve
from .._optimize.quasi_newton import QuasiNewton
from .._optimize.steps import Step
from .._utils.arrays import FLOAT32, FLOAT64, NotFiniteError
from .._utils.typing import Array
from .dense import FusedRows
from .preconditioners import score_weights, with_intercept
from .problem import LinearProblem

# Rows that are sampled: to judge the correlations, and to measure variances that differ.
_FEW_ROWS, _MANY_ROWS = 64, 512
# The most that a feature's squared correlations, its own 1 among them, may sum to on average.
_MOST_CORRELATION = 2
# The largest share of the features that may be constant in the sample.
_MOST_CONSTANT = 0.1
# Variances count as equal below this variance of their logarithms.
_EQUAL_SPREAD = 0.06
# Means count as 0 below this mean of their squares, in squared standard errors.
_ZERO_MEANS = 1.5
# A step ends when it has left this share of the bound, or has taken so many gradients.
_STEP_SHARE, _STEP_GRADIENTS = 0.01, 8
# To finish by Newton's method costs about so many passes over X, beside so many renewals.
_NEWTON_PASSES, _NEWTON_RENEWALS = 12, 1.5
# Below this share of the objective, a bound needs gradients in float64.
_FLOAT32_BOUND = 1e-10
# Secants that are kept.
_MEMORY = 10


def _sample(rows: FusedRows, size: int) -> tuple[Array, Array, Array]:
    """Evenly spaced rows less their means, those means, and the variances."""
    A = rows.X[:: -(-rows.n_rows // size)].astype(float)
    means = A.mean(axis=0)
    A -= means
    centre = rows.columns.centre
    return A, means if centre is None else means - centre, np.einsum("nd,nd->d", A, A) / len(A)


def _are_uncorrelated(A: Array, variances: Array) -> bool:
    """The product of two standardised rows has the variance sum(correlations ** 2)."""
    varying = variances > 0
    if len(A) < _FEW_ROWS // 2 or varying.mean() < 1 - _MOST_CONSTANT:
        return False
    A = (A / np.sqrt(np.where(varying, variances, 1))).astype(np.float32)
    # Not by BLAS, whose threads would then spin beside ours.
    products = np.einsum("id,jd->ij", A[::2], A[1::2])
    return bool(products.var() < _MOST_CORRELATION * varying.sum())


def _are_equal(variances: Array) -> bool:
    return bool(np.log(variances[variances > 0]).var() < _EQUAL_SPREAD)


def uncorrelated_moments(rows: FusedRows) -> tuple[Array, Array] | None:
    """The features' means and variances, or None if the features are correlated.

    What may be only the sample's noise is left out, since it would spoil the conditioning.
    """
    A, means, variances = _sample(rows, _FEW_ROWS)
    if not _are_uncorrelated(A, variances):
        return None
    if not _are_equal(variances):
        A, means, variances = _sample(rows, _MANY_ROWS)
    varying = variances > 0
    variances[~varying | _are_equal(variances)] = variances[varying].mean()
    if len(A) * np.mean(means**2 / variances) < _ZERO_MEANS:
        return np.zeros_like(means), variances
    if not rows.columns.intercept:  # nothing can take up the means, so they act as correlations
        return None
    return rows.weighted_sum(rows.weights[None])[0, :-1], variances


def _passes_left(bounds: list[float], target: float) -> float:
    """At the mean rate of these bounds on the suboptimality, which are one pass apart."""
    first, *later = bounds
    if not (first > (least := min(later)) > 0 and target > 0):
        return math.inf
    return len(later) * math.log(least / target) / math.log(first / least)


def _inverse(problem: LinearProblem, point: Point, means: Array, variances: Array) -> Solve:
    """Of the Hessian that independent features with these moments would have."""
    rows = cast(FusedRows, problem.rows)
    h = score_weights(rows, point.cache.losses.curvature).sum(axis=1, keepdims=True)
    divide = partial(np.multiply, 1 / (h * variances + problem.penalty.strengths[: len(means)]))
    solve = with_intercept(divide, h * np.append(means, 1)) if rows.columns.intercept else divide
    return lambda B: rows.loss.project(solve(B))


def _bound(point: Point, least: Solve) -> float:
    """On the suboptimality, given the inverse of the least Hessian that is possible."""
    return inner(point.gradient, least(point.gradient)) / 2


def easy_steps(
    problem: LinearProblem, renewal_cost: float, last: Step, target: Target
) -> Iterator[Step]:
    """Steps for as long as they seem quicker than Newton's, which may be none."""
    rows, point = problem.rows, last.point
    if not (isinstance(rows, FusedRows) and rows.dtype == FLOAT32):  # only large data works in it
        return
    if not (moments := uncorrelated_moments(rows)):
        return
    (means, variances), secants, n_left = moments, QuasiNewton(_MEMORY), 0.0
    # Marchenko and Pastur's largest eigenvalue. On wide data, less would overshoot by far.
    variances = variances * (1 + math.sqrt(len(means) / rows.n_rows)) ** 2
    bounds: list[float] = []
    while n_left < _NEWTON_PASSES + _NEWTON_RENEWALS * renewal_cost:
        solve, least = (_inverse(problem, point, means, v) for v in (variances, 0 * variances))
        bounds = bounds or [_bound(point, least)]
        n_before, enough = len(bounds), max(_STEP_SHARE * bounds[-1], target(point))
        for _ in range(_STEP_GRADIENTS):
            near = n_left < 1 or bounds[-1] < _FLOAT32_BOUND * point.value
            dtype = FLOAT64 if near else rows.quickest_dtype(n_left)
            try:
                reached = secants.advance(partial(problem.evaluate_in, dtype), point, solve)
            except NotFiniteError:
                return
            if reached is not point:
                point, exact = reached, dtype == FLOAT64
            bounds.append(_bound(point, least))
            n_left = _passes_left(bounds, target(point))
            if bounds[-1] <= enough:
                break
        if point is last.point:
            return
        last = Step(
            point,
            min(last.least_gradient_norm, point.gradient_norm),
            decrement=abs(inner(last.point.gradient, point.x - last.point.x)),
            suboptimality=bounds[-1] if exact else math.inf,
            n_products=len(bounds) - n_before,
        )
        yield last
