"""The back end on the compiled kernels. portable.py documents the shared methods."""

from types import ModuleType

import numpy as np

from .._typing import Array
from .readout import Sink
from .rows import aligned


class NativeBackend:
    name = "native"

    # Seconds for each byte of a vector or a dense row; see routes.py.
    butterfly_cost = 7e-12
    product_cost = 5e-12
    sparse_cost = 4e-11
    activation_cost = 2e-10

    def __init__(self, kernels: ModuleType, isa: str) -> None:
        self.kernels = kernels
        self.isa = isa

    def flip(self, A: Array, signs: Array) -> None:
        self.kernels.flip(self.isa, A.reshape(-1, A.shape[2]), signs)

    def hadamard(self, A: Array, signs: Array | None) -> None:
        self.kernels.hadamard(self.isa, A.reshape(-1, A.shape[2]), signs)

    def spin(
        self, X: Array, signs: Array, weights: Array | None, block_rows: int, sink: Sink
    ) -> bool:
        """All three factors of a Hadamard family and the activation, in one pass."""
        return self.kernels.spin(self.isa, X, signs, weights, block_rows, sink)

    def pack(self, columns: Array, *, sparse: bool) -> Array:
        n_features, size = columns.shape
        panel_bytes = min(max(1 << (size * columns.itemsize - 1).bit_length(), 64), 256)
        width = panel_bytes // columns.itemsize
        shape = (-(-size // width), n_features, width)
        panels = aligned(shape, columns.dtype, np.zeros)
        for panel, first in zip(panels, range(0, size, width), strict=True):
            panel[:, : size - first] = columns[:, first : first + width]
        return panels

    def product(self, X: Array, tile: Array, sink: Sink) -> bool:
        return self.kernels.product(self.isa, X, tile, sink)

    def product_csr(
        self, data: Array, indices: Array, indptr: Array, tile: Array, sink: Sink
    ) -> bool:
        return self.kernels.product_csr(self.isa, data, indices, indptr, tile, sink)

    def activate(self, Y: Array, sink: Sink) -> bool:
        return self.kernels.activate(self.isa, Y, sink)
