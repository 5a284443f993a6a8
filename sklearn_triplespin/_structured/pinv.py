"""The Moore-Penrose inverse of a structured matrix, dense only where that is small."""

import warnings
from collections.abc import Callable

import numpy as np
import scipy.linalg
from scipy.sparse.linalg import LinearOperator, lsqr

from .._typing import Array, Data
from .matrix import StructuredMatrix
from .routes import Projector
from .rows import dense_rows, spans

_FLOAT64 = np.dtype(np.float64)
_SMALL_ENTRIES = 2**20
_MAX_GRAM_SIZE = 2**13
_BATCH_ENTRIES = 2**22

_Map = Callable[[Array], Array]


def apply_pinv(
    matrix: StructuredMatrix, Y: Data, out: Array, n_jobs: int | None
) -> Array:
    """Fill each row of ``out`` with pinv(matrix) times that row of Y, in float64."""
    solve = _solver(Projector(matrix, _FLOAT64), n_jobs)
    batch = max(_BATCH_ENTRIES // max(matrix.n_rows, matrix.n_features), 1)
    for start, stop in spans(0, len(out), batch):
        out[start:stop] = solve(dense_rows(Y, start, stop, _FLOAT64))
    return out


def _solver(projector: Projector, n_jobs: int | None) -> _Map:
    matrix = projector.matrix
    k, d = matrix.n_rows, matrix.n_features

    def forward(X: Array) -> Array:
        return projector.forward(X, np.empty((len(X), k)), n_jobs)

    def adjoint(Y: Array) -> Array:
        return projector.adjoint(Y, n_jobs)

    if matrix.structure == "hadamard" and d == matrix.block_size:
        if k <= matrix.block_rows:  # orthogonal rows
            return lambda Y: adjoint(Y) / d
        if matrix.block_rows == d and k % d == 0:  # orthogonal columns
            return lambda Y: adjoint(Y) / k
    short, long = sorted((k, d))
    if short > _MAX_GRAM_SIZE:
        return _iterative_solver(forward, adjoint, k, d)
    # The Gram matrix squares the condition number, which is large only near square.
    if k * d > _SMALL_ENTRIES and long > 1.25 * short:
        return _gram_solver(forward, adjoint, k, d)
    inverse = scipy.linalg.pinv(projector.toarray())
    return lambda Y: Y @ inverse.T


def _gram_solver(forward: _Map, adjoint: _Map, k: int, d: int) -> _Map:
    """A'(AA')^-1 or (A'A)^-1 A', whichever inverse is the smaller."""
    size = min(k, d)
    gram = np.empty((size, size))
    for start, stop in spans(0, size, max(_BATCH_ENTRIES // max(k, d), 1)):
        units = np.eye(stop - start, size, start)
        gram[start:stop] = forward(adjoint(units)) if k < d else adjoint(forward(units))
    factor = scipy.linalg.cho_factor(gram, overwrite_a=True)

    def divide(B: Array) -> Array:
        return scipy.linalg.cho_solve(factor, B.T, check_finite=False).T

    return (lambda Y: adjoint(divide(Y))) if k < d else (lambda Y: divide(adjoint(Y)))


def _iterative_solver(forward: _Map, adjoint: _Map, k: int, d: int) -> _Map:
    """LSQR, which from zero converges to the solution of least length."""
    operator = LinearOperator(
        (k, d),
        matvec=lambda x: forward(x.reshape(1, d))[0],
        rmatvec=lambda y: adjoint(y.reshape(1, k))[0],
        dtype=_FLOAT64,
    )

    def solve_one(y: Array) -> Array:
        limit = 20 * min(k, d)
        x, _, steps, *_ = lsqr(
            operator, y, atol=1e-14, btol=1e-14, conlim=0, iter_lim=limit
        )
        if steps >= limit:
            warnings.warn(
                f"The pseudo-inverse of this nearly square {k} x {d} projection did "
                "not converge. Choose n_components further from n_features.",
                RuntimeWarning,
                stacklevel=2,
            )
        return x

    return lambda Y: np.array([solve_one(y) for y in Y])
