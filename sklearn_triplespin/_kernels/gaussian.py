"""Kernels that come to one Gaussian, and its tiles on wide sparse rows."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._utils.arrays import FLOAT64
from .._utils.typing import Array, Data, DType
from .expression import (
    Constant,
    Expression,
    Noise,
    Power,
    Product,
    Radial,
    Scaling,
    SpectralPeak,
    Sum,
)
from .pairs import FAR_SQUARE, Distance
from .parse import Kernel
from .profiles import Gaussian
from .tiles import ExactKernel

# A power of e below this is 0 in float64.
_LEAST_EXPONENT = -746


class OneGaussian(NamedTuple):
    """``weight * exp(-|scales * (x - y)|^2 / 2)``."""

    scales: Array
    weight: float

    @property
    def radial(self) -> Radial:
        """Without the weight."""
        return Radial(Scaling(self.scales), Distance.EUCLIDEAN, Gaussian())


def as_gaussian(expression: Expression, n_features: int) -> OneGaussian | None:
    """The same kernel as one Gaussian with finite numbers, if it is one."""
    with np.errstate(all="ignore"):
        found = _fold(expression, np.zeros(n_features))
    return (
        found if found and np.isfinite(found.scales).all() and np.isfinite(found.weight) else None
    )


def _fold(expression: Expression, zeros: Array) -> OneGaussian | None:
    """A constant is a Gaussian whose scales are 0, and noise one whose weight is 0."""
    parts = [_fold(child, zeros) for child in expression.children()]
    gaussians = [part for part in parts if part]
    if len(gaussians) < len(parts):
        return None
    match expression:
        case Radial(Scaling(scales=scales), Distance.EUCLIDEAN, Gaussian()):
            return OneGaussian(np.abs(zeros + scales), 1.0)
        case SpectralPeak(scales, mean, envelope=None) if not mean.any():
            return OneGaussian(zeros + scales, 1.0)
        case Constant(value):
            return OneGaussian(zeros, value)
        case Noise():
            return OneGaussian(zeros, 0.0)
        case Sum():
            first, *others = [term for term in gaussians if term.weight] or gaussians[:1]
            return None if others else first
        case Product():
            left, right = gaussians
            return OneGaussian(np.hypot(left.scales, right.scales), left.weight * right.weight)
        case Power(exponent=exponent) if exponent >= 0:
            (base,) = gaussians
            return OneGaussian(base.scales * exponent**0.5, np.power(base.weight, exponent))
    return None


class SparseGaussian(ExactKernel):
    """For wide sparse rows, which cannot be centred. Tiles are sparse products in float64."""

    def __init__(self, kernel: Kernel, gaussian: OneGaussian, entry_cost: float) -> None:
        super().__init__(kernel, entry_cost)
        self.gaussian = gaussian

    def _scaled(self, X: Data) -> Data:
        U = sp.csr_array(X, dtype=np.float64, copy=True)
        U.sum_duplicates()
        U.data *= self.gaussian.scales[U.indices]
        return U

    def tile(self, Q: Data, X: Data) -> Array:
        with np.errstate(all="ignore"):
            U, V = self._scaled(Q), self._scaled(X)
            left, right = (Z.power(2).sum(axis=1) / 2 for Z in (U, V))
            exponents = (U @ V.T).toarray()
            exponents -= left[:, None]
            exponents -= right
            # Where far rows may be close, take their differences.
            far = np.flatnonzero(left > FAR_SQUARE[FLOAT64] / 2)
            rounding = left[far, None] * U.shape[1] * np.finfo(float).eps
            for i, apart in zip(far, exponents[far] < _LEAST_EXPONENT - rounding, strict=True):
                if (close := np.flatnonzero(~apart)).size:
                    exponents[i, close] = (V[close] - U[[i] * len(close)]).power(2).sum(axis=1) / -2
            # Infinities that cancel come only from rows that are far apart.
            exponents[np.isnan(exponents)] = -np.inf
            K = np.exp(np.minimum(exponents, 0, out=exponents), out=exponents)
        K *= self.gaussian.weight
        return K

    def gram(self, X: Data, dtype: DType, n_jobs: int | None) -> Array:
        K = super().gram(X, dtype, n_jobs)
        np.fill_diagonal(K, self.gaussian.weight)
        return K
