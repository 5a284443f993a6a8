"""Products with circulant matrices, by a Cooley-Tukey FFT whose stages are matrix products.

ONNX Runtime's DFT operator takes several times as long, and would need opset 17. A complex
tensor has the real and imaginary parts along its last axis but one. Frequencies stay in
digit-reversed order, and the way back is the transpose of the way there.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from .._utils.typing import Array
from .graph import Graph
from .hadamard import even_factors

# The longest DFT that is one matrix product, in numbers. To measure it again, change it and run
# the benchmark "onnx".
_LARGEST_RADIX = 64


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


def convolve(graph: Graph, x: str, columns: Array, n: int) -> str:
    """Each block of x times the top left n x n corner of the circulant matrix of its column.

    The result has the blocks' numbers in order, in no particular shape.
    """
    size = columns.shape[1]
    radices = even_factors(size, min(_LARGEST_RADIX, size // 2))[::-1]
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
