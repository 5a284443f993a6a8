"""The seam between Newton's method and what it minimises."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._linalg.factor import RESOLUTION, LowRank, PrecisionError, cholesky, equilibrate
from .._linalg.products import MIRROR_ROWS, mirror
from .._utils.arrays import FLOAT32
from .._utils.typing import Array

# The least curvature in a pseudo-inverse, and the rounding of a gradient. Both are relative.
_LEAST_CURVATURE, GRADIENT_ROUNDING = 1e-15, 1e-12
# Rounding is at least that of a matrix whose largest eigenvalue is this.
_LEAST_EIGENVALUE = 10
# From a step length to the objective and its slope there.
Line = Callable[[float], tuple[float, float]]
Solve = Callable[[Array], Array]


class Point(NamedTuple):
    x: Array
    value: float
    gradient: Array
    # What ``tol`` is compared with.
    gradient_norm: float
    # The problem's own.
    cache: Any


class Inverse(NamedTuple):
    """Of an approximation of the Hessian at one point."""

    solve: Solve
    # Whether it is near enough to the Hessian to give steps without conjugate gradients.
    gives_steps: bool = False
    # The rows of the square root that it was made from, and whether that was a sketch.
    n_rows: int = 0
    sketched: bool = False
    # Replaces ``-solve(gradient)`` by a step that keeps within bounds.
    bounded_step: Array | None = None


class Direction(NamedTuple):
    vector: Array
    scores: Array | None = None
    n_products: int = 0
    # The factor by which each product cut the residual.
    rate: float = 0.0


class Hessian(Protocol):
    """B'B plus a diagonal, at one point. ``n_rows`` counts the rows of B."""

    n_rows: int

    def gram(self) -> Array: ...

    def sketched_gram(self, size: int) -> Array:
        """(S B)'(S B), for a fresh sketch S of so many rows."""

    def invert(self, gram: Array) -> Inverse:
        """Of either of these plus the diagonal. Overwrites ``gram``."""


class Problem(Protocol):
    def count_systems(self) -> int:
        """The independent problems among the rows of x: one, or one for each row."""

    def evaluate(self, x: Array) -> Point: ...

    def probe(self, point: Point, v: Array) -> tuple[Point, Array | None]:
        """The point at x + v with the cost and precision of a Hessian product, and v's scores."""

    def hessian(self, point: Point) -> Hessian: ...

    def hessian_product(self, point: Point, v: Array) -> tuple[Array, Array | None]:
        """H v, and from a linear model the scores X v, which spare a step a pass over X."""

    def step_length(self, point: Point, direction: Array, scores: Array | None) -> float | Array:
        """By a line search. Independent problems, each a row of x, may have a column of them."""

    def in_float64(self) -> "Problem":
        """The same problem, for use after this one has raised PrecisionError."""


def _flat_slopes(null_space: Array, gradient: Array, value: float) -> Array:
    """The directions in a null space along which the gradient is more than rounding."""
    _, sizes, directions = np.linalg.svd(gradient @ null_space, full_matrices=False)
    noise = GRADIENT_ROUNDING * (abs(value) ** 0.5 + np.linalg.norm(gradient))
    return null_space @ directions[sizes > noise].T


def invert(gram: Array, shift: Array | float, point: Point | None = None) -> Inverse:
    """Solves ``(gram + diag(shift)) x = b`` for b or each of its rows. Overwrites ``gram``.

    A singular matrix gets its pseudo-inverse, so that twin columns share their weight
    evenly. But where the point's gradient is more than rounding, curvature is only floored.
    """
    scales, single = equilibrate(gram, shift), gram.dtype == FLOAT32
    # A large matrix is not copied: should the factor fail, its upper triangle is left.
    mirrored = not single and len(gram) > MIRROR_ROWS
    if mirrored:
        mirror(gram)
    factor = cholesky(gram, overwrite=single or mirrored)
    if factor and factor.least_eigenvalue() > RESOLUTION[gram.dtype]:
        return Inverse(lambda b: scales * factor.solve(b * scales), gives_steps=True)
    if single:
        raise PrecisionError
    np.fill_diagonal(gram, 1)
    kept = LowRank.of(gram, _LEAST_CURVATURE, _LEAST_CURVATURE * _LEAST_EIGENVALUE, not mirrored)
    missed = kept.null_space[:, :0]
    if point is not None and kept.null_space.size:
        gradient = point.gradient.reshape(-1, len(scales)) * scales
        missed = _flat_slopes(kept.null_space, gradient, point.value)
    floor = _LEAST_CURVATURE * max(kept.values[-1], _LEAST_EIGENVALUE)
    root = scales[:, None] * np.hstack([kept.inverse_root(), missed / floor**0.5])
    return Inverse(lambda b: b @ root @ root.T, gives_steps=not missed.size)
