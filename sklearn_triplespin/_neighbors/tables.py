"""Hash tables and sign-bit codes, which narrow a query down to a shortlist of points.

A table's key joins up to four cross-polytopes, and has about a value for every four
points. A code is a point's distance from the centre, as float32, then sign bits of
its rotation. Two codes estimate a squared distance by the law of cosines.
``_backend/src/search.hpp`` is the twin of the NumPy here.
"""

from typing import NamedTuple

import numpy as np

from .._backend import native_backend
from .._hashing.multiprobe import cheapest_keys
from .._hashing.rotation import Rotation, draw_rotation
from .._structured import Projector
from .._utils.arrays import FLOAT32, aligned, spans
from .._utils.state import read, read_array, read_float, require
from .._utils.threads import in_chunks
from .._utils.typing import Array, State
from .points import Points
from .sieve import Sieve

CODE_BYTES = 128
MAX_TABLES = 1024
# A probe takes as long as this many entries of a bucket.
PROBE_WORK = 12
NO_POINT = np.uint64(2**64 - 1)
_CODE_BITS = 8 * (CODE_BYTES - 4)
# The squared distance between unit vectors whose sign bits differ in so many places.
_CHORDS = (4 * np.sin(np.linspace(0, np.pi / 2, _CODE_BITS + 1)) ** 2).astype(np.float32)


def rotated_width(n_features: int) -> int:
    """Wider input is feature-hashed."""
    return n_features if n_features <= 4096 else 2048


def _split(n_bits: int) -> list[int]:
    """The bits of each polytope of a key, as even as they can be."""
    count = -(-n_bits // 8)
    return [(n_bits + h) // count for h in range(count)]


def _dimensions(n_bits: int) -> list[int]:
    return [1 << (bits - 1) for bits in _split(n_bits)]


def _n_rows(n_tables: int, n_bits: int) -> int:
    return max(n_tables * sum(_dimensions(n_bits)), _CODE_BITS)


def _probes(Y: Array, n_tables: int, n_bits: int, count: int) -> tuple[Array, Array]:
    """The cheapest keys of each row and table, with their costs."""
    sizes = _dimensions(n_bits)
    tables = Y[:, : n_tables * sum(sizes)].reshape(len(Y), n_tables, -1)
    polytopes = []
    for y in np.split(tables, np.cumsum(sizes)[:-1], axis=2):
        vertices = (2 * np.arange(y.shape[2]) + np.signbit(y)).astype(np.int32)
        packed = np.abs(y).view(np.int32) & ~0xFF | vertices
        packed = packed.max(2, keepdims=True) if count == 1 else -np.sort(-packed)[..., :count]
        heights = (packed & ~0xFF).view(np.float32)
        polytopes.append(
            ((packed & 0xFF).astype(np.int64), (heights[..., :1] - heights) ** 2, 2 * y.shape[2])
        )
    return cheapest_keys(polytopes, count)


class Effort(NamedTuple):
    """Where candidates come from, and how many are ranked exactly."""

    # Entries and probes of buckets to read; or else, points to let through the sieve;
    # with neither, all points are candidates.
    budget: int = 0
    sifted: int = 0
    # 0 stands for an exact scan.
    shortlist: int = 0


class Tables(NamedTuple):
    rotation: Rotation
    sieve: Sieve
    # Lengths in the codes are in this unit, which keeps them within float32.
    unit: float
    codes: Array
    # For each table: where each slot's ids start, and the ids.
    offsets: Array
    ids: Array

    @classmethod
    def from_state(cls, state: State, n_points: int, n_features: int) -> "Tables":
        rotation = Rotation.from_state(read(state, "rotation", dict), n_features)
        shapes = [read(state, key, np.ndarray).shape for key in ("offsets", "ids")]
        require(all(len(shape) == 2 for shape in shapes), "the tables need two axes")
        (n_tables, n_offsets), (_, n_ids) = shapes
        n_bits = (n_offsets - 1).bit_length() - 1
        valid = n_bits > 0 and n_offsets == 2**n_bits + 1 and n_tables > 0
        require(
            valid and rotation.matrix.n_rows == _n_rows(n_tables, n_bits),
            "the tables do not match their matrix",
        )
        return cls(
            rotation,
            Sieve.from_state(read(state, "sieve", dict)),
            read_float(state, "unit", 1e-300),
            read_array(state, "codes", (n_points, CODE_BYTES), np.uint8),
            read_array(state, "offsets", (n_tables, n_offsets), np.int32),
            read_array(state, "ids", (n_tables, n_ids), np.int32),
        )

    def to_state(self) -> State:
        return self._asdict() | {
            "rotation": self.rotation.to_state(),
            "sieve": self.sieve._asdict(),
        }

    def check_contents(self) -> None:
        offsets, ids, order = self.offsets, self.ids, self.sieve.order
        require(order.min() >= 0 and order.max() < len(self.codes), "'order' is out of range")
        ordered = (offsets[:, 0] == 0).all() and (offsets[:, -1] == ids.shape[1]).all()
        require(ordered and (offsets[:, 1:] >= offsets[:, :-1]).all(), "'offsets' is out of order")
        require(
            ids.size and ids.min() >= 0 and ids.max() < len(self.codes), "'ids' is out of range"
        )

    @property
    def n_bits(self) -> int:
        return int(self.offsets.shape[1] - 1).bit_length() - 1

    @property
    def _keys(self) -> tuple[int, tuple[int, ...]]:
        return len(self.offsets), tuple(_split(self.n_bits))

    def projector(self, keys: bool = True) -> Projector:
        """For the codes, and if asked the keys."""
        matrix = self.rotation.matrix
        matrix = matrix if keys else matrix.head(_CODE_BITS)
        return self.rotation._replace(matrix=matrix).projector()

    def rotate(self, projector: Projector, points: Points) -> tuple[Array, Array]:
        """The rotated points, and their codes."""
        rows, exponents = self.rotation.embed(points.X, 0, points.size, points.scales)
        width = projector.matrix.n_rows
        # The kernels read a whole vector at the last polytope.
        Y = aligned((points.size, width + 16), FLOAT32)
        Y[:, width:] = 0
        projector.forward(rows, Y[:, :width], 1)
        with np.errstate(over="ignore"):
            lengths = np.ldexp(np.sqrt(np.einsum("ij,ij->i", rows, rows), dtype=float), exponents)
            lengths = np.minimum(lengths / self.unit, 1e18).astype(np.float32)
        bits = np.packbits(Y[:, :_CODE_BITS] < 0, axis=1)
        return Y, np.hstack([lengths[:, None].view(np.uint8), bits])

    def slots(self, Y: Array) -> Array:
        if native := native_backend():
            slots = np.empty((len(Y), len(self.ids)), np.int32)
            native.kernels.find_slots(native.isa, Y, self._keys, slots)
            return slots
        return _probes(Y, len(self.ids), self.n_bits, 1)[0][..., 0]

    def shortlist(
        self, Y: Array, codes: Array, blocked: Array, effort: Effort, wanted: int
    ) -> Array:
        """For each query, unordered: entries of an estimate's bits, then an id.

        Buckets are read, likeliest first, until the budget is spent, and up to four
        times that until ``wanted`` points are found. ``blocked`` has a bit for each
        point to leave out.
        """
        budget, sifted, size = effort
        out = np.full((len(Y), size), NO_POINT)
        if native := native_backend():
            order, planes = self.sieve
            index = (
                self._keys,
                self.offsets,
                self.ids,
                order,
                np.require(planes.view(np.uint64), requirements=["A"]),
                self.codes,
            )
            sample = self.sieve.sample(sifted) if sifted else (0, 0)
            native.kernels.shortlist(
                native.isa, Y, codes, *index, _CHORDS, blocked, budget, *sample, wanted, out
            )
            return out
        allowed = np.unpackbits(~blocked, count=len(self.codes), bitorder="little").view(bool)
        for y, code, row in zip(Y, codes, out, strict=True):
            if budget:
                ids = self._collect(y, allowed, budget, wanted)
            else:
                ids = self.sieve.passing(y, sifted) if sifted else np.arange(len(allowed))
                ids = ids[allowed[ids]]
            others = self.codes[ids]
            a, b = code[:4].view(np.float32), others.view(np.float32)[:, 0]
            differing = others.view(np.uint32)[:, 1:] ^ code.view(np.uint32)[1:]
            estimates = (a - b) ** 2 + a * b * _CHORDS[np.bitwise_count(differing).sum(1)]
            entries = estimates.view(np.uint32).astype(np.uint64) << np.uint64(32)
            row[: len(ids)] = np.sort(entries | ids.astype(np.uint64))[:size]
        return out

    def _collect(self, y: Array, allowed: Array, budget: int, wanted: int) -> Array:
        n_tables = len(self.ids)
        count = budget // (PROBE_WORK * n_tables) + 2
        while True:
            keys, costs = (part[0] for part in _probes(y[None], n_tables, self.n_bits, count))
            costs[:, 0] = -1
            order = np.argsort(costs, axis=None, kind="stable")
            # Past the first table's last probe here, the order is not known.
            spent = keys.shape[1] < count
            order = order[spent | (costs.ravel()[order] <= costs[:, -1].min())]
            tables, slots = order // keys.shape[1], keys.ravel()[order]
            starts = self.offsets[tables, slots]
            sizes = self.offsets[tables, slots + 1] - starts
            work = np.cumsum(sizes + PROBE_WORK)
            probe = np.repeat(
                np.arange(len(sizes)), sizes * (work - sizes - PROBE_WORK < 4 * budget)
            )
            places = np.arange(len(probe)) - (np.cumsum(sizes) - sizes - starts)[probe]
            ids, first = np.unique(self.ids[tables[probe], places], return_index=True)
            ids, probe = ids[allowed[ids]], probe[first[allowed[ids]]]
            found = np.cumsum(np.bincount(probe, minlength=len(sizes)))
            done = (work >= budget) & ((found >= wanted) | (work >= 4 * budget))
            if done.any() or spent:
                return ids[probe <= done.argmax()] if done.any() else ids
            count *= 4


def build_tables(
    points: Points,
    alive: Array,
    n_tables: int,
    structure: str,
    block_rows: float | None,
    rng: np.random.RandomState,
    n_jobs: int | None,
) -> Tables:
    """Codes for all points, and tables of the points ``alive``."""
    d = points.X.shape[1]
    width = rotated_width(d)
    n_bits = max(len(alive).bit_length() - 3, 1)
    sample = points.take(np.sort(rng.choice(alive, min(len(alive), 2000), replace=False)))
    rotation = draw_rotation(structure, _n_rows(n_tables, n_bits), d, width, block_rows, rng)
    rotation = rotation.centred(rotation.sums(*sample))
    rows, exponents = rotation.embed(sample.X, 0, sample.size, sample.scales)
    unit = float(np.median(np.ldexp(np.abs(rows).max(axis=1).astype(float), exponents)))
    tables = Tables(
        rotation,
        Sieve(np.empty(0), np.empty(0)),
        unit if unit > 1e-300 else 1.0,
        aligned((points.size, CODE_BYTES), np.dtype(np.uint8)),
        np.zeros((n_tables, 2**n_bits + 1), np.int32),
        np.empty((n_tables, len(alive)), np.int32),
    )
    projector, slots = tables.projector(), np.empty((n_tables, points.size), np.int32)
    batch = max(2**18 // rotation.matrix.n_rows, 16)

    def work(start: int, stop: int) -> None:
        for low, high in spans(start, stop, batch):
            Y, tables.codes[low:high] = tables.rotate(projector, points.take(slice(low, high)))
            slots[:, low:high] = tables.slots(Y).T

    in_chunks(work, points.size, projector.row_cost + 5e-9 * width, n_jobs, multiple=batch)
    for own, offsets, ids in zip(slots, tables.offsets, tables.ids, strict=True):
        np.cumsum(np.bincount(own[alive], minlength=2**n_bits), out=offsets[1:])
        ids[:] = np.sort(own[alive].astype(np.int64) << 32 | alive) & 0xFFFFFFFF
    return tables._replace(sieve=Sieve.build(tables.codes[:, 4:], rng.permutation(alive)))
