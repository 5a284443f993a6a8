"""Block coordinate descent on the dual problem, for any operator and any loss with a dual form.

Each step solves the problem on a block of rows, and then goes as far along that step as is
best for the whole problem. So the objective never rises, even where a block's Gram matrix
is only approximate.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from .._kernels.operator import Operator
from .._linalg.products import row_inners
from .._utils.arrays import NotFiniteError, times
from .._utils.n_jobs import one_blas_thread
from .._utils.typing import Array, Data
from .box import BoxProblem, solve_block
from .dual import EVERYTHING, Dual
from .plan import MOST_GROWTH, MachinePlan
from .task import MachineSolution, Route, iterate

# Each visit cuts a block's violations to this share. The other blocks undo any more.
_BLOCK_REDUCTION = 0.05
# A step within this share of whole is taken whole, so that variables land on their bounds.
_NEARLY_WHOLE = 0.1
# The factor by which a pass over cells usually cuts the error.
_CELLS_RATE = 0.6
# The condition that needs no stages, the factor between stages, and the error that ends one.
_FIRST_CONDITION, _STAGE_FACTOR, _STAGE_TOL = 1e4, 30.0, 0.3
# Rows on which the error of features is measured after each pass.
_CHECKED_ROWS = 1024
# The scores of the mean over a pass are about this share of its violations from the optimum.
_AVERAGING_GAIN = 0.4
# No pass is trusted to leave less than this share of the violations that it saw.
_LEAST_PASS_RATE = 0.02
# How far scores drift is only estimated, so one pass over features in so many visits all rows.
_FULL_PASS_PERIOD = 4


def _random_blocks(X: Data, rows: Array, size: int, rng: np.random.RandomState) -> list[Array]:
    """Best for a smooth model, of which any block shows the whole."""
    return [np.sort(part) for part in np.array_split(rng.permutation(rows), -(-len(rows) // size))]


def cells(
    X: Data, rows: Array, size: int, rng: np.random.RandomState, n_power_steps: int = 0
) -> list[Array]:
    """The leaves of a random projection tree. Best for a detailed model, in which close rows
    depend on each other most. Power steps turn each split toward the principal axis, which gives
    tighter cells, but nearly the same ones each time."""
    count = -(-len(rows) // size)
    if count <= 1:
        return [rows]
    own = X[rows]
    scores = times(own, rng.standard_normal(X.shape[1]))
    for _ in range(n_power_steps):
        scores = (scores - scores.mean()) / (len(rows) * scores.std() or 1)
        scores = times(own, scores @ own)
    halves = np.split(rows[np.argsort(scores, kind="stable")], [len(rows) * (count // 2) // count])
    return [cell for half in halves for cell in cells(X, half, size, rng, n_power_steps)]


def _importance_sample(sizes: Array, count: int) -> tuple[Array, Array]:
    """Rows drawn at even steps along their sizes, and for how many rows each one stands."""
    if len(sizes) <= count:
        return np.arange(len(sizes)), np.ones(len(sizes))
    step = sizes.sum() / count
    drawn = np.searchsorted(np.cumsum(sizes), step * (np.arange(count) + 0.5))
    rows, repeats = np.unique(drawn, return_counts=True)
    return rows, repeats * step / sizes[rows]


class _BlockDescent:
    """It keeps the image a Z of the dual variables under the operator's matrix Z.

    ``block_operator`` gives the blocks' Gram matrices, which need only be near the true ones.
    """

    def __init__(
        self, operator: Operator, block_operator: Operator, X: Data, dual: Dual, plan: MachinePlan
    ) -> None:
        self.operator, self.block_operator = operator, block_operator
        self.X, self.dual, self.plan = X, dual, plan
        self.image = np.zeros((len(dual.a), operator.width))
        if (used := np.flatnonzero(dual.a.any(axis=0))).size:
            self.image += self._adjoint(used, dual.a[:, used])

    def _scores(self, rows: Array) -> Array:
        """Without the intercept."""
        raise NotImplementedError

    def _curvature(self, rows: Array, step: Array, change: Array) -> Array:
        """step' K step for each target, given the step's image."""
        raise NotImplementedError

    def _adjoint(self, rows: Array, step: Array) -> Array:
        return self.operator.adjoint(self.X[rows], step.astype(self.plan.dtype), self.dual.n_jobs)

    def _visit(self, rows: Array) -> tuple[Array, Array]:
        """Improve the variables of these rows. Returns their scores and violations before."""
        dual, scores = self.dual, self._scores(rows) + self.dual.intercept[:, None]
        if not np.isfinite(scores).all():
            raise NotFiniteError
        violations = dual.violations(rows, scores)
        if violations.any():
            can_move = dual.can_move(rows, scores, violations)
            rows = rows[can_move]
            gram = self.block_operator.gram(self.X[rows], self.plan.dtype, dual.n_jobs)
            if dual.offset:
                gram += dual.offset
            block = dual.block(rows, gram, scores[:, can_move])
            with one_blas_thread():
                best = solve_block(block, _BLOCK_REDUCTION, dual.n_jobs)
            self._advance(rows, block, best)
        return scores, violations

    def _advance(self, rows: Array, block: BoxProblem, best: Array) -> None:
        dual, step = self.dual, best - block.a
        moved = step.any(axis=0)
        if not moved.any():
            return
        change = self._adjoint(rows[moved], step[:, moved])
        curvature = self._curvature(rows, step, change) + row_inners(block.ridge * step, step)
        curvature += dual.offset * step.sum(axis=1) ** 2
        slope = row_inners(step, block.residuals) - block.tube_rise(best)
        lengths = np.divide(slope, curvature, out=np.zeros(len(step)), where=curvature > 0)
        lengths = np.clip(lengths, 0, np.inf if block.is_unbounded else 1)[:, None]
        lengths[np.abs(lengths - 1) < _NEARLY_WHOLE] = 1
        change *= lengths
        self.image += change
        dual.move(rows, np.where(lengths == 1, best, block.a + lengths * step))


class KernelDescent(_BlockDescent):
    """For the kernel whose centres are the rows. The image is then their scores."""

    def _scores(self, rows: Array) -> Array:
        return self.image[:, rows]

    def _curvature(self, rows: Array, step: Array, change: Array) -> Array:
        return row_inners(step, change[:, rows])

    def _passes(self) -> Iterator[float]:
        """Random blocks, until a pass of them is slow, and from then on cells."""
        dual, rows = self.dual, np.arange(self.X.shape[0])
        split, previous = _random_blocks, np.inf
        while True:
            dual.update_multiplier(self.image)
            for block in split(self.X, rows, self.plan.block_rows, dual.task.rng):
                self._visit(block)
            scores = self.image + dual.intercept[:, None]
            violations = dual.violations(EVERYTHING, scores)
            error = dual.error(scores, violations)
            yield error
            if error > _CELLS_RATE * previous:
                split = cells
            can_move, previous = dual.can_move(EVERYTHING, scores, violations), error
            rows = np.flatnonzero(can_move) if can_move.any() else np.arange(len(can_move))

    def solve(self, condition: float) -> MachineSolution:
        """The coefficients are the dual variables. ``condition`` is K's diagonal over the ridge.

        Under a very weak penalty the model is useless until it has nearly converged. So a fit
        from zero weakens the penalty in stages, and if it runs out of passes keeps the last
        stage that it solved.
        """
        dual, task, alphas = self.dual, self.dual.task, self.dual.alphas
        n_stages = math.ceil(math.log(max(condition / _FIRST_CONDITION, 1), _STAGE_FACTOR))
        n_stages, n_iter = 0 if dual.a.any() else n_stages, 0
        for stage in range(n_stages, -1, -1):
            dual.alphas = np.maximum(alphas, alphas.min() * _STAGE_FACTOR**stage)
            tol = max(task.tol, _STAGE_TOL) if stage else self.plan.tol_share * task.tol
            own = task._replace(tol=tol, max_iter=task.max_iter - n_iter)
            count, error = iterate(self._passes(), own)
            n_iter += count
            dual.settle_intercept(self.image)
            if stage == n_stages or error <= max(tol, _STAGE_TOL):
                a, intercept = dual.a.copy(), dual.intercept.copy()
        return MachineSolution(a, intercept, Route.BLOCKS, n_iter, error)


class FeatureDescent(_BlockDescent):
    """For features, which are made anew on each pass. The image is their coefficients.

    Each step overfits its own block a little, so the model is the mean over the last pass.
    Under a hinge, a pass skips the rows that lie safely outside the model. The error is measured
    on all rows alike, skipped or not.
    """

    def _times(self, rows: Array, coef: Array) -> Array:
        return self.operator.times(self.X[rows], coef.astype(self.plan.dtype), self.dual.n_jobs)

    def _scores(self, rows: Array) -> Array:
        return self._times(rows, self.image)

    def _curvature(self, rows: Array, step: Array, change: Array) -> Array:
        return np.einsum("km,km->k", change, change, dtype=np.float64)

    def _error(self, coef: Array, intercept: Array, seen: Array) -> float:
        """Measured on a few rows, mostly among those whose squared violations were large."""
        dual, typical_seen = self.dual, np.average(seen, weights=self.dual.weights)
        sizes = dual.weights * (seen + (typical_seen or 1.0))
        rows, counts = _importance_sample(sizes, _CHECKED_ROWS)
        scores = self._times(rows, coef) + intercept[:, None]
        violations = _AVERAGING_GAIN * dual.violations(rows, scores)
        squares = dual.squared_violations(rows, violations, counts)
        # Where all variables have just reached their bounds, the mean lags without violating any.
        squares = np.maximum(squares, _LEAST_PASS_RATE**2 * typical_seen / len(coef))
        norms = row_inners(coef, coef)
        return dual.estimate_error(squares, norms, rows, scores, counts * dual.weights[rows])

    def _passes(self, coef: Array, intercept: Array) -> Iterator[float]:
        """Each writes its mean to ``coef`` and ``intercept``."""
        dual, n = self.dual, self.X.shape[0]
        seen, margins = np.zeros((2, n))
        visited, size = np.arange(n), self.plan.block_rows
        for n_passes in itertools.count(1):
            dual.update_multiplier()
            blocks = _random_blocks(self.X, visited, size, dual.task.rng)
            coef[:] = intercept[:] = 0.0
            for rows in blocks:
                scores, violations = self._visit(rows)
                seen[rows] = np.sum(violations**2, axis=0)
                margins[rows] = dual.margins(rows, scores, violations)
                coef += self.image
                intercept += dual.intercept
            coef /= len(blocks)
            intercept /= len(blocks)
            yield self._error(coef, intercept, seen)
            if n_passes % _FULL_PASS_PERIOD and seen.any():
                # Scores drift by about a violating row's violation, shared among its targets.
                margins -= np.sqrt(seen[seen > 0].mean()) / len(coef)
            else:
                margins[:] = 0
            visited = np.flatnonzero(margins <= max(margins.min(), 0))
            in_model = min(np.count_nonzero(dual.a.any(axis=0)) / len(visited), 1)
            size = int(self.plan.block_rows / max(in_model, 1 / MOST_GROWTH))

    def solve(self) -> MachineSolution:
        coef, intercept = np.zeros(self.image.shape), np.zeros(len(self.image))
        n_iter, error = iterate(self._passes(coef, intercept), self.dual.task)
        return MachineSolution(coef, intercept, Route.BLOCKS, n_iter, error)
