"""Fits on a split's training rows, and what its held-out rows say of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._data.folds import Split, training_samples
from .._data.samples import ArraySamples
from .._data.scoring import Scorer
from .._kernels.parse import Kernel
from .._utils.arrays import require_no_overflow
from .._utils.typing import Array
from .path import PathProblem, PenaltyPath, penalty_path
from .probabilities import Link
from .problem import FitMethod, MachineFit, MakeTargets

# So many held-out rows are enough to compare settings, and to calibrate probabilities.
ENOUGH_HELD_OUT = 2500


class HeldOutScore(NamedTuple):
    # One, or one for each target.
    score: Any
    # A classifier's scores at the held-out rows, while they may be needed.
    outputs: Array | None = None
    # If given, it stands for the score while settings are screened.
    steady_score: float | None = None


def _neg_brier_score(outputs: Array, targets: Array, weights: Array) -> float:
    """Of scores that aim at +1 and -1. It tells settings apart on far fewer rows than accuracy."""
    squares = np.mean((np.clip(outputs, -1, 1) - targets) ** 2, axis=1) / 4
    return -float(weights @ squares / (weights.sum() or 1))


class Judge(NamedTuple):
    """Scores a path on held-out rows."""

    scorer: Scorer
    # From a fit, and a classifier's link, to an estimator. It serves scorers that are no metrics.
    as_estimator: Callable[[MachineFit, Link | None], Any]
    # For a metric: from held-out rows to an estimator that takes their outputs in place of X.
    passes_on: Callable[[ArraySamples], Any]
    # For a classifier: its classes, and the weight of each.
    labels: Array | None = None
    factors: Array | None = None
    is_by_target: bool = False
    has_steady_score: bool = False

    @property
    def n_classes(self) -> int:
        return 0 if self.labels is None else len(self.labels)

    def _by_estimators(self, path: PenaltyPath, held: ArraySamples, y: Array) -> list[HeldOutScore]:
        evaluations = []
        for fit in path.fits():
            outputs = link = None
            if self.factors is not None:
                outputs = fit.outputs(fit.model.scores(held.X, path.n_jobs))
                link = Link.fit(outputs, held.y, held.weights * self.factors[held.y])
            score = self.scorer.score(self.as_estimator(fit, link), held.X, y)
            evaluations.append(HeldOutScore(score, outputs))
        return evaluations

    def evaluate(self, path: PenaltyPath, held: ArraySamples) -> list[HeldOutScore]:
        """The scorer must be that of these rows."""
        y = held.y if self.labels is None else self.labels[held.y]
        if not self.scorer.is_metric:
            return self._by_estimators(path, held, y)
        model, outputs = self.passes_on(held), map(require_no_overflow, path.outputs(held.X))
        if self.labels is None:
            score = self.scorer.score_targets if self.is_by_target else self.scorer.score_numbers
            return [HeldOutScore(score(model, own, y)) for own in outputs]
        stacked = np.array(list(outputs))
        found = list(map(HeldOutScore, self.scorer.score_outputs(model, stacked, y), stacked))
        if not self.has_steady_score:
            return found
        encoded = path.problem.targets.encode(held.y, held.weights)
        steady = (_neg_brier_score(own, *encoded) for own in stacked)
        return [own._replace(steady_score=s) for own, s in zip(found, steady, strict=True)]


class Folds:
    """All the rows, and how to fit any part of them."""

    def __init__(
        self, samples: ArraySamples, make_targets: MakeTargets, method: FitMethod, seed: int
    ) -> None:
        self.samples, self.make_targets = samples, make_targets
        self.method, self.seed = method, seed

    def __sizeof__(self) -> int:
        """By this, joblib sees that a Dask cluster should get the rows once, ahead of the tasks."""
        return int(self.samples.X.size * self.samples.X.dtype.itemsize)

    def with_targets(self, y: Array) -> "Folds":
        return Folds(self.samples._replace(y=y), self.make_targets, self.method, self.seed)

    def problem(self, train: Array, kernel: Kernel) -> PathProblem:
        part = training_samples(self.samples, train)
        part = part.take(np.flatnonzero(part.weights))
        targets = self.make_targets(part)
        weights = targets.encode(part.y, part.weights)[1]
        if not weights.all():  # class_weight has left a class out
            part = part.take(np.flatnonzero(weights))
        method = self.method.seeded(self.seed)
        return PathProblem(part, targets, kernel, method, self.seed)

    def evaluate(
        self, split: Split, kernel: Kernel, alphas: list[float], judge: Judge
    ) -> list[HeldOutScore]:
        scorer = judge.scorer.for_rows(split.test, self.samples.n_rows)
        if not scorer.has_weight:
            return [HeldOutScore(np.nan)] * len(alphas)
        with np.errstate(all="ignore"):
            problem = self.problem(split.train, kernel)
            path = penalty_path(problem._replace(method=problem.method.for_worker()), alphas)
            return judge._replace(scorer=scorer).evaluate(path, self.samples.take(split.test))

    def held_out_outputs(self, split: Split, kernel: Kernel, alpha: float) -> Array:
        path = penalty_path(self.problem(split.train, kernel), [alpha])
        return next(path.outputs(self.samples.X[split.test]))

    def link(self, splits: list[Split], outputs: list[Array], factors: Array) -> Link:
        """From a classifier's scores at the held-out rows, whose classes have these weights."""
        if not splits:
            return Link.fit(np.empty((0, 1)), np.empty(0, int), np.empty(0))
        rows = np.concatenate([split.test for split in splits])
        places = self.samples.y[rows]
        return Link.fit(np.vstack(outputs), places, self.samples.weights[rows] * factors[places])
