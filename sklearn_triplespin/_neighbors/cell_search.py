"""Hands queries to the back end, which answers each in one call, from rotation to ranking."""

from typing import NamedTuple

import numpy as np

from .._backend import Backend, current_backend
from .._backend.cell_arrays import Effort, Request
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


class CellSearch(NamedTuple):
    """Without cells, every row is measured."""

    rows: IndexRows
    embedding: Embedding
    tables: Tables | None = None

    def seconds(self, work: Work, probes: int = 0) -> float:
        rows, costs, width = self.rows, current_backend().costs, self.embedding.matrix.width
        measuring = costs.code_feature * width if rows.n_coded else rows.built.rank_cost()
        scanning = work.cells * costs.cell_feature + work.codes * costs.sign_feature
        hashing = costs.query_hashing + probes * costs.bucket_probe if probes else 0
        return (costs.query_feature + scanning) * width + work.measurements * measuring + hashing

    def _batch(
        self,
        backend: Backend,
        X: Data,
        k: int,
        plan: SearchPlan,
        mask: Array | None,
        work: Array | None,
    ) -> tuple[Neighbours, bool]:
        rows, embedding = self.rows, self.embedding
        n, d = X.shape
        exact = hints = None
        stands_in = len(embedding.centre) != d or rows.points.built.indices is not None
        if stands_in or plan.probes:
            queries = rows.store(X)
            if stands_in:
                exact = exact_rows(queries)
            if self.tables and plan.probes:
                hints = self.tables.candidates(queries, plan.probes)
        dense, frame, effort = embedding.rows(X, 0, n), embedding.frame, plan.effort
        cells = rows.cells.arrays if rows.cells else None
        scores, ids = np.empty((n, k)), np.empty((n, k), np.int64)
        # By position, since keywords would add 4% to the time of a single query.
        request = Request(
            dense, frame, cells, d, rows.points, mask, exact, hints, effort, scores, ids, work
        )
        return Neighbours(scores, ids), backend.search(request)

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
