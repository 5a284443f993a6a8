"""The Hadamard transform as a Kronecker product of small dense factors.

A block of n numbers is laid out as a matrix, in a tensor of shape (rows of X, blocks, height,
width). Its transform is then H_height A H_width, which takes two nodes and no transpose.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .graph import Graph

# In numbers a block. Up to the first size, one product beats two small ones. No factor of a
# longer block exceeds the second. To measure them again, change them and run the benchmark "onnx".
_WHOLE_BLOCK, _LARGEST_FACTOR = 128, 64


def even_factors(n: int, largest: int) -> list[int]:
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
        height, *inner = even_factors(n, min(_LARGEST_FACTOR, n // 2))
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
