"""The likeliest buckets of a query. A probe costs the sum over its polytopes."""

import numpy as np

from .._backend.hashing import cheapest_keys
from .._utils.typing import Array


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
