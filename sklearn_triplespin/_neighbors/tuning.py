"""The least effort that reaches a recall."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._backend.cell_arrays import Effort
from .._utils.typing import Data
from .cell_search import EXHAUSTIVE, Work
from .levels import Level, Tuning
from .precision import measured_ceiling, simulated_ceiling
from .queries import Neighbours
from .tables import Tables
from .trials import Examination, Trials

# Beside the estimator's number, the neighbours that are tuned. That and other rough measurements
# take so many of the trials.
_MANY_NEIGHBOURS, _FEW_TRIALS = 100, 96
# Where all scores tie, the error bounds may lose this share of what the target allows to be lost.
_BOUNDS_SHARE = 0.9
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
# Among codes of so few bits, points from so many places further down may be taken for neighbours.
_COARSE_BITS, _COARSE_DEPTH = 2, 200
# Hash tables are tried if the cells take so many times as long as probing each table once, and
# the median k-th score is below this. Two typical points score 2.
_TABLES_FACTOR, _TABLES_SCORE = 2, 0.8


def _first_effort(exam: Examination) -> Effort:
    """All but its reach follows from the target and the true neighbours."""
    confidence = np.clip(ndtri(1 - _BOUNDS_SHARE * (1 - exam.target)), 0, EXHAUSTIVE.confidence)
    budget = max(_BUDGET_PER_VARIANCE, _BUDGET_SHARE_PER_VARIANCE * exam.trials.most)
    most = np.quantile(exam.trials.in_frame(exam.truth[:, exam.k - 1]), _USUAL_SHARE)
    usual = most * (1 + _USUAL_MARGIN) * exam.trials.by_distance
    return Effort(1.0, float(budget * confidence**2), float(confidence), float(usual))


def _least_reach(exam: Examination, guess: float | None) -> Effort:
    """By bisection. Recall grows with the reach, so a question that agrees at both ends is not
    asked again."""
    low, high = (_MIN_REACH, 1.0) if guess is None else (guess / _GUESS_ERROR, guess * _GUESS_ERROR)
    low = 1.0 if exam.target == 1 or not exam.trials.by_distance else max(low, _MIN_REACH)
    effort = _first_effort(exam)._replace(reach=min(max(low, high), 1.0))
    worst, best = np.zeros(len(exam.queries)), np.ones(len(exam.queries))
    while effort.reach > low * _REACH_TOLERANCE:
        tried, recalls = effort._replace(reach=math.sqrt(low * effort.reach)), best.copy()
        recalls[worst < best] = exam.recalls(worst < best, tried)[0]
        if exam.passes(recalls):
            effort, best = tried, recalls
        else:
            low, worst = tried.reach, recalls
    return effort


def _generous(exam: Examination, effort: Effort) -> Effort:
    """With as much more reach as costs next to nothing. Stored points need little where they lie
    in separate groups, but a query between the groups needs much."""
    few = np.arange(len(exam.queries)) < min(_FEW_TRIALS, exam.trials.size)

    def seconds(reach: float) -> float:
        return exam.trials.search.seconds(exam.recalls(few, effort._replace(reach=reach))[1])

    affordable, reach = _GENEROUS_COST * seconds(effort.reach), effort.reach
    while reach < 1 and seconds(more := min(reach * _REACH_GROWTH**2, 1)) <= affordable:
        reach = more
    return effort._replace(reach=reach)


def _growing(effort: Effort) -> Iterator[Effort]:
    yield effort
    while effort.reach < 1:
        yield (effort := effort._replace(reach=min(effort.reach * _REACH_GROWTH, 1)))
    while effort.confidence < EXHAUSTIVE.confidence:
        yield (effort := effort._replace(confidence=effort.confidence + 1))


def _measured(exam: Examination, effort: Effort, probes: int = 0) -> tuple[Level, bool]:
    """The level, and whether it reaches the target."""
    recalls, work = exam.recalls(np.ones(len(exam.queries), bool), effort, probes)
    recall = float(recalls[: exam.trials.size].mean())
    return Level(exam.k, effort, recall, work, probes), exam.passes(recalls)


def _cells_level(exam: Examination, guess: float) -> Level:
    least = _least_reach(exam, guess)
    for effort in _growing(_generous(exam, least) if exam.trials.stored else least):
        level, passes = _measured(exam, effort)
        if passes:
            break
    return level


def _tables_may_help(exam: Examination, level: Level) -> bool:
    search, scores = exam.trials.search, exam.trials.in_frame(exam.truth[:, exam.k - 1])
    slow = search.seconds(level.work) > _TABLES_FACTOR * search.seconds(Work(0, 0, 0), 1)
    return slow and exam.trials.by_distance and bool(np.median(scores) < _TABLES_SCORE)


def _with_tables(exam: Examination, best: Level, tables: Tables) -> Level:
    """The level with the number of probes that is quickest, which may be none."""
    search = exam.trials.search._replace(tables=tables)
    exam = Examination(exam.trials._replace(search=search), exam.truth, exam.k, exam.target)
    few, probes = np.arange(len(exam.queries)) < _FEW_TRIALS, tables.n_tables
    while search.seconds(Work(0, 0, probes), probes) < (
        least := search.seconds(best.work, best.probes)
    ):
        if search.seconds(exam.recalls(few, best.effort, probes)[1], probes) < least:
            level, passes = _measured(exam, best.effort, probes)
            best = level if passes and search.seconds(level.work, probes) < least else best
        probes *= 2
    return best


def _ceiling(
    trials: Trials, truth: Neighbours, k: int, source: Data | None, rng: np.random.RandomState
) -> float:
    """The recall of the search that stands for the truth."""
    rows, found = trials.search.rows, truth.ids[:, :k]
    if source is not None and trials.own_ids is not None:
        return measured_ceiling(rows, source, trials.X, trials.own_ids, found, trials.n_jobs)
    if not rows.n_coded:
        return 1.0
    assert rows.cells is not None
    if rows.cells.bits <= _COARSE_BITS:
        truth = trials.truth(min(k + _COARSE_DEPTH, trials.most))
    return simulated_ceiling(rows, trials.X, truth, k, rng)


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
        return Tuning(rows.size, (Level(1, EXHAUSTIVE, 1.0, Work(1, 1, 1)),)), None
    k, many = (min(count, trials.most) for count in (goal.k, max(_MANY_NEIGHBOURS, 2 * goal.k)))
    few = trials.take(slice(_ROUGH_TRIALS))
    rough = Examination(few, few.truth(k).scores, k, goal.recall)
    guess = _measured(rough, _least_reach(rough, None))[0]
    if search.seconds(guess.work) > _GUESS_ERROR * (goal.max_seconds or np.inf):
        return Tuning(rows.size), None
    truth = trials.truth(k)
    ceiling = _ceiling(trials, truth, k, source, rng)
    aim = max(goal.recall, min(goal.recall / max(ceiling, goal.recall), _MAX_AIM))
    exam = Examination(trials, truth.scores, k, aim)
    level = _cells_level(exam, guess.effort.reach)
    if build_tables and _tables_may_help(exam, level):
        level = _with_tables(exam, level, tables := build_tables())
    seconds, levels = search.seconds(level.work, level.probes), [level]
    if goal.max_seconds and (seconds > goal.max_seconds or level.recall < goal.recall):
        return Tuning(rows.size), None
    if many > k:
        few = trials.take(slice(_FEW_TRIALS))
        exam = Examination(few, few.truth(many).scores, many, aim)
        levels.append(_cells_level(exam, level.effort.reach * _REACH_GROWTH))
    levels = [level._replace(recall=level.recall * ceiling) for level in levels]
    return Tuning(rows.size, tuple(levels)), tables if level.probes else None
