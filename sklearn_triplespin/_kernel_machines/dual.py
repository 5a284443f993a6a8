"""Block coordinate descent on the dual problem of block.py, for any loss with a dual form.

Each step solves the problem on a block of rows, and then goes as far along that step as is
best for the whole problem. So the objective never rises, even where a block's Gram matrix
is only approximate. Arrays have a row for each target and a column for each sample.
"""

from typing import Protocol, cast

import numpy as np

from .._glm.loss import DualForm, Moments
from .._utils.arrays import NotFiniteError
from .._utils.n_jobs import one_blas_thread, thread_count
from .._utils.typing import Array
from .block import Block, solve_block, violations
from .task import Intercept, Task, relative_error

EVERYTHING = slice(None)
# Each visit cuts a block's violations to this share. The other blocks undo any more.
_BLOCK_REDUCTION = 0.05
# A step within this share of whole is taken whole, so that variables land on their bounds.
_NEARLY_WHOLE = 0.1
# Each pass divides the error of a free intercept by at least 1 plus this.
_INTERCEPT_RATE = 3.0
# Stands for a weight of 0, as a share of the largest.
_LEAST_WEIGHT = 1e-30


class Products(Protocol):
    """The kernel, and the model that the dual variables have built so far."""

    def predict(self, rows: Array) -> Array: ...

    def gram(self, rows: Array) -> Array:
        """A new array that is, or is close to, the kernel among these rows."""

    def change(self, rows: Array, step: Array) -> tuple[Array, Array]:
        """What a step would add to the model, and step'K step for each target."""

    def add(self, change: Array) -> None: ...


class Dual:
    """The dual variables, and the steps that improve them.

    A penalised intercept is a feature that is always 1, and so adds 1 to the kernel. A free one
    asks that the variables add up to 0. It also adds a constant to the kernel, which penalises
    it for leaving its last value: that is the method of multipliers.
    """

    def __init__(self, y: Array, weights: Array, task: Task, diagonal: float) -> None:
        """``diagonal`` is a typical entry on the kernel's diagonal."""
        self.y, self.weights = y, np.maximum(weights, _LEAST_WEIGHT * weights.max())
        self.task, self.n_jobs = task, thread_count(task.n_jobs)  # before BLAS is limited
        # A column, of one entry if the targets share it.
        self.alphas = task.alphas[:, None] if np.ptp(task.alphas) else task.alphas[:1, None]
        self.a, self.intercept, self.offset = np.zeros(y.shape), np.zeros(len(y)), 0.0
        self._mean_targets, self._squared_targets = self.mean(y), self.mean(y**2)
        if task.intercept is Intercept.PENALISED:
            self.offset = 1.0
        elif task.intercept is Intercept.FREE:
            self.intercept += self._mean_targets
            self.offset = _INTERCEPT_RATE * (diagonal + task.alphas.min())

    def mean(self, values: Array, rows: Array | slice = EVERYTHING) -> Array:
        """These rows' part of each target's weighted mean."""
        return np.einsum("kn,n->k", values, self.weights[rows])

    def form(self, rows: Array | slice) -> DualForm:
        """The loss's own, in the units of the dual variables."""
        form = cast(DualForm, self.task.loss.dual_form(self.y[:, rows]))
        costs = self.weights[rows] / self.alphas
        return DualForm(form.lower * costs, form.upper * costs, form.linear, form.ridge / costs)

    def block(self, rows: Array | slice, scores: Array) -> Block:
        """Without its Gram matrix. The scores include the intercept."""
        form, a = self.form(rows), self.a[:, rows]
        residuals = form.linear - scores - form.ridge * a
        ridge, lower, upper = map(np.asarray, (form.ridge, form.lower, form.upper))
        return Block(np.empty((0, 0)), ridge, lower, upper, a, residuals)

    def violations(self, rows: Array | slice, scores: Array) -> Array:
        form, a = self.form(rows), self.a[:, rows]
        return violations(form.lower, form.upper, a, form.linear - scores - form.ridge * a)

    def can_move(self, rows: Array | slice, violations: Array) -> Array:
        """For each of these rows, whether any target violates it or has it in its model."""
        return np.asarray(violations.any(axis=0) | self.a[:, rows].any(axis=0))

    def update_multiplier(self) -> None:
        """Before each pass."""
        if self.task.intercept is Intercept.FREE:
            self.intercept += self.offset * self.a.sum(axis=1)

    def error(self, scores: Array, violations: Array) -> float:
        """The relative error, from all rows."""
        norms = np.einsum("kn,kn->k", self.a, scores - self.intercept[:, None])
        return self.estimate_error(self.mean(violations**2), norms, scores, self.weights)

    def estimate_error(
        self, squared_violations: Array, squared_norms: Array, scores: Array, weights: Array
    ) -> float:
        """The relative error of a model with these norms |w|. ``scores`` are those of rows that,
        with these weights, stand for all."""
        alphas, distances = self.alphas[:, 0], squared_violations
        if self.task.intercept is Intercept.FREE:
            distances = distances + alphas * self.offset / _INTERCEPT_RATE * self.a.sum(axis=1) ** 2
        shares = weights / weights.sum()
        moments = Moments(
            targets=self._mean_targets,
            squared_targets=self._squared_targets,
            squared_residuals=self.mean((self.alphas * self.a / self.weights) ** 2),
            scores=np.einsum("kn,n->k", scores, shares),
            squared_scores=np.einsum("kn,kn,n->k", scores, scores, shares),
        )
        yardsticks = self.task.yardstick.dual_squares(moments, alphas * squared_norms)
        return relative_error(distances, yardsticks)

    def visit(self, rows: Array, products: Products) -> Array:
        """Improve the variables of these rows. Returns their violations before."""
        scores = products.predict(rows) + self.intercept[:, None]
        if not np.isfinite(scores).all():
            raise NotFiniteError
        found = self.violations(rows, scores)
        if found.any():
            can_move = self.can_move(rows, found)
            rows, scores = rows[can_move], scores[:, can_move]
            gram = products.gram(rows)
            if self.offset:
                gram += self.offset
            block = self.block(rows, scores)._replace(gram=gram)
            with one_blas_thread():
                best = solve_block(block, _BLOCK_REDUCTION, self.n_jobs)
            self._advance(rows, block, best, products)
        return found

    def _advance(self, rows: Array, block: Block, best: Array, products: Products) -> None:
        step = best - block.a
        moved = step.any(axis=0)
        if not moved.any():
            return
        change, curvature = products.change(rows[moved], step[:, moved])
        curvature = curvature + self.offset * step.sum(axis=1) ** 2
        curvature += np.sum(block.ridge * step**2, axis=1)
        slope = np.sum(step * block.residuals, axis=1)
        lengths = np.divide(slope, curvature, out=np.zeros(len(step)), where=curvature > 0)
        lengths = np.clip(lengths, 0, np.inf if block.is_unbounded else 1)[:, None]
        lengths[np.abs(lengths - 1) < _NEARLY_WHOLE] = 1
        change *= lengths
        products.add(change)
        self.a[:, rows] = np.where(lengths == 1, best, block.a + lengths * step)
        self.intercept += self.offset * np.sum(lengths * step, axis=1)
