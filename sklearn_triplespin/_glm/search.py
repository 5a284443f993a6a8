"""The search for the best penalty: a warm path of C for each fold and each share of L1."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.parallel import Parallel, delayed

from .._optimize.newton import Result
from .._optimize.options import Options
from .._optimize.plan import Solver
from .._utils.n_jobs import around_workers
from .._utils.progress import progress_bar
from .._utils.typing import Array
from .fit import ABSENT_LOGIT, Fitter, find_columns, worst_result
from .folds import Fold, SharedRows, Split
from .labelled import LabelledArrays
from .objective import Grid, Objective
from .trail import Trail

# From the data, the rows held out, a path of coefficients and their objectives, to their scores.
Judge = Callable[[LabelledArrays, Array, Array, list[Objective]], Array]
# The Gram matrices of each problem's trail.
Grams = dict[bytes, dict[Any, Array]]


class Paths(NamedTuple):
    """The first axes of the arrays are the folds, the shares of L1 and the values of C."""

    coefficients: Array
    scores: Array
    n_steps: Array
    # The classes with any weight in the training rows. This has no axis for C.
    n_classes: Array
    worst: Result


def _for_all_classes(W: Array, present: Array, halves: bool) -> Array:
    """Coefficients that give the same probabilities, and next to none to the other classes.

    One row becomes two. It ``halves`` where it holds the log odds and they go into a softmax.
    """
    if present.all():
        return W
    if len(W) == 1:
        W = np.vstack([-W, W]) / (1 + halves)
    full = np.tile(W.mean(axis=0), (len(present), 1))
    full[:, -1] += ABSENT_LOGIT
    full[present] = W
    return full


def _best(scores: Array) -> tuple[int, int]:
    """The places of the share of L1 and of C. A tie goes to the earlier C, as in scikit-learn."""
    scored = scores[~np.isnan(scores).all(axis=(1, 2))]
    if not len(scored):
        raise ValueError("scoring gave NaN on every fold. Choose another scoring, or another cv.")
    totals = np.where(np.isnan(scored), -np.inf, scored).sum(axis=0)
    column, row = divmod(int(totals.T.argmax()), len(totals))
    return row, column


def _parallel(n_jobs: int | None) -> Parallel:
    """On threads, which share X, and with each result as it comes."""
    try:
        return Parallel(n_jobs, prefer="threads", return_as="generator")
    except ValueError:  # the multiprocessing back end returns them all at the end
        return Parallel(n_jobs, prefer="threads")


class Choice(NamedTuple):
    C: float
    l1_ratio: float
    coefficients: Array
    results: list[Result]


class Search(NamedTuple):
    grid: Grid
    class_weight: Any
    solver: Solver
    options: Options

    def _first_grams(self, shared: SharedRows) -> Grams:
        """From one step on all rows, for all folds to open with. They are made where the
        coefficients are 0, so they know nothing of any row's label."""
        trails: dict[bytes, Trail] = defaultdict(Trail)
        if not self.grid.l1_ratios.all():
            objective = self.grid.objectives[self.grid.l1_ratios.argmin()][self.grid.Cs.argmin()]
            options = self.options._replace(max_iter=1, verbose=False)
            with np.errstate(all="ignore"):
                Fitter(Fold(shared), objective, self.solver, options, trails).fit(
                    self.class_weight, None
                )
        return {problem: trail.grams for problem, trail in trails.items()}

    def _walk(
        self, shared: SharedRows, grams: Grams, split: Split, row: int, judge: Judge, seed: int
    ) -> Paths:
        """One path, from the strongest penalty to the weakest."""
        fold, objectives = Fold(shared, split.train), self.grid.objectives[row]
        class_weight = fold.own_class_weight(self.class_weight)
        options = self.options._replace(
            sketcher=self.options.sketcher._replace(rng=np.random.RandomState(seed)),
            # With None, the passes take this worker's share of the threads.
            n_jobs=1 if self.options.n_jobs == 1 else None,
        )
        trails = defaultdict(Trail, {key: Trail(grams=dict(own)) for key, own in grams.items()})
        schemes = {objectives[0].scheme(len(data.classes)) for data in (fold, shared.data)}
        W, found = None, {}
        for place in np.argsort(self.grid.Cs, kind="stable"):
            fitter = Fitter(fold, objectives[place], self.solver, options, trails)
            with np.errstate(all="ignore"):
                W, results, _ = fitter.fit(class_weight, W)
            worst = worst_result(results)
            light = worst._replace(point=worst.point._replace(cache=None))
            found[place] = _for_all_classes(W, fold.present, schemes == {"auto"}), light
        rows, ends = zip(*(found[place] for place in sorted(found)), strict=True)
        path, n_steps = np.array(rows), np.array([end.n_steps for end in ends], np.int32)
        scores = judge(shared.data, split.test, path, objectives)
        return Paths(
            path, scores, n_steps, np.array(np.count_nonzero(fold.totals)), worst_result(ends)
        )

    def share(self, data: LabelledArrays) -> SharedRows:
        shared = SharedRows(data, by_columns=bool(self.grid.l1_ratios.any()))
        shared.prepare(find_columns(data, self.grid.objectives[0][0]), self.options.n_jobs)
        return shared

    def walk(self, shared: SharedRows, splits: list[Split], judge: Judge, verbose: bool) -> Paths:
        shape, grams = (len(splits), len(self.grid.l1_ratios)), self._first_grams(shared)
        # Drawn here, so that no result depends on the order in which the tasks run.
        seeds = self.options.sketcher.rng.randint(2**31, size=shape)
        tasks = (
            delayed(self._walk)(shared, grams, splits[fold], row, judge, seed)
            for (fold, row), seed in np.ndenumerate(seeds)
        )
        parallel, paths = _parallel(self.options.n_jobs), []
        with (
            around_workers(self.options.n_jobs),
            progress_bar(seeds.size * len(self.grid.Cs), "fits", verbose) as advance,
        ):
            for path in parallel(tasks):
                paths.append(path)
                advance(len(self.grid.Cs))
        *arrays, ends = zip(*paths, strict=True)
        coefficients, scores, n_steps, counts = (np.reshape(a, shape + a[0].shape) for a in arrays)
        return Paths(coefficients, scores, n_steps, counts, worst_result(ends))

    def refit(self, shared: SharedRows, paths: Paths) -> Choice:
        """On all rows, with the penalty of the best mean score."""
        row, column = _best(paths.scores)
        fitter = Fitter(Fold(shared), self.grid.objectives[row][column], self.solver, self.options)
        start = paths.coefficients[:, row, column].mean(axis=0)
        with np.errstate(all="ignore"):
            W, results, _ = fitter.fit(self.class_weight, start)
        return Choice(self.grid.Cs[column], self.grid.l1_ratios[row], W, results)

    def average(self, paths: Paths) -> Choice:
        """The mean of each fold's best, without folds that would rule out a class they lack."""
        _best(paths.scores)  # raises if no fold has a score
        n_classes = paths.n_classes[:, 0] * ~np.isnan(paths.scores).all(axis=(1, 2))
        folds = np.flatnonzero(n_classes == n_classes.max())
        rows, columns = np.transpose([_best(paths.scores[[fold]]) for fold in folds])
        W = paths.coefficients[folds, rows, columns].mean(axis=0)
        W[:, -1] *= self.grid.objectives[0][0].intercept
        return Choice(self.grid.mean_C(columns), self.grid.l1_ratios[rows].mean(), W, [])
