"""The dual variables of a kernel machine, and how far they are from the optimum.

Arrays have a row for each target and a column for each sample.
"""

from typing import cast

import numpy as np

from .._glm.loss import DualForm, Moments
from .._utils.n_jobs import thread_count
from .._utils.typing import Array
from .box import BoxProblem, violations
from .intercept import staircases
from .task import Intercept, Task, relative_error

EVERYTHING = slice(None)
# Each pass divides the error of a free intercept by at least 1 plus this.
_INTERCEPT_RATE = 3.0
# Stands for a weight of 0, as a share of the largest.
_LEAST_WEIGHT = 1e-30
# A row at a corner of its loss may move if it lies within so many typical violations of doing so.
_REACH = 0.3
# Without a ridge, the intercept's constant slows coordinate descent. On more than so many rows, it
# takes this share of the kernel's diagonal. Time these, and the reach, by benchmarks/svr.py.
_FEW_ROWS, _CORNER_DIAGONAL_SHARE = 500, 0.1
# A sum of variables below this share of their sizes is rounding.
_BALANCE = 1e-12


class Dual:
    """The model is their sum of the kernel at each row, plus an intercept.

    A penalised intercept is a feature that is always 1, and so adds 1 to the kernel. A free one
    asks that the variables add up to 0. It also adds a constant to the kernel, which penalises
    it for leaving its last value: that is the method of multipliers.
    """

    def __init__(self, y: Array, weights: Array, task: Task, diagonal: float) -> None:
        """``diagonal`` is a typical entry on the kernel's diagonal."""
        self.y, self.weights = y, np.maximum(weights, _LEAST_WEIGHT * weights.max())
        self.task, self.n_jobs = task, thread_count(task.n_jobs)  # before BLAS is limited
        # A column, of one entry if the targets share it.
        self.alphas = task.alphas[:, None] if np.ptp(task.alphas) else task.alphas[:1, None]
        self.a, self.intercept, self.offset = np.zeros(y.shape), np.zeros(len(y)), 0.0
        self._mean_targets, self._squared_targets = self.mean(y), self.mean(y**2)
        if task.intercept is Intercept.PENALISED:
            self.offset = 1.0
        elif task.intercept is Intercept.FREE:
            if task.loss.is_quadratic:
                self.intercept += self._mean_targets
            self.settle_intercept(np.zeros(y.shape))
            if task.loss.has_corners and len(weights) > _FEW_ROWS:
                diagonal *= _CORNER_DIAGONAL_SHARE
            self.offset = _INTERCEPT_RATE * (diagonal + task.alphas.min())

    def mean(self, values: Array, rows: Array | slice = EVERYTHING) -> Array:
        """These rows' part of each target's weighted mean."""
        return np.einsum("kn,n->k", values, self.weights[rows])

    def form(self, rows: Array | slice) -> DualForm:
        """The loss's own, in the units of the dual variables."""
        form = cast(DualForm, self.task.loss.dual_form(self.y[:, rows]))
        costs = self.weights[rows] / self.alphas
        lower, upper = form.lower * costs, form.upper * costs
        return DualForm(lower, upper, form.linear, form.ridge / costs, form.tube)

    def block(self, rows: Array | slice, gram: Array, scores: Array) -> BoxProblem:
        """The problem on these rows. Both ``gram`` and the scores include the intercept."""
        form, a = self.form(rows), self.a[:, rows].copy()
        residuals = form.linear - scores - form.ridge * a
        ridge, lower, upper = map(np.asarray, (form.ridge, form.lower, form.upper))
        return BoxProblem(gram, ridge, lower, upper, a, residuals, form.tube)

    def violations(self, rows: Array | slice, scores: Array) -> Array:
        form, a = self.form(rows), self.a[:, rows]
        residuals = form.linear - scores - form.ridge * a
        return violations(form.lower, form.upper, a, residuals, form.tube)

    def _slack(self, rows: Array | slice, scores: Array) -> tuple[Array, Array]:
        """Under a loss with corners: how far each score can fall, and rise, before its variable
        has to move."""
        form, a = self.form(rows), self.a[:, rows]
        gaps = form.linear - scores
        fall = np.where(a < form.upper, np.where(a < 0, -form.tube, form.tube) - gaps, np.inf)
        rise = np.where(a > form.lower, gaps - np.where(a > 0, form.tube, -form.tube), np.inf)
        return fall, rise

    def margins(self, rows: Array | slice, scores: Array, violations: Array) -> Array:
        """How far each row's scores can change before any of its variables has to move."""
        if self.task.loss.has_corners:
            return np.maximum(np.minimum(*self._slack(rows, scores)).min(axis=0), 0)
        gaps = np.abs(self.form(rows).linear - scores).min(axis=0)
        return np.where(self.can_move(rows, scores, violations), 0, gaps)

    def can_move(self, rows: Array | slice, scores: Array, violations: Array) -> Array:
        """For each of these rows, whether any target violates it or has it in its model. Under a
        loss with corners most of the latter are held by a bound, and only those near one count."""
        if not self.task.loss.has_corners:
            return np.asarray(violations.any(axis=0) | self.a[:, rows].any(axis=0))
        typical = np.sqrt(np.sum(violations**2) / max(np.count_nonzero(violations), 1))
        return self.margins(rows, scores, violations) <= _REACH * typical

    def move(self, rows: Array | slice, a: Array) -> None:
        """Give these rows new variables, which the intercept follows."""
        self.intercept += self.offset * np.sum(a - self.a[:, rows], axis=1)
        self.a[:, rows] = a

    def warm_start(self, a: Array, intercept: Array) -> None:
        """From the solution of a similar problem, such as that with another penalty."""
        form = self.form(EVERYTHING)
        self.move(EVERYTHING, np.clip(a, form.lower, form.upper))
        if self.task.intercept is Intercept.FREE:
            self.intercept = intercept.copy()

    def update_multiplier(self, products: Array | None = None) -> None:
        """Before each pass. ``products`` are the scores of all rows without the intercept."""
        if self.task.intercept is not Intercept.FREE:
            return
        steps = self.offset * self.a.sum(axis=1)
        if self.task.loss.has_corners and products is not None:
            # While no variable has to move, every pass would take the same step.
            fall, rise = self._slack(EVERYTHING, products + self.intercept[:, None])
            room = np.where(steps > 0, rise.min(axis=1), fall.min(axis=1))
            is_unbalanced = np.abs(self.a.sum(axis=1)) > _BALANCE * np.abs(self.a).sum(axis=1)
            steps += np.sign(steps) * np.where(
                is_unbalanced & (room > 0) & (room < np.inf), room, 0
            )
        self.intercept += steps

    def settle_intercept(self, products: Array) -> None:
        """Under a loss with corners, take the best one for these scores without it."""
        if self.task.loss.has_corners and self.task.intercept is Intercept.FREE:
            steps = staircases(self.form(EVERYTHING), products)
            self.intercept = np.array([staircase.lowest() for staircase in steps])

    def squared_violations(
        self, rows: Array | slice, violations: Array, counts: Array | float
    ) -> Array:
        """Each target's mean, from rows that each stand for ``counts``."""
        squares = self.mean(counts * violations**2, rows)
        if not self.task.loss.has_corners:
            return squares
        # The few rows at a corner decide the model, however many others there are.
        return squares / np.maximum(self.mean(counts * (violations != 0), rows), _LEAST_WEIGHT)

    def error(self, scores: Array, violations: Array) -> float:
        """The relative error, from all rows."""
        norms = np.einsum("kn,kn->k", self.a, scores - self.intercept[:, None])
        squares = self.squared_violations(EVERYTHING, violations, 1.0)
        return self.estimate_error(squares, norms, EVERYTHING, scores, self.weights)

    def estimate_error(
        self,
        squared_violations: Array,
        squared_norms: Array,
        rows: Array | slice,
        scores: Array,
        weights: Array,
    ) -> float:
        """The relative error of a model with these norms |w|. ``scores`` are those of rows that,
        with these weights, stand for all."""
        alphas, distances = self.alphas[:, 0], squared_violations
        loss, shares = self.task.loss, weights / weights.sum()
        if self.task.intercept is Intercept.FREE:
            stiffness = self.offset / _INTERCEPT_RATE
            factors = stiffness if loss.has_corners else alphas
            distances = distances + factors * stiffness * self.a.sum(axis=1) ** 2
        residuals = self.alphas * self.a / self.weights
        if loss.has_corners:
            misfits = loss.misfits(scores, residuals[:, rows], self.y[:, rows])
            squared_residuals = np.einsum("kn,kn,n->k", misfits, misfits, shares)
        else:
            squared_residuals = self.mean(residuals**2)
        moments = Moments(
            targets=self._mean_targets,
            squared_targets=self._squared_targets,
            squared_residuals=squared_residuals,
            scores=np.einsum("kn,n->k", scores, shares),
            squared_scores=np.einsum("kn,kn,n->k", scores, scores, shares),
        )
        yardsticks = self.task.yardstick.dual_squares(moments, alphas * squared_norms)
        return relative_error(distances, yardsticks)
