"""Preconditioners for linear models, beside ``Exact`` and ``Sketched``, which suit any problem."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsyr2

from .._optimize.plan import Preconditioner
from .._optimize.problem import Inverse, Solve, invert
from .._utils.typing import Array
from .hessians import BlockHessian, class_weights
from .rows import ArrayRows

TINY = 1e-300
# Shares of a column's mean square: its variance that rounding leaves, and the least penalty that
# Woodbury's formula, which divides by it, can resolve.
_LEAST_VARIANCE, _LEAST_PENALTY = 1e-12, 1e-10


def _reciprocal(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros_like(values), where=values > TINY)


def with_intercept(solve_centred: Solve, sums: Array, strength: Array | float = 0.0) -> Solve:
    """Centring X by its h-weighted mean splits the intercept from the rest. ``sums`` is h times
    the design, for all scores or for each, and ``strength`` is that of the intercept's penalty."""
    total = np.maximum(sums[:, -1] + strength, TINY)
    mean = sums[:, :-1] / total[:, None]

    def solve(B: Array) -> Array:
        W = solve_centred(B[:, :-1] - B[:, -1:] * mean)
        return np.column_stack([W, B[:, -1] / total - np.einsum("kd,kd->k", W, mean)])

    return solve


def score_weights(rows: ArrayRows, curvature: Array) -> Array:
    """For each score, the samples' weights h in its block of the Hessian."""
    return np.array([class_weights(k, rows, curvature) for k in range(rows.loss.n_scores)])


def _moments(rows: ArrayRows, curvature: Array) -> Array:
    """Each score's h times the design, and beside it times the squares of X."""
    H = score_weights(rows, curvature)
    return np.hstack([rows.weighted_sum(H), rows.weighted_squares(H)])


class Diagonal:
    """The diagonal of the Hessian of the centred features."""

    def invert(self, hessian: BlockHessian) -> Inverse:
        rows, (d, intercept, _) = hessian.rows, hessian.rows.columns
        sums, squares = np.hsplit(rows.total(hessian.point.cache, _moments), [d + intercept])
        strengths = hessian.problem.penalty.strengths
        if intercept:
            totals = np.maximum(sums[:, -1] + strengths[..., -1], TINY)
            variances = squares - sums[:, :-1] ** 2 / totals[:, None]
            squares = np.maximum(variances, _LEAST_VARIANCE * squares)
        divide = partial(np.multiply, _reciprocal(squares + strengths[..., :d]))
        solve = with_intercept(divide, sums, strengths[..., -1]) if intercept else divide
        return Inverse(lambda B: rows.loss.project(solve(B)))


class Dual:
    """Woodbury's inverse of one block, which factorises an array of samples by samples.

    It serves one problem, whose rows are in memory, and keeps their products.
    """

    _strengths: Array | None = None

    def _products(self, rows: ArrayRows, strengths: Array) -> tuple[Array, Array]:
        """The inverse D of the penalty, and X D X'."""
        if self._strengths is None or not np.array_equal(strengths, self._strengths):
            floors = _LEAST_PENALTY * rows.weighted_squares(rows.weights[None])[0]
            D = _reciprocal(np.maximum(strengths[: len(floors)], floors))
            self._strengths, self._kept = strengths, (D, rows.row_products(np.sqrt(D)))
        return self._kept

    def invert(self, hessian: BlockHessian) -> Inverse:
        rows, (d, intercept, _) = hessian.rows, hessian.rows.columns
        strengths = hessian.problem.penalty.strengths
        D, products = self._products(rows, strengths)
        h = rows.total(hessian.point.cache, hessian.weigh)
        roots = np.sqrt(h)
        # Centring takes the direction of the roots out of the scaled rows.
        unit = roots / max(np.linalg.norm(roots), TINY**0.5) * intercept
        gram = np.multiply(products, roots, order="F")
        gram *= roots[:, None]
        along = gram @ unit
        along -= (along @ unit) / 2 * unit
        divide = invert(dsyr2(-1.0, unit, along, a=gram, lower=True, overwrite_a=True), 1.0).solve

        def centred(Z: Array) -> Array:
            return Z - np.outer(Z @ unit, unit)

        def solve(B: Array) -> Array:
            V = np.zeros((len(B), d + intercept))
            V[:, :d] = B * D
            Z = divide(centred(rows.scores(V) * roots))
            return V[:, :d] - rows.weighted_sum(centred(Z) * roots)[:, :d] * D

        if intercept:
            sums = rows.weighted_sum(h[None])
            return Inverse(with_intercept(solve, sums, strengths[-1]), n_rows=rows.n_rows)
        return Inverse(solve, n_rows=rows.n_rows)


class Shared(NamedTuple):
    """One inverse for all classes, of the mean of their blocks."""

    block: Preconditioner

    def invert(self, hessian: BlockHessian) -> Inverse:
        mean = self.block.invert(BlockHessian(hessian.problem, hessian.point))
        project = hessian.rows.loss.project
        return mean._replace(solve=lambda B: project(mean.solve(B)), gives_steps=False)


class PerClass(NamedTuple):
    """An inverse of each class's diagonal block."""

    block: Preconditioner

    def invert(self, hessian: BlockHessian) -> Inverse:
        problem, point, rows = hessian.problem, hessian.point, hessian.rows
        # Before the first step, the blocks differ by a factor at most.
        if not point.x[:, : rows.columns.n_features].any():
            return Shared(self.block).invert(hessian)
        weighs = (partial(class_weights, k) for k in range(len(point.x)))
        inverses = [self.block.invert(BlockHessian(problem, point, weigh)) for weigh in weighs]

        def solve(B: Array) -> Array:
            parts = [inverse.solve(b[None]) for inverse, b in zip(inverses, B, strict=True)]
            return rows.loss.project(np.vstack(parts))

        return inverses[0]._replace(solve=solve, gives_steps=False)
