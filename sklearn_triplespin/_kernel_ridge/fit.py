"""Chooses between the exact kernel and random features, and then a solver."""

from collections.abc import Callable
from functools import partial

import numpy as np

from .._backend import current_backend
from .._features import FeatureMap, Sampler
from .._features.products import adjoint
from .._structured import block_size
from .._utils.arrays import FLOAT32, FLOAT64, canonical_rows, float_type
from .._utils.typing import Array, Data, DType
from . import exact, features
from .direct import solve_directly
from .dual import Dual
from .kernels import exact_kernel
from .models import ExactModel, FeatureModel, Model
from .pairwise import Kernel, has_features, identity_features
from .primal import MAX_GRAM_WIDTH, solve_primal
from .samples import ArraySamples, Encode, Samples
from .task import Intercept, Solution, Task

# The features of n_components="auto". On Fashion-MNIST, twice as many gain 0.003 at most.
AUTO_WIDTH = 32768
# The exact kernel is more accurate, so it is taken while it costs up to this many times as much
# as features; on data of up to _NARROW features, where features are far less accurate, more.
_EXACT_ALLOWANCE, _NARROW_ALLOWANCE, _NARROW = 2, 16, 32
# Up to so many rows, a regression is solved from its whole Gram matrix, of up to 128 MiB.
_DIRECT_ROWS = 4096
# Seconds that such a matrix may take, if features would be quicker.
_DIRECT_SECONDS = 2.0
# Up to so many columns, the linear kernel takes them as features. Their identity takes 4 MiB.
_MOST_OWN_COLUMNS = 1024
# The most features that are held at once, to multiply a block of them by itself.
_BLOCK_ENTRIES = 2**25
# The kernel stands in for a block's Gram matrix if there are this many features for each row.
_FEATURES_PER_ROW = 4
# float32 will do above this tol, and above this ratio of the ridge to the kernel's diagonal.
_SINGLE_TOL, _SINGLE_RIDGE = 1e-3, 1e-3
# Stands for a weight of 0, as a share of the largest.
_LEAST_WEIGHT = 1e-30
# Gram matrices that the primal solver builds for each target of a hinge.
_HINGE_GRAMS = 3
# Passes of the dual solver for each digit of tol.
_PASSES_PER_DIGIT = 4
# Rows that show the data's sparsity and weights, and the size of the features' kernel.
_SAMPLE_ROWS, _DIAGONAL_ROWS = 64, 4


def _dual(y: Array, weights: Array, task: Task) -> Dual:
    ridge = task.alpha / np.maximum(weights, _LEAST_WEIGHT * weights.max())
    return Dual(y, ridge, task)


def _solve_small(gram: Array, y: Array, weights: Array, task: Task) -> Solution:
    """From the whole Gram matrix, which is overwritten."""
    if task.intercept is not Intercept.FREE:
        return solve_directly(gram, _dual(y, weights, task), task)
    # Centring the features and the targets takes a free intercept out of the problem.
    shares = weights[0] / weights[0].sum()
    kernel_means, means = gram @ shares, y @ shares
    gram -= kernel_means
    gram -= (kernel_means - kernel_means @ shares)[:, None]
    found = solve_directly(gram, _dual(y - means[:, None], weights, task), task)
    coef = found.coef - found.coef.sum(axis=1, keepdims=True) * shares
    return found._replace(coef=coef, intercept=means - coef @ kernel_means)


def _solve_in_blocks(
    solve: Callable[[Dual], Solution], y: Array, weights: Array, task: Task
) -> Solution:
    if task.intercept is not Intercept.FREE:
        return solve(_dual(y, weights, task))
    # A free intercept b asks that the dual variables sum to 0. They are linear in y - b, so a
    # target of ones beside the others gives them for every b.
    K, means = len(y), y @ weights[0] / weights[0].sum()
    targets = np.vstack([y - means[:, None], np.ones(weights.shape)])
    dual = _dual(targets, weights if len(weights) == 1 else np.vstack([weights] * 2), task)
    found, sums = solve(dual), dual.a.sum(axis=1)
    shifts = np.divide(sums[:K], sums[K:], out=np.zeros(K), where=sums[K:] > 0)
    coef = found.coef[:K] - shifts[:, None] * found.coef[K:]
    return found._replace(coef=coef, intercept=means + shifts)


def _rows_to_keep(X: Data, kept: Array) -> Data:
    """A copy of these rows, as floats."""
    rows = X[kept]
    if isinstance(rows, np.ndarray):
        return np.ascontiguousarray(rows, float_type(X))
    return canonical_rows(rows, 0, len(kept), float_type(X))


class Fitter:
    def __init__(self, samples: Samples, encode: Encode, kernel: Kernel, task: Task) -> None:
        self.samples, self.encode, self.kernel, self.task = samples, encode, kernel, task
        self.costs = current_backend().costs
        # A generator of its own, so that the features are those of the user's seed.
        few = samples.subsample(_SAMPLE_ROWS, np.random.RandomState(0))
        y, weights = encode(few.y, few.weights)
        self.n_targets, self.weight, self.sample = len(y), float(weights.max()), few.X
        self.exact = exact_kernel(kernel, few.X)

    def fit(self, n_components: int | str | None, sampler: Sampler) -> tuple[Model, Solution]:
        """``n_components`` counts random features. None is the exact kernel, and "auto" chooses."""
        if isinstance(n_components, int):
            return self._fit_features(self.kernel.draw(n_components, sampler))
        if self._prefers_own_columns():
            return self._fit_features(identity_features(self.sample.shape[1]))
        if n_components is None or self._prefers_exact():
            return self._fit_exactly()
        return self._fit_features(self.kernel.draw(AUTO_WIDTH, sampler))

    def _fit_features(self, feature_map: FeatureMap) -> tuple[Model, Solution]:
        feature_map.prepare(self.samples.X, self.task.n_jobs)
        few = self.sample[:_DIAGONAL_ROWS]
        Z = feature_map.write(few, np.empty((few.shape[0], feature_map.width)), 1)
        stable = self._is_well_conditioned(float(np.sum(Z**2) / len(Z)))
        single = stable and float_type(self.samples.X) == FLOAT32
        dtype = FLOAT32 if single and self.task.tol >= _SINGLE_TOL else FLOAT64
        found = self._solve_on_features(feature_map, dtype, stable)
        return FeatureModel(feature_map, found.coef.astype(FLOAT32 if single else FLOAT64)), found

    def _prefers_own_columns(self) -> bool:
        """The columns of X are exact features of the linear kernel."""
        narrow = self.sample.shape[1] <= _MOST_OWN_COLUMNS
        return self.kernel.kernel == "linear" and narrow and not self._is_small(self.samples.n_rows)

    def _feature_row_cost(self) -> float:
        """Seconds for one row's features: those of wide rows cost a whole block at least."""
        n = block_size(self.sample.shape[1])
        block = 3 * n * np.log2(n) * float_type(self.sample).itemsize * self.costs.butterfly_byte
        return float(AUTO_WIDTH * self.costs.feature_entry + block)

    def _prefers_exact(self) -> bool:
        n, d = self.samples.n_rows, self.sample.shape[1]
        if not has_features(self.kernel, d):
            return True
        allowance = _NARROW_ALLOWANCE if d <= _NARROW else _EXACT_ALLOWANCE
        seconds = n * self.exact.entry_cost
        affordable = seconds <= allowance * 2 * self._feature_row_cost()
        return affordable or (n <= _DIRECT_ROWS and n * seconds <= _DIRECT_SECONDS)

    def _is_well_conditioned(self, diagonal: float) -> bool:
        return self.task.alpha >= _SINGLE_RIDGE * diagonal * self.weight

    def _in_memory(self) -> tuple[Data, Array, Array]:
        """The rows that have weight, their targets and their weights."""
        samples = self.samples.subsample(self.samples.n_rows, self.task.rng)
        y, weights = self.encode(samples.y, samples.weights)
        if (kept := weights.any(axis=0)).all():
            return samples.X, y, weights
        return samples.X[np.flatnonzero(kept)], y[:, kept], weights[:, kept]

    def _is_small(self, n_rows: int) -> bool:
        return n_rows <= (_DIRECT_ROWS if self.task.loss.is_quadratic else exact.HINGE_BLOCK_ROWS)

    def _fit_exactly(self) -> tuple[Model, Solution]:
        (X, y, weights), task, kernel = self._in_memory(), self.task, self.exact
        diagonal = float(kernel.gram(self.sample, FLOAT64, 1).diagonal().mean())
        single = self._is_well_conditioned(diagonal) and kernel.suits_float32(X)
        if self._is_small(X.shape[0]):
            found = _solve_small(kernel.gram(X, FLOAT64, task.n_jobs), y, weights, task)
        else:
            weakness = diagonal * self.weight / task.alpha
            dtype = FLOAT32 if single and task.tol >= _SINGLE_TOL else FLOAT64
            solve = partial(exact.solve_exactly, kernel, X, dtype, task=task, weakness=weakness)
            found = _solve_in_blocks(solve, y, weights, task)
        kept = np.flatnonzero(found.coef.any(axis=0))
        kept = kept if kept.size else np.arange(1)
        coef = np.ascontiguousarray(found.coef[:, kept], float_type(X) if single else FLOAT64)
        return ExactModel(kernel, _rows_to_keep(X, kept), coef), found

    def _prefers_primal(self, width: int, stable: bool) -> bool:
        """The primal solver factorises an array of features by features."""
        n, costs, task = self.samples.n_rows, self.costs, self.task
        if not isinstance(self.samples, ArraySamples):  # blocks would have to take turns
            return True
        if width > min(MAX_GRAM_WIDTH, n):
            return False
        n_grams = 1 if task.loss.is_quadratic else _HINGE_GRAMS * self.n_targets
        primal = n_grams * (n + width / 3) * width**2 * costs.gram_flop / 2
        passes = _PASSES_PER_DIGIT * np.log10(1 + 1 / max(task.tol, 1e-16))
        block = features.BLOCK_ROWS * (width + features.BLOCK_ROWS) * costs.gram_flop / 2
        dual = passes * n * (2 * width * costs.feature_entry + block)
        return not stable or primal < dual

    def _solve_on_features(self, feature_map: FeatureMap, dtype: DType, stable: bool) -> Solution:
        task, width = self.task, feature_map.width
        if self._prefers_primal(width, stable):
            return solve_primal(self.samples, self.encode, feature_map, dtype, task)
        X, y, weights = self._in_memory()
        if self._is_small(X.shape[0]) and X.shape[0] * width <= _BLOCK_ENTRIES:
            gram = features.feature_gram(feature_map, X, FLOAT64, task.n_jobs)
            found = _solve_small(gram, y, weights, task)
            return found._replace(coef=adjoint(feature_map, X, found.coef, task.n_jobs))
        gram_of = self._block_gram(feature_map, dtype, stable)
        solve = partial(features.solve_on_features, feature_map, X, gram_of, dtype, task=task)
        return _solve_in_blocks(solve, y, weights, task)

    def _block_gram(
        self, feature_map: FeatureMap, dtype: DType, stable: bool
    ) -> Callable[[Data], Array]:
        """The features' own Gram matrix, or the exact kernel's where that is close and cheaper."""
        width, n_jobs = feature_map.width, self.task.n_jobs
        close = stable and width >= _FEATURES_PER_ROW * features.BLOCK_ROWS
        cheaper = self.exact.entry_cost < width * self.costs.gram_flop / 2
        if (
            close and cheaper
        ) or width * features.BLOCK_ROWS * features.MOST_GROWTH > _BLOCK_ENTRIES:
            return partial(self.exact.gram, dtype=dtype, n_jobs=n_jobs)
        return partial(features.feature_gram, feature_map, dtype=dtype, n_jobs=n_jobs)
