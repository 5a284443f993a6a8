"""Small problems, solved from their whole Gram matrix in float64."""

from collections.abc import Iterator

import numpy as np
import scipy.linalg

from .._utils.typing import Array
from .dual import Dual
from .losses import Block, for_each_ridge
from .task import Solution, Task, iterate

# The rounding error of predictions, as a share of the targets, that a direct solve may leave.
_ACCURACY = 1e-4
# With the whole Gram matrix at hand, more accuracy costs little. The hinge is solved to this
# share of tol, and with up to so many rows, to rounding.
_TOL_SHARE, _FEW_ROWS, _ROUNDING = 0.01, 200, 1e-11


def _pseudo_solve(gram: Array, ridge: Array, y: Array) -> Array:
    """The same answer, without the directions that rounding has decided."""
    scales = (ridge.min() / ridge) ** 0.5
    values, vectors = scipy.linalg.eigh(gram * scales * scales[:, None], check_finite=False)
    kept = values > len(gram) * np.finfo(float).eps * values[-1]
    vectors = vectors[:, kept] * scales[:, None]
    return (y @ vectors) / (values[kept] + ridge.min()) @ vectors.T


def _regress(gram: Array, dual: Dual) -> Array:
    a = dual.loss.step(Block(gram, dual.ridge, dual.y, dual.a, dual.y), 0, dual.n_jobs)
    rounding = np.finfo(float).eps * gram.diagonal().max() * np.abs(a).sum(axis=1)
    if (rounding <= _ACCURACY * np.abs(dual.y).max(axis=1)).all():
        return a
    return for_each_ridge(_pseudo_solve, gram, dual.ridge, dual.y)


def _descend(gram: Array, dual: Dual, reduction: float) -> Iterator[float]:
    everything, residuals = slice(None), dual.y
    while True:
        block = Block(gram, dual.ridge, dual.y, dual.a, residuals)
        dual.a += dual.loss.step(block, reduction, dual.n_jobs)
        residuals = dual.residuals(everything, dual.a @ gram)
        violations = dual.violations(everything, residuals)
        yield dual.relative_error(dual.squared_norm(everything, violations))


def solve_directly(gram: Array, dual: Dual, task: Task) -> Solution:
    """Overwrites ``gram``. The coefficients are the dual variables."""
    gram += dual.offset
    if dual.loss.is_quadratic:
        dual.a, n_iter, error = _regress(gram, dual), 1, 0.0
    else:
        tol = min(task.tol, _ROUNDING) if len(gram) <= _FEW_ROWS else task.tol * _TOL_SHARE
        errors = _descend(gram, dual, max(tol, _ROUNDING) / 10)
        n_iter, error = iterate(errors, task._replace(tol=max(tol, min(task.tol, _ROUNDING))))
    return Solution(dual.a, dual.offset * dual.a.sum(axis=1), n_iter, error)
