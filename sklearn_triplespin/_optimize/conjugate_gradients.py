"""Preconditioned conjugate gradients on the Newton system.

SciPy's would do, but for two things: it measures residuals in the raw coordinates, and
it cannot carry along the image of the solution that makes the line search free.
"""

from typing import NamedTuple

import numpy as np

from .._utils.typing import Array
from .problem import Point, Problem, Solve


class Direction(NamedTuple):
    vector: Array
    image: Array | None = None
    n_products: int = 0
    # The factor by which each product cut the residual.
    rate: float = 0.0


def inner(a: Array, b: Array) -> float:
    if a.size < 8192:
        return float(np.vdot(a, b))
    # BLAS would wake its threads, which then spin beside ours.
    return float(np.einsum("i,i", a.ravel(), b.ravel()))


def conjugate_gradients(
    problem: Problem, point: Point, solve: Solve, search: Array, tolerance: float, limit: int
) -> Direction:
    """Solve H x = -gradient, until the residual has shrunk by ``tolerance``.

    ``search`` is ``solve(-gradient)``.
    """
    residual = -point.gradient
    first = size = inner(residual, search)
    x, image, count = np.zeros_like(residual), None, 0
    while count < limit and size > tolerance**2 * first > 0:
        product, search_image = problem.hessian_product(point, search)
        curvature = inner(search, product)
        if not 1e-11 * size < curvature < np.inf:  # flat, as far as rounding shows
            break
        step = size / curvature
        x += step * search
        if search_image is not None:
            search_image *= step
            image = search_image if image is None else np.add(image, search_image, image)
        residual = residual - step * product
        solved = solve(residual)
        # Polak and Ribiere's form, which bears float32 products.
        search = solved - step * inner(solved, product) / size * search
        size = inner(residual, solved)
        count += 1
    if count == 0:
        return Direction(search)
    return Direction(x, image, count, (max(size, 0) / first) ** (0.5 / count))
