"""Fits the coefficients of all classes, by one logistic problem or by one for each."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .._data.samples import Samples
from .._data.targets import ClassTargets, ClassTotals
from .._optimize.newton import Result, Status
from .._optimize.options import Options
from .._optimize.plan import Solver
from .._utils.arrays import float_type, require_no_overflow
from .._utils.parameters import check_int
from .._utils.typing import Array
from .columns import Columns, find_centre
from .logistic import Binomial, Multinomial
from .make_rows import make_rows
from .objective import Objective
from .penalty import ElasticNet, L2Penalty
from .proximal import solve_elastic_net
from .redundant import SINGLE_EPSILON, column_epsilons
from .rows import Rows
from .solve import solve, solve_unpenalised
from .trail import Trail

# The best intercept of a class without weight is minus infinity. This logit, below the mean of
# the others, gives it a probability of at most float64's epsilon.
ABSENT_LOGIT = float(np.log(np.finfo(float).eps))
# From this C on, the penalty no longer keeps a fit from following float32's rounding.
_NEGLIGIBLE_C = 1e8
# Keeps the strength of the penalty finite.
_LEAST_TOTAL_C = 1e-200


class Solution(NamedTuple):
    # A row for each class, or one row for two classes. The intercept comes last.
    coefficients: Array
    # One for each problem.
    results: list[Result]
    solver: Solver


def worst_result(results: Iterable[Result]) -> Result:
    return max(results, key=lambda result: (result.status, result.n_steps))


def find_columns(samples: Samples, objective: Objective) -> Columns:
    centre = find_centre(samples.preview()) if objective.free_intercept else None
    return Columns(samples.X.shape[1], objective.intercept, centre)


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
    full[~present, -1] = ABSENT_LOGIT
    full[present] = np.vstack([-rows, rows]) / 2 if present.sum() == 2 else rows
    full[:, -1] -= full[:, -1].mean()
    return np.diff(full, axis=0) if len(present) == 2 else full


class Fitter(NamedTuple):
    samples: Samples
    classes: ClassTotals
    objective: Objective
    solver: Solver
    options: Options
    # Along a path of C: what the last fit has left, for each problem by its labels.
    trails: dict[bytes, Trail] | None = None
    make_rows: Callable[..., Rows] = make_rows

    def fit(self, class_weight: Any, start: Array | None) -> Solution:
        classes = np.arange(len(self.classes.labels))
        factors = self.classes.factors(class_weight)
        scheme = self.objective.scheme(len(classes))
        if scheme == "ovr":
            return self._against_rest(class_weight, factors, start)
        if scheme == "auto":
            return self._solve(classes, factors, start)
        solution = self._solve(classes, factors, None if start is None else 2 * start, halved=True)
        return solution._replace(coefficients=solution.coefficients / 2)

    def _against_rest(self, class_weight: Any, factors: Array, start: Array | None) -> Solution:
        solutions, totals = [], self.classes.totals
        for k in range(len(factors)):
            labels, own = (np.arange(len(factors)) == k).astype(int), factors
            if self.objective.liblinear:  # it weighs the one class, and not the rest
                own = np.where(labels, factors, 1)
            elif class_weight == "balanced":
                own = ClassTotals.of(np.arange(2), labels, totals).factors("balanced")[labels]
            row = None if start is None else start[k : k + 1]
            solutions.append(self._solve(labels, own, row))
        return Solution(
            np.vstack([s.coefficients for s in solutions]),
            [s.results[0] for s in solutions],
            max((s.solver for s in solutions), key=lambda solver: solver is not Solver.EXACT),
        )

    def _penalty(self, columns: Columns, total: float, halved: bool) -> ElasticNet:
        """For this total weight. Two rows, w / 2 and -w / 2, bear half the L2 penalty of the one
        row w, and the same L1 penalty."""
        C, l1_ratio, _, intercept_penalty, *_ = self.objective
        shares = np.append(np.ones(columns.n_features), [intercept_penalty] * columns.intercept)
        strength = 1 / max(C * total, _LEAST_TOTAL_C)
        smooth = L2Penalty(shares * strength * (1 - l1_ratio) / (1 + halved))
        return ElasticNet(smooth, np.sqrt(shares) * strength * l1_ratio)

    def _solve(
        self, labels: Array, factors: Array, start: Array | None, halved: bool = False
    ) -> Solution:
        """One problem, in which each class of the data has one of ``labels``."""
        samples, objective, options = self.samples, self.objective, self.options
        totals = np.bincount(labels, self.classes.totals * factors)
        free_intercept = objective.free_intercept
        present = totals > 0 if free_intercept else np.ones(len(totals), bool)
        n_present, d = int(present.sum()), samples.X.shape[1]
        places = np.maximum(np.cumsum(present, dtype=np.int32) - 1, 0)
        targets = ClassTargets(places[labels], factors / totals.sum())
        loss = Multinomial(n_present) if n_present > 2 else Binomial()
        check_int(loss.n_scores * (d + objective.intercept), "The number of coefficients", 1, 2**31)
        columns = find_columns(samples, objective)
        options.check_sketch_fits(columns.width)
        trail = None if self.trails is None else self.trails[labels.tobytes()]
        rows = self.make_rows(samples, targets.encode, loss, columns, options.n_jobs)
        penalty = self._penalty(
            columns, float(totals.sum()), halved or n_present == 2 < len(present)
        )

        starts = [np.zeros((loss.n_scores, columns.width))]
        if free_intercept and options.max_iter:
            logits = np.log(totals[present])
            starts[0][:, -1] = np.diff(logits) if n_present == 2 else logits
        if n_present == 1:  # nothing is left to tell apart
            options = options._replace(max_iter=0)
        elif start is not None:
            warm = columns.centred(_without_absent(start, present))
            starts = [warm, *starts] if options.max_iter and not trail else [warm]

        task = rows, penalty.smooth, starts, self.solver, options
        mean_C = objective.C * totals.sum() / rows.n_rows
        epsilons = column_epsilons(samples.preview()) if mean_C >= _NEGLIGIBLE_C else np.zeros(1)
        unpenalised = mean_C == np.inf or epsilons.max() == SINGLE_EPSILON
        if objective.l1_ratio:
            kept = trail.kept if trail else None
            W, result, solver = solve_elastic_net(rows, penalty, starts, self.solver, options, kept)
        elif unpenalised:
            W, result, solver = solve_unpenalised(*task, epsilons)
        else:
            W, result, solver = trail.solve(*task) if trail else solve(*task)
        if n_present == 1:
            result = result._replace(status=Status.CONVERGED)
        raw = require_no_overflow(columns.uncentred(W, float_type(samples.X)))
        return Solution(_with_absent(raw, present), [result], solver)
