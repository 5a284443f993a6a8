"""The product of rows with a StructuredMatrix, block by block."""

import numpy as np

from .._structured import StructuredMatrix
from .._structured.families import DENSE, Convolution, Hadamard
from .._utils.arrays import FLOAT32
from .._utils.typing import Array
from .convolution import convolve
from .graph import Graph
from .hadamard import Kronecker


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
    return convolve(graph, x, family.first_column(matrix.gaussians), n), n


_FAMILIES = {Hadamard: _hadamard_blocks, Convolution: _convolution_blocks}


def _stack(graph: Graph, x: str, length: int, matrix: StructuredMatrix) -> str:
    """The kept rows of each block side by side, from blocks of this length."""
    n_blocks, kept = len(matrix.signs), min(matrix.block_rows, matrix.n_rows)
    if kept < length:
        x = graph.columns(graph.reshape(x, -1, length), 0, kept)
    x = graph.reshape(x, -1, n_blocks * kept)
    return graph.columns(x, 0, matrix.n_rows) if matrix.n_rows < n_blocks * kept else x
