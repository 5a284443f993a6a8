"""A user's convex function as a problem for the iteration."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.optimize import lsq_linear

from .._utils.typing import Array, Data
from .conjugate_gradients import inner
from .factor import add_gram, equilibrate, invert
from .problem import Line, Model, Point
from .sketch import Sketcher


class FunctionProblem:
    """``fun``, ``jac`` and ``hess_sqrt`` return checked values."""

    def __init__(
        self,
        fun: Callable[[Array], float],
        jac: Callable[[Array], Array],
        hess_sqrt: Callable[[Array], Data],
        bounds: tuple[Array, Array] | None,
        sketcher: Sketcher,
        n_jobs: int | None,
    ) -> None:
        self.fun, self.jac, self.hess_sqrt = fun, jac, hess_sqrt
        self.bounds, self.sketcher, self.n_jobs = bounds, sketcher, n_jobs
        self.longest_step = 8.0 if bounds is None else 1.0
        self.n_evaluations = 0
        self._last: Point | None = None

    def evaluate(self, x: Array) -> Point:
        """The gradient is zero where a bound holds x back."""
        if self.bounds is not None:
            for bound in self.bounds:  # a step to a bound may miss it by rounding
                x = np.where(np.abs(x - bound) <= 4e-16 * np.abs(x), bound, x)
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

    def root(self, point: Point) -> Data:
        if "root" not in point.cache:
            point.cache["root"] = self.hess_sqrt(point.x.copy())
        return point.cache["root"]

    def hessian_product(self, point: Point, v: Array) -> tuple[Array, Array | None]:
        B = self.root(point)
        return B.T @ (B @ v), None

    def line(self, point: Point, direction: Array, image: Array | None) -> Line:
        def line(step: float) -> tuple[float, float]:
            trial = self.evaluate(point.x + step * direction)
            return trial.value, inner(trial.cache["jac"], direction)

        return line

    def model(self, point: Point, size: int | None) -> Model:
        B = self.root(point)
        if size is not None:
            B = self.sketcher.draw(size).apply(B, np.ones(B.shape[0]), self.n_jobs)
        gram = (B.T @ B).toarray(order="F") if sp.issparse(B) else add_gram(B)
        # Where the function is linear, any positive curvature gives a way down.
        shift = np.where(gram.diagonal() > 0, 0, np.abs(point.gradient))
        step = None
        if self.bounds is not None:
            room = np.where(point.gradient > 0, point.x - self.bounds[0], self.bounds[1] - point.x)
            shift /= np.where((room > 0) & (room < np.inf), room, 1)
            step = self._bounded_step(point, gram.copy(order="F"), shift)
        solve, blind = invert(gram, shift, point)
        return Model(solve, B.shape[0], not blind, step)

    def _bounded_step(self, point: Point, gram: Array, shift: Array) -> Array:
        """The minimum of the quadratic model within the bounds."""
        assert self.bounds is not None
        low, high = (bound - point.x for bound in self.bounds)
        scales = equilibrate(gram, shift)
        free = (point.gradient == point.cache["jac"]) & (low < high) & (scales > 0)
        step = np.zeros_like(point.x)
        # The solver's tolerances are absolute, so the step is brought near length 1.
        unit = np.abs(point.gradient * scales).max()
        if not (free.any() and unit > 0):
            return step
        gram, scales = gram[np.ix_(free, free)], scales[free]
        np.fill_diagonal(gram, 1 + 1e-14 * len(gram))
        factor = scipy.linalg.cholesky(gram, lower=True)
        target = scipy.linalg.solve_triangular(
            factor, -point.gradient[free] * scales / unit, lower=True
        )
        low, high, scales = low[free], high[free], scales * unit
        found = lsq_linear(factor.T, target, (low / scales, high / scales), method="bvls")
        step[free] = np.choose(found.active_mask.astype(int) + 1, [low, found.x * scales, high])
        return step
