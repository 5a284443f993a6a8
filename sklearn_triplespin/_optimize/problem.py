"""The seam between Newton's method and what it minimises."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from .._utils.typing import Array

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


class Hessian(Protocol):
    """B'B plus a diagonal, at one point. ``n_rows`` counts the rows of B."""

    n_rows: int

    def gram(self) -> Array: ...

    def sketched_gram(self, size: int) -> Array:
        """(S B)'(S B), for a fresh sketch S of so many rows."""

    def invert(self, gram: Array) -> Inverse:
        """Of either of these plus the diagonal. Overwrites ``gram``."""


class Problem(Protocol):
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
