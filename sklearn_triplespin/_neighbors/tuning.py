"""The cheapest filter that reaches a recall, for each number of neighbours."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._backend import current_backend
from .._backend.search import NO_POINT, EncodedQueries
from .._backend.threads import in_chunks
from .._utils.arrays import spans
from .._utils.state import read, read_array, require
from .._utils.typing import Array, State
from .filters import (
    BATCH_QUERIES,
    CHUNK_QUERIES,
    AllCodes,
    CodeFilter,
    ExactScan,
    Filter,
    HashTables,
    Segment,
    SignScan,
    read_filter,
)
from .metrics import Search

# The numbers of neighbours that are always tuned.
_COUNTS = 1, 2, 4, 7, 11, 16, 23, 32, 45, 64, 100
# The passes and budgets to try, in points.
_LADDER = [int(32 * 1.5**step) for step in range(50)]
_MIN_BUDGET, _MAX_SHORTLIST = 162, 2048
# The sign scan passes at most this share of the points. Buckets are read for at most so many
# times as long as it takes.
_MAX_PASSING, _MAX_SCANS = 0.25, 2
# The queries that screen a trial, and that measure many neighbours, whose recall varies less.
_SCREENING_QUERIES, _FEW_QUERIES = 32, 256
# Screening drops a trial whose recall is this far below the target.
_HOPELESS = 0.15
# A shortlist aims at a recall up to so far above the target, in so many steps.
_MAX_MARGIN, _MARGIN_STEPS = 0.03, 13
# Of a stored query's first neighbours, those before such a ratio of scores are near copies.
_MAX_COPIES, _COPY_RATIO = 32, 0.1
# Beyond the last level: times its shortlist for each neighbour, and the least for each.
_UNTUNED_FACTOR, _UNTUNED_MINIMUM = 2, 4


class Level(NamedTuple):
    """The filter for up to k neighbours, and the recall measured with it."""

    k: int
    filter: Filter
    recall: float


class Tuning(NamedTuple):
    levels: tuple[Level, ...] = (Level(1, ExactScan(), 1.0),)

    @classmethod
    def from_state(cls, state: State) -> "Tuning":
        size = max(read(state, "recalls", np.ndarray).size, 1)
        rows = read_array(state, "levels", (size, 4), np.int64)
        recalls = read_array(state, "recalls", (size,), np.float64)
        valid = rows.min() >= 0 and rows.max() < 2**40 and rows[:, 0].min() > 0
        require(valid, "'levels' is out of range")
        pairs = zip(rows.tolist(), recalls.tolist(), strict=True)
        return cls(tuple(Level(k, read_filter(*row), r) for (k, *row), r in pairs))

    def to_state(self) -> State:
        rows = np.array([(level.k, *level.filter.to_state()) for level in self.levels], np.int64)
        return {"levels": rows, "recalls": np.array([level.recall for level in self.levels])}

    @property
    def needs_tables(self) -> bool:
        return any(isinstance(level.filter, CodeFilter) for level in self.levels)

    def level(self, k: int) -> Level:
        return next((level for level in self.levels if k <= level.k), self.levels[-1])

    def filter(self, k: int) -> Filter:
        """Beyond the last level nothing has been measured, so the shortlist is generous."""
        most, tuned, _ = self.level(k)
        if k <= most or isinstance(tuned, ExactScan):
            return tuned
        return AllCodes(max(_UNTUNED_FACTOR * tuned.shortlist // most, _UNTUNED_MINIMUM) * k)


def _ranks(entries: Array, truth: Array) -> Array:
    """Where each true neighbour stands in each shortlist, or infinity."""
    ids, size = np.sort(entries, axis=1).astype(np.uint32), entries.shape[1]
    rows = np.arange(len(ids))[:, None] << 32
    keyed, wanted = np.sort((rows | ids) * size + np.arange(size), axis=None), rows | truth
    nearest = keyed[np.minimum(np.searchsorted(keyed, wanted * size), len(keyed) - 1)]
    return np.where(nearest // size == wanted, nearest % size, np.inf)


def _shortest(ranks: Array, target: float) -> tuple[int, float] | None:
    """The shortest shortlist whose recall is a standard error above the target, and that recall."""
    ordered, k = np.sort(ranks, axis=None), ranks.shape[1]
    for share in np.linspace(target, min(target + _MAX_MARGIN, 1), _MARGIN_STEPS):
        size = max(ordered[min(math.ceil(share * len(ordered)), len(ordered)) - 1] + 1, k)
        if size == np.inf:
            break
        recalls = np.mean(ranks < size, axis=1)
        # A few queries may show no spread by chance.
        spread = max(recalls.std(), (target * (1 - target) / k) ** 0.5)
        if recalls.mean() - spread / len(recalls) ** 0.5 >= target:
            return int(size), float(recalls.mean())
    return None


def _true_neighbours(segment: Segment, search: Search, k: int) -> Array:
    """A stored query's neighbours start after itself and its near copies, which would be
    far easier to find than an unseen query's neighbours are."""
    spare = min(_MAX_COPIES, segment.count - k) if search.stored else 0
    scores, ids = ExactScan().nearest(segment, search, k + spare)
    copies = scores[:, :spare] <= _COPY_RATIO * scores[:, 1 : spare + 1]
    copies[:, :1] = True
    skipped = (copies * np.arange(1, spare + 1)).max(axis=1, initial=0)
    return np.take_along_axis(ids, skipped[:, None] + np.arange(k), axis=1)


def _trials(segment: Segment) -> list[CodeFilter]:
    """The filters worth trying, cheapest first."""
    n, trials = segment.count, list[CodeFilter]()
    trials += [SignScan(1, passes) for passes in _LADDER if passes < _MAX_PASSING * n]
    longest = _MAX_SCANS * SignScan(1, 0).gather_cost(n) / current_backend().costs.code_at_random
    trials += [HashTables(1, budget) for budget in _LADDER if _MIN_BUDGET <= budget < longest]
    return sorted([*trials, AllCodes(1)], key=lambda trial: trial.cost(segment))


def tune(
    segment: Segment, search: Search, own_ids: Array, k: int, target: float, may_scan: bool
) -> Tuning:
    """``own_ids`` are those of stored queries, which do not count as their own neighbours."""
    tables, n_queries, stored = segment.tables, search.queries.size, int(search.stored)
    most = min(max(2 * k, _COUNTS[-1]), segment.count - stored)
    if tables is None or most < 1 or target == 1:
        return Tuning()
    truth = _true_neighbours(segment, search, most)
    Y, codes = tables.encoder.encode(search.queries, tables.encoder.rotation.matrix.n_rows)

    def measure(trial: CodeFilter, count: int) -> Array:
        """The ranks of the true neighbours of the first queries."""
        ranks = np.empty((min(count, n_queries), most))
        if isinstance(trial, HashTables):  # a stored query meets itself in each table
            trial = replace(trial, budget=trial.budget + stored * len(tables.arrays.ids))

        def work(start: int, stop: int) -> None:
            for low, high in spans(start, stop, BATCH_QUERIES):
                batch = EncodedQueries(
                    Y[low:high], codes[low:high], segment.blocked, trial.shortlist
                )
                entries = trial.shortlists(tables, batch, 1)
                if stored:
                    entries[entries.astype(np.uint32) == own_ids[low:high, None]] = NO_POINT
                ranks[low:high] = _ranks(entries, truth[low:high])

        cost = replace(trial, shortlist=1).cost(segment)
        in_chunks(work, len(ranks), cost, search.n_jobs, multiple=CHUNK_QUERIES)
        return ranks

    counts = sorted({min(count, most) for count in (k, k + 1, most, *_COUNTS)})
    best = {count: Level(count, ExactScan(), 1.0) for count in counts}
    costs = dict.fromkeys(counts, ExactScan().cost(segment) if may_scan else np.inf)
    rank_cost = segment.points.rank_cost()
    for trial in _trials(segment):
        floor = trial.cost(segment)
        improvable = [count for count in counts if costs[count] > floor + count * rank_cost]
        if not improvable:
            break
        affordable = int(min((costs[improvable[-1]] - floor) / rank_cost, _MAX_SHORTLIST))
        size = min(max(affordable, most) + stored, trial.max_candidates(segment.count))
        trial = replace(trial, shortlist=size)
        screened = measure(trial, _SCREENING_QUERIES)[:, : improvable[0]]
        if np.isfinite(screened).mean() < target - _HOPELESS:
            continue
        ranks = measure(trial, _FEW_QUERIES if improvable[0] > k + 1 else n_queries)
        for count in improvable:
            if found := _shortest(ranks[:, :count], target):
                enough = replace(trial, shortlist=found[0])
                if (cost := enough.cost(segment)) < costs[count]:
                    best[count], costs[count] = Level(count, enough, found[1]), cost
    return Tuning(tuple(best.values()))
