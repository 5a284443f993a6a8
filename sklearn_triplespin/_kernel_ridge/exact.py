"""The dual solver on the exact kernel. It keeps the prediction for every training row."""

from collections.abc import Iterator

import numpy as np

from .._utils.arrays import times
from .._utils.typing import Array, Data, DType
from .dual import Dual
from .kernels import ExactKernel
from .task import Solution, Task, iterate

# Rows of a block. Larger blocks take fewer passes, and longer to solve.
BLOCK_ROWS = 2048


class _ExactProducts:
    def __init__(self, kernel: ExactKernel, X: Data, dtype: DType, dual: Dual) -> None:
        self.kernel, self.X, self.dtype, self.n_jobs = kernel, X, dtype, dual.n_jobs
        self.expansion = kernel.expansion(X, dtype)
        self.predictions = np.zeros(dual.y.shape)

    def predict(self, rows: Array) -> Array:
        return self.predictions[:, rows]

    def gram(self, rows: Array) -> Array:
        return self.kernel.gram(self.X[rows], self.dtype, self.n_jobs)

    def change(self, rows: Array, step: Array) -> tuple[Array, Array]:
        change = self.expansion.adjoint(self.X[rows], step.astype(self.dtype), self.n_jobs)
        return change, np.sum(step * change[:, rows], axis=1)

    def add(self, change: Array) -> None:
        self.predictions += change


def _cells(X: Data, rows: Array, size: int, rng: np.random.RandomState) -> Iterator[Array]:
    """The leaves of a random projection tree. Close rows depend on each other most, so blocks
    of them converge in about half the passes that random blocks take."""
    count = -(-len(rows) // size)
    if count <= 1:
        yield rows
        return
    order = np.argsort(times(X[rows], rng.standard_normal(X.shape[1])), kind="stable")
    for half in np.split(rows[order], [len(rows) * (count // 2) // count]):
        yield from _cells(X, half, size, rng)


def _passes(products: _ExactProducts, dual: Dual, rng: np.random.RandomState) -> Iterator[float]:
    everything, rows = slice(None), np.arange(dual.y.shape[1])
    while True:
        for block in _cells(products.X, rows, BLOCK_ROWS, rng):
            dual.visit(block, products)
        violations = dual.violations(everything, dual.residuals(everything, products.predictions))
        yield dual.relative_error(dual.squared_norm(everything, violations))
        rows = np.flatnonzero(dual.movable(everything, violations))


def solve_exactly(kernel: ExactKernel, X: Data, dtype: DType, dual: Dual, task: Task) -> Solution:
    """The coefficients are the dual variables."""
    n_iter, error = iterate(_passes(_ExactProducts(kernel, X, dtype, dual), dual, task.rng), task)
    return Solution(dual.a, dual.intercept, n_iter, error)
