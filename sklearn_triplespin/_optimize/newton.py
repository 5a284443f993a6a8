"""The Newton sketch iteration: its steps, when it renews an inverse, and when it stops."""

import itertools
import math
import time
from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .._linalg.conjugate_gradients import conjugate_gradients
from .._linalg.factor import PrecisionError
from .._linalg.products import inner
from .._utils.typing import Array
from .plan import Options, Plan, Preconditioner, Solver
from .problem import Direction, Inverse, Point, Problem
from .quasi_newton import QuasiNewton

# Factors by which a Hessian product cuts the residual: too good to renew; a sketch too small.
_GOOD_RATE, _SLOW_RATE = 0.4, 0.7
# Without products, a sketch is too small if a step leaves this share of the decrement.
_SLOW_DECREMENT = 0.5
# Hessian products that a step may always take with a fresh or an old inverse, and at most.
_FRESH_PRODUCTS, _OLD_PRODUCTS, _MOST_PRODUCTS = 100, 15, 1000
# The share of the residual that conjugate gradients leave.
_LEAST_FORCING, _USUAL_FORCING, _MOST_FORCING = 1e-4, 0.1, 0.3
# The share of the gradient that a step of L-BFGS leaves.
_QUASI_NEWTON_FORCING = 0.2
# A step makes progress if it lowers the least gradient norm by this share.
_GRADIENT_PROGRESS = 0.1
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


class Step(NamedTuple):
    """The defaults describe the start."""

    point: Point
    least_gradient_norm: float
    # The squared Newton decrement before the step, and its ratio to the inverse's estimate.
    decrement: float = math.inf
    correction: float = 1.0
    # How far the objective may still fall: half the estimate after the step, corrected.
    suboptimality: float = math.inf
    # Steps in a row that made no progress.
    n_idle: int = 0
    # Whether a fresh inverse gave slow progress.
    too_weak: bool = False
    n_products: int = 0
    n_rows: int = 0
    sketched: bool = False
    # The name of its preconditioner, or of whatever else found it.
    route: str = ""
    # The direction of the step, and the inverse's product with the gradient after it.
    direction: Array = np.zeros(0)
    solved: Array = np.zeros(0)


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
    # That of each step.
    routes: list[str]


def count_idle(last: Step, point: Point, rounding: float) -> int:
    """``n_idle`` after a step to ``point``. A fall by the share ``rounding`` does not count."""
    fell = last.point.value - point.value > rounding * abs(last.point.value)
    flatter = point.gradient_norm < (1 - _GRADIENT_PROGRESS) * last.least_gradient_norm
    return 0 if fell or flatter else last.n_idle + 1


def _forcing(decrement: float, value: float, target: float) -> float:
    """How far to cut the residual: as far as the quadratic model can be trusted."""
    if not decrement > 0 or not value > 0:
        return _USUAL_FORCING
    enough = math.sqrt(target / (2 * decrement)) if decrement > 2 * target else _USUAL_FORCING
    return min(max(math.sqrt(decrement / value), enough, _LEAST_FORCING), _MOST_FORCING)


def _quasi_newton_forcing(last: Step, target: float) -> float:
    """How far to cut the gradient: by a fixed share, unless less will reach the target."""
    enough = math.sqrt(target / (2 * last.suboptimality)) if last.suboptimality > target else 0
    return max(enough, _QUASI_NEWTON_FORCING)


def _solve_newton_system(
    problem: Problem, point: Point, inverse: Inverse, solved: Array, forcing: float, limit: int
) -> Direction:
    """By conjugate gradients, which take each independent problem as one row."""
    shape, rows = point.x.shape, (problem.count_systems(), -1)

    def multiply(V: Array) -> tuple[Array, Array | None]:
        product, scores = problem.hessian_product(point, V.reshape(shape))
        return product.reshape(rows), None if scores is None else scores.reshape(rows)

    def precondition(B: Array) -> Array:
        return inverse.solve(B.reshape(shape)).reshape(rows)

    right, search = -point.gradient.reshape(rows), -solved.reshape(rows)
    found = conjugate_gradients(multiply, precondition, right, forcing, limit, search)
    scores = None if found.image is None else found.image.reshape(shape[0], -1)
    return Direction(found.x.reshape(shape), scores, found.n_products, found.rate)


def find_direction(
    problem: Problem,
    plan: Plan,
    inverse: Inverse,
    last: Step,
    solved: Array,
    target: float,
    age: int,
) -> Direction:
    """It aims at a suboptimality of ``target``. The inverse has served ``age`` steps, and
    ``solved`` is its product with the gradient."""
    if inverse.bounded_step is not None:
        return Direction(inverse.bounded_step)
    if inverse.gives_steps and plan.solver is not Solver.SKETCH_CG:
        return Direction(-solved)
    point = last.point
    forcing = _forcing(last.correction * inner(point.gradient, solved), abs(point.value), target)
    limit = min(max(plan.renewal_cost, _OLD_PRODUCTS if age else _FRESH_PRODUCTS), _MOST_PRODUCTS)
    return _solve_newton_system(problem, point, inverse, solved, forcing, int(limit))


def _is_slow(direction: Direction, decrement: float, last: Step) -> bool:
    if direction.n_products:
        return direction.rate > _SLOW_RATE
    return decrement > _SLOW_DECREMENT * last.decrement


def _is_stale(plan: Plan, step: Step, rate: float, n_products: int, target: float) -> bool:
    """Whether to renew an inverse that has served so many products, the last at this rate."""
    cost = plan.renewal_cost
    if step.n_idle or plan.solver is not Solver.SKETCH_CG:
        return cost < math.inf
    # Renewing once the products have cost as much is never twice the best policy.
    if n_products < cost or rate <= _GOOD_RATE:
        return False
    # But the old inverse may reach the target before a new one has paid for itself.
    return n_products >= 2 * cost or step.suboptimality * min(rate, 1) ** cost > target


def _steps_with(
    preconditioner: Preconditioner, problem: Problem, plan: Plan, last: Step, target: Target
) -> Iterator[Step]:
    """The steps that one preconditioner serves, until it is to be renewed."""
    inverse = preconditioner.invert(problem.hessian(last.point))
    point, solved, n_products = last.point, inverse.solve(last.point.gradient), 0
    secants = QuasiNewton()
    for age in itertools.count():
        if plan.quasi_newton and preconditioner is plan.initial:
            if age:
                inverse = preconditioner.invert(problem.hessian(point))
                solved = inverse.solve(point.gradient)
            forcing = _quasi_newton_forcing(last, target(point))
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
            least_gradient_norm=min(last.least_gradient_norm, point.gradient_norm),
            decrement=decrement,
            correction=correction,
            suboptimality=correction * inner(point.gradient, solved) / 2,
            n_idle=count_idle(last, point, _ROUNDING),
            too_weak=not age and inverse.gives_steps and _is_slow(direction, decrement, last),
            n_products=direction.n_products,
            n_rows=inverse.n_rows,
            sketched=inverse.sketched,
            route=preconditioner.name,
            direction=direction.vector,
            solved=solved,
        )
        yield last
        if _is_stale(plan, last, direction.rate, n_products, target(point)):
            return


def newton_steps(problem: Problem, plan: Plan, last: Step, target: Target) -> Iterator[Step]:
    """Steps without end, by one inverse after another."""
    preconditioner, level = plan.initial, 0
    while True:
        try:
            for step in _steps_with(preconditioner, problem, plan, last, target):
                yield (last := step)
                if step.too_weak:
                    level += 1
                if step.n_idle:
                    level += 1
            preconditioner = plan.renewals[min(level, len(plan.renewals) - 1)]
        except PrecisionError:
            problem = problem.in_float64()


def in_turn(first: Method, second: Method, last: Step, target: Target) -> Iterator[Step]:
    """The steps of one method for as long as it has any, and then those of another."""
    for method in first, second:
        for step in method(last, target):
            yield (last := step)


def minimize(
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
    steps, routes = method(step, target), []
    while status is Status.MAX_ITER and len(records) < options.max_iter:
        step = next(steps)
        point, seconds = step.point, time.perf_counter() - options.started
        records.append((point.value, point.gradient_norm, seconds, step.n_rows, step.n_products))
        routes.append(step.route)
        sketched = sketched or step.sketched
        if options.verbose:
            print(_LINE.format(len(records), *records[-1]), flush=True)
        if callback is not None:
            callback(point.x.copy())
        status = _status(step, tol, target(point))

    if point.gradient_norm <= tol and step.suboptimality <= tol:
        status = Status.CONVERGED
    table = np.array(records).reshape(-1, len(HISTORY))
    history = {name: table[:, i].astype(HISTORY[name]) for i, name in enumerate(HISTORY)}
    return Result(
        point=point,
        status=status,
        suboptimality=step.suboptimality,
        history=history,
        n_steps=len(records),
        sketched=sketched,
        routes=routes,
    )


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
