"""The coded points of an index. _backend/cell_arrays.py describes how they are arranged.

X is only ever read a few rows at a time, so it may be larger than memory.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from sklearn.metrics.pairwise import euclidean_distances
from sklearn.utils.random import sample_without_replacement

from .._backend import current_backend
from .._backend.cell_arrays import CellArrays, Geometry
from .._backend.codes import grid_points
from .._backend.threads import in_chunks
from .._quantize.codes import encode, encode_signs
from .._utils.allocation import aligned
from .._utils.arrays import FLOAT32, FLOAT64, spans
from .._utils.state import read, read_array, require
from .._utils.typing import Array, Data, State
from .clustering import SAMPLE_PER_CLUSTER, cells_of, cluster_count, k_means
from .embedding import Embedding
from .layout import Layout, arrays_to_state, places_of_rows, read_arrays
from .queries import Progress

# The rows that give the centre and the scale.
_FRAME_POINTS = 255
# The rotated coordinates of a batch, and the most of one cluster's points that are coded together.
_BATCH_ENTRIES, _MAX_CLUSTER_ENTRIES = 2**18, 2**21
# The fewest points that get a centre of their own. Beside exact rows it only saves time. Without
# them it decides the recall among near copies, and takes the space of 32 bits a feature.
_MIN_CLUMP, _MIN_CODED_CLUMP = 64, 12
# A new generation of centroids starts when the points call for so many times as many.
_GENERATION_GROWTH = 2


def sample_rows(n: int, count: int, rng: np.random.RandomState) -> Array:
    """Up to ``count`` distinct rows, in ascending order."""
    return np.sort(sample_without_replacement(n, min(count, n), random_state=rng))


def _point_cost(width: int) -> float:
    return current_backend().costs.coding_feature * width


def _assign(Y: Array, centroids: Array, n_jobs: int | None) -> Array:
    arrays, labels = Layout.around(centroids).pack(), np.empty(len(Y), np.int32)

    def work(start: int, stop: int) -> None:
        for low, high in spans(start, stop, _BATCH_ENTRIES // Y.shape[1]):
            labels[low:high] = current_backend().assign(Y[low:high], arrays)

    in_chunks(work, len(Y), _point_cost(Y.shape[1]), n_jobs)
    return labels


def _centroids(sample: Array, count: int, rng: np.random.RandomState, n_jobs: int | None) -> Array:
    starts = sample[rng.permutation(len(sample))[:count]]
    return k_means(sample, starts, lambda centroids: _assign(sample, centroids, n_jobs))


def _rotated(embedding: Embedding, X: Data, rows: Array) -> Array:
    Y = aligned((len(rows), embedding.matrix.width), FLOAT32)
    for low, high in spans(0, len(rows), _BATCH_ENTRIES // Y.shape[1]):
        Y[low:high] = embedding.rotate(X[rows[low:high]])
    return Y


@dataclass(frozen=True, eq=False)
class Cells:
    embedding: Embedding
    arrays: CellArrays
    # For each feature; 0 for sign codes that stand beside exact rows.
    bits: int
    # Where codes stand alone and the metric is the cosine, the rows without a direction.
    zero_rows: Array

    @classmethod
    def train(
        cls, X: Data, geometry: Geometry, bits: int, rng: np.random.RandomState, n_jobs: int | None
    ) -> "Cells":
        """Empty cells for points like the rows of X."""
        n, count = X.shape[0], cluster_count(X.shape[0])
        embedding = Embedding.fit(X[sample_rows(n, _FRAME_POINTS, rng)], geometry, rng)
        sample = _rotated(embedding, X, sample_rows(n, SAMPLE_PER_CLUSTER * count, rng))
        arrays = Layout.around(_centroids(sample, count, rng, n_jobs)).pack()
        if bits:
            none = encode(sample[:0], bits)
            arrays = arrays._replace(planes=none.planes, factors=none.factors)
        return cls(embedding, arrays, bits, np.empty(0, np.int32))

    @classmethod
    def from_state(cls, state: State, geometry: Geometry, n_features: int, bits: int) -> "Cells":
        embedding = Embedding.from_state(state, geometry, n_features)
        require(not bits or len(embedding.centre) == n_features, "'centre' is malformed")
        arrays = read_arrays(state, embedding.matrix.width, bits)
        zeros = read_array(
            state, "zero_rows", (read(state, "zero_rows", np.ndarray).size,), np.int32
        )
        require(((zeros >= 0) & (zeros < len(arrays.rows))).all(), "'zero_rows' is out of range")
        return cls(embedding, arrays, bits, zeros)

    def to_state(self) -> State:
        state = self.embedding.to_state() | arrays_to_state(self.arrays)
        return state | {"zero_rows": self.zero_rows}

    @property
    def size(self) -> int:
        return len(self.arrays.rows)

    @cached_property
    def directionless(self) -> Array:
        return np.bincount(self.zero_rows, minlength=self.size) > 0

    @cached_property
    def _places(self) -> Array:
        return places_of_rows(self.arrays)

    def _repacked(self, layout: Layout, planes: Array | None, factors: Array | None) -> "Cells":
        return replace(self, arrays=layout.pack()._replace(planes=planes, factors=factors))

    def residual_lengths(self, rows: Array) -> Array:
        """In the unit of the rows."""
        return self.arrays.residuals.lengths[self._places[rows]] / np.float64(self.embedding.factor)

    def _decoded(self, rows: Array) -> Array:
        """The rotated points that the codes stand for."""
        arrays, places = self.arrays, self._places[rows]
        assert arrays.planes is not None
        Y = grid_points(arrays.residuals.unpack(places), arrays.planes[rows])
        Y *= (arrays.residuals.lengths[places] / np.sqrt(np.vecdot(Y, Y)))[:, None]
        Y += arrays.centres[np.searchsorted(arrays.starts, places, "right") - 1]
        return Y

    def decode(self, rows: Array) -> Array:
        """The rows as nearly as their codes tell; for cosines, their directions."""
        return self.embedding.invert(self._decoded(rows)) * ~self.directionless[rows, None]

    def with_rows(self, kept: Array) -> "Cells":
        """Only the rows that are flagged, of which there is one at least, numbered anew."""
        planes, factors = self.arrays.planes, self.arrays.factors
        assert planes is not None
        assert factors is not None
        cells = self._repacked(
            Layout.unpack(self.arrays).with_rows(kept), planes[kept], factors[kept]
        )
        return replace(cells, zero_rows=np.flatnonzero(self.directionless[kept]).astype(np.int32))

    def ready_for(self, X: Data, rng: np.random.RandomState, n_jobs: int | None) -> "Cells":
        """With a new generation of centroids, if the points will have outgrown the last. Those
        already coded stay where they are, since coding them again would add to their error."""
        n, count = self.size + X.shape[0], cluster_count(self.size + X.shape[0])
        if count < _GENERATION_GROWTH * np.diff(self.arrays.first_clusters)[-1]:
            return self
        rows = sample_rows(n, SAMPLE_PER_CLUSTER * count, rng)
        old, new = np.split(rows, [np.searchsorted(rows, self.size)])
        sample = np.vstack([self._decoded(old), _rotated(self.embedding, X, new - self.size)])
        layout = Layout.unpack(self.arrays).with_generation(_centroids(sample, count, rng, n_jobs))
        return self._repacked(layout, self.arrays.planes, self.arrays.factors)

    def _clusters_of(self, X: Data, n_jobs: int | None, progress: Progress) -> Array:
        labels, width = np.empty(X.shape[0], np.int32), self.embedding.matrix.width

        def work(start: int, stop: int) -> None:
            for low, high in spans(start, stop, _BATCH_ENTRIES // width):
                Y = self.embedding.rotate(X[low:high])
                labels[low:high] = current_backend().assign(Y, self.arrays)
                progress((high - low) / 2)

        in_chunks(work, len(labels), _point_cost(width), n_jobs)
        return labels

    def _groups(self, Y: Array, cluster: int) -> Iterator[tuple[Array, Array, int | None]]:
        """For rotated points of a cluster: groups, their centres, and their cells unless new."""
        first, stop = self.arrays.first_cells[cluster : cluster + 2]
        centres, nearest = self.arrays.centres[first:stop], np.zeros(len(Y), np.int64)
        if len(centres) > 1:
            nearest = euclidean_distances(Y.astype(FLOAT64), centres.astype(FLOAT64)).argmin(axis=1)
        for i in np.unique(nearest):
            members, centre = np.flatnonzero(nearest == i), centres[i]
            own = Y if len(members) == len(Y) else Y[members]
            for group, found in cells_of(
                own, centre, _MIN_CODED_CLUMP if self.bits else _MIN_CLUMP
            ):
                yield members[group], found, first + i if found is centre else None

    def added(self, X: Data, n_jobs: int | None, progress: Progress = float) -> "Cells":
        """With the rows of X after its own."""
        labels, width = self._clusters_of(X, n_jobs, progress), self.embedding.matrix.width
        order = np.argsort(labels, kind="stable")
        bounds = np.append(np.unique(labels[order], return_index=True)[1], len(order))
        batches = [
            order[low:high]
            for start, stop in pairwise(bounds)
            for low, high in spans(start, stop, _MAX_CLUSTER_ENTRIES // width)
        ]
        old = Layout.unpack(self.arrays)
        cells, lengths, signs = (
            _extended(a, len(order)) for a in (old.cells, old.lengths, old.signs)
        )
        lower = [_extended(a, len(order)) for a in self.arrays[-2:] if a is not None]
        zeros, new_cells = (
            np.zeros(len(order), bool),
            [list[tuple[Array, Array]]() for _ in batches],
        )

        def work(start: int, stop: int) -> None:
            for own, new in zip(batches[start:stop], new_cells[start:stop], strict=True):
                part, rows = X[own], self.size + own
                Y = self.embedding.rotate(part)
                for group, centre, cell in list(self._groups(Y, labels[own[0]])):
                    Y[group if len(group) < len(Y) else slice(None)] -= centre
                    if cell is None:
                        new.append((own[group], centre))
                    else:
                        cells[rows[group]] = cell
                codes = encode(Y, self.bits) if self.bits else encode_signs(Y)
                for target, values in zip((lengths, signs, *lower), codes, strict=False):
                    target[rows] = values
                if self.bits and self.embedding.geometry == Geometry.COSINE:
                    zeros[own] = ~self.embedding.rows(part, 0, len(own)).any(axis=1)
                progress(len(own) / 2)

        in_chunks(work, len(batches), _point_cost(width) * len(order) / len(batches), n_jobs)
        founded = [cell for new in new_cells for cell in new]
        for cell, (members, _) in enumerate(founded, len(old.centres)):
            cells[self.size + members] = cell
        centres = np.vstack([old.centres, *(centre for _, centre in founded)])
        clusters = np.array([*old.clusters, *(labels[members[0]] for members, _ in founded)])
        layout = Layout(centres, clusters, old.generations, cells, lengths, signs)
        zero_rows = np.append(self.zero_rows, self.size + np.flatnonzero(zeros)).astype(np.int32)
        return replace(self._repacked(layout, *(lower or (None, None))), zero_rows=zero_rows)


def _extended(rows: Array, count: int) -> Array:
    """A copy with room for so many more."""
    out = np.empty((len(rows) + count, *rows.shape[1:]), rows.dtype)
    out[: len(rows)] = rows
    return out
