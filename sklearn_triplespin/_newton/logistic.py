"""LogisticRegression's objective as a problem for the iteration:

    sum(weights * loss) + penalty * |W|^2 / 2, with weights that add up to 1.

Coefficients have a row a class and end in the intercept of the centred data.
"""

import os
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._structured import NotFiniteError
from .._typing import Array
from . import preconditioners
from .conjugate import inner
from .factor import PrecisionError, add_gram, invert
from .plan import Layout
from .problem import Line, Model, Point, Solve
from .samples import Fit, Samples
from .sketch import Sketcher


class LogisticProblem:
    longest_step = 8.0

    def __init__(
        self, samples: Samples, penalty: float, layout: Layout, sketcher: Sketcher
    ) -> None:
        self.samples, self.design, self.penalty = samples, samples.design, penalty
        self.layout, self.sketcher = layout, sketcher
        self.penalties = np.zeros(self.design.width)
        self.penalties[: self.design.n_features] = penalty

    def centred(self, coef: Array, intercept: Array) -> Array:
        """The problem's coefficients, from those of the raw data."""
        x = np.array(coef, np.float64)
        if self.design.intercept:
            shift = 0 if self.design.centre is None else x @ self.design.centre
            x = np.column_stack([x, intercept + shift])
        return x - x.mean(axis=0) if len(x) > 1 else x

    def uncentred(self, x: Array) -> tuple[Array, Array]:
        if not self.design.intercept:
            return x, np.zeros(len(x))
        shift = 0 if self.design.centre is None else x[:, :-1] @ self.design.centre
        return x[:, :-1], x[:, -1] - shift

    def evaluate(self, x: Array) -> Point:
        loss, gradient, fit = self.samples.evaluate(x)
        gradient = gradient + self.penalties * x
        if len(x) > 1:
            gradient -= gradient.mean(axis=0)  # only rounding leaves the zero sums
        raw = gradient
        if self.design.centre is not None:
            raw = gradient + gradient[:, -1:] * np.append(self.design.centre, 0)
        value, norm = loss + inner(self.penalties * x, x) / 2, float(np.abs(raw).max())
        if not np.isfinite(value + norm):
            raise NotFiniteError
        return Point(x, value, gradient, norm, fit)

    def hessian_product(self, point: Point, v: Array) -> tuple[Array, Array | None]:
        product, image = self.samples.hessian_product(point.cache, v)
        if self.design.single and not np.isfinite(product).all():
            self.design.use_float64()
            return self.hessian_product(point, v)
        return product + self.penalties * v, image

    def line(self, point: Point, direction: Array, image: Array | None) -> Line:
        changes = self.samples.line(point.cache, direction, image)
        slope = inner(point.gradient, direction)
        curvature = inner(self.penalties * direction, direction)

        def line(step: float) -> tuple[float, float]:
            rise, steepening = changes(step)
            rise += step * (slope + step * curvature / 2)
            return point.value + rise, slope + step * curvature + steepening

        return line

    def model(self, point: Point, size: int | None) -> Model:
        try:
            return self._model(point.cache, len(point.x), size)
        except (PrecisionError, NotFiniteError):
            if not self.design.single:
                raise
        self.design.use_float64()
        return self._model(point.cache, len(point.x), size)

    def _model(self, fit: Fit, n_classes: int, size: int | None) -> Model:
        rows = self.design.n_rows if size is None else size
        complete = size != 0 and self.layout == Layout("features", "whole")
        if n_classes == 1:
            return Model(self._blocks(fit, [np.ones((1, 1))], size)[0], rows, complete)
        if complete:
            return Model(self._whole(fit, n_classes, size), rows)

        # Classes are mixed so as to make the intercepts' Hessian diagonal.
        shift = np.full((n_classes, n_classes), -1.0)  # puts the sum over classes first
        strengths, basis = np.linalg.eigh(self.samples.class_curvature(fit) + shift)
        strengths, basis = strengths[1:], basis[:, 1:]
        if os.environ.get("B") == "class":
            basis = np.eye(n_classes)
        if (
            self.layout.classes == "shared" or os.environ.get("B") == "shared"
        ) and size != 0:
            shared = self._blocks(fit, [basis / np.sqrt(n_classes - 1)], size)[0]
            return Model(lambda B: basis @ shared(basis.T @ B), rows, False)
        solves = self._blocks(fit, list(basis.T[..., None]), size)

        def solve(B: Array) -> Array:
            parts = zip(solves, basis.T @ B, strict=True)
            X = basis @ np.vstack([solve(part[None]) for solve, part in parts])
            return X - X.mean(axis=0)

        return Model(solve, rows, False)

    def _blocks(self, fit: Fit, mixtures: list[Array], size: int | None) -> list[Solve]:
        samples = self.samples
        if size == 0:
            return [
                preconditioners.diagonal(
                    sums, squares, self.penalty, self.design.intercept
                )
                for sums, squares in zip(*samples.moments(fit, mixtures), strict=True)
            ]
        if self.layout.space == "samples":
            return [self._dual(samples.curvature(fit, mixture)) for mixture in mixtures]
        if size is None:
            grams = (samples.block_gram(fit, mixture) for mixture in mixtures)
        else:
            sketch = self.sketcher.draw(size)
            grams = (add_gram(samples.block_sketch(fit, m, sketch)) for m in mixtures)
        return [invert(gram, self.penalties) for gram in grams]

    @cached_property
    def _dual(self) -> Callable[[Array], Solve]:
        return preconditioners.dual(self.design, self.samples.weights, self.penalty)

    def _whole(self, fit: Fit, n_classes: int, size: int | None) -> Solve:
        if size is None:
            gram = self.samples.whole_gram(fit)
        else:
            gram = None
            for c in range(n_classes):
                sketched = self.samples.whole_sketch(fit, c, self.sketcher.draw(size))
                gram = add_gram(sketched, gram)
        assert gram is not None
        # The loss is flat along sums over classes. Curvature there changes no step.
        width = self.design.width
        filling = gram.diagonal().reshape(n_classes, width).min(axis=0) / n_classes
        entries = np.arange(n_classes * width).reshape(n_classes, 1, width)
        gram[entries, entries.swapaxes(0, 1)] += filling
        divide = invert(gram, np.tile(self.penalties, n_classes))

        def solve(B: Array) -> Array:
            X = divide(B.ravel()).reshape(B.shape)
            return X - X.mean(axis=0)

        return solve
