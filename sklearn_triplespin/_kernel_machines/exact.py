"""The dual solver on the exact kernel. It keeps the prediction for every training row."""

import math
from collections.abc import Iterator

import numpy as np

from .._kernels.tiles import ExactKernel
from .._utils.arrays import times
from .._utils.typing import Array, Data, DType
from .dual import EVERYTHING, Dual
from .plan import Plan
from .task import Route, Solution, Task, iterate

# The factor by which a pass over cells usually cuts the error.
_CELLS_RATE = 0.6
# The condition that needs no stages, the factor between stages, and the error that ends one.
_FIRST_CONDITION, _STAGE_FACTOR, _STAGE_TOL = 1e4, 30.0, 0.3


class _ExactProducts:
    def __init__(self, kernel: ExactKernel, X: Data, dtype: DType, dual: Dual) -> None:
        self.kernel, self.X, self.dtype, self.n_jobs = kernel, X, dtype, dual.n_jobs
        self.operator = kernel.operator(X)
        self.predictions = np.zeros(dual.y.shape)

    def predict(self, rows: Array) -> Array:
        return self.predictions[:, rows]

    def gram(self, rows: Array) -> Array:
        return self.kernel.gram(self.X[rows], self.dtype, self.n_jobs)

    def change(self, rows: Array, step: Array) -> tuple[Array, Array]:
        change = self.operator.adjoint(self.X[rows], step.astype(self.dtype), self.n_jobs)
        return change, np.sum(step * change[:, rows], axis=1)

    def add(self, change: Array) -> None:
        self.predictions += change


def _random_blocks(X: Data, rows: Array, size: int, rng: np.random.RandomState) -> list[Array]:
    """Best for a smooth model, of which any block shows the whole."""
    return [np.sort(part) for part in np.array_split(rng.permutation(rows), -(-len(rows) // size))]


def _cells(X: Data, rows: Array, size: int, rng: np.random.RandomState) -> list[Array]:
    """The leaves of a random projection tree. Best for a detailed model, in which close rows
    depend on each other most."""
    count = -(-len(rows) // size)
    if count <= 1:
        return [rows]
    order = np.argsort(times(X[rows], rng.standard_normal(X.shape[1])), kind="stable")
    halves = np.split(rows[order], [len(rows) * (count // 2) // count])
    return [cell for half in halves for cell in _cells(X, half, size, rng)]


def _passes(products: _ExactProducts, dual: Dual, block_rows: int) -> Iterator[float]:
    """Random blocks, until a pass of them is slow, and from then on cells."""
    rows, split, previous = np.arange(dual.y.shape[1]), _random_blocks, np.inf
    while True:
        dual.update_multiplier()
        for block in split(products.X, rows, block_rows, dual.task.rng):
            dual.visit(block, products)
        scores = products.predictions + dual.intercept[:, None]
        violations = dual.violations(EVERYTHING, scores)
        error = dual.error(scores, violations)
        yield error
        if error > _CELLS_RATE * previous:
            split = _cells
        rows, previous = np.flatnonzero(dual.can_move(EVERYTHING, violations)), error


def solve_exactly(
    kernel: ExactKernel, X: Data, dual: Dual, task: Task, plan: Plan, condition: float
) -> Solution:
    """The coefficients are the dual variables. ``condition`` is K's diagonal over the ridge.

    Under a very weak penalty the model is useless until it has nearly converged. So the penalty
    is weakened in stages, and a fit that runs out of passes keeps the last stage that it solved.
    """
    products, alphas = _ExactProducts(kernel, X, plan.dtype, dual), dual.alphas
    n_stages = math.ceil(math.log(max(condition / _FIRST_CONDITION, 1), _STAGE_FACTOR))
    n_iter = 0
    for stage in range(n_stages, -1, -1):
        dual.alphas = np.maximum(alphas, alphas.min() * _STAGE_FACTOR**stage)
        tol = max(task.tol, _STAGE_TOL) if stage else task.tol
        own = task._replace(tol=tol, max_iter=task.max_iter - n_iter)
        count, error = iterate(_passes(products, dual, plan.block_rows), own)
        n_iter += count
        if stage == n_stages or error <= max(tol, _STAGE_TOL):
            a, intercept = dual.a.copy(), dual.intercept.copy()
    return Solution(a, intercept, Route.BLOCKS, n_iter, error)
