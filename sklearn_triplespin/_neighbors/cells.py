"""The coded points of an index. _backend/cell_arrays.py describes how they are arranged."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from sklearn.utils.random import sample_without_replacement

from .._backend.cell_arrays import BLOCK_POINTS, CellArrays, Geometry, SignCodes, grid_points
from .._quantize.codes import encode_signs
from .._utils.arrays import FLOAT32, aligned
from .._utils.state import read_array, read_vector, require
from .._utils.typing import Array, State
from .embedding import Embedding

_BOUNDS = "first_clusters", "first_cells", "starts"


def _owners(bounds: Array) -> Array:
    """For each item, the group that it is in. The groups start at the bounds."""
    return np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))


def _bounds(owners: Array) -> Array:
    """The inverse of ``_owners``, without empty groups."""
    return np.append(np.unique(owners, return_index=True)[1], len(owners)).astype(np.int32)


def _centroid_codes(centroids: Array) -> SignCodes:
    codes = encode_signs(centroids)
    return SignCodes.pack(codes.signs, codes.lengths)


class Layout(NamedTuple):
    """The cells as lists that are easy to edit. ``pack`` makes the arrays of the search."""

    # For each cell, in order of age within its cluster.
    centres: Array
    clusters: Array
    # For each cluster.
    generations: Array
    # For each point. Those that are nearly in the order of the search are sorted soonest.
    rows: Array
    cells: Array
    lengths: Array
    signs: Array

    @classmethod
    def around(cls, centroids: Array) -> "Layout":
        """One generation of empty clusters."""
        n, width = centroids.shape
        return cls(
            centres=centroids,
            clusters=np.arange(n),
            generations=np.zeros(n, np.int64),
            rows=np.empty(0, np.int32),
            cells=np.empty(0, np.int32),
            lengths=np.empty(0, FLOAT32),
            signs=np.empty((0, width // 8), np.uint8),
        )

    @classmethod
    def unpack(cls, arrays: CellArrays) -> "Layout":
        n, residuals = len(arrays.rows), arrays.residuals
        return cls(
            centres=arrays.centres,
            clusters=_owners(arrays.first_cells),
            generations=_owners(arrays.first_clusters),
            rows=arrays.rows,
            cells=_owners(arrays.starts),
            lengths=residuals.lengths[:n],
            signs=residuals.unpack_all()[:n],
        )

    def with_generation(self, centroids: Array) -> "Layout":
        count = len(centroids)
        return self._replace(
            centres=np.vstack([self.centres, centroids]),
            clusters=np.append(self.clusters, len(self.generations) + np.arange(count)),
            generations=np.append(self.generations, np.full(count, self.generations[-1] + 1)),
        )

    def with_rows(self, kept: Array) -> "Layout":
        """Only these rows. A centre that loses all its points goes too, since it may be one."""
        numbers, kept = np.cumsum(kept, dtype=np.int32) - 1, kept[self.rows]
        sizes, n_cells = np.bincount(self.cells, minlength=len(self.centres)), len(self.centres)
        left = np.bincount(self.cells[kept], minlength=n_cells)
        clusters = (np.bincount(self.clusters, left) > 0) | (np.bincount(self.clusters, sizes) == 0)
        centroids = np.diff(self.clusters, prepend=-1) > 0
        cells = clusters[self.clusters] & (centroids | (left > 0))
        return Layout(
            centres=self.centres[cells],
            clusters=(np.cumsum(clusters) - 1)[self.clusters[cells]],
            generations=self.generations[clusters],
            rows=numbers[self.rows[kept]],
            cells=(np.cumsum(cells) - 1)[self.cells[kept]],
            lengths=self.lengths[kept],
            signs=self.signs[kept],
        )

    def pack(self) -> CellArrays:
        by_cluster = np.argsort(self.clusters, kind="stable")
        centres = self.centres.take(by_cluster, axis=0, out=aligned(self.centres.shape, FLOAT32))
        first_cells, cells = _bounds(self.clusters[by_cluster]), np.argsort(by_cluster)[self.cells]
        # The bits of floats that are not negative sort as the floats do.
        keys = cells.astype(np.int64) << 32 | self.lengths.view(np.uint32)
        order = np.argsort(keys, kind="stable")
        starts = np.append(0, np.cumsum(np.bincount(cells, minlength=len(centres))))
        return CellArrays(
            centres=centres,
            first_clusters=_bounds(self.generations),
            first_cells=first_cells,
            starts=starts.astype(np.int32),
            rows=self.rows[order],
            centroids=_centroid_codes(centres[first_cells[:-1]]),
            residuals=SignCodes.pack(self.signs.take(order, axis=0), self.lengths[order]),
        )


def _arrays_to_state(arrays: CellArrays) -> State:
    state = {key: getattr(arrays, key) for key in ("centres", *_BOUNDS, "rows")}
    lower = {} if arrays.planes is None else {"planes": arrays.planes, "factors": arrays.factors}
    return state | arrays.residuals._asdict() | lower


def _read_arrays(state: State, width: int, bits: int) -> CellArrays:
    lists = {key: read_vector(state, key, np.int32) for key in (*_BOUNDS, "rows")}
    first_clusters, first_cells, starts, rows = lists.values()
    n, n_blocks = len(rows), -(-len(rows) // BLOCK_POINTS)
    ends = len(first_cells) - 1, len(starts) - 1, n
    for key, end, least in zip(_BOUNDS, ends, (1, 1, 0), strict=True):
        bounds = lists[key]
        ordered = len(bounds) > 1 and bounds[0] == 0 and bounds[-1] == end
        require(ordered and np.diff(bounds).min() >= least, f"{key!r} is out of order")
    require(np.array_equal(np.sort(rows), np.arange(n)), "'rows' is no permutation")
    centres = read_array(state, "centres", (len(starts) - 1, width), FLOAT32)
    residuals = SignCodes(
        read_array(state, "signs", (n_blocks, BLOCK_POINTS * width // 8), np.uint8),
        read_array(state, "lengths", (n_blocks * BLOCK_POINTS,), FLOAT32),
    )
    centroids = _centroid_codes(centres[first_cells[:-1]])
    arrays = CellArrays(centres, first_clusters, first_cells, starts, rows, centroids, residuals)
    if not bits:
        return arrays
    return arrays._replace(
        planes=read_array(state, "planes", (n, (bits - 1) * width // 8), np.uint8),
        factors=read_array(state, "factors", (n,), FLOAT32),
    )


def sample_rows(n: int, count: int, rng: np.random.RandomState) -> Array:
    """Up to ``count`` distinct rows, in ascending order."""
    return np.sort(sample_without_replacement(n, min(count, n), random_state=rng))


@dataclass(frozen=True, eq=False)
class Cells:
    embedding: Embedding
    arrays: CellArrays
    # For each feature; 0 for sign codes that stand beside exact rows.
    bits: int
    # Where codes stand alone and the metric is the cosine, the rows without a direction.
    zero_rows: Array

    @classmethod
    def from_state(cls, state: State, geometry: Geometry, n_features: int, bits: int) -> "Cells":
        embedding = Embedding.from_state(state, geometry, n_features)
        require(not bits or len(embedding.centre) == n_features, "'centre' is malformed")
        arrays = _read_arrays(state, embedding.matrix.width, bits)
        zeros = read_vector(state, "zero_rows", np.int32)
        require(((zeros >= 0) & (zeros < len(arrays.rows))).all(), "'zero_rows' is out of range")
        return cls(embedding, arrays, bits, zeros)

    def to_state(self) -> State:
        state = self.embedding.to_state() | _arrays_to_state(self.arrays)
        return state | {"zero_rows": self.zero_rows}

    @property
    def size(self) -> int:
        return len(self.arrays.rows)

    @cached_property
    def directionless(self) -> Array:
        return np.bincount(self.zero_rows, minlength=self.size) > 0

    @cached_property
    def _places(self) -> Array:
        places = np.empty_like(self.arrays.rows)
        places[self.arrays.rows] = np.arange(self.size)
        return places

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
        X = self.embedding.invert(self.rotated(rows))
        X[self.directionless[rows]] = 0
        return X

    def with_rows(self, kept: Array) -> "Cells":
        """Only the rows that are flagged, of which there is one at least, numbered anew."""
        planes, factors = self.arrays.planes, self.arrays.factors
        assert planes is not None
        assert factors is not None
        cells = self.repacked(
            Layout.unpack(self.arrays).with_rows(kept), planes[kept], factors[kept]
        )
        return replace(cells, zero_rows=np.flatnonzero(self.directionless[kept]).astype(np.int32))
