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
from .._optimize.plan import Options
from .._utils.arrays import require_no_overflow, spans, times
from .._utils.n_jobs import around_workers, one_blas_thread
from .._utils.progress import progress_bar
from .._utils.typing import Array, Data
from .array_rows import SparseRows, array_rows
from .logistic import ABSENT_LOGIT, LogisticFitter, Objective, find_columns, worst_result
from .loss import Binomial, Loss
from .plan import Planner
from .rows import BATCH_ENTRIES, ArrayRows, Columns
from .solve import WarmStart

# The Gram matrices of each problem, by its labels.
Grams = dict[bytes, dict[Any, Array]]


class Grid(NamedTuple):
    Cs: Array
    l1_ratios: Array
    # A row for each share of L1, and a column for each C.
    objectives: list[list[Objective]]
    # Whether the penalties were given as strengths, which are then what is averaged.
    by_alphas: bool

    def mean_C(self, places: Array) -> float:
        if self.by_alphas:
            return float(reciprocal(reciprocal(self.Cs[places]).mean()))
        return float(self.Cs[places].mean())


def reciprocal(values: Any) -> Any:
    """From C to alpha or back, where 0 and infinity stand for each other."""
    with np.errstate(divide="ignore"):
        return np.divide(1.0, values)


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
        W = np.vstack([-W, W]) / 2 if halves else np.vstack([-W, W])
    full = np.tile(W.mean(axis=0), (len(present), 1))
    full[:, -1] += ABSENT_LOGIT
    full[present] = W
    return full


def _stack(arrays: list[Array], shape: tuple[int, int]) -> Array:
    return np.reshape(arrays, shape + arrays[0].shape)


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


class PenaltySearch(NamedTuple):
    grid: Grid
    class_weight: Any
    planner: Planner
    options: Options

    def _fitter(self, shared: SharedRows, objective: Objective) -> LogisticFitter:
        """For all the rows."""
        return LogisticFitter(
            samples=shared.samples,
            classes=shared.classes,
            objective=objective,
            planner=self.planner,
            options=self.options,
            make_rows=shared.make_rows,
        )

    def _first_grams(self, shared: SharedRows) -> Grams:
        """From one step on all rows, for all folds to start with. They are made where the
        coefficients are 0, so they know nothing of any row's label."""
        warm: dict[bytes, WarmStart] = defaultdict(WarmStart)
        if not self.grid.l1_ratios.all():
            objective = self.grid.objectives[self.grid.l1_ratios.argmin()][self.grid.Cs.argmin()]
            one_step = self.options._replace(max_iter=1, verbose=False)
            fitter = self._fitter(shared, objective)._replace(options=one_step, warm=warm)
            with np.errstate(all="ignore"):
                fitter.fit(self.class_weight, None)
        return {problem: own.grams for problem, own in warm.items()}

    def _walk(
        self,
        shared: SharedRows,
        grams: Grams,
        split: Split,
        row: int,
        scorer: PathScorer,
        seed: int,
    ) -> Paths:
        """One path, from the strongest penalty to the weakest."""
        fold = ClassFold.of(shared.samples, shared.classes.labels, split.train)
        objectives = self.grid.objectives[row]
        class_weight = fold.own_class_weight(self.class_weight)
        options = self.options._replace(
            sketcher=self.options.sketcher._replace(rng=np.random.RandomState(seed)),
            # With None, the passes take this worker's share of the threads.
            n_jobs=1 if self.options.n_jobs == 1 else None,
        )
        warm = {problem: WarmStart(grams=dict(own)) for problem, own in grams.items()}
        fitter = self._fitter(shared, objectives[0])._replace(
            samples=fold.samples,
            classes=fold.classes,
            options=options,
            warm=defaultdict(WarmStart, warm),
        )
        schemes = {objectives[0].scheme(len(data.classes.labels)) for data in (fold, shared)}
        W, coefficients, results = None, {}, {}
        for place in np.argsort(self.grid.Cs, kind="stable"):
            with np.errstate(all="ignore"):
                solution = fitter._replace(objective=objectives[place]).fit(class_weight, W)
            W, worst = solution.coefficients, worst_result(solution.results)
            coefficients[place] = _for_all_classes(W, fold.present, halves=schemes == {"auto"})
            results[place] = worst._replace(point=worst.point._replace(cache=None))
        places = range(len(objectives))
        path = np.array([coefficients[place] for place in places])
        return Paths(
            coefficients=path,
            scores=scorer.score(shared, split.test, path, objectives),
            n_steps=np.array([results[place].n_steps for place in places], np.int32),
            n_classes=np.array(np.count_nonzero(fold.classes.totals)),
            worst=worst_result(results[place] for place in places),
        )

    def share(self, samples: ArraySamples, classes: ClassTotals) -> SharedRows:
        shared = SharedRows(samples, classes, by_columns=bool(self.grid.l1_ratios.any()))
        shared.prepare(find_columns(samples, self.grid.objectives[0][0]), self.options.n_jobs)
        return shared

    def walk(
        self, shared: SharedRows, splits: list[Split], scorer: PathScorer, verbose: bool
    ) -> Paths:
        shape, grams = (len(splits), len(self.grid.l1_ratios)), self._first_grams(shared)
        # Drawn here, so that no result depends on the order in which the tasks run.
        seeds = self.options.sketcher.rng.randint(2**31, size=shape)
        tasks = (
            delayed(self._walk)(shared, grams, splits[fold], row, scorer, seed)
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
        return Paths(
            coefficients=_stack([path.coefficients for path in paths], shape),
            scores=_stack([path.scores for path in paths], shape),
            n_steps=_stack([path.n_steps for path in paths], shape),
            n_classes=_stack([path.n_classes for path in paths], shape),
            worst=worst_result(path.worst for path in paths),
        )

    def refit(self, shared: SharedRows, paths: Paths) -> Choice:
        """On all rows, with the penalty of the best mean score."""
        row, column = _best(paths.scores)
        fitter = self._fitter(shared, self.grid.objectives[row][column])
        start = paths.coefficients[:, row, column].mean(axis=0)
        with np.errstate(all="ignore"):
            found = fitter.fit(self.class_weight, start)
        return Choice(
            self.grid.Cs[column], self.grid.l1_ratios[row], found.coefficients, found.results
        )

    def average(self, paths: Paths) -> Choice:
        """The mean of each fold's best, without folds that would rule out a class they lack."""
        _best(paths.scores)  # raises if no fold has a score
        n_classes = np.where(np.isnan(paths.scores).all(axis=(1, 2)), 0, paths.n_classes[:, 0])
        folds = np.flatnonzero(n_classes == n_classes.max())
        rows, columns = np.transpose([_best(paths.scores[[fold]]) for fold in folds])
        W = paths.coefficients[folds, rows, columns].mean(axis=0)
        if not self.grid.objectives[0][0].intercept:
            W[:, -1] = 0
        return Choice(self.grid.mean_C(columns), self.grid.l1_ratios[rows].mean(), W, [])
