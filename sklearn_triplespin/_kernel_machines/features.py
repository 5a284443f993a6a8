"""The dual solver on random features Z. It keeps the model Z'a, and makes Z anew on each pass."""

from collections.abc import Callable, Iterator

import numpy as np

from .._features import FeatureMap
from .._utils.typing import Array, Data, DType
from .dual import Dual
from .plan import MOST_GROWTH, Plan
from .task import Route, Solution, Task, iterate

# Rows on which the error is measured after each pass.
_CHECKED_ROWS = 1024
# The scores of the mean over a pass are about this share of its violations from the optimum.
_AVERAGING_GAIN = 0.4


class _FeatureProducts:
    def __init__(
        self, features: FeatureMap, X: Data, gram: Callable[[Data], Array], dtype: DType, dual: Dual
    ) -> None:
        self.features, self.X, self._gram, self.n_jobs = features, X, gram, dual.n_jobs
        self.coef = np.zeros((len(dual.y), features.width), dtype)

    def predict(self, rows: Array) -> Array:
        return self.features.times(self.X[rows], self.coef, self.n_jobs)

    def gram(self, rows: Array) -> Array:
        return self._gram(self.X[rows])

    def change(self, rows: Array, step: Array) -> tuple[Array, Array]:
        change = self.features.adjoint(self.X[rows], step.astype(self.coef.dtype), self.n_jobs)
        return change, np.einsum("km,km->k", change, change, dtype=np.float64)

    def add(self, change: Array) -> None:
        self.coef += change


def _importance_sample(sizes: Array, count: int) -> tuple[Array, Array]:
    """Rows drawn at even steps along their sizes, and for how many rows each one stands."""
    if len(sizes) <= count:
        return np.arange(len(sizes)), np.ones(len(sizes))
    step = sizes.sum() / count
    drawn = np.searchsorted(np.cumsum(sizes), step * (np.arange(count) + 0.5))
    rows, repeats = np.unique(drawn, return_counts=True)
    return rows, repeats * step / sizes[rows]


class _Averaging:
    """Each step overfits its own block a little, so the model is the mean over the last pass."""

    def __init__(self, products: _FeatureProducts, dual: Dual) -> None:
        self.products, self.dual = products, dual
        self.coef, self.intercept = np.zeros(products.coef.shape), np.zeros(len(dual.y))

    def _error(self, seen: Array) -> float:
        """Measured on a few rows, mostly among those whose squared violations were large."""
        dual, products = self.dual, self.products
        typical = np.average(seen, weights=dual.weights) or 1.0
        rows, counts = _importance_sample(dual.weights * (seen + typical), _CHECKED_ROWS)
        coef = self.coef.astype(products.coef.dtype)
        scores = products.features.times(products.X[rows], coef, dual.n_jobs)
        scores = scores + self.intercept[:, None]
        squares = dual.mean(counts * (_AVERAGING_GAIN * dual.violations(rows, scores)) ** 2, rows)
        norms = np.einsum("km,km->k", self.coef, self.coef)
        return dual.estimate_error(squares, norms, scores, counts * dual.weights[rows])

    def passes(self, block_rows: int) -> Iterator[float]:
        dual, n, size = self.dual, self.dual.y.shape[1], block_rows
        seen = np.zeros(n)
        while True:
            dual.update_multiplier()
            blocks = np.array_split(dual.task.rng.permutation(n), -(-n // size))
            self.coef[:] = self.intercept[:] = 0.0
            for rows in map(np.sort, blocks):
                seen[rows] = np.sum(dual.visit(rows, self.products) ** 2, axis=0)
                self.coef += self.products.coef / len(blocks)
                self.intercept += dual.intercept / len(blocks)
            yield self._error(seen)
            size = int(block_rows / max(dual.a.any(axis=0).mean(), 1 / MOST_GROWTH))


def solve_on_features(
    features: FeatureMap, X: Data, gram: Callable[[Data], Array], dual: Dual, task: Task, plan: Plan
) -> Solution:
    """``gram`` gives the features' Gram matrix for a block of X, or a kernel's that is near it."""
    solver = _Averaging(_FeatureProducts(features, X, gram, plan.dtype, dual), dual)
    n_iter, error = iterate(solver.passes(plan.block_rows), task)
    return Solution(solver.coef, solver.intercept, Route.BLOCKS, n_iter, error)
