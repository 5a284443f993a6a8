"""The Newton sketch iteration."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import numpy as np

from .._linalg.factor import PrecisionError
from .._linalg.products import inner
from .._utils.typing import Array
from .options import Options
from .plan import Plan, Preconditioner
from .problem import Point, Problem
from .quasi_newton import QuasiNewton
from .steps import Step, count_idle, find_direction, is_slow, is_stale, quasi_newton_forcing

HISTORY = {
    "objective": np.float64,
    "gradient_norm": np.float64,
    "seconds": np.float64,
    "sketch_size": np.int64,
    "hessian_products": np.int64,
}
_LINE = (
    "step {0:3}: objective {1:.12g}, gradient norm {2:.2e}, sketch size {4}, "
    "{5} Hessian products, {3:.3f} s"
)
# A fall of the objective by less than this share may be rounding.
_ROUNDING = 1e-14
_MOST_IDLE_STEPS = 4
# The rounding of a gradient's entry, as a share of the terms that it sums: a few epsilons. If it
# is too small, the steps that test_a_timestamp_costs_no_polishing counts grow.
_GRADIENT_ROUNDING = 1e-15
# From a point to the suboptimality that is good enough there.
Target = Callable[[Point], float]
# From the last step to those that follow.
Method = Callable[[Step, Target], Iterator[Step]]


class Status(IntEnum):
    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2


class Result(NamedTuple):
    point: Point
    status: Status
    suboptimality: float
    history: dict[str, Array]
    n_steps: int
    sketched: bool


def _steps_with(
    preconditioner: Preconditioner, problem: Problem, plan: Plan, last: Step, target: Target
) -> Iterator[Step]:
    """The steps that one preconditioner serves, until it is to be renewed."""
    inverse = preconditioner.invert(problem.hessian(last.point))
    point, solved, n_products = last.point, inverse.solve(last.point.gradient), 0
    secants = QuasiNewton()
    for age in itertools.count():
        if plan.quasi_newton and preconditioner is plan.opening:
            if age:
                inverse = preconditioner.invert(problem.hessian(point))
                solved = inverse.solve(point.gradient)
            forcing = quasi_newton_forcing(last, target(point))
            direction = secants.direction(problem, point, inverse.solve, forcing)
        else:
            direction = find_direction(problem, plan, inverse, last, solved, target(point), age)
        n_products += direction.n_products
        estimate = inner(point.gradient, solved)
        decrement = -inner(point.gradient, direction.vector)
        if decrement > 0:
            length = problem.step_length(point, direction.vector, direction.scores)
            if np.any(length):
                point = problem.evaluate(point.x + length * direction.vector)
                solved = inverse.solve(point.gradient)

        correction = max(decrement / estimate, 1) if estimate > 0 else 1
        last = Step(
            point,
            min(last.least_gradient_norm, point.gradient_norm),
            decrement,
            correction,
            suboptimality=correction * inner(point.gradient, solved) / 2,
            n_idle=count_idle(last, point, _ROUNDING),
            too_weak=not age and inverse.gives_steps and is_slow(direction, decrement, last),
            n_products=direction.n_products,
            n_rows=inverse.n_rows,
            sketched=inverse.sketched,
            direction=direction.vector,
            solved=solved,
        )
        yield last
        if is_stale(plan, last, direction.rate, n_products, target(point)):
            return


def newton_steps(
    problem: Problem, plan: Plan, prelude: Method | None, last: Step, target: Target
) -> Iterator[Step]:
    """Steps without end: the prelude's, and then by one inverse after another."""
    for step in prelude(last, target) if prelude else ():
        yield (last := step)
    preconditioner, rung = plan.opening, 0
    while True:
        try:
            for step in _steps_with(preconditioner, problem, plan, last, target):
                yield (last := step)
                rung += step.too_weak + (step.n_idle > 0)
            preconditioner = plan.ladder[min(rung, len(plan.ladder) - 1)]
        except PrecisionError:
            problem = problem.in_float64()


def minimize(
    problem: Problem,
    point: Point,
    plan: Plan,
    options: Options,
    callback: Callable[[Array], object] | None = None,
    prelude: Method | None = None,
) -> Result:
    """Newton's method from ``point``, or from where the steps of ``prelude`` end."""
    start = [point]
    del point  # which would keep its arrays to the end
    return iterate(partial(newton_steps, problem, plan, prelude), start.pop(), options, callback)


def iterate(
    method: Method,
    point: Point,
    options: Options,
    callback: Callable[[Array], object] | None = None,
) -> Result:
    """Take the method's steps from ``point`` until ``tol`` is met, and then a little further.

    ``tol`` is met when the gradient norm and the suboptimality, half the squared Newton
    decrement, are both below it. That can leave the objective 1e-4 above its minimum, so
    the steps go on until the suboptimality is also below ``tol**2`` times the objective.
    """
    tol, least_scale = options.tol, options.tol * abs(point.value)

    def target(point: Point) -> float:
        return min(tol, tol * tol * max(abs(point.value), least_scale))

    records: list[tuple[float, float, float, int, int]] = []
    step, status, sketched = Step(point, point.gradient_norm), Status.MAX_ITER, False
    steps = method(step, target)
    while status is Status.MAX_ITER and len(records) < options.max_iter:
        step = next(steps)
        point, seconds = step.point, time.perf_counter() - options.started
        records.append((point.value, point.gradient_norm, seconds, step.n_rows, step.n_products))
        sketched |= step.sketched
        if options.verbose:
            print(_LINE.format(len(records), *records[-1]), flush=True)
        if callback is not None:
            callback(point.x.copy())
        status = _status(step, tol, target(point))

    if point.gradient_norm <= tol and step.suboptimality <= tol:
        status = Status.CONVERGED
    table = np.array(records).reshape(-1, len(HISTORY))
    history = {name: table[:, i].astype(HISTORY[name]) for i, name in enumerate(HISTORY)}
    return Result(point, status, step.suboptimality, history, len(records), sketched)


def _rounding_hides_tol(step: Step, tol: float) -> bool:
    """Whether the gradient's rounding exceeds ``tol``, as it does for a column of timestamps.

    An entry of the gradient is at most sqrt(2 suboptimality) times the root of its curvature.
    That bounds the longest column from below, and so its rounding, with no pass over the rows.
    """
    terms = step.point.gradient_norm * math.sqrt(abs(step.point.value))
    return _GRADIENT_ROUNDING * terms > tol * math.sqrt(2 * step.suboptimality)


def _status(step: Step, tol: float, target: float) -> Status:
    """The outcome, if this step were the last."""
    if max(step.point.gradient_norm, step.decrement / 2) <= tol and step.suboptimality <= target:
        return Status.CONVERGED
    # The suboptimality does not depend on the columns' units, so it can decide alone. It is an
    # estimate, so the step that led here must have been as small.
    settled = step.decrement / 2 <= target and 0 <= step.suboptimality <= target
    if settled and _rounding_hides_tol(step, tol):
        return Status.CONVERGED
    # The bound on the rounding can be too low, and then the steps stop making progress.
    if step.n_idle > 1 and 0 <= step.suboptimality < tol * tol * target:
        return Status.CONVERGED
    return Status.STALLED if step.n_idle == _MOST_IDLE_STEPS else Status.MAX_ITER
