"""What a Newton step has shown, and how that steers the next."""

import math
from typing import NamedTuple

import numpy as np

from .._linalg.conjugate_gradients import conjugate_gradients
from .._linalg.products import inner
from .._utils.typing import Array
from .plan import Plan, Solver
from .problem import Direction, Inverse, Point, Problem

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
    # The direction of the step, and the inverse's product with the gradient after it.
    direction: Array = np.zeros(0)
    solved: Array = np.zeros(0)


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


def quasi_newton_forcing(last: Step, target: float) -> float:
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


def is_slow(direction: Direction, decrement: float, last: Step) -> bool:
    if direction.n_products:
        return direction.rate > _SLOW_RATE
    return decrement > _SLOW_DECREMENT * last.decrement


def is_stale(plan: Plan, step: Step, rate: float, n_products: int, target: float) -> bool:
    """Whether to renew an inverse that has served so many products, the last at this rate."""
    cost = plan.renewal_cost
    if step.n_idle or plan.solver is not Solver.SKETCH_CG:
        return cost < math.inf
    # Renewing once the products have cost as much is never twice the best policy.
    if n_products < cost or rate <= _GOOD_RATE:
        return False
    # But the old inverse may reach the target before a new one has paid for itself.
    return n_products >= 2 * cost or step.suboptimality * min(rate, 1) ** cost > target
