"""The centres around which points are coded: k-means, and then one for each clump.

The error of a code grows with the point's distance from its centre, so the points of a clump far
from any centre would all look alike.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from .._utils.arrays import FLOAT32, FLOAT64
from .._utils.typing import Array

# There are so many clusters for each root of the number of points, with no fewer points in each.
# This and the next trade the time of fit for that of queries: see the neighbors benchmark.
_CLUSTERS_PER_ROOT, _MIN_CLUSTER_POINTS = 0.8, 64
# The sample for k-means, in points a cluster, and its iterations.
SAMPLE_PER_CLUSTER, _ITERATIONS = 80, 4
# A centroid of fewer sampled points is dropped.
_MIN_SAMPLED = 3
# A clump is the points whose distance from one of them is below this share of its residual, as
# judged by so many coordinates.
_CLUMP_RADIUS, _CLUMP_COORDINATES = 0.35, 64
# The points that are tried as the middle of a clump, for a clump of the least size.
_TRIALS_PER_CLUMP, _MAX_TRIALS = 6, 512
# Points move to their own mean if that takes this share off their squared residuals.
_SHIFT_SHARE = 0.5


def cluster_count(n_points: int) -> int:
    return max(min(int(_CLUSTERS_PER_ROOT * n_points**0.5), n_points // _MIN_CLUSTER_POINTS), 1)


def k_means(sample: Array, centroids: Array, assign: Callable[[Array], Array]) -> Array:
    """Better centroids, and perhaps fewer, by Lloyd's method.

    ``assign`` finds the nearest of them for the sample. It is quicker than scikit-learn's KMeans,
    which would also confuse close centroids in float32.
    """
    n = len(sample)
    for _ in range(_ITERATIONS):
        labels = assign(centroids)
        sizes = np.bincount(labels)
        members = sp.csr_array((np.ones(n, FLOAT32), (labels, np.arange(n))))
        kept = sizes >= min(_MIN_SAMPLED, sizes.max())
        centroids = (members @ sample)[kept] / sizes[kept, None].astype(FLOAT32)
    return centroids


def _mean(Y: Array) -> Array:
    return Y.mean(axis=0, dtype=FLOAT64).astype(FLOAT32)


def _clumps(residuals: Array, least: int) -> Iterator[Array]:
    """Disjoint sets of at least so many points, as flags, the largest first."""
    n, squares = len(residuals), np.vecdot(residuals, residuals)
    trials = slice(None, None, max(least // _TRIALS_PER_CLUMP, math.ceil(n / _MAX_TRIALS)))
    distances = squares[trials, None] + squares - 2 * residuals[trials] @ residuals.T
    near, free = distances < _CLUMP_RADIUS**2 * squares[trials, None], np.ones(n, bool)
    sizes = np.count_nonzero(near, axis=1)
    for trial in np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes >= least)]:
        members = near[trial] & free
        if free[trials][trial] and least <= np.count_nonzero(members) < n:
            free &= ~members
            yield members


def cells_of(Y: Array, centre: Array, least: int) -> Iterator[tuple[Array, Array]]:
    """Groups of the points, each with a centre close to it. That is the given one, or a new one
    for at least so many points."""
    rest = np.ones(len(Y), bool)
    if len(Y) >= least:
        residuals = Y[:, :_CLUMP_COORDINATES] - centre[:_CLUMP_COORDINATES]
        if len(Y) * np.sum(residuals.mean(axis=0) ** 2) > _SHIFT_SHARE * np.sum(residuals**2):
            centre = _mean(Y)
            residuals = Y[:, :_CLUMP_COORDINATES] - centre[:_CLUMP_COORDINATES]
        for members in _clumps(residuals, least):
            rest &= ~members
            clump, places = Y[members], np.flatnonzero(members)
            for group, own in cells_of(clump, _mean(clump), least):
                yield places[group], own
    if rest.any():
        yield np.flatnonzero(rest), centre
