"""What a search is given, and what it returns."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._utils.arrays import spans
from .._utils.typing import Array
from .stores import Store

ProgressCallback = Callable[[float], object]

# A radius is searched for so many neighbours, then for so many times more, and so on.
_FIRST_WITHIN, _WITHIN_GROWTH = 32, 8
# The neighbours that such a search asks for at once.
_MAX_WITHIN = 2**20


@dataclass(frozen=True, eq=False)
class Allowed:
    """Which of so many points a search may return. A tree never needs a list of them all."""

    size: int
    # From some points to a flag for each. None allows all.
    test: Callable[[Array | slice], Array] | None = None

    @cached_property
    def rows(self) -> Array:
        if self.test is None:
            return np.arange(self.size)
        return np.flatnonzero(self.test(slice(self.size)))

    def among(self, rows: Array) -> Array | slice:
        """An index that picks those that are allowed."""
        return slice(None) if self.test is None else self.test(rows)


class ScoredPairs(NamedTuple):
    """Pairs of the query in row ``rows[i]`` and the point ``ids[i]``."""

    rows: Array
    ids: Array
    scores: Array

    @classmethod
    def joined(cls, parts: Iterable["ScoredPairs"]) -> "ScoredPairs":
        empty = cls(np.arange(0), np.arange(0), np.empty(0))
        return cls(*map(np.concatenate, zip(empty, *parts, strict=True)))

    def take(self, places: Array) -> "ScoredPairs":
        return ScoredPairs(self.rows[places], self.ids[places], self.scores[places])


class Neighbours(NamedTuple):
    """A row a query, nearest first, and in order of id on ties. Gaps score infinity."""

    scores: Array
    ids: Array

    @classmethod
    def none(cls, n_queries: int, k: int) -> "Neighbours":
        return cls(np.full((n_queries, k), np.inf), np.zeros((n_queries, k), np.int64))

    def take(self, rows: Array | slice) -> "Neighbours":
        return Neighbours(self.scores[rows], self.ids[rows])

    def put(self, rows: Array | slice, found: "Neighbours") -> None:
        self.scores[rows], self.ids[rows] = found

    def best(self, k: int) -> "Neighbours":
        places = np.arange(len(self.ids))[:, None], np.lexsort((self.ids, self.scores))[:, :k]
        return Neighbours(self.scores[places], self.ids[places])

    def merged(self, other: "Neighbours", k: int) -> "Neighbours":
        return Neighbours(*(np.hstack(pair) for pair in zip(self, other, strict=True))).best(k)

    def without(self, own_ids: Array) -> "Neighbours":
        """One neighbour fewer a row: not the query itself, or else not the last."""
        keep = self.ids != own_ids[:, None]
        keep[keep.all(axis=1), -1] = False
        return Neighbours(*(part[keep].reshape(-1, keep.shape[1] - 1) for part in self))


def pairs_up_to(
    limit: float,
    nearest: Callable[[Array, int], Neighbours],
    n_queries: int,
    n_points: int,
    progress: ProgressCallback,
) -> Iterator[ScoredPairs]:
    """All pairs that score ``limit`` or less, from ``nearest(queries, k)``. A query whose k
    neighbours are all within the limit is asked again for more."""
    pending, k = np.arange(n_queries), min(_FIRST_WITHIN, n_points)
    while len(pending) and k:
        full = []
        for low, high in spans(0, len(pending), _MAX_WITHIN // k + 1):
            queries = pending[low:high]
            scores, ids = nearest(queries, k)
            inside = (scores <= limit) & (scores < np.inf)
            again = inside[:, -1] & (k < n_points)
            places = np.nonzero(inside & ~again[:, None])
            yield ScoredPairs(queries[places[0]], ids[places], scores[places])
            full.append(queries[again])
            progress(len(queries) - len(full[-1]))
        pending, k = np.concatenate(full), min(k * _WITHIN_GROWTH, n_points)


class ScanLimits(NamedTuple):
    """How the exact scan divides its work. They change its speed and memory, not its results."""

    # A block has at most so many points, and so many entries.
    block_points: int = 2**16
    block_entries: int = 2**24
    # The points of one product, which stays in the cache. For many neighbours a tile grows to so
    # many points for each, since each tile sorts them again.
    tile_points: int = 2048
    tile_points_per_neighbour: int = 128
    # The pairs that are held at once outside those tiles.
    held_pairs: int = 2**21
    # New centres take as long as scoring this share of the points, and so many pairs more.
    recentring_share: float = 1 / 64
    recentring_pairs: int = 2**15


class QueryBatch(NamedTuple):
    """Queries, and how to run them."""

    queries: Store
    n_jobs: int | None = None
    progress: ProgressCallback = float
    limits: ScanLimits = ScanLimits()

    def take(self, rows: Array) -> "QueryBatch":
        """For distinct rows in ascending order."""
        every = len(rows) == self.queries.size
        return self if every else self._replace(queries=self.queries.take(rows))

    def silent(self) -> "QueryBatch":
        """For a further search that should not count these queries again."""
        return self._replace(progress=float)
