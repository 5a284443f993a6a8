"""What the candidate filters read: codes, hash tables and bit planes. See _backend/search.py.

A table's key joins up to four cross-polytopes, and has about a value for every four points.
"""

from typing import NamedTuple

import numpy as np

from .._backend import current_backend
from .._backend.search import CODE_BITS, CODE_BYTES, SCAN_BITS, SCAN_BLOCK, IndexArrays, KeyLayout
from .._backend.threads import in_chunks
from .._hashing.rotation import Rotation, draw_rotation
from .._utils.allocation import aligned
from .._utils.arrays import FLOAT32, spans
from .._utils.state import read, read_array, read_float, require
from .._utils.typing import Array, State
from .stores import Store

MAX_TABLES = 1024
# In features: wider input is feature-hashed to the second number.
_MAX_WIDTH, _HASHED_WIDTH = 4096, 2048
# The points that give the centre and the unit.
_SAMPLE_SIZE = 2000
# A batch has so many rotated coordinates, but no fewer points than this.
_BATCH_ENTRIES, _MIN_BATCH = 2**18, 16
# The floats in a vector, which the kernels read whole at the last polytope.
_PADDING = 16
# The least unit, and the most units in a length, whose square float32 must hold.
_MIN_UNIT, _MAX_UNITS = 1e-300, 1e18
_PLANES_BYTES = SCAN_BITS * SCAN_BLOCK // 8


def rotated_width(n_features: int) -> int:
    return n_features if n_features <= _MAX_WIDTH else _HASHED_WIDTH


def _key_layout(n_tables: int, n_bits: int) -> KeyLayout:
    """The bits are shared out evenly, with at most a byte for each polytope."""
    count = -(-n_bits // 8)
    return n_tables, tuple((n_bits + h) // count for h in range(count))


def _n_rows(keys: KeyLayout) -> int:
    """The rotated coordinates that the keys and the codes need."""
    return max(keys[0] * sum(1 << (bits - 1) for bits in keys[1]), CODE_BITS)


class Encoder(NamedTuple):
    rotation: Rotation
    # Lengths in the codes are in this unit, which keeps them within float32.
    unit: float

    def encode(self, points: Store, width: int) -> tuple[Array, Array]:
        """The first ``width`` rotated coordinates of the points, and their codes."""
        rows, exponents = self.rotation.embed(points.X, 0, points.size, points.scales)
        Y = aligned((points.size, width + _PADDING), FLOAT32)
        Y[:, width:] = 0
        self.rotation.projector(width).forward(rows, Y[:, :width], 1)
        codes = np.empty((points.size, CODE_BYTES), np.uint8)
        with np.errstate(over="ignore"):
            lengths = np.ldexp(np.sqrt(np.einsum("ij,ij->i", rows, rows), dtype=float), exponents)
            codes.view(np.float32)[:, 0] = np.minimum(lengths / self.unit, _MAX_UNITS)
        codes[:, 4:] = np.packbits(Y[:, :CODE_BITS] < 0, axis=1)
        return Y, codes


class Tables(NamedTuple):
    encoder: Encoder
    arrays: IndexArrays

    @classmethod
    def from_state(cls, state: State, n_points: int, n_features: int) -> "Tables":
        rotation = Rotation.from_state(read(state, "rotation", dict), n_features)
        shapes = [read(state, key, np.ndarray).shape for key in ("offsets", "ids")]
        require(all(len(shape) == 2 for shape in shapes), "the tables need two axes")
        (n_tables, n_offsets), (_, n_ids) = shapes
        n_bits = (n_offsets - 1).bit_length() - 1
        keys = _key_layout(n_tables, n_bits)
        valid = n_bits > 0 and n_offsets == 2**n_bits + 1 and n_tables > 0
        require(valid and rotation.matrix.n_rows == _n_rows(keys), "the tables do not fit together")
        offsets = read_array(state, "offsets", (n_tables, n_offsets), np.int32)
        ends = (offsets[:, 0] == 0).all() and (offsets[:, -1] == n_ids).all()
        require(ends and (offsets[:, 1:] >= offsets[:, :-1]).all(), "'offsets' is out of order")
        ids = read_array(state, "ids", (n_tables, n_ids), np.int32)
        scan = read(state, "sieve", dict)
        order = read_array(scan, "order", (read(scan, "order", np.ndarray).size,), np.int32)
        for name, own in ("ids", ids), ("order", order):
            require(
                own.size and 0 <= own.min() <= own.max() < n_points, f"{name!r} is out of range"
            )
        planes = read_array(scan, "planes", (-(-len(order) // SCAN_BLOCK), _PLANES_BYTES), np.uint8)
        planes = np.require(planes.view(np.uint64), requirements=["A"])
        codes = read_array(state, "codes", (n_points, CODE_BYTES), np.uint8)
        encoder = Encoder(rotation, read_float(state, "unit", _MIN_UNIT))
        return cls(encoder, IndexArrays(keys, offsets, ids, order, planes, codes))

    def to_state(self) -> State:
        (rotation, unit), (_, offsets, ids, order, planes, codes) = self
        scan = {"order": order, "planes": planes.view(np.uint8)}
        state = {"rotation": rotation.to_state(), "sieve": scan, "unit": unit}
        return state | {"codes": codes, "offsets": offsets, "ids": ids}


def _fit_encoder(rotation: Rotation, sample: Store) -> Encoder:
    rotation = rotation.centred_on_mean(rotation.sums(sample.X, sample.scales))
    rows, exponents = rotation.embed(sample.X, 0, sample.size, sample.scales)
    unit = float(np.median(np.ldexp(np.abs(rows).max(axis=1).astype(float), exponents)))
    return Encoder(rotation, unit if unit > _MIN_UNIT else 1.0)


def _buckets(slots: Array, alive: Array, n_slots: int) -> tuple[Array, Array]:
    """The offsets and ids of the tables, from the slot of each point in each."""
    offsets = np.zeros((len(slots), n_slots + 1), np.int32)
    ids = np.empty((len(slots), len(alive)), np.int32)
    for table, own in enumerate(slots):
        np.cumsum(np.bincount(own[alive], minlength=n_slots), out=offsets[table, 1:])
        ids[table] = np.sort(own[alive].astype(np.int64) << 32 | alive) & 0xFFFFFFFF
    return offsets, ids


def _bit_planes(codes: Array, order: Array) -> Array:
    """The first sign bits of the points ``order``, transposed block by block."""
    planes = aligned((-(-len(order) // SCAN_BLOCK), _PLANES_BYTES), np.dtype(np.uint8))
    for block, (low, high) in zip(planes, spans(0, len(order), SCAN_BLOCK), strict=True):
        bits = np.zeros((SCAN_BITS, SCAN_BLOCK), np.uint8)
        bits[:, : high - low] = np.unpackbits(codes[order[low:high], 4:], 1, SCAN_BITS).T
        block[:] = np.packbits(bits, bitorder="little")
    return planes.view(np.uint64)


def build_tables(
    points: Store,
    alive: Array,
    n_tables: int,
    structure: str,
    block_rows: int,
    rng: np.random.RandomState,
    n_jobs: int | None,
) -> Tables:
    """Codes for all points, and tables and planes of the points ``alive``."""
    d, n_bits, backend = points.X.shape[1], max(len(alive).bit_length() - 3, 1), current_backend()
    keys = _key_layout(n_tables, n_bits)
    width = _n_rows(keys)
    sample = points.take(np.sort(rng.choice(alive, min(len(alive), _SAMPLE_SIZE), replace=False)))
    rotation = draw_rotation(structure, width, d, rotated_width(d), block_rows, rng)
    encoder = _fit_encoder(rotation, sample)
    codes = aligned((points.size, CODE_BYTES), np.dtype(np.uint8))
    slots = np.empty((n_tables, points.size), np.int32)
    batch = max(_BATCH_ENTRIES // width, _MIN_BATCH)

    def work(start: int, stop: int) -> None:
        for low, high in spans(start, stop, batch):
            Y, codes[low:high] = encoder.encode(points.take(slice(low, high)), width)
            slots[:, low:high] = backend.find_slots(Y, keys).T

    cost = encoder.rotation.projector(width).row_cost + points.rank_cost()
    in_chunks(work, points.size, cost, n_jobs, multiple=batch)
    order = rng.permutation(alive).astype(np.int32)
    offsets, ids = _buckets(slots, alive, 2**n_bits)
    return Tables(encoder, IndexArrays(keys, offsets, ids, order, _bit_planes(codes, order), codes))
