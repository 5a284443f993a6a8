"""The Moore-Penrose inverse of a structured matrix, dense only where that is ill-conditioned."""

import warnings
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, lsqr

from .._utils.arrays import FLOAT64, dense_rows, spans
from .._utils.typing import Array, Data
from .matrix import StructuredMatrix
from .projector import Projector

# The longest side of a Gram matrix, which then takes 512 MiB. Beyond it, each row is iterated.
_MAX_GRAM_SIZE = 2**13
_BATCH_ENTRIES = 2**22
# Condition numbers of the Gram matrix: the largest to use, and those that take refinements.
_MAX_CONDITION, _REFINE_ONCE, _REFINE_THRICE = 1e13, 1e4, 1e8
_LSQR_TOLERANCE, _LSQR_STEPS_PER_RANK = 1e-14, 20

PinvRoute = Literal["transpose", "gram", "lsqr"]
_RowMap = Callable[[Array], Array]


class _RowProducts(NamedTuple):
    """A k x d matrix, applied to each row of an array."""

    k: int
    d: int
    forward: _RowMap
    adjoint: _RowMap
    dense: Callable[[], Array]

    def transposed(self) -> "_RowProducts":
        return _RowProducts(self.d, self.k, self.adjoint, self.forward, lambda: self.dense().T)


def _products(matrix: StructuredMatrix, n_jobs: int | None) -> _RowProducts:
    projector, k = Projector(matrix, FLOAT64), matrix.n_rows
    return _RowProducts(
        k=k,
        d=matrix.n_features,
        forward=lambda X: projector.forward(X, np.empty((len(X), k)), n_jobs),
        adjoint=lambda Y: projector.adjoint(Y, n_jobs),
        dense=projector.toarray,
    )


def plan_pinv(matrix: StructuredMatrix) -> PinvRoute:
    k, d = matrix.n_rows, matrix.n_features
    orthogonal = (
        matrix.family.orthogonal
        and not matrix.ripple
        and d == matrix.block_size
        and (k <= matrix.block_rows or (matrix.block_rows == d and k % d == 0))
    )
    if orthogonal:
        return "transpose"
    return "gram" if min(k, d) <= _MAX_GRAM_SIZE else "lsqr"


def apply_pinv(
    matrix: StructuredMatrix,
    Y: Data,
    out: Array,
    n_jobs: int | None,
    route: PinvRoute | None = None,
) -> Array:
    """Fill each row of ``out`` with pinv(matrix) times that row of Y."""
    return _solve(_products(matrix, n_jobs), route or plan_pinv(matrix), Y, out)


def dense_pinv(matrix: StructuredMatrix, out: Array, n_jobs: int | None) -> Array:
    """Fill ``out`` with pinv(matrix), by its shorter side."""
    A = _products(matrix, n_jobs)
    A, rows = (A, out.T) if A.k < A.d else (A.transposed(), out)
    _solve(A, plan_pinv(matrix), sp.identity(A.k, format="csr"), rows)
    return out


def _solve(A: _RowProducts, route: PinvRoute, Y: Data, out: Array) -> Array:
    solve = _solver(A, route)
    for start, stop in spans(0, len(out), max(_BATCH_ENTRIES // max(A.k, A.d), 1)):
        rows = dense_rows(Y, start, stop, FLOAT64)
        # The solvers square their input.
        sizes = np.abs(rows).max(axis=1, keepdims=True)
        out[start:stop] = solve(rows / np.where(sizes > 0, sizes, 1)) * sizes
    return out


def _solver(A: _RowProducts, route: PinvRoute) -> _RowMap:
    if route == "transpose":  # the one singular value, squared, is the longer side
        return lambda Y: A.adjoint(Y) / max(A.k, A.d)
    if route == "lsqr":
        return lambda Y: np.array([_lsqr(A, y) for y in Y])
    if solve := _gram_solver(A):
        return solve
    inverse = scipy.linalg.pinv(A.dense())
    return lambda Y: Y @ inverse.T


def _gram_solver(A: _RowProducts) -> _RowMap | None:
    """A'(AA')^-1 or (A'A)^-1 A', whichever inverse is the smaller, if it is stable."""
    wide = A if A.k < A.d else A.transposed()
    gram = np.empty((wide.k, wide.k))
    for start, stop in spans(0, wide.k, max(_BATCH_ENTRIES // wide.d, 1)):
        gram[start:stop] = wide.forward(wide.adjoint(np.eye(stop - start, wide.k, start)))
    norm = np.linalg.norm(gram, 1)
    factor, failed = scipy.linalg.lapack.dpotrf(gram.T, overwrite_a=True)
    reciprocal = 0.0 if failed else scipy.linalg.lapack.dpocon(factor, norm)[0]
    if not reciprocal * _MAX_CONDITION >= 1:
        return None
    # The Gram matrix squares the condition number; refinement wins the digits back.
    condition, n_refinements = 1 / reciprocal, 0
    if condition > _REFINE_ONCE:
        n_refinements = 3 if condition > _REFINE_THRICE else 1

    def divide(B: Array) -> Array:
        return scipy.linalg.cho_solve((factor, False), B.T, check_finite=False).T

    def roughly(Y: Array) -> Array:
        return A.adjoint(divide(Y)) if wide is A else divide(A.adjoint(Y))

    def solve(Y: Array) -> Array:
        X = roughly(Y)
        for _ in range(n_refinements):
            X += roughly(Y - A.forward(X))
        return X

    return solve


def _lsqr(A: _RowProducts, y: Array) -> Array:
    """From zero, LSQR converges to the solution of least length."""
    operator = LinearOperator(
        (A.k, A.d),
        matvec=lambda x: A.forward(x.reshape(1, -1))[0],
        rmatvec=lambda y: A.adjoint(y.reshape(1, -1))[0],
        dtype=FLOAT64,
    )
    limit, tol = _LSQR_STEPS_PER_RANK * min(A.k, A.d), _LSQR_TOLERANCE
    x, _, steps, *_ = lsqr(operator, y, atol=tol, btol=tol, conlim=0, iter_lim=limit)
    if steps >= limit:
        warnings.warn(
            f"The pseudo-inverse of this nearly square {A.k} x {A.d} projection did "
            "not converge. Choose n_components further from n_features.",
            RuntimeWarning,
            stacklevel=2,
        )
    return x
