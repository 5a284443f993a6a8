"""The dual solver on random features Z. It keeps the model Z'a, and makes Z anew on each pass."""

from collections.abc import Callable, Iterator

import numpy as np

from .._features import FeatureMap
from .._features.products import adjoint, times
from .._optimize.factor import add_gram, mirror
from .._utils.typing import Array, Data, DType
from .dual import Dual
from .task import Solution, Task, iterate

# Rows of a block that can move. Larger blocks take fewer passes, and longer to solve.
BLOCK_ROWS = 768
# A block has up to this many times as many rows, where most of them cannot move.
MOST_GROWTH = 3
# The mean over a pass is about this share as far from the optimum as the last step is.
_AVERAGING_GAIN = 0.35


def feature_gram(features: FeatureMap, X: Data, dtype: DType, n_jobs: int | None) -> Array:
    """Z Z', for a few rows."""
    Z = features.write(X, np.empty((X.shape[0], features.width), dtype), n_jobs)
    return mirror(add_gram(Z.T)).T


class _FeatureProducts:
    def __init__(
        self, features: FeatureMap, X: Data, gram: Callable[[Data], Array], dtype: DType, dual: Dual
    ) -> None:
        self.features, self.X, self._gram, self.n_jobs = features, X, gram, dual.n_jobs
        self.coef = np.zeros((len(dual.y), features.width), dtype)

    def predict(self, rows: Array) -> Array:
        return times(self.features, self.X[rows], self.coef, self.n_jobs)

    def gram(self, rows: Array) -> Array:
        return self._gram(self.X[rows])

    def change(self, rows: Array, step: Array) -> tuple[Array, Array]:
        change = adjoint(self.features, self.X[rows], step.astype(self.coef.dtype), self.n_jobs)
        return change, np.einsum("km,km->k", change, change, dtype=np.float64)

    def add(self, change: Array) -> None:
        self.coef += change


class _Averaging:
    """Each step overfits its own block a little, so the model is the mean over the last pass."""

    def __init__(self, products: _FeatureProducts, dual: Dual, rng: np.random.RandomState) -> None:
        self.products, self.dual, self.rng = products, dual, rng
        self.coef, self.intercept = np.zeros(products.coef.shape), np.zeros(len(dual.y))

    def passes(self) -> Iterator[float]:
        dual, n, size = self.dual, self.dual.y.shape[1], BLOCK_ROWS
        seen = 0.0
        while True:
            blocks = np.array_split(self.rng.permutation(n), -(-n // size))
            self.coef[:] = self.intercept[:] = violations = 0.0
            for rows in blocks:
                violations += dual.visit(np.sort(rows), self.products)
                self.coef += self.products.coef / len(blocks)
                self.intercept += dual.intercept / len(blocks)
            # Violations are seen before their block's step, and so lag a pass behind. The last
            # pass's rate tells how far they have fallen since.
            before, seen = seen, dual.relative_error(violations)
            yield _AVERAGING_GAIN * seen * (seen / before if seen < before else 1)
            size = int(BLOCK_ROWS / max(dual.a.any(axis=0).mean(), 1 / MOST_GROWTH))


def solve_on_features(
    features: FeatureMap,
    X: Data,
    gram: Callable[[Data], Array],
    dtype: DType,
    dual: Dual,
    task: Task,
) -> Solution:
    """``gram`` gives the features' Gram matrix for a block of X, or a kernel's that is near it."""
    solver = _Averaging(_FeatureProducts(features, X, gram, dtype, dual), dual, task.rng)
    n_iter, error = iterate(solver.passes(), task)
    return Solution(solver.coef, solver.intercept, n_iter, error)
