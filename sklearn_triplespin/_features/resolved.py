"""The user's ``kernel`` and ``gamma``, settled on the training data."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.gaussian_process.kernels import Kernel

from .._utils.state import read_array, read_choice, read_float
from .._utils.typing import Array, Data, State
from .arguments import in_column_order, kernel_in_column_order
from .catalogue import NAMED, decompose, per_feature, unsupported
from .feature_map import FeatureMap
from .sampling import Sampler
from .scale import Reduce, squared_euclidean_gamma


class ResolvedKernel(NamedTuple):
    """An estimator's ``kernel_``, a name or a kernel object, and its ``gamma_``."""

    kernel: Any
    gamma: Array | float

    @classmethod
    def from_state(cls, state: State) -> "ResolvedKernel":
        kernel = state.get("kernel_")
        if not isinstance(kernel, Kernel):
            kernel = read_choice(state, "kernel_", NAMED)
        if isinstance(state.get("gamma_"), np.ndarray):
            return cls(kernel, read_array(state, "gamma_", (state["n_features_in_"],), np.float64))
        return cls(kernel, read_float(state, "gamma_", 0))

    def function(self) -> Any:
        """The kernel as an object, which can be called and decomposed."""
        return NAMED[self.kernel].make(self.gamma) if isinstance(self.kernel, str) else self.kernel

    def draw(self, width: int, sampler: Sampler) -> FeatureMap:
        """Random features that estimate ``gram``."""
        components = decompose(self.function(), sampler.n_features)
        return FeatureMap(sampler.terms(components, width), width)

    def gram(self, X: Data, Y: Data) -> Array:
        """The exact kernel between finite dense or CSR rows, in float64 and without noise."""
        kernel = self.function()

        def converted(Z: Data) -> Data:
            Z = Z.astype(np.float64)
            return Z.toarray() if sp.issparse(Z) and isinstance(kernel, Kernel) else Z

        left = converted(X)
        with np.errstate(all="ignore"):
            K = kernel(left, left if Y is X else converted(Y))
        if not np.isfinite(K).all():
            raise ValueError(
                f"{kernel!r} overflows on this data. Scale X down; scikit-learn's Matern "
                "also overflows for nu above about 15, where nu=np.inf is close."
            )
        return K


def resolve_kernel(
    kernel: Any, gamma: Any, n_features: int, reduce: Reduce, columns: list[Any] | None = None
) -> ResolvedKernel:
    """A copy of the kernel, and gamma in numbers. Only ``gamma="scale"`` calls ``reduce``.

    ``columns`` names the features, for the parameters that are pandas objects.
    """
    named = NAMED.get(kernel) if isinstance(kernel, str) else None
    if not (named or isinstance(kernel, Kernel)):
        raise unsupported(kernel)
    if isinstance(gamma, str) and gamma == "scale":
        gamma = (named.scale_gamma if named else squared_euclidean_gamma)(reduce, n_features)
    elif gamma is None or (isinstance(gamma, str) and gamma == "auto"):
        gamma = 1 / n_features
    else:
        gamma = in_column_order(gamma, "gamma", columns)
        gamma = per_feature(gamma, "gamma, unless 'scale', 'auto' or None,", n_features, 0)
    kernel = kernel_in_column_order(kernel, columns)
    return ResolvedKernel(kernel, gamma if np.ndim(gamma) else float(gamma))
