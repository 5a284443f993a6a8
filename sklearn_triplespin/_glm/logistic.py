"""Fits the coefficients of all classes, by one logistic problem or by one for each."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from .._data.samples import Samples
from .._data.targets import ClassTargets, ClassTotals
from .._optimize.newton import Result, Status
from .._optimize.plan import Options, Solver
from .._utils.arrays import float_type, require_no_overflow
from .._utils.parameters import check_int
from .._utils.typing import Array
from .loss import Binomial, Multinomial
from .make_rows import make_rows
from .plan import Planner
from .problem import L2Penalty
from .proximal import ElasticNet, solve_elastic_net
from .redundant import SINGLE_EPSILON, column_epsilons
from .rows import Columns, Rows, find_centre
from .solve import Optimum, WarmStart, solve, solve_unpenalised

# The best intercept of a class without weight is minus infinity. This logit, below the mean of
# the others, gives it a probability of at most float64's epsilon.
ABSENT_LOGIT = float(np.log(np.finfo(float).eps))
# From this C on, the penalty no longer keeps a fit from following float32's rounding.
_NEGLIGIBLE_C = 1e8
# Keeps the strength of the penalty finite.
_LEAST_TOTAL_C = 1e-200


class Objective(NamedTuple):
    """What LogisticRegression's arguments ask to be minimised."""

    C: float
    l1_ratio: float
    intercept: bool
    # The intercept's L2 penalty over a coefficient's. Only liblinear has one.
    intercept_penalty: float
    multi_class: str
    liblinear: bool

    @property
    def free_intercept(self) -> bool:
        return self.intercept and not self.intercept_penalty

    def scheme(self, n_classes: int) -> str:
        """``multi_class`` where it makes a difference for so many classes, else "auto"."""
        if n_classes == 2:
            return "multinomial" if self.multi_class == "multinomial" else "auto"
        against_rest = self.multi_class == "ovr" or (self.liblinear and self.multi_class == "auto")
        return "ovr" if against_rest else "auto"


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


def _elastic_net(objective: Objective, columns: Columns, total: float, halved: bool) -> ElasticNet:
    """For this total weight. Two rows, w / 2 and -w / 2, bear half the L2 penalty of the one
    row w, and the same L1 penalty."""
    shares = np.ones(columns.width)
    if columns.intercept:
        shares[-1] = objective.intercept_penalty
    strength = 1 / max(objective.C * total, _LEAST_TOTAL_C)
    l2_share = (1 - objective.l1_ratio) / 2 if halved else 1 - objective.l1_ratio
    smooth = L2Penalty(shares * strength * l2_share)
    return ElasticNet(smooth, np.sqrt(shares) * strength * objective.l1_ratio)


class LogisticFitter(NamedTuple):
    samples: Samples
    classes: ClassTotals
    objective: Objective
    planner: Planner
    options: Options
    # Along a path of C: what the last fit has left, for each problem by its labels.
    warm: dict[bytes, WarmStart] | None = None
    # Folds pass one that shares a working copy of X among them.
    make_rows: Callable[..., Rows] = make_rows

    def fit(self, class_weight: Any, start: Array | None) -> Solution:
        factors = self.classes.factors(class_weight)
        scheme, labels = self.objective.scheme(len(factors)), np.arange(len(factors))
        if scheme == "ovr":
            return self._against_rest(class_weight, factors, start)
        if scheme == "auto":
            found = self._solve(labels, factors, start)
            return Solution(found.coefficients, [found.result], found.solver)
        found = self._solve(labels, factors, None if start is None else 2 * start, halved=True)
        return Solution(found.coefficients / 2, [found.result], found.solver)

    def _against_rest(self, class_weight: Any, factors: Array, start: Array | None) -> Solution:
        optima = []
        for k in range(len(factors)):
            labels, own = np.where(np.arange(len(factors)) == k, 1, 0), factors
            if self.objective.liblinear:  # it weighs the one class, and not the rest
                own = np.where(labels, factors, 1)
            elif class_weight == "balanced":
                two_classes = ClassTotals.of(np.arange(2), labels, self.classes.totals)
                own = two_classes.factors("balanced")[labels]
            row = None if start is None else start[k : k + 1]
            optima.append(self._solve(labels, own, row))
        sketching = (found.solver for found in optima if found.solver is not Solver.EXACT)
        return Solution(
            coefficients=np.vstack([found.coefficients for found in optima]),
            results=[found.result for found in optima],
            solver=next(sketching, Solver.EXACT),
        )

    def _rows(self, targets: ClassTargets, n_classes: int) -> Rows:
        loss = Multinomial(n_classes) if n_classes > 2 else Binomial()
        width = Columns(self.samples.X.shape[1], self.objective.intercept).width
        check_int(loss.n_scores * width, "The number of coefficients", 1, 2**31)
        self.options.check_sketch_fits(width)
        columns = find_columns(self.samples, self.objective)
        rows = self.make_rows(self.samples, targets.encode, loss, columns, self.options.n_jobs)
        rows.dtype = self.planner.dtype(rows)
        return rows

    def _cold_start(self, rows: Rows, totals: Array) -> Array:
        """Zeros, but for intercepts that give the classes the shares of these totals."""
        start = np.zeros((rows.loss.n_scores, rows.columns.width))
        if self.objective.free_intercept and self.options.max_iter:
            logits = np.log(totals)
            start[:, -1] = np.diff(logits) if len(totals) == 2 else logits
        return start

    def _solve(
        self, labels: Array, factors: Array, start: Array | None, halved: bool = False
    ) -> Optimum:
        """One problem, in which each class of the data has one of ``labels``."""
        objective, planner, options = self.objective, self.planner, self.options
        totals = np.bincount(labels, self.classes.totals * factors)
        present = totals > 0 if objective.free_intercept else np.ones(len(totals), bool)
        n_present, total = int(present.sum()), float(totals.sum())
        places = np.maximum(np.cumsum(present, dtype=np.int32) - 1, 0)
        rows = self._rows(ClassTargets(places[labels], factors / total), n_present)
        halved = halved or n_present == 2 < len(present)
        penalty = _elastic_net(objective, rows.columns, total, halved)
        warm = None if self.warm is None else self.warm[labels.tobytes()]

        starts = [self._cold_start(rows, totals[present])]
        if n_present == 1:  # nothing is left to tell apart
            options = options._replace(max_iter=0)
        elif start is not None:
            given = rows.columns.centred(_without_absent(start, present))
            starts = [given, *starts] if options.max_iter and not warm else [given]

        mean_C = objective.C * total / rows.n_rows
        epsilons = np.zeros(1)
        if mean_C >= _NEGLIGIBLE_C:
            epsilons = column_epsilons(self.samples.preview())
        if objective.l1_ratio:
            found = solve_elastic_net(rows, penalty, starts, planner, options, warm)
        elif mean_C == np.inf or epsilons.max() == SINGLE_EPSILON:
            found = solve_unpenalised(rows, penalty.smooth, starts, planner, options, epsilons)
        else:
            found = solve(rows, penalty.smooth, starts, planner, options, warm)

        result = found.result._replace(status=Status.CONVERGED) if n_present == 1 else found.result
        raw = rows.columns.uncentred(found.coefficients, float_type(self.samples.X))
        return Optimum(_with_absent(require_no_overflow(raw), present), result, found.solver)
