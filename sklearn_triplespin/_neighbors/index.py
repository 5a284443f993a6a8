"""The neighbour index. It never changes: an update returns a new one.

Ids are row numbers in the order of arrival. Rows added since the last build are scanned
exactly, and removed rows are only marked, until there are enough to build again.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._backend import current_backend
from .._structured import STRUCTURES
from .._utils.state import read, read_array, read_choice, read_float, read_int, require
from .._utils.typing import Array, Data, State
from .filters import AllCodes, CodeFilter, ExactScan, Filter, HashTables, Segment
from .metrics import Metric, Neighbours, Pairs, Search, read_metric
from .stores import Store, read_store, store_for
from .tables import MAX_TABLES, Tables, build_tables
from .tuning import Tuning, tune

ALGORITHMS = ("auto", "lsh", "brute")
MAX_POINTS = 2**31 - 1
# The stored points, or the user's queries, on which the search is tuned.
_TUNING_POINTS, _TUNING_QUERIES = 640, 1280
# "auto" builds no tables if an exact scan takes less than hashing the query so many times.
_MIN_HASHINGS = 3
# Added points are built in once they exceed this share of the others, and this number or all.
_MAX_RECENT_SHARE, _MAX_RECENT = 1 / 16, 1024
# Tables are built again once less than this share of their points is left.
_MIN_ALIVE_SHARE = 0.95
# Under a mask, the shortlist is so many times that tuned for at least so many neighbours.
_MASK_FACTOR, _MASK_NEIGHBOURS = 8, 8
_STORES = "built", "recent", "examples"


class Settings(NamedTuple):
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
            read_choice(state, "algorithm", ALGORITHMS),
            read_int(state, "n_neighbors", 1),
            read_float(state, "target_recall", 0),
            read_int(state, "n_tables", 1, MAX_TABLES),
            read_choice(state, "structure", STRUCTURES),
            read_int(state, "block_rows", 1),
            read_int(state, "seed", 0, 2**32 - 1),
        )


@dataclass(frozen=True, eq=False)
class Index:
    settings: Settings
    metric: Metric
    built: Store
    recent: Store
    # The queries given to ``calibrated``, if any.
    examples: Store
    alive: Array
    tables: Tables | None = None
    tuning: Tuning = field(default_factory=Tuning)

    @classmethod
    def build(cls, settings: Settings, metric: Metric, X: Data, n_jobs: int | None) -> "Index":
        points = metric.store(store_for(X), X)
        metric.check_on(points)
        empty, alive = points.take(np.arange(0)), np.ones(points.size, bool)
        return cls(settings, metric, points, empty, empty, alive)._rebuilt(n_jobs)

    @classmethod
    def from_state(cls, state: State, n_features: int) -> "Index":
        settings, metric = Settings.from_state(read(state, "settings", dict)), read_metric(state)
        built, recent, examples = (
            read_store(read(state, key, dict), n_features, metric.scaled) for key in _STORES
        )
        require(type(built) is type(recent) is type(examples), "the points differ in storage")
        alive = read_array(state, "alive", (built.size + recent.size,), bool)
        tuning, tables = Tuning.from_state(state), None
        exact = settings.algorithm == "brute" and not tuning.needs_tables
        require(metric.hashed or exact, "this metric cannot be hashed")
        if tuning.needs_tables:
            tables = Tables.from_state(read(state, "tables", dict), built.size, n_features)
        return cls(settings, metric, built, recent, examples, alive, tables, tuning)

    def to_state(self) -> State:
        name, of_metric = self.metric.to_state()
        state = {key: getattr(self, key).to_state() for key in _STORES}
        if self.tables is not None:
            state["tables"] = self.tables.to_state()
        state |= {"settings": {"metric": name} | self.settings._asdict(), "alive": self.alive}
        return state | of_metric | self.tuning.to_state()

    def store(self, X: Data) -> Store:
        """Queries or new points, kept as the index keeps its own."""
        return self.metric.store(type(self.built), X)

    def points(self, ids: Array) -> Store:
        """For ids in ascending order."""
        cut = np.searchsorted(ids, self.built.size)
        return self.built.take(ids[:cut]).joined(self.recent.take(ids[cut:] - self.built.size))

    @cached_property
    def segments(self) -> tuple[Segment, Segment]:
        """The built and the recent points."""
        old, new = np.split(self.alive, [self.built.size])
        built = Segment(self.metric, self.built, old, self.tables)
        return built, Segment(self.metric, self.recent, new)

    def _rebuilt(self, n_jobs: int | None) -> "Index":
        settings, points = self.settings, self.built.joined(self.recent)
        empty = points.take(np.arange(0))
        index = replace(self, built=points, recent=empty, tables=None, tuning=Tuning())
        ids = np.flatnonzero(self.alive)
        if settings.algorithm == "brute" or settings.target_recall == 1 or len(ids) < 2:
            return index
        hashing = _MIN_HASHINGS * current_backend().costs.query_hashing
        if settings.algorithm == "auto" and ExactScan().cost(index.segments[0]) < hashing:
            return index
        rng = np.random.RandomState(settings.seed)
        tables = build_tables(
            points, ids, settings.n_tables, settings.structure, settings.block_rows, rng, n_jobs
        )
        return replace(index, tables=tables)._tuned(n_jobs)

    def _tuned(self, n_jobs: int | None) -> "Index":
        settings, search, own_ids = self.settings, Search(self.examples, n_jobs), np.arange(0)
        if not self.examples.size:
            ids, rng = np.flatnonzero(self.alive), np.random.RandomState((settings.seed, 1))
            own_ids = rng.choice(ids, min(len(ids), _TUNING_POINTS), replace=False)
            search = Search(self.built.take(own_ids), n_jobs, stored=True)
        k, target = settings.n_neighbors, settings.target_recall
        tuning = tune(self.segments[0], search, own_ids, k, target, settings.algorithm == "auto")
        return replace(self, tables=self.tables if tuning.needs_tables else None, tuning=tuning)

    def calibrated(self, queries: Store, k: int, target: float, n_jobs: int | None) -> "Index":
        rng = np.random.RandomState((self.settings.seed, 2))
        chosen = rng.choice(queries.size, min(queries.size, _TUNING_QUERIES), replace=False)
        settings = self.settings._replace(n_neighbors=k, target_recall=target)
        index = replace(self, settings=settings, examples=queries.take(chosen))
        due = self.tables is None or self.recent.size
        return index._rebuilt(n_jobs) if due else index._tuned(n_jobs)

    def added(self, points: Store, n_jobs: int | None) -> "Index":
        alive, n = np.concatenate([self.alive, np.ones(points.size, bool)]), self.built.size
        index = replace(self, recent=self.recent.joined(points), alive=alive)
        due = index.recent.size > max(_MAX_RECENT_SHARE * n, min(n, _MAX_RECENT))
        return index._rebuilt(n_jobs) if due else index

    def removed(self, ids: Array, n_jobs: int | None) -> "Index":
        alive = self.alive.copy()
        alive[ids] = False
        index = replace(self, alive=alive)
        n_hashed = self.tables.arrays.ids.shape[1] if self.tables else 0
        due = index.segments[0].count < _MIN_ALIVE_SHARE * n_hashed
        return index._rebuilt(n_jobs) if due else index

    def masked(self, mask: Array) -> tuple[Segment, Segment]:
        """The ``segments``, with only the ids in the mask allowed."""
        return replace(self, alive=self.alive & mask).segments

    def _filter(self, built: Segment, k: int) -> Filter:
        """The tuned filter, unless the points that are allowed call for another."""
        chosen = self.tuning.filter(k)
        if isinstance(chosen, CodeFilter) and built.count < self.segments[0].count:
            # What a mask leaves may lie far from the query, where buckets find nothing.
            chosen = self.tuning.filter(max(k, _MASK_NEIGHBOURS))
            if isinstance(chosen, CodeFilter):
                options: list[Filter] = [AllCodes(_MASK_FACTOR * chosen.shortlist), ExactScan()]
                chosen = min(options, key=lambda option: option.cost(built))
        if isinstance(chosen, CodeFilter) and chosen.shortlist >= built.count:
            return ExactScan()
        if isinstance(chosen, HashTables) and chosen.budget >= built.count:
            return AllCodes(chosen.shortlist)
        return chosen

    def nearest(self, segments: tuple[Segment, Segment], search: Search, k: int) -> Neighbours:
        """Stored queries are among their own k."""
        built, recent = segments
        found = self._filter(built, k - search.stored).nearest(built, search, k)
        if recent.count:
            scores, ids = ExactScan().nearest(recent, Search(search.queries, search.n_jobs), k)
            found = found.merged(Neighbours(scores, ids + self.built.size), k)
        return found

    def within(self, segments: tuple[Segment, Segment], search: Search, radius: float) -> Pairs:
        """Exactly the pairs within the radius, by query and then nearest first."""
        old, new = (np.flatnonzero(segment.allowed) for segment in segments)
        parts = [(np.arange(0), np.arange(0), np.empty(0))]
        parts += self.metric.within(self.built, old, search, radius)
        silent = Search(search.queries, search.n_jobs)
        for rows, ids, scores in self.metric.within(self.recent, new, silent, radius):
            parts.append((rows, ids + self.built.size, scores))
        rows, ids, scores = (np.concatenate(part) for part in zip(*parts, strict=True))
        order = np.lexsort((ids, scores, rows))
        return rows[order], ids[order], scores[order]
