"""Rows in Dask chunks: each of their sums is a pass over the data.

Nothing is kept for each row between passes, so the data may be made afresh each time
and any task may be retried.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._glm.columns import Columns
from .._glm.dense import working_dtype
from .._glm.labelled import array_rows
from .._glm.loss import Loss
from .._glm.rows import ArrayRows, Evaluation, Rows
from .._optimize.conjugate_gradients import inner
from .._optimize.problem import Line
from .._utils.arrays import FLOAT32, FLOAT64
from .._utils.data import check_matrix
from .._utils.finite import finite_results, require_no_overflow
from .._utils.typing import Array, Data, DType
from .chunks import FEW, MANY, reduce_chunks

# Bytes up to which many results may wait for one task to add them.
_SMALL_RESULT = 2**19
# Columns of X that are summed to tell whether two passes read the same rows.
_CHECKSUM_COLUMNS = 8
# As a share of the sum of magnitudes. Features in float32 may be rounded anew in each pass.
_CHECKSUM_TOLERANCE = 1e-5


def _add(a: Any, b: Any) -> Any:
    return tuple(map(_add, a, b)) if isinstance(a, tuple) else a + b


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

    # From y and sample_weight to the targets and weights of the problem.
    encode: Callable[[Array, Array], tuple[Array, Array]]
    loss: Loss
    columns: Columns
    n_jobs: int

    def apply(
        self, task: Callable[[ArrayRows], Any], dtype: DType, position: int, *chunks: Data
    ) -> Any:
        check_lengths(position, *chunks)
        X, y, weights = check_matrix(chunks[0], finite=False), chunks[1][:, 0], chunks[2][:, 0]
        rows = array_rows(X, *self.encode(y, weights), self.loss, self.columns, self.n_jobs)
        rows.seed, rows.dtype = (position,), FLOAT64 if sp.issparse(X) else dtype
        with np.errstate(all="ignore"):
            return task(rows)


def _evaluate(coefficients: Array, rows: ArrayRows) -> tuple[float, Array, Array]:
    at = rows.evaluate(coefficients)
    if np.isfinite(at.value) or not np.isfinite(at.scores).all():  # else a trial went too far
        with finite_results(None, rows.X):
            require_no_overflow(at.gradient)
    return at.value, at.gradient, checksum_rows(rows.X, rows.targets, rows.weights)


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
        if sp.issparse(sample):
            self.n_entries = n_rows * sample.nnz // sample.shape[0]
        else:
            self.dtype = working_dtype(n_rows, sample.shape[1])
        self._last: Evaluation | None = None
        self._checksum: Array | None = None

    def _sum(self, task: Callable[[ArrayRows], Any], fan_in: int) -> Any:
        on_chunk = partial(self._reader.apply, task, self.dtype)
        return reduce_chunks(on_chunk, _add, *self._arrays, fan_in=fan_in)

    def evaluate(self, coefficients: Array) -> Evaluation:
        if self._last is None or not np.array_equal(coefficients, self._last.coefficients):
            fan_in = MANY if coefficients.nbytes <= _SMALL_RESULT else FEW
            value, gradient, checksum = self._sum(partial(_evaluate, coefficients), fan_in)
            if self._checksum is None:
                self._checksum = checksum
            check_same_rows(self._checksum, checksum)
            self._last = Evaluation(coefficients, value, gradient)
        return self._last

    def hessian_product(self, at: Evaluation, V: Array) -> tuple[Array, None]:
        fan_in = MANY if V.nbytes <= _SMALL_RESULT else FEW
        return self._sum(partial(_hessian_product, at.coefficients, V), fan_in), None

    def line(self, at: Evaluation, direction: Array, scores: Array | None) -> Line:
        """Each trial is a pass, and the last one also serves the next step."""

        def above_tangent(step: float) -> tuple[float, float]:
            new = self.evaluate(at.coefficients + step * direction)
            rise = new.value - at.value - step * inner(at.gradient, direction)
            return rise, inner(new.gradient - at.gradient, direction)

        return above_tangent

    def total(self, at: Evaluation, term: Callable[[ArrayRows, Array], Array]) -> Array:
        return self._sum(partial(_term, at.coefficients, term), FEW)
