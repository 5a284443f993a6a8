"""The hashers' rotation, and their keys and codes."""

import numpy as np

from .._hashing.rotation import Rotation, hashed_places
from .._utils.arrays import FLOAT32, FLOAT64
from .functions import fail_unless_finite, levelled
from .graph import INT64, Graph
from .structured import project


def _feature_hashed(graph: Graph, x: str, rotation: Rotation) -> str:
    """Each column is the signed sum of its features, which a table lists and pads with a zero."""
    d, width = rotation.n_features, rotation.matrix.n_features
    places, negative = hashed_places(np.arange(d), width, rotation.seed)
    order, counts = np.argsort(places, kind="stable"), np.bincount(places, minlength=width)
    table = np.full((width, counts.max()), d, np.int32)
    table[np.arange(counts.max()) < counts[:, None]] = order
    gathered = graph("Gather", graph.pad(x, 1), table, axis=1)
    signed = graph("Mul", gathered, graph.signs(np.append(negative, False)[table]))
    return graph("ReduceSum", signed, [2], keepdims=0)


def _embedded(graph: Graph, x: str, rotation: Rotation) -> str:
    """Shortened and centred rows in float32, each times a positive number."""
    shortened = rotation.matrix.n_features < rotation.n_features
    exact = graph.in_type(FLOAT64) if shortened or rotation.centre.size else graph
    x = exact.convert(x, graph)
    if shortened:
        x = _feature_hashed(exact, x, rotation)
    if rotation.centre.size:
        x = exact("Sub", x, rotation.centre)
    return graph.in_type(FLOAT32).convert(levelled(exact, x), exact)


def polytope_keys(graph: Graph, x: str, rotation: Rotation, n_hashes: int, p: int) -> str:
    """An int64 key for each table, whose digits are vertices of cross-polytopes of dimension p."""
    x, graph = _embedded(graph, x, rotation), graph.in_type(FLOAT32)
    y = graph.reshape(project(graph, x, rotation.matrix), -1, p)
    axes = graph("ArgMax", graph("Abs", y), axis=1)
    negative = graph.cast(graph("Less", graph("GatherElements", y, axes, axis=1), 0.0), INT64)
    vertices = graph.reshape(graph("Add", axes, graph("Mul", negative, [p])), -1, n_hashes)
    # ONNX Runtime's ReduceSum would round large integers.
    digits = (2 * p) ** np.arange(n_hashes - 1, -1, -1, dtype=INT64)
    keys = graph("MatMul", vertices, digits[:, None])
    keys = graph.reshape(keys, -1, rotation.matrix.n_rows // (n_hashes * p))
    return fail_unless_finite(graph, keys, x)


def one_hot(graph: Graph, keys: str, n_tables: int, n_keys: int) -> str:
    """Dense, with a column for each table and key."""
    every_key = graph("Range", *(np.array(value, INT64) for value in (0, n_keys, 1)))
    matches = graph("Equal", graph.reshape(keys, -1, 1), every_key)
    return graph.reshape(graph.cast(matches, graph.dtype), -1, n_tables * n_keys)


def sign_codes(graph: Graph, x: str, rotation: Rotation) -> str:
    """Bytes whose bits, from the lowest, are set where a projection is 0 or more."""
    x, graph = _embedded(graph, x, rotation), graph.in_type(FLOAT32)
    n_bits = rotation.matrix.n_rows
    bits = graph.cast(graph("GreaterOrEqual", project(graph, x, rotation.matrix), 0.0), FLOAT32)
    octets = graph.reshape(graph.pad(bits, -n_bits % 8), -1, 8)
    codes = graph("MatMul", octets, 2.0 ** np.arange(8)[:, None])
    codes = graph.cast(graph.reshape(codes, -1, -(-n_bits // 8)), INT64)
    return graph.cast(fail_unless_finite(graph, codes, x), np.dtype(np.uint8))
