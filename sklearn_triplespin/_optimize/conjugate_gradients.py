"""Preconditioned conjugate gradients on the Newton system.

SciPy's would do, but for two things: it measures residuals in the raw coordinates, and
it cannot carry along the scores of the solution, which make the line search free.
"""

from typing import NamedTuple

import numpy as np

from .._utils.typing import Array
from .problem import Point, Problem, Solve

# From so many entries on, BLAS would wake its threads, which then spin beside ours.
_THREADED_ENTRIES = 8192
# Curvature below this share of the preconditioner's is flat, as far as rounding shows.
_FLAT = 1e-11


class Direction(NamedTuple):
    vector: Array
    scores: Array | None = None
    n_products: int = 0
    # The factor by which each product cut the residual.
    rate: float = 0.0


def inner(a: Array, b: Array) -> float:
    if a.size < _THREADED_ENTRIES:
        return float(np.vdot(a, b))
    return float(np.einsum("i,i", a.ravel(), b.ravel()))


def conjugate_gradients(
    problem: Problem, point: Point, solve: Solve, search: Array, tolerance: float, limit: int
) -> Direction:
    """Solve H x = -gradient, until the residual has shrunk by ``tolerance``.

    ``search`` is ``solve(-gradient)``.
    """
    residual = -point.gradient
    first = size = inner(residual, search)
    x, scores, count = np.zeros_like(residual), None, 0
    while count < limit and size > tolerance**2 * first > 0:
        product, search_scores = problem.hessian_product(point, search)
        curvature = inner(search, product)
        if not _FLAT * size < curvature < np.inf:
            break
        step = size / curvature
        x += step * search
        if search_scores is not None:
            search_scores *= step
            scores = search_scores if scores is None else np.add(scores, search_scores, scores)
        residual = residual - step * product
        solved = solve(residual)
        # Polak and Ribiere's form, which bears float32 products.
        search = solved - step * inner(solved, product) / size * search
        size = inner(residual, solved)
        count += 1
    if count == 0:
        return Direction(search)
    return Direction(x, scores, count, (max(size, 0) / first) ** (0.5 / count))
