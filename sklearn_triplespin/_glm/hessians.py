"""The Hessian of a linear model at one point, in full or a block at a time.

It is the penalty's plus the sum over samples of ``weight * kron(curvature, x x')``. The
functions that ``Rows.total`` sums may run on a worker, so they hold nothing of the problem.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._linalg.factor import PrecisionError
from .._linalg.products import add_gram
from .._optimize.problem import Inverse, Point, invert
from .._optimize.sketch import Sketch
from .._utils.arrays import FLOAT32, NotFiniteError
from .._utils.n_jobs import blas_threads_for
from .._utils.typing import Array
from .logistic import complement
from .rows import ArrayRows

# Thresholds of curvature that subsampling tries in turn, as shares of the mean.
_SUBSAMPLING_SHARES = 0.25 ** np.arange(4)
# From rows and their curvature to each sample's weight in one block.
BlockWeights = Callable[[ArrayRows, Array], Array]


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
            return kept * np.maximum(h, least)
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
