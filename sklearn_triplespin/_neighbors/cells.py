"""The coded points of an index. _backend/cell_arrays.py describes how they are arranged."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from sklearn.utils.random import sample_without_replacement

from .._backend import current_backend
from .._backend.cell_arrays import CellArrays, Geometry, grid_points
from .._backend.threads import in_chunks
from .._quantize.codes import encode
from .._utils.arrays import FLOAT32, aligned, spans
from .._utils.state import read_vector, require
from .._utils.typing import Array, Data, State
from .clustering import SAMPLE_PER_CLUSTER, cluster_count, k_means
from .embedding import Embedding
from .layout import Layout, arrays_to_state, places_of_rows, read_arrays

# The rows that give the centre and the scale.
_FRAME_POINTS = 255
# The rotated coordinates of a batch.
BATCH_ENTRIES = 2**18
# A new generation of centroids starts when the points call for so many times as many.
_GENERATION_GROWTH = 2


def sample_rows(n: int, count: int, rng: np.random.RandomState) -> Array:
    """Up to ``count`` distinct rows, in ascending order."""
    return np.sort(sample_without_replacement(n, min(count, n), random_state=rng))


def point_cost(width: int) -> float:
    return current_backend().costs.coding_feature * width


def _assign(Y: Array, centroids: Array, n_jobs: int | None) -> Array:
    arrays, labels = Layout.around(centroids).pack(), np.empty(len(Y), np.int32)

    def work(start: int, stop: int) -> None:
        for low, high in spans(start, stop, BATCH_ENTRIES // Y.shape[1]):
            labels[low:high] = current_backend().assign(Y[low:high], arrays)

    in_chunks(work, len(Y), point_cost(Y.shape[1]), n_jobs)
    return labels


def _centroids(sample: Array, count: int, rng: np.random.RandomState, n_jobs: int | None) -> Array:
    starts = sample[rng.permutation(len(sample))[:count]]
    return k_means(sample, starts, lambda centroids: _assign(sample, centroids, n_jobs))


def _rotated(embedding: Embedding, X: Data, rows: Array) -> Array:
    Y = aligned((len(rows), embedding.matrix.width), FLOAT32)
    for low, high in spans(0, len(rows), BATCH_ENTRIES // Y.shape[1]):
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
        zeros = read_vector(state, "zero_rows", np.int32)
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

    def repacked(self, layout: Layout, planes: Array | None, factors: Array | None) -> "Cells":
        return replace(self, arrays=layout.pack()._replace(planes=planes, factors=factors))

    def residual_lengths(self, rows: Array) -> Array:
        """In the unit of the rows."""
        return self.arrays.residuals.lengths[self._places[rows]] / np.float64(self.embedding.factor)

    def rotated(self, rows: Array) -> Array:
        """The rotated points that the codes stand for."""
        arrays, places = self.arrays, self._places[rows]
        assert arrays.planes is not None
        Y = grid_points(arrays.residuals.unpack(places), arrays.planes[rows])
        Y *= (arrays.residuals.lengths[places] / np.sqrt(np.vecdot(Y, Y)))[:, None]
        Y += arrays.centres[np.searchsorted(arrays.starts, places, "right") - 1]
        return Y

    def decode(self, rows: Array) -> Array:
        """The rows as nearly as their codes tell; for cosines, their directions."""
        return self.embedding.invert(self.rotated(rows)) * ~self.directionless[rows, None]

    def with_rows(self, kept: Array) -> "Cells":
        """Only the rows that are flagged, of which there is one at least, numbered anew."""
        planes, factors = self.arrays.planes, self.arrays.factors
        assert planes is not None
        assert factors is not None
        cells = self.repacked(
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
        sample = np.vstack([self.rotated(old), _rotated(self.embedding, X, new - self.size)])
        layout = Layout.unpack(self.arrays).with_generation(_centroids(sample, count, rng, n_jobs))
        return self.repacked(layout, self.arrays.planes, self.arrays.factors)
