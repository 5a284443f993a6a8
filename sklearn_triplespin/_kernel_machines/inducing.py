"""Inducing points: a model on the kernel at some of the rows, in time linear in all of them."""

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.linalg

from .._data.samples import ArraySamples, Samples, priority_sample, stack_samples, top_rows
from .._data.targets import Targets
from .._kernels.tiles import ExactKernel, KernelOperator
from .._linalg.factor import Factor, pivoted_cholesky
from .._linalg.products import add_gram, mirror
from .._utils.arrays import FLOAT64, spans
from .._utils.typing import Array, Data, DType
from .basis import FEWEST_INDUCING_POINTS, MOST_INDUCING_POINTS
from .low_rank import ROUNDING, partial_cholesky
from .models import NO_SUPPORT, ExactModel, rows_to_keep
from .task import MachineSolution, Task

# Entries of Z, or scores, that are made at once.
_BATCH_ENTRIES = 2**20
# Rows that the first points are drawn from: for each point, and at least.
_POOL_PER_POINT, _LEAST_POOL = 2, 4096
# The worst-fitted rows that are checked after a fit, and the most fits.
_CHECKED_ROWS, _MOST_FITS = 1024, 4
# More points are added if those rows promise this share of the loss.
_LEAST_GAIN = 2e-3
# A row is added if the points leave more of its diagonal than this share of its ridge.
_LEAST_RESIDUAL = 0.01


class InducingPoints:
    """The Operator Z = K(., centres) L'^-1, where L L' is the kernel among the centres.

    Its columns are features whose products are Nystroem's approximation of the kernel. The factor
    amplifies rounding, so all products are in float64.
    """

    def __init__(self, columns: KernelOperator, factor: Factor) -> None:
        self.columns, self.factor, self.width = columns, factor, columns.width

    def centre_weights(self, W: Array) -> Array:
        """Of the kernel at each centre, given those of the features."""
        return self.factor.half_solve(W.astype(np.float64), transposed=True)

    def times(self, X: Data, W: Array, n_jobs: int | None) -> Array:
        return self.columns.times(X, self.centre_weights(W), n_jobs).astype(W.dtype, copy=False)

    def adjoint(self, X: Data, R: Array, n_jobs: int | None) -> Array:
        sums = self.columns.adjoint(X, R.astype(np.float64), n_jobs)
        return self.factor.half_solve(sums).astype(R.dtype, copy=False)

    def write(self, X: Data, out: Array, n_jobs: int | None) -> Array:
        out[...] = self.factor.half_solve(self.columns.write(X, np.empty(out.shape), n_jobs))
        return out

    def gram(self, X: Data, dtype: DType, n_jobs: int | None) -> Array:
        Z = self.write(X, np.empty((X.shape[0], self.width), dtype), n_jobs)
        return mirror(add_gram(Z.T)).T

    def diagonal(self, X: Data) -> Array:
        batches = spans(0, X.shape[0], max(_BATCH_ENTRIES // self.width, 1))
        features = (self.write(X[a:b], np.empty((b - a, self.width)), 1) for a, b in batches)
        return np.concatenate([np.einsum("nm,nm->n", Z, Z) for Z in features])


def weigh(targets: Targets, samples: ArraySamples) -> Array:
    """The weights of these rows in the problem."""
    return targets.select(np.arange(1)).encode(samples.y, samples.weights)[1]


def _squared_residuals(
    model: ExactModel, intercept: Array, targets: Targets, task: Task, part: ArraySamples
) -> Array:
    """Each row's weighted sum over the targets."""
    squares = np.empty(part.n_rows)
    for start, stop in spans(0, part.n_rows, max(_BATCH_ENTRIES // len(intercept), 1)):
        rows = part.take(slice(start, stop))
        y, weights = targets.encode(rows.y, rows.weights)
        scores = model.scores(rows.X, task.n_jobs) + intercept[:, None]
        residuals = task.loss.evaluate(scores.reshape(1, -1), y.T.ravel()).residuals
        misfits = task.loss.misfits(scores, residuals.reshape(scores.shape), y.T)
        squares[start:stop] = weights * np.sum(misfits**2, axis=0)
    return squares


class InducingFit:
    """It draws points from a sample, and adds any that the fit then shows to be missing.

    A sample misses rare clusters and far rows. Where they matter, they are the worst fitted.
    """

    def __init__(self, samples: Samples, targets: Targets, kernel: ExactKernel, task: Task) -> None:
        self.samples, self.targets, self.kernel, self.task = samples, targets, kernel, task

    def draw(self, most: int, enough: float, n_rows: int) -> None:
        """Up to ``most`` points, until they leave ``enough`` of a row's diagonal. They are among
        the ``n_rows`` whose Hessian stands for all, so that misses none of their directions."""
        task, n_pool = self.task, max(_POOL_PER_POINT * most, _LEAST_POOL)
        seed, weights = task.rng.randint(2**31 - 1), partial(weigh, self.targets)
        self.subsample = priority_sample(self.samples, weights, max(n_rows, n_pool), seed)
        pool = self.subsample.take(slice(n_pool))
        found = partial_cholesky(
            self.kernel, pool.X, most, enough, task.rng, task.n_jobs, FEWEST_INDUCING_POINTS
        )
        self.rounding, pivots, lower = found.rounding, found.pivots, found.root[:, found.pivots].T
        if not pivots.size:  # the kernel is 0
            pivots, lower = np.arange(1), np.ones((1, 1))
        self._set_points(pool.take(pivots), lower)

    def _set_points(self, rows: ArraySamples, lower: Array) -> None:
        centres = self.kernel.operator(rows_to_keep(rows.X, np.arange(rows.n_rows)))
        self.rows, self.points = rows, InducingPoints(centres, Factor(np.asfortranarray(lower)))

    def _add_points(self, model: ExactModel, intercept: Array) -> bool:
        """Returns whether there were any worth adding."""
        task, points, room = self.task, self.points, MOST_INDUCING_POINTS - self.points.width
        if room <= 0:
            return False
        key = partial(_squared_residuals, model, intercept, self.targets, task)
        worst = top_rows(self.samples, key, _CHECKED_ROWS)
        if not worst.keys.size:
            return False
        X, ridge = worst.samples.X, task.alphas.min() / weigh(self.targets, worst.samples)
        Z = points.write(X, np.empty((X.shape[0], points.width)), task.n_jobs)
        gram = self.kernel.gram(X, FLOAT64, task.n_jobs)
        rounding = max(self.rounding, ROUNDING * float(gram.diagonal().max()))
        gram -= Z @ Z.T
        left = np.where(gram.diagonal() > rounding, gram.diagonal(), 0)
        # With a point of its own, a row's residual would shrink by the share on the right.
        if worst.keys @ (left / (left + ridge)) <= _LEAST_GAIN * worst.total:
            return False
        factor, kept = pivoted_cholesky(gram, max(_LEAST_RESIDUAL * ridge.min(), rounding))
        kept = kept[:room]
        lower = scipy.linalg.block_diag(points.factor.lower, factor.lower[:room, :room])
        lower[points.width :, : points.width] = Z[kept]
        added = worst.samples.take(kept)
        self._set_points(stack_samples([self.rows, added]), lower)
        self.subsample = stack_samples([self.subsample, added])
        return bool(kept.size)

    def fit(
        self, solve: Callable[[InducingPoints, ArraySamples], MachineSolution]
    ) -> tuple[ExactModel, MachineSolution]:
        """``solve`` takes the operator, and the rows whose Hessian stands for all."""
        for n_fits in range(1, _MOST_FITS + 1):
            found = solve(self.points, self.subsample)
            coef = np.ascontiguousarray(self.points.centre_weights(found.coef))
            model = ExactModel(self.points.columns, coef, NO_SUPPORT)
            if n_fits == _MOST_FITS or not self._add_points(model, found.intercept):
                break
        is_lost = self.rounding > self.task.alphas.min() * self.samples.n_rows
        return model, found._replace(is_ill_conditioned=found.is_ill_conditioned or is_lost)
