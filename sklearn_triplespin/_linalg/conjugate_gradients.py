"""Preconditioned conjugate gradients for several right sides, which share each product.

SciPy's takes one right side, measures residuals in the raw coordinates, and cannot carry along
an image of the solution, such as the scores that make a line search free.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from .._utils.typing import Array
from .products import row_inners

# Curvature below this share of the preconditioner's is flat, as far as rounding shows.
_FLAT = 1e-11
# From rows V to their products with the matrix, and perhaps any other linear image of each.
Multiply = Callable[[Array], tuple[Array, Array | None]]
Precondition = Callable[[Array], Array]


class Solved(NamedTuple):
    x: Array
    image: Array | None = None
    n_products: int = 0
    # The factor by which each product cut the residuals.
    rate: float = 0.0


def _ratios(a: Array, b: Array, active: Array) -> Array:
    """A column, with 0 where not active."""
    return np.divide(a, b, out=np.zeros(len(a)), where=active)[:, None]


def conjugate_steps(
    multiply: Multiply,
    precondition: Precondition,
    B: Array,
    tolerance: float,
    preconditioned: Array | None = None,
) -> Iterator[Solved]:
    """One product for each step, until the residual of each row of B has shrunk by ``tolerance``.

    ``preconditioned`` is ``precondition(B)``, if the caller has it. A step overwrites the arrays
    of the one before.
    """
    residuals, search = B, precondition(B) if preconditioned is None else preconditioned
    first = sizes = row_inners(residuals, search)
    x, image, count, active = np.zeros_like(B), None, 0, first > 0
    while active.any():
        products, search_image = multiply(search)
        curvatures = row_inners(search, products)
        active &= curvatures > _FLAT * sizes
        if not (active.any() and np.isfinite(curvatures).all()):
            return
        steps = _ratios(sizes, curvatures, active)
        x += steps * search
        if search_image is not None:
            search_image *= steps
            image = search_image if image is None else np.add(image, search_image, image)
        residuals = residuals - steps * products
        solved = precondition(residuals)
        # Polak and Ribiere's form, which bears float32 products.
        search = solved - steps * _ratios(row_inners(solved, products), sizes, active) * search
        sizes = row_inners(residuals, solved)
        active &= sizes > tolerance**2 * first
        count += 1
        yield Solved(x, image, count, float(max(sizes.sum(), 0) / first.sum()) ** (0.5 / count))


def conjugate_gradients(
    multiply: Multiply,
    precondition: Precondition,
    B: Array,
    tolerance: float,
    limit: int,
    preconditioned: Array | None = None,
) -> Solved:
    """The last of at most ``limit`` steps, or the preconditioned B if the matrix is flat there."""
    search = precondition(B) if preconditioned is None else preconditioned
    steps = conjugate_steps(multiply, precondition, B, tolerance, search)
    return [Solved(search), *islice(steps, limit)][-1]
