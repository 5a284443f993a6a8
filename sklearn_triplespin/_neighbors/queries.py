"""What a search is given, and what it returns."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._utils.typing import Array
from .stores import Store

ProgressCallback = Callable[[float], object]
# The rows of queries, the ids and the scores of some pairs.
ScoredPairs = tuple[Array, Array, Array]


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


class QueryBatch(NamedTuple):
    """Queries, and how to run them."""

    queries: Store
    n_jobs: int | None = None
    progress: ProgressCallback = float

    def take(self, rows: Array) -> "QueryBatch":
        """For distinct rows in ascending order."""
        every = len(rows) == self.queries.size
        return self if every else self._replace(queries=self.queries.take(rows))
