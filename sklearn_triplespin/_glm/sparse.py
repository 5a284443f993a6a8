"""Sparse rows, in float64."""

import itertools
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._backend import current_backend
from .._utils.arrays import FLOAT64, csr_parts
from .._utils.typing import Array, Data, DType
from .rows import ArrayRows

# Above this density, BLAS on dense batches gives a Gram matrix sooner.
DENSE_ENOUGH = 0.2


class SparseRows(ArrayRows):
    def __init__(self, X: Data, *others: Any) -> None:
        super().__init__(sp.csr_array(csr_parts(X, 0, X.shape[0], FLOAT64), X.shape), *others)
        if (centre := self.columns.centre) is not None:
            self.X = self.X - sp.csr_array(np.ones((self.n_rows, 1))) @ sp.csr_array(centre[None])
        self.n_entries, self._transposed = self.X.nnz, self.X.T

    @cached_property
    def design_columns(self) -> Data:
        """The design, with the intercept's column, as CSC without repeated entries."""
        columns, n = self.X.tocsc(), self.n_rows
        if self.columns.intercept:  # SciPy's hstack takes as long again as the transposition
            parts = (
                np.append(columns.data, np.ones(n)),
                np.append(columns.indices, np.arange(n)),
                np.append(columns.indptr, columns.nnz + n),
            )
            columns = sp.csc_array(parts, (n, self.columns.width))
        columns.sum_duplicates()
        return columns

    def _batches(self, dtype: DType) -> Iterator[tuple[slice, Data, Data]]:
        yield slice(None), self.X, self._transposed

    def dense_rows(self, rows: Array) -> Array:
        return self.X[rows].toarray()

    def some_features(self, features: Array) -> Data:
        return self.X[:, features]

    def _to_sketch(self) -> tuple[Data, Array | None]:
        return self.X, None

    def _with_data(self, data: Array) -> Data:
        return sp.csr_array((data, self.X.indices, self.X.indptr), shape=self.X.shape)

    def weighted_squares(self, R: Array) -> Array:
        # Repeated entries make this inexact, which a preconditioner may be.
        return (self._with_data(self.X.data**2).T @ R.T).T

    def row_products(self, scales: Array) -> Array:
        A = self._with_data(self.X.data * scales[self.X.indices])
        return (A @ A.T).toarray()

    def gram(self, scales: Array) -> Array:
        K, d, width = len(scales), self.columns.n_features, self.columns.width
        if self.X.nnz > DENSE_ENOUGH / K**0.5 * self.n_rows * d:
            return super().gram(scales)
        gram = np.zeros((K, width, K, width))
        for k, j in itertools.combinations_with_replacement(range(K), 2):
            weights, block = scales[k] * scales[j], gram[k, :, j]
            block[:d, :d] = current_backend().weighted_gram_csr(self.X, weights)
            if self.columns.intercept:
                block[d] = block[:, d] = self.weighted_sum(weights[None])[0]
        return gram.reshape(K * width, K * width).T
