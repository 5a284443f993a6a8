"""Fits the coefficients of all classes, by one logistic problem or by one for each."""

from typing import Any, NamedTuple

import numpy as np

from .._optimize.newton import Result, Status, minimize
from .._optimize.options import Options
from .._optimize.problem import Point
from .._utils.arrays import float_type
from .._utils.data import require_no_overflow
from .._utils.labels import class_factors
from .._utils.parameters import check_int
from .._utils.typing import Array
from .labelled import Coding, Labelled
from .logistic import LogisticProblem
from .objective import Objective
from .plan import choose
from .redundant import find_redundancy

# The best intercept of a class without weight is minus infinity. This logit, below the mean of
# the others, gives it a probability of at most float64's epsilon.
_ABSENT_LOGIT = float(np.log(np.finfo(float).eps))
# From this C on, the penalty no longer keeps a fit from following float32's rounding.
_NEGLIGIBLE_C = 1e8


class Coefficients(NamedTuple):
    """A row for each class, or one row for two classes."""

    coef: Array
    intercept: Array

    def stacked(self) -> Array:
        return np.column_stack([self.coef, self.intercept])

    @classmethod
    def of(cls, stacked: Array) -> "Coefficients":
        return cls(np.ascontiguousarray(stacked[:, :-1]), stacked[:, -1].copy())


class Solution(NamedTuple):
    coefficients: Coefficients
    # One for each problem.
    results: list[Result]
    solver: str


def _without_absent(rows: Array, present: Array) -> Array:
    """The rows for the problem among the classes that are present."""
    if present.all():
        return rows
    return np.diff(rows[present], axis=0) if present.sum() == 2 else rows[present]


def _with_absent(rows: Array, present: Array) -> Array:
    """The inverse of ``_without_absent``."""
    if present.all():
        return rows
    full = np.zeros((len(present), rows.shape[1]), rows.dtype)
    full[~present, -1] = _ABSENT_LOGIT
    full[present] = np.vstack([-rows, rows]) / 2 if present.sum() == 2 else rows
    full[:, -1] -= full[:, -1].mean()
    return np.diff(full, axis=0) if len(present) == 2 else full


class Fitter(NamedTuple):
    data: Labelled
    objective: Objective
    solver: str
    options: Options
    # The clock at the start of ``fit``.
    started: float

    def fit(self, class_weight: Any, warm: Coefficients | None) -> Solution:
        classes, C = np.arange(len(self.data.classes)), self.objective.C
        factors = class_factors(class_weight, self.data.classes, self.data.totals)
        start = None if warm is None else warm.stacked()
        scheme = self.objective.scheme(len(classes))
        if scheme == "ovr":
            return self._against_rest(class_weight, factors, start)
        if scheme == "auto":
            return self._solve(classes, factors, C, start)
        # Two rows, w / 2 and -w / 2, bear half the penalty of the one row w.
        solution = self._solve(classes, factors, 2 * C, None if start is None else 2 * start)
        return solution._replace(coefficients=Coefficients.of(solution.coefficients.stacked() / 2))

    def _against_rest(self, class_weight: Any, factors: Array, start: Array | None) -> Solution:
        solutions, totals = [], self.data.totals
        for k in range(len(factors)):
            labels, own = (np.arange(len(factors)) == k).astype(int), factors
            if self.objective.liblinear:  # it weighs the one class, and not the rest
                own = np.where(labels, factors, 1)
            elif class_weight == "balanced":
                own = class_factors("balanced", np.arange(2), np.bincount(labels, totals))[labels]
            row = None if start is None else start[k : k + 1]
            solutions.append(self._solve(labels, own, self.objective.C, row))
        return Solution(
            Coefficients.of(np.vstack([s.coefficients.stacked() for s in solutions])),
            [s.results[0] for s in solutions],
            max((s.solver for s in solutions), key=lambda solver: solver != "exact"),
        )

    def _solve(self, labels: Array, factors: Array, C: float, start: Array | None) -> Solution:
        """One problem, in which each class of the data has one of ``labels``."""
        objective, options = self.objective, self.options
        totals = np.bincount(labels, self.data.totals * factors)
        free_intercept = objective.intercept and not objective.intercept_penalty
        present = totals > 0 if free_intercept else np.ones(len(totals), bool)
        if present.sum() == 2 < len(present):  # they have two rows, as above
            C *= 2
        places = np.maximum(np.cumsum(present, dtype=np.int32) - 1, 0)
        coding = Coding(places[labels], factors / totals.sum())
        samples, shape = self.data.samples(
            coding, objective.intercept, options.n_jobs, centred=free_intercept
        )
        check_int(coding.n_rows * shape.width, "The number of coefficients", 1, 2**31)
        options.check_sketch_fits(shape.width)
        plan, layout = choose(shape, self.solver, options.sketch_size)

        penalties = np.full(shape.width, 1 / max(C * float(totals.sum()), 1e-200))
        penalties[samples.design.n_features :] *= objective.intercept_penalty
        problem = LogisticProblem(samples, penalties, layout, options.sketcher)
        dtype, redundancy = float_type(self.data.X), None
        mean_C = C * totals.sum() / shape.n_rows
        if mean_C >= (_NEGLIGIBLE_C if dtype == np.float32 else np.inf):
            redundancy = find_redundancy(problem, coding.n_rows, plan.size, dtype)
        if redundancy is not None:
            problem = LogisticProblem(
                samples, penalties + redundancy.penalties, layout, options.sketcher
            )

        alone = present.sum() == 1  # nothing is left to tell apart
        logits = np.zeros(present.sum())
        if free_intercept and options.max_iter:
            logits = np.log(totals[present])
        warm = None if start is None or alone else _without_absent(start, present)
        result = minimize(
            problem,
            self._start(problem, logits, warm),
            plan,
            tol=options.tol,
            max_iter=0 if alone else options.max_iter,
            started=self.started,
            verbose=options.verbose,
        )
        if alone:
            result = result._replace(status=Status.CONVERGED)
        x = result.point.x if redundancy is None else redundancy.shortest(result.point.x)
        rows = require_no_overflow(np.column_stack(problem.uncentred(x, dtype)))
        solver = plan.solver if problem.n_sketches else "exact"
        return Solution(Coefficients.of(_with_absent(rows, present)), [result], solver)

    def _start(self, problem: LogisticProblem, logits: Array, warm: Array | None) -> Point:
        """These intercepts alone, or the warm start if that is better."""
        logits = np.diff(logits) if len(logits) == 2 else logits
        zeros = np.zeros((len(logits), problem.design.n_features))
        cold = problem.evaluate(problem.centred(zeros, logits))
        if warm is None:
            return cold
        point = problem.evaluate(problem.centred(*Coefficients.of(warm)))
        return point if point.value <= cold.value or not self.options.max_iter else cold
