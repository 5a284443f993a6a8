"""The seam between the iteration and what it minimises."""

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


class Model(NamedTuple):
    """An approximation of the Hessian at one point."""

    solve: Solve
    # The rows of its square root; 0 for a diagonal.
    size: int
    # Whether it tends to the Hessian as ``size`` grows, and so can give steps alone.
    complete: bool = True
    # Replaces ``-solve(gradient)`` by a step that keeps within bounds.
    bounded_step: Array | None = None


class Problem(Protocol):
    longest_step: float

    def evaluate(self, x: Array) -> Point: ...

    def hessian_product(self, point: Point, v: Array) -> tuple[Array, Array | None]:
        """H v, and optionally an image of v, linear in v, that makes ``line`` cheap."""

    def line(self, point: Point, direction: Array, image: Array | None) -> Line: ...

    def model(self, point: Point, size: int | None) -> Model:
        """From a fresh sketch of ``size`` rows, or with None from the exact Hessian."""
