"""The kernels of SVC and KernelRidge that are not shift-invariant, beside our own."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from sklearn.gaussian_process.kernels import DotProduct
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.utils.extmath import safe_sparse_dot

from .._backend import Activation
from .._features import FeatureMap, ResolvedKernel, Sampler, resolve_kernel
from .._features.catalogue import decompose
from .._features.scale import Reduce
from .._features.terms import Projection, Term
from .._structured import StructuredMatrix
from .._utils.finite import require_no_overflow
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
        if self.kernel != "linear":
            raise ValueError(
                f"kernel={self.kernel!r} has no random features. Use n_components='auto'."
            )
        return ResolvedKernel(DotProduct(0.0), self.gamma).draw(width, sampler)


Kernel: TypeAlias = ResolvedKernel | PairwiseKernel


def _is_pairwise(kernel: Any) -> bool:
    return isinstance(kernel, str) and kernel in _NAMES


def has_features(kernel: Kernel, n_features: int) -> bool:
    if isinstance(kernel, PairwiseKernel):
        return kernel.kernel == "linear"
    try:
        decompose(kernel.function(), n_features)
    except ValueError:
        return False
    return True


def identity_features(d: int) -> FeatureMap:
    signs, none = np.empty((0, 0, 0), np.uint8), np.empty(0)
    matrix = StructuredMatrix("gaussian", d, d, 1, False, signs, np.eye(d, dtype=np.float32))
    projection = Projection(matrix, 1.0, np.ones(d, np.float32), none)
    return FeatureMap([Term([projection], Activation.LINEAR, d, 1.0, 0.0, none, none, none)], d)


def resolve(model: Any, n_features: int, reduce: Reduce) -> Kernel:
    """From the parameters of a kernel machine."""
    degree = check_real(model.degree, "degree", 0, _MAX_DEGREE, ends="[]")
    coef0 = check_real(model.coef0, "coef0", -np.inf, ends="()")
    if not _is_pairwise(model.kernel):
        return resolve_kernel(model.kernel, model.gamma, n_features, reduce)
    if model.kernel.startswith("poly") and (coef0 < 0 or degree % 1):
        raise ValueError(
            f"kernel='poly' with degree={degree} and coef0={coef0} is not positive definite. "
            "Use a whole degree, and a coef0 of 0 or more."
        )
    gamma = resolve_kernel("rbf", model.gamma, n_features, reduce).gamma
    return PairwiseKernel(model.kernel, check_real(gamma, "gamma", 0), degree, coef0)


def read_kernel(state: State) -> Kernel:
    degree, coef0 = read_float(state, "_degree", 0), read_float(state, "_coef0")
    require(degree <= _MAX_DEGREE, "'_degree' is too large")
    if not _is_pairwise(read(state, "kernel_", object)):
        return ResolvedKernel.from_state(state)
    return PairwiseKernel(state["kernel_"], read_float(state, "gamma_", 0), degree, coef0)
