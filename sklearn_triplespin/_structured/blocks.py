"""Products with a matrix through the fast transforms of its blocks."""

import copy

import numpy as np

from .._backend.native import NativeBackend, Stack
from .._backend.readout import Sink
from .._backend.selection import Backend
from .._utils.arrays import batch_rows, spans
from .._utils.typing import Array, DType
from .families import FAMILIES
from .matrix import StructuredMatrix


class Blocks:
    """A structured matrix made ready for one float type and back end.

    Ranges of matrix rows start on a block, except in ``columns``.
    """

    def __init__(
        self,
        matrix: StructuredMatrix,
        dtype: DType,
        backend: Backend,
        feature_scales: Array | None,
        ordered: bool,
    ) -> None:
        self.matrix, self.dtype, self.backend = matrix, dtype, backend
        self.family = FAMILIES[matrix.structure]
        self.n, self.m = matrix.block_size, matrix.block_rows
        self.ordered, self._feature_scales = ordered, feature_scales
        self._input_weights: Array | None = None
        self._held = slice(0, len(matrix.signs))
        self._factors: dict[bool, Array | None] = {}
        # Blocks, then input rows, whose temporaries fit the cache together.
        self.group = batch_rows(self.n * dtype.itemsize)
        self.batch = max(self.group // len(matrix.signs), 1)

    @property
    def input_weights(self) -> Array | None:
        """Made on first use: a few sparse rows take less time than this does."""
        if self._input_weights is None and self._feature_scales is not None:
            weights = np.zeros(self.n, self.dtype)
            with np.errstate(over="ignore"):
                weights[: self.matrix.n_features] = self._feature_scales / self.n
            self._input_weights = weights
        return self._input_weights

    def part(self, first: int, stop: int) -> "Blocks":
        """For these matrix rows only, since prepared blocks are larger than stored ones."""
        if self._covering(first, stop) == self._held:
            return self
        part = copy.copy(self)
        part._held, part._factors = self._covering(first, stop), {}
        return part

    def _select(self, first: int, stop: int, fused: bool = False) -> tuple[Array, Array | None]:
        """The signs and the factor of the blocks of these rows."""
        matrix, blocks = self.matrix, self._covering(first, stop)
        if fused not in self._factors:
            stored = matrix.gaussians[self._held], self.n, matrix.ripple, self.dtype
            if fused and isinstance(self.backend, NativeBackend):
                self._factors[fused] = self.family.prepare_fused(self.backend, *stored)
            else:
                self._factors[fused] = self.family.prepare(*stored)
        factor, base = self._factors[fused], self._held.start
        if factor is not None and len(factor) > 1:
            factor = factor[blocks.start - base : blocks.stop - base]
        return matrix.signs[blocks], factor

    def _covering(self, first: int, stop: int) -> slice:
        return slice(first // self.m, -(-stop // self.m))

    def _forward(self, X: Array, first: int, stop: int, weights: Array | None = None) -> Array:
        signs, factor = self._select(first, stop)
        A = np.zeros((len(X), len(signs), self.n), self.dtype)
        np.multiply(
            X[:, None],
            1 / self.n if weights is None else weights[: X.shape[1]],
            out=A[..., : X.shape[1]],
        )
        A = self.family.forward(self.backend, A, signs, factor)
        return A[..., : self.m].reshape(len(X), -1)[:, : stop - first]

    def project(self, X: Array, sink: Sink) -> bool:
        """Send X times the sink's matrix rows to it; say whether all were finite."""
        first, stop = sink.first, sink.first + sink.size
        if isinstance(self.backend, NativeBackend):
            signs, factor = self._select(first, stop, fused=True)
            return self.family.fused(
                self.backend,
                X,
                Stack(signs, self.m, self.input_weights, not self.ordered),
                factor,
                sink,
            )
        with np.errstate(all="ignore"):
            for low, high in spans(first, stop, self.group * self.m):
                Y = self._forward(X, low, high, self.input_weights)
                if not self.backend.activate(Y, sink._replace(first=low, size=high - low)):
                    return False
        return True

    def add_adjoint(self, Y: Array, first: int, out: Array) -> None:
        """Add Y times the matrix rows from ``first`` on to ``out``."""
        for low, high in spans(0, Y.shape[1], self.group * self.m):
            signs, factor = self._select(first + low, first + high)
            A = np.zeros((len(Y), len(signs), self.n), self.dtype)
            whole, rest = divmod(high - low, self.m)
            weights = Y[:, low:high] * (1 / self.n)
            A[:, :whole, : self.m] = weights[:, : whole * self.m].reshape(len(Y), whole, self.m)
            A[:, -1, :rest] = weights[:, whole * self.m :]
            A = self.family.adjoint(self.backend, A, signs, factor)[..., : out.shape[1]]
            out += A[:, 0] if len(signs) == 1 else A.sum(axis=1)

    def columns(self, first: int, stop: int, features: Array | None) -> Array:
        """Matrix rows ``[first, stop)``, transposed; only ``features``, if given.

        Takes a transform for each row, or for each feature and block if that is less.
        """
        d = self.matrix.n_features
        wanted = np.arange(d) if features is None else features
        blocks = self._covering(first, stop)
        if len(wanted) * (blocks.stop - blocks.start) < stop - first:
            base = blocks.start * self.m
            result = np.empty((len(wanted), stop - base), self.dtype)
            for low, high in spans(base, stop, self.group * self.m):
                part = self.part(low, high)
                for i, j in spans(0, len(wanted), self.batch):
                    units = np.zeros((j - i, d), self.dtype)
                    units[np.arange(j - i), wanted[i:j]] = 1
                    result[i:j, low - base : high - base] = part._forward(units, low, high)
            return result[:, first - base :]
        rows = np.empty((stop - first, len(wanted)), self.dtype)
        for low, high in spans(first, stop, self.group):
            block, row = np.divmod(np.arange(low, high), self.m)
            A = self.family.rows(self.backend, self.matrix, block, row, self.dtype)
            rows[low - first : high - first] = A[:, :d] if features is None else A[:, features]
        return rows.T
