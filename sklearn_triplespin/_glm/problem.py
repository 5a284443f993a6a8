"""A linear model as a problem for Newton's method: sum(weights * loss) + penalty."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._linalg.factor import PrecisionError
from .._linalg.products import inner
from .._optimize.line_search import LONGEST_STEP, line_search
from .._optimize.problem import Line, Point
from .._optimize.sketch import Sketcher
from .._utils.arrays import FLOAT32, NotFiniteError
from .._utils.typing import Array, DType
from .hessians import BlockHessian, MultinomialHessian
from .penalty import L2Penalty
from .rows import ArrayRows, Evaluation, Rows


def penalised_line(above_tangent: Line, value: float, slope: float, curvature: float) -> Line:
    """The objective along a line that starts with this value and slope, and along which the
    penalty has this curvature."""

    def line(step: float) -> tuple[float, float]:
        rise, steepening = above_tangent(step)
        rise += step * (slope + step * curvature / 2)
        return value + rise, slope + step * curvature + steepening

    return line


@dataclass
class LinearProblem:
    rows: Rows
    penalty: L2Penalty
    # None where no plan sketches.
    sketcher: Sketcher | None = None
    # Whether a sketch may skip samples of little curvature.
    subsamples: bool = False
    longest_step: float = LONGEST_STEP

    def count_systems(self) -> int:
        return 1

    def evaluate(self, x: Array) -> Point:
        return self.point(self.rows.evaluate(x))

    def evaluate_in(self, dtype: DType, x: Array) -> Point:
        """With products in this float type, for rows in memory."""
        assert isinstance(self.rows, ArrayRows)
        return self.point(self.rows.evaluate(x, dtype))

    def probe(self, point: Point, v: Array) -> tuple[Point, Array | None]:
        assert isinstance(self.rows, ArrayRows)  # no plan probes chunks
        at = self.rows.evaluate(point.x + v, self.rows.dtype)
        if self.rows.dtype == FLOAT32 and not np.isfinite(at.value + at.gradient).all():
            raise PrecisionError
        return self.point(at), at.scores - point.cache.scores

    def point(self, at: Evaluation) -> Point:
        """The gradient norm is that of the uncentred problem."""
        x = at.coefficients
        gradient = self.rows.loss.project(at.gradient + self.penalty.gradient(x))
        raw = self.rows.columns.uncentred_gradient(gradient)
        value, norm = at.value + self.penalty.value(x), float(np.abs(raw).max())
        if not np.isfinite(value + norm):
            raise NotFiniteError
        return Point(x, value, gradient, norm, at)

    def hessian(self, point: Point) -> BlockHessian:
        return (BlockHessian if len(point.x) == 1 else MultinomialHessian)(self, point)

    def hessian_product(self, point: Point, v: Array) -> tuple[Array, Array | None]:
        product, scores = self.rows.hessian_product(point.cache, v)
        if self.rows.dtype == FLOAT32 and not np.isfinite(product).all():
            raise PrecisionError
        return product + self.penalty.strengths * v, scores

    def step_length(self, point: Point, direction: Array, scores: Array | None) -> float | Array:
        above_tangent = self.rows.line(point.cache, direction, scores)
        slope = inner(point.gradient, direction)
        curvature = inner(self.penalty.strengths * direction, direction)
        line = penalised_line(above_tangent, point.value, slope, curvature)
        return line_search(line, point.value, slope, self.longest_step)

    def in_float64(self) -> Self:
        return replace(self, rows=self.rows.in_float64())
