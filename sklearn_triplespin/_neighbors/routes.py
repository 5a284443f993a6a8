"""The ways to answer a query: the cells, a tree or a scan, whichever is expected to be quickest."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._backend import current_backend
from .._utils.arrays import spans
from .._utils.typing import Array, Data
from .cell_search import EXHAUSTIVE, CellSearch, SearchPlan, Work
from .embedding import Embedding, OutOfRangeError
from .queries import Neighbours, ProgressCallback, QueryBatch, ScoredPairs
from .rows import IndexRows
from .stores import DenseStore
from .tables import Tables
from .tree import TreeSearch, tree_cost
from .tuning import Tuning

# The entries of stored points that are copied at once, to serve as queries.
_STORED_ENTRIES = 2**22
# A radius among codes is searched for so many neighbours, then for so many times more, and so on.
_FIRST_WITHIN, _WITHIN_GROWTH = 32, 8


class _Allowed(NamedTuple):
    """The exact rows that a search may return."""

    # For each built row, unless all are.
    flags: Array | None
    built: Array
    recent: Array


@dataclass(frozen=True, eq=False)
class Routes:
    """A mask is None, or says for each id whether it may be returned; a removed one may not."""

    rows: IndexRows
    tuning: Tuning
    tables: Tables | None
    algorithm: str
    _plans: dict[int, SearchPlan | None] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def _scan_seconds(self) -> float:
        """For each query and point."""
        return self.rows.metric.scan_cost(self.rows.built)

    @cached_property
    def exact_seconds(self) -> float:
        """For each query of a batch."""
        tree = np.inf if self.algorithm == "brute" else tree_cost(self.rows.metric, self.rows.built)
        return min(tree, self.rows.size * self._scan_seconds)

    @property
    def name(self) -> str:
        if self.rows.cells is not None:
            return "brute" if self.algorithm in ("brute", "tree") else "lsh"
        return "kd_tree" if self._has_tree else "brute"

    @property
    def _has_tree(self) -> bool:
        return self.exact_seconds < self.rows.size * self._scan_seconds

    @cached_property
    def _tree(self) -> TreeSearch:
        return TreeSearch(self.rows.metric, self.rows.built)

    @cached_property
    def _cell_search(self) -> CellSearch | None:
        """Without cells, it measures every dense row, which suits a few queries."""
        rows = self.rows
        if rows.cells is not None:
            return CellSearch(rows, rows.cells.embedding, self.tables)
        dense = rows.metric.indexable and isinstance(rows.built, DenseStore) and not self._has_tree
        embedding = Embedding.plain(rows.metric, rows.built.X.shape[1]) if dense else None
        return CellSearch(rows, embedding) if embedding else None

    def _tuned_plan(self, search: CellSearch, k: int, count: int) -> SearchPlan | None:
        """Among so many of the points, or None if an exact search is quicker."""
        level = self.tuning.level(k)
        work, probes = level.work, level.probes
        if probes and self.rows.recent.size > self.rows.n_uncovered:  # some are in the cells alone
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
        count = self.rows.count if mask is None else max(int(np.count_nonzero(mask)), 1)
        if self.rows.cells is None:
            few = n_queries <= current_backend().costs.bounding_queries
            return SearchPlan(EXHAUSTIVE, search.seconds(Work(measurements=count))) if few else None
        if mask is not None:
            return self._tuned_plan(search, k, count)
        if k not in self._plans:
            self._plans[k] = self._tuned_plan(search, k, count)
        return self._plans[k]

    def _under(self, mask: Array) -> _Allowed:
        built, recent = np.split(mask[self.rows.ids], [self.rows.built.size])
        return _Allowed(
            None if built.all() else built, np.flatnonzero(built), np.flatnonzero(recent)
        )

    @cached_property
    def _unmasked(self) -> _Allowed:
        return self._under(self.rows.alive)

    def _allowed(self, mask: Array | None) -> _Allowed:
        return self._unmasked if mask is None else self._under(mask)

    def _exactly(self, search: QueryBatch, k: int, mask: Array | None) -> Neighbours:
        rows, allowed = self.rows, self._allowed(mask)
        if self._has_tree:
            found = self._tree.nearest(allowed.flags, search, k)
        else:
            found = rows.metric.nearest(rows.built, allowed.built, search, k)
        if len(allowed.recent):
            scores, near = rows.metric.nearest(rows.recent, allowed.recent, search.silent(), k)
            found = found.merged(Neighbours(scores, near + rows.built.size), k)
        return Neighbours(found.scores, rows.ids[found.ids].astype(np.int64))

    def nearest(
        self, X: Data, k: int, mask: Array | None, n_jobs: int | None, progress: ProgressCallback
    ) -> Neighbours:
        """There must be k points to return."""
        search = self._cell_search
        if search is None or (plan := self._plan(search, X.shape[0], k, mask)) is None:
            return self._exactly(QueryBatch(self.rows.store(X), n_jobs, progress), k, mask)
        flags = None if mask is None else mask.view(np.uint8)
        found, in_range = search.nearest(X, k, plan, flags, n_jobs, progress)
        if not in_range:
            odd = np.flatnonzero(np.isnan(found.scores[:, 0]))
            queries = self.rows.store(X[odd])
            if self.rows.n_coded:
                raise OutOfRangeError
            found.put(odd, self._exactly(QueryBatch(queries, n_jobs), k, mask))
        return found

    def _codes_within(
        self, X: Data, radius: float, mask: Array | None, n_jobs: int | None
    ) -> Iterator[ScoredPairs]:
        count = self.rows.count if mask is None else int(np.count_nonzero(mask))
        search, queries, k = self._cell_search, np.arange(X.shape[0]), _FIRST_WITHIN
        assert search is not None
        plan = SearchPlan(EXHAUSTIVE, search.seconds(Work(codes=self.rows.size, measurements=k)))
        flags = None if mask is None else mask.view(np.uint8)
        while len(queries) and (k := min(k, count)):
            (scores, ids), in_range = search.nearest(X[queries], k, plan, flags, n_jobs)
            if not in_range:
                self.rows.store(X[queries])  # names NaN and infinity
                raise OutOfRangeError
            inside = self.rows.metric.distances(scores) <= radius
            more = inside[:, -1] & (k < count)
            places = np.nonzero(inside & ~more[:, None])
            yield ScoredPairs(queries[places[0]], ids[places], scores[places])
            queries, k = queries[more], k * _WITHIN_GROWTH

    def _rows_within(
        self, search: QueryBatch, radius: float, mask: Array | None
    ) -> Iterator[ScoredPairs]:
        rows, allowed = self.rows, self._allowed(mask)
        if self._has_tree:
            parts = self._tree.within(allowed.flags, search, radius)
        else:
            parts = rows.metric.within(rows.built, allowed.built, search, radius)
        for pairs in parts:
            yield pairs._replace(ids=rows.ids[pairs.ids])
        for pairs in rows.metric.within(rows.recent, allowed.recent, search.silent(), radius):
            yield pairs._replace(ids=rows.ids[pairs.ids + rows.built.size])

    def within(
        self,
        X: Data,
        radius: float,
        mask: Array | None,
        n_jobs: int | None,
        progress: ProgressCallback,
    ) -> ScoredPairs:
        """All pairs within the radius, by query and then nearest first."""
        if self.rows.n_coded:
            pairs = ScoredPairs.joined(self._codes_within(X, radius, mask, n_jobs))
            progress(X.shape[0])
        else:
            search = QueryBatch(self.rows.store(X), n_jobs, progress)
            pairs = ScoredPairs.joined(self._rows_within(search, radius, mask))
        return pairs.take(np.lexsort((pairs.ids, pairs.scores, pairs.rows)))

    def _stored_queries(self) -> Iterator[tuple[Data, Array]]:
        """The points that are not removed, and their ids, a batch at a time."""
        rows = self.rows
        alive, X = np.flatnonzero(rows.alive[rows.ids]), rows.built.X
        entries = (
            X.shape[1] if isinstance(rows.built, DenseStore) else X.nnz // max(X.shape[0], 1) + 1
        )
        for low, high in spans(0, len(alive), max(_STORED_ENTRIES // entries, 1)):
            yield rows.take(alive[low:high]), rows.ids[alive[low:high]]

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
        self, radius: float, mask: Array | None, n_jobs: int | None, progress: ProgressCallback
    ) -> ScoredPairs:
        """For each point that is not removed, without itself."""
        parts, first = [], 0
        for X, own_ids in self._stored_queries():
            pairs = self.within(X, radius, mask, n_jobs, progress)
            others = pairs.take(pairs.ids != own_ids[pairs.rows])
            parts.append(others._replace(rows=others.rows + first))
            first += len(own_ids)
        return ScoredPairs.joined(parts)
