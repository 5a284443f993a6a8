"""A linear model as a problem for Newton's method: sum(weights * loss) + an L2 penalty.

Its Hessian is the penalty's plus the sum over samples of ``weight * kron(curvature, x x')``. The
functions that ``Rows.total`` sums may run on a worker, so they hold nothing of the problem.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from .._linalg.factor import PrecisionError
from .._linalg.products import add_gram, inner
from .._optimize.line_search import LONGEST_STEP, line_search
from .._optimize.problem import Inverse, Line, Point, invert
from .._optimize.sketch import Sketch, Sketcher
from .._utils.arrays import FLOAT32, NotFiniteError
from .._utils.n_jobs import blas_threads_for
from .._utils.typing import Array, DType
from .loss import complement
from .rows import ArrayRows, Evaluation, Rows

# Thresholds of curvature that subsampling tries in turn, as shares of the mean.
_SUBSAMPLING_SHARES = 0.25 ** np.arange(4)
# From rows and their curvature to each sample's weight in one block.
BlockWeights = Callable[[ArrayRows, Array], Array]


class L2Penalty(NamedTuple):
    """sum(strengths * W**2) / 2, with a strength for each column, the intercept last.

    Independent targets have a row of strengths each.
    """

    # They are also the diagonal of its Hessian.
    strengths: Array

    def value(self, W: Array) -> float:
        return inner(self.strengths * W, W) / 2

    def gradient(self, W: Array) -> Array:
        return self.strengths * W


def mean_weights(rows: ArrayRows, curvature: Array) -> Array:
    return rows.weights * rows.loss.mean_curvature(curvature)


def class_weights(k: int, rows: ArrayRows, curvature: Array) -> Array:
    return rows.weights * rows.loss.score_curvature(curvature, k)


def _block_gram(weigh: BlockWeights, rows: ArrayRows, curvature: Array) -> Array:
    return rows.gram(np.sqrt(weigh(rows, curvature))[None])


def _block_sketch(weigh: BlockWeights, sketch: Sketch, rows: ArrayRows, curvature: Array) -> Array:
    return rows.sketch(np.sqrt(weigh(rows, curvature))[None], sketch)


def _subsampled(weigh: BlockWeights, sketch: Sketch, rows: ArrayRows, curvature: Array) -> Array:
    """Weights of the same expectation, with small ones drawn in proportion to their size.
    Most are small, once a class is well told apart."""
    h = weigh(rows, curvature)
    draws = np.random.RandomState((*sketch.seed, *rows.seed, 0)).random_sample(len(h))
    for least in h.mean() * _SUBSAMPLING_SHARES:
        kept = draws * least < h
        if 2 * rows.columns.width < np.count_nonzero(kept) < len(kept) / 2:
            return np.where(kept, np.maximum(h, least), 0)
    return h


def _full_gram(rows: ArrayRows, P: Array) -> Array:
    gram, width = rows.gram(P * np.sqrt(rows.weights)), rows.columns.width
    gram *= -1
    for k in range(len(P)):
        block = slice(k * width, (k + 1) * width)
        gram[block, block] = _block_gram(partial(class_weights, k), rows, P)
    return gram


def _full_sketch(k: int, sketch: Sketch, rows: ArrayRows, P: Array) -> Array:
    """Of part k of the square root: diag(p) - p p' sums p_k (e_k - p)(e_k - p)'."""
    offsets = -P
    offsets[k] = complement(P, k)
    return rows.sketch(offsets * np.sqrt(P[k] * rows.weights), sketch)


class BlockHessian:
    """X' diag(h) X plus the penalty's. For a loss of one score it is the whole Hessian."""

    def __init__(self, problem: Any, point: Point, weigh: BlockWeights = mean_weights) -> None:
        self.problem, self.point, self.weigh = problem, point, weigh
        self.rows, self.n_rows = problem.rows, problem.rows.n_rows

    def total(self, term: Callable[[ArrayRows, Array], Array]) -> Array:
        try:
            # The type must show if any chunk had only float32's digits.
            return self.rows.total(self.point.cache, term).astype(self.rows.dtype, copy=False)
        except NotFiniteError:
            raise (PrecisionError if self.rows.dtype == FLOAT32 else NotFiniteError) from None

    def gram(self) -> Array:
        return self.total(partial(_block_gram, self.weigh))

    def sketched_gram(self, size: int) -> Array:
        sketch = self.problem.sketcher.draw(size)
        weigh = partial(_subsampled, self.weigh, sketch) if self.problem.subsamples else self.weigh
        root = self.total(partial(_block_sketch, weigh, sketch))
        with blas_threads_for(root.size * root.shape[1]):
            return add_gram(root)

    def invert(self, gram: Array) -> Inverse:
        return invert(gram, self.problem.penalty.strengths, self.point)


class MultinomialHessian(BlockHessian):
    """Over all classes, with a block for each pair of them."""

    def gram(self) -> Array:
        return self.total(_full_gram)

    def sketched_gram(self, size: int) -> Array:
        gram: Any = None
        for k in range(len(self.point.x)):
            sketch = self.problem.sketcher.draw(size)
            gram = add_gram(self.total(partial(_full_sketch, k, sketch)), gram)
        return gram

    def invert(self, gram: Array) -> Inverse:
        (n_classes, width), project = self.point.x.shape, self.rows.loss.project
        # The loss is flat along sums over classes. Curvature there changes no step.
        filling = gram.diagonal().reshape(n_classes, width).min(axis=0) / n_classes
        entries = np.arange(n_classes * width).reshape(n_classes, 1, width)
        gram[entries, entries.swapaxes(0, 1)] += filling
        flat = invert(gram, np.tile(self.problem.penalty.strengths, n_classes), self.point)
        return flat._replace(solve=lambda B: project(flat.solve(B.ravel()).reshape(B.shape)))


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
