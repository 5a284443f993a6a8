"""The search for the best penalty: a warm path of C for each fold and each share of L1."""

import copy
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.parallel import delayed

from .._data.folds import ClassFold, Split, parallel_folds
from .._data.samples import ArraySamples
from .._data.scoring import Scorer
from .._data.targets import ClassTotals, Encode
from .._optimize.newton import Result
from .._optimize.options import Options
from .._optimize.plan import Solver
from .._utils.arrays import require_no_overflow, spans, times
from .._utils.n_jobs import around_workers, one_blas_thread
from .._utils.progress import progress_bar
from .._utils.typing import Array, Data
from .columns import Columns
from .fit import ABSENT_LOGIT, Fitter, find_columns, worst_result
from .logistic import Binomial
from .loss import Loss
from .make_rows import array_rows
from .objective import Grid, Objective
from .rows import BATCH_ENTRIES, ArrayRows
from .sparse import SparseRows
from .trail import Trail

# The Gram matrices of each problem's trail.
Grams = dict[bytes, dict[Any, Array]]


class SharedRows:
    """Labelled rows, and the one working copy of X that serves all their folds."""

    def __init__(self, samples: ArraySamples, classes: ClassTotals, by_columns: bool) -> None:
        """``by_columns`` says that some penalty has an L1 part, whose solver reads columns."""
        self.samples, self.classes, self._by_columns = samples, classes, by_columns
        self._ready: dict[bool, ArrayRows] = {}

    def __sizeof__(self) -> int:
        """By this, joblib sees that a Dask cluster should get the rows once, ahead of the tasks."""
        return int(self.samples.X.size * self.samples.X.dtype.itemsize)

    def prepare(self, columns: Columns, n_jobs: int | None) -> ArrayRows:
        """Rows whose copies of X are made, so that their shallow copies share those."""
        centred, samples = columns.centre is not None, self.samples
        if centred not in self._ready:
            rows = array_rows(samples.X, samples.y, samples.weights, Binomial(), columns, n_jobs)
            rows.dense_rows(np.arange(1))
            if self._by_columns and isinstance(rows, SparseRows):
                _ = rows.design_columns
            self._ready[centred] = rows
        return self._ready[centred]

    def make_rows(
        self, fold: ArraySamples, encode: Encode, loss: Loss, columns: Columns, n_jobs: int | None
    ) -> ArrayRows:
        """As the function of this name, for samples that have the same X."""
        rows = copy.copy(self.prepare(columns, n_jobs))
        rows.targets, rows.weights = encode(fold.y, fold.weights)
        rows.loss, rows.n_jobs = loss, n_jobs
        return rows


def _logits(X: Data, rows: Array, path: Array) -> Array:
    """Of shape (values of C, rows, scores), from one pass that copies a batch at a time."""
    W = path.reshape(-1, path.shape[-1])
    coef, logits = np.ascontiguousarray(W[:, :-1].T), np.empty((len(rows), len(W)), W.dtype)
    batch_rows = BATCH_ENTRIES * X.shape[0] // max(X.size, 1) + 1
    with np.errstate(all="ignore"), one_blas_thread():
        for start, stop in spans(0, len(rows), batch_rows):
            logits[start:stop] = times(X[rows[start:stop]], coef) + W[:, -1]
    return require_no_overflow(logits).reshape(len(rows), len(path), -1).swapaxes(0, 1)


class PathScorer(NamedTuple):
    scorer: Scorer
    # From coefficients, with the intercept last, and their objective to a fitted classifier.
    as_model: Callable[[Array, Objective], Any]

    def score(
        self, shared: SharedRows, test: Array, path: Array, objectives: list[Objective]
    ) -> Array:
        """A score for each C, on the rows that a fold holds out."""
        samples = shared.samples
        scorer = self.scorer.for_rows(test, samples.n_rows)
        if not scorer.has_weight:
            return np.full(len(path), np.nan)
        y = shared.classes.labels[samples.y[test]]
        if not scorer.is_metric:
            X, models = samples.X[test], map(self.as_model, path, objectives)
            return np.array([scorer.score(model, X, y) for model in models])
        n_scores = path.shape[1]
        identity = np.eye(n_scores, n_scores + 1, dtype=path.dtype)
        passes_logits_on = self.as_model(identity, objectives[0])
        return scorer.score_outputs(passes_logits_on, _logits(samples.X, test, path), y)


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
                Fitter(
                    shared.samples,
                    shared.classes,
                    objective,
                    self.solver,
                    options,
                    trails,
                    shared.make_rows,
                ).fit(self.class_weight, None)
        return {problem: trail.grams for problem, trail in trails.items()}

    def _walk(
        self, shared: SharedRows, grams: Grams, split: Split, row: int, judge: PathScorer, seed: int
    ) -> Paths:
        """One path, from the strongest penalty to the weakest."""
        fold, objectives = (
            ClassFold.of(shared.samples, shared.classes.labels, split.train),
            self.grid.objectives[row],
        )
        class_weight = fold.own_class_weight(self.class_weight)
        options = self.options._replace(
            sketcher=self.options.sketcher._replace(rng=np.random.RandomState(seed)),
            # With None, the passes take this worker's share of the threads.
            n_jobs=1 if self.options.n_jobs == 1 else None,
        )
        trails = defaultdict(Trail, {key: Trail(grams=dict(own)) for key, own in grams.items()})
        schemes = {objectives[0].scheme(len(data.classes.labels)) for data in (fold, shared)}
        W, found = None, {}
        for place in np.argsort(self.grid.Cs, kind="stable"):
            fitter = Fitter(
                fold.samples,
                fold.classes,
                objectives[place],
                self.solver,
                options,
                trails,
                shared.make_rows,
            )
            with np.errstate(all="ignore"):
                W, results, _ = fitter.fit(class_weight, W)
            worst = worst_result(results)
            light = worst._replace(point=worst.point._replace(cache=None))
            found[place] = _for_all_classes(W, fold.present, schemes == {"auto"}), light
        rows, ends = zip(*(found[place] for place in sorted(found)), strict=True)
        path, n_steps = np.array(rows), np.array([end.n_steps for end in ends], np.int32)
        scores = judge.score(shared, split.test, path, objectives)
        return Paths(
            path,
            scores,
            n_steps,
            np.array(np.count_nonzero(fold.classes.totals)),
            worst_result(ends),
        )

    def share(self, samples: ArraySamples, classes: ClassTotals) -> SharedRows:
        shared = SharedRows(samples, classes, by_columns=bool(self.grid.l1_ratios.any()))
        shared.prepare(find_columns(samples, self.grid.objectives[0][0]), self.options.n_jobs)
        return shared

    def walk(
        self, shared: SharedRows, splits: list[Split], judge: PathScorer, verbose: bool
    ) -> Paths:
        shape, grams = (len(splits), len(self.grid.l1_ratios)), self._first_grams(shared)
        # Drawn here, so that no result depends on the order in which the tasks run.
        seeds = self.options.sketcher.rng.randint(2**31, size=shape)
        tasks = (
            delayed(self._walk)(shared, grams, splits[fold], row, judge, seed)
            for (fold, row), seed in np.ndenumerate(seeds)
        )
        parallel, paths = parallel_folds(self.options.n_jobs), []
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
        fitter = Fitter(
            shared.samples,
            shared.classes,
            self.grid.objectives[row][column],
            self.solver,
            self.options,
            None,
            shared.make_rows,
        )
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
