"""Hands queries to the back end, which answers each in one call, from rotation to ranking."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._backend import Backend, current_backend
from .._backend.cell_arrays import Effort, Searched
from .._backend.threads import in_chunks
from .._utils.arrays import spans
from .._utils.typing import Array, Data
from .embedding import Embedding
from .queries import Neighbours, ProgressCallback
from .rows import IndexRows, exact_rows
from .tables import Tables

# Every cell that can hold a neighbour, and every point that is not 4 standard errors too far.
EXHAUSTIVE = Effort(reach=1.0, budget=0.0, confidence=4.0)
# The most queries of a call, and the most entries in them.
_BATCH_QUERIES, _BATCH_ENTRIES = 1024, 2**19
_INT64 = np.dtype(np.int64)


class Work(NamedTuple):
    """What a query takes on average."""

    cells: float = 0
    codes: float = 0
    measurements: float = 0


class SearchPlan(NamedTuple):
    """How to search, and the seconds that a query is expected to take."""

    effort: Effort
    seconds: float
    # The buckets of the hash tables to try before the cells.
    probes: int = 0
    # No point that scores more is wanted.
    max_score: float = np.inf


@dataclass(frozen=True, eq=False)
class CellSearch:
    """Without cells, every row is measured."""

    rows: IndexRows
    embedding: Embedding
    tables: Tables | None = None
    _searchers: dict[Backend, Callable[..., bool]] = field(default_factory=dict, init=False)

    @cached_property
    def searched(self) -> Searched:
        cells = self.rows.cells.arrays if self.rows.cells else None
        return Searched(self.embedding.frame, cells, self.rows.built.X.shape[1], self.rows.points)

    @cached_property
    def _has_stand_ins(self) -> bool:
        """Whether the queries that are rotated are dense or shortened copies."""
        shortened = len(self.embedding.centre) != self.searched.n_features
        return shortened or self.rows.points.built.indices is not None

    def seconds(self, work: Work, probes: int = 0) -> float:
        rows, costs, width = self.rows, current_backend().costs, self.embedding.matrix.width
        measuring = costs.code_feature * width if rows.n_coded else rows.built.rank_cost()
        scanning = work.cells * costs.cell_feature + work.codes * costs.sign_feature
        hashing = costs.query_hashing + probes * costs.bucket_probe if probes else 0
        return (costs.query_feature + scanning) * width + work.measurements * measuring + hashing

    def _searcher(self, backend: Backend) -> Callable[..., bool]:
        if backend not in self._searchers:
            self._searchers[backend] = backend.searcher(self.searched)
        return self._searchers[backend]

    def nearest_to_one(self, X: Any, k: int, plan: SearchPlan) -> tuple[Array, Array] | None:
        """Its distances and ids, if X is one row within range that the back end takes as it is."""
        if self._has_stand_ins or plan.probes or not self.embedding.is_ready(X) or len(X) != 1:
            return None
        search = self._searcher(current_backend())
        scores, ids = np.empty((1, k)), np.empty((1, k), _INT64)
        if not search(X, None, None, None, plan.effort, np.inf, scores, ids, None):
            return None
        return self.rows.metric.distances(scores), ids

    def _batch(
        self,
        backend: Backend,
        X: Data,
        k: int,
        plan: SearchPlan,
        mask: Array | None,
        work: Array | None,
    ) -> tuple[Neighbours, bool]:
        n, exact, hints = X.shape[0], None, None
        flags = None if mask is None else mask.view(np.uint8)
        if self._has_stand_ins or plan.probes:
            queries = self.rows.store(X)
            if self._has_stand_ins:
                exact = exact_rows(queries)
            if self.tables and plan.probes:
                hints = self.tables.candidates(queries, plan.probes)
        dense = self.embedding.rows(X, 0, n)
        scores, ids = np.empty((n, k)), np.empty((n, k), _INT64)
        in_range = self._searcher(backend)(
            dense, flags, exact, hints, plan.effort, plan.max_score, scores, ids, work
        )
        return Neighbours(scores, ids), in_range

    def nearest(
        self,
        X: Data,
        k: int,
        plan: SearchPlan,
        mask: Array | None = None,
        n_jobs: int | None = None,
        progress: ProgressCallback = float,
        tallies: list[Array] | None = None,
    ) -> tuple[Neighbours, bool]:
        """The neighbours, and whether all queries were in range. Those that were not score NaN.
        ``tallies`` receives the sums of the ``Work`` of each batch."""
        n, backend = X.shape[0], current_backend()
        if n == 1 and tallies is None:
            progress(1)
            return self._batch(backend, X, k, plan, mask, None)
        found, failures = Neighbours.none(n, k), []
        size = min(_BATCH_ENTRIES // self.embedding.matrix.width, _BATCH_QUERIES)

        def work(start: int, stop: int) -> None:
            for low, high in spans(start, stop, size):
                tally = np.zeros(len(Work._fields), np.int64)
                part, in_range = self._batch(backend, X[low:high], k, plan, mask, tally)
                found.put(slice(low, high), part)
                if tallies is not None:
                    tallies.append(tally)
                if not in_range:
                    failures.append(low)
                progress(high - low)

        in_chunks(work, n, plan.seconds, n_jobs, multiple=backend.costs.search_queries)
        return found, not failures
