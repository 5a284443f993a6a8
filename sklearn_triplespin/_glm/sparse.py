"""A sparse design. X stays sparse: only columns that are full anyway are centred."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from .._utils.arrays import FLOAT64, csr_parts, spans
from .._utils.typing import Array, Data
from .dense import SAMPLE_ROWS, find_centre
from .design import Design

# Above this density, BLAS on dense batches gives a Gram matrix sooner.
DENSE_ENOUGH = 0.2


def _in_float64(X: Data) -> Data:
    return sp.csr_array(csr_parts(X, 0, X.shape[0], FLOAT64), shape=X.shape)


def find_sparse_centre(X: Data) -> Array | None:
    """As ``find_centre``. A column that lies far from 0 is stored in every sampled row."""
    sample = X[:: X.shape[0] // SAMPLE_ROWS + 1].tocsr()
    columns, counts = np.unique(sample.indices, return_counts=True)
    full = columns[counts >= sample.shape[0]]
    if not full.size or (medians := find_centre(sample[:, full].toarray())) is None:
        return None
    centre = np.zeros(X.shape[1])
    centre[full] = medians
    return centre


class SparseDesign(Design):
    def __init__(self, X: Data, intercept: bool, centre: Array | None, n_jobs: int | None) -> None:
        X = _in_float64(X)
        if centre is not None:
            X = X - sp.csr_array(np.ones((X.shape[0], 1))) @ sp.csr_array(centre[None])
        super().__init__(X, intercept, n_jobs)
        self.centre, self._transposed = centre, X.T

    def _to_sketch(self) -> tuple[Data, Array | None]:
        return self.X, None

    def _batches(self, quick: bool) -> Iterator[tuple[slice, Data, Data]]:
        yield slice(None), self.X, self._transposed

    def _dense_rows(self, rows: Array) -> Array:
        return self.X[rows].toarray()

    def _with_data(self, data: Array) -> Data:
        return sp.csr_array((data, self.X.indices, self.X.indptr), shape=self.X.shape)

    def weighted_squares(self, R: Array) -> Array:
        # Repeated entries make this inexact, which a preconditioner may be.
        return (self._with_data(self.X.data**2).T @ R.T).T

    def row_products(self, scales: Array) -> Array:
        A = self._with_data(self.X.data * scales[self.X.indices])
        return (A @ A.T).toarray()

    def _weighted_gram(self, weights: Array) -> Array:
        """X' diag(weights) X."""
        X, native = self.X, self._native
        if native is None:
            weighted = self._with_data(X.data * np.repeat(weights, np.diff(X.indptr)))
            return (self._transposed @ weighted).toarray()
        half = np.zeros((self.n_features,) * 2)
        pairs = (X.nnz // self.n_rows + 1) ** 2
        for start, stop in spans(0, self.n_rows, max(2**26 // pairs, 1)):
            data, *indices = csr_parts(X, start, stop, FLOAT64)
            indices = [part.astype(np.int32, copy=False) for part in indices]
            native.kernels.half_gram_csr(native.isa, data, *indices, weights[start:stop], half)
        return half + half.T

    def gram(self, scales: Array) -> Array:
        if self.X.nnz > DENSE_ENOUGH / len(scales) ** 0.5 * self.n_rows * self.n_features:
            return super().gram(scales)
        K, d, width = len(scales), self.n_features, self.width
        gram = np.zeros((K, width, K, width))
        for k, j in itertools.combinations_with_replacement(range(K), 2):
            weights, block = scales[k] * scales[j], gram[k, :, j]
            block[:d, :d] = self._weighted_gram(weights)
            if self.intercept:
                block[d] = block[:, d] = self.weighted_rows(weights[None])[0]
        return gram.reshape(K * width, K * width).T
