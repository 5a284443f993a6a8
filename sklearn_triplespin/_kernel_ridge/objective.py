"""The primal objective, as sums over passes that keep nothing for each row.

A point has a row for each target: its coefficients, and then its intercept. Gradients and
curvatures are those of half the objective.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._features import FeatureMap
from .._features.products import adjoint, times
from .._utils.finite import require_no_overflow
from .._utils.typing import Array, Data, DType
from .samples import ArraySamples, Encode, Samples
from .task import LEAST_ERROR, Intercept, Task

# Below this share of a Gram matrix's trace, rounding blurs a penalty.
RESOLUTION = 2e-12
# With a weak penalty, the hinge's active rows are found a few at a time. So the penalty starts
# at this share of a row's curvature, and falls by a factor whenever the error is below a bound.
_FIRST_PENALTY, _PENALTY_FACTOR, _PENALTY_ERROR = 1e-2, 10, 0.5
# The step lengths at which a line search learns the exact slope: 16 to an octave.
_LENGTHS = np.append(0, 2 ** (np.arange(-24 * 16, 8 * 16 + 1) / 16))


class Part(NamedTuple):
    """Rows in memory, with their targets and weights as ``Encode`` gives them."""

    X: Data
    y: Array
    weights: Array
    features: FeatureMap
    dtype: DType
    is_quadratic: bool
    n_jobs: int | None

    def scores(self, points: Array) -> Array:
        if not points.any():
            return np.zeros((len(points), self.X.shape[0]))
        coef = points[:, :-1].astype(self.dtype)
        return times(self.features, self.X, coef, self.n_jobs) + points[:, -1:]

    def adjoint(self, values: Array) -> Array:
        """The adjoint of ``scores``."""
        # Weights may lie outside float32's range.
        units = np.abs(values).max(axis=1, keepdims=True) + np.finfo(float).tiny
        coef = adjoint(self.features, self.X, (values / units).astype(self.dtype), self.n_jobs)
        return np.column_stack([coef * units, values.sum(axis=1)])

    def curvatures(self, scores: Array) -> Array:
        """The weights of the rows that are active, and 0 for the rest."""
        return self.weights * (self.is_quadratic | (self.y * scores < 1))

    def derivatives(self, scores: Array) -> Array:
        return self.curvatures(scores) * (scores - self.y)

    def loss(self, scores: Array) -> float:
        return float(np.sum(self.curvatures(scores) * (scores - self.y) ** 2))

    def line(self, scores: Array, change: Array) -> Array:
        """Along a line the slope is ``a + b t`` in pieces. Returns a and b at each of _LENGTHS."""
        terms = self.weights * change * np.array([scores - self.y, change])
        if self.is_quadratic:
            return terms.sum(axis=2, keepdims=True)
        count = len(_LENGTHS) + 1
        kinks = np.divide(self.y - scores, change, out=np.zeros(change.shape), where=change != 0)
        leaves = self.y * change > 0
        places = np.searchsorted(_LENGTHS, kinks) + count * leaves
        sums = [list(map(partial(np.bincount, minlength=2 * count), places, t)) for t in terms]
        entering, leaving = np.split(np.array(sums), 2, axis=2)
        return entering.cumsum(axis=2)[..., :-1] + leaving[..., ::-1].cumsum(axis=2)[..., -2::-1]


def loss_and_gradient(point: Array, part: Part) -> tuple[float, Array]:
    scores = part.scores(point)
    return part.loss(scores), part.adjoint(part.derivatives(scores))


def _add(a: tuple[Any, ...], b: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(x + y for x, y in zip(a, b, strict=True))


def _part(encode: Encode, settings: tuple[Any, ...], X: Data, y: Array, weights: Array) -> Part:
    return Part(X, *encode(y, weights), *settings)


def _on_part(term: Callable[[Part], Any], read: Callable[..., Part], *rows: Any) -> Any:
    return term(read(*rows))


class Objective:
    def __init__(
        self, samples: Samples, encode: Encode, features: FeatureMap, dtype: DType, task: Task
    ) -> None:
        self.samples, self.encode, self.features = samples, encode, features
        self.dtype, self.task = dtype, task
        # The penalty for now, and in the end.
        self.alpha = self._last_alpha = task.alpha

    @property
    def read(self) -> Callable[[Data, Array, Array], Part]:
        # Chunks are read side by side, in threads that are not ours.
        n_jobs = self.task.n_jobs or (None if isinstance(self.samples, ArraySamples) else 1)
        settings = self.features, self.dtype, self.task.loss.is_quadratic, n_jobs
        return partial(_part, self.encode, settings)

    def total(self, term: Callable[[Part], tuple[Any, ...]]) -> tuple[Any, ...]:
        """One pass over the samples."""
        sums = self.samples.reduce(partial(_on_part, term, self.read), _add)
        return tuple(require_no_overflow(np.asarray(value)) for value in sums)

    def penalty_gradient(self, point: Array) -> Array:
        gradient = self.alpha * point
        gradient[:, -1] *= self.task.intercept is Intercept.PENALISED
        return gradient

    def start_penalty(self, trace: float) -> None:
        """``trace`` is that of the weighted Gram matrix of all rows."""
        if not self.task.loss.is_quadratic:
            self._last_alpha = max(self.task.alpha, RESOLUTION * trace)
            self.alpha = max(self._last_alpha, _FIRST_PENALTY * trace / self.samples.n_rows)

    def relax_penalty(self, error: float) -> float:
        """Lower the penalty if the error allows. Returns the error for the final penalty."""
        if self.alpha == self._last_alpha:
            return error
        if error < _PENALTY_ERROR:
            self.alpha = max(self._last_alpha, self.alpha / _PENALTY_FACTOR)
        return max(error, 1.0)

    def best_lengths(self, point: Array, direction: Array, line: Array) -> Array:
        """A column of the steps to the minima, from the total of ``Part.line``."""
        penalty = [np.sum(self.penalty_gradient(v) * direction, axis=1) for v in (point, direction)]
        a, b = line + np.array(penalty)[..., None]
        roots = np.divide(-a, b, out=np.zeros(a.shape), where=b > 0)
        if self.task.loss.is_quadratic:
            return roots
        upper = np.clip(np.sum(a + b * _LENGTHS < 0, axis=1), 1, len(_LENGTHS) - 1)
        ends = np.arange(len(a)), np.array([upper - 1, upper])
        # This is exact unless several kinks lie between the two ends.
        best = np.where(b[ends][1] >= b[ends][0], roots[ends].min(0), roots[ends].max(0))
        return np.clip(best, _LENGTHS[upper - 1], _LENGTHS[upper])[:, None]


def relative_error(distance: float, loss: float, size: float) -> float:
    """From weighted sums of squares: of the predictions' error, the residuals and the targets."""
    return float(distance / max(loss, LEAST_ERROR**2 * size)) ** 0.5 if distance > 0 else 0.0
