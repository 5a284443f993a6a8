"""The Newton sketch iteration."""

import time
from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .._utils.typing import Array
from .conjugate_gradients import inner
from .line_search import line_search
from .problem import Point, Problem
from .steps import Plan, Stepper

HISTORY = {
    "objective": np.float64,
    "gradient_norm": np.float64,
    "seconds": np.float64,
    "sketch_size": np.int64,
    "hessian_products": np.int64,
}
_PATIENCE = 4


class Status(IntEnum):
    CONVERGED = 0
    MAX_ITER = 1
    STALLED = 2


class Result(NamedTuple):
    point: Point
    status: Status
    gap: float
    history: dict[str, Array]

    @property
    def n_steps(self) -> int:
        return len(self.history["objective"])


def minimize(
    problem: Problem,
    point: Point,
    plan: Plan,
    *,
    tol: float,
    max_iter: int,
    started: float,
    verbose: bool = False,
    callback: Callable[[Array], object] | None = None,
) -> Result:
    """Step from ``point`` until ``tol`` is met, and then a little further.

    ``tol`` is met when the gradient norm and the gap, half the squared Newton
    decrement, are both below it. That can leave the objective 1e-4 above its minimum,
    so the steps go on until the gap is also below ``tol**2`` times the objective.
    """
    stepper = Stepper(problem, plan)
    steps: list[tuple[float, float, float, int, int]] = []
    status, gap, idle = Status.MAX_ITER, np.inf, 0
    least_scale, least_norm = tol * abs(point.value), point.gradient_norm

    def target(point: Point) -> float:
        return min(tol, tol * tol * max(abs(point.value), least_scale))

    while len(steps) < max_iter:
        direction = stepper.direction(point, target(point))
        slope, before, length = inner(point.gradient, direction.vector), point.value, 0.0
        if slope < 0:
            line = problem.line(point, direction.vector, direction.image)
            length = line_search(line, point.value, slope, problem.longest_step)
        if length:
            point = problem.evaluate(point.x + length * direction.vector)
        gap = stepper.gap(point)

        assert stepper.model is not None
        seconds, size = time.perf_counter() - started, stepper.model.size
        steps.append((point.value, point.gradient_norm, seconds, size, direction.n_products))
        if verbose:
            print(
                f"step {len(steps):3}: objective {point.value:.12g}, gradient norm "
                f"{point.gradient_norm:.2e}, sketch size {size}, "
                f"{direction.n_products} Hessian products, {seconds:.3f} s",
                flush=True,
            )
        if callback is not None:
            callback(point.x.copy())

        if point.gradient_norm <= tol and gap <= target(point) and -slope <= 2 * tol:
            break
        fell = before - point.value > 1e-14 * abs(before)
        idle = 0 if fell or point.gradient_norm < 0.9 * least_norm else idle + 1
        least_norm = min(least_norm, point.gradient_norm)
        # Rounding keeps the gradient of a column near 1e14 above any usual tol, even at the
        # optimum. The gap does not depend on the columns' units.
        if idle > 1 and 0 <= gap < tol * tol * target(point):
            status = Status.CONVERGED
            break
        if idle:
            stepper.distrust()
        if idle == _PATIENCE:
            status = Status.STALLED
            break

    if point.gradient_norm <= tol and gap <= tol:
        status = Status.CONVERGED
    table = np.array(steps).reshape(-1, len(HISTORY))
    history = {name: table[:, i].astype(HISTORY[name]) for i, name in enumerate(HISTORY)}
    return Result(point, status, gap, history)
