"""Problems whose whole Gram matrix is held, solved from it in float64."""

from collections.abc import Iterator

import numpy as np

from .._linalg.factor import LowRank, solve_without_copy
from .._utils.typing import Array
from .box import group_by_ridge, solve_block
from .dual import EVERYTHING, Dual
from .task import Intercept, MachineSolution, Route, Task, iterate

_EPSILON = np.finfo(float).eps
# The rounding error of predictions, as a share of the targets, that a direct solve may leave.
_ACCURACY = 1e-4
# With the whole Gram matrix at hand, more accuracy costs little. A box is solved to this
# share of tol, and with up to so many rows, to rounding.
_TOL_SHARE, _FEW_ROWS, _ROUNDING = 0.01, 200, 1e-11
# Under a box, the least ridge as a share of the kernel's trace. Less is lost in its rounding.
_LEAST_RIDGE = 10 * _EPSILON
# A training error up to this share of the targets leaves nothing for a weaker penalty to gain.
_INTERPOLATION = 1e-2
# Under a loss with corners, each pass cuts the violations to this share, since the intercept's
# next move undoes any more. So many passes without progress show that rounding has been reached.
_CORNER_REDUCTION, _IDLE_PASSES = 0.03, 8
# More accuracy is dearer there, so it is solved to this share of tol.
_CORNER_TOL_SHARE = 0.1


def _pseudo_solve(gram: Array, ridge: Array, y: Array) -> Array:
    """The same answer, without the directions that rounding has decided."""
    scales = (ridge.min() / ridge) ** 0.5
    kept = LowRank.of(gram * scales * scales[:, None], share=len(gram) * _EPSILON)
    root = kept.inverse_root(ridge.min()) * scales[:, None]
    return y @ root @ root.T


def _solve_linear(gram: Array, dual: Dual) -> Array:
    block = dual.block(EVERYTHING, gram, dual.intercept[:, None])
    a = np.empty(block.a.shape)
    groups = group_by_ridge(block.ridge, len(a))
    for ridge, targets in groups:
        a[targets] = solve_without_copy(gram, ridge, block.residuals[targets])
    rounding = _EPSILON * gram.diagonal().max() * np.abs(a).sum(axis=1)
    if (rounding > _ACCURACY * np.abs(block.residuals).max(axis=1)).any():
        for ridge, targets in groups:
            a[targets] = _pseudo_solve(gram, ridge, block.residuals[targets])
    return a


def centre_gram(gram: Array, weights: Array) -> Array:
    """In place, as if the features had lost their weighted mean. Returns each row's mean before."""
    means = gram @ weights
    gram -= means
    gram -= (means - means @ weights)[:, None]
    return means


def _regress(gram: Array, dual: Dual) -> None:
    """Without a box, the problem is a linear system, to which a warm start is no help."""
    dual.a[:] = 0
    if dual.task.intercept is not Intercept.FREE:
        gram += dual.offset
        dual.intercept[:] = 0
        dual.move(EVERYTHING, _solve_linear(gram, dual))
        return
    dual.intercept = dual.mean(dual.y)
    # Centring the features and the targets takes a free intercept out of the problem.
    kernel_means = centre_gram(gram, dual.weights)
    a = _solve_linear(gram, dual)
    dual.a = a - a.sum(axis=1, keepdims=True) * dual.weights
    dual.intercept = dual.intercept - dual.a @ kernel_means


def _kernel_scores(gram: Array, dual: Dual) -> Array:
    """Without the intercept, whose offset ``gram`` includes."""
    return dual.a @ gram - dual.offset * dual.a.sum(axis=1, keepdims=True)


def _descend(gram: Array, dual: Dual, reduction: float) -> Iterator[float]:
    """``gram`` includes the intercept's offset. Ends where rounding stops all progress."""

    products, least, n_idle = _kernel_scores(gram, dual), np.inf, 0
    # A free intercept may move for several passes before the error shows it.
    patience = np.inf if dual.task.intercept is Intercept.FREE else 1
    while n_idle < (_IDLE_PASSES if dual.task.loss.has_corners else patience):
        dual.update_multiplier(products)
        block = dual.block(EVERYTHING, gram, products + dual.intercept[:, None])
        dual.move(EVERYTHING, solve_block(block, reduction, dual.n_jobs))
        products = _kernel_scores(gram, dual)
        scores = products + dual.intercept[:, None]
        error = dual.error(scores, dual.violations(EVERYTHING, scores))
        yield error
        least, n_idle = min(least, error), 0 if error < least else n_idle + 1


def _solve_in_box(gram: Array, dual: Dual, task: Task) -> tuple[int, float]:
    gram += dual.offset
    least = min(task.tol, _ROUNDING)
    share = _CORNER_TOL_SHARE if task.loss.has_corners else _TOL_SHARE
    tol = least if len(gram) <= _FEW_ROWS else max(task.tol * share, least)
    reduction = _CORNER_REDUCTION if task.loss.has_corners else max(tol, _ROUNDING) / 10
    outcome = iterate(_descend(gram, dual, reduction), task._replace(tol=tol))
    if task.loss.has_corners:
        dual.settle_intercept(_kernel_scores(gram, dual))
    return outcome


def least_alpha(diagonal: Array, dual: Dual) -> float:
    """That can be told from the rounding of a kernel with this diagonal."""
    return _LEAST_RIDGE * float(diagonal @ dual.weights)


def is_ill_conditioned(floor: float, residuals: Array, dual: Dual) -> bool:
    """Whether a target whose penalty is below this floor has a training error to speak of."""
    has_error = dual.mean(residuals**2) > _INTERPOLATION**2 * dual.mean(dual.y**2)
    return bool((has_error & (dual.task.alphas < floor)).any())


def _residuals(gram: Array, dual: Dual) -> Array:
    if dual.task.loss.has_corners:  # rounding decides the slope there, but not the variables
        return dual.alphas * dual.a / dual.weights
    scores = dual.a @ gram
    if dual.task.intercept is Intercept.FREE:
        scores += dual.mean(dual.y - scores)[:, None]
    residuals = dual.task.loss.evaluate(scores.reshape(1, -1), dual.y.ravel()).residuals
    return residuals.reshape(scores.shape)


def solve_directly(gram: Array, dual: Dual) -> MachineSolution:
    """Overwrites ``gram``. The coefficients are the dual variables."""
    task, floor = dual.task, least_alpha(gram.diagonal(), dual)
    if dual.block(EVERYTHING, gram, dual.intercept[:, None]).is_unbounded:
        _regress(gram, dual)
        n_iter, error = 1, 0.0
    else:
        dual.alphas = np.maximum(dual.alphas, floor)
        n_iter, error = _solve_in_box(gram, dual, task)
    is_lost = bool(task.alphas.min() < floor)
    ill_conditioned = is_lost and is_ill_conditioned(floor, _residuals(gram, dual), dual)
    return MachineSolution(dual.a, dual.intercept, Route.DIRECT, n_iter, error, ill_conditioned)
