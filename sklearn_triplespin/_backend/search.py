"""The hot loops of hashing and neighbour search, in NumPy and compiled.

A point's *code* is its distance from the centre, as float32, then sign bits of its rotation.
A *shortlist* is a row of unordered entries: a squared distance that two codes estimate by the
law of cosines, in the high 32 bits, and an id. ``blocked`` has a bit for each id to leave out.
"""

from collections.abc import Iterable
from types import ModuleType
from typing import NamedTuple

import numpy as np

from .._utils.arrays import float_type, is_ready, spans
from .._utils.typing import Array

CODE_BYTES = 128
CODE_BITS = 8 * (CODE_BYTES - 4)
# The sign scan keeps this many bits of each point, in blocks of this many points.
SCAN_BITS, SCAN_BLOCK = 256, 512
# Fills up a shortlist.
NO_POINT = np.uint64(2**64 - 1)
# The work of a probe, in entries of a bucket.
_PROBE_WORK = 12
# The budgets that a query may spend while it has too few candidates.
_MAX_BUDGETS = 4
# The features that one step of pair_distances reads: for the cache, and for a prompt Ctrl-C.
PAIR_BATCH, _NATIVE_PAIR_BATCH = 2**17, 2**25
# The squared distance between unit vectors, by the Hamming distance of their codes.
_UNIT_DISTANCES = (4 * np.sin(np.linspace(0, np.pi / 2, CODE_BITS + 1)) ** 2).astype(np.float32)

# The number of tables, and the bits of each cross-polytope of a key.
KeyLayout = tuple[int, tuple[int, ...]]


class IndexArrays(NamedTuple):
    """What the candidate filters read."""

    keys: KeyLayout
    # For each table: where the ids of each bucket start, and the ids.
    offsets: Array
    ids: Array
    # The sign scan's ids, shuffled, and for each block of them a uint64 plane for each bit.
    order: Array
    planes: Array
    codes: Array


def cheapest_keys(polytopes: list[tuple[Array, Array, int]], count: int) -> tuple[Array, Array]:
    """Join (ranked vertices, costs, base) of each polytope into keys and their summed costs."""
    keys, costs, _ = polytopes[0]
    for vertices, more, base in polytopes[1:]:
        # The pair of ranks (i, j) has (i + 1)(j + 1) - 1 pairs that cost no more.
        widths = np.minimum(count // np.arange(1, keys.shape[-1] + 1), vertices.shape[-1])
        i = np.repeat(np.arange(len(widths)), widths)
        j = np.arange(len(i)) - np.repeat(np.cumsum(widths) - widths, widths)
        keys, costs = keys[..., i] * base + vertices[..., j], costs[..., i] + more[..., j]
        order = np.argsort(costs, axis=-1, kind="stable")[..., :count]
        keys, costs = (np.take_along_axis(a, order, axis=-1) for a in (keys, costs))
    return keys[..., :count], costs[..., :count]


def _probes(Y: Array, keys: KeyLayout, count: int) -> tuple[Array, Array]:
    """The ``count`` cheapest keys of each row and table, and their costs."""
    n_tables, sizes = keys[0], [1 << (bits - 1) for bits in keys[1]]
    tables = Y[:, : n_tables * sum(sizes)].reshape(len(Y), n_tables, -1)
    polytopes = []
    for y in np.split(tables, np.cumsum(sizes)[:-1], axis=2):
        vertices = (2 * np.arange(y.shape[2]) + np.signbit(y)).astype(np.int32)
        packed = np.abs(y).view(np.int32) & ~0xFF | vertices  # sorts as the kernels do
        packed = packed.max(2, keepdims=True) if count == 1 else -np.sort(-packed)[..., :count]
        heights = (packed & ~0xFF).view(np.float32)
        costs = (heights[..., :1] - heights) ** 2
        polytopes.append(((packed & 0xFF).astype(np.int64), costs, 2 * y.shape[2]))
    return cheapest_keys(polytopes, count)


def _bucket_ids(index: IndexArrays, y: Array, allowed: Array, budget: int, k: int) -> Array:
    """The allowed ids in the buckets that one query probes."""
    count, limit = budget // (_PROBE_WORK * len(index.ids)) + 2, _MAX_BUDGETS * budget
    while True:
        keys, costs = (part[0] for part in _probes(y[None], index.keys, count))
        costs[:, 0] = -1
        order = np.argsort(costs, axis=None, kind="stable")
        # Past the first table's last probe here, the order is not known.
        exhausted = keys.shape[1] < count
        order = order[exhausted | (costs.ravel()[order] <= costs[:, -1].min())]
        tables, slots = order // keys.shape[1], keys.ravel()[order]
        starts = index.offsets[tables, slots]
        sizes = index.offsets[tables, slots + 1] - starts
        work = np.cumsum(sizes + _PROBE_WORK)
        probe = np.repeat(np.arange(len(sizes)), sizes * (work - sizes - _PROBE_WORK < limit))
        places = np.arange(len(probe)) - (np.cumsum(sizes) - sizes - starts)[probe]
        ids, first = np.unique(index.ids[tables[probe], places], return_index=True)
        ids, probe = ids[allowed[ids]], probe[first[allowed[ids]]]
        found = np.cumsum(np.bincount(probe, minlength=len(sizes)))
        done = (work >= budget) & ((found >= k) | (work >= limit))
        if done.any() or exhausted:
            return ids[probe <= done.argmax()] if done.any() else ids
        count *= 4


def _scan_sample(index: IndexArrays, passes: int) -> tuple[int, int]:
    """How many blocks to sample, and how many of their points must pass for ``passes`` of all
    to. The sample expects 32 passes, but takes from a sixteenth to a quarter of the blocks."""
    blocks = len(index.planes)
    sampled = min(max(blocks * 32 // passes, blocks // 16, 2), max(blocks // 4, 2), blocks)
    return sampled, -(-passes * sampled // blocks)


def _sign_scan_ids(index: IndexArrays, y: Array, passes: int) -> Array:
    """The ids whose bits differ least from one query's, in its surer half of the planes."""
    sizes = np.abs(y[:SCAN_BITS]).view(np.int32) & ~0xFF | np.arange(SCAN_BITS, dtype=np.int32)
    chosen = np.argsort(sizes)[SCAN_BITS // 2 :]
    planes = index.planes.view(np.uint8).reshape(len(index.planes), SCAN_BITS, -1)[:, chosen]
    planes ^= np.uint8(255) * (y[chosen, None] < 0)
    counts = np.unpackbits(planes, axis=2, bitorder="little").sum(axis=1, dtype=np.uint8)
    sampled, wanted = _scan_sample(index, passes)
    first = np.sort(counts[:sampled], axis=None)
    limit = first[wanted - 1] if wanted <= len(first) else SCAN_BITS
    return index.order[counts.ravel()[: len(index.order)] <= int(limit)]


class EncodedQueries(NamedTuple):
    """Rotated queries and their codes, with the ids to leave out and a shortlist's length."""

    Y: Array
    codes: Array
    blocked: Array
    size: int

    def allowed(self) -> Array:
        return np.unpackbits(~self.blocked, bitorder="little").view(bool)


def _shortlists(index: IndexArrays, queries: EncodedQueries, candidates: Iterable[Array]) -> Array:
    """Of each query's candidates, the allowed ones whose codes are nearest to its own."""
    out, allowed = np.full((len(queries.Y), queries.size), NO_POINT), queries.allowed()
    for code, ids, row in zip(queries.codes, candidates, out, strict=True):
        ids = ids[allowed[ids]]
        others = index.codes[ids]
        a, b = code[:4].view(np.float32), others.view(np.float32)[:, 0]
        differing = others.view(np.uint32)[:, 1:] ^ code.view(np.uint32)[1:]
        estimates = (a - b) ** 2 + a * b * _UNIT_DISTANCES[np.bitwise_count(differing).sum(1)]
        entries = estimates.view(np.uint32).astype(np.uint64) << np.uint64(32)
        row[: len(ids)] = np.sort(entries | ids.astype(np.uint64))[: queries.size]
    return out


class NumpySearch:
    def centre(
        self, X: Array, scales: Array | None, centre: Array, factor: float, out: Array
    ) -> Array:
        """Fill ``out`` with ``(scales * X - centre) * factor``, computed in float64."""
        rows = X if scales is None else X * scales[:, None]
        return np.multiply(rows - centre, factor, out=out, casting="unsafe")

    def pair_distances(
        self, X: Array, scales: Array | None, Q: Array, rows: Array, ids: Array
    ) -> Array:
        """The squared distance from each ``Q[row]`` to ``scales[id] * X[id]``."""
        out = np.empty(len(rows))
        for low, high in spans(0, len(rows), max(PAIR_BATCH // X.shape[1], 1)):
            i, j = rows[low:high], ids[low:high]
            differences = Q[i] - (X[j] if scales is None else X[j] * scales[j, None])
            out[low:high] = np.einsum("ij,ij->i", differences, differences)
        return out

    def find_slots(self, Y: Array, keys: KeyLayout) -> Array:
        """The bucket of each rotated row in each table."""
        return _probes(Y, keys, 1)[0][..., 0]

    def probe_buckets(
        self, index: IndexArrays, queries: EncodedQueries, budget: int, k: int
    ) -> Array:
        """Shortlists from the likeliest buckets, read until ``budget`` entries' worth of work
        is done, and for longer while they have held fewer than k points."""
        allowed = queries.allowed()
        candidates = (_bucket_ids(index, y, allowed, budget, k) for y in queries.Y)
        return _shortlists(index, queries, candidates)

    def scan_signs(self, index: IndexArrays, queries: EncodedQueries, passes: int) -> Array:
        """Shortlists from the points, about ``passes`` of them, that pass the sign scan."""
        return _shortlists(index, queries, (_sign_scan_ids(index, y, passes) for y in queries.Y))

    def scan_codes(self, index: IndexArrays, queries: EncodedQueries) -> Array:
        """Shortlists from all points."""
        return _shortlists(index, queries, [np.arange(len(index.codes))] * len(queries.Y))


class NativeSearch(NumpySearch):
    kernels: ModuleType
    isa: str

    def centre(
        self, X: Array, scales: Array | None, centre: Array, factor: float, out: Array
    ) -> Array:
        if out.itemsize != 4 or not is_ready(X, float_type(X)) or X.strides[1] != X.itemsize:
            return super().centre(X, scales, centre, factor, out)
        self.kernels.centre(self.isa, X, scales, centre, factor, out)
        return out

    def pair_distances(
        self, X: Array, scales: Array | None, Q: Array, rows: Array, ids: Array
    ) -> Array:
        out = np.empty(len(rows))
        for low, high in spans(0, len(rows), max(_NATIVE_PAIR_BATCH // X.shape[1], 1)):
            i, j = rows[low:high].astype(np.int64), ids[low:high].astype(np.int64)
            self.kernels.pair_distances(self.isa, X, scales, Q, i, j, out[low:high])
        return out

    def find_slots(self, Y: Array, keys: KeyLayout) -> Array:
        slots = np.empty((len(Y), keys[0]), np.int32)
        self.kernels.find_slots(self.isa, Y, keys, slots)
        return slots

    def probe_buckets(
        self, index: IndexArrays, queries: EncodedQueries, budget: int, k: int
    ) -> Array:
        return self._shortlists(index, queries, budget=budget, k=k)

    def scan_signs(self, index: IndexArrays, queries: EncodedQueries, passes: int) -> Array:
        return self._shortlists(index, queries, sample=_scan_sample(index, passes))

    def scan_codes(self, index: IndexArrays, queries: EncodedQueries) -> Array:
        return self._shortlists(index, queries)

    def _shortlists(
        self,
        index: IndexArrays,
        queries: EncodedQueries,
        budget: int = 0,
        sample: tuple[int, int] = (0, 0),
        k: int = 1,
    ) -> Array:
        """One kernel serves the three filters, and takes zeros for those not in use."""
        Y, codes, blocked, size = queries
        out = np.full((len(Y), size), NO_POINT)
        self.kernels.shortlist(
            self.isa, Y, codes, *index, _UNIT_DISTANCES, blocked, budget, *sample, k, out
        )
        return out
