"""Inverses of one block of the Hessian, X' diag(h) X + penalty, that need no array of
features by features."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import dsyr2

from .._optimize.factor import invert
from .._optimize.problem import Solve
from .._utils.typing import Array
from .design import Design


def _with_intercept(solve_centred: Solve, sums: Array) -> Solve:
    """Centring X by its h-weighted mean splits the intercept from the rest."""
    total = max(sums[-1], 1e-300)
    mean = sums[:-1] / total

    def solve(B: Array) -> Array:
        W = solve_centred(B[:, :-1] - B[:, -1:] * mean)
        return np.column_stack([W, B[:, -1] / total - np.einsum("kd,d->k", W, mean)])

    return solve


def diagonal(sums: Array, squares: Array, penalty: Array, intercept: bool) -> Solve:
    """From h times the design, and h times the squares of X."""
    spread = squares
    if intercept:
        spread = np.maximum(squares - sums[:-1] ** 2 / max(sums[-1], 1e-300), 1e-12 * squares)
    spread = spread + penalty
    inverse = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-300)

    def solve(B: Array) -> Array:
        return B * inverse

    return _with_intercept(solve, sums) if intercept else solve


def dual(design: Design, weights: Array, penalty: Array) -> Callable[[Array], Solve]:
    """From h to Woodbury's inverse, which factorises an array of samples by samples."""
    # The formula divides by the penalty, so each feature needs one it can resolve.
    floors = np.maximum(penalty, 1e-10 * design.weighted_squares(weights[None])[0])
    inverse = np.divide(1, floors, out=np.zeros_like(floors), where=floors > 1e-300)
    products, d = design.row_products(np.sqrt(inverse)), design.n_features

    def build(h: Array) -> Solve:
        roots = np.sqrt(h)
        # Centring takes the direction of the roots out of the scaled rows.
        unit = roots / max(np.linalg.norm(roots), 1e-150) * design.intercept
        gram = np.multiply(products, roots, order="F")
        gram *= roots[:, None]
        along = gram @ unit
        along -= (along @ unit) / 2 * unit
        gram = dsyr2(-1.0, unit, along, a=gram, lower=True, overwrite_a=True)
        divide = invert(gram, 1.0).solve

        def centred(Z: Array) -> Array:
            return Z - np.outer(Z @ unit, unit)

        def solve(B: Array) -> Array:
            V = np.zeros((len(B), design.width))
            V[:, :d] = B * inverse
            Z = divide(centred(design.times(V, quick=False) * roots))
            return V[:, :d] - design.weighted_rows(centred(Z) * roots)[:, :d] * inverse

        if design.intercept:
            return _with_intercept(solve, design.weighted_rows(h[None])[0])
        return solve

    return build
