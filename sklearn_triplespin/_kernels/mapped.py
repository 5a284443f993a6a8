"""Exact kernels that see the rows only through one map: map them, and use the inner kernel."""

from collections.abc import Iterator

import numpy as np

from .._utils.arrays import spans
from .._utils.typing import Array, Data, DType
from .maps import RowMap
from .parse import Kernel
from .tiles import ExactKernel, KernelOperator

# The most entries of mapped rows that a product holds at once.
_BATCH_ENTRIES = 2**20


class MappedKernel(ExactKernel):
    def __init__(self, kernel: Kernel, row_map: RowMap, inner: ExactKernel) -> None:
        super().__init__(kernel, inner.entry_cost)
        self.map, self.inner = row_map, inner

    def batches(self, X: Data) -> Iterator[tuple[slice, Array]]:
        """Runs of rows, and their images."""
        for start, stop in spans(0, X.shape[0], max(_BATCH_ENTRIES // self.map.width, 1)):
            yield slice(start, stop), self.map.image(X[start:stop])

    def tile(self, Q: Data, X: Data) -> Array:
        return self.inner.tile(self.map.image(Q), self.map.image(X))

    def suits_float32(self, X: Data) -> bool:
        return self.inner.suits_float32(self.map.image(X))

    def gram(self, X: Data, dtype: DType, n_jobs: int | None) -> Array:
        return self.inner.gram(self.map.image(X), dtype, n_jobs)

    def diagonal(self, X: Data) -> Array:
        return np.concatenate([self.inner.diagonal(U) for _, U in self.batches(X)])

    def operator(self, centres: Data) -> KernelOperator:
        return MappedOperator(self, centres)


class MappedOperator(KernelOperator):
    """``centres`` are the rows as they came, and ``inner`` holds their images."""

    kernel: MappedKernel

    def __init__(self, kernel: MappedKernel, centres: Data) -> None:
        super().__init__(kernel, centres)
        self.inner = kernel.inner.operator(kernel.map.image(centres))

    def times(self, X: Data, W: Array, n_jobs: int | None) -> Array:
        out = np.empty((len(W), X.shape[0]), W.dtype)
        for rows, U in self.kernel.batches(X):
            out[:, rows] = self.inner.times(U, W, n_jobs)
        return out

    def adjoint(self, X: Data, R: Array, n_jobs: int | None) -> Array:
        out = np.zeros((len(R), self.width), R.dtype)
        for rows, U in self.kernel.batches(X):
            out += self.inner.adjoint(U, R[:, rows], n_jobs)
        return out

    def write(self, X: Data, out: Array, n_jobs: int | None) -> Array:
        for rows, U in self.kernel.batches(X):
            self.inner.write(U, out[rows], n_jobs)
        return out
