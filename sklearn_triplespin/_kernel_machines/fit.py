"""Fits a kernel machine: looks at a few rows, asks for a plan, and runs its solver."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._backend import current_backend
from .._data.samples import ArraySamples, Samples, priority_sample
from .._data.targets import Targets
from .._features import FeatureMap, Sampler
from .._kernels.exact import exact_kernel
from .._kernels.parse import Kernel
from .._utils.arrays import FLOAT64, float_type
from .._utils.typing import Array, Data, DType
from .basis import (
    AUTO_WIDTH,
    FEWEST_INDUCING_POINTS,
    BasisChoice,
    choose_basis,
    enough_residual,
    is_quick_exactly,
    is_too_slow_to_measure,
    prefers_columns,
    without_constant_columns,
)
from .blocks import FeatureDescent, KernelDescent
from .conjugate import solve_by_conjugate_gradients
from .direct import solve_directly
from .dual import Dual
from .inducing import InducingFit, InducingPoints, weigh
from .intercept import settle_intercept
from .low_rank import partial_cholesky
from .models import ExactModel, FeatureModel, LinearModel, Model, SupportRows, rows_to_keep
from .plan import Basis, Conditioning, Decay, MachinePlan, Shape, choose_plan, inducing_sample_rows
from .primal import Design, solve_primal
from .task import Intercept, MachineSolution, Route, Task, solve_in_groups

# Rows that show the data's sparsity, weights and kernel, and those whose features are made.
_SAMPLE_ROWS, _FEATURE_ROWS = 64, 8
# Rows, and inducing points among them, that show how the kernel's spectrum decays.
_PROBE_ROWS, _PROBE_RANK = 2048, 512
# Rows that show a hinge's share of support vectors; the least ridge as a share of the diagonal,
# which keeps that quick; and the most targets for which it is tried.
_TRIAL_ROWS, _TRIAL_RIDGE, _TRIAL_TARGETS = 1024, 0.1, 32
# A rough solution shows it.
_TRIAL_TOL = 30.0
# Rows without weight are dropped at once if they are this share of all.
_MANY_WEIGHTLESS = 0.25


class Strategy(NamedTuple):
    """How to fit. The tests give one, to take small data down the routes of large data."""

    # In place of the one that ``n_components`` leads to.
    choice: BasisChoice | None = None
    choose_plan: Callable[..., MachinePlan] = choose_plan


def _median_variance(sample: Data) -> float:
    """Among the columns that vary, or 0."""
    if not isinstance(sample, np.ndarray):
        sample = sample[:, np.unique(sample.indices)].toarray()
    variances = np.var(sample - sample[0].astype(np.float64), axis=0)
    return float(np.median(variances[variances > 0])) if variances.any() else 0.0


def _with_weight(samples: ArraySamples) -> ArraySamples:
    """A row without weight may hold anything."""
    if samples.weights.all() or not samples.weights.any():
        return samples
    return samples.take(np.flatnonzero(samples.weights))


def _count_varying(X: Data) -> int:
    """Columns. Those of sparse rows cost nothing where they are empty, so all count."""
    if not isinstance(X, np.ndarray):
        return int(X.shape[1])
    return max(int(np.count_nonzero(X.max(axis=0) > X.min(axis=0))), 1)


def _dual(samples: ArraySamples, targets: Targets, task: Task, sample_gram: Array) -> Dual:
    y, weights = targets.encode(samples.y, samples.weights)
    return Dual(np.ascontiguousarray(y.T), weights, task, float(sample_gram.diagonal().mean()))


class MachineFitter:
    def __init__(
        self, samples: Samples, targets: Targets, kernel: Kernel, task: Task, strategy: Strategy
    ) -> None:
        # The numbers of the rows that are left, if some were dropped.
        self.row_numbers: Array | None = None
        if isinstance(samples, ArraySamples) and np.mean(samples.weights == 0) > _MANY_WEIGHTLESS:
            self.row_numbers, samples = np.flatnonzero(samples.weights), _with_weight(samples)
        self.samples, self.targets, self.kernel, self.task = samples, targets, kernel, task
        self.strategy, self.costs = strategy, current_backend().costs
        # A generator of its own, so that the features are those of the user's seed.
        few = _with_weight(samples.subsample(_SAMPLE_ROWS, np.random.RandomState(0)))
        self.sample, self.exact = few.X, exact_kernel(kernel, few.X)
        self.largest_weight = max(targets.encode(few.y, few.weights)[1].max(), 1 / samples.n_rows)
        self.decay = Decay()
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
        self.choice = self.strategy.choice or self._choose(n_components)
        match self.choice.basis:
            case Basis.FEATURES:
                model, found = self._fit_features(sampler.draw(self.kernel, self.choice.width))
            case Basis.COLUMNS:
                model, found = self._fit_columns()
            case Basis.INDUCING_POINTS:
                model, found = self._fit_inducing_points(self.choice.width)
            case _:  # its solvers have all the scores, and settle the intercept themselves
                return self._fit_exactly()
        if self.task.loss.has_corners and self.task.intercept is Intercept.FREE:
            best = settle_intercept(self.samples, self.targets, self.task, model, found.intercept)
            found = found._replace(intercept=best)
        return model, found

    def _choose(self, n_components: int | str | None) -> BasisChoice:
        if isinstance(n_components, int):
            return BasisChoice(Basis.FEATURES, "n_components asks for them", n_components)
        may_draw = n_components is not None and self.kernel.has_features
        is_slow = is_too_slow_to_measure(self.shape, _PROBE_ROWS * _PROBE_RANK)
        if may_draw and is_slow and self.kernel.kernel != "linear":
            return BasisChoice(Basis.FEATURES, "the kernel's entries are slow", AUTO_WIDTH)
        facts = self.shape, self._conditioning(self._sample_gram), self.task, self.costs
        if self.kernel.kernel == "linear" and prefers_columns(*facts):
            return BasisChoice(Basis.COLUMNS, "the kernel is linear")
        if n_components is None:
            return BasisChoice(Basis.KERNEL, "n_components asks for it")
        if self.task.has_dual and is_quick_exactly(*facts):
            return BasisChoice(Basis.KERNEL, "it is quick on so few rows")
        probe = priority_sample(self.samples, partial(weigh, self.targets), _PROBE_ROWS, seed=0)
        if probe.n_rows < min(_PROBE_ROWS, self.shape.n_rows) and self.task.has_dual:
            return BasisChoice(Basis.KERNEL, "few rows have weight")
        self.decay = self._measure_decay(probe.X)
        self.shape = self.shape._replace(support_share=self._support_share(probe))
        shape = without_constant_columns(self.shape, _count_varying(probe.X), self.costs)
        conditioning = self._conditioning(self._sample_gram)
        return choose_basis(shape, conditioning, self.task, self.costs, self.kernel.has_features)

    def _measure_decay(self, probe: Data) -> Decay:
        task, rng = self.task, np.random.RandomState(0)
        diagonal = self._diagonal
        enough = enough_residual(self._conditioning(self._sample_gram), task) * diagonal
        rank = min(_PROBE_RANK, -(-probe.shape[0] // 4))
        found = partial_cholesky(self.exact, probe, rank, enough, rng, task.n_jobs)
        ranks, residuals = found.ranks, np.maximum(found.residuals, np.finfo(float).tiny)
        if residuals[-1] <= found.rounding:  # more points would add nothing that can be computed
            return Decay(max(ranks[-1], 1), found.rounding / diagonal)
        middle, power = len(ranks) // 2, 0.0
        if ranks[-1] > ranks[middle] > 0:
            power = np.log(residuals[middle] / residuals[-1]) / np.log(ranks[-1] / ranks[middle])
        few, others = probe[: 2 * _SAMPLE_ROWS], probe[-(probe.shape[0] // 2 or 1) :]
        entries = np.empty((few.shape[0], others.shape[0]))
        self.exact.operator(others).write(few, entries, task.n_jobs)
        mean_square = max(float(np.mean((entries / diagonal) ** 2)), np.finfo(float).tiny)
        return Decay(max(ranks[-1], 1), residuals[-1] / diagonal, power, mean_square)

    def _support_share(self, probe: ArraySamples) -> float:
        """Of the rows whose dual variables are not all 0. Only those cost a pass anything."""
        task = self.task
        if task.loss.is_quadratic or not task.has_dual or len(task.alphas) > _TRIAL_TARGETS:
            return 1.0
        few = probe.take(slice(_TRIAL_ROWS))
        y, weights = self.targets.encode(few.y, few.weights)
        alphas = np.maximum(task.alphas * self.shape.n_rows, _TRIAL_RIDGE * self._diagonal)
        trial = task._replace(alphas=alphas / few.n_rows, tol=_TRIAL_TOL, max_iter=1, verbose=False)
        dual = Dual(np.ascontiguousarray(y.T), weights / weights.sum(), trial, self._diagonal)
        found = solve_directly(self.exact.gram(few.X, FLOAT64, task.n_jobs), dual)
        return float(found.coef.any(axis=0).mean())

    @property
    def _diagonal(self) -> float:
        return float(self._sample_gram.diagonal().mean()) or 1.0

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
        return Conditioning(
            max(condition, np.finfo(float).tiny), contrast, spread, decay=self.decay
        )

    def _plan(self, width: int, conditioning: Conditioning) -> MachinePlan:
        basis, facts = self.choice.basis, (self.shape, conditioning, self.task, self.costs)
        plan = self.strategy.choose_plan(basis, width, *facts)
        if self.task.verbose:
            print(f"Using {basis.value} ({width} in all), because {self.choice.reason}.")
            print(f"Solving by {plan.route.value} in {plan.dtype}.", flush=True)
        return plan

    def _model_dtype(self, conditioning: Conditioning) -> DType:
        return self.shape.dtype if conditioning.is_benign else FLOAT64

    def _in_groups(
        self, solve: Callable[[Targets, Task], MachineSolution], plan: MachinePlan, dtype: DType
    ) -> MachineSolution:
        """Some targets at a time, so that many take little more memory than their model."""
        by_alpha = np.argsort(self.task.alphas, kind="stable")
        groups = np.array_split(by_alpha, -(-len(by_alpha) // plan.group_size))
        return solve_in_groups(
            lambda group: solve(self.targets.select(group), self.task.select(group)), groups, dtype
        )

    def _solve_primal(self, design: Design, plan: MachinePlan, dtype: DType) -> MachineSolution:
        def solve(targets: Targets, task: Task) -> MachineSolution:
            return solve_primal(self.samples, targets, design, task, plan)

        return self._in_groups(solve, plan, dtype)

    def _gather(self) -> tuple[ArraySamples, Array]:
        """The rows that have weight, in memory, and their numbers among those that were given."""
        samples = self.samples.subsample(self.samples.n_rows, self.task.rng)
        kept = np.flatnonzero(weigh(self.targets, samples))
        numbers = kept if self.row_numbers is None else self.row_numbers[kept]
        return samples if len(kept) == samples.n_rows else samples.take(kept), numbers

    def _fit_columns(self) -> tuple[Model, MachineSolution]:
        plan = self._plan(self.shape.n_columns, self._conditioning(self._sample_gram))
        design = Design(None, self.sample, _median_variance(self.sample))
        found = self._solve_primal(design, plan, FLOAT64)
        return LinearModel(found.coef), found

    def _fit_exactly(self) -> tuple[Model, MachineSolution]:
        if not self.task.has_dual:
            raise ValueError("This loss cannot be fitted on the exact kernel. Use random features.")
        kernel, (samples, numbers) = self.exact, self._gather()
        X, conditioning = samples.X, self._conditioning(self._sample_gram)
        conditioning = conditioning._replace(suits_float32=kernel.suits_float32(X))
        self.shape = self.shape._replace(n_rows=samples.n_rows, in_memory=True)
        plan = self._plan(samples.n_rows, conditioning)

        def solve(targets: Targets, task: Task) -> MachineSolution:
            dual = _dual(samples, targets, task, self._sample_gram)
            if plan.route is Route.DIRECT:
                return solve_directly(kernel.gram(X, FLOAT64, task.n_jobs), dual)
            if plan.route is Route.CONJUGATE_GRADIENTS:
                return solve_by_conjugate_gradients(kernel, X, dual, plan)
            operator = kernel.operator(X)
            return KernelDescent(operator, operator, X, dual, plan).solve(conditioning.condition)

        found = self._in_groups(solve, plan, self._model_dtype(conditioning))
        kept = np.flatnonzero(found.coef.any(axis=0))
        kept = kept if kept.size else np.arange(1)
        coef = found.coef if len(kept) == samples.n_rows else found.coef.take(kept, axis=1)
        support = SupportRows.of(numbers[kept], samples.y[kept])
        return ExactModel(kernel.operator(rows_to_keep(X, kept)), coef, support), found

    def _fit_inducing_points(self, most: int) -> tuple[Model, MachineSolution]:
        conditioning = self._conditioning(self._sample_gram)
        enough, diagonal = enough_residual(conditioning, self.task), self._diagonal
        expected = min(max(self.decay.rank_for(enough), FEWEST_INDUCING_POINTS), most)
        inducing = InducingFit(self.samples, self.targets, self.exact, self.task)
        inducing.draw(most, enough * diagonal, inducing_sample_rows(expected, self.shape))

        def solve(points: InducingPoints, subsample: ArraySamples) -> MachineSolution:
            variance = diagonal * conditioning.contrast / points.width
            design = Design(points, self.sample, variance, subsample)
            return self._solve_primal(design, self._plan(points.width, conditioning), FLOAT64)

        return inducing.fit(solve)

    def _fit_features(self, features: FeatureMap) -> tuple[Model, MachineSolution]:
        features.prepare(self.samples.X, self.task.n_jobs)
        few = self.sample[:_FEATURE_ROWS]
        Z = features.write(few, np.empty((few.shape[0], features.width)), 1)
        gram = np.einsum("im,jm->ij", Z, Z)  # not by BLAS, whose threads would spin beside ours
        conditioning = self._conditioning(gram)
        plan, dtype = self._plan(features.width, conditioning), self._model_dtype(conditioning)
        if plan.route in (Route.DIRECT, Route.BLOCKS):
            solve = partial(self._solve_dual_on_features, features, self._gather()[0], gram, plan)
            found = self._in_groups(solve, plan, dtype)
        else:
            design = Design(features, self.sample, float(Z.var(axis=0).mean()))
            found = self._solve_primal(design, plan, dtype)
        return FeatureModel(features, found.coef), found

    def _solve_dual_on_features(
        self,
        features: FeatureMap,
        samples: ArraySamples,
        sample_gram: Array,
        plan: MachinePlan,
        targets: Targets,
        task: Task,
    ) -> MachineSolution:
        X, dual = samples.X, _dual(samples, targets, task, sample_gram)
        if plan.route is Route.DIRECT:
            found = solve_directly(features.gram(X, FLOAT64, task.n_jobs), dual)
            return found._replace(coef=features.adjoint(X, found.coef, task.n_jobs))
        block_operator = self.exact.operator(self.sample) if plan.kernel_for_blocks else features
        return FeatureDescent(features, block_operator, X, dual, plan).solve()
