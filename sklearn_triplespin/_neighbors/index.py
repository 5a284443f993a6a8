"""The neighbour index. It never changes: an update returns a new one.

Ids are row numbers in the order of arrival. Rows added since the last build are scanned
exactly, and removed rows are only marked, until there are enough to build again.
"""

from typing import NamedTuple

import numpy as np

from .._structured import STRUCTURES
from .._utils.arrays import spans
from .._utils.state import read, read_array, read_choice, read_float, read_int, require
from .._utils.threads import in_chunks
from .._utils.typing import Array, State
from . import scan
from .other_metrics import HASHED_METRICS, Metric
from .points import Points
from .scan import Found, Progress
from .tables import MAX_TABLES, NO_POINT, Effort, Tables, build_tables
from .tuning import EXACT, Costs, Tuning, tune

# Stands in the settings for a metric that is not hashed.
OTHER_METRIC = "delegated"
ALGORITHMS = ("auto", "lsh", "brute")
MAX_POINTS = 2**31 - 1
_SAMPLE_SIZE = 640


class Settings(NamedTuple):
    metric: str
    algorithm: str
    n_neighbors: int
    target_recall: float
    n_tables: int
    structure: str
    block_rows: int
    seed: int

    @classmethod
    def from_state(cls, state: State) -> "Settings":
        return cls(
            read_choice(state, "metric", (*HASHED_METRICS, OTHER_METRIC)),
            read_choice(state, "algorithm", ALGORITHMS),
            read_int(state, "n_neighbors", 1),
            read_float(state, "target_recall", 0),
            read_int(state, "n_tables", 1, MAX_TABLES),
            read_choice(state, "structure", STRUCTURES),
            read_int(state, "block_rows", 1),
            read_int(state, "seed", 0, 2**32 - 1),
        )


class Index(NamedTuple):
    settings: Settings
    built: Points
    recent: Points
    alive: Array
    # The queries given to ``calibrated``, if any.
    examples: Points
    tables: Tables | None = None
    tuning: Tuning = EXACT
    other_metric: Metric | None = None

    @classmethod
    def build(
        cls, settings: Settings, metric: Metric, points: Points, n_jobs: int | None
    ) -> "Index":
        empty = points.take(np.arange(0))
        index = cls(settings, points, empty, np.ones(points.size, bool), empty)
        if settings.metric == OTHER_METRIC:
            metric.check_on(points)
            index = index._replace(other_metric=metric)
        return index.rebuilt(n_jobs)

    @classmethod
    def from_state(cls, state: State, n_features: int) -> "Index":
        settings = Settings.from_state(read(state, "settings", dict))
        built, recent, examples = (
            Points.from_state(read(state, key, dict), n_features, settings.metric == "cosine")
            for key in ("built", "recent", "examples")
        )
        require(built.sparse == recent.sparse == examples.sparse, "the points differ in storage")
        alive = read_array(state, "alive", (built.size + recent.size,), bool)
        n_levels = max(read(state, "recalls", np.ndarray).size, 1)
        levels = read_array(state, "levels", (n_levels, 4), np.int64)
        tuning = Tuning(levels, read_array(state, "recalls", (n_levels,), np.float64))
        valid = levels.min() >= 0 and levels.max() < 2**40 and levels[:, 0].min() > 0
        require(valid, "'levels' is out of range")
        tables = None
        if levels[:, 3].any():
            tables = Tables.from_state(read(state, "tables", dict), built.size, n_features)
        other = None
        if settings.metric == OTHER_METRIC:
            other = Metric.from_state(read(state, "other_metric", dict))
        return cls(settings, built, recent, alive, examples, tables, tuning, other)

    def to_state(self) -> State:
        state = {key: getattr(self, key).to_state() for key in ("built", "recent", "examples")}
        if self.tables is not None:
            state["tables"] = self.tables.to_state()
        if self.other_metric is not None:
            state["other_metric"] = self.other_metric._asdict()
        return (
            state
            | {"settings": self.settings._asdict(), "alive": self.alive}
            | self.tuning._asdict()
        )

    def rebuilt(self, n_jobs: int | None) -> "Index":
        settings, points = self.settings, self.built.join(self.recent)
        empty = points.take(np.arange(0))
        index = self._replace(built=points, recent=empty, tables=None, tuning=EXACT)
        ids = np.flatnonzero(self.alive)
        costs = Costs.of(points, len(ids))
        hopeless = settings.algorithm == "auto" and costs.scan < 3 * costs.hashing
        if settings.algorithm == "brute" or settings.target_recall == 1 or hopeless or len(ids) < 2:
            return index
        rng = np.random.RandomState(settings.seed)
        tables = build_tables(
            points, ids, settings.n_tables, settings.structure, settings.block_rows, rng, n_jobs
        )
        return index._tuned(tables, n_jobs)

    def _tuned(self, tables: Tables, n_jobs: int | None) -> "Index":
        settings, queries, own_ids = self.settings, self.examples, None
        if not queries.size:
            ids = np.flatnonzero(self.alive)
            rng = np.random.RandomState((settings.seed, 1))
            own_ids = rng.choice(ids, min(len(ids), _SAMPLE_SIZE), replace=False)
            queries = self.built.take(own_ids)
        k, target = settings.n_neighbors, settings.target_recall
        may_scan = settings.algorithm == "auto"
        tuning = tune(tables, self.built, self.alive, queries, own_ids, k, target, may_scan, n_jobs)
        return self._replace(tables=tables if tuning.levels[:, 3].any() else None, tuning=tuning)

    def calibrated(self, queries: Points, n_jobs: int | None) -> "Index":
        rng = np.random.RandomState((self.settings.seed, 2))
        chosen = rng.choice(queries.size, min(queries.size, 2 * _SAMPLE_SIZE), replace=False)
        index = self._replace(examples=queries.take(chosen))
        if self.tables is None or self.recent.size:
            return index.rebuilt(n_jobs)
        return index._tuned(self.tables, n_jobs)

    def added(self, points: Points, n_jobs: int | None) -> "Index":
        alive = np.concatenate([self.alive, np.ones(points.size, bool)])
        index = self._replace(recent=self.recent.join(points), alive=alive)
        due = index.recent.size > max(self.built.size / 16, min(self.built.size, 1024))
        return index.rebuilt(n_jobs) if due else index

    def removed(self, ids: Array, n_jobs: int | None) -> "Index":
        index = self._replace(alive=self.alive.copy())
        index.alive[ids] = False
        left = np.count_nonzero(index.alive[: self.built.size])
        due = self.tables is not None and left < 0.95 * self.tables.ids.shape[1]
        return index.rebuilt(n_jobs) if due else index

    def points(self, ids: Array) -> Points:
        """For ids in ascending order."""
        cut = np.searchsorted(ids, self.built.size)
        return self.built.take(ids[:cut]).join(self.recent.take(ids[cut:] - self.built.size))

    @property
    def metric(self) -> Metric:
        return self.other_metric or Metric(self.settings.metric, {})

    def distances(self, squares: Array) -> Array:
        """From what a search returned. Under other metrics, those are distances already."""
        return squares if self.other_metric else self.built.distances(squares)

    def _effort(self, k: int, allowed: Array) -> Effort:
        if self.tables is None:
            return Effort()
        effort, n_allowed = self.tuning.effort(k), int(np.count_nonzero(allowed))
        n_alive = np.count_nonzero(self.alive[: self.built.size])
        if n_allowed < n_alive and effort.shortlist:
            # What a mask leaves may lie far from the query, where buckets find nothing.
            effort = Effort(shortlist=8 * self.tuning.effort(max(k, 8)).shortlist)
            costs = Costs.of(self.built, n_allowed)
            if costs.scan < costs.search(effort):
                return Effort()
        if effort.shortlist >= n_allowed:
            return Effort()
        return effort if effort.budget < n_allowed else effort._replace(budget=0)

    def nearest(
        self,
        queries: Points,
        k: int,
        allowed: Array,
        n_jobs: int | None,
        progress: Progress,
        *,
        stored: bool = False,
    ) -> Found:
        """``stored`` queries are among their own k, which takes no effort."""
        if self.other_metric:
            ids = np.flatnonzero(allowed)
            distances, rows = self.other_metric.nearest(self.points(ids), queries, k, n_jobs)
            progress(queries.size)
            return Found(distances, ids[rows])
        old, new = np.split(allowed, [self.built.size])
        effort = self._effort(k - stored, old)
        if effort.shortlist:
            effort = effort._replace(shortlist=effort.shortlist + stored)
            found = self._by_tables(queries, k, old, effort, n_jobs, progress)
        else:
            found = scan.nearest(self.built, np.flatnonzero(old), queries, k, progress)
        if new.any():
            squares, ids = scan.nearest(self.recent, np.flatnonzero(new), queries, k)
            found = found.merged(Found(squares, ids + self.built.size))
        return found

    def _by_tables(
        self,
        queries: Points,
        k: int,
        allowed: Array,
        effort: Effort,
        n_jobs: int | None,
        progress: Progress,
    ) -> Found:
        tables, points, found = self.tables, self.built, Found.none(queries.size, k)
        assert tables is not None
        projector = tables.projector(effort.budget > 0)
        blocked = np.packbits(~allowed, bitorder="little")
        size = max(effort.shortlist, k)
        effort = effort._replace(shortlist=size)

        def work(start: int, stop: int) -> None:
            for low, high in spans(start, stop, max(min(2**18 // size, 64), 1)):
                batch = queries.take(slice(low, high))
                entries = tables.shortlist(*tables.rotate(projector, batch), blocked, effort, k)
                rows, places = np.nonzero(entries != NO_POINT)
                ids = entries.astype(np.uint32).astype(np.int64)
                listed = Found(np.full(entries.shape, np.inf), ids)
                listed.squares[rows, places] = points.squares(batch, rows, ids[rows, places])
                found.squares[low:high], found.ids[low:high] = listed.best(k)
                progress(high - low)

        # This only sizes the chunks, so a few points will do.
        cost = Costs.of(points.take(slice(256)), points.size).search(effort)
        in_chunks(work, queries.size, cost, n_jobs, multiple=16)
        unsure = found.squares[:, -1] == np.inf
        if queries.scales is not None:
            unsure |= queries.scales == 0  # a zero row has no direction to hash
        if (short := np.flatnonzero(unsure)).size:
            found.squares[short], found.ids[short] = scan.nearest(
                points, np.flatnonzero(allowed), queries.take(short), k
            )
        return found

    def within(
        self, queries: Points, radius: float, allowed: Array, n_jobs: int | None, progress: Progress
    ) -> tuple[Array, Array, Array]:
        """Queries, ids and squares of all pairs within the radius, in order. Exact."""
        parts = [(np.arange(0), np.arange(0), np.empty(0))]
        if not self.other_metric:
            old, new = map(np.flatnonzero, np.split(allowed, [self.built.size]))
            parts += scan.within(self.built, old, queries, radius, progress)
            for rows, ids, squares in scan.within(self.recent, new, queries, radius):
                parts.append((rows, ids + self.built.size, squares))
        elif queries.size and (own := np.flatnonzero(allowed)).size:
            rows, ids, squares = self.other_metric.within(self.points(own), queries, radius, n_jobs)
            parts.append((rows, own[ids], squares))
            progress(queries.size)
        rows, ids, squares = (np.concatenate(part) for part in zip(*parts, strict=True))
        order = np.lexsort((ids, squares, rows))
        return rows[order], ids[order], squares[order]
