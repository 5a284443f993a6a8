"""The exact scan: lower bounds from a matrix product rule out all but a few pairs."""

from collections.abc import Callable, Iterator

import numpy as np

from .._utils.arrays import spans
from .._utils.typing import Array
from .stores import Block, Store

Progress = Callable[[float], object]
# The groups whose minima stand in for a row of bounds: for each neighbour, and at least.
_GROUPS_PER_NEIGHBOUR, _MIN_GROUPS = 16, 256
# Below this, a bound is not that of a directionless point, which seems 1 from a unit vector.
_BELOW_DIRECTIONLESS = 0.99
# Covers what float32 loses to underflow, in squared units of a block.
_UNDERFLOW = 1e-30


def _kth_bound(bounds: Array, k: int) -> Array:
    """For each row, a number that at least k of its entries do not exceed."""
    n_queries, n = bounds.shape
    if n <= k:
        return np.full(n_queries, np.inf)
    if (size := n // max(_GROUPS_PER_NEIGHBOUR * k, _MIN_GROUPS)) > 1:
        bounds = bounds[:, : n // size * size].reshape(n_queries, size, -1).min(axis=1)
    return np.partition(bounds, k - 1, axis=1)[:, k - 1].astype(np.float64)


def _possible(block: Block, directionless: Array, queries: Store, k: int, limits: Array) -> Array:
    """For each query and point of the block, whether the bounds leave the pair in."""
    bounds, shifts = block.lower_bounds(queries)
    # A squared distance is at most this far above its bound, since the point is no further
    # from the centre than by way of the query.
    slack = 8 * block.error
    kth = (_kth_bound(bounds, k) + shifts + slack * shifts) * (1 + slack)
    if directionless.any():  # such points are further than their bounds say
        kth = np.where(kth * block.unit**2 < _BELOW_DIRECTIONLESS, kth, np.inf)
    reach = np.fmin(limits / block.unit**2, kth) * (1 + block.error) - shifts + _UNDERFLOW
    possible = bounds > reach.astype(bounds.dtype)[:, None]
    np.logical_not(possible, out=possible)
    if queries.directionless.any():
        # For these, points like them tie, and so do all others: the first k of each will do.
        ranks = np.where(directionless, np.cumsum(directionless), np.cumsum(~directionless))
        possible[queries.directionless] = ranks <= k
    return possible


def candidate_pairs(
    points: Store, ids: Array, queries: Store, k: int, limits: Array, progress: Progress
) -> Iterator[tuple[slice, Array, Array]]:
    """Batches of queries, with the rows and ids of all pairs that may be among the k nearest
    and within the squared distances ``limits``. The caller may lower those as it goes."""
    for first, last in spans(0, len(ids), points.block_size()):
        own = ids[first:last]
        with np.errstate(all="ignore"):
            block, directionless = points.block(own, queries.size), points.directionless[own]
        for low, high in spans(0, queries.size, points.max_bounds // len(own)):
            batch = slice(low, high)
            with np.errstate(all="ignore"):
                possible = _possible(block, directionless, queries.take(batch), k, limits[batch])
            rows, columns = np.divmod(np.flatnonzero(possible), len(own))
            yield batch, rows, own[columns]
            progress((high - low) * len(own) / len(ids))


def product_pairs(
    points: Store, ids: Array, queries: Store, k: int, limits: Array, progress: Progress
) -> Iterator[tuple[slice, Array, Array]]:
    """As ``candidate_pairs``, for the score -x.q."""
    for first, last in spans(0, len(ids), points.block_size()):
        block = points.take(own := ids[first:last])
        X, error = block.scaled(), Block.error * block.lengths().max()
        for low, high in spans(0, queries.size, points.max_bounds // len(own)):
            batch = queries.take(slice(low, high))
            scores = -batch.scaled() @ X.T
            scores = scores if isinstance(scores, np.ndarray) else scores.toarray()
            reach = np.minimum(_kth_bound(scores, k), limits[low:high]) + error * batch.lengths()
            rows, columns = np.nonzero(scores <= reach[:, None])
            yield slice(low, high), rows, own[columns]
            progress((high - low) * len(own) / len(ids))
