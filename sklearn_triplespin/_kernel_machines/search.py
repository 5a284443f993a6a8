"""The search for a kernel machine's penalty and gamma, by cross-validation.

Few rows get every setting on every fold. On many, a small part of the rows gets the whole grid.
Each larger part then gets the last one's leaders, and what lies next to its own best.

The benchmarks kernel_cv and kernel_ridge_cv show the effect of the numbers.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import joblib
import numpy as np
from sklearn.utils.parallel import delayed

from .._data.folds import Split, leading_splits, parallel_folds, smaller_split
from .._data.samples import ArraySamples
from .._kernels.parse import Kernel
from .._utils.n_jobs import around_workers, thread_count
from .._utils.progress import progress_bar
from .._utils.typing import Array
from .grid import AROUND, ONWARD, Setting, SettingGrid, Walk
from .held_out import ENOUGH_HELD_OUT, Folds, HeldOutScore, Judge
from .problem import FitMethod

# Each part has this factor fewer training rows than the next, and so many at least: in all, and
# for each class.
_GROWTH, _FEWEST_ROWS, _ROWS_PER_CLASS = 4, 300, 16
# A grid that the user gave is tried whole on up to so many training rows.
_WHOLE_GRID_ROWS = 2048
# The held-out rows beside a part: enough of them, and the most from one split.
_PART_HELD_OUT, _MOST_PART_HELD_OUT = 1000, 3000
# The most settings that go on to the next part, beside the leader, and to the last folds.
_PART_LEADERS, _FINALISTS = 2, 2
# Shares of the error: that within which two settings are as good, that by which a rival may trail,
# and the gain that repays a further step on a fold's training rows.
_AS_GOOD, _RIVAL_LAG, _DEAR_GAIN = 0.003, 0.015, 0.03
# Fits side by side use threads better than one fit does. Of large fits, memory holds only so many.
_MOST_LARGE_FITS = 2


class Record(NamedTuple):
    """Of a setting, on the most training rows that it was tried with."""

    stage: int
    n_rows: int
    # By the number of the split.
    evaluations: dict[int, HeldOutScore]

    def scores(self) -> Array:
        return np.array([np.mean(own.score) for own in self.evaluations.values()])

    def steady_score(self) -> float:
        return float(np.mean([own.steady_score or 0.0 for own in self.evaluations.values()]))


class SettingSearch:
    def __init__(
        self,
        folds: Folds,
        judge: Judge,
        grid: SettingGrid,
        # From a value on the axis of gamma, and from one on that of the penalty.
        kernel_at: Callable[[Any], Kernel],
        alpha_at: Callable[[float], float],
    ) -> None:
        self.folds, self.judge, self.grid = folds, judge, grid
        self.kernel_at, self.alpha_at = kernel_at, alpha_at
        self.records: dict[Setting, Record] = {}
        self._stage = 0
        # The splits on which some setting has a score.
        self._scored: set[int] = set()

    @property
    def method(self) -> FitMethod:
        return self.folds.method

    @property
    def samples(self) -> ArraySamples:
        return self.folds.samples

    def _n_workers(self, n_tasks: int, is_large: bool) -> int | None:
        n_jobs = self.method.task.n_jobs
        if n_jobs is not None or joblib.effective_n_jobs(None) > 1:
            return n_jobs
        return min(thread_count(None), n_tasks, _MOST_LARGE_FITS if is_large else n_tasks)

    def _task(self, path: list[Setting], split: Split) -> Any:
        penalties, gammas = zip(*map(self.grid.values, path), strict=True)
        kernel, alphas = self.kernel_at(gammas[0]), list(map(self.alpha_at, penalties))
        return delayed(Folds.evaluate)(self.folds, split, kernel, alphas, self.judge)

    def evaluate(
        self, settings: list[Setting], splits: dict[int, Split]
    ) -> dict[Setting, dict[int, HeldOutScore]]:
        """On few rows, the settings with one gamma are one task for each split."""
        is_large = max(len(split.train) for split in splits.values()) > self.method.task.direct_rows
        paths: dict[object, list[Setting]] = defaultdict(list)
        for setting in sorted(settings):
            paths[setting if is_large else setting.gamma].append(setting)
        pairs = list(product(paths.values(), splits))
        n_workers = self._n_workers(len(pairs), is_large)
        found: dict[Setting, dict[int, HeldOutScore]] = {setting: {} for setting in settings}
        with (
            around_workers(n_workers),
            progress_bar(len(settings) * len(splits), "fits", self.method.task.verbose) as advance,
        ):
            results = parallel_folds(n_workers)([self._task(p, splits[n]) for p, n in pairs])
            for (path, number), evaluations in zip(pairs, results, strict=True):
                for setting, evaluation in zip(path, evaluations, strict=True):
                    found[setting][number] = evaluation
                advance(len(path))
        return found

    def _record(self, settings: list[Setting], splits: dict[int, Split], screens: bool) -> Array:
        """Returns their mean scores, over these splits and any other whole ones."""
        for setting, evaluations in self.evaluate(settings, splits).items():
            n_rows = max(len(split.train) for split in splits.values())
            earlier = self.records.get(setting)
            if earlier and not earlier.evaluations.keys() & splits:
                evaluations, n_rows = earlier.evaluations | evaluations, max(earlier.n_rows, n_rows)
            self.records[setting] = Record(self._stage, n_rows, evaluations)
            self._scored |= {n for n, own in evaluations.items() if not np.isnan(own.score).any()}
        self._forget_outputs()
        if screens and self.judge.has_steady_score:
            return np.array([self.records[setting].steady_score() for setting in settings])
        return np.array([self.mean_score(setting) for setting in settings])

    def _forget_outputs(self) -> None:
        """But for those of the settings that may yet win."""
        for setting in self.ranked()[_FINALISTS:]:
            own = self.records[setting].evaluations
            own |= {number: found._replace(outputs=None) for number, found in own.items()}

    def _run_stage(
        self, wanted: list[Setting], splits: dict[int, Split], walk: Walk, screens: bool = False
    ) -> dict[Setting, float]:
        self._stage += 1
        scores = self.grid.climb(
            partial(self._record, splits=splits, screens=screens), wanted, walk
        )
        if self.method.task.verbose:
            best = self.grid.ranked(scores)[0]
            _, n_rows, evaluations = self.records[best]
            print(
                f"The best of {len(scores)} settings scores {self.mean_score(best):.4g}, "
                f"on {len(evaluations)} splits with {n_rows} training rows.",
                flush=True,
            )
        return scores

    def mean_score(self, setting: Setting) -> float:
        """Without the splits on which no setting has a score."""
        record = self.records[setting]
        scores = record.scores()[[number in self._scored for number in record.evaluations]]
        return float(scores.mean()) if len(scores) else np.nan

    def ranked(self) -> list[Setting]:
        """Those that went further come first."""
        stages: dict[int, dict[Setting, float]] = defaultdict(dict)
        for setting, record in self.records.items():
            stages[record.stage][setting] = self.mean_score(setting)
        return [
            s for stage in sorted(stages, reverse=True) for s in self.grid.ranked(stages[stage])
        ]

    def _part_sizes(self, n_rows: int) -> list[int]:
        if self.grid.is_given and n_rows <= _WHOLE_GRID_ROWS:
            return []
        sizes, fewest = [], max(_FEWEST_ROWS, _ROWS_PER_CLASS * self.judge.n_classes)
        while (n_rows := n_rows // _GROWTH) >= fewest:
            sizes.append(n_rows)
        return sizes[::-1]

    def held_out_outputs(
        self, setting: Setting, splits: list[Split]
    ) -> tuple[list[Split], list[Array]]:
        """Of a classifier with the best setting, and the splits that they are of."""
        found = self.records[setting].evaluations.items()
        known = {number: own.outputs for number, own in found if own.outputs is not None}
        return [splits[number] for number in known], list(known.values())

    def _screen(self, splits: list[Split], sizes: list[int]) -> list[Setting]:
        """On parts of these sizes. Returns the leader, and a rival that more rows may favour."""
        rng, classes = self.method.task.rng, self.samples.y if self.judge.n_classes else None
        grid, wanted, steps = self.grid, self.grid.first(), AROUND
        leading = leading_splits(splits, self.samples.weights, _PART_HELD_OUT)
        for size in sizes:
            parts = {
                number: smaller_split(split, size, _MOST_PART_HELD_OUT, classes, rng)
                for number, split in leading.items()
            }
            scores = self._run_stage(wanted, parts, Walk(steps, _AS_GOOD), screens=True)
            # The strongest penalty is the quickest to fit.
            leader = min(grid.close(scores, _AS_GOOD), key=lambda setting: setting.penalty)
            wanted, steps = [*dict.fromkeys([leader, *grid.ranked(scores)[:_PART_LEADERS]])], ONWARD
        rivals = [s for s in grid.close(scores, _RIVAL_LAG) if s in grid.near(leader, ONWARD)]
        return [leader, *rivals[:1]]

    def _run_in_stages(self, splits: list[Split], sizes: list[int]) -> dict[Setting, float]:
        leading = leading_splits(splits, self.samples.weights, ENOUGH_HELD_OUT)
        walk = Walk(ONWARD, _DEAR_GAIN, trusts_first=True)
        scores = self._run_stage(self._screen(splits, sizes), leading, walk)
        if np.isnan(list(scores.values())).all():  # so the parts have shown nothing either
            return {}
        if others := {n: split for n, split in enumerate(splits) if n not in leading}:
            finalists = self.grid.close(scores, _DEAR_GAIN)[:_FINALISTS]
            scores = self._run_stage(finalists, others, Walk([]))
        return scores

    def run(self, splits: list[Split]) -> Setting:
        scores = {}
        sizes = self._part_sizes(max(len(split.train) for split in splits))
        if sizes and any(self.samples.weights[split.test].any() for split in splits):
            scores = self._run_in_stages(splits, sizes)
        if not scores:
            self.records = {}
            scores = self._run_stage(self.grid.first(), dict(enumerate(splits)), Walk(AROUND))
        best = self.grid.ranked(scores)[0]
        if np.isnan(scores[best]):
            raise ValueError(
                "scoring gave NaN on every fold. Choose another scoring, or another cv."
            )
        return best
