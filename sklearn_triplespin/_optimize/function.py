"""A user's convex function as a problem for the iteration."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import lsq_linear

from .._linalg.factor import equilibrate, regularised_cholesky
from .._linalg.products import add_gram, inner, mirror
from .._utils.typing import Array, Data
from .line_search import LONGEST_STEP, line_search
from .plan import Options
from .problem import Inverse, Point, invert

# A step to a bound may miss it by this share.
_BOUND_ROUNDING = 4e-16
# Added to a unit diagonal for each parameter, so that Cholesky's factor exists.
_JITTER = 1e-14


class FunctionProblem:
    """``fun``, ``jac`` and ``hess_sqrt`` return checked values."""

    def __init__(
        self,
        fun: Callable[[Array], float],
        jac: Callable[[Array], Array],
        hess_sqrt: Callable[[Array], Data],
        bounds: tuple[Array, Array] | None,
        options: Options,
    ) -> None:
        self.fun, self.jac, self.hess_sqrt = fun, jac, hess_sqrt
        self.bounds, self.options = bounds, options
        self.longest_step = LONGEST_STEP if bounds is None else 1.0
        self.n_evaluations = 0
        self._last: Point | None = None

    def evaluate(self, x: Array) -> Point:
        """The gradient is zero where a bound holds x back."""
        if self.bounds is not None:
            for bound in self.bounds:
                x = np.where(np.abs(x - bound) <= _BOUND_ROUNDING * np.abs(x), bound, x)
            x = np.clip(x, *self.bounds)
        if self._last is not None and np.array_equal(x, self._last.x):
            return self._last
        self.n_evaluations += 1
        value = self.fun(x.copy())
        # Outside the function's domain the gradient may not exist.
        jac = self.jac(x.copy()) if np.isfinite(value) else np.full_like(x, np.nan)
        gradient = jac
        if self.bounds is not None:
            low, high = self.bounds
            held = ((x <= low) & (jac > 0)) | ((x >= high) & (jac < 0))
            gradient = np.where(held, 0, jac)
        cache: dict[str, Any] = {"jac": jac}
        self._last = Point(x, value, gradient, float(np.abs(gradient).max()), cache)
        return self._last

    def probe(self, point: Point, v: Array) -> tuple[Point, Array | None]:
        return self.evaluate(point.x + v), None

    def root(self, point: Point) -> Data:
        if "root" not in point.cache:
            point.cache["root"] = self.hess_sqrt(point.x.copy())
        return point.cache["root"]

    def hessian_product(self, point: Point, v: Array) -> tuple[Array, Array | None]:
        B = self.root(point)
        return B.T @ (B @ v), None

    def step_length(self, point: Point, direction: Array, scores: Array | None) -> float:
        def line(step: float) -> tuple[float, float]:
            trial = self.evaluate(point.x + step * direction)
            return trial.value, inner(trial.cache["jac"], direction)

        return line_search(line, point.value, inner(point.gradient, direction), self.longest_step)

    def count_systems(self) -> int:
        return 1

    def hessian(self, point: Point) -> "_FunctionHessian":
        return _FunctionHessian(self.root(point), point, self.bounds, self.options)

    def in_float64(self) -> "FunctionProblem":
        return self


class _FunctionHessian:
    def __init__(
        self, B: Data, point: Point, bounds: tuple[Array, Array] | None, options: Options
    ) -> None:
        self.B, self.point, self.bounds, self.options = B, point, bounds, options
        self.n_rows = B.shape[0]

    def gram(self) -> Array:
        return (self.B.T @ self.B).toarray(order="F") if sp.issparse(self.B) else add_gram(self.B)

    def sketched_gram(self, size: int) -> Array:
        sketch = self.options.sketcher.draw(size)
        return add_gram(sketch.apply(self.B, np.ones(self.n_rows), self.options.n_jobs))

    def invert(self, gram: Array) -> Inverse:
        point = self.point
        # Where the function is linear, any positive curvature gives a way down.
        shift = np.where(gram.diagonal() > 0, 0, np.abs(point.gradient))
        if self.bounds is None:
            return invert(gram, shift, point)
        low, high = (bound - point.x for bound in self.bounds)
        room = np.where(point.gradient > 0, -low, high)
        shift /= np.where((room > 0) & (room < np.inf), room, 1)
        step = _bounded_step(point, gram.copy(order="F"), shift, low, high)
        return invert(gram, shift, point)._replace(bounded_step=step)


def _bounded_step(point: Point, gram: Array, shift: Array, low: Array, high: Array) -> Array:
    """The minimum of the quadratic model among the steps from low to high."""
    scales = equilibrate(gram, shift)
    free = (point.gradient == point.cache["jac"]) & (low < high) & (scales > 0)
    step = np.zeros_like(point.x)
    # The solver's tolerances are absolute, so the step is brought near length 1.
    unit = np.abs(point.gradient * scales).max()
    if not (free.any() and unit > 0):
        return step
    gram, scales = gram[np.ix_(free, free)], scales[free]
    factor = regularised_cholesky(mirror(gram), np.full(len(gram), _JITTER * len(gram)))
    target = factor.half_solve(-point.gradient[free] * scales / unit)
    low, high, scales = low[free], high[free], scales * unit
    root, bounds = np.tril(factor.lower).T, (low / scales, high / scales)
    found = lsq_linear(root, target, bounds, method="bvls")
    step[free] = np.choose(found.active_mask.astype(int) + 1, [low, found.x * scales, high])
    return step
