"""Cross-polytope hash tables, which find very near neighbours in data that has no clusters.

A table's key joins up to four cross-polytopes, and has about a value for every four points.
A lookup costs about the same however many points there are, but finds only those at a small angle.
"""

from typing import NamedTuple

import numpy as np

from .._backend import current_backend
from .._backend.hashing import Buckets, KeyLayout
from .._backend.threads import in_chunks
from .._hashing.rotation import Rotation, draw_rotation
from .._utils.arrays import FLOAT32, aligned, spans
from .._utils.state import read, read_array, require
from .._utils.typing import Array, State
from .cells import sample_rows
from .embedding import HASHED_WIDTH, MAX_SPARSE_WIDTH
from .stores import Store

MAX_TABLES = 1024
# The points that give the centre.
_SAMPLE_SIZE = 2000
# A batch has so many rotated coordinates, but no fewer points than this.
_BATCH_ENTRIES, _MIN_BATCH = 2**18, 16
# The floats in a vector, which the routines read whole at the last polytope.
_PADDING = 16
# The least mean size of all buckets, and the mean size from which a query's are too full to use.
_BUCKET_ROWS, _MAX_BUCKET_ROWS = 4, 16


def rotated_width(n_features: int) -> int:
    return n_features if n_features <= MAX_SPARSE_WIDTH else HASHED_WIDTH


def _key_layout(n_tables: int, n_bits: int) -> KeyLayout:
    """The bits are shared out evenly, with at most a byte for each polytope."""
    count = -(-n_bits // 8)
    return KeyLayout(n_tables, tuple((n_bits + h) // count for h in range(count)))


def _n_rows(keys: KeyLayout) -> int:
    """The rotated coordinates that the keys need."""
    return keys.n_tables * sum(keys.sizes())


def _rotated(rotation: Rotation, points: Store) -> Array:
    width = rotation.matrix.n_rows
    Y = aligned((points.size, width + _PADDING), FLOAT32)
    Y[:, width:] = 0
    rows = rotation.embed(points.X, 0, points.size, points.scales)[0]
    rotation.projector(width).forward(rows, Y[:, :width], 1)
    return Y


class Tables(NamedTuple):
    rotation: Rotation
    buckets: Buckets

    @classmethod
    def from_state(cls, state: State, n_points: int, n_features: int) -> "Tables":
        rotation = Rotation.from_state(read(state, "rotation", dict), n_features)
        shape = read(state, "offsets", np.ndarray).shape
        require(len(shape) == 2, "the tables need two axes")
        n_tables, n_bits = shape[0], (shape[1] - 1).bit_length() - 1
        keys = _key_layout(n_tables, n_bits)
        valid = n_bits > 0 and shape[1] == 2**n_bits + 1 and n_tables > 0
        require(valid and rotation.matrix.n_rows == _n_rows(keys), "the tables do not fit together")
        offsets = read_array(state, "offsets", shape, np.int32)
        ends = (offsets[:, 0] == 0).all() and (offsets[:, -1] == n_points).all()
        require(ends and (offsets[:, 1:] >= offsets[:, :-1]).all(), "'offsets' is out of order")
        rows = read_array(state, "rows", (n_tables, n_points), np.int32)
        require(rows.size and 0 <= rows.min() <= rows.max() < n_points, "'rows' is out of range")
        return cls(rotation, Buckets(keys, offsets, rows))

    def to_state(self) -> State:
        arrays = {"offsets": self.buckets.offsets, "rows": self.buckets.rows}
        return {"rotation": self.rotation.to_state()} | arrays

    @property
    def n_tables(self) -> int:
        return self.buckets.keys.n_tables

    def candidates(self, queries: Store, probes: int) -> Array:
        """For each query, the rows in so many of its likeliest buckets, and then -1. A row
        that does not end in -1 is incomplete, as in a clump."""
        Y = _rotated(self.rotation, queries)
        return current_backend().probe_buckets(Y, self.buckets, probes, _MAX_BUCKET_ROWS * probes)


def build_tables(
    points: Store,
    n_tables: int,
    structure: str,
    block_rows: int,
    rng: np.random.RandomState,
    n_jobs: int | None,
) -> Tables:
    n, d = points.X.shape
    n_bits = max((points.size // _BUCKET_ROWS).bit_length() - 1, 1)
    keys = _key_layout(n_tables, n_bits)
    width, sample = _n_rows(keys), points.take(sample_rows(n, _SAMPLE_SIZE, rng))
    rotation = draw_rotation(structure, width, d, rotated_width(d), block_rows, rng)
    rotation = rotation.centred_on_mean(rotation.sums(sample.X, sample.scales))
    slots, batch = np.empty((n_tables, n), np.int32), max(_BATCH_ENTRIES // width, _MIN_BATCH)

    def work(start: int, stop: int) -> None:
        for low, high in spans(start, stop, batch):
            Y = _rotated(rotation, points.take(slice(low, high)))
            slots[:, low:high] = current_backend().find_slots(Y, keys).T

    cost = rotation.projector(width).row_cost + points.rank_cost()
    in_chunks(work, n, cost, n_jobs, multiple=batch)
    offsets, rows = np.zeros((n_tables, 2**n_bits + 1), np.int32), np.empty_like(slots)
    for table, own in enumerate(slots):
        np.cumsum(np.bincount(own, minlength=2**n_bits), out=offsets[table, 1:])
        rows[table] = np.sort(own.astype(np.int64) << 32 | np.arange(n)) & 0xFFFFFFFF
    return Tables(rotation, Buckets(keys, offsets, rows))
