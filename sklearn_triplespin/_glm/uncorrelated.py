"""L-BFGS for dense features that are nearly uncorrelated, where no sketch would pay.

A sample of the rows finds the candidates. It cannot see everything, such as two near twins among
many columns, so the steps give way to Newton's if they prove slow. And they judge the
suboptimality by the penalty's curvature alone, which holds whatever the sample has missed.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from .._linalg.products import inner
from .._optimize.newton import Step, Target
from .._optimize.problem import Point, Solve
from .._optimize.quasi_newton import QuasiNewton
from .._utils.arrays import FLOAT32, FLOAT64, NotFiniteError
from .._utils.typing import Array
from .array_rows import FusedRows
from .preconditioners import TINY, score_weights, with_intercept
from .problem import LinearProblem
from .rows import ArrayRows

# Rows that are sampled: to judge the correlations, and to measure variances that differ.
_FEW_ROWS, _MANY_ROWS = 64, 512
# The least effective rank of features that count as uncorrelated, as a share of their number.
_LEAST_RANK_SHARE = 0.5
# Variances count as equal below this variance of their logarithms.
_EQUAL_SPREAD = 0.06
# Means count as 0 below this mean of their squares, in squared standard errors.
_ZERO_MEANS = 1.5
# A step ends when it has left this share of the bound, or has taken so many gradients.
_STEP_SHARE, _STEP_GRADIENTS = 0.01, 12
# The rest of max_iter is left to Newton's method.
_MOST_STEPS = 20
# To finish by Newton's method costs about so many passes over X, beside so many renewals.
_NEWTON_PASSES, _NEWTON_RENEWALS = 12, 1.5
# Below this share of the objective, a bound needs gradients in float64.
_FLOAT32_BOUND = 1e-10
# Secants that are kept. More cost time in Python, and spare few passes.
_MEMORY = 5


def _sample(rows: ArrayRows, size: int) -> tuple[Array, Array, Array]:
    """Evenly spaced rows less their means, those means, and the variances."""
    A = rows.X[:: -(-rows.n_rows // size)].astype(float)
    means = A.mean(axis=0)
    A -= means
    centre = rows.columns.centre
    return A, means if centre is None else means - centre, np.einsum("nd,nd->d", A, A) / len(A)


def _effective_rank(A: Array, variances: Array) -> float:
    """trace(R) ** 2 / trace(R @ R), for the features' correlations R.

    The denominator is the variance of the product of two standardised rows.
    """
    varying = variances > 0
    scales = np.where(varying, variances, 1) ** -0.5
    A = np.multiply(A, scales, out=np.empty(A.shape, FLOAT32), casting="same_kind")
    # Not by BLAS, whose threads would then spin beside ours.
    spread = np.einsum("id,jd->ij", A[::2], A[1::2]).var()
    return float(varying.sum() ** 2 / spread) if spread > 0 else 0.0


def effective_rank(rows: ArrayRows) -> float:
    """About how many principal components matter, by a few dense rows."""
    A, _, variances = _sample(rows, _FEW_ROWS)
    return _effective_rank(A, variances)


def _are_equal(variances: Array) -> bool:
    return bool(np.log(variances[variances > 0]).var() < _EQUAL_SPREAD)


def _uncorrelated_moments(rows: FusedRows) -> tuple[Array, Array] | None:
    """The features' means and variances, or None if the features are correlated.

    What may be only the sample's noise is left out, since it would spoil the conditioning.
    """
    A, means, variances = _sample(rows, _FEW_ROWS)
    if not _effective_rank(A, variances) > _LEAST_RANK_SHARE * len(means):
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
    """At the rate of the later half of these bounds on the suboptimality, one pass apart."""
    first, *later = bounds[len(bounds) // 2 - 1 :]
    if not (first > (least := min(later)) > 0 and target > 0):
        return math.inf
    return len(later) * math.log(least / target) / math.log(first / least)


class _Descent:
    """L-BFGS, with the Hessian of independent features as its preconditioner."""

    def __init__(self, problem: LinearProblem, rows: FusedRows, means: Array, variances: Array):
        self.problem, self.rows, self.means = problem, rows, means
        # Marchenko and Pastur's largest eigenvalue. On wide data, less would overshoot by far.
        self.variances = variances * (1 + math.sqrt(len(means) / rows.n_rows)) ** 2
        self.secants, self.n_left = QuasiNewton(_MEMORY), 0.0
        self.bounds: list[float] = []

    def _inverse(self, diagonal: Array, h: Array) -> Solve:
        """Of a Hessian that centring leaves with this diagonal, and h for the intercepts."""
        solve: Solve = partial(np.multiply, 1 / diagonal)
        if self.rows.columns.intercept and not self.means.any():  # the same, in one product
            columns = np.broadcast_to(diagonal, (len(h), len(self.means))), np.maximum(h, TINY)
            solve = partial(np.multiply, 1 / np.hstack(columns))
        elif self.rows.columns.intercept:
            solve = with_intercept(solve, h * np.append(self.means, 1))
        return lambda B: self.rows.loss.project(solve(B))

    def _inverses(self, point: Point) -> tuple[Solve, Solve]:
        """Of the likely Hessian, and of the least."""
        strengths = self.problem.penalty.strengths[: len(self.means)]
        h = score_weights(self.rows, point.cache.losses.curvature).sum(axis=1, keepdims=True)
        # Features may stand in for the intercept, which leaves it only the penalty's curvature.
        least = self._inverse(strengths, np.minimum(h, strengths.min()))
        return self._inverse(h * self.variances + strengths, h), least

    def step(self, last: Step, target: Target) -> Step:
        point, bounds, exact = last.point, self.bounds, False
        solve, least = self._inverses(point)
        if not bounds:
            bounds.append(inner(point.gradient, least(point.gradient)) / 2)
        count, enough = 0, max(_STEP_SHARE * bounds[-1], target(point))
        while not count or (count < _STEP_GRADIENTS and bounds[-1] > enough):
            near = self.n_left < 1 or bounds[-1] < _FLOAT32_BOUND * point.value
            dtype = FLOAT64 if near else self.rows.quickest_dtype(self.n_left)
            move = self.secants.move(point, solve)
            reached = self.secants.advance(partial(self.problem.evaluate_in, dtype), point, move)
            if reached is not point:
                point, exact = reached, dtype == FLOAT64
            bounds.append(inner(point.gradient, least(point.gradient)) / 2)
            count, self.n_left = count + 1, _passes_left(bounds, target(point))
        return Step(
            point,
            least_gradient_norm=min(last.least_gradient_norm, point.gradient_norm),
            decrement=abs(inner(last.point.gradient, point.x - last.point.x)),
            # A fit never ends on a gradient in float32.
            suboptimality=bounds[-1] if exact else math.inf,
            n_products=count,
            route="uncorrelated",
        )


def lbfgs_steps(
    problem: LinearProblem, renewal_cost: float, last: Step, target: Target
) -> Iterator[Step]:
    """Steps for as long as they seem quicker than Newton's, which may be none."""
    rows = problem.rows
    if not (isinstance(rows, FusedRows) and rows.dtype == FLOAT32):  # only large data works in it
        return
    if not (moments := _uncorrelated_moments(rows)):
        return
    descent = _Descent(problem, rows, *moments)
    for _ in range(_MOST_STEPS):
        try:
            step = descent.step(last, target)
        except NotFiniteError:  # Newton's method can go on in float64
            return
        if step.point is last.point:
            return
        yield (last := step)
        if descent.n_left > _NEWTON_PASSES + _NEWTON_RENEWALS * renewal_cost:
            return
