"""Conjugate gradients on the dual of a quadratic loss, for a penalty too weak for blocks.

The preconditioner takes K + D for a low-rank part, which holds what is smooth, plus a residual,
which is local. It inverts the residual by Vecchia's method: a cell of close rows depends on the
earlier rows only through those that are nearest to it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._kernels.operator import Operator
from .._kernels.tiles import ExactKernel
from .._linalg.conjugate_gradients import conjugate_steps
from .._linalg.factor import regularised_cholesky
from .._linalg.products import add_gram, mirror
from .._utils.arrays import FLOAT64, spans
from .._utils.typing import Array, Data
from .blocks import cells
from .direct import is_ill_conditioned, least_alpha
from .dual import EVERYTHING, Dual
from .low_rank import partial_cholesky
from .plan import RESIDUAL_RIDGES, MachinePlan
from .task import Intercept, MachineSolution, Route, iterate

# A cell is one of so many parts of a block, whose other rows are its neighbours.
_CELL_PARTS = 4
# Steps toward the principal axis, for each split into cells.
_POWER_STEPS = 2
# Rows of the kernel that are held at once.
_BATCH_ROWS = 32


class _Cell(NamedTuple):
    """Its rows of the residual's inverse Cholesky factor."""

    rows: Array
    # Its neighbours, and then its own rows.
    support: Array
    weights: Array


def _nearest(operator: Operator, X: Data, earlier: Array, count: int, n_jobs: int) -> Array:
    """Those of the earlier centres at which the kernel from any of these rows is largest."""
    if len(earlier) <= count:
        return earlier
    nearness = np.full(operator.width, -np.inf)
    for start, stop in spans(0, X.shape[0], _BATCH_ROWS):
        columns = operator.write(X[start:stop], np.empty((stop - start, operator.width)), n_jobs)
        np.maximum(nearness, columns.max(axis=0), out=nearness)
    return earlier[np.argpartition(-nearness[earlier], count)[:count]]


class _VecchiaInverse:
    def __init__(
        self, kernel: ExactKernel, X: Data, ridge: Array, dual: Dual, plan: MachinePlan
    ) -> None:
        rng, n_jobs, operator = dual.task.rng, dual.n_jobs, kernel.operator(X)
        enough = RESIDUAL_RIDGES * float(np.median(ridge))
        root = np.ascontiguousarray(
            partial_cholesky(kernel, X, plan.rank, enough, rng, n_jobs).root.T
        )
        leaves = cells(X, np.arange(len(ridge)), plan.block_rows // _CELL_PARTS, rng, _POWER_STEPS)
        leaves = [leaves[i] for i in rng.permutation(len(leaves))]
        order, stop, self.cells = np.concatenate(leaves), len(ridge), []
        # From the last cell back, so that its rows of the root, once whitened, are not read again.
        for rows in reversed(leaves):
            stop -= len(rows)
            earlier = _nearest(operator, X[rows], order[:stop], plan.block_rows - len(rows), n_jobs)
            support = np.concatenate([earlier, rows])
            own = root[support]
            residual = kernel.gram(X[support], FLOAT64, n_jobs) - own @ own.T
            factor = regularised_cholesky(residual, ridge[support])
            last = np.eye(len(rows), len(support), len(earlier))
            weights = factor.half_solve(last, transposed=True)
            root[rows] = weights @ own
            self.cells.append(_Cell(rows, support, weights))
        self.whitened = root
        self.core = regularised_cholesky(mirror(add_gram(root)), np.ones(root.shape[1]))

    def solve(self, B: Array) -> Array:
        """By Woodbury's identity."""
        Z, solved = np.empty(B.shape), np.zeros(B.shape)
        for cell in self.cells:
            Z[:, cell.rows] = B[:, cell.support] @ cell.weights.T
        Z -= self.core.solve(Z @ self.whitened) @ self.whitened.T
        for cell in self.cells:
            solved[:, cell.support] += Z[:, cell.rows] @ cell.weights
        return solved


def _passes(kernel: ExactKernel, X: Data, dual: Dual, plan: MachinePlan) -> Iterator[float]:
    """They leave the best variables so far in ``dual``: the residuals do not always fall."""
    form, operator = dual.form(EVERYTHING), kernel.operator(X)
    is_free, ridge = dual.task.intercept is Intercept.FREE, np.ravel(form.ridge)
    offset = 0.0 if is_free else dual.offset
    inverse = _VecchiaInverse(kernel, X, ridge, dual, plan)
    ones = inverse.solve(np.ones((1, len(ridge))))

    def centred(V: Array) -> Array:
        return V - dual.mean(V)[:, None] if is_free else V

    def multiply(V: Array) -> tuple[Array, Array]:
        scores = operator.times(X, V, dual.n_jobs) + offset * V.sum(axis=1, keepdims=True)
        return centred(scores + ridge * V), scores

    def precondition(B: Array) -> Array:
        """A free intercept asks that the variables add up to 0."""
        V = inverse.solve(B)
        return V - V.sum(axis=1, keepdims=True) / ones.sum() * ones if is_free else V

    targets, best = np.asarray(form.linear), (np.inf, dual.a, dual.intercept)
    for step in conjugate_steps(multiply, precondition, centred(targets), tolerance=0):
        dual.a, dual.intercept = step.x.copy(), offset * step.x.sum(axis=1)
        scores = np.array(step.image)
        if is_free:
            dual.intercept = dual.mean(targets - scores - ridge * step.x)
            scores += dual.intercept[:, None]
        error = dual.error(scores, dual.violations(EVERYTHING, scores))
        if error < best[0]:
            best = error, dual.a, dual.intercept
        error, dual.a, dual.intercept = best
        yield error


def solve_by_conjugate_gradients(
    kernel: ExactKernel, X: Data, dual: Dual, plan: MachinePlan
) -> MachineSolution:
    """For targets that share their penalty. The coefficients are the dual variables."""
    floor = least_alpha(kernel.diagonal(X), dual)
    dual.alphas = np.maximum(dual.alphas, floor)
    n_iter, error = iterate(_passes(kernel, X, dual, plan), dual.task)
    if not n_iter:  # the start is the optimum
        n_iter, error = 1, 0.0
    residuals = dual.alphas * dual.a / dual.weights
    ill_conditioned = is_ill_conditioned(floor, residuals, dual)
    route = Route.CONJUGATE_GRADIENTS
    return MachineSolution(dual.a, dual.intercept, route, n_iter, error, ill_conditioned)
