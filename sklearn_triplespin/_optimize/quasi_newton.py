"""Preconditioned L-BFGS, which finds a step in place of conjugate gradients.

With a rough preconditioner, conjugate gradients spend many products on a quadratic model that
the step then leaves behind. A gradient costs as much as a product and follows the objective
itself, and what it shows of the curvature also serves the later steps.
"""

from collections import deque
from typing import NamedTuple

import numpy as np

from .._utils.typing import Array
from .conjugate_gradients import Direction, inner
from .problem import Point, Problem, Solve

# Secants that are kept, and gradients that one step may take.
_MEMORY, _MOST_GRADIENTS = 30, 30
# A rise of the objective by this share may be float32's rounding.
_ROUNDING = 1e-6


class Secant(NamedTuple):
    """A move, the change of the gradient over it, and their inner product."""

    move: Array
    change: Array
    curvature: float


class QuasiNewton:
    """It serves one problem, and keeps the last secants."""

    def __init__(self) -> None:
        self._secants: deque[Secant] = deque(maxlen=_MEMORY)

    def _solve(self, solve: Solve, b: Array) -> Array:
        """The two-loop recursion of Nocedal (1980), with ``solve`` scaled to the last secant."""
        if not self._secants:
            return solve(b)
        shares = []
        for move, change, curvature in reversed(self._secants):
            shares.append(inner(move, b) / curvature)
            b = b - shares[-1] * change
        last = self._secants[-1]
        x = last.curvature / inner(last.change, solve(last.change)) * solve(b)
        for move, change, curvature in self._secants:
            x += (shares.pop() - inner(change, x) / curvature) * move
        return x

    def direction(
        self, problem: Problem, point: Point, solve: Solve, tolerance: float
    ) -> Direction:
        """Move on from ``point``, until the gradient has shrunk by ``tolerance``."""
        x, scores, count, reached = np.zeros_like(point.x), None, 0, point
        move = -self._solve(solve, point.gradient)
        first = size = -inner(point.gradient, move)
        while count < _MOST_GRADIENTS and size > tolerance**2 * first > 0:
            trial, trial_scores = problem.probe(point, x + move)
            change, count = trial.gradient - reached.gradient, count + 1
            if not (curvature := inner(move, change)) > 0:
                break
            # A move that is refused still leaves its secant, which shortens the next.
            self._secants.append(Secant(move, change, curvature))
            slopes_fall = curvature < 2 * size
            if trial.value < reached.value + slopes_fall * _ROUNDING * abs(reached.value):
                x, scores, reached = x + move, trial_scores, trial
            move = -self._solve(solve, reached.gradient)
            size = -inner(reached.gradient, move)
        if reached is point:
            return Direction(move, None, count, 1.0)
        return Direction(x, scores, count, (max(size, 0) / first) ** (0.5 / count))
