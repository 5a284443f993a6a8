"""Fits a kernel machine: looks at a few rows, asks for a plan, and runs its solver."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._backend import current_backend
from .._data.samples import ArraySamples, Samples
from .._data.targets import Encode
from .._features import FeatureMap, Sampler
from .._kernels.exact import exact_kernel
from .._kernels.parse import Kernel
from .._utils.arrays import FLOAT64, canonical_rows, float_type
from .._utils.typing import Array, Data, DType
from .blocks import FeatureDescent, KernelDescent
from .direct import solve_directly
from .dual import Dual
from .models import ExactModel, FeatureModel, LinearModel, Model
from .plan import (
    AUTO_WIDTH,
    Basis,
    Conditioning,
    MachinePlan,
    Shape,
    choose_plan,
    prefers_columns,
    prefers_exact,
)
from .primal import Design, solve_primal
from .task import Intercept, MachineSolution, Route, Task

# Rows that show the data's sparsity, weights and kernel, and those whose features are made.
_SAMPLE_ROWS, _FEATURE_ROWS = 64, 8
# Takes the place of ``choose_plan``.
Planner = Callable[..., MachinePlan]


def _rows_to_keep(X: Data, kept: Array) -> Data:
    """A copy of these rows, as floats."""
    rows = X[kept]
    if isinstance(rows, np.ndarray):
        return np.ascontiguousarray(rows, float_type(X))
    return canonical_rows(rows, 0, len(kept), float_type(X))


def _median_variance(sample: Data) -> float:
    """Among the columns that vary, or 0."""
    if not isinstance(sample, np.ndarray):
        sample = sample[:, np.unique(sample.indices)].toarray()
    variances = np.var(sample - sample[0].astype(np.float64), axis=0)
    return float(np.median(variances[variances > 0])) if variances.any() else 0.0


class MachineFitter:
    def __init__(
        self,
        samples: Samples,
        encode: Encode,
        kernel: Kernel,
        task: Task,
        planner: Planner = choose_plan,
    ) -> None:
        self.samples, self.encode, self.kernel, self.task = samples, encode, kernel, task
        self.planner, self.costs = planner, current_backend().costs
        # A generator of its own, so that the features are those of the user's seed.
        few = samples.subsample(_SAMPLE_ROWS, np.random.RandomState(0))
        if few.weights.any():  # a row without weight may hold anything
            few = few.take(np.flatnonzero(few.weights))
        self.sample, self.exact = few.X, exact_kernel(kernel, few.X)
        self.largest_weight = max(encode(few.y, few.weights)[1].max(), 1 / samples.n_rows)
        self.shape = Shape(
            n_rows=samples.n_rows,
            n_columns=few.X.shape[1],
            dtype=float_type(samples.X),
            in_memory=isinstance(samples, ArraySamples),
            entry_cost=self.exact.entry_cost,
        )

    def fit(
        self, n_components: int | str | None, sampler: Sampler
    ) -> tuple[Model, MachineSolution]:
        """``n_components`` counts random features. None is the exact kernel, and "auto" chooses."""
        if isinstance(n_components, int):
            return self._fit_features(sampler.draw(self.kernel, n_components))
        if self.kernel.kernel == "linear":
            conditioning = self._conditioning(self._sample_gram)
            if prefers_columns(self.shape, conditioning, self.task, self.costs):
                return self._fit_columns(conditioning)
        is_optional = n_components is not None and self.kernel.has_features
        if is_optional and not (self.task.has_dual and prefers_exact(self.shape, self.costs)):
            return self._fit_features(sampler.draw(self.kernel, AUTO_WIDTH))
        if not self.task.has_dual:
            raise ValueError("This loss cannot be fitted on the exact kernel. Use random features.")
        return self._fit_exactly()

    @cached_property
    def _sample_gram(self) -> Array:
        return self.exact.gram(self.sample, FLOAT64, 1)

    def _conditioning(self, gram: Array) -> Conditioning:
        diagonal = float(gram.diagonal().mean())
        contrast = 1 - float(gram.mean()) / diagonal if diagonal else 0.0
        spread = np.inf
        if self.kernel.kernel == "linear" and (median := np.median(np.linalg.eigvalsh(gram))) > 0:
            spread = diagonal / median
        if self.task.intercept is Intercept.PENALISED:
            diagonal = max(diagonal, 1)
        condition = diagonal * self.largest_weight / self.task.alphas.min()
        return Conditioning(condition, contrast, spread)

    def _plan(self, basis: Basis, width: int, conditioning: Conditioning) -> MachinePlan:
        return self.planner(basis, width, self.shape, conditioning, self.task, self.costs)

    def _model_dtype(self, conditioning: Conditioning) -> DType:
        return self.shape.dtype if conditioning.is_benign else FLOAT64

    def _dual(self, sample_gram: Array) -> tuple[Data, Dual]:
        """The rows that have weight, in memory, and their problem."""
        samples = self.samples.subsample(self.samples.n_rows, self.task.rng)
        X, (targets, weights) = samples.X, self.encode(samples.y, samples.weights)
        if not weights.all():
            kept = np.flatnonzero(weights)
            X, targets, weights = X[kept], targets[kept], weights[kept]
        diagonal = float(sample_gram.diagonal().mean())
        return X, Dual(np.ascontiguousarray(targets.T), weights, self.task, diagonal)

    def _fit_columns(self, conditioning: Conditioning) -> tuple[Model, MachineSolution]:
        plan = self._plan(Basis.COLUMNS, self.shape.n_columns, conditioning)
        design = Design(None, self.sample, _median_variance(self.sample))
        found = solve_primal(self.samples, self.encode, design, self.task, plan)
        return LinearModel(np.ascontiguousarray(found.coef)), found

    def _fit_exactly(self) -> tuple[Model, MachineSolution]:
        task, kernel, (X, dual) = self.task, self.exact, self._dual(self._sample_gram)
        conditioning = self._conditioning(self._sample_gram)
        conditioning = conditioning._replace(suits_float32=kernel.suits_float32(X))
        self.shape = self.shape._replace(n_rows=X.shape[0])
        plan = self._plan(Basis.KERNEL, X.shape[0], conditioning)
        if plan.route is Route.DIRECT:
            found = solve_directly(kernel.gram(X, FLOAT64, task.n_jobs), dual)
        else:
            operator = kernel.operator(X)
            found = KernelDescent(operator, operator, X, dual, plan).solve(conditioning.condition)
        kept = np.flatnonzero(found.coef.any(axis=0))
        kept = kept if kept.size else np.arange(1)
        coef = np.ascontiguousarray(found.coef[:, kept], self._model_dtype(conditioning))
        return ExactModel(kernel.operator(_rows_to_keep(X, kept)), coef), found

    def _fit_features(self, features: FeatureMap) -> tuple[Model, MachineSolution]:
        features.prepare(self.samples.X, self.task.n_jobs)
        few = self.sample[:_FEATURE_ROWS]
        Z = features.write(few, np.empty((few.shape[0], features.width)), 1)
        gram = np.einsum("im,jm->ij", Z, Z)  # not by BLAS, whose threads would spin beside ours
        conditioning = self._conditioning(gram)
        plan = self._plan(Basis.FEATURES, features.width, conditioning)
        if plan.route in (Route.DIRECT, Route.BLOCKS):
            found = self._solve_dual_on_features(features, gram, plan)
        else:
            design = Design(features, self.sample, float(Z.var(axis=0).mean()))
            found = solve_primal(self.samples, self.encode, design, self.task, plan)
        coef = np.ascontiguousarray(found.coef, self._model_dtype(conditioning))
        return FeatureModel(features, coef), found

    def _solve_dual_on_features(
        self, features: FeatureMap, gram: Array, plan: MachinePlan
    ) -> MachineSolution:
        task, (X, dual) = self.task, self._dual(gram)
        if plan.route is Route.DIRECT:
            found = solve_directly(features.gram(X, FLOAT64, task.n_jobs), dual)
            return found._replace(coef=features.adjoint(X, found.coef, task.n_jobs))
        block_operator = self.exact.operator(self.sample) if plan.kernel_for_blocks else features
        return FeatureDescent(features, block_operator, X, dual, plan).solve()
