"""The marginal likelihood of a given kernel, and its maximum over the kernel's free parameters.

On many rows it is the sum over a fixed set of blocks, so any optimizer can take it.
"""

import math
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import scipy.sparse as sp
from scipy.linalg import get_lapack_funcs
from sklearn.gaussian_process import kernels

from .._backend.threads import in_chunks
from .._kernels.expression import Radial
from .._kernels.pairs import ArrayPairs
from .._kernels.parse import Kernel, MapsRows
from .._linalg.factor import cholesky
from .._linalg.products import inner, mirror, row_inners
from .._utils.n_jobs import one_blas_thread
from .._utils.typing import Array
from .observations import Observations
from .prior import Prior

# From the gradient by a Gram matrix to that by the kernel's theta.
_Pullback = Callable[[Array], Array]
# Closer rows, in length scales, count as one: a cusp has no slope there.
_CLOSEST_ROWS = 1e-8
# Seconds for an entry of a block's kernel and its gradient, about.
_ENTRY_SECONDS = 4e-8
# Distances come from one product beyond so many features, if no row's squared length is above this.
_FEW_FEATURES, _LONGEST_SQUARE = 32, 1e5


def _squared_distances(U: Array, has_cusp: bool) -> Array:
    """A cusp would magnify the rounding of a product."""
    lengths = row_inners(U, U)
    if has_cusp or U.shape[1] <= _FEW_FEATURES or not lengths.max() <= _LONGEST_SQUARE:
        return ArrayPairs(U, U).squared_distances(1.0)
    squares = np.maximum(lengths[:, None] + lengths - 2 * (U @ U.T), 0)
    np.fill_diagonal(squares, 0)
    return squares


def _radial(kernel: Any, X: Array) -> tuple[Array, _Pullback]:
    """Two thin products give the gradient by all length scales."""
    radial = Kernel(kernel, 0.0, X.shape[1]).expression
    assert isinstance(radial, Radial)
    profile, U = radial.profile, (X - X[0]) * radial.map.scales
    squares = _squared_distances(U, has_cusp=not profile.takes_squares)
    argument = squares if profile.takes_squares else np.sqrt(squares)

    def pull(by_gram: Array) -> Array:
        with np.errstate(all="ignore"):
            slopes = profile.derivative(argument) / (1 if profile.takes_squares else 2 * argument)
        G = np.where(squares > _CLOSEST_ROWS**2, by_gram * slopes, 0)
        if not kernel.anisotropic:
            return np.array([-2 * inner(G, squares)])
        return -4 * np.sum(U * (G.sum(axis=1)[:, None] * U - G @ U), axis=0)

    return profile.value(argument), pull


def gram_and_pullback(kernel: Any, X: Array) -> tuple[Array, _Pullback]:
    """Unlike ``eval_gradient``, it holds no matrix for each parameter of the common kernels."""
    kind = type(kernel)
    if kind in (kernels.Sum, kernels.Product):
        (A, pull_a), (B, pull_b) = (gram_and_pullback(k, X) for k in (kernel.k1, kernel.k2))
        if kind is kernels.Sum:
            return A + B, lambda G: np.append(pull_a(G), pull_b(G))
        return A * B, lambda G: np.append(pull_a(G * B), pull_b(G * A))
    if isinstance(kernel, MapsRows) and "_map" in vars(kind):
        return gram_and_pullback(kernel.kernel, kernel._map(X.shape[1]).image(X))
    if kind in (kernels.RBF, kernels.Matern) and not kernel.hyperparameter_length_scale.fixed:
        return _radial(kernel, X)
    if not kernel.n_dims:
        return kernel(X), lambda G: np.empty(0)
    gram, gradient = kernel(X, eval_gradient=True)
    return gram, lambda G: np.einsum("ij,ijp->p", G, gradient)


def log_likelihood(kernel: Any, block: Observations, differentiates: bool) -> tuple[float, Array]:
    """And its gradient if wanted, which needs dense rows. Minus infinity if rounding makes it
    singular."""
    if sp.issparse(block.X):
        gram = Prior.on(block.X, kernel).covariance(block.X, None)
    else:
        gram, pull = gram_and_pullback(kernel, block.X)
    (n_rows, n_targets), nothing = block.y.shape, np.zeros(kernel.n_dims)
    factor = cholesky((gram + np.diag(block.variances)).T, overwrite=True)
    if factor is None:
        return -np.inf, nothing
    solved = factor.solve(block.y.T)
    volume = factor.log_determinant() + n_rows * math.log(2 * math.pi)
    value = -(inner(solved, block.y.T) + n_targets * volume) / 2
    if not differentiates:
        return value, nothing
    potri = get_lapack_funcs("potri", (factor.lower,))
    inverse = mirror(potri(factor.lower, lower=True, overwrite_c=True)[0])
    return value, pull((solved.T @ solved - n_targets * inverse.T) / 2)


class BestTheta(NamedTuple):
    theta: Array
    loss: float
    # Why the optimizer did not converge, if it did not.
    failure: str | None = None


class Search(NamedTuple):
    """``optimizer`` is a function as GaussianProcessRegressor takes it, or None for L-BFGS-B."""

    optimizer: Callable[..., Any] | None
    n_restarts: int
    rng: np.random.RandomState
    n_jobs: int | None
    verbose: bool

    def _loss(self, kernel: Any, blocks: list[Observations]) -> Callable[..., Any]:
        def loss(theta: Array, eval_gradient: bool = True) -> Any:
            own = kernel.clone_with_theta(theta)
            values, gradients = np.empty(len(blocks)), np.empty((len(blocks), len(theta)))

            def work(start: int, stop: int) -> None:
                for i in range(start, stop):
                    values[i], gradients[i] = log_likelihood(own, blocks[i], eval_gradient)

            in_chunks(work, len(blocks), blocks[0].n_rows ** 2 * _ENTRY_SECONDS, self.n_jobs)
            if not (np.isfinite(values).all() and np.isfinite(gradients).all()):
                values[:], gradients[:] = -np.inf, 0
            if self.verbose:
                print(f"log likelihood {values.sum():.6g}", flush=True)
            return (-values.sum(), -gradients.sum(axis=0)) if eval_gradient else -values.sum()

        return loss

    def _descend(self, loss: Callable[..., Any], start: Array, bounds: Array) -> BestTheta:
        if self.optimizer:
            return BestTheta(*self.optimizer(loss, start, bounds=bounds))
        found = scipy.optimize.minimize(loss, start, method="L-BFGS-B", jac=True, bounds=bounds)
        if np.isinf(found.fun):
            return BestTheta(found.x, found.fun, "the likelihood is singular or overflows")
        return BestTheta(found.x, found.fun, None if found.success else str(found.message))

    def maximise(self, kernel: Any, blocks: list[Observations]) -> BestTheta:
        """From the kernel's own theta, and from random ones within its bounds."""
        bounds, loss = kernel.bounds, self._loss(kernel, blocks)
        if self.n_restarts and not np.isfinite(bounds).all():
            raise ValueError("n_restarts_optimizer > 0 needs finite bounds. Give the kernel some.")
        starts = [kernel.theta, *(self.rng.uniform(*bounds.T) for _ in range(self.n_restarts))]
        # Our threads share the blocks, and BLAS's share a lone one.
        with one_blas_thread() if len(blocks) > 1 else nullcontext():
            optima = [self._descend(loss, start, bounds) for start in starts]
        return min(optima, key=lambda optimum: optimum.loss)
