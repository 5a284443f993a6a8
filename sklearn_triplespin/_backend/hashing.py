"""The likeliest buckets of a query, and the other hot loops of hashing, in NumPy and compiled."""

from types import ModuleType
from typing import NamedTuple

import numpy as np

from .._utils.arrays import float_type, is_ready
from .._utils.typing import Array


class KeyLayout(NamedTuple):
    n_tables: int
    # For each cross-polytope of a key.
    bits: tuple[int, ...]

    def sizes(self) -> list[int]:
        """The rotated coordinates of each cross-polytope."""
        return [1 << (bits - 1) for bits in self.bits]


class Buckets(NamedTuple):
    """For each hash table: where the rows of each bucket start, and the rows."""

    keys: KeyLayout
    offsets: Array
    rows: Array


def cheapest_keys(polytopes: list[tuple[Array, Array, int]], count: int) -> tuple[Array, Array]:
    """Join (ranked vertices, costs, base) of each polytope into keys and their summed costs."""
    keys, costs, _ = polytopes[0]
    for vertices, more, base in polytopes[1:]:
        # The pair of ranks (i, j) has (i + 1)(j + 1) - 1 pairs that cost no more.
        widths = np.minimum(count // np.arange(1, keys.shape[-1] + 1), vertices.shape[-1])
        i = np.repeat(np.arange(len(widths)), widths)
        j = np.arange(len(i)) - np.repeat(np.cumsum(widths) - widths, widths)
        keys, costs = keys[..., i] * base + vertices[..., j], costs[..., i] + more[..., j]
        order = np.argsort(costs, axis=-1, kind="stable")[..., :count]
        keys, costs = (np.take_along_axis(a, order, axis=-1) for a in (keys, costs))
    return keys[..., :count], costs[..., :count]


def _ranked_vertices(Y: Array, count: int) -> tuple[Array, Array, int]:
    """The ``count`` cheapest vertices of each polytope on the last axis, their costs, and the
    number of all. The vertex (sign s, index j) costs (max|y| - s y_j)^2."""
    p = Y.shape[-1]
    # Interleaved, so that a stable sort breaks ties as the hash does.
    heights = np.stack([Y, -Y], axis=-1).reshape(*Y.shape[:-1], 2 * p)
    order = np.argsort(-heights, axis=-1, kind="stable")[..., :count]
    best = np.take_along_axis(heights, order, axis=-1).astype(np.float64)
    return order // 2 + order % 2 * p, (best[..., :1] - best) ** 2, 2 * p


def likeliest_keys(Y: Array, count: int) -> Array:
    """From rotations of shape (rows, tables, hashes, p), ``count`` keys a row and table."""
    return cheapest_keys([_ranked_vertices(y, count) for y in np.moveaxis(Y, 2, 0)], count)[0]


def _probes(Y: Array, keys: KeyLayout, count: int) -> tuple[Array, Array]:
    """The ``count`` cheapest keys of each row and table, and their costs."""
    n_tables, sizes = keys.n_tables, keys.sizes()
    tables = Y[:, : n_tables * sum(sizes)].reshape(len(Y), n_tables, -1)
    polytopes = []
    for y in np.split(tables, np.cumsum(sizes)[:-1], axis=2):
        vertices = (np.arange(y.shape[2]) << 1 | np.signbit(y)).astype(np.int32)
        packed = np.abs(y).view(np.int32) & ~0xFF | vertices  # sorts as the routines do
        packed = packed.max(2, keepdims=True) if count == 1 else -np.sort(-packed)[..., :count]
        heights = (packed & ~0xFF).view(np.float32)
        costs = (heights[..., :1] - heights) ** 2
        polytopes.append(((packed & 0xFF).astype(np.int64), costs, 2 * y.shape[2]))
    return cheapest_keys(polytopes, count)


def _bucket_rows(buckets: Buckets, y: Array, probes: int, size: int) -> Array:
    """Up to ``size`` entries of the likeliest buckets for one query."""
    keys, costs = (part[0] for part in _probes(y[None], buckets.keys, probes))
    costs[:, 0] = -1
    order = np.argsort(costs, axis=None, kind="stable")[:probes]
    tables, slots = order // keys.shape[1], keys.ravel()[order]
    starts = buckets.offsets[tables, slots]
    ends = np.cumsum(buckets.offsets[tables, slots + 1] - starts)
    entries = np.arange(min(ends[-1], size))
    own = np.searchsorted(ends, entries, "right")
    return buckets.rows[tables[own], starts[own] + entries - np.append(0, ends)[own]]


class NumpyHashing:
    def centre(
        self, X: Array, scales: Array | None, centre: Array, factor: float, out: Array
    ) -> Array:
        """Fill ``out`` with ``(scales * X - centre) * factor``, computed in float64."""
        rows = X if scales is None else X * scales[:, None]
        return np.multiply(rows - centre, factor, out=out, casting="unsafe")

    def find_slots(self, Y: Array, keys: KeyLayout) -> Array:
        """The bucket of each rotated row in each table."""
        return _probes(Y, keys, 1)[0][..., 0]

    def probe_buckets(self, Y: Array, buckets: Buckets, probes: int, size: int) -> Array:
        """For each rotated row, its likeliest buckets' entries while they fit, and then -1."""
        out = np.full((len(Y), size), -1, np.int32)
        for y, own in zip(Y, out, strict=True):
            rows = _bucket_rows(buckets, y, probes, size)
            own[: len(rows)] = rows
        return out


class NativeHashing(NumpyHashing):
    routines: ModuleType
    isa: str

    def centre(
        self, X: Array, scales: Array | None, centre: Array, factor: float, out: Array
    ) -> Array:
        if out.itemsize != 4 or not is_ready(X, float_type(X)) or X.strides[1] != X.itemsize:
            return super().centre(X, scales, centre, factor, out)
        self.routines.centre(self.isa, X, scales, centre, factor, out)
        return out

    def find_slots(self, Y: Array, keys: KeyLayout) -> Array:
        slots = np.empty((len(Y), keys.n_tables), np.int32)
        self.routines.find_slots(self.isa, Y, keys, slots)
        return slots

    def probe_buckets(self, Y: Array, buckets: Buckets, probes: int, size: int) -> Array:
        out = np.empty((len(Y), size), np.int32)
        self.routines.probe_buckets(self.isa, Y, *buckets, probes, out)
        return out
