"""The dual variables of a kernel machine, and how far they are from the optimum.

Arrays have a row for each target and a column for each sample.
"""

from typing import cast

import numpy as np

from .._glm.loss import DualForm, Moments
from .._utils.n_jobs import thread_count
from .._utils.typing import Array
from .box import BoxProblem, violations
from .task import Intercept, Task, relative_error

EVERYTHING = slice(None)
# Each pass divides the error of a free intercept by at least 1 plus this.
_INTERCEPT_RATE = 3.0
# Stands for a weight of 0, as a share of the largest.
_LEAST_WEIGHT = 1e-30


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
            self.offset = _INTERCEPT_RATE * (diagonal + task.alphas.min())

    def mean(self, values: Array, rows: Array | slice = EVERYTHING) -> Array:
        """These rows' part of each target's weighted mean."""
        return np.einsum("kn,n->k", values, self.weights[rows])

    def form(self, rows: Array | slice) -> DualForm:
        """The loss's own, in the units of the dual variables."""
        form = cast(DualForm, self.task.loss.dual_form(self.y[:, rows]))
        costs = self.weights[rows] / self.alphas
        return DualForm(form.lower * costs, form.upper * costs, form.linear, form.ridge / costs)

    def block(self, rows: Array | slice, gram: Array, scores: Array) -> BoxProblem:
        """The problem on these rows. Both ``gram`` and the scores include the intercept."""
        form, a = self.form(rows), self.a[:, rows].copy()
        residuals = form.linear - scores - form.ridge * a
        ridge, lower, upper = map(np.asarray, (form.ridge, form.lower, form.upper))
        return BoxProblem(gram, ridge, lower, upper, a, residuals)

    def violations(self, rows: Array | slice, scores: Array) -> Array:
        form, a = self.form(rows), self.a[:, rows]
        return violations(form.lower, form.upper, a, form.linear - scores - form.ridge * a)

    def can_move(self, rows: Array | slice, violations: Array) -> Array:
        """For each of these rows, whether any target violates it or has it in its model."""
        return np.asarray(violations.any(axis=0) | self.a[:, rows].any(axis=0))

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

    def update_multiplier(self) -> None:
        """Before each pass."""
        if self.task.intercept is Intercept.FREE:
            self.intercept += self.offset * self.a.sum(axis=1)

    def error(self, scores: Array, violations: Array) -> float:
        """The relative error, from all rows."""
        norms = np.einsum("kn,kn->k", self.a, scores - self.intercept[:, None])
        return self.estimate_error(self.mean(violations**2), norms, scores, self.weights)

    def estimate_error(
        self, squared_violations: Array, squared_norms: Array, scores: Array, weights: Array
    ) -> float:
        """The relative error of a model with these norms |w|. ``scores`` are those of rows that,
        with these weights, stand for all."""
        alphas, distances = self.alphas[:, 0], squared_violations
        if self.task.intercept is Intercept.FREE:
            distances = distances + alphas * self.offset / _INTERCEPT_RATE * self.a.sum(axis=1) ** 2
        shares = weights / weights.sum()
        moments = Moments(
            targets=self._mean_targets,
            squared_targets=self._squared_targets,
            squared_residuals=self.mean((self.alphas * self.a / self.weights) ** 2),
            scores=np.einsum("kn,n->k", scores, shares),
            squared_scores=np.einsum("kn,kn,n->k", scores, scores, shares),
        )
        yardsticks = self.task.yardstick.dual_squares(moments, alphas * squared_norms)
        return relative_error(distances, yardsticks)
