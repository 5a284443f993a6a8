"""The back end on the compiled routines. interface.py documents the methods."""

import functools
from types import ModuleType

import numpy as np
from scipy.linalg import block_diag

from .._utils.arrays import aligned, batch_rows, is_ready, spans
from .._utils.typing import Array, DType
from .box import NativeBox
from .cells import NativeCells
from .contraction import Kind, NativeContraction, block_operand, panel_operand
from .costs import NATIVE_COSTS
from .epilogue import Activation, DensePass, Epilogue, Stack
from .formula import Formula
from .gaussian_process import NativeGaussianProcess
from .hashing import NativeHashing
from .interface import Backend
from .lasso import NativeLasso
from .logistic import NativeLogistic
from .scan import NativeScan

_LINE_BYTES, _PANEL_BYTES = 64, 256
# A tile of up to so many features and rows leaves most lanes of a vector idle, so the product
# takes _JOINED input rows as one. With fewer input rows than the last, that is not repaid.
_NARROW_FEATURES, _NARROW_ROWS, _JOINED, _FEWEST_TO_JOIN = 16, 3, 8, 2**14


@functools.lru_cache(maxsize=8)
def _roots(n: int, dtype: DType) -> Array:
    """The root of each split of z^n - i; see _backend/src/convolution.hpp."""
    levels, angles = [np.zeros(1)], np.array([np.pi / 4])
    while len(angles) < n * dtype.itemsize // _LINE_BYTES:
        levels.append(angles)
        angles = np.column_stack([angles, angles + np.pi]).ravel() / 2
    return np.exp(1j * np.concatenate(levels)).view(np.float64).astype(dtype)


class NativeBackend(
    NativeCells,
    NativeContraction,
    NativeBox,
    NativeGaussianProcess,
    NativeLasso,
    NativeLogistic,
    NativeScan,
    NativeHashing,
    Backend,
):
    """``prune`` lets a block compute only its first rows, which rounds differently."""

    def __init__(self, routines: ModuleType, isa: str, prune: bool = True) -> None:
        super().__init__("native", costs=NATIVE_COSTS)
        self.routines, self.isa, self._prune = routines, isa, prune

    def describe(self) -> dict[str, str]:
        return super().describe() | {"instruction set": self.isa}

    def ordered(self) -> Backend:
        return NativeBackend(self.routines, self.isa, prune=False)

    def flip(self, A: Array, signs: Array) -> None:
        self.routines.flip(self.isa, A.reshape(-1, A.shape[2]), signs)

    def hadamard(self, A: Array, signs: Array | None) -> None:
        self.routines.hadamard(self.isa, A.reshape(-1, A.shape[2]), signs)

    def hadamard_pass(self, stack: Stack, weights: Array, plain: DensePass) -> DensePass:
        blocks = *stack, self._prune, weights if weights.size else None
        return DensePass(
            lambda X, epilogue: self.routines.spin(self.isa, X, *blocks, epilogue),
            operand=block_operand(Kind.HADAMARD, blocks, stack.block_rows),
        )

    def convolution_pass(
        self, stack: Stack, columns: Array, mirrored: bool, dtype: DType, plain: DensePass
    ) -> DensePass:
        n = 8 * stack.signs.shape[2]
        table, roots = aligned((len(columns), 4 * n), dtype), _roots(n, dtype)
        np.multiply(columns[:, :n], n**0.5, out=table[:, :n], dtype=dtype)
        np.multiply(columns[:, -n:], -(n**0.5), out=table[:, n : 2 * n], dtype=dtype)
        self.routines.tabulate(self.isa, table, roots)
        blocks = *stack, table, roots, mirrored
        return DensePass(
            lambda X, epilogue: self.routines.spin_toeplitz(self.isa, X, *blocks, epilogue),
            operand=block_operand(Kind.TOEPLITZ, blocks, stack.block_rows),
        )

    def empty_columns(self, n_features: int, n_rows: int, dtype: DType) -> Array:
        line = _LINE_BYTES // dtype.itemsize
        return aligned((n_features, -(-n_rows // line) * line), dtype, np.zeros)

    def copy(self, source: Array, out: Array) -> None:
        transposing = source.strides[0] == out.strides[1] == out.itemsize
        if transposing and out.dtype.char in "fd" and is_ready(source, out.dtype):
            self.routines.transpose(self.isa, source.T, out)
        else:
            out[...] = source

    def product_pass(self, tile: Array) -> DensePass:
        plain = self._panel_product(tile)
        if len(tile) > _NARROW_FEATURES or tile.shape[1] > _NARROW_ROWS:
            return plain

        def run(X: Array, epilogue: Epilogue) -> bool:
            flat = X.flags.c_contiguous and epilogue.out.flags.c_contiguous
            linear = (
                epilogue.activation is Activation.LINEAR and epilogue.size == epilogue.out.shape[1]
            )
            if len(X) < _FEWEST_TO_JOIN or not (flat and linear):
                return plain.run(X, epilogue)
            n, joined = len(X) // _JOINED, self._panel_product(block_diag(*[tile] * _JOINED))
            out = epilogue.out[: n * _JOINED].reshape(n, -1)
            scales = np.tile(epilogue.scales, _JOINED)
            wide = epilogue._replace(out=out, scales=scales, size=len(scales))
            last = epilogue.of_input_rows(len(X) - _JOINED, len(X))
            finite = joined.run(X[: n * _JOINED].reshape(n, -1), wide)
            return finite and plain.run(X[-_JOINED:], last)

        return plain._replace(run=run)

    def _panel_product(self, tile: Array) -> DensePass:
        rounded = 1 << (tile.shape[1] * tile.itemsize - 1).bit_length()
        panels = self._panels(tile, min(max(rounded, _LINE_BYTES), _PANEL_BYTES))
        return DensePass(
            lambda X, epilogue: self.routines.product(self.isa, X, panels, epilogue),
            operand=panel_operand(Kind.DENSE, panels),
        )

    def kernel_pass(self, centres: Array, formula: Formula) -> DensePass:
        panels = self._panels(centres.T, _PANEL_BYTES)
        return DensePass(
            lambda X, epilogue: self.routines.kernel_tile(self.isa, X, panels, *formula, epilogue),
            operand=panel_operand(Kind.KERNEL, panels, *formula),
        )

    def _panels(self, tile: Array, row_bytes: int) -> Array:
        (n_features, size), width = tile.shape, row_bytes // tile.itemsize
        panels = aligned((-(-size // width), n_features, width), tile.dtype, np.zeros)
        for panel, first in zip(panels, range(0, size, width), strict=True):
            # In batches, or Ctrl-C would wait until the system has supplied the whole panel.
            for low, high in spans(0, n_features, batch_rows(width * tile.itemsize)):
                self.copy(tile[low:high, first : first + width], panel[low:high, : size - first])
        return panels

    def product_csr(
        self, data: Array, indices: Array, indptr: Array, tile: Array, epilogue: Epilogue
    ) -> bool:
        return self.routines.product_csr(self.isa, data, indices, indptr, tile, epilogue)

    def activate(self, Y: Array, epilogue: Epilogue) -> bool:
        return self.routines.activate(self.isa, Y, epilogue)
