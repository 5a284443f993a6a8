"""The families of square blocks, each standing in for n x n independent N(0, 1).

To add one, subclass ``Family`` with ``forward`` and ``adjoint``, and name it in ``FAMILIES``.

References
----------
Choromanski et al. (2016), "TripleSpin - a generic compact paradigm for fast machine
learning computations".
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view

from .._backend import Backend
from .._backend.costs import Costs
from .._backend.epilogue import DensePass, Stack
from .._utils.typing import Array, DType

_RIPPLE_PERIOD = 256
# Loading, flipping and storing a block take as long as this many stages of butterflies.
_EXTRA_STAGES = 5
# A fused pass skips the last rows of a block of which no more than this share is kept.
_PRUNED_BELOW = 1 / 4

# A StructuredMatrix, for its block_size, signs, gaussians and ripple.
Draws: TypeAlias = Any


class Family:
    """What a family defines, with defaults that work on every back end."""

    # The diagonals of random signs in a block.
    n_signs = 3
    # Without the ripple, a block is sqrt(n) times an orthogonal matrix. Other rows are Gaussian.
    orthogonal = False
    # Without the ripple, the entries lie on a lattice.
    discrete = False
    # A block is H W D3 H D2 H D1, where ``prepare`` gives the diagonal W; see cache.py.
    three_hadamards = False

    def n_gaussians(self, n: int) -> int:
        return 0

    def prepare(self, draws: Draws, dtype: DType) -> Array:
        """The ``factor`` that ``forward`` and ``adjoint`` take, with a row for each block."""
        return draws.gaussians.astype(dtype, copy=False)

    def forward(self, backend: Backend, A: Array, signs: Array, factor: Array) -> Array:
        """n times each block's product with A, of shape (rows, blocks, n). May overwrite A.

        ``signs[:, i]`` holds the bits of D(i + 1).
        Callers divide by n first, so that no sum overflows early.
        """
        raise NotImplementedError

    def adjoint(self, backend: Backend, A: Array, signs: Array, factor: Array) -> Array:
        """The same for the transposed blocks."""
        raise NotImplementedError

    def rows(self, backend: Backend, draws: Draws, block: Array, row: Array, dtype: DType) -> Array:
        """Row ``row[i]`` of block ``block[i]``, for each i."""
        A = np.zeros((1, len(row), draws.block_size), dtype)
        A[0, np.arange(len(row)), row] = 1 / draws.block_size
        return self.adjoint(backend, A, draws.signs[block], self.prepare(draws, dtype)[block])[0]

    def fuse(
        self, backend: Backend, stack: Stack, draws: Draws, dtype: DType, plain: DensePass
    ) -> DensePass:
        """A quicker pass than ``plain``, which is made of ``forward``, if the back end has one."""
        return plain

    def cost(self, costs: Costs, n: int, kept_rows: int) -> float:
        """Seconds for each byte of a block's input."""
        return self.n_signs * (math.log2(n) + _EXTRA_STAGES) * costs.butterfly_byte


@functools.cache
def _ripple(n: int) -> Array:
    """Weights within 12 / n of 1, with mean square 1 and no rational relation.

    Signs alone put the entries of a block on a lattice, so about 2.4 / n of them are
    exactly 0, and a kernel estimate between points far apart along one feature
    tends to that share instead of 0. A ripple as wide as the lattice fills it in.
    """
    weights = 1 + 12 / n * np.cos(np.arange(min(n, _RIPPLE_PERIOD)))
    return (weights / np.sqrt(np.mean(weights**2))).astype(np.float32)


def weigh(A: Array, weights: Array) -> None:
    """Multiply each block of A by its row of weights, repeated. Empty rows stand for ones."""
    if weights.size:
        periods = A.reshape(*A.shape[:2], -1, weights.shape[1])
        periods *= weights[:, None]


class Hadamard(Family):
    """sqrt(n) H D3 H D2 H D1, or with Dg = D3 diag(gaussians) in place of D3."""

    three_hadamards = True

    def __init__(self, gaussian: bool) -> None:
        self.gaussian = gaussian
        self.orthogonal = self.discrete = not gaussian

    def n_gaussians(self, n: int) -> int:
        return n if self.gaussian else 0

    def prepare(self, draws: Draws, dtype: DType) -> Array:
        if self.gaussian or not draws.ripple:
            return super().prepare(draws, dtype)
        weights = _ripple(draws.block_size).astype(dtype)
        return np.broadcast_to(weights, (len(draws.signs), len(weights)))

    def fuse(
        self, backend: Backend, stack: Stack, draws: Draws, dtype: DType, plain: DensePass
    ) -> DensePass:
        weights = self.prepare(draws, dtype)
        return backend.hadamard_pass(stack, weights if self.gaussian else weights[:1], plain)

    def cost(self, costs: Costs, n: int, kept_rows: int) -> float:
        share = costs.pruned_ratio if kept_rows <= n * _PRUNED_BELOW else 1
        return share * super().cost(costs, n, kept_rows)

    def forward(self, backend: Backend, A: Array, signs: Array, factor: Array) -> Array:
        backend.hadamard(A, signs[:, 0])
        backend.hadamard(A, signs[:, 1])
        weigh(A, factor)
        backend.hadamard(A, signs[:, 2])
        return A

    def adjoint(self, backend: Backend, A: Array, signs: Array, factor: Array) -> Array:
        backend.hadamard(A, None)
        weigh(A, factor)
        backend.hadamard(A, signs[:, 2])
        backend.hadamard(A, signs[:, 1])
        backend.flip(A, signs[:, 0])
        return A


@dataclass(frozen=True)
class Convolution(Family):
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

    def prepare(self, draws: Draws, dtype: DType) -> Array:
        """The eigenvalues of each circulant matrix, times sqrt(n) over its size."""
        spectra = scipy.fft.rfft(self.first_column(draws.gaussians).astype(dtype), norm="forward")
        spectra *= draws.block_size**0.5
        return spectra

    def fuse(
        self, backend: Backend, stack: Stack, draws: Draws, dtype: DType, plain: DensePass
    ) -> DensePass:
        columns = self.first_column(draws.gaussians)
        return backend.convolution_pass(stack, columns, self.mirrored, dtype, plain)

    def cost(self, costs: Costs, n: int, kept_rows: int) -> float:
        return (math.log2(n) + _EXTRA_STAGES) * (costs.butterfly_byte + costs.convolution_byte)

    def forward(self, backend: Backend, A: Array, signs: Array, factor: Array) -> Array:
        backend.hadamard(A, signs[:, 0])
        backend.flip(A, signs[:, 1])
        return self._convolve(A[..., ::-1] if self.mirrored else A, factor)

    def adjoint(self, backend: Backend, A: Array, signs: Array, factor: Array) -> Array:
        A = self._convolve(A, factor.conj())
        A = np.ascontiguousarray(A[..., ::-1] if self.mirrored else A)
        backend.hadamard(A, signs[:, 1])
        backend.flip(A, signs[:, 0])
        return A

    def rows(self, backend: Backend, draws: Draws, block: Array, row: Array, dtype: DType) -> Array:
        """A row of G is a run of its diagonals, so this takes no FFT."""
        n, column = draws.block_size, self.first_column(draws.gaussians)
        diagonals = np.hstack([column[:, 1 - n :], column[:, :n]])
        runs = sliding_window_view(diagonals, n, axis=1)[..., :: 1 if self.mirrored else -1]
        A = np.multiply(runs[block, row], n**-0.5, dtype=dtype, order="C")[None]
        backend.hadamard(A, draws.signs[block, 1])
        backend.flip(A, draws.signs[block, 0])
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
