"""A Gaussian process on small blocks of rows: what it predicts, and its loss's gradient.

K is the kernel among a block's rows plus their noise, and L its Cholesky factor. A block whose K
is not positive definite to rounding gives NaN.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import get_lapack_funcs, solve_triangular

from .._utils.typing import Array
from .formula import Formula, FormulaStep, Operation

# Closer rows, in length scales, count as one: a cusp has no slope there.
_CLOSEST_ROWS = 1e-6
_LOG_2 = math.log(2)


class TrainingBlocks(NamedTuple):
    """The first axis of each is the block, and the second its rows. They have one float type."""

    rows: Array
    targets: Array
    noise: Array

    def take(self, blocks: Array | slice) -> "TrainingBlocks":
        return TrainingBlocks(*(part[blocks] for part in self))


class Conditionals(NamedTuple):
    """For each block, with k the kernel between its rows and its query."""

    # L^-1 k, and then L^-1 y for each target y.
    whitened: Array
    # K^-1 k, or None if that is not wanted.
    weights: Array | None

    @classmethod
    def empty(cls, shape: tuple[int, ...], dtype: DTypeLike, weighs: bool) -> "Conditionals":
        """For blocks whose targets have this shape."""
        count, size, n_targets = shape
        weights = np.empty((count, size), dtype) if weighs else None
        return cls(np.empty((count, 1 + n_targets, size), dtype), weights)

    def put(self, blocks: Array | slice, found: "Conditionals") -> None:
        self.whitened[blocks] = found.whitened
        if self.weights is not None:
            self.weights[blocks] = found.weights


class RadialSum(NamedTuple):
    """A constant plus a weighted sum of all steps. Each is HALVING or MATERN of the one measure,
    which is the squared distance."""

    terms: Formula
    weights: Array
    constant: float


class BlockGradients(NamedTuple):
    """Of each block's loss."""

    by_rows: Array
    # By the logarithm of each step's weight, and then of each one's scale.
    by_terms: Array
    # By each row's noise.
    by_noise: Array
    # Each target less what the block's other rows predict for it.
    residuals: Array

    @classmethod
    def empty(cls, blocks: TrainingBlocks, kernel: RadialSum) -> "BlockGradients":
        rows, targets, noise = blocks
        by_terms = np.empty((len(rows), 2 * len(kernel.weights)), rows.dtype)
        return cls(np.empty_like(rows), by_terms, np.empty_like(noise), np.empty_like(targets))


def _lower_factor(gram: Array, noise: Array) -> Array | None:
    lower, failed = get_lapack_funcs("potrf", (gram,))(gram + np.diag(noise), lower=True)
    return None if failed else lower


def condition_on_grams(
    gram: Callable[[int], Array], targets: Array, noise: Array, weighs: bool
) -> Conditionals:
    """``gram(block)`` is the kernel of a block's rows with themselves, and last with its query."""
    out = Conditionals.empty(targets.shape, targets.dtype, weighs)
    for block in range(len(targets)):
        kernel = gram(block)
        if (lower := _lower_factor(kernel[:, :-1], noise[block])) is None:
            out.whitened[block] = np.nan
            continue
        sides = np.column_stack([kernel[:, -1], targets[block]])
        out.whitened[block] = solve_triangular(lower, sides, lower=True, check_finite=False).T
        if out.weights is not None:
            out.weights[block] = solve_triangular(
                lower, out.whitened[block, 0], trans=1, lower=True, check_finite=False
            )
    return out


def _slope(step: FormulaStep, measure: Array, value: Array) -> Array:
    """Of the step's value, by its measure."""
    if step.operation is Operation.HALVING:
        return -_LOG_2 * step.scale * value
    z = np.sqrt(step.scale * measure)
    z[z <= _CLOSEST_ROWS] = np.nan
    log_slope = (2 * step.q * z + step.p) / ((step.q * z + step.p) * z + 1) - _LOG_2
    return np.nan_to_num(step.scale * value * log_slope / (2 * z), copy=False)


def _by_gram(lower: Array, targets: Array, error_weight: float) -> tuple[Array, Array]:
    """The gradient by K, and the residuals."""
    inverse = get_lapack_funcs("potri", (lower,))(lower, lower=True)[0]
    inverse += np.tril(inverse, -1).T
    solved, precisions = inverse @ targets, inverse.diagonal()[:, None]
    residuals, n_targets = solved / precisions, targets.shape[1]
    gradient = (inverse - solved @ solved.T / n_targets) / 2
    pulls = error_weight / n_targets * residuals / precisions
    gradient += (inverse * np.sum(pulls * residuals, axis=1)) @ inverse
    cross = inverse @ pulls @ solved.T
    return gradient - (cross + cross.T) / 2, residuals


class NumpyGaussianProcess:
    def condition_blocks(
        self, blocks: TrainingBlocks, queries: Array, formula: Formula, weighs: bool
    ) -> Conditionals:
        """Each block has one query."""

        def gram(block: int) -> Array:
            rows = blocks.rows[block]
            return formula.between(rows, np.vstack([rows, queries[block]]))

        return condition_on_grams(gram, blocks.targets, blocks.noise, weighs)

    def differentiate_blocks(
        self, blocks: TrainingBlocks, kernel: RadialSum, error_weight: float
    ) -> BlockGradients:
        """A block's loss is its negative log likelihood, plus ``error_weight`` times half the sum
        of its squared residuals. Both are averaged over the targets."""
        out, ((measure,), steps) = BlockGradients.empty(blocks, kernel), kernel.terms
        for block, (rows, targets, noise) in enumerate(zip(*blocks, strict=True)):
            squares = measure.between(rows, rows)
            terms = np.array([step.of([squares]) for step in steps])
            gram = np.tensordot(kernel.weights, terms, 1) + kernel.constant
            if (lower := _lower_factor(gram, noise)) is None:
                out.by_terms[block] = np.nan
                continue
            by_gram, out.residuals[block] = _by_gram(lower, targets, error_weight)
            slopes = [_slope(step, squares, term) for step, term in zip(steps, terms, strict=True)]
            by_weights = np.tensordot(terms, by_gram)
            by_scales = np.tensordot(slopes, by_gram * squares)
            out.by_terms[block] = np.ravel(kernel.weights * [by_weights, by_scales])
            out.by_noise[block] = by_gram.diagonal()
            by_squares = by_gram * np.tensordot(kernel.weights, slopes, 1)
            out.by_rows[block] = 4 * (by_squares.sum(axis=1)[:, None] * rows - by_squares @ rows)
        return out


def _stacked(blocks: TrainingBlocks) -> tuple[Any, ...]:
    """One block after another, and their size."""
    count, size = blocks.noise.shape
    rows, targets = (part.reshape(count * size, -1) for part in (blocks.rows, blocks.targets))
    return rows, targets, blocks.noise.ravel(), size


class NativeGaussianProcess(NumpyGaussianProcess):
    routines: ModuleType
    isa: str

    def condition_blocks(
        self, blocks: TrainingBlocks, queries: Array, formula: Formula, weighs: bool
    ) -> Conditionals:
        out = Conditionals.empty(blocks.targets.shape, queries.dtype, weighs)
        whitened = out.whitened.reshape(len(queries), -1)
        self.routines.condition_blocks(
            self.isa, *_stacked(blocks), queries, *formula, whitened, out.weights
        )
        return out

    def differentiate_blocks(
        self, blocks: TrainingBlocks, kernel: RadialSum, error_weight: float
    ) -> BlockGradients:
        out = BlockGradients.empty(blocks, kernel)
        by_rows, residuals = (
            a.reshape(blocks.noise.size, -1) for a in (out.by_rows, out.residuals)
        )
        radial = *kernel.terms, kernel.weights, kernel.constant
        flat = by_rows, out.by_terms, out.by_noise.ravel(), residuals
        self.routines.differentiate_blocks(
            self.isa, *_stacked(blocks), *radial, error_weight, *flat
        )
        # The routine sums above the diagonal, where each term is its weight.
        on_diagonal = out.by_noise.sum(axis=1, keepdims=True) * kernel.weights
        out.by_terms[:, : len(kernel.weights)] += on_diagonal
        return out
