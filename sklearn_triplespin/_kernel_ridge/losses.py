"""The two losses, as the dual solver sees them.

With D = alpha / weight, the dual minimises a'(K + D)a / 2 - y'a. Its residual is
y - K a - D a. The squared hinge adds the bounds y a >= 0. Arrays have a row for each target
and a column for each sample.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg

from .._backend import current_backend
from .._backend.threads import in_chunks
from .._utils.typing import Array

# Coordinate descent on a block: updates in a round, for each row; and rounds.
_UPDATES_PER_ROW, _MAX_ROUNDS = 10, 20


class Block(NamedTuple):
    """The dual problem on some rows, with the others held still."""

    gram: Array
    # D. It has one row if the targets share it.
    ridge: Array
    y: Array
    a: Array
    residuals: Array


class Loss(Protocol):
    # The multiple of a block's step up to which the bounds are sure to hold.
    longest_step: float
    is_quadratic: bool

    def violations(self, y: Array, a: Array, residuals: Array) -> Array:
        """The residuals, or 0 where a bound holds the variable back."""

    def step(self, block: Block, reduction: float, n_jobs: int | None) -> Array:
        """A change of a that multiplies the violations by ``reduction`` or less."""


def solve_regularised(gram: Array, ridge: Array, residuals: Array) -> Array:
    """Solve (gram + diag(ridge)) x = r for each row r. A ridge that is lost in the rounding of
    the Gram matrix is raised until the matrix is positive definite."""
    floor = np.finfo(gram.dtype).eps * max(float(gram.diagonal().max()), 1e-30)
    while True:
        matrix = gram.copy()
        matrix.flat[:: len(gram) + 1] += np.maximum(ridge, floor)
        try:
            factor = scipy.linalg.cho_factor(matrix.T, True, True, check_finite=False)
        except np.linalg.LinAlgError:
            floor = max(30 * floor, min(ridge.min(), 1e3 * floor))
            continue
        right = residuals.T.astype(gram.dtype)
        return scipy.linalg.cho_solve(factor, right, check_finite=False).T.astype(np.float64)


def for_each_ridge(
    solve: Callable[[Array, Array, Array], Array], gram: Array, ridge: Array, right: Array
) -> Array:
    """``solve`` for all targets at once if they share a ridge, and else for one at a time."""
    parts = zip(ridge, np.split(right, len(ridge)), strict=True)
    return np.vstack([solve(gram, *part) for part in parts])


class SquaredLoss:
    is_quadratic, longest_step = True, np.inf

    def violations(self, y: Array, a: Array, residuals: Array) -> Array:
        return residuals

    def step(self, block: Block, reduction: float, n_jobs: int | None) -> Array:
        return for_each_ridge(solve_regularised, block.gram, block.ridge, block.residuals)


class SquaredHinge:
    is_quadratic, longest_step = False, 1.0

    def violations(self, y: Array, a: Array, residuals: Array) -> Array:
        return residuals * ((a != 0) | (y * residuals > 0))

    def step(self, block: Block, reduction: float, n_jobs: int | None) -> Array:
        """By greedy coordinate descent. Where that is slow, as under a large C, Newton steps
        on the variables that are off their bounds help it along."""
        gram, y, backend = block.gram, block.y, current_backend()
        ridge = np.broadcast_to(block.ridge, y.shape)
        tol = reduction * np.abs(self.violations(y, block.a, block.residuals)).max()
        a, residuals, n_updates = (
            block.a.copy(),
            block.residuals.copy(),
            _UPDATES_PER_ROW * len(gram),
        )

        def work(start: int, stop: int) -> None:
            for k in range(start, stop):
                target = Block(gram, ridge[k], y[k], a[k], residuals[k])
                for _ in range(_MAX_ROUNDS):
                    if backend.descend_coordinates(*target, tol, n_updates):
                        break
                    _newton_step(target)

        in_chunks(work, len(y), len(gram) ** 2 * backend.costs.hinge_block_entry, n_jobs)
        return a - block.a


def _newton_step(block: Block) -> None:
    """Move the free variables of one target toward their optimum, in place."""
    gram, ridge, y, a, residuals = block
    free = np.flatnonzero(a)
    if not free.size:
        return
    own = gram[np.ix_(free, free)]
    direction = solve_regularised(own, ridge[free], residuals[None, free])[0]
    for length in 0.5 ** np.arange(20):
        step = y[free] * np.maximum(y[free] * (a[free] + length * direction), 0) - a[free]
        if step @ (own @ step + ridge[free] * step) < 2 * step @ residuals[free]:
            a[free] += step
            residuals -= step @ gram[free]
            residuals[free] -= ridge[free] * step
            return
