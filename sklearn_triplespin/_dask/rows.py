"""Rows in Dask chunks: each of their sums is a pass over the data.

Nothing is kept for each row between passes, so the data may be made afresh each time
and any task may be retried.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple, Self, cast

import numpy as np
import scipy.sparse as sp

from .._glm.columns import Columns
from .._glm.dense import working_dtype
from .._glm.labelled import array_rows
from .._glm.loss import EachTarget, Loss
from .._glm.rows import ArrayRows, Evaluation, Rows
from .._kernels.operator import Operator
from .._linalg.products import inner
from .._optimize.problem import Line
from .._utils.arrays import FLOAT32, FLOAT64, require_no_overflow
from .._utils.typing import Array, Data, DType
from .._utils.validation import check_matrix, finite_results
from .chunks import FEW, MANY, reduce_chunks

# Bytes up to which many results may wait for one task to add them.
_SMALL_RESULT = 2**19
# Columns of X that are summed to tell whether two passes read the same rows.
_CHECKSUM_COLUMNS = 8
# As a share of the sum of magnitudes. Features in float32 may be rounded anew in each pass.
_CHECKSUM_TOLERANCE = 1e-5
# The step lengths at which one pass evaluates each target's line.
_LENGTHS = np.array([0, *4.0 ** np.arange(-8, -1), 0.125, 0.25, 0.5, 0.75, 1, 1.5, 2, 4, 8])


def _add(a: Any, b: Any) -> Any:
    return tuple(map(_add, a, b)) if isinstance(a, tuple) else a + b


def _fan_in(result: Array) -> int:
    return MANY if result.nbytes <= _SMALL_RESULT else FEW


def check_lengths(position: int, X: Data, y: Array, weights: Array) -> None:
    if not X.shape[0] == len(y) == len(weights):
        raise ValueError(
            f"Chunk {position} has {X.shape[0]} rows, {len(y)} labels and {len(weights)} "
            "weights. Take X, y and sample_weight from one data frame or, if their rows are in "
            "a fixed order, call compute_chunk_sizes() on each."
        )


def checksum_rows(X: Data, targets: Array, weights: Array) -> Array:
    """Sums that tie rows to their targets and weights in any order, and their magnitudes."""
    columns = X[:, :: -(-X.shape[1] // _CHECKSUM_COLUMNS)].astype(np.float64)
    if targets.ndim == 2:
        targets = targets @ np.arange(1.0, targets.shape[1] + 1)
    factors = (np.abs(targets) + (targets >= 0)) * weights
    return np.array([factors @ columns, factors @ abs(columns)])


def check_same_rows(first: Array, checksum: Array) -> None:
    if (abs(checksum[0] - first[0]) > _CHECKSUM_TOLERANCE * first[1]).any():
        raise ValueError(
            "X, y or sample_weight changed between two passes over the data, as after a random "
            "step without a seed, or sample or drop_duplicates after a shuffle. Call persist() "
            "on the data that they come from, or write it to files, before you take them from it."
        )


class ChunkReader(NamedTuple):
    """What a task needs to make rows in memory of its chunk."""

    # From the columns of y to y as the estimator takes it.
    read: Callable[[Array], Array]
    # From y and sample_weight to the targets and weights of the problem.
    encode: Callable[[Array, Array], tuple[Array, Array]]
    loss: Loss
    columns: Columns
    n_jobs: int
    operator: Operator | None = None

    def apply(
        self, task: Callable[[ArrayRows], Any], dtype: DType, position: int, *chunks: Data
    ) -> Any:
        check_lengths(position, *chunks)
        X = check_matrix(chunks[0], finite=False)
        targets, weights = self.encode(self.read(chunks[1]), chunks[2][:, 0])
        rows = array_rows(X, targets, weights, self.loss, self.columns, self.n_jobs, self.operator)
        rows.seed, rows.dtype = (position,), FLOAT64 if rows.n_entries is not None else dtype
        with np.errstate(all="ignore"):
            return task(rows)


def _summarise(at: Evaluation, rows: ArrayRows) -> tuple[Any, ...]:
    """What is added up over the chunks."""
    if np.isfinite(at.value) or not np.isfinite(at.scores).all():  # else a trial went too far
        with finite_results(None, rows.X):
            require_no_overflow(at.gradient)
    return at.value, at.gradient, at.moments, checksum_rows(rows.X, rows.targets, rows.weights)


def _evaluate(coefficients: Array, rows: ArrayRows) -> tuple[Any, ...]:
    return _summarise(rows.evaluate(coefficients), rows)


def _tabulate_lines(coefficients: Array, direction: Array, rows: ArrayRows) -> tuple[Array, Any]:
    """Each target's loss with its two derivatives at each of _LENGTHS, and the whole step's
    evaluation."""
    scores, changes = np.split(rows.scores(np.vstack([coefficients, direction])), 2)
    loss, table = cast(EachTarget, rows.loss).loss, np.empty((len(scores), 3, len(_LENGTHS)))
    for k, (start, change) in enumerate(zip(scores, changes, strict=True)):
        targets, weighted = np.ascontiguousarray(rows.targets[:, k]), rows.weights * change
        for i, length in enumerate(_LENGTHS):
            own = loss.evaluate((start + length * change)[None], targets)
            value, slope = inner(rows.weights, own.losses), inner(weighted, own.residuals)
            table[k, :, i] = value, slope, inner(weighted * change, own.curvature)
    at = rows.evaluate_scores(coefficients + direction, scores + changes, FLOAT64)
    return table, _summarise(at, rows)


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
    """``arrays`` are X, and y and the weights as columns in the same chunks. ``sample`` is a
    few rows of X."""

    def __init__(self, reader: ChunkReader, arrays: tuple[Any, ...], n_rows: int, sample: Data):
        self._reader, self._arrays, self.n_chunks = reader, arrays, arrays[0].numblocks[0]
        self.n_rows, self.loss, self.columns = n_rows, reader.loss, reader.columns
        self.operator = reader.operator
        if sp.issparse(sample):
            self.n_entries = n_rows * sample.nnz // sample.shape[0]
        else:
            self.dtype = working_dtype(n_rows, sample.shape[1])
        self._last: Evaluation | None = None
        self._checksum: Array | None = None

    def _sum(self, task: Callable[[ArrayRows], Any], fan_in: int) -> Any:
        on_chunk = partial(self._reader.apply, task, self.dtype)
        return reduce_chunks(on_chunk, _add, *self._arrays, fan_in=fan_in)

    def _remember(self, coefficients: Array, sums: tuple[Any, ...]) -> Evaluation:
        value, gradient, moments, checksum = sums
        if self._checksum is None:
            self._checksum = checksum
        check_same_rows(self._checksum, checksum)
        self._last = Evaluation(coefficients, value, gradient, moments=moments)
        return self._last

    def evaluate(self, coefficients: Array) -> Evaluation:
        if self._last is not None and np.array_equal(coefficients, self._last.coefficients):
            return self._last
        sums = self._sum(partial(_evaluate, coefficients), _fan_in(coefficients))
        return self._remember(coefficients, sums)

    def in_float64(self) -> Self:
        rows = super().in_float64()
        if self.operator:  # its gradients too were in float32
            rows._last = None
        return rows

    def hessian_product(self, at: Evaluation, V: Array) -> tuple[Array, None]:
        return self._sum(partial(_hessian_product, at.coefficients, V), _fan_in(V)), None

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
        tables, sums = self._sum(task, _fan_in(direction))
        self._remember(at.coefficients + direction, sums)
        return (_tabulated_line(*table) for table in tables)

    def total(self, at: Evaluation, term: Callable[[ArrayRows, Array], Array]) -> Array:
        return self._sum(partial(_term, at.coefficients, term), FEW)
