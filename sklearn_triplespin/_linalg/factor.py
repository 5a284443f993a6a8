"""Factors of positive semi-definite matrices. Right sides are rows, or one vector."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from .._utils.arrays import FLOAT32, FLOAT64, NotFiniteError
from .._utils.n_jobs import blas_threads_for
from .._utils.typing import Array
from .products import mirror

# Below these, an eigenvalue of a matrix with a unit diagonal is lost in rounding.
RESOLUTION = {FLOAT32: 1e-5, FLOAT64: 1e-13}
# A diagonal entry counts as empty within this factor of the least normal number.
_UNDERFLOW_MARGIN = 1e6
# The factors by which a ridge that rounding has swallowed is raised: at least, and at most.
_LEAST_RAISE, _MOST_RAISE = 30, 1000


class PrecisionError(ArithmeticError):
    """float32 cannot hold or resolve this matrix."""


class Factor(NamedTuple):
    """The Cholesky factor L of a matrix L L'. Only its lower triangle counts."""

    lower: Array

    def solve(self, B: Array) -> Array:
        """With L L'."""
        if B.size > len(self.lower):
            return get_lapack_funcs("potrs", (self.lower,))(self.lower, B.T, lower=True)[0].T
        # For one vector, potrs takes four times as long: it packs the factor first.
        trsv = get_blas_funcs("trsv", (self.lower,))
        half = trsv(self.lower, B.ravel(), lower=True)
        return trsv(self.lower, half, lower=True, trans=1).reshape(B.shape)

    def half_solve(self, B: Array, transposed: bool = False) -> Array:
        """With L, or with L'."""
        options = {"trans": int(transposed), "lower": True, "check_finite": False}
        return scipy.linalg.solve_triangular(self.lower, B.T, **options).T

    def inverse(self) -> Array:
        """Of L. For very many right sides, a product with it is quicker than a solve."""
        return self.half_solve(np.eye(len(self.lower)), transposed=True)

    def log_determinant(self) -> float:
        """Of L L'."""
        return 2 * float(np.log(self.lower.diagonal(), dtype=np.float64).sum())

    def least_eigenvalue(self) -> float:
        """Of L L', by LAPACK's estimate, which may be low by the root of its size."""
        return float(get_lapack_funcs("pocon", (self.lower,))(self.lower, 1.0, uplo="L")[0])


def cholesky(gram: Array, *, overwrite: bool) -> Factor | None:
    """From a lower triangle, or None if that is not positive definite. The upper one is kept."""
    potrf = get_lapack_funcs("potrf", (gram,))
    with blas_threads_for(len(gram) ** 3 / 3):
        lower, failed = potrf(gram, lower=True, overwrite_a=overwrite, clean=False)
    return None if failed else Factor(lower)


def pivoted_cholesky(gram: Array, least: float) -> tuple[Factor, Array]:
    """Of the rows that have a pivot above ``least``, the largest first. Also returns those rows."""
    lower, pivots, rank, _ = get_lapack_funcs("pstrf", (gram,))(gram, tol=least, lower=True)
    # LAPACK takes the first pivot whatever its size.
    rank = rank if gram.diagonal().max() > least else 0
    return Factor(lower[:rank, :rank]), pivots[:rank] - 1


def regularised_cholesky(gram: Array, ridge: Array) -> Factor:
    """Of ``gram + diag(ridge)``, for a symmetric array. A ridge that is lost in its rounding is
    raised until the sum is positive definite."""
    limits = np.finfo(gram.dtype)
    floor = float(limits.eps) * max(float(gram.diagonal().max()), float(limits.tiny) ** 0.5)
    while floor < limits.max:
        matrix = gram.copy()
        matrix.flat[:: len(gram) + 1] += np.clip(ridge, floor, limits.max / 2)
        if factor := cholesky(matrix.T, overwrite=True):
            return factor
        floor = np.clip(ridge.min(), _LEAST_RAISE * floor, _MOST_RAISE * floor)
    raise NotFiniteError


def solve_without_copy(gram: Array, ridge: Array, B: Array) -> Array:
    """As ``regularised_cholesky``, for an array in C order that may be too large to copy. One of
    its triangles holds the factor meanwhile, and is then restored from the other."""
    diagonal = gram.diagonal().copy()
    np.fill_diagonal(gram, diagonal + np.maximum(ridge, np.finfo(gram.dtype).eps * diagonal.max()))
    factor = cholesky(gram.T, overwrite=True)
    solved = None if factor is None else factor.solve(B)
    np.fill_diagonal(mirror(gram), diagonal)
    return regularised_cholesky(gram, ridge).solve(B) if solved is None else solved


class LowRank(NamedTuple):
    """The matrix V diag(values) V', where V has orthonormal columns, and what lies outside it."""

    values: Array
    vectors: Array
    null_space: Array

    @classmethod
    def of(cls, gram: Array, share: float, least: float = 0.0, lower: bool = True) -> "LowRank":
        """From one triangle, which is overwritten. Eigenvalues are kept if they are above both
        this share of the largest and ``least``."""
        values, vectors = scipy.linalg.eigh(gram, lower=lower, overwrite_a=True, check_finite=False)
        n_null = np.searchsorted(values, max(share * values[-1], least), side="right")
        return cls(values[n_null:], vectors[:, n_null:], vectors[:, :n_null])

    def inverse_root(self, ridge: float = 0.0) -> Array:
        """R such that R R' inverts the matrix plus ``ridge``, and is 0 on its null space."""
        return self.vectors / np.sqrt(self.values + ridge)


def equilibrate(gram: Array, shift: Array | float = 0.0) -> Array:
    """Add to the diagonal and scale it to 1, in place. Returns the scales, which are
    0 for empty rows."""
    diagonal = gram.diagonal() + np.asarray(shift, np.float64)
    if not np.isfinite(diagonal).all():
        raise PrecisionError if gram.dtype == FLOAT32 else NotFiniteError
    filled = diagonal > np.finfo(gram.dtype).tiny * _UNDERFLOW_MARGIN
    if gram.dtype == FLOAT32 and diagonal[~filled].any():
        raise PrecisionError
    scales = 1 / np.sqrt(np.where(filled, diagonal, np.inf))
    rounded = scales.astype(gram.dtype)
    gram *= rounded
    gram *= rounded[:, None]
    np.fill_diagonal(gram, 1)
    return scales


def is_well_conditioned(gram: Array) -> bool:
    """Whether even float32 resolves this matrix with a unit diagonal. Overwrites it."""
    factor = cholesky(gram, overwrite=True)
    return factor is not None and factor.least_eigenvalue() > RESOLUTION[FLOAT32]
