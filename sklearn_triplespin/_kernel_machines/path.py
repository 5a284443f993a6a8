"""Fits of one kernel under several penalties, and their outputs at held-out rows.

On few rows they share the Gram matrix, and each starts from the last. Under the squared loss, many
penalties or targets share its eigenvectors instead, after which a penalty costs one product.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .._data.samples import ArraySamples
from .._data.targets import Targets
from .._kernels.exact import exact_kernel
from .._kernels.parse import Kernel
from .._utils.arrays import FLOAT64, require_no_overflow
from .._utils.typing import Array, Data
from .direct import centre_gram, solve_directly
from .dual import Dual
from .models import ExactModel, SupportRows, rows_to_keep
from .problem import FitMethod, MachineFit
from .task import Intercept, MachineSolution, Route

# Eigenvectors cost about as much as so many factors. A factor costs as much as solving with it for
# this share of as many targets as there are rows.
_EIGENVECTOR_FACTORS, _FACTOR_TARGETS = 14, 0.1
# The most entries of the kernel between held-out and training rows that are held.
_HELD_ENTRIES = 2**24
# Seconds for an entry of the kernel, above which a plan may avoid computing it.
_SLOW_ENTRY = 1e-6


class PathProblem(NamedTuple):
    """All the samples have weight."""

    samples: ArraySamples
    targets: Targets
    kernel: Kernel
    method: FitMethod
    # Every fit starts from it, so that their scores compare closely.
    seed: int

    @property
    def is_direct(self) -> bool:
        """Whether a lone fit would solve from the whole matrix of the exact kernel."""
        if isinstance(self.method.n_components, int) or self.kernel.name == "linear":
            return False
        is_quick = exact_kernel(self.kernel, self.samples.preview()).entry_cost < _SLOW_ENTRY
        return is_quick and self.samples.n_rows <= self.method.task.direct_rows


class PenaltyPath:
    """The penalties weaken along it."""

    def __init__(self, problem: PathProblem, alphas: list[float]) -> None:
        self.problem, self.alphas, self.n_jobs = problem, alphas, problem.method.task.n_jobs

    def fits(self) -> Iterator[MachineFit]:
        samples, targets, kernel, method, seed = self.problem
        return (method.seeded(seed).fit(samples, targets, kernel, a) for a in self.alphas)

    def outputs(self, X: Data) -> Iterator[Array]:
        """Of each fit, with a column for each target."""
        return (fit.outputs(fit.model.scores(X, self.n_jobs)) for fit in self.fits())


class GramPath(PenaltyPath):
    def __init__(self, problem: PathProblem, alphas: list[float]) -> None:
        super().__init__(problem, alphas)
        X, y, weights, _ = problem.samples
        exact = exact_kernel(problem.kernel, X)
        rows = np.arange(len(weights))
        self.operator, self.support = exact.operator(rows_to_keep(X, rows)), SupportRows.of(rows, y)
        self.gram = require_no_overflow(exact.gram(X, FLOAT64, self.n_jobs))
        y, self.weights = problem.targets.encode(y, weights)
        self.y = np.ascontiguousarray(y.T)

    def _fit(self, solution: MachineSolution) -> MachineFit:
        model = ExactModel(self.operator, solution.coef, self.support)
        return MachineFit(model, solution, self.problem.kernel, self.problem.targets)

    def fits(self) -> Iterator[MachineFit]:
        found, diagonal = None, float(self.gram.diagonal().mean())
        for alpha in self.alphas:
            task = self.problem.method.task_for(self.problem.targets, alpha)
            dual = Dual(self.y, self.weights, task, diagonal)
            if found:
                dual.warm_start(found.coef, found.intercept)
            found = solve_directly(self.gram.copy(), dual)
            yield self._fit(found)

    def _columns(self, X: Data) -> Array | None:
        """The kernel between these rows and the training rows, unless it is too large."""
        shape = X.shape[0], self.operator.width
        if shape[0] * shape[1] > _HELD_ENTRIES:
            return None
        return self.operator.write(X, np.empty(shape), self.n_jobs)

    def outputs(self, X: Data) -> Iterator[Array]:
        if (columns := self._columns(X)) is None:
            return super().outputs(X)
        return (fit.outputs(fit.model.coef @ columns.T) for fit in self.fits())


class SpectralPath(GramPath):
    """For the squared loss. Centring the kernel and the targets takes out a free intercept."""

    def __init__(self, problem: PathProblem, alphas: list[float]) -> None:
        super().__init__(problem, alphas)
        self.is_centred = problem.method.task.intercept is Intercept.FREE
        shares, roots = self.is_centred * self.weights, np.sqrt(self.weights)
        gram = self.gram.copy()
        self.kernel_means, self.mean = centre_gram(gram, shares), self.y @ shares
        gram *= roots * roots[:, None]
        values, vectors = scipy.linalg.eigh(gram, overwrite_a=True, driver="evd")
        # A smaller penalty would be lost in the rounding of the eigenvalues.
        self.least_alpha = len(gram) * np.finfo(float).eps * (self.gram.diagonal().mean() or 1)
        self.values, self.vectors = np.maximum(values, 0), vectors * roots[:, None]
        self.projections = (self.y - self.mean[:, None]) @ self.vectors
        # The dual variables then add up to 0 in spite of rounding.
        self.vectors -= np.outer(shares, self.vectors.sum(axis=0))

    def _ridges(self, alphas: Array | list[float]) -> Array:
        """A column, for weights that add up to 1."""
        return np.maximum(np.c_[alphas] / self.problem.targets.total_weight, self.least_alpha)

    def fit(self, alphas: Array | list[float]) -> MachineFit:
        """With one penalty, or one for each target."""
        a = (self.projections / (self.values + self._ridges(alphas))) @ self.vectors.T
        intercept = self.mean - a @ self.kernel_means
        return self._fit(MachineSolution(require_no_overflow(a), intercept, Route.DIRECT, 1, 0.0))

    def fits(self) -> Iterator[MachineFit]:
        return (self.fit([alpha]) for alpha in self.alphas)

    def generalised_errors(self) -> Array:
        """For each penalty and target, up to a factor: the leave-one-out error, if all rows had the
        same leverage. They must have the same weight."""
        left = 1 / (1 + self.values / self._ridges(self.alphas))
        freedoms = left.sum(axis=1, keepdims=True) - self.is_centred
        return left**2 @ self.projections.T**2 / np.maximum(freedoms, np.finfo(float).eps) ** 2

    def outputs(self, X: Data) -> Iterator[Array]:
        if (columns := self._columns(X)) is None:
            return super().outputs(X)
        rotated, decode = (columns - self.kernel_means) @ self.vectors, self.problem.targets.decode
        return (
            decode((rotated / (self.values + ridge)) @ self.projections.T + self.mean)
            for ridge in self._ridges(self.alphas)
        )


def penalty_path(problem: PathProblem, alphas: list[float]) -> PenaltyPath:
    """The quickest kind. ``alphas`` must fall."""
    if not problem.is_direct:
        return PenaltyPath(problem, alphas)
    n_factors = 1 + problem.targets.n_targets / (_FACTOR_TARGETS * problem.samples.n_rows)
    repays = len(alphas) * n_factors > _EIGENVECTOR_FACTORS
    is_spectral = problem.method.task.loss.is_quadratic and repays
    return (SpectralPath if is_spectral else GramPath)(problem, alphas)
