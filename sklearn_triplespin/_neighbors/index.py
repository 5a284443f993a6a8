"""The neighbour index. It never changes: an update returns a new one.

New points join the cells as they are, and removed points are only marked, until there are enough
of either to build again.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._backend import current_backend
from .._quantize.codes import MAX_BITS
from .._structured import STRUCTURES
from .._utils.arrays import appended
from .._utils.state import read, read_choice, read_float, read_int, require, require_finite
from .._utils.typing import Array, Data, State
from .cell_search import CellSearch
from .cells import Cells, sample_rows
from .clustering import add_points, grow_cells, nearest_clusters, train_cells
from .embedding import OutOfRangeError, geometry_of
from .metric_names import read_metric
from .metrics import Metric
from .queries import ProgressCallback
from .routes import Routes
from .rows import IndexRows
from .stores import DenseStore, Store, store_for
from .tables import MAX_TABLES, Tables, build_tables
from .trials import Trials
from .tuning import Goal, Tuning, tune

# "tree" is exact, in a tree where that is quicker than a scan.
ALGORITHMS = ("auto", "lsh", "brute", "tree")
# The most of the user's queries that are kept for tuning.
_MAX_EXAMPLES = 1280
# It is rebuilt once the added points exceed this share of the others, and this number or all.
_MAX_ADDED_SHARE, _MAX_ADDED = 1 / 16, 1024
# It is also rebuilt once less than this share of its points is left.
_MIN_ALIVE_SHARE = 0.95
# Adding to the cells moves all codes, so points wait until they exceed this share of the others.
# A query measures those in the clusters that it visits, each at the cost of some hundred codes.
_WAITING_SHARE = 1 / 512
# Up to this share of the root of the number of points may always wait, without a cluster.
_WAITING_PER_ROOT = 1 / 8
# Codes keep their first centre and scale for good, so fewer points than this are kept exactly.
_MIN_CODED = 32
# The share of the progress of a build that each stage takes.
_TRAINING_SHARE, _CODING_SHARE = 0.2, 0.5
# Each purpose has its own stream of random numbers.
_FOR_CELLS, _FOR_TUNING, _FOR_TABLES, _FOR_EXAMPLES = range(4)


class Settings(NamedTuple):
    algorithm: str
    n_neighbors: int
    target_recall: float
    # For each feature, or 0 if the rows are kept.
    bits: int
    n_tables: int
    structure: str
    block_rows: int
    seed: int

    @classmethod
    def from_state(cls, state: State) -> "Settings":
        return cls(
            algorithm=read_choice(state, "algorithm", ALGORITHMS),
            n_neighbors=read_int(state, "n_neighbors", 1),
            target_recall=read_float(state, "target_recall", 0),
            bits=read_int(state, "bits", 0, MAX_BITS),
            n_tables=read_int(state, "n_tables", 1, MAX_TABLES),
            structure=read_choice(state, "structure", STRUCTURES),
            block_rows=read_int(state, "block_rows", 1),
            seed=read_int(state, "seed", 0, 2**32 - 1),
        )

    def codes(self, n_points: int) -> bool:
        """Whether so many points, if they are the first, are kept as codes alone."""
        return bool(self.bits) and n_points >= _MIN_CODED

    @property
    def exhaustive(self) -> bool:
        return self.algorithm in ("brute", "tree") or self.target_recall == 1

    @property
    def recall(self) -> float:
        """The share of the true neighbours to find."""
        return 1.0 if self.exhaustive else self.target_recall


class Job(NamedTuple):
    """How to run a build. ``progress`` takes the share of it that has just been done."""

    n_jobs: int | None = None
    progress: ProgressCallback = float


@dataclass(frozen=True, eq=False)
class Index:
    settings: Settings
    rows: IndexRows
    # The queries given to ``calibrated``, if any.
    examples: Store
    tuning: Tuning
    tables: Tables | None = None
    # What ``for_duplicates`` has built. It is not saved.
    _with_forced_cells: list["Index"] = field(default_factory=list, init=False)

    @classmethod
    def build(cls, settings: Settings, metric: Metric, X: Data, job: Job) -> "Index":
        kind, coded = DenseStore if settings.bits else store_for(X), settings.codes(X.shape[0])
        points = metric.store(kind, np.zeros((1, X.shape[1])) if coded else X)
        metric.check_on(points)
        rows = IndexRows.empty(metric, points)
        index = cls(settings, rows, rows.built, Tuning(0))
        if coded:
            return index._coded(X, job)._tuned(job, X)
        return replace(index, rows=rows.added(points)).rebuilt(job)

    @classmethod
    def from_state(cls, state: State, n_features: int) -> "Index":
        settings = Settings.from_state(read(state, "settings", dict))
        metric = read_metric(state, n_features)
        if not metric.allows_nan:
            require_finite(state)
        rows = IndexRows.from_state(state, metric, n_features, settings.bits)
        examples = metric.read_store(read(state, "examples", dict), n_features)
        require(type(examples) is type(rows.built), "the points differ in storage")
        require(metric.indexable or not settings.bits, "this metric has no codes")
        index = cls(settings, rows, examples, Tuning.from_state(state))
        require(bool(index.tuning.levels) == (rows.cells is not None), "the cells are not tuned")
        if "tables" in state:
            tables = Tables.from_state(read(state, "tables", dict), rows.built.size, n_features)
            index = replace(index, tables=tables)
        probing = any(level.probes for level in index.tuning.levels)
        require(probing == (index.tables is not None), "the tables are not tuned")
        # Formats before 3 had no cells.
        return index.rebuilt(Job()) if state.get("stale") else index._with_homes(Job())

    def to_state(self) -> State:
        name, of_metric = self.rows.metric.to_state()
        state = self.rows.to_state() | self.tuning.to_state() | of_metric
        state |= {} if self.tables is None else {"tables": self.tables.to_state()}
        settings = {"metric": name} | self.settings._asdict()
        return state | {"settings": settings, "examples": self.examples.to_state()}

    @cached_property
    def routes(self) -> Routes:
        return Routes(self.rows, self.tuning, self.tables, self.settings.algorithm)

    def unpacked_for(self, X: Data) -> "Index":
        """This index, or one with its bits unpacked if X has other values than 0 and 1."""
        rows = self.rows.unpacked_for(X)
        if rows is self.rows:
            return self
        return replace(self, rows=rows, examples=rows.built.take(np.arange(0)))

    def for_duplicates(self, n_queries: int, n_jobs: int | None) -> "Index":
        """This index, or one with cells if so many queries repay them. Cells that are too slow
        for k neighbours, as on data without clusters, are still quick for a small radius."""
        rows, settings = self.rows, self.settings
        if rows.cells or settings.exhaustive or not isinstance(rows.built, DenseStore):
            return self
        building = rows.size * current_backend().costs.indexing_point
        if n_queries * self.routes.exact_seconds < building:
            return self
        if not self._with_forced_cells:
            forced = replace(self, settings=settings._replace(algorithm="lsh"))
            self._with_forced_cells.append(replace(forced.rebuilt(Job(n_jobs)), settings=settings))
        return self._with_forced_cells[0]

    def _rng(self, purpose: int) -> np.random.RandomState:
        return np.random.RandomState((self.settings.seed, purpose, self.rows.n_ids))

    def _cells_for(self, X: Data, job: Job) -> Cells:
        """The cells, with centroids that suit the rows of X too."""
        cells, bits, rng = self.rows.cells, self.settings.bits, self._rng(_FOR_CELLS)
        if cells is None:
            cells = train_cells(X, geometry_of(self.rows.metric), bits, rng, job.n_jobs)
        elif bits:
            cells = grow_cells(cells, X, rng, job.n_jobs)
        job.progress(_TRAINING_SHARE)
        return cells

    def _with_cells(self, cells: Cells, X: Data, job: Job) -> "Index":
        """X holds the first rows that the cells do not cover."""
        share = _CODING_SHARE / (2 * X.shape[0])
        cells = add_points(cells, X, job.n_jobs, lambda n: job.progress(n * share))
        rows = self.rows.with_cells(cells)
        if self.settings.bits:
            none = rows.built.take(np.arange(0))
            rows = rows.with_stores(none, none)
        return replace(self, rows=rows)

    def _with_homes(self, job: Job) -> "Index":
        """With a cluster for each point that waits, unless they are few."""
        rows, cells = self.rows, self.rows.cells
        if cells is None or rows.n_uncovered <= _WAITING_PER_ROOT * rows.size**0.5:
            return self
        homes = nearest_clusters(cells, rows.last(rows.n_uncovered - len(rows.homes)), job.n_jobs)
        return replace(self, rows=replace(rows, homes=appended(rows.homes, homes)))

    def _covered(self, job: Job) -> "Index":
        """With the points that wait in the cells."""
        if not self.rows.n_uncovered:
            return self
        waiting = self.rows.uncovered()
        return self._with_cells(self._cells_for(waiting, job), waiting, job)

    def _coded(self, X: Data, job: Job) -> "Index":
        """With the rows of X as codes alone, after those that wait."""
        cells = self._cells_for(X, job)
        if self.rows.n_uncovered:
            cells = add_points(cells, self.rows.uncovered(), job.n_jobs)
        return replace(self, rows=self.rows.with_ids(X.shape[0]))._with_cells(cells, X, job)

    def _tuned(self, job: Job, source: Data | None = None) -> "Index":
        """``source`` is X, where it holds all the points and the index holds only codes."""
        settings, rows = self.settings, self.rows
        if rows.cells is None:
            return replace(self, tuning=Tuning(rows.size), tables=None)
        search, rng = CellSearch(rows, rows.cells.embedding), self._rng(_FOR_TUNING)
        longest = self.routes.exact_seconds if settings.algorithm == "auto" else np.inf
        goal = Goal(settings.n_neighbors, settings.recall, None if settings.bits else longest)
        trials = Trials.draw(search, self.examples, source, rng, job.n_jobs)
        hashing = None if settings.bits else lambda: self.tables or self._new_tables(job)
        try:
            tuning, tables = tune(trials, goal, source, rng, hashing)
        except OutOfRangeError:
            if settings.bits:
                raise
            tuning, tables = Tuning(rows.size), None
        rows = rows if tuning.levels else rows.with_cells(None)
        return replace(self, rows=rows, tuning=tuning, tables=tables)

    def _new_tables(self, job: Job) -> Tables:
        settings, rng = self.settings, self._rng(_FOR_TABLES)
        return build_tables(
            self.rows.built,
            settings.n_tables,
            settings.structure,
            settings.block_rows,
            rng,
            job.n_jobs,
        )

    def rebuilt(self, job: Job) -> "Index":
        """Without the removed rows, and tuned again. Exact rows are also clustered again."""
        settings, rows = self.settings, self.rows.erased()
        index = replace(self, rows=rows, tuning=Tuning(rows.size), tables=None)
        if settings.bits:
            coded = rows.cells or settings.codes(rows.size)
            return index._covered(job)._tuned(job) if coded else index
        cheap = index.routes.exact_seconds < current_backend().costs.indexing_point
        if settings.exhaustive or rows.size < 2 or (settings.algorithm == "auto" and cheap):
            return index
        try:
            index = index._covered(job)
        except OutOfRangeError:
            return index
        return index._tuned(job)

    def calibrated(self, X: Data, k: int, target: float, job: Job) -> "Index":
        queries, examples = self.unpacked_for(X).rows.store(X), self.examples
        if self.rows.metric.indexable:  # the others are searched exactly
            rng = self._rng(_FOR_EXAMPLES)
            examples = queries.take(sample_rows(queries.size, _MAX_EXAMPLES, rng))
        settings, rows = self.settings._replace(n_neighbors=k, target_recall=target), self.rows
        index = replace(self, settings=settings, examples=examples)
        fresh = rows.cells is not None and not rows.recent.size and rows.count == rows.size
        fresh &= not settings.exhaustive
        return index._tuned(job) if fresh else index.rebuilt(job)

    def added(self, X: Data, job: Job) -> "Index":
        rows, n_tuned, n_new = self.rows, self.tuning.n_rows, X.shape[0]
        most = max(_MAX_ADDED_SHARE * n_tuned, min(n_tuned, _MAX_ADDED))
        lacks_codes = self.settings.bits > 0 and rows.cells is None
        due = rows.size + n_new - n_tuned > most or lacks_codes
        most_waiting = max(_WAITING_SHARE * rows.size, _WAITING_PER_ROOT * rows.size**0.5)
        may_wait = rows.n_uncovered + n_new <= most_waiting
        if not may_wait and (rows.n_coded or self.settings.codes(n_new)):
            index = self._coded(X, job)
            return index.rebuilt(Job(job.n_jobs)) if due else index
        index = replace(self, rows=rows.added(rows.store(X)))
        if rows.cells and rows.n_coded:
            rows.cells.embedding.rotate(X)  # refuses now what could not be coded later
        if due:
            return index.rebuilt(job)
        if rows.cells is None:
            return index
        try:
            return index._with_homes(job) if may_wait else index._covered(job)
        except OutOfRangeError:
            return index.rebuilt(job)

    def removed(self, ids: Array, job: Job) -> "Index":
        index = replace(self, rows=self.rows.without(ids))
        return index.rebuilt(job) if index.rows.count < _MIN_ALIVE_SHARE * self.rows.size else index
