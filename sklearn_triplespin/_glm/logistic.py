"""LogisticRegression's objective as a problem for the iteration:

    sum(weights * loss) + sum(penalties * W^2) / 2, with weights that add up to 1.

Coefficients have a row a class and end in the intercept of the centred data.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._optimize.conjugate_gradients import inner
from .._optimize.factor import Inverse, PrecisionError, add_gram, invert
from .._optimize.problem import Line, Model, Point, Solve
from .._optimize.sketch import Sketcher
from .._utils.arrays import NotFiniteError
from .._utils.typing import Array, DType
from . import preconditioners
from .plan import Layout
from .samples import Samples


def _zero_sums(X: Array) -> Array:
    return X - X.mean(axis=0) if len(X) > 1 else X


class LogisticProblem:
    longest_step = 8.0

    def __init__(
        self, samples: Samples, penalties: Array, layout: Layout, sketcher: Sketcher
    ) -> None:
        self.samples, self.design, self.penalties = samples, samples.design, penalties
        self.layout, self.sketcher = layout, sketcher
        self._on_features = penalties[: self.design.n_features]
        self.n_sketches = 0

    def centred(self, coef: Array, intercept: Array) -> Array:
        """The problem's coefficients, from those of the raw data."""
        x = np.array(coef, np.float64)
        if self.design.intercept:
            shift = 0 if self.design.centre is None else x @ self.design.centre
            x = np.column_stack([x, intercept + shift])
        return _zero_sums(x)

    def uncentred(self, x: Array, dtype: DType) -> tuple[Array, Array]:
        """The intercept makes up for the rounding of the other coefficients."""
        coef, intercept = x[:, : self.design.n_features].astype(dtype), np.zeros(len(x))
        if self.design.intercept:
            intercept = x[:, -1] - (0 if self.design.centre is None else coef @ self.design.centre)
        return coef, intercept.astype(dtype)

    def evaluate(self, x: Array) -> Point:
        loss, gradient, fit = self.samples.evaluate(x)
        gradient = _zero_sums(gradient + self.penalties * x)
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
            return self._model(point, size)
        except (PrecisionError, NotFiniteError):
            if not self.design.single:
                raise
        self.design.use_float64()
        return self._model(point, size)

    def gram(self, point: Point, size: int | None) -> Array:
        """The Hessian's mean block without the penalty, exact or from a sketch."""
        if size is None:
            return self.samples.block_gram(point.cache, None)
        sketch = self.sketcher.draw(size)
        return add_gram(self.samples.block_sketch(point.cache, None, sketch, False))

    def _model(self, point: Point, size: int | None) -> Model:
        self.n_sketches += bool(size) and self.layout.space == "features"
        n_classes = len(point.x)
        cold = not point.x[:, : self.design.n_features].any()
        rows = self.design.n_rows if size is None else size
        complete = size != 0 and self.layout[:2] == ("features", "whole")
        if complete and n_classes > 1:
            solve, blind = self._whole(point, size)
            return Model(solve, rows, not blind)
        # Before the first step, the classes' blocks differ by a factor at most.
        shared = n_classes == 1 or (size != 0 and (self.layout.classes == "shared" or cold))
        inverses = self._blocks(point, [None] if shared else list(range(n_classes)), size)
        if n_classes == 1:
            return Model(inverses[0].solve, rows, complete and not inverses[0].blind)

        solves = [inverse.solve for inverse in inverses]

        def by_blocks(B: Array) -> Array:
            if shared:
                return _zero_sums(solves[0](B))
            return _zero_sums(np.vstack([f(b[None]) for f, b in zip(solves, B, strict=True)]))

        return Model(by_blocks, rows, False)

    def _blocks(self, point: Point, blocks: list[int | None], size: int | None) -> list[Inverse]:
        samples, fit, intercept = self.samples, point.cache, self.design.intercept
        if size == 0:
            return [
                Inverse(preconditioners.diagonal(sums, squares, self._on_features, intercept))
                for sums, squares in zip(*samples.moments(fit, blocks), strict=True)
            ]
        if self.layout.space == "samples":
            return [Inverse(self._dual(samples.curvature(fit, block))) for block in blocks]
        if size is None:
            grams = (samples.block_gram(fit, block) for block in blocks)
        else:
            # Only the penalty stands in for the rows of a rare feature that are skipped.
            thin = self.layout.thin and self._on_features.min() * self.design.n_rows > 1e-5
            sketch = self.sketcher.draw(size)
            grams = (add_gram(samples.block_sketch(fit, b, sketch, thin)) for b in blocks)
        return [invert(gram, self.penalties, point) for gram in grams]

    @cached_property
    def _dual(self) -> Callable[[Array], Solve]:
        return preconditioners.dual(self.design, self.samples.weights, self._on_features)

    def _whole(self, point: Point, size: int | None) -> Inverse:
        fit, n_classes = point.cache, len(point.x)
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
        divide, blind = invert(gram, np.tile(self.penalties, n_classes), point)
        return Inverse(lambda B: _zero_sums(divide(B.ravel()).reshape(B.shape)), blind)
