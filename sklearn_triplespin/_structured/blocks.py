"""Products with a matrix through the transforms of its blocks."""

from functools import partial
from typing import TypeAlias

import numpy as np

from .._backend import Backend, OutputMap
from .._backend.epilogue import DensePass, Epilogue, Stack
from .._utils.arrays import batch_rows, spans
from .._utils.typing import Array, DType
from .matrix import StructuredMatrix

# Some columns of the matrix, or ``slice(None)`` for all.
Features: TypeAlias = Array | slice


class Blocks:
    """A matrix on one float type and back end. The unstructured one has no blocks."""

    def __init__(self, matrix: StructuredMatrix, dtype: DType, backend: Backend) -> None:
        self.matrix, self.dtype, self.backend, self.family = matrix, dtype, backend, matrix.family
        self.n, self.m, self.count = matrix.block_size, matrix.block_rows, len(matrix.signs)
        # Seconds for one input row and one block, by the fused pass where there is one.
        byte = self.family.cost(backend.costs, self.n, min(self.m, matrix.n_rows))
        self.block_cost = self.n * dtype.itemsize * byte + backend.costs.block_setup
        # Blocks, then input rows, whose temporaries fit the cache together.
        self._group = batch_rows(self.n * dtype.itemsize)
        self.batch = max(self._group // max(self.count, 1), 1)
        self._factor: Array | None = None

    def part(self, first: int, stop: int) -> "Blocks":
        """For these matrix rows only, of which the first starts a block."""
        if stop - first == self.matrix.n_rows:
            return self
        return Blocks(self.matrix.rows(first, stop), self.dtype, self.backend)

    def dense_rows(self, first: int, stop: int, features: Features) -> Array:
        """These features of any run of matrix rows."""
        d, base = self.matrix.n_features, first - first % self.m
        if isinstance(features, slice) and d * -((base - stop) // self.m) < stop - first:
            return self.part(base, stop)._dense_columns()[:, first - base :].T
        width = d if isinstance(features, slice) else len(features)
        out = np.empty((stop - first, width), self.dtype)
        for low, high in spans(first, stop, self._group):
            base = low - low % self.m
            block, row = np.divmod(np.arange(low - base, high - base), self.m)
            draws = self.matrix.rows(base, high)
            rows = self.family.rows(self.backend, draws, block, row, self.dtype)
            out[low - first : high - first] = rows[:, :d][:, features]
        return out

    def _dense_columns(self) -> Array:
        """The transposed matrix, by a transform for each feature and block, not for each row."""
        d, k = self.matrix.n_features, self.matrix.n_rows
        out, run = np.empty((d, k), self.dtype), self.forward_pass(None).run
        output_map = OutputMap().in_epilogue_units(k, self.dtype)
        for low, high in spans(0, d, self.batch):
            run(np.eye(high - low, d, low, self.dtype), output_map.epilogue(out[low:high]))
        return out

    def _groups(self) -> list[tuple[int, int, Array, Array]]:
        """The rows of each group of blocks, its signs and its factor."""
        if self._factor is None:
            self._factor = self.family.prepare(self.matrix, self.dtype)
        size, signs = self.matrix.n_rows, self.matrix.signs
        return [
            (i * self.m, min(j * self.m, size), signs[i:j], self._factor[i:j])
            for i, j in spans(0, self.count, self._group)
        ]

    def forward_pass(self, feature_scales: Array | None) -> DensePass:
        """The family's fused pass where the back end has it, and else its ``forward``."""
        weights = None
        if feature_scales is not None:
            weights = np.zeros(self.n, self.dtype)
            with np.errstate(over="ignore"):
                weights[: len(feature_scales)] = feature_scales / self.n
        stack = Stack(self.matrix.signs, self.m, weights)
        unfused = DensePass(partial(self._forward, weights), self.batch)
        return self.family.fuse(self.backend, stack, self.matrix, self.dtype, unfused)

    def _forward(self, weights: Array | None, X: Array, epilogue: Epilogue) -> bool:
        d = X.shape[1]
        with np.errstate(all="ignore"):
            for low, high, signs, factor in self._groups():
                A = np.zeros((len(X), len(signs), self.n), self.dtype)
                np.multiply(X[:, None], 1 / self.n if weights is None else weights[:d], A[..., :d])
                A = self.family.forward(self.backend, A, signs, factor)
                Y = np.ascontiguousarray(A[..., : self.m]).reshape(len(X), -1)[:, : high - low]
                own = epilogue.of_matrix_rows(epilogue.first + low, epilogue.first + high)
                if not self.backend.activate(Y, own):
                    return False
        return True

    def add_adjoint(self, Y: Array, out: Array) -> None:
        """Add Y times the matrix to ``out``."""
        for low, high, signs, factor in self._groups():
            A = np.zeros((len(Y), len(signs), self.n), self.dtype)
            whole, rest = divmod(high - low, self.m)
            weights = Y[:, low:high] * (1 / self.n)
            A[:, :whole, : self.m] = weights[:, : whole * self.m].reshape(len(Y), whole, self.m)
            A[:, -1, :rest] = weights[:, whole * self.m :]
            A = self.family.adjoint(self.backend, A, signs, factor)[..., : out.shape[1]]
            out += A[:, 0] if len(signs) == 1 else A.sum(axis=1)
