"""The cheapest search that reaches a recall, for each number of neighbours."""

import math
from typing import NamedTuple

import numpy as np

from .._backend import native_backend
from .._utils.arrays import spans
from .._utils.threads import in_chunks
from .._utils.typing import Array
from . import scan
from .points import Points
from .tables import NO_POINT, Effort, Tables

_LONGEST_SHORTLIST, _MOST_COPIES = 2048, 32


class Costs(NamedTuple):
    """Estimated seconds a query. Fixed numbers, so that one seed gives one index."""

    scan: float
    hashing: float
    entry: float
    sieve: float
    n_points: int
    distance: float

    @classmethod
    def of(cls, points: Points, n_points: int) -> "Costs":
        X, slowness = points.X, 1 if native_backend() else 30
        if points.sparse:
            entries = X.nnz / max(points.size, 1)
            sample = X.indices[: 2**20]
            shares = np.unique(sample, return_counts=True)[1] / max(len(sample), 1)
            pair = 5e-9 + 6e-9 * entries**2 * np.sum(shares**2)
            distance = 3e-7 + 3e-8 * entries
        else:
            pair = 1e-9 + 2.8e-11 * X.shape[1]
            distance = (1e-7 + 1.3e-10 * X.shape[1] * X.itemsize) * min(slowness, 5)
        sieve = (5e-6 + n_points * 4e-10) * slowness**1.5
        return cls(n_points * pair, 2e-5 * slowness, 2.5e-8 * slowness, sieve, n_points, distance)

    def search(self, effort: Effort) -> float:
        budget, sifted, shortlist = effort
        if not shortlist:
            return self.scan
        gathering = self.n_points * self.entry * 0.6
        if budget:
            gathering = self.hashing + budget * self.entry
        elif sifted:
            gathering = self.sieve + sifted * self.entry
        return self.hashing + gathering + shortlist * self.distance


class Tuning(NamedTuple):
    """Rows of the number of neighbours and an effort, and the recall measured at each."""

    levels: Array
    recalls: Array

    def effort(self, k: int) -> Effort:
        """Beyond the last level nothing has been measured, so the effort is generous."""
        most, *own = self.levels[self._level(k)].tolist()
        effort = Effort(*own)
        if k <= most or not effort.shortlist:
            return effort
        return Effort(shortlist=max(2 * effort.shortlist // most, 4) * k)

    def recall(self, k: int) -> float:
        return float(self.recalls[self._level(k)])

    def _level(self, k: int) -> int:
        return min(int(np.searchsorted(self.levels[:, 0], k)), len(self.levels) - 1)


EXACT = Tuning(np.array([[1, 0, 0, 0]], np.int64), np.ones(1))


def _places(entries: Array, truth: Array) -> Array:
    """Where each true neighbour stands in each shortlist, or infinity."""
    entries = np.sort(entries, axis=1)
    ids = np.where(entries == NO_POINT, 2**32 - 1, entries & np.uint64(2**32 - 1)).astype(np.int64)
    size = entries.shape[1]
    keyed = np.sort((np.arange(len(ids))[:, None] << 32 | ids) * size + np.arange(size), axis=None)
    wanted = np.arange(len(ids))[:, None] << 32 | truth
    nearest = keyed[np.minimum(np.searchsorted(keyed, wanted * size), len(keyed) - 1)]
    return np.where(nearest // size == wanted, nearest % size, np.inf)


def _shortest(places: Array, target: float) -> tuple[int, float] | None:
    """The shortest shortlist whose recall is a standard error above the target."""
    ordered = np.sort(places, axis=None)
    for share in np.linspace(target, min(target + 0.03, 1), 13):
        size = ordered[min(math.ceil(share * len(ordered)), len(ordered)) - 1] + 1
        size = max(size, places.shape[1])
        if size == np.inf:
            break
        recalls = np.mean(places < size, axis=1)
        # A few queries may show no spread by chance.
        spread = max(recalls.std(), (target * (1 - target) / places.shape[1]) ** 0.5)
        error = spread / len(recalls) ** 0.5
        if recalls.mean() - error >= target:
            return int(size), float(recalls.mean())
    return None


def _truth(points: Points, ids: Array, queries: Points, k: int, stored: bool) -> Array:
    """A stored query's neighbours start after itself and its near copies, which would be
    far easier to find than an unseen query's neighbours are."""
    spare = min(_MOST_COPIES, len(ids) - k) if stored else 0
    squares, found = scan.nearest(points, ids, queries, k + spare)
    copies = squares[:, :spare] <= 0.1 * squares[:, 1 : spare + 1]
    copies[:, :1] = True
    skipped = (copies * np.arange(1, spare + 1)).max(axis=1, initial=0)
    return np.take_along_axis(found, skipped[:, None] + np.arange(k), axis=1)


def tune(
    tables: Tables,
    points: Points,
    alive: Array,
    queries: Points,
    own_ids: Array | None,
    k: int,
    target: float,
    may_scan: bool,
    n_jobs: int | None,
) -> Tuning:
    """``own_ids`` are the ids of queries that are stored points, which are left out."""
    ids, extra = np.flatnonzero(alive), int(own_ids is not None)
    most = min(max(2 * k, 100), len(ids) - extra)
    if most < 1 or target == 1:
        return EXACT
    counts = sorted(
        {min(c, most) for c in (k, k + 1, most, 1, 2, 4, 7, 11, 16, 23, 32, 45, 64, 100)}
    )
    truth = _truth(points, ids, queries, most, stored=own_ids is not None)

    costs, blocked = Costs.of(points, len(ids)), np.packbits(~alive, bitorder="little")
    Y, codes = tables.rotate(tables.projector(), queries)

    def measure(effort: Effort, n_queries: int) -> Array:
        places = np.empty((n_queries, most))
        if effort.budget:  # a stored query meets itself in each table
            effort = effort._replace(budget=effort.budget + extra * len(tables.ids))

        def work(start: int, stop: int) -> None:
            for low, high in spans(start, stop, 64):
                entries = tables.shortlist(Y[low:high], codes[low:high], blocked, effort, 1)
                if own_ids is not None:
                    entries[entries.astype(np.uint32) == own_ids[low:high, None]] = NO_POINT
                places[low:high] = _places(entries, truth[low:high])

        in_chunks(work, n_queries, costs.search(effort._replace(shortlist=1)), n_jobs, multiple=16)
        return places

    ladder = [int(32 * 1.5**step) for step in range(50)]
    trials = [Effort(sifted=size, shortlist=1) for size in ladder if size < len(ids) / 4]
    trials += [Effort(size, 0, 1) for size in ladder[4:] if size * costs.entry < 2 * costs.sieve]
    best = {c: (costs.scan if may_scan else np.inf, Effort(), 1.0) for c in counts}
    for trial in sorted([*trials, Effort(shortlist=1)], key=costs.search):
        floor = costs.search(trial)
        dearer = [c for c in counts if best[c][0] > floor + c * costs.distance]
        if not dearer:
            break
        affordable = min((best[dearer[-1]][0] - floor) / costs.distance, _LONGEST_SHORTLIST)
        size = min(max(int(affordable), most) + extra, trial.budget or 2 * trial.sifted or len(ids))
        trial = trial._replace(shortlist=size)
        glance = measure(trial, min(queries.size, 32))
        if np.isfinite(glance[:, : dearer[0]]).mean() < target - 0.15:
            continue
        # The recall of many neighbours varies less, and takes fewer queries to measure.
        places = measure(trial, min(queries.size, 256 if dearer[0] > k + 1 else queries.size))
        for c in dearer:
            if found := _shortest(places[:, :c], target):
                effort = trial._replace(shortlist=found[0])
                best[c] = min(best[c], (costs.search(effort), effort, found[1]))
    levels = [(c, *best[c][1]) for c in counts]
    return Tuning(np.array(levels, np.int64), np.array([best[c][2] for c in counts]))
