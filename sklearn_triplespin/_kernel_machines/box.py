"""The dual problem on a block of rows, with the others held still: a quadratic in a box.

It minimises a'(K + D)a / 2 - b'a + tube |a|_1 for lower <= a <= upper, where the diagonal D is the
ridge. Its residual is b - K a - D a.
"""

from typing import NamedTuple

import numpy as np

from .._backend import current_backend
from .._backend.threads import in_chunks
from .._linalg.factor import regularised_cholesky
from .._optimize.line_search import line_search
from .._utils.typing import Array

# Updates of coordinate descent for each row, after which Newton's method is quicker: with a
# ridge, and without.
_UPDATES_PER_ROW, _RIDGELESS_UPDATES_PER_ROW = 100, 400
# The first proximal term as a share of K's diagonal, and the factor by which it falls.
_FIRST_PROXIMAL, _PROXIMAL_FACTOR = 1e-3, 10
# Limits on the proximal problems of one call, and on the Newton steps for each.
_MOST_PROXIMAL, _MOST_NEWTON_STEPS = 16, 20
# Under a tube, the most times that coordinate descent chooses each variable's sign anew.
_MOST_SIGN_ROUNDS = 12
# Each such round cuts the violations to this share. The next one undoes any more.
_ROUND_REDUCTION = 0.1


class BoxProblem(NamedTuple):
    """Arrays have a row for each target, or a single axis for one, and an entry for each row."""

    gram: Array
    ridge: Array
    lower: Array
    upper: Array
    a: Array
    residuals: Array
    tube: float = 0.0

    @property
    def is_unbounded(self) -> bool:
        return bool(np.isinf(self.lower).all() and np.isinf(self.upper).all())

    def violations(self) -> Array:
        return violations(self.lower, self.upper, self.a, self.residuals, self.tube)

    def tube_rise(self, a: Array) -> Array:
        """Of the objective's L1 term, for each target, on a move to these variables."""
        return self.tube * np.sum(np.abs(a) - np.abs(self.a), axis=-1)

    def moved_to(self, a: Array) -> "BoxProblem":
        """For one target."""
        step = a - self.a
        residuals = self.residuals - _times(self.gram, step) - self.ridge * step
        return self._replace(a=a, residuals=residuals)

    def target(self, k: int) -> "BoxProblem":
        """A copy of one target's problem."""
        vectors = self.ridge, self.lower, self.upper, self.a, self.residuals
        ridge, lower, upper, a, residuals = (
            np.broadcast_to(v, self.a.shape)[k].copy() for v in vectors
        )
        return BoxProblem(self.gram, ridge, lower, upper, a, residuals, self.tube)


def violations(
    lower: Array | float, upper: Array | float, a: Array, residuals: Array, tube: float
) -> Array:
    """The residuals beyond the tube, or 0 where a bound holds the variable back."""
    if tube:
        residuals = residuals - np.where(a, tube * np.sign(a), np.clip(residuals, -tube, tube))
    can_move = np.where(residuals > 0, a < upper, a > lower)
    return np.where(can_move, residuals, 0)


def group_by_ridge(ridge: Array, n_targets: int) -> list[tuple[Array, Array]]:
    """Each distinct row of ``ridge``, and the targets that have it."""
    if len(ridge) == 1:
        return [(ridge[0], np.arange(n_targets))]
    distinct, places = np.unique(ridge, axis=0, return_inverse=True)
    return [(row, np.flatnonzero(places == i)) for i, row in enumerate(distinct)]


def _solve_unbounded(block: BoxProblem) -> Array:
    a = block.a.copy()
    for ridge, targets in group_by_ridge(block.ridge, len(a)):
        a[targets] += regularised_cholesky(block.gram, ridge).solve(block.residuals[targets])
    return a


def _times(gram: Array, vector: Array) -> Array:
    return (gram @ vector.astype(gram.dtype)).astype(np.float64)


class _Proximal:
    """One target's problem plus ``strength |step|^2 / 2``, by Newton's method in the primal.

    There the variables are free: a step v changes the scores by K v, and each row answers
    with its best step within the box. At the optimum, the answers are v itself.
    """

    def __init__(self, block: BoxProblem, strength: float) -> None:
        self.block, self.ridge = block, block.ridge + strength
        self.lower, self.upper = block.lower - block.a, block.upper - block.a

    def _answers(self, scores: Array) -> Array:
        best = (self.block.residuals - scores) / self.ridge
        if self.block.tube:
            pull = self.block.tube / self.ridge
            best = np.clip(-self.block.a, best - pull, best + pull)
        return np.clip(best, self.lower, self.upper)

    def _is_free(self, answers: Array) -> Array:
        inside = (self.lower < answers) & (answers < self.upper)
        return inside & (answers != -self.block.a) if self.block.tube else inside

    def _pieces(self, answers: Array) -> Array:
        """A number for each row, which changes where its answer bends."""
        pieces = np.sign(answers - self.lower) + np.sign(answers - self.upper)
        return pieces + np.sign(answers + self.block.a) if self.block.tube else pieces

    def _newton_point(self, answers: Array) -> Array:
        """The optimum, if the rows that are at their bounds stay there."""
        gram, free, point = self.block.gram, np.flatnonzero(self._is_free(answers)), answers.copy()
        if free.size:
            point[free] = 0
            right = (self.block.residuals - _times(gram, point))[free]
            right -= self.block.tube * np.sign(self.block.a + answers)[free]
            factor = regularised_cholesky(gram[free].take(free, axis=1), self.ridge[free])
            point[free] = factor.solve(right)
        return point

    def _step_length(self, step: Array, scores: Array, direction: Array, changes: Array) -> float:
        def slope_at(length: float) -> float:
            answers = self._answers(scores + length * changes)
            return float(changes @ (step + length * direction - answers))

        slope = slope_at(0)
        if not slope < 0:
            return 0.0
        # Up to its minimum the function falls, so the slope alone decides.
        return line_search(lambda length: (slope_at(length),) * 2, 0.0, slope, longest=1.0)

    def _variables(self, step: Array, answers: Array) -> Array:
        block = self.block
        inside = np.clip(block.a + step, block.lower, block.upper)
        at_bounds = np.where(answers <= self.lower, block.lower, block.upper)
        if block.tube:
            inside[inside * (block.a + answers) < 0] = 0
            at_bounds[answers == -block.a] = 0
        return np.where(self._is_free(answers), inside, at_bounds)

    def solve(self, tol: float) -> BoxProblem:
        """The block at the optimum, or as soon as no violation of its own is above ``tol``."""
        step, scores = np.zeros((2, len(self.ridge)))
        answers = self._answers(scores)
        for _ in range(_MOST_NEWTON_STEPS):
            pieces = self._pieces(answers)
            direction = self._newton_point(answers) - step
            changes = _times(self.block.gram, direction)
            if np.array_equal(self._pieces(self._answers(scores + changes)), pieces):
                length = 1.0
            else:
                length = self._step_length(step, scores, direction, changes)
            step, scores = step + length * direction, scores + length * changes
            answers = self._answers(scores)
            moved = self.block.moved_to(self._variables(step, answers))
            is_optimal = length == 1 and np.array_equal(self._pieces(answers), pieces)
            if is_optimal or not length or np.abs(moved.violations()).max() <= tol:
                break
        return moved


def _descend(block: BoxProblem, tol: float) -> bool:
    """Coordinate descent in place. Returns whether it reached ``tol``."""
    descend = current_backend().descend_coordinates
    gram, ridge, lower, upper, a, residuals, tube = block
    n_updates = (_UPDATES_PER_ROW if ridge.any() else _RIDGELESS_UPDATES_PER_ROW) * len(gram)
    if not tube:
        return descend(gram, ridge, lower, upper, a, residuals, tol, n_updates)
    # While each variable keeps its sign, the L1 term is linear.
    for _ in range(_MOST_SIGN_ROUNDS):
        largest = np.abs(block.violations()).max()
        if largest <= tol:
            return True
        positive = np.where(a, a, residuals) > 0
        bounds = np.where(positive, 0, lower), np.where(positive, upper, 0)
        pull = np.where(positive, tube, -tube)
        residuals -= pull
        ended = descend(
            gram, ridge, *bounds, a, residuals, max(tol, _ROUND_REDUCTION * largest), n_updates
        )
        residuals += pull
        if not ended:
            break
    return bool(np.abs(block.violations()).max() <= tol)


def _solve_target(block: BoxProblem, tol: float) -> Array:
    """By greedy coordinate descent. That is slow where the ridge is small beside the kernel, as
    under a large C. Proximal terms that weaken in turn then lead Newton's method to the optimum."""
    if _descend(block, tol):
        return block.a
    strength = _FIRST_PROXIMAL * float(block.gram.diagonal().mean())
    for _ in range(_MOST_PROXIMAL):
        is_last = strength <= block.ridge.min()
        moved = _Proximal(block, 0.0 if is_last else strength).solve(tol)
        fall = (moved.a - block.a) @ (block.residuals + moved.residuals) / 2
        if fall > block.tube_rise(moved.a):
            block = moved
        if is_last or np.abs(block.violations()).max() <= tol:
            break
        strength /= _PROXIMAL_FACTOR
    return block.a


def solve_block(block: BoxProblem, reduction: float, n_jobs: int | None) -> Array:
    """New dual variables, whose violations are smaller by the factor ``reduction`` or more."""
    if block.is_unbounded:
        return _solve_unbounded(block)
    largest, a = np.abs(block.violations()).max(), np.empty(block.a.shape)
    # Without a ridge, an outlier's violation may be any multiple of a typical target, which is 1.
    tol = reduction * (largest if block.ridge.any() else min(largest, 1))

    def work(start: int, stop: int) -> None:
        for k in range(start, stop):
            a[k] = _solve_target(block.target(k), tol)

    in_chunks(work, len(a), len(block.gram) ** 2 * current_backend().costs.box_entry, n_jobs)
    return a
