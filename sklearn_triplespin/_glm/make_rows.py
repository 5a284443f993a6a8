"""The rows of any samples: in memory, or in chunks, where each of their sums is a pass."""

from collections.abc import Callable, Iterator
from functools import partial
from operator import add
from typing import Any, NamedTuple, Self, cast

import numpy as np
import scipy.sparse as sp

from .._data.samples import ArraySamples, Samples
from .._data.targets import Encode
from .._kernels.operator import Operator
from .._linalg.products import inner
from .._optimize.problem import Line
from .._utils.arrays import FLOAT32, FLOAT64, require_no_overflow
from .._utils.typing import Array, DType
from .._utils.validation import finite_results
from .array_rows import array_rows, working_dtype
from .loss import EachTarget, Loss
from .rows import ArrayRows, Columns, Evaluation, Rows

# Bytes up to which many results may wait for one task to add them.
_SMALL_RESULT = 2**19
# The step lengths at which one pass evaluates each target's line.
_LENGTHS = np.array([0, *4.0 ** np.arange(-8, -1), 0.125, 0.25, 0.5, 0.75, 1, 1.5, 2, 4, 8])


class _Recipe(NamedTuple):
    """How to make rows of samples in memory."""

    encode: Encode
    loss: Loss
    columns: Columns
    n_jobs: int | None
    operator: Operator | None

    def rows(self, samples: ArraySamples) -> ArrayRows:
        targets, weights = self.encode(samples.y, samples.weights)
        return array_rows(
            samples.X, targets, weights, self.loss, self.columns, self.n_jobs, self.operator
        )

    def apply(self, task: Callable[[ArrayRows], Any], dtype: DType, chunk: ArraySamples) -> Any:
        rows = self.rows(chunk)
        rows.seed = (chunk.position,)
        rows.dtype = dtype if rows.n_entries is None else FLOAT64
        return task(rows)


def make_rows(
    samples: Samples,
    encode: Encode,
    loss: Loss,
    columns: Columns,
    n_jobs: int | None,
    operator: Operator | None = None,
) -> Rows:
    """The columns are those of X, or those that ``operator`` makes of it."""
    if isinstance(samples, ArraySamples):
        return _Recipe(encode, loss, columns, n_jobs, operator).rows(samples)
    # Chunks are read side by side, in threads that are not ours.
    return ChunkedRows(samples, _Recipe(encode, loss, columns, n_jobs or 1, operator))


class _Sums(NamedTuple):
    """What the chunks' evaluations add up to."""

    value: float
    gradient: Array
    moments: Any
    # After a line search: each target's loss and its two derivatives at each of _LENGTHS.
    tables: Any = 0.0

    def merge(self, other: "_Sums") -> "_Sums":
        return _Sums._make(map(add, self, other))


def _is_small(result: Array) -> bool:
    return result.nbytes <= _SMALL_RESULT


def _summarise(at: Evaluation, rows: ArrayRows) -> _Sums:
    if np.isfinite(at.value) or not np.isfinite(at.scores).all():  # else a trial went too far
        with finite_results(None, rows.X):
            require_no_overflow(at.gradient)
    return _Sums(at.value, at.gradient, at.moments)


def _evaluate(coefficients: Array, rows: ArrayRows) -> _Sums:
    return _summarise(rows.evaluate(coefficients), rows)


def _tabulate_lines(coefficients: Array, direction: Array, rows: ArrayRows) -> _Sums:
    """The whole step's evaluation, with the tables of the way there and beyond."""
    scores, changes = np.split(rows.scores(np.vstack([coefficients, direction])), 2)
    loss, table = cast(EachTarget, rows.loss).loss, np.empty((len(scores), 3, len(_LENGTHS)))
    for k, (start, change) in enumerate(zip(scores, changes, strict=True)):
        targets, weighted = np.ascontiguousarray(rows.targets[:, k]), rows.weights * change
        for i, length in enumerate(_LENGTHS):
            own = loss.evaluate((start + length * change)[None], targets)
            value, slope = inner(rows.weights, own.losses), inner(weighted, own.residuals)
            table[k, :, i] = value, slope, inner(weighted * change, own.curvature)
    at = rows.evaluate_scores(coefficients + direction, scores + changes, FLOAT64)
    return _summarise(at, rows)._replace(tables=table)


def _tabulated_line(values: Array, slopes: Array, curvatures: Array) -> Line:
    """Between two lengths the slope follows their tangents, which is exact for a single kink."""
    rises, steepenings = values - values[0] - _LENGTHS * slopes[0], slopes - slopes[0]

    def above_tangent(step: float) -> tuple[float, float]:
        upper = int(np.clip(np.searchsorted(_LENGTHS, step), 1, len(_LENGTHS) - 1))
        ends = slice(upper - 1, upper + 1)
        tangents = steepenings[ends] + (step - _LENGTHS[ends]) * curvatures[ends]
        steepening = tangents.max() if curvatures[upper] > curvatures[upper - 1] else tangents.min()
        steepening = np.clip(steepening, *np.sort(steepenings[ends]))
        gained = (step - _LENGTHS[upper - 1]) * (steepenings[upper - 1] + steepening) / 2
        return min(rises[upper - 1] + gained, rises[upper]), steepening

    return above_tangent


def _hessian_product(coefficients: Array, V: Array, rows: ArrayRows) -> Array:
    # One product does not pay for a copy in float32.
    rows = rows if rows.X.dtype == FLOAT32 else rows.in_float64()
    return rows.hessian_product_at(coefficients, V)


def _term(coefficients: Array, term: Callable[[ArrayRows, Array], Array], rows: ArrayRows) -> Array:
    return term(rows, rows.loss.evaluate(rows.scores(coefficients), rows.targets).curvature)


class ChunkedRows(Rows):
    """They keep nothing for each row between passes."""

    def __init__(self, samples: Samples, recipe: _Recipe) -> None:
        self._samples, self._recipe = samples, recipe
        self.n_rows, self.n_chunks = samples.n_rows, samples.n_chunks
        self.loss, self.columns, self.operator = recipe.loss, recipe.columns, recipe.operator
        preview = samples.preview()
        if sp.issparse(preview):
            self.n_entries = self.n_rows * preview.nnz // preview.shape[0]
        else:
            self.dtype = working_dtype(self.n_rows, preview.shape[1])
        self._last: Evaluation | None = None

    def _sum(self, task: Callable[[ArrayRows], Array], small: bool) -> Array:
        """Such a sum cannot move the optimum, so its pass checks nothing."""
        term = partial(self._recipe.apply, task, self.dtype)
        return self._samples.reduce(term, add, small=small, finite=False, compare=False)

    def _evaluate_by(self, task: Callable[[ArrayRows], _Sums], coefficients: Array) -> _Sums:
        """NaN in X shows in the gradient, so the pass does not look for it."""
        term = partial(self._recipe.apply, task, self.dtype)
        sums = self._samples.reduce(term, _Sums.merge, small=_is_small(coefficients), finite=False)
        self._last = Evaluation(coefficients, sums.value, sums.gradient, moments=sums.moments)
        return sums

    def evaluate(self, coefficients: Array) -> Evaluation:
        if self._last is None or not np.array_equal(coefficients, self._last.coefficients):
            self._evaluate_by(partial(_evaluate, coefficients), coefficients)
        return cast(Evaluation, self._last)

    def in_float64(self) -> Self:
        rows = super().in_float64()
        if self.operator:  # its gradients too were in float32
            rows._last = None
        return rows

    def hessian_product(self, at: Evaluation, V: Array) -> tuple[Array, None]:
        return self._sum(partial(_hessian_product, at.coefficients, V), small=_is_small(V)), None

    def line(self, at: Evaluation, direction: Array, scores: Array | None) -> Line:
        """Each trial is a pass, and the last one also serves the next step."""

        def above_tangent(step: float) -> tuple[float, float]:
            new = self.evaluate(at.coefficients + step * direction)
            rise = new.value - at.value - step * inner(at.gradient, direction)
            return rise, inner(new.gradient - at.gradient, direction)

        return above_tangent

    def lines(self, at: Evaluation, direction: Array, scores: Array | None) -> Iterator[Line]:
        """One pass for all, which also serves the next step if this one is taken whole."""
        task = partial(_tabulate_lines, at.coefficients, direction)
        sums = self._evaluate_by(task, at.coefficients + direction)
        return (_tabulated_line(*table) for table in sums.tables)

    def total(self, at: Evaluation, term: Callable[[ArrayRows, Array], Array]) -> Array:
        return self._sum(partial(_term, at.coefficients, term), small=False)
