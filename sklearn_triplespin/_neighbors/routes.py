"""The ways to answer a query: the cells, a tree or a scan, whichever is expected to be quickest."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._backend import current_backend
from .._utils.arrays import spans
from .._utils.typing import Array, Data
from .cell_search import EXHAUSTIVE, CellSearch, SearchPlan, Work
from .embedding import Embedding, OutOfRangeError
from .queries import Allowed, Neighbours, ProgressCallback, QueryBatch, ScoredPairs, pairs_up_to
from .rows import IndexRows
from .segments import Segment
from .stores import DenseStore
from .tables import Tables
from .tuning import Tuning

# The entries of stored points that are copied at once, to serve as queries.
_STORED_ENTRIES = 2**22
# The hash tables rest once more points than this have come after them, as each is then measured.
_MAX_BESIDE_TABLES = 256
# So many queries show whether the cells are quicker for a radius, in a batch of this many or more.
_PILOT_QUERIES, _PILOTED_BATCH = 16, 128


class Radius(NamedTuple):
    distance: float
    # The share of the pairs within that distance to find.
    recall: float = 1.0


class _Run(NamedTuple):
    """A segment in one search."""

    segment: Segment
    first_row: int
    allowed: Allowed


def _by_id(test: Callable[[Array], Array], ids: Array, rows: Array | slice) -> Array:
    return test(ids[rows])


@dataclass(frozen=True, eq=False)
class Routes:
    """A mask is None, or says for each id whether it may be returned; a removed one may not."""

    rows: IndexRows
    tuning: Tuning
    tables: Tables | None
    algorithm: str
    _plans: dict[int, SearchPlan | None] = field(default_factory=dict, init=False, repr=False)

    @property
    def _scan_seconds(self) -> float:
        """For each query and point."""
        return self.rows.segments[0].scan_seconds

    @property
    def exact_seconds(self) -> float:
        """For each query of a batch."""
        tree = np.inf if self.algorithm == "brute" else self.rows.segments[0].tree_seconds
        return min(tree, self.rows.size * self._scan_seconds)

    @property
    def name(self) -> str:
        if self.rows.cells is not None:
            return "brute" if self.algorithm in ("brute", "tree") else "lsh"
        return "kd_tree" if self._has_tree else "brute"

    @property
    def _has_tree(self) -> bool:
        return self.algorithm != "brute" and self.rows.segments[0].has_tree

    @cached_property
    def _cell_search(self) -> CellSearch | None:
        """Without cells, it measures every dense row, which suits a few queries."""
        rows = self.rows
        if rows.cells is not None:
            return CellSearch(rows, rows.cells.embedding, self.tables)
        dense = rows.metric.indexable and isinstance(rows.built, DenseStore) and not self._has_tree
        embedding = Embedding.plain(rows.metric, rows.built.X.shape[1]) if dense else None
        return CellSearch(rows, embedding) if embedding else None

    def _count(self, mask: Array | None) -> int:
        return self.rows.count if mask is None else int(np.count_nonzero(mask))

    def _tuned_plan(self, search: CellSearch, k: int, count: int) -> SearchPlan | None:
        """Among so many of the points, or None if an exact search is quicker."""
        level = self.tuning.level(k)
        work, probes = level.work, level.probes
        if probes and self.rows.recent.size > min(self.rows.n_uncovered, _MAX_BESIDE_TABLES):
            probes, work = 0, Work(codes=self.rows.size * level.effort.reach, measurements=k)
        # The fewer are allowed, the further away the neighbours lie.
        thinning = min(self.rows.count / count, self.rows.size / max(work.codes, 1))
        seconds = search.seconds(Work(*(amount * thinning for amount in work)), probes)
        may_scan = not self.rows.n_coded and (self.algorithm == "auto" or count < self.rows.count)
        if may_scan and count * self._scan_seconds < seconds:
            return None
        return SearchPlan(level.effort, seconds, probes)

    def _plan(
        self, search: CellSearch, n_queries: int, k: int, mask: Array | None
    ) -> SearchPlan | None:
        count = max(self._count(mask), 1)
        if self.rows.cells is None:
            few = n_queries <= current_backend().costs.bounding_queries
            return SearchPlan(EXHAUSTIVE, search.seconds(Work(measurements=count))) if few else None
        if mask is not None:
            return self._tuned_plan(search, k, count)
        if k not in self._plans:
            self._plans[k] = self._tuned_plan(search, k, count)
        return self._plans[k]

    def _new_runs(self, mask: Array | None) -> list[_Run]:
        rows, runs, first = self.rows, [], 0
        for segment in rows.segments:
            allowed = segment.all_allowed
            if mask is not None or rows.count < rows.size:
                test = rows.are_alive if mask is None else mask.__getitem__
                allowed = Allowed(allowed.size, partial(_by_id, test, rows.ids[first:]))
            runs.append(_Run(segment, first, allowed))
            first += allowed.size
        return runs

    @cached_property
    def _unmasked(self) -> list[_Run]:
        return self._new_runs(None)

    def _runs(self, mask: Array | None) -> list[_Run]:
        return self._unmasked if mask is None else self._new_runs(mask)

    def _exactly(self, search: QueryBatch, k: int, mask: Array | None) -> Neighbours:
        built, *recent = self._runs(mask)
        found = built.segment.nearest(built.allowed, search, k, self._has_tree)
        for segment, first, allowed in recent:
            scores, near = segment.nearest(allowed, search.silent(), k, self._has_tree)
            found = found.merged(Neighbours(scores, near + first), k)
        return Neighbours(found.scores, self.rows.ids[found.ids].astype(np.int64))

    def nearest(
        self, X: Data, k: int, mask: Array | None, n_jobs: int | None, progress: ProgressCallback
    ) -> Neighbours:
        """There must be k points to return."""
        search = self._cell_search
        if search is None or (plan := self._plan(search, X.shape[0], k, mask)) is None:
            return self._exactly(QueryBatch(self.rows.store(X), n_jobs, progress), k, mask)
        found, in_range = search.nearest(X, k, plan, mask, n_jobs, progress)
        if not in_range:
            odd = np.flatnonzero(np.isnan(found.scores[:, 0]))
            queries = self.rows.store(X[odd])
            if self.rows.n_coded:
                raise OutOfRangeError
            found.put(odd, self._exactly(QueryBatch(queries, n_jobs), k, mask))
        return found

    def nearest_to_one(self, X: object, k: int) -> tuple[Array, Array] | None:
        """Its distances and ids, if X is a plain row and the cells have served this k before."""
        plan, search = self._plans.get(k), self._cell_search
        return None if plan is None or search is None else search.nearest_to_one(X, k, plan)

    def _radius_plan(self, radius: Radius, k: int) -> SearchPlan:
        search, limit = self._cell_search, self.rows.metric.limit_at(radius.distance)
        assert search is not None
        if radius.recall == 1:
            return SearchPlan(EXHAUSTIVE, search.seconds(Work(codes=self.rows.size)), 0, limit)
        effort, work = self.tuning.radius_effort(radius.recall, k), self.tuning.levels[-1].work
        return SearchPlan(effort, search.seconds(work), 0, limit)

    def _cells_within(
        self,
        X: Data,
        radius: Radius,
        mask: Array | None,
        n_jobs: int | None,
        progress: ProgressCallback = float,
        tallies: list[Array] | None = None,
    ) -> ScoredPairs:
        search, metric = self._cell_search, self.rows.metric
        assert search is not None

        def nearest(rows: Array, k: int) -> Neighbours:
            Q, plan = X if len(rows) == X.shape[0] else X[rows], self._radius_plan(radius, k)
            found, in_range = search.nearest(Q, k, plan, mask, n_jobs, tallies=tallies)
            if not in_range:
                self.rows.store(Q)  # names NaN and infinity
                raise OutOfRangeError
            return found

        limit = metric.limit_at(radius.distance)
        parts = pairs_up_to(limit, nearest, X.shape[0], self._count(mask), progress)
        return metric.inside(ScoredPairs.joined(parts), radius.distance)

    def _suits_cells(self, X: Data, radius: Radius, mask: Array | None) -> bool:
        """Whether they are to search this radius. In a large batch, a few queries try them."""
        rows, search, n = self.rows, self._cell_search, X.shape[0]
        if rows.cells is None or search is None or radius.recall == 1:
            return bool(rows.n_coded)
        if rows.n_coded or self.algorithm != "auto" or n < _PILOTED_BATCH:
            return True
        pilot, tallies = X[:: n // _PILOT_QUERIES], [np.zeros(len(Work._fields))]
        pairs = self._cells_within(pilot, radius, mask, 1, tallies=tallies)
        seconds = search.seconds(Work(*np.sum(tallies, axis=0) / pilot.shape[0]))
        measuring = rows.built.rank_cost() * len(pairs.ids) / pilot.shape[0]
        return seconds < min(self.exact_seconds, self._count(mask) * self._scan_seconds) + measuring

    def _rows_within(
        self, search: QueryBatch, distance: float, mask: Array | None
    ) -> Iterator[ScoredPairs]:
        for segment, first, allowed in self._runs(mask):
            for pairs in segment.within(allowed, search, distance, self._has_tree):
                yield pairs._replace(ids=self.rows.ids[pairs.ids + first])
            search = search.silent()

    def _pairs(
        self,
        X: Data,
        radius: Radius,
        mask: Array | None,
        n_jobs: int | None,
        progress: ProgressCallback,
    ) -> ScoredPairs:
        try:
            if self._suits_cells(X, radius, mask):
                return self._cells_within(X, radius, mask, n_jobs, progress)
        except OutOfRangeError:
            if self.rows.n_coded:
                raise
        search = QueryBatch(self.rows.store(X), n_jobs, progress)
        return ScoredPairs.joined(self._rows_within(search, radius.distance, mask))

    def within(
        self,
        X: Data,
        radius: Radius,
        mask: Array | None,
        n_jobs: int | None,
        progress: ProgressCallback,
    ) -> ScoredPairs:
        """The pairs within the radius, by query and then nearest first."""
        pairs = self._pairs(X, radius, mask, n_jobs, progress)
        return pairs.take(np.lexsort((pairs.ids, pairs.scores, pairs.rows)))

    def _stored_queries(self) -> Iterator[tuple[Data, Array]]:
        """The points that are not removed, and their ids, a batch at a time."""
        rows = self.rows
        alive, X = np.flatnonzero(rows.alive[rows.ids]), rows.built.X
        entries = X.nnz // max(X.shape[0], 1) + 1 if sp.issparse(X) else X.shape[1]
        for low, high in spans(0, len(alive), max(_STORED_ENTRIES // entries, 1)):
            yield rows.metric.as_input(rows.take(alive[low:high])), rows.ids[alive[low:high]]

    def nearest_to_stored(
        self, k: int, mask: Array | None, n_jobs: int | None, progress: ProgressCallback
    ) -> Neighbours:
        """For each point that is not removed, without itself."""
        parts = [
            self.nearest(X, k + 1, mask, n_jobs, progress).without(ids)
            for X, ids in self._stored_queries()
        ]
        return Neighbours(*map(np.vstack, zip(*parts, strict=True)))

    def within_stored(
        self, radius: Radius, mask: Array | None, n_jobs: int | None, progress: ProgressCallback
    ) -> ScoredPairs:
        """For each point that is not removed, without itself."""
        parts, first = [], 0
        for X, own_ids in self._stored_queries():
            pairs = self.within(X, radius, mask, n_jobs, progress)
            others = pairs.take(pairs.ids != own_ids[pairs.rows])
            parts.append(others._replace(rows=others.rows + first))
            first += len(own_ids)
        return ScoredPairs.joined(parts)
