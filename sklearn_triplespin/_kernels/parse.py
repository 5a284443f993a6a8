"""The kernels of SVC and KernelRidge that are not shift-invariant, beside our own."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from sklearn.gaussian_process import kernels
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.utils.extmath import safe_sparse_dot

from .._features import FeatureMap, ResolvedKernel, Sampler, resolve_kernel
from .._features.catalogue import NAMED, decompose
from .._features.definite import require_positive_definite
from .._features.scale import Reduce
from .._utils.arrays import require_no_overflow
from .._utils.parameters import check_real
from .._utils.state import read, read_float, require
from .._utils.typing import Array, Data, State

_NAMES = ("linear", "poly", "polynomial", "cosine", "chi2")
_MAX_DEGREE = 100


class PairwiseKernel(NamedTuple):
    """One of ``pairwise_kernels``. Only ``"linear"`` has random features."""

    kernel: str
    gamma: float
    degree: float
    coef0: float

    def gram(self, X: Data, Y: Data) -> Array:
        X, Y = X.astype(np.float64), Y.astype(np.float64)
        with np.errstate(all="ignore"):
            if not self.kernel.startswith("poly"):
                K = pairwise_kernels(X, Y, self.kernel, filter_params=True, gamma=self.gamma)
                return require_no_overflow(K)
            base = safe_sparse_dot(self.gamma * X, Y.T, dense_output=True) + self.coef0
            K = np.ones_like(base)
            for _ in range(int(self.degree)):  # a power takes ten times as long
                K *= base
        return require_no_overflow(K)

    def draw(self, width: int, sampler: Sampler) -> FeatureMap:
        require_features(self, sampler.n_features)
        return ResolvedKernel(kernels.DotProduct(0.0), self.gamma).draw(width, sampler)


Kernel: TypeAlias = ResolvedKernel | PairwiseKernel


def _is_pairwise(kernel: Any) -> bool:
    return isinstance(kernel, str) and kernel in _NAMES


def require_features(kernel: Kernel, n_features: int) -> None:
    remedy = "has no random features. Use n_components='auto' or None for the exact kernel."
    if isinstance(kernel, ResolvedKernel):
        try:
            decompose(kernel.function(), n_features)
        except ValueError as error:
            raise ValueError(f"This kernel {remedy} For features: {error}") from None
    elif kernel.kernel != "linear":
        raise ValueError(f"kernel={kernel.kernel!r} {remedy}")


def has_features(kernel: Kernel, n_features: int) -> bool:
    try:
        require_features(kernel, n_features)
    except ValueError:
        return False
    return True


def resolve(model: Any, n_features: int, reduce: Reduce, columns: list[Any] | None) -> Kernel:
    """From the parameters of a kernel machine."""
    degree = check_real(model.degree, "degree", 0, _MAX_DEGREE, ends="[]")
    coef0 = check_real(model.coef0, "coef0", -np.inf, ends="()")
    names = sorted([*NAMED, *_NAMES])
    if isinstance(model.kernel, kernels.Kernel):
        require_positive_definite(model.kernel, n_features)
    elif not (isinstance(model.kernel, str) and model.kernel in names):
        raise ValueError(
            f"The kernel {model.kernel!r} is not supported. Supported are the names "
            f"{', '.join(map(repr, names))}, and the positive definite kernel objects of "
            "sklearn.gaussian_process.kernels and sklearn_triplespin.kernels."
        )
    if not _is_pairwise(model.kernel):
        return resolve_kernel(model.kernel, model.gamma, n_features, reduce, columns)
    if model.kernel.startswith("poly") and (coef0 < 0 or degree % 1):
        raise ValueError(
            f"kernel='poly' with degree={degree} and coef0={coef0} is not positive definite. "
            "Use a whole degree, and a coef0 of 0 or more."
        )
    gamma = resolve_kernel("rbf", model.gamma, n_features, reduce, columns).gamma
    return PairwiseKernel(model.kernel, check_real(gamma, "gamma", 0), degree, coef0)


def read_kernel(state: State) -> Kernel:
    degree, coef0 = read_float(state, "_degree", 0), read_float(state, "_coef0")
    require(degree <= _MAX_DEGREE, "'_degree' is too large")
    if not _is_pairwise(read(state, "kernel_", object)):
        return ResolvedKernel.from_state(state)
    return PairwiseKernel(state["kernel_"], read_float(state, "gamma_", 0), degree, coef0)
