"""The product of rows with a StructuredMatrix, block by block.

The Hadamard transform is a Kronecker product of small dense factors. A block of n numbers is laid
out as a matrix, in a tensor of shape (rows of X, blocks, height, width). Its transform is then
H_height A H_width, which takes two nodes and no transpose.

A product with a circulant matrix is a Cooley-Tukey FFT whose stages are matrix products.
ONNX Runtime's DFT operator takes several times as long, and would need opset 17. A complex
tensor has the real and imaginary parts along its last axis but one. Frequencies stay in
digit-reversed order, and the way back is the transpose of the way there.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from .._structured import StructuredMatrix
from .._structured.families import DENSE, Convolution, Hadamard
from .._utils.arrays import FLOAT32
from .._utils.typing import Array
from .graph import Graph

# In numbers a block. Up to the first size, one product beats two small ones. No factor of a
# longer block exceeds the second. To measure them again, change them and run the benchmark "onnx".
_WHOLE_BLOCK, _LARGEST_FACTOR = 128, 64
# The longest DFT that is one matrix product, in numbers. To measure it again, change it and run
# the benchmark "onnx".
_LARGEST_RADIX = 64


def _even_factors(n: int, largest: int) -> list[int]:
    """The fewest powers of two up to ``largest`` whose product is n, the smallest first."""
    bits = n.bit_length() - 1
    count = -(-bits // (largest.bit_length() - 1))
    return [1 << (bits + i) // count for i in range(count)]


def _factor(graph: Graph, size: int, n_rows: int, n_columns: int) -> str:
    """The top left corner of a Hadamard matrix."""
    return graph.signs(scipy.linalg.hadamard(size, np.int8)[:n_rows, :n_columns] < 0)


class Kronecker(NamedTuple):
    """The layout of a stack of blocks. The width is the product of the ``inner`` factors."""

    n_blocks: int
    height: int
    inner: list[int]

    @classmethod
    def of(cls, n_blocks: int, n: int) -> "Kronecker":
        if n <= _WHOLE_BLOCK:
            return cls(n_blocks, 1, [n])
        height, *inner = _even_factors(n, min(_LARGEST_FACTOR, n // 2))
        return cls(n_blocks, height, inner)

    @property
    def width(self) -> int:
        return math.prod(self.inner)

    def lines(self, length: int) -> int:
        """The lines of the layout that hold a block's first so many numbers."""
        return -(-length // self.width)

    def transform(self, graph: Graph, x: str, lines_in: int, lines_out: int) -> str:
        """The first lines of sqrt(n) H x, from the lines of x that are not all zero."""
        if lines_out < lines_in:  # the step that drops lines goes first
            return self._along(graph, self._across(graph, x, lines_in, lines_out), lines_out)
        return self._across(graph, self._along(graph, x, lines_in), lines_in, lines_out)

    def _across(self, graph: Graph, x: str, lines_in: int, lines_out: int) -> str:
        if self.height == 1:
            return x
        return graph.left_product(_factor(graph, self.height, lines_out, lines_in), x, n_axes=4)

    def _along(self, graph: Graph, x: str, n_lines: int) -> str:
        *others, done = self.inner
        if not others:
            return graph("MatMul", x, _factor(graph, done, done, done))
        x = graph("MatMul", graph.reshape(x, -1, done), _factor(graph, done, done, done))
        for size in others:
            x = graph.reshape(x, -1, size, done)
            x = graph.left_product(_factor(graph, size, size, size), x, n_axes=3)
            done *= size
        return graph.reshape(x, -1, self.n_blocks, n_lines, self.width)


def _roots(n_rows: int, n_columns: int, order: int) -> Array:
    """The top left corner of the DFT matrix of this order."""
    return np.exp(-2j * np.pi / order * (np.outer(range(n_rows), range(n_columns)) % order))


def _real_form(matrix: Array) -> Array:
    """Of a complex matrix, with the axes (row, its part, the column's part, column)."""
    real, imaginary = matrix.real, matrix.imag
    return np.array([[real, -imaginary], [imaginary, real]]).transpose(2, 0, 1, 3)


def _multiply(graph: Graph, z: str, factors: Array, conjugate: bool = False) -> str:
    """A complex tensor times a complex matrix, entry by entry."""
    z = graph.reshape(z, -1, len(factors), 2, factors.shape[1])
    signs = np.array([[1.0], [-1.0]] if conjugate else [[-1.0], [1.0]])
    swapped = graph("Gather", z, [1, 0], axis=2)
    crossed = graph("Mul", swapped, graph("Mul", factors.imag[:, None], signs))
    real = graph("Expand", factors.real[:, None], [2, 1])  # once, on loading: broadcasting is slow
    return graph("Add", graph("Mul", z, real), crossed)


class _Stage(NamedTuple):
    """Short DFTs down the columns of a matrix, and then the twiddle factors."""

    matrix: Array
    twiddles: Array

    def forward(self, graph: Graph, z: str) -> str:
        z = graph.reshape(z, -1, self.matrix.shape[1], self.twiddles.shape[1])
        return _multiply(graph, graph.left_product(self.matrix, z, n_axes=3), self.twiddles)

    def adjoint(self, graph: Graph, z: str) -> str:
        z = _multiply(graph, z, self.twiddles, conjugate=True)
        z = graph.reshape(z, -1, len(self.matrix), self.twiddles.shape[1])
        return graph.left_product(graph("Transpose", self.matrix), z, n_axes=3)


def _stages(radices: list[int], n: int) -> list[_Stage]:
    """For all radices but the last. The first takes n real numbers, which zeros would follow."""
    first, rest = radices[0], math.prod(radices[1:])
    kept = first // 2 + 1  # the other frequencies of a real signal are their conjugates
    matrix = _real_form(_roots(kept, n // rest, first))[:, :, 0].reshape(2 * kept, -1)
    stages = [_Stage(matrix, _roots(kept, rest, first * rest))]
    for radix in radices[1:-1]:
        matrix = _real_form(_roots(radix, radix, radix)).reshape(2 * radix, -1)
        stages.append(_Stage(matrix, _roots(radix, rest // radix, rest)))
        rest //= radix
    return stages


def _eigenvalues(columns: Array, radices: list[int]) -> Array:
    """In the stages' order, over the length, and doubled where they stand for a conjugate too."""
    spectra = scipy.fft.fft(columns.astype(np.float64), norm="forward")
    digits = spectra.T.reshape(*radices[::-1], -1).T[:, : radices[0] // 2 + 1]
    digits[:, 1:-1] *= 2
    return digits.reshape(-1, radices[-1])


def _convolve(graph: Graph, x: str, columns: Array, n: int) -> str:
    """Each block of x times the top left n x n corner of the circulant matrix of its column.

    The result has the blocks' numbers in order, in no particular shape.
    """
    size = columns.shape[1]
    radices = _even_factors(size, min(_LARGEST_RADIX, size // 2))[::-1]
    stages, last = _stages(radices, n), radices[-1]
    dft = _real_form(_roots(last, last, last)).transpose(2, 3, 1, 0).reshape(2 * last, -1)
    for stage in stages:
        x = stage.forward(graph, x)
    x = graph("MatMul", graph.reshape(x, -1, 2 * last), dft)
    x = _multiply(graph, x, _eigenvalues(columns, radices))
    x = graph("MatMul", graph.reshape(x, -1, 2 * last), graph("Transpose", dft))
    for stage in reversed(stages):
        x = stage.adjoint(graph, x)
    return x


def project(
    graph: Graph,
    x: str,
    matrix: StructuredMatrix,
    row_scales: Array | float = 1.0,
    feature_scales: Array | float = 1.0,
) -> str:
    """``row_scales * (matrix @ (feature_scales * x))`` for each row x."""
    if matrix.structure == DENSE:
        entries = graph.convert(graph.stored(matrix.gaussians.T), graph.in_type(FLOAT32))
        return graph.scale(graph("MatMul", graph.scale(x, feature_scales), entries), row_scales)
    if np.ptp(row_scales) == 0:  # one number joins the first diagonal, which saves a node
        row_scales, feature_scales = 1.0, feature_scales * np.max(row_scales)
    if type(matrix.family) not in _FAMILIES:
        raise ValueError(
            f"structure={matrix.structure!r} cannot be exported to ONNX. Use 'hadamard'."
        )
    blocks, length = _FAMILIES[type(matrix.family)](graph, x, matrix, feature_scales)
    return graph.scale(_stack(graph, blocks, length, matrix), row_scales)


def _negatives(matrix: StructuredMatrix) -> Array:
    """Where the signs are -1, with the axes (diagonal, block, place)."""
    return np.unpackbits(matrix.signs, axis=2, bitorder="little").astype(bool).swapaxes(0, 1)


def _diagonal(graph: Graph, layout: Kronecker, negative: Array, weights: Array | float) -> str:
    """Signs times weights, in the layout. The weights may be shared by all blocks."""
    signs = graph.signs(negative.reshape(layout.n_blocks, -1, layout.width))
    if np.ndim(weights):
        weights = np.reshape(weights, (-1, negative.shape[1] // layout.width, layout.width))
    return graph.scale(signs, weights)


def _first_round(
    graph: Graph, x: str, layout: Kronecker, d: int, negative: Array, weights: Array | float
) -> str:
    """H D1 on rows of d features. Whole lines of padding are never made."""
    lines = layout.lines(d)
    padding = lines * layout.width - d
    if np.ndim(weights):
        weights = np.pad(weights, (0, padding))
    x = graph.reshape(graph.pad(x, padding), -1, 1, lines, layout.width)
    x = graph("Mul", x, _diagonal(graph, layout, negative[:, : d + padding], weights))
    return layout.transform(graph, x, lines, layout.height)


def _hadamard_weights(matrix: StructuredMatrix) -> Array | float:
    """The Gaussians or the ripple beside D3."""
    weights = matrix.family.prepare(matrix, FLOAT32)
    if not weights.size:
        return 1.0
    distinct = weights[:1] if (weights == weights[0]).all() else weights
    return np.tile(distinct, matrix.block_size // weights.shape[1])


def _hadamard_blocks(
    graph: Graph, x: str, matrix: StructuredMatrix, scales: Array | float
) -> tuple[str, int]:
    """H W D3 H D2 H D1, and how many numbers of each block were computed."""
    n, (first, second, third) = matrix.block_size, _negatives(matrix)
    layout = Kronecker.of(len(first), n)
    x = _first_round(graph, x, layout, matrix.n_features, first, scales / n)
    x = graph("Mul", x, _diagonal(graph, layout, second, 1.0))
    x = layout.transform(graph, x, layout.height, layout.height)
    x = graph("Mul", x, _diagonal(graph, layout, third, _hadamard_weights(matrix)))
    lines = layout.lines(min(matrix.block_rows, matrix.n_rows))
    return layout.transform(graph, x, layout.height, lines), lines * layout.width


def _convolution_blocks(
    graph: Graph, x: str, matrix: StructuredMatrix, scales: Array | float
) -> tuple[str, int]:
    """The same for G D2 H D1."""
    n, (first, second), family = matrix.block_size, _negatives(matrix), matrix.family
    assert isinstance(family, Convolution)
    if family.mirrored:  # reversing H's rows negates the columns whose number has odd parity
        first, second = first ^ (np.bitwise_count(np.arange(n)) % 2 == 1), second[:, ::-1]
    layout = Kronecker.of(len(first), n)
    x = _first_round(graph, x, layout, matrix.n_features, first, scales / n**0.5)
    x = graph("Mul", x, _diagonal(graph, layout, second, 1.0))
    return _convolve(graph, x, family.first_column(matrix.gaussians), n), n


_FAMILIES = {Hadamard: _hadamard_blocks, Convolution: _convolution_blocks}


def _stack(graph: Graph, x: str, length: int, matrix: StructuredMatrix) -> str:
    """The kept rows of each block side by side, from blocks of this length."""
    n_blocks, kept = len(matrix.signs), min(matrix.block_rows, matrix.n_rows)
    if kept < length:
        x = graph.columns(graph.reshape(x, -1, length), 0, kept)
    x = graph.reshape(x, -1, n_blocks * kept)
    return graph.columns(x, 0, matrix.n_rows) if matrix.n_rows < n_blocks * kept else x
