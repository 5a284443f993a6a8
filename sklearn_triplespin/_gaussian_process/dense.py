"""Posteriors from one dense factor: that of all observations, or that of inducing points."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._kernels.tiles import ExactKernel
from .._linalg.factor import Factor, regularised_cholesky
from .._linalg.products import row_inners
from .._utils.arrays import FLOAT64, spans
from .._utils.typing import Array, Data
from .posterior import Errors, Marginals

# Entries of the kernel that are held at once.
_BATCH_ENTRIES = 2**21


class ExactPosterior:
    """Given the function plus noise at the centres. The factor is made on first use."""

    def __init__(self, kernel: ExactKernel, X: Data, noise: Array) -> None:
        self.kernel, self.X, self.noise = kernel, X, noise
        self.operator = kernel.operator(X)

    @cached_property
    def factor(self) -> Factor:
        return regularised_cholesky(self.kernel.gram(self.X, FLOAT64, None), self.noise)

    def whitened(self, Q: Data, n_jobs: int | None) -> Array:
        columns = self.operator.write(Q, np.empty((Q.shape[0], self.operator.width)), n_jobs)
        return self.factor.half_solve(columns)

    def _uncertain(self, whitened: Array) -> Array:
        """A root of the covariance that comes from not knowing the values at the centres."""
        return whitened[:, :0]

    def batches(self, n_queries: int) -> Iterator[slice]:
        size = max(_BATCH_ENTRIES // self.operator.width, 1)
        return (slice(start, stop) for start, stop in spans(0, n_queries, size))

    def marginals(self, Q: Data, n_jobs: int | None) -> Marginals:
        Z = self.whitened(Q, n_jobs)
        left, root = self.kernel.diagonal(Q) - row_inners(Z, Z), self._uncertain(Z)
        return Marginals(None, np.maximum(left, 0) + row_inners(root, root), None)

    def errors(self, Q: Data, n_jobs: int | None) -> Errors:
        Z = self.whitened(Q, n_jobs)
        weights, root = self.factor.half_solve(Z, transposed=True), self._uncertain(Z)
        of_noise = root if root.size else weights * np.sqrt(self.noise)
        return Errors(np.arange(self.operator.width), self.X, weights, of_noise)

    def covariance(self, Q: Data, n_jobs: int | None) -> Array:
        Z = self.whitened(Q, n_jobs)
        root = self._uncertain(Z)
        return self.kernel.gram(Q, FLOAT64, n_jobs) - Z @ Z.T + root @ root.T


class InducingPosterior(ExactPosterior):
    """The observations tell of the function only through its values at the centres.

    ``precision`` is the factor of the posterior precision of those values, whitened.
    """

    def __init__(self, kernel: ExactKernel, X: Data, factor: Factor, precision: Factor) -> None:
        super().__init__(kernel, X, np.zeros(X.shape[0]))
        self.factor, self.precision = factor, precision

    def _uncertain(self, whitened: Array) -> Array:
        return self.precision.half_solve(whitened)
