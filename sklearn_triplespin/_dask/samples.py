"""``Samples`` over chunks: each of its sums is a pass over the data.

Nothing is kept for each row between passes, so the data may be made afresh each time
and any task may be retried.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from .._glm.labelled import Coding, make_design
from .._glm.samples import Samples
from .._optimize.conjugate_gradients import inner
from .._optimize.problem import Line
from .._optimize.sketch import Sketch
from .._utils.data import check_matrix, finite_results, require_no_overflow
from .._utils.typing import Array, Data
from .rows import FEW, MANY, reduce_chunks

# Columns of X that are summed to tell whether two passes read the same rows.
_CHECKSUM_COLUMNS = 8
# As a share of the sum of magnitudes. Features in float32 may be rounded anew in each pass.
_CHECKSUM_TOLERANCE = 1e-5


@dataclasses.dataclass
class Recipe:
    """How a task turns its chunk into ``Samples``. It also stands in for the design."""

    n_rows: int
    n_features: int
    intercept: bool
    centre: Array | None
    single: bool
    classes: Array
    coding: Coding
    n_jobs: int

    @property
    def width(self) -> int:
        return self.n_features + self.intercept

    def use_float64(self) -> None:
        self.single = False


class _Fit(NamedTuple):
    coefficients: Array
    loss: float
    gradient: Array


def _add(a: Any, b: Any) -> Any:
    return tuple(map(_add, a, b)) if isinstance(a, tuple) else a + b


def check_lengths(position: int, X: Data, y: Array, weights: Array) -> None:
    if not X.shape[0] == len(y) == len(weights):
        raise ValueError(
            f"Chunk {position} has {X.shape[0]} rows, {len(y)} labels and {len(weights)} "
            "weights. Take X, y and sample_weight from one data frame or, if their rows are in "
            "a fixed order, call compute_chunk_sizes() on each."
        )


def _checksum(X: Data, places: Array, weights: Array) -> Array:
    """Sums that tie rows to their labels and weights in any order, and their magnitudes."""
    columns = X[:, :: -(-X.shape[1] // _CHECKSUM_COLUMNS)].astype(np.float64)
    factors = (places + 1) * weights
    return np.array([factors @ columns, factors @ abs(columns)])


def _check_same_rows(first: Array, checksum: Array) -> None:
    if (abs(checksum[0] - first[0]) > _CHECKSUM_TOLERANCE * first[1]).any():
        raise ValueError(
            "X, y or sample_weight changed between two passes over the data, as after a random "
            "step without a seed, or sample or drop_duplicates after a shuffle. Call persist() "
            "on the data that they come from, or write it to files, before you take them from it."
        )


def _on_chunk(
    recipe: Recipe,
    coefficients: Array,
    method: str,
    arguments: tuple[Any, ...],
    position: int,
    X: Data,
    y: Array,
    weights: Array,
) -> Any:
    check_lengths(position, X, y, weights)
    X, places = check_matrix(X, finite=False), np.searchsorted(recipe.classes, y[:, 0])
    design = make_design(X, recipe.intercept, recipe.centre, recipe.n_jobs)
    # One product does not pay for a float32 copy.
    design.single &= recipe.single and (method != "hessian_product" or X.dtype == np.float32)
    weights = weights[:, 0] * recipe.coding.factors[places]
    samples = Samples(design, recipe.coding.labels[places], weights)
    with np.errstate(all="ignore"):
        if method == "hessian_product":
            return samples.hessian_product_at(coefficients, *arguments)
        loss, gradient, fit = samples.evaluate(coefficients)
        if method == "evaluate":
            with finite_results(None, X):
                return loss, require_no_overflow(gradient), _checksum(X, places, weights)
        own = (
            a._replace(seed=(*a.seed, position)) if isinstance(a, Sketch) else a for a in arguments
        )
        result = getattr(samples, method)(fit, *own)
    # The solver must know if any chunk had only float32's digits.
    return (
        result.astype(np.float32, copy=False) if recipe.single and method != "moments" else result
    )


class ChunkedSamples:
    def __init__(self, recipe: Recipe, X: Any, y: Any, weights: Any) -> None:
        self.design, self._arrays = recipe, (X, y, weights)
        self._last: _Fit | None = None
        self._checksum: Array | None = None

    def _sum(self, coefficients: Array, method: str, *arguments: Any) -> Any:
        task = functools.partial(
            _on_chunk, dataclasses.replace(self.design), coefficients, method, arguments
        )
        small = method in ("evaluate", "hessian_product") and coefficients.nbytes <= 2**19
        return reduce_chunks(task, _add, *self._arrays, fan_in=MANY if small else FEW)

    def evaluate(self, coefficients: Array) -> tuple[float, Array, _Fit]:
        if self._last is None or not np.array_equal(coefficients, self._last.coefficients):
            loss, gradient, checksum = self._sum(coefficients, "evaluate")
            if self._checksum is None:
                self._checksum = checksum
            _check_same_rows(self._checksum, checksum)
            self._last = _Fit(coefficients, loss, gradient)
        return self._last.loss, self._last.gradient, self._last

    def line(self, fit: _Fit, direction: Array, image: None) -> Line:
        """Each trial is a pass, and the last one also serves the next step."""

        def changes(step: float) -> tuple[float, float]:
            loss, gradient, _ = self.evaluate(fit.coefficients + step * direction)
            rise = loss - fit.loss - step * inner(fit.gradient, direction)
            return rise, inner(gradient - fit.gradient, direction)

        return changes

    def hessian_product(self, fit: _Fit, V: Array) -> tuple[Array, None]:
        return self._sum(fit.coefficients, "hessian_product", V), None

    def moments(self, fit: _Fit, *arguments: Any) -> tuple[Array, Array]:
        return self._sum(fit.coefficients, "moments", *arguments)

    def block_gram(self, fit: _Fit, *arguments: Any) -> Array:
        return self._sum(fit.coefficients, "block_gram", *arguments)

    def block_sketch(self, fit: _Fit, *arguments: Any) -> Array:
        return self._sum(fit.coefficients, "block_sketch", *arguments)

    def whole_gram(self, fit: _Fit) -> Array:
        return self._sum(fit.coefficients, "whole_gram")

    def whole_sketch(self, fit: _Fit, *arguments: Any) -> Array:
        return self._sum(fit.coefficients, "whole_sketch", *arguments)
