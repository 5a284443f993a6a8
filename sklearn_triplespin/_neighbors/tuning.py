"""How hard to search for each number of neighbours: the least effort that reaches a recall."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._backend.cell_arrays import Effort
from .._utils.state import read_array, read_int, require
from .._utils.typing import Data, State
from .cell_search import EXHAUSTIVE, Work
from .tables import Tables
from .trials import RecallCheck, Trials, recall_ceiling

# For fewer or more neighbours than were measured, the reach grows by this factor.
_UNTUNED_FACTOR = 1.2
_MAX_PROBES = 2**20
_LEVEL_FIELDS = 3 + len(Effort._fields) + len(Work._fields)
# Beside the estimator's number, the neighbours that are tuned. That and other rough measurements
# take so many of the trials.
_MANY_NEIGHBOURS, _FEW_TRIALS = 100, 96
# Where all scores tie, the error bounds may lose this share of what the target allows to be lost.
_BOUNDS_SHARE = 0.9
# No trial measures a radius, so there the bounds may lose less, and the reach grows by this factor.
# The benchmark of duplicates gives the recall that follows, for several radii.
_RADIUS_BOUNDS_SHARE, _RADIUS_REACH_FACTOR = 0.2, 1.5
# And it is at least so much for each standard error of confidence. Where distances tie, the trials
# need almost none, as any of the tied points will do; a radius needs them all.
_RADIUS_LEAST_REACH = 0.14
# In points for each neighbour, added to the budget: most pairs lie where the points are dense.
_RADIUS_BUDGET = 16
# The budget, in points for each squared standard error of confidence, and at least this share of
# them. At a recall of 0.95 that is about 1000 points, or 1% of them.
_BUDGET_PER_VARIANCE, _BUDGET_SHARE_PER_VARIANCE = 350, 0.003
# A usual query's k-th score is within this margin of that which this share of the trials have.
_USUAL_MARGIN, _USUAL_SHARE = 0.25, 0.98
# The least reach, the factor to within which it is found, and that by which it grows if need be.
_MIN_REACH, _REACH_TOLERANCE, _REACH_GROWTH = 0.01, 1.08, 1.2
# The trials of a first, rough tuning, and the factor by which its reach may be off.
_ROUGH_TRIALS, _GUESS_ERROR = 32, 1.8
# A greater reach than the trials need may make a query take so many times as long.
_GENEROUS_COST = 1.03
# Among codes that fall short of the target, the search still aims no higher than this.
_MAX_AIM = 0.99
# Hash tables are tried if the cells take so many times as long as probing each table once, and
# the median k-th score is below this. Two typical points score 2.
_TABLES_FACTOR, _TABLES_SCORE = 2, 0.8


class Level(NamedTuple):
    """The effort for k neighbours, with the recall and the work that were measured."""

    k: int
    effort: Effort
    recall: float
    work: Work
    # The buckets of the hash tables to try before the cells.
    probes: int = 0

    @classmethod
    def from_numbers(cls, numbers: list[float]) -> "Level":
        k, reach, budget, confidence, usual, recall, cells, codes, measurements, probes = numbers
        effort, work = Effort(reach, budget, confidence, usual), Work(cells, codes, measurements)
        inside = reach > 0 and min(work) >= 0 and 0 <= int(probes) <= _MAX_PROBES
        require(inside, "'levels' is out of range")
        return cls(int(k), effort, recall, work, int(probes))

    def to_numbers(self) -> list[float]:
        return [self.k, *self.effort, self.recall, *self.work, self.probes]


class Tuning(NamedTuple):
    # The number of rows at the time.
    n_rows: int
    # In ascending order of k. Without any, the search is exact.
    levels: tuple[Level, ...] = ()

    @classmethod
    def from_state(cls, state: State) -> "Tuning":
        table = read_array(state, "levels", (read_int(state, "n_levels", 0), _LEVEL_FIELDS), float)
        valid = np.isfinite(table).all() and (np.diff(table[:, 0], prepend=0) >= 1).all()
        require(valid, "'levels' is out of order")
        levels = tuple(map(Level.from_numbers, table.tolist()))
        return cls(read_int(state, "n_tuned", 0), levels)

    def to_state(self) -> State:
        table = [level.to_numbers() for level in self.levels]
        levels = np.array(table, float).reshape(-1, _LEVEL_FIELDS)
        return {"n_tuned": self.n_rows, "n_levels": len(table), "levels": levels}

    def level(self, k: int) -> Level:
        """A level also serves one more neighbour, which a graph spends on the point itself."""
        below = [level for level in self.levels if level.k <= k][-1:]
        above = [level for level in self.levels if level.k > k][:1]
        if below and k <= below[0].k + 1:
            return below[0]
        if below and above:
            reach = max(below[0].effort.reach, above[0].effort.reach)
        else:
            reach = min((below + above)[0].effort.reach * _UNTUNED_FACTOR, 1)
        nearest = (above + below)[0]
        work = nearest.work._replace(measurements=nearest.work.measurements * k / nearest.k)
        return Level(k, nearest.effort._replace(reach=reach), nearest.recall, work)

    def radius_effort(self, recall: float, k: int) -> Effort:
        """For this share of up to k pairs within any radius. A point's cluster is further than the
        nearest by a share of the point's distance, so one reach serves every distance."""
        efforts = [level.effort for level in self.levels]
        confidence = min(ndtri(1 - _RADIUS_BOUNDS_SHARE * (1 - recall)), EXHAUSTIVE.confidence)
        reach = _RADIUS_REACH_FACTOR * max(effort.reach for effort in efforts)
        return Effort(
            reach=float(np.clip(reach, _RADIUS_LEAST_REACH * confidence, 1)),
            budget=max(effort.budget for effort in efforts) + _RADIUS_BUDGET * k,
            confidence=float(confidence),
            usual=max(effort.usual for effort in efforts),
        )


def _first_effort(check: RecallCheck) -> Effort:
    """All but its reach follows from the target and the true neighbours."""
    confidence = np.clip(ndtri(1 - _BOUNDS_SHARE * (1 - check.target)), 0, EXHAUSTIVE.confidence)
    budget = max(_BUDGET_PER_VARIANCE, _BUDGET_SHARE_PER_VARIANCE * check.trials.most)
    most = np.quantile(check.trials.in_frame(check.truth[:, check.k - 1]), _USUAL_SHARE)
    usual = most * (1 + _USUAL_MARGIN) if check.trials.by_distance else 0
    return Effort(
        reach=1.0,
        budget=float(budget * confidence**2),
        confidence=float(confidence),
        usual=float(usual),
    )


def _least_reach(check: RecallCheck, guess: float | None) -> Effort:
    """By bisection. Recall grows with the reach, so a case that agrees at both ends is not
    asked again."""
    low, high = (_MIN_REACH, 1.0) if guess is None else (guess / _GUESS_ERROR, guess * _GUESS_ERROR)
    low = 1.0 if check.target == 1 or not check.trials.by_distance else max(low, _MIN_REACH)
    effort = _first_effort(check)._replace(reach=min(max(low, high), 1.0))
    worst, best = np.zeros(len(check.queries)), np.ones(len(check.queries))
    while effort.reach > low * _REACH_TOLERANCE:
        tried, recalls = effort._replace(reach=math.sqrt(low * effort.reach)), best.copy()
        recalls[worst < best] = check.recalls(worst < best, tried)[0]
        if check.passes(recalls):
            effort, best = tried, recalls
        else:
            low, worst = tried.reach, recalls
    return effort


def _generous(check: RecallCheck, effort: Effort) -> Effort:
    """With as much more reach as costs next to nothing. Stored points need little where they lie
    in separate groups, but a query between the groups needs much."""
    few = np.arange(len(check.queries)) < min(_FEW_TRIALS, check.trials.size)

    def seconds(reach: float) -> float:
        return check.trials.search.seconds(check.recalls(few, effort._replace(reach=reach))[1])

    affordable, reach = _GENEROUS_COST * seconds(effort.reach), effort.reach
    while reach < 1 and seconds(more := min(reach * _REACH_GROWTH**2, 1)) <= affordable:
        reach = more
    return effort._replace(reach=reach)


def _growing(effort: Effort) -> Iterator[Effort]:
    yield effort
    while effort.reach < 1:
        effort = effort._replace(reach=min(effort.reach * _REACH_GROWTH, 1))
        yield effort
    while effort.confidence < EXHAUSTIVE.confidence:
        effort = effort._replace(confidence=effort.confidence + 1)
        yield effort


def _measured(check: RecallCheck, effort: Effort, probes: int = 0) -> tuple[Level, bool]:
    """The level, and whether it reaches the target."""
    recalls, work = check.recalls(np.ones(len(check.queries), bool), effort, probes)
    recall = float(recalls[: check.trials.size].mean())
    return Level(check.k, effort, recall, work, probes), check.passes(recalls)


def _cells_level(check: RecallCheck, guess: float) -> Level:
    least = _least_reach(check, guess)
    for effort in _growing(_generous(check, least) if check.trials.stored else least):
        level, passes = _measured(check, effort)
        if passes:
            break
    return level


def _tables_may_help(check: RecallCheck, level: Level) -> bool:
    search, scores = check.trials.search, check.trials.in_frame(check.truth[:, check.k - 1])
    slow = search.seconds(level.work) > _TABLES_FACTOR * search.seconds(Work(), 1)
    return slow and check.trials.by_distance and bool(np.median(scores) < _TABLES_SCORE)


def _with_tables(check: RecallCheck, best: Level, tables: Tables) -> Level:
    """The level with the number of probes that is quickest, which may be none."""
    search = replace(check.trials.search, tables=tables)
    check = RecallCheck(check.trials._replace(search=search), check.truth, check.k, check.target)
    few, probes = np.arange(len(check.queries)) < _FEW_TRIALS, tables.n_tables
    least = search.seconds(best.work, best.probes)
    while search.seconds(Work(measurements=probes), probes) < least:
        if search.seconds(check.recalls(few, best.effort, probes)[1], probes) < least:
            level, passes = _measured(check, best.effort, probes)
            seconds = search.seconds(level.work, probes)
            if passes and seconds < least:
                best, least = level, seconds
        probes *= 2
    return best


class Goal(NamedTuple):
    k: int
    recall: float
    # The cells are given up if a query takes longer than this, or falls short of the recall.
    max_seconds: float | None


def tune(
    trials: Trials,
    goal: Goal,
    source: Data | None,
    rng: np.random.RandomState,
    build_tables: Callable[[], Tables] | None,
) -> tuple[Tuning, Tables | None]:
    """For cells that cover all rows, of which none is removed. Among codes, ``source`` may be X.
    The tables are returned if they were built and are of use."""
    search, rows, tables = trials.search, trials.search.rows, None
    if trials.most < 1:
        return Tuning(
            rows.size, (Level(1, EXHAUSTIVE, 1.0, Work(cells=1, codes=1, measurements=1)),)
        ), None
    k, many = (min(count, trials.most) for count in (goal.k, max(_MANY_NEIGHBOURS, 2 * goal.k)))
    few = trials.take(slice(_ROUGH_TRIALS))
    rough = RecallCheck(few, few.truth(k).scores, k, goal.recall)
    guess = _measured(rough, _least_reach(rough, None))[0]
    if search.seconds(guess.work) > _GUESS_ERROR * (goal.max_seconds or np.inf):
        return Tuning(rows.size), None
    truth = trials.truth(k)
    ceiling = recall_ceiling(trials, truth, k, source, rng)
    aim = max(goal.recall, min(goal.recall / max(ceiling, goal.recall), _MAX_AIM))
    check = RecallCheck(trials, truth.scores, k, aim)
    level = _cells_level(check, guess.effort.reach)
    if build_tables and _tables_may_help(check, level):
        tables = build_tables()
        level = _with_tables(check, level, tables)
    seconds, levels = search.seconds(level.work, level.probes), [level]
    if goal.max_seconds and (seconds > goal.max_seconds or level.recall < goal.recall):
        return Tuning(rows.size), None
    if many > k:
        few = trials.take(slice(_FEW_TRIALS))
        check = RecallCheck(few, few.truth(many).scores, many, aim)
        levels.append(_cells_level(check, level.effort.reach * _REACH_GROWTH))
    levels = [level._replace(recall=level.recall * ceiling) for level in levels]
    return Tuning(rows.size, tuple(levels)), tables if level.probes else None
