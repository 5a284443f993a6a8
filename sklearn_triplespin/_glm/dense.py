"""Dense rows. They make at most one copy of X, in float32."""

from collections.abc import Callable, Iterator
from functools import cached_property, reduce
from typing import Any

import numpy as np

from .._backend import current_backend
from .._backend.threads import LONGEST_CHUNK_SECONDS, in_chunks
from .._linalg.products import add_gram, inner, mirror
from .._utils.arrays import FLOAT32, FLOAT64, is_ready, spans
from .._utils.typing import Array, DType
from .rows import BATCH_ENTRIES, ArrayRows, Evaluation

# From so many entries on, a copy in float32 pays for itself.
LARGE_ENTRIES = 2**20
_LEAST_BATCH_ROWS, _LEAST_BATCH_COLUMNS = 16, 256
# A pass is cut into parts of about so many seconds, and only a long one into more than so many.
_SHORTEST_PART, _USUAL_PARTS = 1e-3, 32
# Below so many scores for each row, a pass waits for memory.
_MEMORY_BOUND_SCORES = 5
# So many passes in float32 save the time that the copy takes.
_REPAYING_PASSES = 8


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
