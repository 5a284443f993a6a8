"""The families of square blocks, each standing in for n x n independent N(0, 1).

``forward`` and ``adjoint`` take A of shape (rows, blocks, n), which they overwrite,
and return n times the product: callers divide first, so that no sum overflows early.
``signs[:, i]`` holds the bits of D(i + 1), and ``factor`` is what ``prepare`` returned.
``fused`` is ``forward`` and the activation in one native pass, on what
``prepare_fused`` returned, and ``cost`` is its seconds for each byte of a block.
``rows`` gives single rows of the blocks, in order.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from .._backend.native import NativeBackend, Stack
from .._backend.readout import Sink
from .._backend.selection import Backend
from .._utils.typing import Array, DType

_RIPPLE_PERIOD = 256


@functools.cache
def _ripple(n: int) -> Array:
    """Weights within 12 / n of 1, with mean square 1 and no rational relation.

    Signs alone put the entries of a block on a lattice, so about 2.4 / n of them are
    exactly 0, and a kernel estimate between points far apart along one feature
    tends to that share instead of 0. A ripple as wide as the lattice fills it in.
    """
    weights = 1 + 12 / n * np.cos(np.arange(min(n, _RIPPLE_PERIOD)))
    return (weights / np.sqrt(np.mean(weights**2))).astype(np.float32)


@dataclass(frozen=True)
class Hadamard:
    """sqrt(n) H D3 H D2 H D1, or with Dg = D3 diag(gaussians) in place of D3."""

    gaussian: bool
    n_signs = 3

    def n_gaussians(self, n: int) -> int:
        return n if self.gaussian else 0

    def prepare(self, gaussians: Array, n: int, ripple: bool, dtype: DType) -> Any:
        """The weights beside D3: a row a block, one short row for all, or None."""
        if self.gaussian:
            return gaussians.astype(dtype, copy=False)
        return _ripple(n).astype(dtype)[None] if ripple else None

    def prepare_fused(
        self, native: NativeBackend, gaussians: Array, n: int, ripple: bool, dtype: DType
    ) -> Any:
        return self.prepare(gaussians, n, ripple, dtype)

    def fused(self, native: NativeBackend, X: Array, stack: Stack, factor: Any, sink: Sink) -> bool:
        return native.spin(X, stack, factor, sink)

    def cost(self, backend: Backend, n: int, pruned: bool) -> float:
        return (2.2 if pruned else 3) * (math.log2(n) + 5) * backend.butterfly_cost

    def forward(self, backend: Backend, A: Array, signs: Array, factor: Any) -> Array:
        backend.hadamard(A, signs[:, 0])
        backend.hadamard(A, signs[:, 1])
        self.weigh(A, factor)
        backend.hadamard(A, signs[:, 2])
        return A

    def adjoint(self, backend: Backend, A: Array, signs: Array, factor: Any) -> Array:
        backend.hadamard(A, None)
        self.weigh(A, factor)
        backend.hadamard(A, signs[:, 2])
        backend.hadamard(A, signs[:, 1])
        backend.flip(A, signs[:, 0])
        return A

    def rows(self, backend: Backend, matrix: Any, block: Array, row: Array, dtype: DType) -> Array:
        n = matrix.block_size
        A = np.zeros((1, len(row), n), dtype)
        A[0, np.arange(len(row)), row] = 1 / n
        factor = self.prepare(matrix.gaussians[block], n, matrix.ripple, dtype)
        return self.adjoint(backend, A, matrix.signs[block], factor)[0]

    @staticmethod
    def weigh(A: Array, weights: Array | None) -> None:
        if weights is not None:
            periods = A.reshape(*A.shape[:2], -1, weights.shape[1])
            periods *= weights[:, None]


@dataclass(frozen=True)
class Convolution:
    """G D2 H D1, with G the top left corner of a circulant matrix.

    ``first_column`` maps a block's Gaussians to the first column of that matrix.
    ``mirrored`` reverses the order of G's columns.
    """

    first_column: Callable[[Array], Array]
    every_diagonal_free: bool = False
    mirrored: bool = False
    n_signs = 2

    def n_gaussians(self, n: int) -> int:
        return 2 * n - 1 if self.every_diagonal_free else n

    def prepare(self, gaussians: Array, n: int, ripple: bool, dtype: DType) -> Any:
        """The eigenvalues of each circulant matrix, times sqrt(n) over its size."""
        column = self.first_column(gaussians).astype(dtype)
        spectra = scipy.fft.rfft(column, norm="forward")
        spectra *= n**0.5
        return spectra

    def prepare_fused(
        self, native: NativeBackend, gaussians: Array, n: int, ripple: bool, dtype: DType
    ) -> Any:
        return native.tabulate(self.first_column(gaussians), n, dtype)

    def fused(self, native: NativeBackend, X: Array, stack: Stack, factor: Any, sink: Sink) -> bool:
        return native.spin_toeplitz(X, stack, factor, self.mirrored, sink)

    def cost(self, backend: Backend, n: int, pruned: bool) -> float:
        return (math.log2(n) + 5) * (backend.butterfly_cost + backend.convolution_cost)

    def forward(self, backend: Backend, A: Array, signs: Array, factor: Any) -> Array:
        backend.hadamard(A, signs[:, 0])
        backend.flip(A, signs[:, 1])
        return self._convolve(A[..., ::-1] if self.mirrored else A, factor)

    def adjoint(self, backend: Backend, A: Array, signs: Array, factor: Any) -> Array:
        A = self._convolve(A, factor.conj())
        A = np.ascontiguousarray(A[..., ::-1] if self.mirrored else A)
        backend.hadamard(A, signs[:, 1])
        backend.flip(A, signs[:, 0])
        return A

    def rows(self, backend: Backend, matrix: Any, block: Array, row: Array, dtype: DType) -> Array:
        """A row of G is a run of its diagonals, so this takes no FFT."""
        n, first = matrix.block_size, block[0]
        column = self.first_column(matrix.gaussians[first : block[-1] + 1])
        diagonals = np.hstack([column[:, 1 - n :], column[:, :n]])
        runs = sliding_window_view(diagonals, n, axis=1)[..., :: 1 if self.mirrored else -1]
        A = np.multiply(runs[block - first, row], n**-0.5, dtype=dtype, order="C")[None]
        backend.hadamard(A, matrix.signs[block, 1])
        backend.flip(A, matrix.signs[block, 0])
        return A[0]

    @staticmethod
    def _convolve(A: Array, spectra: Array) -> Array:
        size = 2 * (spectra.shape[1] - 1)
        product = scipy.fft.rfft(A, size)
        product *= spectra
        return scipy.fft.irfft(product, size, norm="forward", overwrite_x=True)[..., : A.shape[2]]


def _circulant(g: Array) -> Array:
    """G[i, j] = g[(i - j) mod n]."""
    return g


def _skew_circulant(g: Array) -> Array:
    """G[i, j] = g[i - j] on and below the diagonal, and -g[n + i - j] above it."""
    return np.hstack([g, -g])


def _toeplitz(g: Array) -> Array:
    """G[i, j] = g[n - 1 + i - j]; mirrored, that is Hankel's g[i + j]."""
    n = (g.shape[1] + 1) // 2
    return np.hstack([g[:, n - 1 :], np.zeros_like(g[:, :1]), g[:, : n - 1]])


Family: TypeAlias = Hadamard | Convolution

FAMILIES: dict[str, Family] = {
    "hadamard": Hadamard(gaussian=False),
    "hadamard_gaussian": Hadamard(gaussian=True),
    "circulant": Convolution(_circulant),
    "skew_circulant": Convolution(_skew_circulant),
    "toeplitz": Convolution(_toeplitz, every_diagonal_free=True),
    "hankel": Convolution(_toeplitz, every_diagonal_free=True, mirrored=True),
}
# The unstructured baseline has no blocks: its Gaussians are its entries.
DENSE = "gaussian"
STRUCTURES = (*FAMILIES, DENSE)
