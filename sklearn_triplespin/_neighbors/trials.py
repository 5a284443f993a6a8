"""Trial queries, their true neighbours, and the recall that a search or codes reach on them."""

from typing import NamedTuple

import numpy as np

from .._backend.cell_arrays import Effort, Geometry
from .._quantize.codes import GRID_ERRORS
from .._utils.arrays import spans
from .._utils.typing import Array, Data
from .cell_search import CellSearch, SearchPlan, Work
from .cells import sample_rows
from .embedding import OutOfRangeError
from .queries import Neighbours, QueryBatch
from .rows import IndexRows
from .stores import Store

# The entries of X that are copied at once, and the draws of simulated errors.
_CHUNK_ENTRIES, _DRAWS = 2**20, 8
# Scores that differ by this share are tied.
_TIE = 1e-9
# The stored points that serve as trials.
_STORED_TRIALS = 640
# The search that stands for the truth. It misses a neighbour in a thousand where all scores tie.
_THOROUGH = Effort(reach=1.0, budget=0.0, confidence=3.0)
# The trials that show its cost, and those that a scan could serve while it is being set up.
_PILOT_TRIALS, _SCAN_SETUP_TRIALS = 4, 200
# Of a stored query's first neighbours, those before such a ratio of scores are near copies.
_MAX_COPIES, _COPY_RATIO = 32, 0.4
# Any run of trials in order of their k-th distance is a group, if it has so many trials and true
# neighbours. Its recall may be this far too low.
_GROUP_TRIALS, _GROUP_NEIGHBOURS, _GROUP_TOLERANCE = 48, 480, 0.05
# Among codes of so few bits, points from so many places further down may be taken for neighbours.
_COARSE_BITS, _COARSE_DEPTH = 2, 200


def _is_within(scores: Array, last: Array) -> Array:
    """Whether each score of a row is as good as the row's ``last``."""
    return scores <= (last + _TIE * np.abs(last))[:, None]


class Trials(NamedTuple):
    """Queries, and the ids of those that are stored points, which are not their own neighbours."""

    search: CellSearch
    X: Data
    own_ids: Array | None
    n_jobs: int | None

    @classmethod
    def draw(
        cls,
        search: CellSearch,
        examples: Store,
        source: Data | None,
        rng: np.random.RandomState,
        n_jobs: int | None,
    ) -> "Trials":
        """The examples, or else stored points, in random order. ``source`` has all their rows."""
        X, own_ids = examples.X, None
        if not examples.size:
            chosen = sample_rows(search.rows.size, _STORED_TRIALS, rng)
            X = search.rows.take(chosen) if source is None else source[chosen]
            own_ids = search.rows.ids[chosen]
        return cls(search, X, own_ids, n_jobs).take(rng.permutation(X.shape[0]))

    @property
    def size(self) -> int:
        return int(self.X.shape[0])

    @property
    def stored(self) -> bool:
        return self.own_ids is not None

    @property
    def n_own(self) -> int:
        """The neighbours that a trial spends on itself."""
        return 1 if self.stored else 0

    @property
    def by_distance(self) -> bool:
        """Not so for inner products, which have neither a reach nor near copies."""
        return self.search.embedding.geometry != Geometry.INNER_PRODUCT

    @property
    def most(self) -> int:
        """The most neighbours that one can have."""
        return self.search.rows.size - self.n_own

    def take(self, rows: Array | slice) -> "Trials":
        own_ids = None if self.own_ids is None else self.own_ids[rows]
        return self._replace(X=self.X[rows], own_ids=own_ids)

    def _others(self, found: Neighbours) -> Neighbours:
        return found if self.own_ids is None else found.without(self.own_ids)

    def nearest(self, k: int, effort: Effort, probes: int = 0) -> tuple[Neighbours, Array]:
        """Their neighbours, and the sums of their ``Work``."""
        plan = SearchPlan(
            effort,
            self.search.seconds(Work(codes=effort.reach * self.most, measurements=k)),
            probes,
        )
        tallies = [np.zeros(len(Work._fields))]
        found, in_range = self.search.nearest(
            self.X, k + self.n_own, plan, n_jobs=self.n_jobs, tallies=tallies
        )
        if not in_range:
            raise OutOfRangeError
        return self._others(found), np.sum(tallies, axis=0)

    def truth(self, k: int) -> Neighbours:
        """k neighbours and some to spare. Among codes, those that are best by their codes.

        The first trials show whether a thorough search of the cells is quicker than a scan.
        """
        rows, k = self.search.rows, min(k + _MAX_COPIES, self.most)
        first = self.take(slice(_PILOT_TRIALS))
        seconds = self.search.seconds(Work(*first.nearest(k, _THOROUGH)[1] / first.size))
        setup_factor = (self.size + _SCAN_SETUP_TRIALS) / self.size
        scan = setup_factor * rows.size * rows.metric.scan_cost(rows.built)
        hashed = len(self.search.embedding.centre) < self.X.shape[1]
        if rows.n_coded or not (hashed or scan < seconds):
            return self.nearest(k, _THOROUGH)[0]
        search, all_rows = QueryBatch(rows.store(self.X), self.n_jobs), np.arange(rows.size)
        scores, near = rows.metric.nearest(rows.built, all_rows, search, k + self.n_own)
        return self._others(Neighbours(scores, rows.ids[near]))

    def in_frame(self, scores: Array) -> Array:
        """Squared distances, as the search of the cells counts them."""
        return scores * self.search.embedding.factor**2


def _is_above(recalls: Array, k: int, target: float) -> bool:
    """Whether their mean is a standard error above the target, or nothing was missed."""
    # A few queries may show no spread by chance.
    spread = max(recalls.std(), (target * (1 - target) / k) ** 0.5)
    return bool(recalls.mean() >= min(target + spread / len(recalls) ** 0.5, 1))


class RecallCheck:
    """Asks each trial for k neighbours. A stored one with near copies is asked again, for the k
    beyond its copies, as an unseen query would be. ``truth`` holds their true scores."""

    def __init__(self, trials: Trials, truth: Array, k: int, target: float) -> None:
        self.trials, self.truth, self.k, self.target = trials, truth, k, target
        has_copies = trials.stored and trials.by_distance
        spare = min(truth.shape[1] - k, _MAX_COPIES) if has_copies else 0
        before_gaps = truth[:, :spare] < _COPY_RATIO * truth[:, 1 : spare + 1]
        copies = np.where(before_gaps, np.arange(1, spare + 1), 0).max(axis=1, initial=0)
        # For each case: its trial, the neighbours it skips, and whether it is as if unseen.
        self.queries = np.append(np.arange(trials.size), np.flatnonzero(copies))
        self.skips = np.append(np.zeros_like(copies), copies[copies > 0])
        self.unseen = self.skips == copies[self.queries]

    def recalls(self, asked: Array, effort: Effort, probes: int = 0) -> tuple[Array, Work]:
        """For the cases that are flagged."""
        queries, skips, k = self.queries[asked], self.skips[asked], self.k
        recalls, total = np.empty(len(queries)), np.zeros(len(Work._fields))
        for skip in np.unique(skips):
            own = queries[skips == skip]
            found, work = self.trials.take(own).nearest(skip + k, effort, probes)
            hits = _is_within(found.scores[:, skip:], self.truth[own, skip + k - 1])
            recalls[skips == skip] = hits.mean(axis=1)
            if skip == 0:
                total = work
        return recalls, Work(*(total / max(int(np.count_nonzero(skips == 0)), 1)).tolist())

    def passes(self, recalls: Array) -> bool:
        """Given the recalls of all cases."""
        n, k = self.trials.size, self.k
        group = np.ones(min(max(_GROUP_TRIALS, _GROUP_NEIGHBOURS // k), n))
        by_distance = recalls[np.argsort(self.truth[:, k - 1])]
        worst = np.convolve(by_distance, group, "valid").min() / len(group)
        means = (_is_above(own, k, self.target) for own in (recalls[:n], recalls[self.unseen]))
        return all(means) and worst >= self.target - _GROUP_TOLERANCE


def _measured_ceiling(
    rows: IndexRows, X: Data, queries: Data, own_ids: Array, found: Array, n_jobs: int | None
) -> float:
    """The recall of the ids ``found`` for some of the points, while X still holds all of them."""
    (n, k), search = found.shape, QueryBatch(rows.store(queries), n_jobs)
    truth, scores = Neighbours.none(n, k + 1), np.empty(found.shape)
    for low, high in spans(0, X.shape[0], max(_CHUNK_ENTRIES // X.shape[1], 1)):
        chunk = rows.store(X[low:high])
        best = rows.metric.nearest(chunk, np.arange(chunk.size), search, k + 1)
        truth = truth.merged(Neighbours(best.scores, best.ids + low), k + 1)
        here = np.nonzero((found >= low) & (found < high))
        scores[here] = rows.metric.scores(chunk, search.queries, here[0], found[here] - low)
    return float(_is_within(scores, truth.without(own_ids).scores[:, -1]).mean())


def _simulated_ceiling(
    rows: IndexRows, queries: Data, found: Neighbours, k: int, rng: np.random.RandomState
) -> float:
    """Takes the estimates of many neighbours for the truth, and adds the codes' error to them."""
    assert rows.cells is not None
    embedding, scores = rows.cells.embedding, found.scores
    residuals = rows.cells.residual_lengths(np.searchsorted(rows.ids, found.ids))
    if embedding.geometry == Geometry.INNER_PRODUCT:
        offsets = rows.store(queries).lengths()[:, None]
    else:
        # Only the query's offset across the residual r adds error. For a query as far from the
        # centre as the point, that is sqrt(3) / 2 of their distance at a distance of |r|.
        offsets = np.sqrt(np.maximum(4 * (scores - residuals**2), 3 * scores))
    # The estimates are spread wider than the truth by their own error, so the added one is too.
    error = GRID_ERRORS[rows.cells.bits - 1]
    errors = residuals * offsets * error * ((1 + error**2) / embedding.matrix.width) ** 0.5
    true = _is_within(scores, scores[:, k - 1])
    noisy = scores + errors * rng.standard_normal((_DRAWS, *scores.shape))
    return float(np.take_along_axis(true[None], np.argsort(noisy)[..., :k], axis=2).mean())


def recall_ceiling(
    trials: Trials, truth: Neighbours, k: int, source: Data | None, rng: np.random.RandomState
) -> float:
    """The recall of the search that stands for the truth."""
    rows, found = trials.search.rows, truth.ids[:, :k]
    if source is not None and trials.own_ids is not None:
        return _measured_ceiling(rows, source, trials.X, trials.own_ids, found, trials.n_jobs)
    if not rows.n_coded:
        return 1.0
    assert rows.cells is not None
    if rows.cells.bits <= _COARSE_BITS:
        truth = trials.truth(min(k + _COARSE_DEPTH, trials.most))
    return _simulated_ceiling(rows, trials.X, truth, k, rng)
