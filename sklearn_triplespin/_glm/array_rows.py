"""The kinds of rows in memory: dense, sparse, or made by an operator."""

import itertools
from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._backend import current_backend
from .._backend.threads import LONGEST_CHUNK_SECONDS, in_chunks
from .._kernels.operator import Operator
from .._linalg.products import add_gram, inner, mirror
from .._utils.arrays import FLOAT32, FLOAT64, csr_parts, is_ready, spans
from .._utils.typing import Array, Data, DType
from .loss import Loss
from .rows import BATCH_ENTRIES, ArrayRows, Columns, Evaluation

# From so many entries on, a copy in float32 pays for itself.
LARGE_ENTRIES = 2**20
_LEAST_BATCH_ROWS, _LEAST_BATCH_COLUMNS = 16, 256
# A pass is cut into parts of about so many seconds, and only a long one into more than so many.
_SHORTEST_PART, _USUAL_PARTS = 1e-3, 32
# Below so many scores for each row, a pass waits for memory.
_MEMORY_BOUND_SCORES = 5
# So many passes in float32 save the time that the copy takes.
_REPAYING_PASSES = 8
# Above this density, BLAS on dense batches gives a Gram matrix sooner.
DENSE_ENOUGH = 0.2


def working_dtype(n_rows: int, n_features: int) -> DType:
    return FLOAT32 if n_rows * n_features >= LARGE_ENTRIES else FLOAT64


def pass_seconds(n_entries: int, n_scores: int) -> float:
    return (
        n_entries * max(n_scores, _MEMORY_BOUND_SCORES) * current_backend().costs.dense_pass_entry
    )


def _count_parts(seconds: float) -> int:
    """For a pass this long. A power of two leaves no thread waiting for a last, odd part."""
    count = int(min(max(seconds / _SHORTEST_PART, 1), _USUAL_PARTS))
    return max(1 << (count - 1).bit_length(), int(seconds / LONGEST_CHUNK_SECONDS))


class DenseRows(ArrayRows):
    """They make at most one copy of X, in float32."""

    def _in_place(self, dtype: DType) -> bool:
        X = self.X
        return self.columns.centre is None and is_ready(X, dtype) and X.strides[1] == X.itemsize

    def _copy_rows(self, start: int, stop: int, out: Array) -> Array:
        rows = self.X[start:stop]
        if rows.strides[0] == rows.itemsize and is_ready(rows, FLOAT64):
            rows, columns = np.empty(rows.shape), rows
            current_backend().copy(columns, rows)
        with np.errstate(all="ignore"):  # whatever overflows is found not finite later
            if self.columns.centre is None:
                out[...] = rows
            else:
                np.subtract(rows, self.columns.centre, out=out, casting="unsafe")
        return out

    @property
    def _batch_rows(self) -> int:
        return max(BATCH_ENTRIES // self.X.shape[1], _LEAST_BATCH_ROWS)

    @cached_property
    def _in_float32(self) -> Array:
        if self._in_place(FLOAT32):
            return self.X
        copy = np.empty(self.X.shape, FLOAT32)

        def work(start: int, stop: int) -> None:
            for low, high in spans(start, stop, self._batch_rows):
                self._copy_rows(low, high, copy[low:high])

        seconds = current_backend().costs.gather_entry * self.X.shape[1]
        in_chunks(work, self.n_rows, seconds, self.n_jobs)
        return copy

    def _rows(self, start: int, stop: int, dtype: DType) -> Array:
        """Of X - centre, in C order."""
        if dtype == FLOAT32:
            return self._in_float32[start:stop]
        if self._in_place(FLOAT64):
            return self.X[start:stop]
        return self._copy_rows(start, stop, np.empty((stop - start, self.X.shape[1])))

    def _batches(self, dtype: DType) -> Iterator[tuple[slice, Array, Array]]:
        for start, stop in spans(0, self.n_rows, self._batch_rows):
            batch = self._rows(start, stop, dtype)
            yield slice(start, stop), batch, batch.T

    def dense_rows(self, rows: Array) -> Array:
        if rows[-1] - rows[0] < len(rows):
            return self._rows(rows[0], rows[-1] + 1, self.dtype)
        X, centre = self._to_sketch()
        return X[rows] if centre is None else X[rows] - centre

    def some_features(self, features: Array) -> Array:
        copy, centre = np.empty((self.n_rows, len(features)), self.dtype), self.columns.centre
        offsets = np.zeros(1) if centre is None else centre[features]

        @np.errstate(all="ignore")  # whatever overflows is found not finite later
        def work(start: int, stop: int) -> None:
            for low, high in spans(start, stop, self._batch_rows):
                np.subtract(
                    self.X[low:high, features], offsets, out=copy[low:high], casting="unsafe"
                )

        in_chunks(
            work, self.n_rows, current_backend().costs.gather_entry * len(features), self.n_jobs
        )
        return copy

    def _to_sketch(self) -> tuple[Array, Array | None]:
        return (self._in_float32, None) if self.dtype == FLOAT32 else (self.X, self.columns.centre)

    def weighted_squares(self, R: Array) -> Array:
        return reduce(np.add, (R[:, rows] @ X**2 for rows, X, _ in self._batches(FLOAT64)))

    def row_products(self, scales: Array) -> Array:
        (n, d), centre = self.X.shape, self.columns.centre
        products = np.zeros((n, n), order="F")
        for start, stop in spans(0, d, max(LARGE_ENTRIES // n, _LEAST_BATCH_COLUMNS)):
            offsets = 0 if centre is None else centre[start:stop]
            A = np.subtract(self.X[:, start:stop], offsets, dtype=np.float64)
            A *= scales[start:stop]
            products = add_gram(A.T, products)
        return mirror(products)


class FusedRows(DenseRows):
    """Dense rows whose loss has fused passes."""

    @cached_property
    def _passes(self) -> Any:
        return self.loss.fused_passes()

    def quickest_dtype(self, n_passes: float) -> DType:
        """For so many more passes, counting the copy that float32 may still need."""
        may_wait = self._in_place(FLOAT64) and "_in_float32" not in vars(self)
        return FLOAT64 if may_wait and n_passes < _REPAYING_PASSES else self.dtype

    def _sum(self, term: Callable[[Array, Array, slice], Array], V: Array, dtype: DType) -> Array:
        """The sum of ``term(batch, V with an intercept, rows)`` over batches, on threads."""
        n, source = self.n_rows, None
        V = V if self.columns.intercept else np.pad(V, ((0, 0), (0, 1)))
        if dtype == FLOAT32 or self._in_place(FLOAT32):
            source = self._in_float32
        elif self._in_place(FLOAT64):
            source = self.X
        # Parts are fixed and summed in order, so that threads change no digit.
        seconds = pass_seconds(self.X.size, len(V))
        n_parts = _count_parts(seconds)
        parts = np.zeros((n_parts, *V.shape))

        @np.errstate(all="ignore")
        def work(first: int, last: int) -> None:
            for part in range(first, last):
                start, stop = n * part // n_parts, n * (part + 1) // n_parts
                for low, high in spans(start, stop, self._batch_rows if source is None else n):
                    batch = self._rows(low, high, dtype) if source is None else source[low:high]
                    parts[part] += term(batch, V, slice(low, high))

        in_chunks(work, n_parts, seconds / n_parts, self.n_jobs)
        return parts.sum(axis=0)[:, : self.columns.width]

    def evaluate(self, coefficients: Array, dtype: DType = FLOAT64) -> Evaluation:
        scores = np.empty((len(coefficients), self.n_rows))

        def term(X: Array, W: Array, rows: slice) -> Array:
            targets, weights = self.targets[rows], self.weights[rows]
            return self._passes.gradient(X, W, targets, weights, dtype, scores[:, rows])

        gradient = self._sum(term, coefficients, dtype)
        own = self.loss.evaluate(scores, self.targets)
        return Evaluation(coefficients, inner(self.weights, own.losses), gradient, scores, own)

    def hessian_product(self, at: Evaluation, V: Array) -> tuple[Array, Array]:
        scores = np.empty((len(V), self.n_rows))

        def term(X: Array, V: Array, rows: slice) -> Array:
            own = at.losses.curvature[..., rows], self.weights[rows]
            return self._passes.hessian_product(X, V, *own, self.dtype, scores[:, rows])

        return self._sum(term, V, self.dtype), scores

    def hessian_product_at(self, coefficients: Array, V: Array) -> Array:
        W = coefficients if self.columns.intercept else np.pad(coefficients, ((0, 0), (0, 1)))

        def term(X: Array, V: Array, rows: slice) -> Array:
            return self._passes.hessian_product_at(X, V, W, self.weights[rows], self.dtype)

        return self._sum(term, V, self.dtype)


class SparseRows(ArrayRows):
    """They work in float64."""

    def __init__(self, X: Data, *others: Any) -> None:
        super().__init__(sp.csr_array(csr_parts(X, 0, X.shape[0], FLOAT64), X.shape), *others)
        if (centre := self.columns.centre) is not None:
            self.X = self.X - sp.csr_array(np.ones((self.n_rows, 1))) @ sp.csr_array(centre[None])
        self.n_entries, self._transposed = self.X.nnz, self.X.T

    @cached_property
    def design_columns(self) -> Data:
        """The design, with the intercept's column, as CSC without repeated entries."""
        columns, n = self.X.tocsc(), self.n_rows
        if self.columns.intercept:  # SciPy's hstack takes as long again as the transposition
            parts = (
                np.append(columns.data, np.ones(n)),
                np.append(columns.indices, np.arange(n)),
                np.append(columns.indptr, columns.nnz + n),
            )
            columns = sp.csc_array(parts, (n, self.columns.width))
        columns.sum_duplicates()
        return columns

    def _batches(self, dtype: DType) -> Iterator[tuple[slice, Data, Data]]:
        yield slice(None), self.X, self._transposed

    def dense_rows(self, rows: Array) -> Array:
        return self.X[rows].toarray()

    def some_features(self, features: Array) -> Data:
        return self.X[:, features]

    def _to_sketch(self) -> tuple[Data, Array | None]:
        return self.X, None

    def _with_data(self, data: Array) -> Data:
        return sp.csr_array((data, self.X.indices, self.X.indptr), shape=self.X.shape)

    def weighted_squares(self, R: Array) -> Array:
        # Repeated entries make this inexact, which a preconditioner may be.
        return (self._with_data(self.X.data**2).T @ R.T).T

    def row_products(self, scales: Array) -> Array:
        A = self._with_data(self.X.data * scales[self.X.indices])
        return (A @ A.T).toarray()

    def gram(self, scales: Array) -> Array:
        K, d, width = len(scales), self.columns.n_features, self.columns.width
        if self.X.nnz > DENSE_ENOUGH / K**0.5 * self.n_rows * d:
            return super().gram(scales)
        gram = np.zeros((K, width, K, width))
        for k, j in itertools.combinations_with_replacement(range(K), 2):
            weights, block = scales[k] * scales[j], gram[k, :, j]
            block[:d, :d] = current_backend().weighted_gram_csr(self.X, weights)
            if self.columns.intercept:
                block[d] = block[:, d] = self.weighted_sum(weights[None])[0]
        return gram.reshape(K * width, K * width).T


class OperatorRows(ArrayRows):
    """An operator makes their columns anew for each product, as it does random features.

    That is most of the cost, so gradients too use the working float type.
    """

    operator: Operator

    def __init__(
        self,
        operator: Operator,
        X: Data,
        targets: Array,
        weights: Array,
        loss: Loss,
        columns: Columns,
        n_jobs: int | None,
    ) -> None:
        super().__init__(X, targets, weights, loss, columns, n_jobs)
        self.operator = operator

    def dense_rows(self, rows: Array) -> Array:
        out = np.empty((len(rows), self.operator.width), self.dtype)
        return self.operator.write(self.X[rows], out, self.n_jobs)

    def scores(self, V: Array, dtype: DType = FLOAT64) -> Array:
        scores, coef = np.zeros((len(V), self.n_rows)), V[:, : self.operator.width]
        if coef.any():
            scores += self.operator.times(self.X, coef.astype(self.dtype), self.n_jobs)
        return scores + V[:, -1:] if self.columns.intercept else scores

    def weighted_sum(self, R: Array, dtype: DType = FLOAT64) -> Array:
        # Weights may lie outside float32's range.
        units = np.abs(R).max(axis=1, keepdims=True) + np.finfo(float).tiny
        sums = units * self.operator.adjoint(self.X, (R / units).astype(self.dtype), self.n_jobs)
        return np.column_stack([sums, R.sum(axis=1)]) if self.columns.intercept else sums


def array_rows(
    X: Data,
    targets: Array,
    weights: Array,
    loss: Loss,
    columns: Columns,
    n_jobs: int | None,
    operator: Operator | None = None,
) -> ArrayRows:
    """The columns are those of X, or those that ``operator`` makes of it."""
    if operator is not None:
        return OperatorRows(operator, X, targets, weights, loss, columns, n_jobs)
    if sp.issparse(X):
        return SparseRows(X, targets, weights, loss, columns, n_jobs)
    kind = FusedRows if loss.fused_passes() else DenseRows
    rows = kind(X, targets, weights, loss, columns, n_jobs)
    rows.dtype = working_dtype(*X.shape)
    return rows
