"""Newton's method in the primal, with Gram matrices of features by features."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.linalg

from .._optimize.factor import add_gram
from .._utils.arrays import FLOAT32, FLOAT64, spans
from .._utils.typing import Array
from .objective import RESOLUTION, Objective, Part, loss_and_gradient, relative_error
from .task import Intercept

# Features that are made at once, and the entries of the Gram matrices that one pass adds up.
_BATCH_ENTRIES, _GRAM_ENTRIES = 2**22, 2**25
# Eigenvalues below this share of the trace are rounding.
_NOISE = 2e-15


def _batches(part: Part) -> Iterator[tuple[Part, Array]]:
    """A few rows at a time, and their features with a last column of ones."""
    width = part.features.width
    for start, stop in spans(0, part.X.shape[0], max(_BATCH_ENTRIES // (width + len(part.y)), 1)):
        X, Z = part.X[start:stop], np.ones((stop - start, width + 1), part.dtype)
        part.features.write(X, Z[:, :-1], part.n_jobs)
        yield part._replace(X=X, y=part.y[:, start:stop], weights=part.weights[:, start:stop]), Z


def _sizes(part: Part) -> tuple[Array, Array]:
    """Each target's weighted sum of squares, and a trace for each row of the weights."""
    traces = sum(rows.weights @ np.einsum("ij,ij->i", Z, Z) for rows, Z in _batches(part))
    return np.sum(part.weights * part.y**2, axis=1), np.asarray(traces)


def _expansion(point: Array, targets: slice, count: int, part: Part) -> tuple[float, Array, Array]:
    """The loss and gradient of some targets, and the Gram matrices of the first ``count``."""
    weights = np.broadcast_to(part.weights, part.y.shape)
    part = part._replace(y=part.y[targets], weights=weights[targets])
    loss, gradient, width = 0.0, np.zeros(point.shape), point.shape[1]
    grams, coef = np.zeros((count, width, width)), point.astype(part.dtype)
    for rows, Z in _batches(part):
        scores = coef @ Z.T
        # Weights may lie outside float32's range.
        unit = rows.weights.max() or 1.0
        loss += rows.loss(scores)
        gradient += unit * ((rows.derivatives(scores) / unit).astype(Z.dtype) @ Z)
        for gram, curvatures in zip(grams, rows.curvatures(scores), strict=False):
            if (active := np.flatnonzero(curvatures)).size:
                scaled = Z[active]
                scaled *= np.sqrt(curvatures[active, None] / unit).astype(Z.dtype)
                gram += unit * add_gram(scaled).T
    return loss, gradient, grams


def _line(point: Array, direction: Array, part: Part) -> tuple[Array, float]:
    scores, change = np.split(part.scores(np.vstack([point, direction])), 2)
    return part.line(scores, change), np.sum(part.weights * change**2)


def _invert(gram: Array, alpha: float, trace: float) -> Callable[[Array], Array]:
    """Solves with ``gram + alpha I`` for rows, without the directions that rounding decides."""
    if alpha > RESOLUTION * trace / 2:
        gram[np.diag_indices_from(gram)] += alpha
        factor = scipy.linalg.cho_factor(gram, lower=True, overwrite_a=True, check_finite=False)
        return lambda b: scipy.linalg.cho_solve(factor, b.T, check_finite=False).T
    values, vectors = scipy.linalg.eigh(gram, overwrite_a=True, check_finite=False)
    kept = values > _NOISE * trace
    root = vectors[:, kept] / np.sqrt(values[kept] + alpha)
    return lambda b: b @ root @ root.T


def _invert_hessian(gram: Array, alpha: float, intercept: Intercept) -> Callable[[Array], Array]:
    """From an upper triangle. The intercept is eliminated, so a free one is in no norm."""
    sums, total = gram[:-1, -1].copy(), gram[-1, -1] + alpha * (intercept is Intercept.PENALISED)
    share = 1 / total if total and intercept is not Intercept.NONE else 0.0
    centred = np.outer(sums, -share * sums)
    centred += gram[:-1, :-1]
    solve = _invert(centred.T, alpha, gram.diagonal()[:-1].sum())

    def solve_with_intercept(b: Array) -> Array:
        coef = solve(b[:, :-1] - share * b[:, -1:] * sums)
        return np.column_stack([coef, share * (b[:, -1] - coef @ sums)])

    return solve_with_intercept


class Newton:
    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        sizes, traces = objective.total(_sizes)
        self._size, self._shares_weights = sizes.sum(), len(traces) == 1
        self.point = np.zeros((len(sizes), objective.features.width + 1))
        self._shared_solve: Callable[[Array], Array] | None = None
        objective.start_penalty(traces.max())
        if objective.task.alpha < np.finfo(FLOAT32).eps * traces.max():
            objective.dtype = FLOAT64

    def _expansions(self) -> Iterator[tuple[slice, float, Array, list[Callable[[Array], Array]]]]:
        """For groups of targets: the loss, its gradient, and one inverse Hessian or one each."""
        objective, (n_targets, width) = self.objective, self.point.shape
        if self._shared_solve:
            loss, gradient = objective.total(partial(loss_and_gradient, self.point))
            yield slice(None), loss, gradient, [self._shared_solve]
            return
        # At zero, all rows are active.
        shared = self._shares_weights and not self.point.any()
        group = n_targets if shared else max(_GRAM_ENTRIES // width**2, 1)
        for start, stop in spans(0, n_targets, group):
            targets, count = slice(start, stop), 1 if shared else stop - start
            term = partial(_expansion, self.point[targets], targets, count)
            loss, gradient, grams = objective.total(term)
            solves = [_invert_hessian(g, objective.alpha, objective.task.intercept) for g in grams]
            if shared and objective.task.loss.is_quadratic:
                self._shared_solve = solves[0]
            yield targets, loss, gradient, solves

    def _direction(self) -> tuple[Array, float, float]:
        """Newton's step, its squared decrement, and the loss before it."""
        gradient, total = self.objective.penalty_gradient(self.point), 0.0
        direction = np.empty(gradient.shape)
        for targets, loss, loss_gradient, solves in self._expansions():
            total += loss
            gradient[targets] += loss_gradient
            parts = zip(solves, np.split(gradient[targets], len(solves)), strict=True)
            direction[targets] = -np.vstack([solve(part) for solve, part in parts])
        return direction, -float(np.vdot(gradient, direction)), total

    def _refinements(self) -> Iterator[float]:
        """The first step solves a regression. Later ones measure and mend its rounding."""
        self.point, previous = self._direction()[0], np.inf
        while True:
            direction, distance, loss = self._direction()
            if distance < previous:
                self.point = self.point + direction
            yield relative_error(distance, loss, self._size)
            if distance >= previous / 2:
                return
            previous = distance

    def _damped_steps(self) -> Iterator[float]:
        objective, previous = self.objective, np.inf
        rounding = np.finfo(objective.dtype).eps * self._size
        while True:
            (direction, decrement, loss), alpha = self._direction(), objective.alpha
            line, change = objective.total(partial(_line, self.point, direction))
            lengths = objective.best_lengths(self.point, direction, line)
            self.point = self.point + lengths * direction
            # The decrement is blind to the rows that are not active.
            distance = max(decrement, change)
            yield objective.relax_penalty(relative_error(distance, loss, self._size))
            if objective.alpha == alpha and previous <= distance <= rounding:
                return
            previous = distance if objective.alpha == alpha else np.inf

    def steps(self) -> Iterator[float]:
        """Yields the error before each step, and ends where rounding stops all progress."""
        quadratic = self.objective.task.loss.is_quadratic
        return self._refinements() if quadratic else self._damped_steps()
