"""The likeliest buckets of a query. A probe costs the sum over its polytopes."""

import numpy as np

from .._utils.typing import Array


def ranked_vertices(Y: Array, count: int) -> tuple[Array, Array]:
    """The ``count`` cheapest vertices of each polytope on the last axis, and their costs.

    The vertex (sign s, index j) costs (max|y| - s y_j)^2.
    """
    p = Y.shape[-1]
    # Interleaved, so that a stable sort breaks ties as the hash does.
    heights = np.stack([Y, -Y], axis=-1).reshape(*Y.shape[:-1], 2 * p)
    order = np.argsort(-heights, axis=-1, kind="stable")[..., :count]
    best = np.take_along_axis(heights, order, axis=-1).astype(np.float64)
    return order // 2 + order % 2 * p, (best[..., :1] - best) ** 2


def cheapest_keys(polytopes: list[tuple[Array, Array, int]], count: int) -> tuple[Array, Array]:
    """Join (ranked vertices, costs, base) of each polytope into keys and their costs."""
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
