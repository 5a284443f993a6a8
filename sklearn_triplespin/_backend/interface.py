"""The back end's interface, implemented in NumPy: the twins of the native routines."""

import functools
from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.special

from .._utils.arrays import batch_rows, spans
from .._utils.typing import Array, DType
from .box import NumpyBox
from .cells import NumpyCells
from .contraction import NumpyContraction
from .costs import NUMPY_COSTS, Costs
from .epilogue import Activation, DensePass, Epilogue, Stack
from .formula import Formula
from .gaussian_process import NumpyGaussianProcess
from .hashing import NumpyHashing
from .lasso import NumpyLasso
from .logistic import NumpyLogistic
from .scan import NumpyScan

# The sizes of the first and of the later dense factors of a Hadamard transform.
_FIRST_FACTOR, _LATER_FACTOR = 32, 16
# With fewer rows of X, BLAS spends its time on reading the tile.
_FEWEST_PRODUCT_ROWS = 64
# The fewest rows of X in a tile of a kernel.
_KERNEL_ROWS = 128


_POINTWISE: dict[Activation, Callable[[Array], Array]] = {
    Activation.SIGN: np.sign,
    Activation.STEP: lambda z: (np.sign(z) + 1) / 2,
    Activation.RAMP: lambda z: np.maximum(z, 0),
    Activation.SQUARED_RAMP: lambda z: np.maximum(z, 0) ** 2,
    Activation.ERF: scipy.special.erf,
}


@functools.cache
def _sign_table(dtype: DType) -> Array:
    """The eight signs that each byte stands for."""
    every_byte = np.arange(256, dtype=np.uint8)[:, None]
    return 1 - 2 * np.unpackbits(every_byte, axis=1, bitorder="little").astype(dtype)


@functools.cache
def _small_hadamard(size: int, dtype: DType) -> Array:
    return scipy.linalg.hadamard(size, dtype)


def kronecker_hadamard(A: Array) -> None:
    """Transform each row in place, as a Kronecker product of small dense factors.

    That is more arithmetic than butterflies take, but BLAS does it far sooner than
    NumPy does a pass for each stage.
    """
    n, done = A.shape[1], _FIRST_FACTOR
    result = A.reshape(-1, done) @ _small_hadamard(done, A.dtype)
    while done < n:
        size = n // done if n <= _FIRST_FACTOR * done else _LATER_FACTOR
        result = _small_hadamard(size, A.dtype) @ result.reshape(-1, size, done)
        done *= size
    A[...] = result.reshape(A.shape)


def butterfly_hadamard(A: Array) -> None:
    """Slower, but rounds exactly as the native routines do."""
    columns, distance = np.ascontiguousarray(A.T), 1
    while distance < len(columns):
        low, high = np.moveaxis(columns.reshape(-1, 2, distance * len(A)), 1, 0)
        low[...], high[...] = low + high, low - high
        distance *= 2
    A[...] = columns.T


def _find_vertices(Y: Array, epilogue: Epilogue) -> None:
    p = len(epilogue.scales) // (epilogue.out.shape[1] // 2)
    vertices, rows = epilogue.out.view(f"u{Y.itemsize}"), np.arange(len(Y))
    for h in range(epilogue.first // p, -(-(epilogue.first + epilogue.size) // p)):
        skipped = max(epilogue.first - h * p, 0)
        y = Y[:, h * p + skipped - epilogue.first : (h + 1) * p - epilogue.first]
        i = np.abs(y).argmax(axis=1)
        best = y[rows, i]
        better = np.abs(best) > epilogue.out[:, 2 * h] if skipped else slice(None)
        epilogue.out[better, 2 * h] = np.abs(best[better])
        vertices[better, 2 * h + 1] = (skipped + np.where(best < 0, i + p, i))[better]


class Backend(
    NumpyCells,
    NumpyContraction,
    NumpyBox,
    NumpyGaussianProcess,
    NumpyLasso,
    NumpyLogistic,
    NumpyScan,
    NumpyHashing,
):
    """NumPy, around any in-place Hadamard transform of the rows of an array."""

    def __init__(
        self,
        name: str = "numpy",
        transform: Callable[[Array], object] = kronecker_hadamard,
        costs: Costs = NUMPY_COSTS,
    ) -> None:
        self.name, self._transform, self.costs = name, transform, costs

    def describe(self) -> dict[str, str]:
        return {"backend": self.name}

    def ordered(self) -> "Backend":
        """For hashes: a variant that rounds alike on every back end and in every batch."""
        return _OrderedBackend(transform=butterfly_hadamard)

    def flip(self, A: Array, signs: Array) -> None:
        """A <- D A, for A of shape (rows, blocks, n) and one diagonal a block."""
        A *= _sign_table(A.dtype).take(signs, axis=0).reshape(A.shape[1:])

    def hadamard(self, A: Array, signs: Array | None) -> None:
        """A <- sqrt(n) H D A."""
        if signs is not None:
            self.flip(A, signs)
        self._transform(A.reshape(-1, A.shape[2]))

    def hadamard_pass(self, stack: Stack, weights: Array, plain: DensePass) -> DensePass:
        """H diag(weights) D3 H D2 H D1 and the activation, fused if possible, or else ``plain``."""
        return plain

    def convolution_pass(
        self, stack: Stack, columns: Array, mirrored: bool, dtype: DType, plain: DensePass
    ) -> DensePass:
        """The same for G D2 H D1, with G a corner of the circulant matrix of each column."""
        return plain

    def empty_columns(self, n_features: int, n_rows: int, dtype: DType) -> Array:
        """Room for transposed matrix rows as ``product_csr`` takes them, perhaps padded."""
        return np.empty((n_features, n_rows), dtype)

    def copy(self, source: Array, out: Array) -> None:
        """Copy a 2-D array of any order into one of the same shape and type."""
        out[...] = source

    def product_pass(self, tile: Array) -> DensePass:
        """The product with transposed matrix rows, and the activation."""
        batch = max(batch_rows(tile.shape[1] * tile.itemsize), _FEWEST_PRODUCT_ROWS)
        return DensePass(lambda X, epilogue: self._product(X, tile, epilogue), batch)

    def _product(self, X: Array, tile: Array, epilogue: Epilogue) -> bool:
        with np.errstate(all="ignore"):
            return self.activate(X @ tile, epilogue)

    def kernel_pass(self, centres: Array, formula: Formula) -> DensePass:
        """The kernel between rows and all these centres. Its epilogue is linear, with scales 1."""

        def run(X: Array, epilogue: Epilogue) -> bool:
            step = max(batch_rows(len(X) * X.itemsize), _FEWEST_PRODUCT_ROWS)
            for start, stop in spans(0, len(centres), step):
                epilogue.out[:, start:stop] = formula.between(X, centres[start:stop])
            return bool(np.isfinite(epilogue.out).all())

        return DensePass(run, max(batch_rows(len(centres) * centres.itemsize), _KERNEL_ROWS))

    def product_csr(
        self, data: Array, indices: Array, indptr: Array, tile: Array, epilogue: Epilogue
    ) -> bool:
        X = sp.csr_array((data, indices, indptr), shape=(len(epilogue.out), len(tile)))
        return self._product(X, tile, epilogue)

    def activate(self, Y: Array, epilogue: Epilogue) -> bool:
        """Write projections to the epilogue, and say whether all were finite."""
        first, stop, out = epilogue.first, epilogue.first + epilogue.size, epilogue.out
        if epilogue.activation is Activation.VERTEX:
            _find_vertices(Y, epilogue)
            return bool(np.isfinite(Y).all())
        if epilogue.activation is Activation.LINEAR:
            Z = np.multiply(Y, epilogue.scales[first:stop], out=out[:, first:stop])
            return bool(np.isfinite(Z).all())
        if epilogue.activation in _POINTWISE:
            Z = Y * epilogue.scales[first:stop]
            values = np.multiply(
                _POINTWISE[epilogue.activation](Z), epilogue.amplitude, out[:, first:stop]
            )
            return bool(np.isfinite(Z).all() and np.isfinite(values).all())
        angles = Y * (epilogue.scales[first:stop] * np.pi)
        if epilogue.offsets is not None:
            angles += np.pi * epilogue.offsets[:, None]
        amplitude = np.reshape(
            epilogue.amplitude * (1 if epilogue.gains is None else epilogue.gains), (-1, 1)
        ).astype(Y.dtype)
        if not np.isfinite(angles).all():
            return False
        pairs = out.shape[1] // 2
        if stop > pairs:
            out[:, -1:] = amplitude * np.cos(angles[:, -1:] + np.pi * epilogue.phase)
            angles, stop = angles[:, :-1], pairs
        for wave, shift in (np.cos, 0), (np.sin, pairs):
            columns = out[:, first + shift : stop + shift]
            np.multiply(wave(angles), amplitude, out=columns)
        return True


class _OrderedBackend(Backend):
    def _product(self, X: Array, tile: Array, epilogue: Epilogue) -> bool:
        """Row by row, since in BLAS a row's result may depend on its batch."""
        return self.activate(np.array([np.einsum("j,jk->k", x, tile) for x in X]), epilogue)
