"""Proximal Newton steps, for a penalty with an L1 part (Lee, Sun and Saunders 2014).

A step minimises a quadratic model of the smooth part, plus the L1 part, over a *working set* of
features. The gradient is exact and covers all features, so the optimum is exact too.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._linalg.factor import PrecisionError
from .._linalg.products import inner
from .._optimize.newton import Step, Target, count_idle, minimize
from .._optimize.plan import Options, Solver
from .._optimize.problem import Point
from .._utils.arrays import NotFiniteError
from .._utils.typing import Array
from .plan import Planner
from .problem import L2Penalty, LinearProblem
from .quadratic_models import Model, build_model
from .rows import ArrayRows, Evaluation, Rows
from .solve import Optimum, WarmStart

# A working set has this many times the features in use, but no fewer than so many dense or sparse
# ones. The benchmark logistic_l1 shows their effect.
_GROWTH, _LEAST_DENSE, _LEAST_SPARSE = 2, 256, 1024
# It takes all features rather than more than this share, which spares copying them.
_MOST_SHARE = 0.4
# A step must gain this share of what its slope promises. If not, the model is damped and tried
# again, at most so many times. Unlike a line search, that leaves zeros exact.
_SUFFICIENT, _MAX_TRIALS = 0.01, 10
# The damping is a curvature that each sample gets for each feature. These are the least after a
# failure, as a share of the objective, its growth then, and its decay after a step.
_LEAST_DAMPING, _DAMPING_GROWTH, _DAMPING_DECAY = 1e-4, 10, 0.1
# Values that differ by less than this share are compared by their slopes.
_ROUNDING = 1e-12
# Factors by which a step cuts the decrement: too good to renew the model; poor for a new model.
_GOOD_RATE, _POOR_RATE = 0.05, 0.5
# The steps after which a poor rate renews a model whatever that costs.
_MOST_POOR_STEPS = 3
# Below this share of the objective, the decrement is ruled by the model's own error.
_NEAR = 1e-3
# A path of penalties is followed from so many coefficients a sample, if the first gradient is so
# many times the L1 penalty, counting at most so many. Each step lowers it by the factor.
_WIDE_SHARE, _WEAK_RATIO, _MOST_RATIO, _PATH_FACTOR = 0.25, 100, 1e9, 0.4
# The share of the target suboptimality that a model's minimum may be missed by.
_SLACK = 0.01


class ElasticNet(NamedTuple):
    """The smooth part plus sum(thresholds * |W|), with a threshold for each column."""

    smooth: L2Penalty
    thresholds: Array

    def l1_rise(self, W: Array, new: Array) -> float:
        """By how much the L1 part grows, without the rounding of a difference of sums."""
        return inner(self.thresholds, (np.abs(new) - np.abs(W)).sum(axis=0))

    def least_subgradient(self, W: Array, gradient: Array) -> Array:
        """From the gradient of all the rest. It is 0 exactly at the optimum."""
        slopes = gradient - np.minimum(np.maximum(gradient, -self.thresholds), self.thresholds)
        used = np.nonzero(W != 0)
        slopes[used] = gradient[used] + np.copysign(self.thresholds[used[1]], W[used])
        return slopes


def _floor(target: float, decrement: float) -> float:
    """It falls below the target if the steps go on, as they do for a long column's gradient."""
    return _SLACK * min(target, _SLACK * decrement)


def _mean_squares(rows: ArrayRows, curvature: Array) -> Array:
    return rows.design_squares(rows.weights[None])[0]


class _Proposal(NamedTuple):
    """A model's minimum to within about ``floor``, and what the move there promises."""

    x: Array
    decrement: float
    floor: float


@dataclass
class _ProximalNewton:
    problem: LinearProblem
    penalty: ElasticNet
    planner: Planner
    warm: WarmStart
    # The factor by which the next step's L1 penalty exceeds the true one.
    l1_factor: float = 1.0
    damping: float = 0.0
    # Those of the design's columns, once there is damping.
    squares: Array | None = None

    def point(self, at: Evaluation) -> Point:
        """Its gradient is that of the smooth part, and its norm that of the uncentred problem."""
        x, penalty = at.coefficients, self.penalty
        gradient = at.gradient + penalty.smooth.gradient(x)
        raw = self.problem.rows.columns.uncentred_gradient(gradient)
        value = at.value + penalty.smooth.value(x) + penalty.l1_rise(np.zeros(1), x)
        return Point(x, value, gradient, float(np.abs(penalty.least_subgradient(x, raw)).max()), at)

    def _violations(self, point: Point) -> Array:
        """Above 1 for each feature that breaks the optimality conditions; infinite if in use."""
        d = self.problem.rows.columns.n_features
        ratios = np.abs(point.gradient[:, :d]).max(axis=0) / self.penalty.thresholds[:d]
        ratios /= self.l1_factor
        return np.where(point.x[:, :d].any(axis=0), np.inf, ratios)

    def _covers(self, model: Model, point: Point) -> bool:
        violations = self._violations(point)
        violations[model.features] = 0
        return not (violations > 1).any()

    def _working_set(self, point: Point, level: int) -> Array:
        violations = self._violations(point)
        in_use, wanted = int(np.sum(violations == np.inf)), int(np.sum(violations > 1))
        least = _LEAST_DENSE if self.problem.rows.n_entries is None else _LEAST_SPARSE
        # After slow progress, a smaller set lets the model afford a matrix over all classes.
        least = max(least // 2**level, 1)
        size = max(min(_GROWTH * in_use, _GROWTH * wanted - in_use // 2), least)
        if size > _MOST_SHARE * len(violations):
            return np.arange(len(violations))
        return np.sort(np.argpartition(-violations, size)[:size])

    def _decrement(self, point: Point, new: Array) -> float:
        """What the move to ``new`` promises, by the slope of the smooth part."""
        return -inner(point.gradient, new - point.x) - self.penalty.l1_rise(point.x, new)

    def _is_better(self, point: Point, trial: Point, decrement: float) -> bool:
        rise = trial.value - point.value
        if abs(rise) < _ROUNDING * abs(point.value):
            rise = inner(trial.gradient - point.gradient, trial.x - point.x) / 2 - decrement
        return bool(rise <= -_SUFFICIENT * decrement and np.isfinite(trial.gradient_norm))

    def _advance(self, model: Model, point: Point, proposal: _Proposal) -> tuple[Point, float]:
        """The next point, which is the same if none is better, and the step's decrement."""
        for _ in range(_MAX_TRIALS):
            if not proposal.decrement:
                break
            trial = self.point(self.problem.rows.evaluate(proposal.x))
            if self._is_better(point, trial, proposal.decrement):
                self.damping *= _DAMPING_DECAY
                self._relax()
                model.follow(point, trial)
                return trial, proposal.decrement
            self.damping = max(_DAMPING_GROWTH * self.damping, _LEAST_DAMPING * point.value)
            if self.squares is None:
                self.squares = self.problem.rows.total(point.cache, _mean_squares)
            proposal = self._propose(model, point, proposal.floor)
        self.damping, self.l1_factor = 0.0, 1.0
        return point, proposal.decrement

    def _propose(self, model: Model, point: Point, floor: float) -> _Proposal:
        ridge, thresholds = self.penalty.smooth.strengths, self.penalty.thresholds
        ridge = ridge if self.squares is None else ridge + self.damping * self.squares
        while True:
            new = model.minimum(point, ridge, self.l1_factor * thresholds, floor)
            if not thresholds[-1]:  # a free intercept would drift where the loss is flat
                new[:, -1:] = self.problem.rows.loss.project(new[:, -1:])
            decrement = max(self._decrement(point, new), 0)
            if self.l1_factor == 1 or decrement > _NEAR * point.value:
                return _Proposal(new, decrement, floor)
            self._relax()

    def _relax(self) -> None:
        self.l1_factor = max(_PATH_FACTOR * self.l1_factor, 1)

    def _first_l1_factor(self, point: Point) -> float:
        """With about as many coefficients as samples, a weak penalty leaves the model nearly
        singular. The steps then follow a path of stronger ones, on which few enter at a time."""
        d, n = self.problem.rows.columns.n_features, self.problem.rows.n_rows
        ratio = float((np.abs(point.gradient[:, :d]) / self.penalty.thresholds[:d]).max())
        weak = point.x.size > _WIDE_SHARE * n and ratio > _WEAK_RATIO
        return _PATH_FACTOR * min(ratio, _MOST_RATIO) if weak else 1

    def _steps_with(self, model: Model, last: Step, target: Target) -> Iterator[Step]:
        """The steps that one model serves."""
        proposal = self._propose(model, last.point, _floor(target(last.point), last.decrement))
        for age in itertools.count(1):
            left = np.inf
            point, decrement = self._advance(model, last.point, proposal)
            n_products = model.n_products
            if self._covers(model, point):
                proposal = self._propose(model, point, _floor(target(point), decrement))
                left = proposal.decrement if self._covers(model, point) else np.inf
            slow = left > _POOR_RATE * decrement and left < _NEAR * abs(point.value)
            last = Step(
                point,
                least_gradient_norm=min(last.least_gradient_norm, point.gradient_norm),
                decrement=decrement,
                suboptimality=left,
                n_idle=count_idle(last, point, _ROUNDING),
                too_weak=slow and age >= model.renewal_cost,
                n_products=n_products,
                n_rows=model.n_rows,
                sketched=model.sketched,
                route=model.kind.value,
            )
            yield last
            # Far from the optimum, a poor rate means that the curvature has moved on.
            outdated = (
                model.outlasts_point and age >= _MOST_POOR_STEPS and left > _POOR_RATE * decrement
            )
            repaid = outdated or (age >= model.renewal_cost and left > _GOOD_RATE * decrement)
            if left == np.inf or last.n_idle or repaid:
                return

    def _new_model(self, point: Point, level: int) -> Model:
        features = self._working_set(point, level)
        return build_model(self.problem, point, features, self.planner, level)

    def steps(self, last: Step, target: Target) -> Iterator[Step]:
        """Steps without end, by one model after another."""
        model, level, self.l1_factor = self.warm.model, 0, self._first_l1_factor(last.point)
        while True:
            try:
                if model is None or not self._covers(model, last.point):
                    model = self._new_model(last.point, level)
                self.warm.model = model if model.outlasts_point else None
                for step in self._steps_with(model, last, target):
                    yield (last := step)
                if last.too_weak or last.n_idle:
                    level += 1
            except PrecisionError:
                self.problem = self.problem.in_float64()
            model = None


def solve_elastic_net(
    rows: Rows,
    penalty: ElasticNet,
    starts: list[Array],
    planner: Planner,
    options: Options,
    warm: WarmStart | None = None,
) -> Optimum:
    """As ``solve``, for a penalty with an L1 part."""
    problem = LinearProblem(rows, penalty.smooth, options.sketcher)
    method = _ProximalNewton(problem, penalty, planner, warm or WarmStart())
    points = [method.point(rows.evaluate(start)) for start in starts]
    if not all(np.isfinite(point.value + point.gradient_norm) for point in points):
        raise NotFiniteError
    result = minimize(method.steps, min(points, key=lambda point: point.value), options)
    W = result.point.x.copy()
    if rows.columns.intercept and not penalty.thresholds[-1]:
        W[:, -1:] = rows.loss.project(W[:, -1:])
    return Optimum(W, result, Solver.SKETCH if result.sketched else Solver.EXACT)
