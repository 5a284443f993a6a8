"""Proximal Newton steps, for a penalty with an L1 part (Lee, Sun and Saunders 2014).

A step minimises a quadratic model of the smooth part, plus the L1 part, over a *working set* of
features. The gradient is exact and covers all features, so the optimum is exact too.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._optimize.conjugate_gradients import inner
from .._optimize.newton import Result, Target, iterate
from .._optimize.options import Options
from .._optimize.plan import Solver
from .._optimize.problem import Point
from .._optimize.steps import Step
from .._utils.arrays import NotFiniteError
from .._utils.typing import Array
from .penalty import ElasticNet
from .problem import LinearProblem
from .quadratic_models import Model, build_model
from .rows import Evaluation, Rows

# A working set has this many times the features in use, but no fewer than so many.
_GROWTH, _LEAST_FEATURES = 2, 256
# It takes all features rather than more than this share, which spares copying them.
_MOST_SHARE = 0.4
# A step must gain this share of what its slope promises. If not, it shrinks by a factor in
# this range, at most so many times.
_SUFFICIENT, _SHRINKING, _MAX_TRIALS = 1e-4, (0.1, 0.5), 60
# Values that differ by less than this share are compared by their slopes.
_ROUNDING = 1e-12
# A step makes progress if it lowers the least subgradient norm by this share.
_PROGRESS = 0.1
# Factors by which a step cuts the decrement: too good to renew the model; poor for a new model.
_GOOD_RATE, _POOR_RATE = 0.05, 0.5
# The steps after which a poor rate renews a model whatever that costs.
_MOST_POOR_STEPS = 3
# Below this share of the objective, the decrement is ruled by the model's own error.
_NEAR = 1e-3
# The share of the target suboptimality that a model's minimum may be missed by.
_SLACK = 0.01


@dataclass
class Kept:
    """The last model, which may serve the next fit to the same rows."""

    model: Model | None = None


@dataclass
class _Method:
    problem: LinearProblem
    penalty: ElasticNet
    solver: Solver
    sketch_size: int | None
    kept: Kept

    def point(self, at: Evaluation) -> Point:
        """Its gradient is that of the smooth part, and its norm that of the uncentred problem."""
        x, centre, penalty = at.coefficients, self.problem.rows.columns.centre, self.penalty
        gradient = at.gradient + penalty.smooth.gradient(x)
        raw = gradient if centre is None else gradient + gradient[:, -1:] * np.append(centre, 0)
        value = at.value + penalty.smooth.value(x) + penalty.l1_rise(np.zeros(1), x)
        return Point(x, value, gradient, float(np.abs(penalty.least_subgradient(x, raw)).max()), at)

    def _demands(self, point: Point) -> Array:
        """Above 1 for each feature that breaks the optimality conditions, and infinite if in use."""
        d = self.problem.rows.columns.n_features
        pulls = np.abs(point.gradient[:, :d]).max(axis=0) / self.penalty.thresholds[:d]
        return np.where(point.x[:, :d].any(axis=0), np.inf, pulls)

    def _covers(self, model: Model, point: Point) -> bool:
        demands = self._demands(point)
        demands[model.features] = 0
        return not (demands > 1).any()

    def _working_set(self, point: Point) -> Array:
        demands = self._demands(point)
        in_use, wanted = np.count_nonzero(demands == np.inf), np.count_nonzero(demands > 1)
        size = max(min(_GROWTH * in_use, _GROWTH * wanted - in_use // 2), _LEAST_FEATURES)
        if size > _MOST_SHARE * len(demands):
            return np.arange(len(demands))
        return np.sort(np.argpartition(-demands, size)[:size])

    def _decrement(self, point: Point, new: Array) -> float:
        """What the move to ``new`` promises, by the slope of the smooth part."""
        return -inner(point.gradient, new - point.x) - self.penalty.l1_rise(point.x, new)

    def _advance(self, point: Point, new: Array, decrement: float) -> tuple[Point, bool]:
        """The point after a backtracking line search, and whether that is ``new`` itself."""
        length = 1.0
        for _ in range(_MAX_TRIALS if decrement > 0 else 0):
            x = new if length == 1 else point.x + length * (new - point.x)
            trial = self.point(self.problem.rows.evaluate(x))
            rise = trial.value - point.value
            if abs(rise) < _ROUNDING * abs(point.value):
                rise = inner(trial.gradient - point.gradient, x - point.x) / 2
                rise -= self._decrement(point, x)
            if rise <= -_SUFFICIENT * length * decrement and np.isfinite(trial.gradient_norm):
                return trial, length == 1
            parabola = length * decrement / (2 * (rise + length * decrement))
            length *= float(np.clip(np.nan_to_num(parabola), *_SHRINKING))
        return point, True

    def _propose(self, model: Model, point: Point, target: Target) -> tuple[Array, float]:
        new = model.minimum(point, self.penalty, _SLACK * target(point))
        return new, max(self._decrement(point, new), 0)

    def _steps_with(self, model: Model, last: Step, target: Target) -> Iterator[Step]:
        """The steps that one model serves."""
        new, decrement = self._propose(model, last.point, target)
        age = 0
        while True:
            before, n_products = last.point, model.n_products
            point, whole = self._advance(before, new, decrement)
            model.follow(before, point)
            left, age = np.inf, age + 1
            if self._covers(model, point):
                new, left = self._propose(model, point, target)
            pending = not whole and (new == 0)[point.x != 0].any()  # zeros must be exact
            fell = before.value - point.value > _ROUNDING * abs(before.value)
            flatter = point.gradient_norm < (1 - _PROGRESS) * last.least_gradient_norm
            slow = left > _POOR_RATE * decrement and left < _NEAR * abs(point.value)
            last = Step(
                point,
                min(last.least_gradient_norm, point.gradient_norm),
                decrement,
                suboptimality=np.inf if pending else left,
                n_idle=0 if fell or flatter else last.n_idle + 1,
                too_weak=slow and age >= model.renewal_cost,
                n_products=n_products,
                n_rows=model.n_rows,
                sketched=model.sketched,
            )
            yield last
            # Far from the optimum, a poor rate means that the curvature has moved on.
            outrun = (
                model.outlasts_point and age >= _MOST_POOR_STEPS and left > _POOR_RATE * decrement
            )
            repaid = outrun or (age >= model.renewal_cost and left > _GOOD_RATE * decrement)
            if left == np.inf or last.n_idle or repaid:
                return
            decrement = left

    def steps(self, last: Step, target: Target) -> Iterator[Step]:
        """Steps without end, by one model after another."""
        model, rung = self.kept.model, 0
        while True:
            if model is None or not self._covers(model, last.point):
                features, choice = self._working_set(last.point), (self.solver, self.sketch_size)
                model = build_model(self.problem, last.point, features, *choice, rung)
            self.kept.model = model if model.outlasts_point else None
            for step in self._steps_with(model, last, target):
                yield (last := step)
            model, rung = None, rung + (last.too_weak or last.n_idle > 0)


def solve_elastic_net(
    rows: Rows,
    penalty: ElasticNet,
    starts: list[Array],
    solver: Solver,
    options: Options,
    kept: Kept | None = None,
) -> tuple[Array, Result, Solver]:
    """The coefficients, how the iteration from the best of ``starts`` went, and what ran."""
    options.check_sketch_fits(rows.columns.width)
    problem = LinearProblem(rows, penalty.smooth, options.sketcher)
    method = _Method(problem, penalty, solver, options.sketch_size, kept or Kept())
    points = [method.point(rows.evaluate(start)) for start in starts]
    if not all(np.isfinite(point.value + point.gradient_norm) for point in points):
        raise NotFiniteError
    result = iterate(method.steps, min(points, key=lambda point: point.value), options)
    W = result.point.x.copy()
    if rows.columns.intercept and not penalty.thresholds[-1]:
        W[:, -1:] = rows.loss.project(W[:, -1:])
    return W, result, Solver.SKETCH if result.sketched else Solver.EXACT
