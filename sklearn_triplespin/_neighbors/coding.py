"""Adds points to the cells: finds their clusters, then their cells, and writes their codes.

X is only ever read a few rows at a time, so it may be larger than memory.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from sklearn.metrics.pairwise import euclidean_distances

from .._backend import current_backend
from .._backend.cell_arrays import Geometry
from .._backend.threads import in_chunks
from .._quantize.codes import Codes, encode, encode_signs
from .._utils.arrays import FLOAT64, spans
from .._utils.typing import Array, Data
from .cells import BATCH_ENTRIES, Cells, point_cost
from .clustering import cells_of
from .layout import Layout
from .queries import Progress

# The most rotated coordinates of one cluster's points that are coded together.
_MAX_CLUSTER_ENTRIES = 2**21
# The fewest points that get a centre of their own. Beside exact rows it only saves time. Without
# them it decides the recall among near copies, and takes the space of 32 bits a feature.
_MIN_CLUMP, _MIN_CODED_CLUMP = 64, 12
# So many of a cell's latest points count toward a clump, which may arrive a row at a time.
_LATEST_POINTS = 128


class _Group(NamedTuple):
    """Some points and their centre. ``cell`` is None if the centre is new."""

    members: Array
    centre: Array
    cell: int | None


def _clusters_of(cells: Cells, X: Data, n_jobs: int | None, progress: Progress) -> Array:
    labels, width = np.empty(X.shape[0], np.int32), cells.embedding.matrix.width

    def work(start: int, stop: int) -> None:
        for low, high in spans(start, stop, BATCH_ENTRIES // width):
            Y = cells.embedding.rotate(X[low:high])
            labels[low:high] = current_backend().assign(Y, cells.arrays)
            progress(high - low)

    in_chunks(work, len(labels), point_cost(width), n_jobs)
    return labels


def _by_cluster(labels: Array, most: int) -> list[Array]:
    """Batches of at most so many rows with one label."""
    order = np.argsort(labels, kind="stable")
    bounds = np.append(np.unique(labels[order], return_index=True)[1], len(order))
    return [order[low:high] for ends in pairwise(bounds) for low, high in spans(*ends, most)]


def _groups(cells: Cells, Y: Array, cluster: int) -> Iterator[_Group]:
    """For rotated points of one cluster."""
    arrays, least = cells.arrays, _MIN_CODED_CLUMP if cells.bits else _MIN_CLUMP
    first, stop = arrays.first_cells[cluster : cluster + 2]
    centres, nearest = arrays.centres[first:stop], np.zeros(len(Y), np.int64)
    if len(centres) > 1:
        nearest = euclidean_distances(Y.astype(FLOAT64), centres.astype(FLOAT64)).argmin(axis=1)
    for cell in first + np.unique(nearest):
        members, centre = np.flatnonzero(nearest == cell - first), arrays.centres[cell]
        own = Y if len(members) == len(Y) else Y[members]
        if cells.bits and len(held := arrays.rows[arrays.starts[cell] : arrays.starts[cell + 1]]):
            own = np.vstack([own, cells.rotated(np.sort(held)[-_LATEST_POINTS:])])
        for group, found in cells_of(own, centre, least):
            if len(new := group[group < len(members)]):
                yield _Group(members[new], found, cell if found is centre else None)


def _encoded(cells: Cells, X: Data, cluster: int) -> tuple[Codes, list[_Group]]:
    Y = cells.embedding.rotate(X)
    groups = list(_groups(cells, Y, cluster))
    for members, centre, _ in groups:
        Y[members if len(groups) > 1 else slice(None)] -= centre
    return encode(Y, cells.bits) if cells.bits else encode_signs(Y), groups


def _with_room(rows: Array, count: int) -> Array:
    out = np.empty((len(rows) + count, *rows.shape[1:]), rows.dtype)
    out[: len(rows)] = rows
    return out


def _with_groups(old: Layout, groups: list[_Group], labels: Array, codes: Codes) -> Layout:
    """The groups hold the new points, which have these clusters. The codes are of all points."""
    centres, clusters, cells = list(old.centres), list(old.clusters), np.empty_like(labels)
    for members, centre, cell in groups:
        cells[members] = len(centres) if cell is None else cell
        if cell is None:
            centres.append(centre)
            clusters.append(labels[members[0]])
    rows = np.append(old.cells, cells), codes.lengths, codes.signs
    return Layout(np.array(centres), np.array(clusters), old.generations, *rows)


def add_points(cells: Cells, X: Data, n_jobs: int | None, progress: Progress = float) -> Cells:
    """The cells with the rows of X after their own. ``progress`` counts each row twice."""
    labels, width = _clusters_of(cells, X, n_jobs, progress), cells.embedding.matrix.width
    batches, old = _by_cluster(labels, _MAX_CLUSTER_ENTRIES // width), Layout.unpack(cells.arrays)
    parts = old.lengths, old.signs, cells.arrays.planes, cells.arrays.factors
    codes = Codes(*(_with_room(part, len(labels)) for part in parts if part is not None))
    groups, zeros = [list[_Group]() for _ in batches], np.zeros(len(labels), bool)

    def work(start: int, stop: int) -> None:
        for i, rows in enumerate(batches[start:stop], start):
            own, found = _encoded(cells, part := X[rows], labels[rows[0]])
            groups[i] = [group._replace(members=rows[group.members]) for group in found]
            for target, values in zip(codes, own, strict=True):
                if target is not None:
                    target[cells.size + rows] = values
            if cells.bits and cells.embedding.geometry == Geometry.COSINE:
                zeros[rows] = ~cells.embedding.rows(part, 0, len(rows)).any(axis=1)
            progress(len(rows))

    in_chunks(work, len(batches), point_cost(width) * len(labels) / len(batches), n_jobs)
    layout = _with_groups(old, [group for own in groups for group in own], labels, codes)
    zero_rows = np.append(cells.zero_rows, cells.size + np.flatnonzero(zeros)).astype(np.int32)
    return replace(cells.repacked(layout, codes.planes, codes.factors), zero_rows=zero_rows)
