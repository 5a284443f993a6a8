"""Whether a kernel object is positive definite, judged by its form and never by the rows.

A class that is not scikit-learn's is trusted, and so is a subclass that computes its own values.
"""

from typing import Any

import numpy as np
from sklearn.gaussian_process import kernels

from .catalogue import shown

_INDEFINITE_METRICS = ("sigmoid", "additive_chi2")
# Every positive power of these is positive definite.
_INFINITELY_DIVISIBLE = (
    kernels.RBF,
    kernels.Matern,
    kernels.RationalQuadratic,
    kernels.ExpSineSquared,
    kernels.ConstantKernel,
    kernels.WhiteKernel,
)


def _computes(kernel: Any, *kinds: Any) -> bool:
    """Whether the kernel has the values of one of these classes."""
    return any(type(kernel).__call__ is kind.__call__ for kind in kinds)


def parts(kernel: Any) -> list[Any]:
    """The kernel, and every kernel within its sums, products and powers."""
    if isinstance(kernel, kernels.KernelOperator):
        return [kernel, *parts(kernel.k1), *parts(kernel.k2)]
    if isinstance(kernel, kernels.Exponentiation):
        return [kernel, *parts(kernel.kernel)]
    return [kernel]


def _has_every_power(kernel: Any) -> bool:
    """Whether a fractional power is positive definite too."""
    if _computes(kernel, kernels.Product):
        return _has_every_power(kernel.k1) and _has_every_power(kernel.k2)
    if _computes(kernel, kernels.Exponentiation):
        return _has_every_power(kernel.kernel)
    if _computes(kernel, kernels.Sum):
        terms = [k for k in (kernel.k1, kernel.k2) if not _computes(k, kernels.WhiteKernel)]
        constant = all(_computes(k, kernels.ConstantKernel) for k in terms)
        return constant or (len(terms) == 1 and _has_every_power(terms[0]))
    if _computes(kernel, kernels.PairwiseKernel):
        return callable(kernel.metric) or kernel.metric in ("rbf", "laplacian", "chi2")
    foreign = not type(kernel).__call__.__module__.startswith(("sklearn.", "sklearn_triplespin."))
    return foreign or _computes(kernel, *_INFINITELY_DIVISIBLE)


def _pairwise_flaw(kernel: Any) -> str | None:
    options = kernel.pairwise_kernels_kwargs or {}
    if kernel.metric in _INDEFINITE_METRICS:
        return f"{kernel.metric!r} is indefinite. Use another metric"
    if kernel.metric in ("poly", "polynomial") and (
        options.get("coef0", 1) < 0 or options.get("degree", 3) % 1
    ):
        return "a polynomial needs a whole degree, and a coef0 of 0 or more"
    if kernel.metric not in ("linear", "cosine") and kernel.gamma < 0:
        return "gamma must be 0 or more"
    return None


def _flaw(kernel: Any, n_features: int) -> str | None:
    """What makes this part indefinite, if the parts within it are not."""
    if _computes(kernel, kernels.ExpSineSquared) and n_features > 1:
        return (
            f"ExpSineSquared is so in one dimension only, and X has {n_features} features. "
            "Pass it one column, or use SpectralMixture"
        )
    if _computes(kernel, kernels.ConstantKernel) and np.any(np.less(kernel.constant_value, 0)):
        return "it has a negative weight. Use weights of 0 or more"
    if _computes(kernel, kernels.RationalQuadratic) and np.any(np.less(kernel.alpha, 0)):
        return "RationalQuadratic needs a positive alpha"
    if _computes(kernel, kernels.PairwiseKernel):
        return _pairwise_flaw(kernel)
    if _computes(kernel, kernels.CompoundKernel):
        return "a CompoundKernel is a stack of kernels. Use one of them, or their sum"
    if _computes(kernel, kernels.Exponentiation):
        if kernel.exponent < 0 and not _computes(kernel.kernel, kernels.ConstantKernel):
            return "it has a negative exponent. Use exponents of 0 or more"
        if kernel.exponent % 1 and not _has_every_power(kernel.kernel):
            return "only the whole powers of this base are sure to be. Use a whole exponent"
    return None


def require_positive_definite(kernel: Any, n_features: int) -> None:
    for part in parts(kernel):
        if flaw := _flaw(part, n_features):
            raise ValueError(f"The kernel {shown(kernel)} is not positive definite: {flaw}.")
