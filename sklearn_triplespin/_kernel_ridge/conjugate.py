"""Preconditioned nonlinear conjugate gradients in the primal, at one pass for each step."""

from collections.abc import Iterator
from functools import partial
from itertools import count

import numpy as np
import scipy.linalg

from .._utils.arrays import FLOAT64
from .._utils.typing import Array
from .features import feature_gram
from .objective import Objective, Part, loss_and_gradient, relative_error
from .task import Intercept

# The most rows that the preconditioner draws, and the most of their features.
_SAMPLE_ROWS, _SAMPLE_ENTRIES = 4096, 2**26
# Directions that those rows miss are given this multiple of the curvature of one more row.
_FLOOR = 2.0
# The least ridge on their Gram matrix, as a share of its trace, by the bytes of a float.
# With less, rounding would add coefficients that no training row sees.
_LEAST_RIDGE = {4: 1e-6, 8: 1e-8}
# Steps after which the hinge's preconditioner takes the rows that are then active.
_RENEWAL = 4
# What is left to gain is taken to be what this share of the steps, the latest, gained.
_RECENT = 0.25


class _Preconditioner:
    """The Hessian of a few rows, scaled up to all rows, and inverted by Woodbury's identity."""

    def __init__(self, objective: Objective) -> None:
        samples, self.objective = objective.samples, objective
        n_rows = min(_SAMPLE_ROWS, max(_SAMPLE_ENTRIES // objective.features.width, 1))
        few = samples.subsample(n_rows, objective.task.rng)
        self.part = objective.read(*few)._replace(n_jobs=objective.task.n_jobs)
        self._scale = samples.n_rows / few.n_rows
        gram = feature_gram(objective.features, few.X, objective.dtype, self.part.n_jobs)
        self._gram, self._rounding = gram, _LEAST_RIDGE[gram.itemsize]
        self.trace = self._scale * float(np.max(self.part.weights @ (gram.diagonal() + 1)))
        ridge = self._rounding * float(gram.trace()) + np.finfo(gram.dtype).tiny
        pivots = self._factor(np.arange(len(gram)), np.full(len(gram), ridge)).diagonal()
        # The squared distance of a row's features from the span of the others'.
        self._novelty = float(np.mean(pivots[-len(gram) // 8 :] ** 2))

    def _factor(self, rows: Array, ridge: Array) -> Array:
        gram = self._gram[np.ix_(rows, rows)]
        gram[np.diag_indices_from(gram)] += np.minimum(ridge, np.finfo(gram.dtype).max / 2)
        return scipy.linalg.cholesky(gram.T, lower=True, overwrite_a=True, check_finite=False)

    def update(self, point: Array) -> None:
        """Factorise for the rows that are active at this point."""
        curvatures = self.part.weights.copy()
        if not self.part.is_quadratic and point.any():
            curvatures = self.part.curvatures(self.part.scores(point))
        self._factors = []
        for weights in curvatures:
            if not weights.any():  # any row will do, with a weight that is barely felt
                weights[0] = self.objective.alpha / self._scale
            rows = np.flatnonzero(weights)
            missed = _FLOOR * (self._scale - 1) * np.mean(weights[rows]) * self._novelty
            shift = self.objective.alpha + missed
            shift += self._rounding * self._scale * (weights @ self._gram.diagonal())
            factor = self._factor(rows, shift / (self._scale * weights[rows]))
            self._factors.append((rows, shift, factor))

    def solve(self, gradient: Array) -> Array:
        # The result is a small difference of large terms.
        part, intercept = self.part._replace(dtype=FLOAT64), self.objective.task.intercept
        scores = part.scores(gradient) - gradient[:, -1:]
        duals, shifts, intercepts = np.zeros(scores.shape), *np.zeros((2, len(scores)))
        for k, slope in enumerate(gradient[:, -1]):
            rows, shifts[k], factor = self._factors[k % len(self._factors)]
            right = np.column_stack([scores[k, rows], np.ones(len(rows))])
            a, ones = scipy.linalg.cho_solve((factor, True), right, check_finite=False).T
            curvature = ones.sum() + (intercept is Intercept.PENALISED)
            if intercept is not Intercept.NONE:
                intercepts[k] = (slope - a.sum()) / curvature
            duals[k, rows] = a + intercepts[k] * ones
        coef = (gradient - part.adjoint(duals))[:, :-1]
        return np.column_stack([coef, intercepts]) / shifts[:, None]


def _trial(point: Array, direction: Array, part: Part) -> tuple[float, Array, Array, Array]:
    """The loss, the line, the gradient with its change over the step, and the step's size."""
    scores, change = np.split(part.scores(np.vstack([point, direction])), 2)
    here, there = part.derivatives(scores), part.derivatives(scores + change)
    gradients = part.adjoint(np.vstack([here, there - here]))
    sizes = np.sum(part.weights * change**2, axis=1, keepdims=True)
    return part.loss(scores), part.line(scores, change), gradients, sizes


def _dots(a: Array, b: Array) -> Array:
    return np.sum(a * b, axis=1, keepdims=True)


def _ratio(a: Array, b: Array) -> Array:
    return np.divide(a, b, out=np.zeros(a.shape), where=b > 0)


class ConjugateGradients:
    """A pass searches the line exactly, so the objective never rises. The gradient at its
    minimum is interpolated between two others, which is exact for a regression."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self._preconditioner = objective, _Preconditioner(objective)
        self.point = np.zeros((len(self._preconditioner.part.y), objective.features.width + 1))
        objective.start_penalty(self._preconditioner.trace)

    def steps(self) -> Iterator[float]:
        """Yields an estimate of the error after each step."""
        objective, preconditioner = self.objective, self._preconditioner
        size, gradient = objective.total(partial(loss_and_gradient, self.point))
        preconditioner.update(self.point)
        direction, scale = -preconditioner.solve(gradient), np.ones((len(gradient), 1))
        decrement = size
        gains: list[float] = []
        for step in count(1):
            loss, line, gradients, sizes = objective.total(partial(_trial, self.point, direction))
            lengths = objective.best_lengths(self.point, direction, line)
            gradient, change = np.split(gradients, 2)
            gradient += lengths * change
            change += objective.penalty_gradient(direction)
            self.point = self.point + lengths * direction
            curvatures = _dots(direction, change)
            gains.append(float(np.sum(lengths**2 * np.maximum(curvatures, sizes))))
            recent = sum(gains[-int(np.ceil(_RECENT * len(gains))) :])
            alpha = objective.alpha
            yield objective.relax_penalty(relative_error(max(recent, decrement), loss, size))
            if objective.alpha < alpha or not (objective.task.loss.is_quadratic or step % _RENEWAL):
                preconditioner.update(self.point)
            if objective.alpha < alpha:
                gains.clear()
            gradient += objective.penalty_gradient(self.point)
            descent = -preconditioner.solve(gradient)
            decrement = -float(np.vdot(gradient, descent))
            # Hestenes and Stiefel's weight. The last length is a guess at the next.
            weight = np.maximum(_ratio(-_dots(descent, change), curvatures), 0) * (lengths > 0)
            scale = np.where(lengths > 0, scale * lengths, 1)
            direction = scale * (descent + weight * direction)
