"""The exact Gaussian kernel, as the power of a dot product.

With u the centred and scaled rows, an entry is ``weight * 2 ** (u.v - |u|^2 / 2 - |v|^2 / 2)``.
That sum cancels only between close rows that are both far from the centre. So the fixed rows
that are far go to a more careful method, and the other rows may lie anywhere.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

from .._backend import Activation, OutputMap, current_backend
from .._backend.threads import in_chunks
from .._utils.arrays import FLOAT32, FLOAT64, dense_rows, float_type, spans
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
from .tiles import ExactKernel, KernelOperator, require_finite, symmetric

# Coordinates are clipped to this, so that squares stay finite. Such a row is close to no near one.
_LARGEST = 1e14
# The centre is the median of so many rows.
_CENTRE_ROWS = 31
# Up to this share of far rows, the careful method costs less than the rest.
_FEW_FAR = 1 / 32
# The most entries of rows that are prepared at once.
_BATCH_ENTRIES = 2**22
# A power of 2 below this is 0 in float64.
_LEAST_EXPONENT = -1075
_ROOT_LOG_2 = np.sqrt(np.log(2))


class BinaryGaussian(NamedTuple):
    """``weight * 2 ** (-|scales * (x - y)|^2 / 2)``."""

    scales: Array
    weight: float

    @property
    def natural_scales(self) -> Array:
        """Those that give the same kernel as a power of e."""
        return self.scales * _ROOT_LOG_2

    def augment(self, X: Data, centre: Array, dtype: DType) -> Array:
        """Rows (u, -|u|^2 / 2, 1). May raise NotFiniteError."""
        out = np.empty((X.shape[0], X.shape[1] + 2), dtype)
        exact = np.result_type(float_type(X), centre, dtype)
        U = out[:, :-2]
        with np.errstate(all="ignore"):
            for start, stop in _batches(X):
                shifted = dense_rows(X, start, stop, exact) - centre
                np.multiply(shifted, self.scales.astype(exact), out=U[start:stop])
            squares = np.einsum("ij,ij->i", U, U)
        if not (squares < _LARGEST**2).all():
            require_finite(X)
            U[...] = np.clip(np.nan_to_num(U), -_LARGEST, _LARGEST)
            squares = np.einsum("ij,ij->i", U, U)
        out[:, -2], out[:, -1] = squares / -2, 1
        return out

    def output_map(self, n_rows: int, dtype: DType) -> OutputMap:
        return OutputMap(np.ones(n_rows, dtype), Activation.EXP2, self.weight)


def as_gaussian(expression: Expression, n_features: int) -> BinaryGaussian | None:
    """The same kernel as one Gaussian with finite numbers, if it is one."""
    with np.errstate(all="ignore"):
        found = _fold(expression, np.zeros(n_features))
    return (
        found if found and np.isfinite(found.scales).all() and np.isfinite(found.weight) else None
    )


def _fold(expression: Expression, zeros: Array) -> BinaryGaussian | None:
    """A constant is a Gaussian whose scales are 0, and noise one whose weight is 0."""
    parts = [_fold(child, zeros) for child in expression.children()]
    gaussians = [part for part in parts if part]
    if len(gaussians) < len(parts):
        return None
    match expression:
        case Radial(Scaling(scales=scales), Distance.EUCLIDEAN, Gaussian()):
            return BinaryGaussian(np.abs(zeros + scales) / _ROOT_LOG_2, 1.0)
        case SpectralPeak(scales, mean, envelope=None) if not mean.any():
            return BinaryGaussian((zeros + scales) / _ROOT_LOG_2, 1.0)
        case Constant(value):
            return BinaryGaussian(zeros, value)
        case Noise():
            return BinaryGaussian(zeros, 0.0)
        case Sum():
            first, *others = [term for term in gaussians if term.weight] or gaussians[:1]
            return None if others else first
        case Product():
            left, right = gaussians
            return BinaryGaussian(np.hypot(left.scales, right.scales), left.weight * right.weight)
        case Power(exponent=exponent) if exponent >= 0:
            (base,) = gaussians
            return BinaryGaussian(base.scales * exponent**0.5, np.power(base.weight, exponent))
    return None


def _batches(X: Data) -> Iterator[tuple[int, int]]:
    return spans(0, X.shape[0], max(_BATCH_ENTRIES // X.shape[1], 1))


def _centre(X: Data) -> Array:
    some = X[:: -(-X.shape[0] // _CENTRE_ROWS)]
    return np.sort(dense_rows(some, 0, some.shape[0], float_type(X)), axis=0)[some.shape[0] // 2]


def _is_far(augmented: Array) -> Array:
    return augmented[:, -2] < -FAR_SQUARE[augmented.dtype] / 2


def _partners(augmented: Array) -> Array:
    """Columns (v, 1, -|v|^2 / 2), whose products with augmented rows are the exponents."""
    rows = augmented.copy()
    rows[:, -2:] = augmented[:, :-3:-1]
    return rows.T


class DenseGaussian(ExactKernel):
    """For dense rows, and for sparse ones that are narrow enough to be made dense."""

    def __init__(
        self, kernel: Kernel, gaussian: BinaryGaussian, sample: Data, far_cost: float
    ) -> None:
        costs, self.gaussian = current_backend().costs, gaussian
        self.near_cost = costs.gaussian_entry + sample.shape[1] * costs.gaussian_feature
        super().__init__(kernel, self.near_cost + self._far_share(sample, FLOAT64) * far_cost)

    def _far_share(self, X: Data, dtype: DType) -> float:
        centre = _centre(X)
        batches = (self.gaussian.augment(X[slice(*span)], centre, dtype) for span in _batches(X))
        return float(sum(_is_far(batch).sum() for batch in batches) / X.shape[0])

    def tile(self, Q: Data, X: Data) -> Array:
        Q, X = (dense_rows(Z, 0, Z.shape[0], FLOAT64) for Z in (Q, X))
        squares = cdist(Q, X, "sqeuclidean", w=self.gaussian.scales**2)
        return self.gaussian.weight * np.exp2(np.nan_to_num(squares, nan=np.inf) / -2)

    def suits_float32(self, X: Data) -> bool:
        return self._far_share(X, FLOAT32) <= _FEW_FAR

    def gram(self, X: Data, dtype: DType, n_jobs: int | None) -> Array:
        backend, rows = current_backend(), self.gaussian.augment(X, _centre(X), dtype)
        far = np.flatnonzero(_is_far(rows))
        if len(far) > _FEW_FAR * len(rows):
            careful = self.gram if dtype == FLOAT32 else super().gram
            return careful(X, FLOAT64, n_jobs).astype(dtype, copy=False)

        def fill(start: int, stop: int, out: Array) -> None:
            epilogue = self.gaussian.output_map(stop - start, dtype).epilogue(out)
            backend.product_pass(_partners(rows[start:stop])).run(rows[:stop], epilogue)

        K = symmetric(fill, len(rows), dtype, self.near_cost, n_jobs)
        if far.size:
            K[far] = self.tile(X[far], X)
            K[:, far] = K[far].T
        np.fill_diagonal(K, self.gaussian.weight)
        return K

    def operator(self, centres: Data) -> KernelOperator:
        return GaussianOperator(self, centres)


class _Fused:
    """Tiles of the kernel are made and multiplied in the cache. The centres are packed once."""

    def __init__(self, kernel: DenseGaussian, origin: Array, augmented: Array) -> None:
        self.gaussian, self.origin, self.backend = kernel.gaussian, origin, current_backend()
        self.width, self.dtype = len(augmented), augmented.dtype
        self.seconds = self.width * kernel.near_cost
        self.product = self.backend.product_pass(_partners(augmented))
        self.output_map = self.gaussian.output_map(self.width, self.dtype)

    def _augmented(self, X: Data) -> Iterator[tuple[slice, Array]]:
        for rows in (slice(*span) for span in _batches(X)):
            yield rows, self.gaussian.augment(X[rows], self.origin, self.dtype)

    def times(self, X: Data, W: Array, n_jobs: int | None) -> Array:
        out = np.zeros((len(W), X.shape[0]), self.dtype)
        epilogue = self.output_map.epilogue(np.require(W, self.dtype, ["C", "A", "W"]))
        for rows, U in self._augmented(X):
            self.backend.add_times(self.product, U, epilogue, out[:, rows], self.seconds, n_jobs)
        return out

    def adjoint(self, X: Data, R: Array, n_jobs: int | None) -> Array:
        epilogue = self.output_map.epilogue(np.zeros((len(R), self.width), self.dtype))
        R = np.require(R, self.dtype, ["C", "A"])
        for rows, U in self._augmented(X):
            self.backend.add_adjoint(self.product, U, epilogue, R[:, rows], self.seconds, n_jobs)
        return epilogue.out

    def write(self, X: Data, out: Array, n_jobs: int | None) -> Array:
        U = self.gaussian.augment(X, self.origin, self.dtype)

        def work(start: int, stop: int) -> None:
            self.product.run(U[start:stop], self.output_map.epilogue(out[start:stop]))

        in_chunks(work, len(U), self.seconds, n_jobs)
        return out


class _Part(NamedTuple):
    """Some of the centres, and what computes their columns in this float type."""

    columns: Array | slice
    operator: _Fused | KernelOperator
    dtype: DType


class GaussianOperator(KernelOperator):
    """Near centres are fused in the float type asked for, and far ones in float64 or not at all."""

    kernel: DenseGaussian

    def __init__(self, kernel: DenseGaussian, centres: Data) -> None:
        super().__init__(kernel, centres)
        self._packed: dict[tuple[DType, object], list[_Part]] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        """What is packed suits one processor only."""
        return GaussianOperator, (self.kernel, self.centres)

    def _parts(self, dtype: DType) -> list[_Part]:
        key = dtype, current_backend()
        if key not in self._packed:
            self._packed[key] = self._pack(dtype)
        return self._packed[key]

    def _pack(self, dtype: DType) -> list[_Part]:
        origin = _centre(self.centres)
        augmented = self.kernel.gaussian.augment(self.centres, origin, dtype)
        is_far = _is_far(augmented)
        if not is_far.any():
            return [_Part(slice(None), _Fused(self.kernel, origin, augmented), dtype)]
        near, far = np.flatnonzero(~is_far), np.flatnonzero(is_far)
        careful = GaussianOperator if dtype == FLOAT32 else KernelOperator
        parts = [_Part(far, careful(self.kernel, self.centres[far]), FLOAT64)]
        if near.size:
            parts.append(_Part(near, _Fused(self.kernel, origin, augmented[near]), dtype))
        return parts

    def times(self, X: Data, W: Array, n_jobs: int | None) -> Array:
        first, *others = (
            part.operator.times(X, W[:, part.columns].astype(part.dtype, copy=False), n_jobs)
            for part in self._parts(W.dtype)
        )
        return sum(others, first).astype(W.dtype, copy=False)

    def adjoint(self, X: Data, R: Array, n_jobs: int | None) -> Array:
        out = np.empty((len(R), self.width), R.dtype)
        for columns, operator, dtype in self._parts(R.dtype):
            out[:, columns] = operator.adjoint(X, R.astype(dtype, copy=False), n_jobs)
        return out

    def write(self, X: Data, out: Array, n_jobs: int | None) -> Array:
        for columns, operator, dtype in self._parts(out.dtype):
            if isinstance(columns, slice):
                operator.write(X, out, n_jobs)
            else:
                own = np.empty((len(out), operator.width), dtype)
                out[:, columns] = operator.write(X, own, n_jobs)
        return out


class SparseGaussian(ExactKernel):
    """For wide sparse rows, which cannot be centred. Tiles are sparse products in float64."""

    def __init__(self, kernel: Kernel, gaussian: BinaryGaussian, entry_cost: float) -> None:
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
            K = np.exp2(np.minimum(exponents, 0, out=exponents), out=exponents)
        K *= self.gaussian.weight
        return K

    def gram(self, X: Data, dtype: DType, n_jobs: int | None) -> Array:
        K = super().gram(X, dtype, n_jobs)
        np.fill_diagonal(K, self.gaussian.weight)
        return K
