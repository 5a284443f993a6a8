"""Preconditioned L-BFGS, which finds a step in place of conjugate gradients.

With a rough preconditioner, conjugate gradients spend many products on a quadratic model that
the step then leaves behind. A gradient costs as much as a product and follows the objective
itself, and what it shows of the curvature also serves the later steps.
"""

from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._linalg.products import inner
from .._utils.typing import Array
from .problem import Direction, Point, Problem, Solve

# Secants that are kept, and gradients that one step may take.
_MEMORY, _MOST_GRADIENTS = 30, 30
# A rise of the objective by this share may be float32's rounding.
_ROUNDING = 1e-6


class Secant(NamedTuple):
    """A move, the change of the gradient over it, and their inner product."""

    move: Array
    change: Array
    curvature: float


def _is_lower(move: Array, start: Point, trial: Point) -> bool:
    """Where the values differ by rounding, the slopes decide."""
    slopes_fall = inner(move, start.gradient + trial.gradient) < 0
    allowed_rise = _ROUNDING * abs(start.value) if slopes_fall else 0.0
    return trial.value < start.value + allowed_rise


class QuasiNewton:
    """It serves one problem, and keeps the last secants."""

    def __init__(self, memory: int = _MEMORY) -> None:
        self._secants: deque[Secant] = deque(maxlen=memory)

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

    def learn(self, move: Array, start: Point, trial: Point) -> bool:
        """Keep the move's secant, if it shows any curvature."""
        change = trial.gradient - start.gradient
        if (curvature := inner(move, change)) > 0:
            self._secants.append(Secant(move, change, curvature))
        return curvature > 0

    def move(self, point: Point, solve: Solve) -> Array:
        """Newton's step, as far as the secants show the Hessian."""
        return -self._solve(solve, point.gradient)

    def advance(self, evaluate: Callable[[Array], Point], point: Point, move: Array) -> Point:
        """The point after this move, or the same if the move is refused."""
        trial = evaluate(point.x + move)
        self.learn(move, point, trial)
        return trial if _is_lower(move, point, trial) else point

    def direction(
        self, problem: Problem, point: Point, solve: Solve, tolerance: float
    ) -> Direction:
        """Move on from ``point``, until the gradient has shrunk by ``tolerance``."""
        x, scores, count, reached = np.zeros_like(point.x), None, 0, point
        move = self.move(point, solve)
        first = size = -inner(point.gradient, move)
        while count < _MOST_GRADIENTS and size > tolerance**2 * first > 0:
            trial, trial_scores = problem.probe(point, x + move)
            count += 1
            # A move that is refused still leaves its secant, which shortens the next.
            if not self.learn(move, reached, trial):
                break
            if _is_lower(move, reached, trial):
                x, scores, reached = x + move, trial_scores, trial
            move = self.move(reached, solve)
            size = -inner(reached.gradient, move)
        if reached is point:
            return Direction(move, None, count, 1.0)
        return Direction(x, scores, count, (max(size, 0) / first) ** (0.5 / count))
