"""Block coordinate descent on the dual problem of losses.py.

Each step solves the problem on a block of rows, and then goes as far along that step as is
best for the whole problem. So the objective never rises, even where a block's Gram matrix
is only approximate.
"""

from typing import Protocol

import numpy as np

from .._utils.arrays import NotFiniteError
from .._utils.n_jobs import one_blas_thread, thread_count
from .._utils.typing import Array
from .losses import Block
from .task import Intercept, Task

# Each visit cuts a block's violations to this share. The other blocks undo any more.
_BLOCK_REDUCTION = 0.05
# A step within this share of whole is taken whole, so that variables land on their bounds.
_NEARLY_WHOLE = 0.1


class Products(Protocol):
    """The kernel, and the model that the dual variables have built so far."""

    def predict(self, rows: Array) -> Array: ...

    def gram(self, rows: Array) -> Array:
        """A new array that is, or is close to, the kernel among these rows."""

    def change(self, rows: Array, step: Array) -> tuple[Array, Array]:
        """What a step would add to the model, and step'K step for each target."""

    def add(self, change: Array) -> None: ...


class Dual:
    """The dual variables, and the steps that improve them."""

    def __init__(self, y: Array, ridge: Array, task: Task) -> None:
        self.y, self.ridge, self.loss, self.least_error = y, ridge, task.loss, task.least_error
        # A penalised intercept is a feature that is always 1, and so adds 1 to the kernel.
        self.offset = float(task.intercept is Intercept.PENALISED)
        self.n_jobs = thread_count(task.n_jobs)  # None would follow the limit on BLAS below
        self.a, self.intercept = np.zeros(y.shape), np.zeros(len(y))

    def residuals(self, rows: Array | slice, predictions: Array) -> Array:
        fitted = predictions + self.intercept[:, None]
        return self.y[:, rows] - fitted - self.ridge[:, rows] * self.a[:, rows]

    def violations(self, rows: Array | slice, residuals: Array) -> Array:
        return self.loss.violations(self.y[:, rows], self.a[:, rows], residuals)

    def squared_norm(self, rows: Array | slice, values: Array) -> float:
        """With each sample's weight."""
        return float(np.sum(values**2 / self.ridge[:, rows]))

    def relative_error(self, squared_violations: float) -> float:
        """The violations against the training error, which at the optimum is D a."""
        everything = slice(None)
        training = self.squared_norm(everything, self.ridge * self.a)
        scale = max(training, self.least_error**2 * self.squared_norm(everything, self.y))
        if not np.isfinite(squared_violations + scale):
            raise NotFiniteError
        return (squared_violations / scale) ** 0.5 if squared_violations else 0.0

    def movable(self, rows: Array | slice, violations: Array) -> Array:
        return np.asarray(violations.any(axis=0) | self.a[:, rows].any(axis=0))

    def visit(self, rows: Array, products: Products) -> float:
        """Improve the variables of these rows. Returns their squared violations before."""
        residuals = self.residuals(rows, products.predict(rows))
        violations = self.violations(rows, residuals)
        found = self.squared_norm(rows, violations)
        if not np.isfinite(found):
            raise NotFiniteError
        if found:
            movable = self.movable(rows, violations)
            rows, residuals = rows[movable], residuals[:, movable]
            step = self._block_step(rows, products.gram(rows), residuals)
            moved = step.any(axis=0)
            if moved.any():
                self._advance(rows[moved], step[:, moved], residuals[:, moved], products)
        return found

    def _block_step(self, rows: Array, gram: Array, residuals: Array) -> Array:
        if self.offset:
            gram += self.offset
        block = Block(gram, self.ridge[:, rows], self.y[:, rows], self.a[:, rows], residuals)
        with one_blas_thread():
            return self.loss.step(block, _BLOCK_REDUCTION, self.n_jobs)

    def _advance(self, rows: Array, step: Array, residuals: Array, products: Products) -> None:
        change, curvature = products.change(rows, step)
        curvature = curvature + self.offset * step.sum(axis=1) ** 2
        curvature += np.sum(self.ridge[:, rows] * step**2, axis=1)
        slope = np.sum(step * residuals, axis=1)
        lengths = np.divide(slope, curvature, out=np.zeros(len(step)), where=curvature > 0)
        lengths = np.clip(lengths, 0, self.loss.longest_step)[:, None]
        lengths[np.abs(lengths - 1) < _NEARLY_WHOLE] = 1
        change *= lengths
        products.add(change)
        self.a[:, rows] += lengths * step
        self.intercept += self.offset * np.sum(lengths * step, axis=1)
