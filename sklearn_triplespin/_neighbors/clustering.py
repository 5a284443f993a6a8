"""Builds the cells: finds centroids by k-means and a centre for each clump, and codes the points.

The error of a code grows with the point's distance from its centre, so the points of a clump far
from any centre would all look alike. X is only ever read a few rows at a time, so it may be larger
than memory.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.metrics.pairwise import euclidean_distances

from .._backend import current_backend
from .._backend.cell_arrays import CellArrays, Geometry
from .._backend.threads import in_chunks
from .._quantize.codes import Codes, encode, encode_signs
from .._utils.arrays import FLOAT32, FLOAT64, aligned, spans
from .._utils.typing import Array, Data
from .cells import Cells, Layout, sample_rows
from .embedding import Embedding
from .queries import ProgressCallback

# There are so many clusters for each root of the number of points, with no fewer points in each.
# This and the next trade the time of fit for that of queries: see the neighbors benchmark.
_CLUSTERS_PER_ROOT, _MIN_CLUSTER_POINTS = 0.8, 64
# The sample for k-means, in points a cluster, and its iterations.
_SAMPLE_PER_CLUSTER, _ITERATIONS = 80, 4
# A centroid of fewer sampled points is dropped.
_MIN_SAMPLED = 3
# A clump is the points whose distance from one of them is below this share of its residual, as
# judged by so many coordinates.
_CLUMP_RADIUS, _CLUMP_COORDINATES = 0.35, 64
# The points that are tried as the middle of a clump, for a clump of the least size.
_TRIALS_PER_CLUMP, _MAX_TRIALS = 6, 512
# Points move to their own mean if that takes this share off their squared residuals.
_SHIFT_SHARE = 0.5
# The most rotated coordinates of one cluster's points that are coded together.
_MAX_CLUSTER_ENTRIES = 2**21
# The fewest points that get a centre of their own. Beside exact rows it only saves time. Without
# them it decides the recall among near copies, and takes the space of 32 bits a feature.
_MIN_CLUMP, _MIN_CODED_CLUMP = 64, 12
# So many of a cell's latest points count toward a clump, which may arrive a row at a time.
_LATEST_POINTS = 128
# The rows that give the centre and the scale.
_FRAME_POINTS = 255
# The rotated coordinates of a batch, and the fewest rows that are worth coding together.
_BATCH_ENTRIES, _MIN_BATCH = 2**18, 64
# A new generation of centroids starts when the points call for so many times as many.
_GENERATION_GROWTH = 2


def _cluster_count(n_points: int) -> int:
    return max(min(int(_CLUSTERS_PER_ROOT * n_points**0.5), n_points // _MIN_CLUSTER_POINTS), 1)


def _point_cost(width: int) -> float:
    return current_backend().costs.coding_feature * width


def _assigned(
    rotated: Callable[[slice], Array],
    n_points: int,
    arrays: CellArrays,
    n_jobs: int | None,
    progress: ProgressCallback = float,
) -> Array:
    """For the points that ``rotated`` gives, a batch at a time."""
    labels, width = np.empty(n_points, np.int32), arrays.centres.shape[1]

    def work(start: int, stop: int) -> None:
        for low, high in spans(start, stop, _BATCH_ENTRIES // width):
            labels[low:high] = current_backend().assign(rotated(slice(low, high)), arrays)
            progress(high - low)

    in_chunks(work, n_points, _point_cost(width), n_jobs)
    return labels


def nearest_clusters(
    cells: Cells, X: Data, n_jobs: int | None, progress: ProgressCallback = float
) -> Array:
    """For each row of X, among the last generation."""
    rotate = cells.embedding.rotate
    return _assigned(lambda rows: rotate(X[rows]), X.shape[0], cells.arrays, n_jobs, progress)


def _k_means(sample: Array, count: int, rng: np.random.RandomState, n_jobs: int | None) -> Array:
    """Up to ``count`` centroids, by Lloyd's method.

    This is quicker than scikit-learn's KMeans, which would also confuse close centroids in float32.
    """
    n = len(sample)
    centroids = sample[rng.permutation(n)[:count]]
    for _ in range(_ITERATIONS):
        labels = _assigned(sample.__getitem__, n, Layout.around(centroids).pack(), n_jobs)
        sizes = np.bincount(labels)
        members = sp.csr_array((np.ones(n, FLOAT32), (labels, np.arange(n))))
        kept = sizes >= min(_MIN_SAMPLED, sizes.max())
        centroids = (members @ sample)[kept] / sizes[kept, None].astype(FLOAT32)
    return centroids


def _rotated(embedding: Embedding, X: Data, rows: Array) -> Array:
    Y = aligned((len(rows), embedding.matrix.width), FLOAT32)
    for low, high in spans(0, len(rows), _BATCH_ENTRIES // Y.shape[1]):
        Y[low:high] = embedding.rotate(X[rows[low:high]])
    return Y


def train_cells(
    X: Data, geometry: Geometry, bits: int, rng: np.random.RandomState, n_jobs: int | None
) -> Cells:
    """Empty cells for points like the rows of X."""
    n, count = X.shape[0], _cluster_count(X.shape[0])
    embedding = Embedding.fit(X[sample_rows(n, _FRAME_POINTS, rng)], geometry, rng)
    sample = _rotated(embedding, X, sample_rows(n, _SAMPLE_PER_CLUSTER * count, rng))
    arrays = Layout.around(_k_means(sample, count, rng, n_jobs)).pack()
    if bits:
        none = encode(sample[:0], bits)
        arrays = arrays._replace(planes=none.planes, factors=none.factors)
    return Cells(embedding, arrays, bits, zero_rows=np.empty(0, np.int32))


def grow_cells(cells: Cells, X: Data, rng: np.random.RandomState, n_jobs: int | None) -> Cells:
    """With a new generation of centroids, if the rows of X will outgrow the last. The points
    already coded stay where they are, since coding them again would add to their error."""
    n = cells.size + X.shape[0]
    count = _cluster_count(n)
    if count < _GENERATION_GROWTH * np.diff(cells.arrays.first_clusters)[-1]:
        return cells
    rows = sample_rows(n, _SAMPLE_PER_CLUSTER * count, rng)
    old, new = np.split(rows, [np.searchsorted(rows, cells.size)])
    sample = np.vstack([cells.rotated(old), _rotated(cells.embedding, X, new - cells.size)])
    layout = Layout.unpack(cells.arrays).with_generation(_k_means(sample, count, rng, n_jobs))
    return cells.repacked(layout, cells.arrays.planes, cells.arrays.factors)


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


def _cells_of(Y: Array, centre: Array, least: int) -> Iterator[tuple[Array, Array]]:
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
            for group, own in _cells_of(clump, _mean(clump), least):
                yield places[group], own
    if rest.any():
        yield np.flatnonzero(rest), centre


class _Group(NamedTuple):
    """Some points and their centre. ``cell`` is None if the centre is new."""

    members: Array
    centre: Array
    cell: int | None


def _run_bounds(labels: Array) -> list[int]:
    """Where each run of equal labels starts, and where the last one ends."""
    return [*np.flatnonzero(np.diff(labels, prepend=-1)).tolist(), len(labels)]


def _by_cluster(labels: Array, most: int) -> list[Array]:
    """Batches of rows in order of label. A cluster is split only beyond so many rows, and small
    ones share a batch."""
    order, ends = np.argsort(labels, kind="stable"), [0]
    for first, stop in pairwise(_run_bounds(labels[order])):
        ends += range(first + most, stop, most)
        if stop - ends[-1] >= _MIN_BATCH or stop == len(order):
            ends.append(stop)
    return [order[low:high] for low, high in pairwise(ends)]


def _groups(cells: Cells, Y: Array, cluster: int) -> Iterator[_Group]:
    """For rotated points of one cluster."""
    arrays, least = cells.arrays, _MIN_CODED_CLUMP if cells.bits else _MIN_CLUMP
    first, stop = arrays.first_cells[cluster : cluster + 2]
    if stop - first == 1 and len(Y) < least and not cells.bits:  # as in most small updates
        yield _Group(np.arange(len(Y)), arrays.centres[first], first)
        return
    centres, nearest = arrays.centres[first:stop], np.zeros(len(Y), np.int64)
    if len(centres) > 1:
        nearest = euclidean_distances(Y.astype(FLOAT64), centres.astype(FLOAT64)).argmin(axis=1)
    for cell in first + np.unique(nearest):
        members, centre = np.flatnonzero(nearest == cell - first), arrays.centres[cell]
        own = Y if len(members) == len(Y) else Y[members]
        if cells.bits and len(held := arrays.rows[arrays.starts[cell] : arrays.starts[cell + 1]]):
            own = np.vstack([own, cells.rotated(np.sort(held)[-_LATEST_POINTS:])])
        for group, found in _cells_of(own, centre, least):
            if len(new := group[group < len(members)]):
                yield _Group(members[new], found, cell if found is centre else None)


def _encoded(cells: Cells, X: Data, labels: Array) -> tuple[Codes, list[_Group]]:
    """For rows in order of their clusters."""
    Y = cells.embedding.rotate(X)
    groups = [
        _Group(low + members, centre, cell)
        for low, high in pairwise(_run_bounds(labels))
        for members, centre, cell in _groups(cells, Y[low:high], labels[low])
    ]
    for group in groups:
        Y[group.members if len(groups) > 1 else slice(None)] -= group.centre
    return encode(Y, cells.bits) if cells.bits else encode_signs(Y), groups


def _with_room(rows: Array, count: int) -> Array:
    out = np.empty((len(rows) + count, *rows.shape[1:]), rows.dtype)
    out[: len(rows)] = rows
    return out


def _with_groups(old: Layout, groups: list[_Group], labels: Array, codes: Codes) -> Layout:
    """The groups hold the new points, which have these clusters. The codes are of all points."""
    centres, clusters, cells = list(old.centres), list(old.clusters), np.empty_like(labels)
    for group in groups:
        cells[group.members] = len(centres) if group.cell is None else group.cell
        if group.cell is None:
            centres.append(group.centre)
            clusters.append(labels[group.members[0]])
    return old._replace(
        centres=np.array(centres),
        clusters=np.array(clusters),
        rows=np.append(old.rows, np.arange(len(old.rows), len(codes.lengths), dtype=np.int32)),
        cells=np.append(old.cells, cells),
        lengths=codes.lengths,
        signs=codes.signs,
    )


def add_points(
    cells: Cells, X: Data, n_jobs: int | None, progress: ProgressCallback = float
) -> Cells:
    """The cells with the rows of X after their own. ``progress`` counts each row twice."""
    embedding, width = cells.embedding, cells.embedding.matrix.width
    labels = nearest_clusters(cells, X, n_jobs, progress)
    batches = _by_cluster(labels, _MAX_CLUSTER_ENTRIES // width)
    old = Layout.unpack(cells.arrays)
    parts = old.lengths, old.signs, cells.arrays.planes, cells.arrays.factors
    codes = Codes(*(_with_room(part, len(labels)) for part in parts if part is not None))
    groups, zeros = [list[_Group]() for _ in batches], np.zeros(len(labels), bool)

    def work(start: int, stop: int) -> None:
        for i, rows in enumerate(batches[start:stop], start):
            part = X[rows]
            own, found = _encoded(cells, part, labels[rows])
            groups[i] = [group._replace(members=rows[group.members]) for group in found]
            for target, values in zip(codes, own, strict=True):
                if target is not None:
                    target[cells.size + rows] = values
            if cells.bits and embedding.geometry == Geometry.COSINE:
                zeros[rows] = ~embedding.rows(part, 0, len(rows)).any(axis=1)
            progress(len(rows))

    in_chunks(work, len(batches), _point_cost(width) * len(labels) / len(batches), n_jobs)
    layout = _with_groups(old, [group for own in groups for group in own], labels, codes)
    zero_rows = np.append(cells.zero_rows, cells.size + np.flatnonzero(zeros)).astype(np.int32)
    return replace(cells.repacked(layout, codes.planes, codes.factors), zero_rows=zero_rows)
