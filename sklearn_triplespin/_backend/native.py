"""The back end on the compiled kernels. portable.py documents the shared methods."""

import functools
from types import ModuleType
from typing import NamedTuple

import numpy as np

from .._utils.arrays import aligned
from .._utils.typing import Array, DType
from .costs import NATIVE_COSTS
from .logistic import NativeLogistic
from .readout import Sink
from .search import NativeSearch


@functools.lru_cache(maxsize=8)
def _roots(n: int, dtype: DType) -> Array:
    """The root of each split of z^n - i; see _backend/src/convolution.hpp."""
    levels, angles = [np.zeros(1)], np.array([np.pi / 4])
    while len(angles) < n * dtype.itemsize // 64:
        levels.append(angles)
        angles = np.column_stack([angles, angles + np.pi]).ravel() / 2
    return np.exp(1j * np.concatenate(levels)).view(np.float64).astype(dtype)


class Stack(NamedTuple):
    """What the fused passes of all families take."""

    signs: Array
    block_rows: int
    # Multiplies D1 in place of the normalising 1 / n.
    input_weights: Array | None
    # Whether a block may compute only its first rows, which rounds differently.
    prune: bool


class NativeBackend(NativeLogistic, NativeSearch):
    name, costs = "native", NATIVE_COSTS

    # Seconds for each byte of a vector or a dense row; see routes.py.
    butterfly_cost = 7e-12
    product_cost = 5e-12
    sparse_cost = 4e-11
    convolution_cost = 4e-11
    activation_cost = 2e-10

    def __init__(self, kernels: ModuleType, isa: str) -> None:
        self.kernels = kernels
        self.isa = isa

    def flip(self, A: Array, signs: Array) -> None:
        self.kernels.flip(self.isa, A.reshape(-1, A.shape[2]), signs)

    def hadamard(self, A: Array, signs: Array | None) -> None:
        self.kernels.hadamard(self.isa, A.reshape(-1, A.shape[2]), signs)

    def spin(self, X: Array, stack: Stack, weights: Array | None, sink: Sink) -> bool:
        """All three factors of a Hadamard family and the activation, in one pass."""
        return self.kernels.spin(self.isa, X, *stack, weights, sink)

    def tabulate(self, circulant_columns: Array, n: int, dtype: DType) -> Array:
        """The n x n corners of circulant matrices, as ``spin_toeplitz`` takes them."""
        table = aligned((len(circulant_columns), 4 * n), dtype)
        np.multiply(circulant_columns[:, :n], n**0.5, out=table[:, :n], dtype=dtype)
        np.multiply(circulant_columns[:, -n:], -(n**0.5), out=table[:, n : 2 * n], dtype=dtype)
        self.kernels.tabulate(self.isa, table, _roots(n, dtype))
        return table

    def spin_toeplitz(
        self, X: Array, stack: Stack, table: Array, mirrored: bool, sink: Sink
    ) -> bool:
        """The same single pass for G D2 H D1."""
        roots = _roots(table.shape[1] // 4, X.dtype)
        return self.kernels.spin_toeplitz(self.isa, X, *stack[:3], table, roots, mirrored, sink)

    def empty_columns(self, n_features: int, n_rows: int, dtype: DType) -> Array:
        line = 64 // dtype.itemsize
        return aligned((n_features, -(-n_rows // line) * line), dtype, np.zeros)

    def copy(self, source: Array, out: Array) -> None:
        if source.strides[0] == source.itemsize:
            self.kernels.transpose(self.isa, source.T, out)
        else:
            out[...] = source

    def pack(self, columns: Array) -> Array:
        n_features, size = columns.shape
        panel_bytes = min(max(1 << (size * columns.itemsize - 1).bit_length(), 64), 256)
        width = panel_bytes // columns.itemsize
        shape = (-(-size // width), n_features, width)
        panels = aligned(shape, columns.dtype, np.zeros)
        for panel, first in zip(panels, range(0, size, width), strict=True):
            self.copy(columns[:, first : first + width], panel[:, : size - first])
        return panels

    def product(self, X: Array, tile: Array, sink: Sink) -> bool:
        return self.kernels.product(self.isa, X, tile, sink)

    def product_csr(
        self, data: Array, indices: Array, indptr: Array, tile: Array, sink: Sink
    ) -> bool:
        return self.kernels.product_csr(self.isa, data, indices, indptr, tile, sink)

    def activate(self, Y: Array, sink: Sink) -> bool:
        return self.kernels.activate(self.isa, Y, sink)
