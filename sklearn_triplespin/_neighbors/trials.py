"""Trial queries, their true neighbours, and the recall that a search reaches on them."""

from typing import NamedTuple

import numpy as np

from .._backend.cell_arrays import Effort, Geometry
from .._utils.typing import Array, Data
from .cell_search import CellSearch, Plan, Work
from .cells import sample_rows
from .embedding import OutOfRangeError
from .precision import is_within
from .queries import Neighbours, Search
from .stores import Store

# The stored points that serve as trials.
_STORED_TRIALS = 640
# The search that stands for the truth. It misses a neighbour in a thousand where all scores tie.
_THOROUGH = Effort(1.0, 0.0, 3.0)
# The trials that show its cost, and those that a scan could serve while it is being set up.
_PILOT_TRIALS, _SCAN_SETUP_TRIALS = 4, 200
# Of a stored query's first neighbours, those before such a ratio of scores are near copies.
_MAX_COPIES, _COPY_RATIO = 32, 0.4
# Any run of trials in order of their k-th distance is a group, if it has so many trials and true
# neighbours. Its recall may be this far too low.
_GROUP_TRIALS, _GROUP_NEIGHBOURS, _GROUP_TOLERANCE = 48, 480, 0.05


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
    def by_distance(self) -> bool:
        """Not so for inner products, which have neither a reach nor near copies."""
        return self.search.embedding.geometry != Geometry.INNER_PRODUCT

    @property
    def most(self) -> int:
        """The most neighbours that one can have."""
        return self.search.rows.size - self.stored

    def take(self, rows: Array | slice) -> "Trials":
        own_ids = None if self.own_ids is None else self.own_ids[rows]
        return self._replace(X=self.X[rows], own_ids=own_ids)

    def _others(self, found: Neighbours) -> Neighbours:
        return found if self.own_ids is None else found.without(self.own_ids)

    def nearest(self, k: int, effort: Effort, probes: int = 0) -> tuple[Neighbours, Array]:
        """Their neighbours, and the sums of their ``Work``."""
        plan = Plan(effort, self.search.seconds(Work(0, effort.reach * self.most, k)), probes)
        tallies = [np.zeros(len(Work._fields))]
        found, in_range = self.search.nearest(
            self.X, k + self.stored, plan, n_jobs=self.n_jobs, tallies=tallies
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
        scan = (
            (self.size + _SCAN_SETUP_TRIALS)
            / self.size
            * rows.size
            * rows.metric.scan_cost(rows.built)
        )
        hashed = len(self.search.embedding.centre) < self.X.shape[1]
        if rows.n_coded or not (hashed or scan < seconds):
            return self.nearest(k, _THOROUGH)[0]
        search, all_rows = Search(rows.store(self.X), self.n_jobs), np.arange(rows.size)
        scores, near = rows.metric.nearest(rows.built, all_rows, search, k + self.stored)
        return self._others(Neighbours(scores, rows.ids[near]))

    def in_frame(self, scores: Array) -> Array:
        """Squared distances, as the search of the cells counts them."""
        return scores * self.search.embedding.factor**2


def _is_above(recalls: Array, k: int, target: float) -> bool:
    """Whether their mean is a standard error above the target, or nothing was missed."""
    # A few queries may show no spread by chance.
    spread = max(recalls.std(), (target * (1 - target) / k) ** 0.5)
    return bool(recalls.mean() >= min(target + spread / len(recalls) ** 0.5, 1))


class Examination:
    """Asks each trial for k neighbours. A stored one with near copies is asked again, for the k
    beyond its copies, as an unseen query would be. ``truth`` holds their true scores."""

    def __init__(self, trials: Trials, truth: Array, k: int, target: float) -> None:
        self.trials, self.truth, self.k, self.target = trials, truth, k, target
        has_copies = trials.stored and trials.by_distance
        spare = min(truth.shape[1] - k, _MAX_COPIES * has_copies)
        before_gaps = truth[:, :spare] < _COPY_RATIO * truth[:, 1 : spare + 1]
        copies = (before_gaps * np.arange(1, spare + 1)).max(axis=1, initial=0)
        # For each question: its trial, the neighbours it skips, and whether it is as if unseen.
        self.queries = np.append(np.arange(trials.size), np.flatnonzero(copies))
        self.skips = np.append(np.zeros_like(copies), copies[copies > 0])
        self.unseen = self.skips == copies[self.queries]

    def recalls(self, asked: Array, effort: Effort, probes: int = 0) -> tuple[Array, Work]:
        """For the questions that are flagged."""
        queries, skips, k = self.queries[asked], self.skips[asked], self.k
        recalls, total = np.empty(len(queries)), np.zeros(len(Work._fields))
        for skip in np.unique(skips):
            own = queries[skips == skip]
            found, work = self.trials.take(own).nearest(skip + k, effort, probes)
            hits = is_within(found.scores[:, skip:], self.truth[own, skip + k - 1])
            recalls[skips == skip], total = hits.mean(axis=1), total + work * (skip == 0)
        return recalls, Work(*(total / max(int(np.sum(skips == 0)), 1)).tolist())

    def passes(self, recalls: Array) -> bool:
        """Given the recalls of all questions."""
        n, k = self.trials.size, self.k
        group = np.ones(min(max(_GROUP_TRIALS, _GROUP_NEIGHBOURS // k), n))
        by_distance = recalls[np.argsort(self.truth[:, k - 1])]
        worst = np.convolve(by_distance, group, "valid").min() / len(group)
        means = (_is_above(own, k, self.target) for own in (recalls[:n], recalls[self.unseen]))
        return all(means) and worst >= self.target - _GROUP_TOLERANCE
