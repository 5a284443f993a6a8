"""Solves for the coefficients of features or of X's own columns, in memory or in chunks."""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from .._data.samples import ArraySamples, Samples
from .._data.targets import Targets
from .._glm.array_rows import OperatorRows
from .._glm.loss import EachTarget, Moments
from .._glm.make_rows import make_rows
from .._glm.problem import L2Penalty
from .._glm.rows import Columns, Rows, find_centre
from .._glm.separable import SeparableProblem, choose_separable_plan, exact_plan
from .._kernels.operator import Operator
from .._linalg.products import row_inners
from .._optimize.newton import Step, newton_steps
from .._optimize.problem import Point
from .._optimize.quasi_newton import QuasiNewton
from .._utils.arrays import FLOAT64
from .._utils.typing import Array, Data
from .plan import MachinePlan
from .subsample import TallSubsample, WideSubsample
from .task import (
    RESOLUTION,
    Intercept,
    MachineSolution,
    Route,
    Task,
    iterate,
    relative_error,
    solve_in_groups,
)

# The least penalty on features, as a share of the sum of their variances. Less is lost in their
# Hessian's rounding, and the coefficients would not have the least norm.
_LEAST_PENALTY = 1e-13
# With a weak penalty, the hinge's active rows are found a few at a time. So the penalty starts
# at this share of a row's curvature, and falls by a factor whenever the error is below a bound.
_FIRST_PENALTY, _PENALTY_FACTOR, _STAGE_ERROR = 1e-2, 10, 0.5
# A penalty up to this share of the loss no longer shapes the model, and one up to that changes
# no digit that matters.
_SLIGHT_PENALTY, _NO_PENALTY = 1e-3, 1e-6
# Steps in a row without progress, which show that rounding has been reached.
_IDLE_STEPS = 2
# Of L-BFGS: the secants that it keeps, and the steps after which its preconditioner takes the
# rows that are then active.
_SECANTS, _RENEWAL = 10, 4
# What is left to gain is taken to be what this share of its steps, the latest, gained.
_RECENT = 0.25
# A loss's corners are rounded: over this range of scores at first, which falls by a factor at each
# stage, down to the least.
_FIRST_WIDTH, _WIDTH_FACTOR, _LEAST_WIDTH = 2.0, 4.0, 1e-12
# Rounding them moves the scores by about this share of the width. A stage ends when the solver's
# own error is that share of what the rounding does. The sweep's svr and hinge cells check these.
_WIDTH_BIAS, _WIDTH_STAGE_SHARE = 0.25, 0.5

# A point, and each target's squared distance from its optimum in the norm of its Hessian.
Progress = tuple[Point, Array]
PrimalMethod = Callable[[SeparableProblem, Point], Iterator[Progress]]


def _moments(point: Point) -> Moments:
    return Moments(*point.cache.moments)


def _newton(task: Task, problem: SeparableProblem, point: Point) -> Iterator[Progress]:
    def target(point: Point) -> float:
        return task.tol**2 * float(task.yardstick.squares(_moments(point)).min()) / 2

    rows = problem.rows
    # A product with features costs as much as making them for their Hessian.
    plan = exact_plan(rows) if rows.operator else choose_separable_plan(problem)
    for step in newton_steps(problem, plan, Step(point, point.gradient_norm), target):
        distances = step.correction * row_inners(step.point.gradient, step.solved)
        if not rows.loss.is_quadratic:  # the Hessian may have changed, so only a small step counts
            distances = np.maximum(distances, -row_inners(point.gradient, step.direction))
        point = step.point
        yield point, distances
        if step.n_idle >= _IDLE_STEPS:
            return


def _line_minimum(problem: SeparableProblem, start: Point, move: Array) -> Point:
    """Each target's best point along a move, or nearly. It takes one pass, and seldom two."""
    if not problem.rows.loss.is_quadratic:
        return problem.evaluate(start.x + problem.step_length(start, move, None) * move)
    # Two gradients give all the others. L-BFGS then takes the steps of conjugate gradients.
    trial = problem.evaluate(start.x + move)
    change = trial.gradient - start.gradient
    slopes, curvatures = row_inners(start.gradient, move), row_inners(move, change)
    lengths = np.divide(-slopes, curvatures, out=np.zeros(len(move)), where=curvatures > 0)
    lengths = np.clip(lengths, 0, problem.longest_step)  # the curvature may be only rounding
    return trial._replace(
        x=start.x + lengths[:, None] * move,
        value=start.value + lengths @ slopes / 2,
        gradient=start.gradient + lengths[:, None] * change,
    )


def _quasi_newton(
    hessian: TallSubsample | WideSubsample, problem: SeparableProblem, point: Point
) -> Iterator[Progress]:
    secants, strengths, gains = QuasiNewton(_SECANTS), problem.penalty.strengths, []
    solve = hessian.invert(point.x, strengths)
    move = secants.move(point, solve)
    for count in itertools.count(1):
        start, point = point, _line_minimum(problem, point, move)
        secants.learn(point.x - start.x, start, point)
        gains.append(np.abs(row_inners(start.gradient + point.gradient, point.x - start.x)))
        if not problem.rows.loss.is_quadratic and count % _RENEWAL == 0:
            solve = hessian.invert(point.x, strengths)
        move = secants.move(point, solve)
        recent = np.sum(gains[-math.ceil(_RECENT * len(gains)) :], axis=0)
        decrements = np.abs(row_inners(point.gradient, move))
        yield point, hessian.distances(decrements, recent, strengths[:, 0])


class Design(NamedTuple):
    """The columns that get coefficients: those that ``operator`` makes of X, or else its own."""

    operator: Operator | None
    # A few rows of X.
    sample: Data
    # Among those rows: that of a typical column.
    variance: float
    # For inducing points: rows that include them, and whose Hessian stands for that of all.
    subsample: ArraySamples | None = None

    def columns(self, intercept: Intercept) -> Columns:
        has_intercept = intercept is not Intercept.NONE
        if self.operator:
            return Columns(self.operator.width, has_intercept)
        centre = find_centre(self.sample) if intercept is Intercept.FREE else None
        return Columns(self.sample.shape[1], has_intercept, centre)


class _Primal:
    """The problem of some targets, and the best point so far."""

    point: Point

    def __init__(
        self, samples: Samples, targets: Targets, design: Design, task: Task, plan: MachinePlan
    ):
        self.samples, self.targets, self.design = samples, targets, design
        self.task, self.plan, self.columns = task, plan, design.columns(task.intercept)
        # A row's squared norm, if all columns had that variance.
        self.row_norm = self.columns.n_features * design.variance
        # The columns of X may be in any units, so no one floor suits them.
        least = _LEAST_PENALTY * self.row_norm if design.operator else 0.0
        self.alphas = np.maximum(task.alphas, least)
        self.loss = task.loss.rounded(_FIRST_WIDTH) if task.loss.has_corners else task.loss

    def _rows(self, samples: Samples) -> Rows:
        loss, operator = EachTarget(self.loss, len(self.alphas)), self.design.operator
        rows = make_rows(
            samples, self.targets.encode, loss, self.columns, self.task.n_jobs, operator
        )
        if operator:
            rows.dtype = self.plan.dtype
        return rows

    def _method(self) -> PrimalMethod:
        if self.plan.route is Route.NEWTON:
            return partial(_newton, self.task)
        if self.design.subsample:
            few = cast(OperatorRows, self._rows(self.design.subsample))
            return partial(_quasi_newton, TallSubsample(few))
        drawn = self.samples.subsample(self.plan.sample_rows, self.task.rng)
        few = cast(OperatorRows, self._rows(drawn))
        return partial(_quasi_newton, WideSubsample(few, self.samples.n_rows))

    def _penalty(self, alphas: Array) -> L2Penalty:
        shares = np.ones(self.columns.width)
        if self.task.intercept is Intercept.FREE:
            shares[-1] = 0
        return L2Penalty(np.outer(alphas, shares))

    def _penalty_shares(self, alphas: Array) -> Array:
        """For each target, the penalty over the loss."""
        moments, x = _moments(self.point), self.point.x
        loss = np.maximum(moments.squared_residuals, RESOLUTION**2 * moments.squared_targets)
        penalties = row_inners(self._penalty(alphas).gradient(x), x)
        return penalties / np.maximum(loss, np.finfo(float).tiny)

    def _stages(self) -> Iterator[Array]:
        """The penalties that come before the true one."""
        alpha = _FIRST_PENALTY * self.row_norm / self.samples.n_rows
        while not self.task.loss.is_quadratic and alpha > self.alphas.min():
            alphas = np.maximum(self.alphas, alpha)
            yield alphas
            if self._penalty_shares(alphas).max() < _SLIGHT_PENALTY:
                return
            alpha /= _PENALTY_FACTOR

    def _errors(self, method: PrimalMethod, problem: SeparableProblem) -> Iterator[float]:
        for point, distances in method(problem, problem.point(self.point.cache)):
            self.point = point
            yardstick, moments = self.task.yardstick, _moments(point)
            squares = yardstick.squares(moments)
            if self.design.subsample:  # on so many rows, the model's error is far below the noise
                penalties = row_inners(problem.penalty.gradient(point.x), point.x)
                squares = np.minimum(squares, yardstick.dual_squares(moments, penalties))
            if self.task.loss.has_corners:  # with few rows in them, the Hessian's norm is too lax
                squares = np.minimum(squares, max(point.value / len(squares), RESOLUTION**4))
            yield relative_error(distances, squares)

    def _problem(self) -> SeparableProblem:
        return SeparableProblem(self._rows(self.samples), self._penalty(self.alphas))

    def _bias(self, width: float) -> float:
        """The relative error that comes of rounding the corners over this width."""
        squares = self.task.yardstick.squares(_moments(self.point))
        distance = _WIDTH_BIAS * width if self.point.cache.value else 0.0
        return relative_error(np.full(len(squares), distance**2), squares)

    def _sharpen(self, method: PrimalMethod, problem: SeparableProblem) -> Iterator[float]:
        """Narrows the loss's rounded corners in stages."""
        width, earlier = _FIRST_WIDTH, None
        while True:
            for error in self._errors(method, problem):
                yield max(error, bias := self._bias(width))
                if error < _WIDTH_STAGE_SHARE * bias:
                    break
            if width < _LEAST_WIDTH or error > max(bias, _STAGE_ERROR) or bias <= self.task.tol:
                return
            width, x = width / _WIDTH_FACTOR, self.point.x
            self.loss = self.task.loss.rounded(width)
            method, problem = self._method(), self._problem()
            self.point = problem.evaluate(x)
            # While the same rows lie in the corners, the optimum is linear in the width.
            if earlier is not None:
                guess = problem.evaluate(x + (x - earlier) / _WIDTH_FACTOR)
                self.point = min(self.point, guess, key=lambda point: point.value)
            earlier = x

    def _passes(self, start: Array) -> Iterator[float]:
        problem = self._problem()
        method, self.point = self._method(), problem.evaluate(start)
        for alphas in self._stages():
            for error in self._errors(method, replace(problem, penalty=self._penalty(alphas))):
                yield max(error, 2 * self.task.tol, 1.0)  # this is not yet the true problem
                if error < _STAGE_ERROR:
                    break
        if self.task.loss.has_corners:
            yield from self._sharpen(method, problem)
            return
        yield from self._errors(method, problem)
        if problem.rows.dtype != FLOAT64:
            problem = problem.in_float64()
            self.point = problem.evaluate(self.point.x)
            yield from self._errors(method, problem)

    def _is_ill_conditioned(self) -> bool:
        """Whether raising the penalty to the least has cost training error."""
        moments = _moments(self.point)
        has_error = moments.squared_residuals > RESOLUTION * moments.squared_targets
        # Huge features raise even an ordinary penalty, by so much that nothing is left to see.
        is_ordinary = self.task.alphas > _LEAST_PENALTY
        matters = is_ordinary | (self._penalty_shares(self.alphas) > _NO_PENALTY)
        return bool((has_error & matters & (self.task.alphas < self.alphas)).any())

    def solve(self, start: Array) -> tuple[Array, MachineSolution]:
        """Also returns the coefficients as the solver holds them, which ``start`` is like."""
        n_iter, error = iterate(self._passes(start), self.task)
        raw = self.columns.uncentred(self.point.x, FLOAT64)
        coef, intercept, ill_conditioned = raw[:, :-1], raw[:, -1], self._is_ill_conditioned()
        found = MachineSolution(coef, intercept, self.plan.route, n_iter, error, ill_conditioned)
        return self.point.x, found


def _group_targets(task: Task, n_hessians: int) -> list[Array]:
    """So that no group needs more than so many Hessians at once."""
    hessians = np.arange(len(task.alphas))
    if task.loss.is_quadratic:
        hessians = np.unique(task.alphas, return_inverse=True)[1]
    groups = hessians // n_hessians
    return [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]


def solve_primal(
    samples: Samples, targets: Targets, design: Design, task: Task, plan: MachinePlan
) -> MachineSolution:
    task = task._replace(tol=plan.tol)
    start = np.zeros((len(task.alphas), design.columns(task.intercept).width))
    groups = _group_targets(task, plan.n_hessians)
    if len(groups) > 1 and not task.loss.is_quadratic:  # for the first step, one Hessian serves all
        first_step = task._replace(max_iter=1, verbose=False)
        start = _Primal(samples, targets, design, first_step, plan).solve(start)[0]

    def solve(group: Array) -> MachineSolution:
        primal = _Primal(samples, targets.select(group), design, task.select(group), plan)
        return primal.solve(start[group])[1]

    return solve_in_groups(solve, groups)
