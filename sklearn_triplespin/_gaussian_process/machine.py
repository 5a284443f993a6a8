"""The posterior given all of many rows, in time about linear in them, by a kernel machine."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._data.samples import ArraySamples, Samples, priority_sample
from .._data.targets import NumberTargets
from .._features import Sampler
from .._glm.loss import SquaredError
from .._kernel_machines.basis import BasisChoice
from .._kernel_machines.fit import MachineFitter, Strategy
from .._kernel_machines.inducing import weigh
from .._kernel_machines.models import ExactModel, Model
from .._kernel_machines.plan import Basis
from .._kernel_machines.task import Intercept, MachineSolution, Task, Yardstick
from .._linalg.factor import pivoted_cholesky, regularised_cholesky
from .._linalg.products import add_gram, mirror
from .._utils.arrays import FLOAT64
from .._utils.typing import Array, Data
from .dense import ExactPosterior, InducingPosterior
from .prior import Prior

_T = TypeVar("_T")
# The solver's error as a share of the training error, which is mostly noise, and its most passes.
_TOL, _MOST_PASSES = 0.005, 100
# Up to so many rows, a machine solves from its whole Gram matrix.
_DIRECT_ROWS = 4096
# No noise counts as less than this share of the kernel's diagonal.
_LEAST_NOISE = 1e-12
# Rows times the squared number of inducing points, in the sum that gives their precision.
_PRECISION_PRODUCTS, _FEWEST_PRECISION_ROWS = 2e10, 8192


class ConvertedSamples(NamedTuple):
    """Chunks that are converted as they are read. ``example`` holds some converted rows."""

    source: Samples
    convert: Callable[[ArraySamples], ArraySamples]
    example: ArraySamples

    @property
    def X(self) -> Data:
        return self.example.X

    @property
    def y(self) -> Array:
        return self.example.y

    @property
    def n_rows(self) -> int:
        return self.source.n_rows

    @property
    def n_chunks(self) -> int:
        return self.source.n_chunks

    def preview(self) -> Data:
        return self.example.preview()

    def subsample(self, n_rows: int, rng: np.random.RandomState) -> ArraySamples:
        return self.convert(self.source.subsample(n_rows, rng))

    def reduce(
        self, term: Callable[[ArraySamples], _T], merge: Callable[[_T, _T], _T], **checks: Any
    ) -> _T:
        return self.source.reduce(partial(_converted_term, term, self.convert), merge, **checks)


def _converted_term(
    term: Callable[[ArraySamples], _T],
    convert: Callable[[ArraySamples], ArraySamples],
    part: ArraySamples,
) -> _T:
    return term(convert(part)._replace(position=part.position))


def precisions(noise: Array, diagonal: float) -> Array:
    """The weights of rows with this noise, under a kernel whose diagonal is about so large."""
    return 1 / np.maximum(noise, _LEAST_NOISE * (diagonal or 1))


class GlobalFit(NamedTuple):
    model: Model
    # None unless the model is made of inducing points.
    posterior: InducingPosterior | None
    solution: MachineSolution
    task: Task


class Machine(NamedTuple):
    """``n_components`` is as the kernel machines take it. Under "auto", ``most_points`` may say
    that it is to take inducing points."""

    n_components: int | str | None
    sampler: Sampler
    n_jobs: int | None
    verbose: bool
    most_points: int | None = None

    def _task(self, n_targets: int, total_weight: float) -> Task:
        return Task(
            alphas=np.full(n_targets, 1 / total_weight),
            loss=SquaredError(),
            intercept=Intercept.NONE,
            yardstick=Yardstick(spread_share=1.0),
            direct_rows=_DIRECT_ROWS,
            tol=_TOL,
            max_iter=_MOST_PASSES,
            verbose=self.verbose,
            n_jobs=self.n_jobs,
            rng=self.sampler.rng,
        )

    def _inducing_posterior(
        self, model: ExactModel, samples: Samples, targets: NumberTargets
    ) -> InducingPosterior:
        kernel, centres = model.operator.kernel, model.operator.centres
        gram = kernel.gram(centres, FLOAT64, self.n_jobs)
        factor, kept = pivoted_cholesky(gram, _LEAST_NOISE * gram.diagonal().max())
        points = ExactPosterior(kernel, centres[kept], np.zeros(len(kept)))
        points.factor = factor._replace(lower=np.asfortranarray(np.tril(factor.lower)))
        count = max(int(_PRECISION_PRODUCTS / len(kept) ** 2), _FEWEST_PRECISION_ROWS)
        some = priority_sample(samples, partial(weigh, targets), count, seed=0)
        precision = np.zeros((len(kept), len(kept)), order="F")
        for rows in points.batches(some.n_rows):
            Z = points.whitened(some.X[rows], self.n_jobs) * np.sqrt(some.weights[rows, None])
            precision = add_gram(Z, precision)
        whole = regularised_cholesky(mirror(precision), np.ones(len(kept)))
        return InducingPosterior(kernel, points.X, points.factor, whole)

    def fit(self, prior: Prior, samples: Samples, total_weight: float, varies: bool) -> GlobalFit:
        """To images, whose weights are their precisions. ``varies`` asks for the posterior too."""
        n_targets, choice = samples.y.shape[1], None
        targets = NumberTargets(np.zeros(n_targets), np.ones(n_targets), total_weight)
        if self.most_points and self.n_components == "auto":
            reason = "their time is linear in the rows"
            choice = BasisChoice(Basis.INDUCING_POINTS, reason, self.most_points)
        task = self._task(n_targets, total_weight)
        fitter = MachineFitter(samples, targets, prior.inner, task, Strategy(choice))
        sampler = self.sampler._replace(n_features=prior.inner.n_features)
        model, solution = fitter.fit(self.n_components, sampler)
        posterior = None
        if (
            varies
            and isinstance(model, ExactModel)
            and fitter.choice.basis is Basis.INDUCING_POINTS
        ):
            posterior = self._inducing_posterior(model, samples, targets)
        return GlobalFit(model, posterior, solution, task)
