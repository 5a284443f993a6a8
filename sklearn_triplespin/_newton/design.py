"""The design matrix [X - centre, 1], and its products."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._structured import current_backend
from .._structured.native import NativeBackend
from .._structured.rows import is_ready, spans
from .._threads import in_chunks
from .._typing import Array, Data, DType
from .factor import add_gram
from .losses import Link
from .sketch import Sketch

FLOAT32: DType = np.dtype(np.float32)
FLOAT64: DType = np.dtype(np.float64)
_BATCH_ENTRIES = 2**18
_LARGE_ENTRIES = 2**20
_SAMPLE_ROWS = 63
# The limits of the native sweep.
_MIN_FEATURES, _MAX_CLASSES = 16, 32


def sample_rows(X: Array) -> Array:
    return X[np.linspace(0, len(X) - 1, min(len(X), _SAMPLE_ROWS), dtype=int)].astype(
        float
    )


def find_centre(sample: Array) -> Array | None:
    """The median of each column that lies far from 0 for its spread, and else 0.

    A median is one of the values, so a constant column becomes exactly zero.
    """
    ordered = np.sort(sample, axis=0)
    median = ordered[len(ordered) // 2]
    with np.errstate(all="ignore"):
        far = np.abs(median) > 8 * (ordered[-1] - ordered[0])
    return np.where(far, median, 0) if far.any() else None


class Design:
    """Coefficients have a row a class and ``width`` columns, the intercept last.

    Gradients are exact. Products marked ``quick`` may run in float32, on the one copy
    of X that is ever made, until ``single`` is turned off.
    """

    def __init__(
        self, X: Data, intercept: bool, centre: Array | None, n_jobs: int | None
    ) -> None:
        self.sparse = sp.issparse(X)
        self.n_rows, self.n_features = X.shape
        if self.sparse:
            stored = slice(X.indptr[-1])
            data = X.data[stored].astype(np.float64, copy=False)
            X = sp.csr_array((data, X.indices[stored], X.indptr), shape=X.shape)
        self.X, self.intercept, self.centre, self.n_jobs = X, intercept, centre, n_jobs
        self.width = self.n_features + intercept
        self.single = not self.sparse and X.size >= _LARGE_ENTRIES
        backend = current_backend()
        self._native = backend if isinstance(backend, NativeBackend) else None

    def _in_place(self, dtype: DType) -> bool:
        X = self.X
        return self.centre is None and is_ready(X, dtype) and X.strides[1] == X.itemsize

    def _copy_rows(self, start: int, stop: int, out: Array) -> Array:
        rows = self.X[start:stop]
        if (
            self._native
            and rows.strides[0] == rows.itemsize
            and is_ready(rows, FLOAT64)
        ):
            transposed = np.empty(rows.shape)
            self._native.kernels.transpose(self._native.isa, rows.T, transposed)
            rows = transposed
        with np.errstate(all="ignore"):  # whatever overflows is found not finite later
            if self.centre is None:
                out[...] = rows
            else:
                np.subtract(rows, self.centre, out=out, casting="unsafe")
        return out

    @property
    def _batch(self) -> int:
        return max(_BATCH_ENTRIES // self.n_features, 16)

    @cached_property
    def _single_copy(self) -> Array:
        if self._in_place(FLOAT32):
            return self.X
        copy = np.empty(self.X.shape, FLOAT32)

        def work(start: int, stop: int) -> None:
            for low, high in spans(start, stop, self._batch):
                self._copy_rows(low, high, copy[low:high])

        in_chunks(work, self.n_rows, 2e-9 * self.n_features, self.n_jobs)
        return copy

    def use_float64(self) -> None:
        self.single = False
        self.__dict__.pop("_single_copy", None)

    def _rows(self, start: int, stop: int, quick: bool) -> Array:
        """Centred rows of a dense X, in C order and the float type of the product."""
        if quick and self.single:
            return self._single_copy[start:stop]
        if self._in_place(FLOAT64):
            return self.X[start:stop]
        return self._copy_rows(start, stop, np.empty((stop - start, self.n_features)))

    def _batches(self, quick: bool, least: int = 1) -> Iterator[tuple[slice, Data]]:
        if self.sparse:
            yield slice(None), self.X
            return
        for start, stop in spans(0, self.n_rows, max(self._batch, least)):
            yield slice(start, stop), self._rows(start, stop, quick)

    @cached_property
    def _transposed(self) -> Data:
        return self.X.T

    def _times(self, block: Data, V: Array) -> Array:
        W = V[:, : self.n_features].astype(block.dtype, copy=False)
        Z = np.ascontiguousarray((block @ W.T).T, np.float64)
        return np.add(Z, V[:, -1:], out=Z) if self.intercept else Z

    def _add_weighted_rows(self, block: Data, R: Array, G: Array) -> None:
        columns = self._transposed if self.sparse else block.T
        G[:, : self.n_features] += (columns @ R.T.astype(block.dtype, copy=False)).T
        if self.intercept:
            G[:, -1] += R.sum(axis=1)

    def times(self, V: Array, *, quick: bool) -> Array:
        """Logits, a row for each row of V."""
        return np.hstack([self._times(block, V) for _, block in self._batches(quick)])

    def weighted_rows(self, R: Array) -> Array:
        """R times the design."""
        G = np.zeros((len(R), self.width))
        for rows, block in self._batches(quick=False):
            self._add_weighted_rows(block, R[:, rows], G)
        return G

    def sweep(self, V: Array, link: Link, *, quick: bool) -> tuple[Array, Array]:
        """``Z = times(V)`` and ``weighted_rows(link(Z))``, in one pass over X."""
        Z = np.empty((len(V), self.n_rows))
        native = self.n_features >= _MIN_FEATURES and len(V) <= _MAX_CLASSES
        if self._native and native and not self.sparse:
            return Z, self._sweep_natively(
                self._native, V, link, Z, quick and self.single
            )
        G = np.zeros_like(V)
        for rows, block in self._batches(quick):
            Z[:, rows] = self._times(block, V)
            self._add_weighted_rows(block, link.rows(rows)(Z[:, rows]), G)
        return Z, G

    def _sweep_natively(
        self, native: NativeBackend, V: Array, link: Link, Z: Array, single: bool
    ) -> Array:
        n, d = self.X.shape
        V = np.ascontiguousarray(V) if self.intercept else np.pad(V, ((0, 0), (0, 1)))
        source = None
        if single:
            source = self._single_copy
        elif self._in_place(FLOAT32) or self._in_place(FLOAT64):
            source = self.X
        # Parts are fixed and summed in order, so that threads change no digit.
        seconds = n * d * max(len(V), 4) * 1e-10
        n_parts = int(max(min(seconds / 1e-3, 32), seconds / 0.05, 1))
        part_rows = -(-n // n_parts)
        parts = np.zeros((n_parts, len(V), d + 1))

        def work(first: int, last: int) -> None:
            for part in range(first, last):
                start, stop = part * part_rows, min((part + 1) * part_rows, n)
                for low, high in spans(
                    start, stop, self._batch if source is None else n
                ):
                    X = (
                        self._rows(low, high, False)
                        if source is None
                        else source[low:high]
                    )
                    own = link.rows(slice(low, high))
                    native.kernels.sweep(
                        native.isa, X, single, V, *own, Z[:, low:high], parts[part]
                    )

        in_chunks(work, n_parts, seconds / n_parts, self.n_jobs)
        return parts.sum(axis=0)[:, : self.width]

    def scaled_batches(self, scales: Array, entries: int = 2**19) -> Iterator[Array]:
        """Dense batches of rows of the design, each row once for each row of
        ``scales``, side by side and times its scale."""
        dtype, d = FLOAT32 if self.single else FLOAT64, self.n_features
        batch = max(entries // (len(scales) * self.width), 512)
        for start, stop in spans(0, self.n_rows, batch):
            block = (
                self.X[start:stop].toarray()
                if self.sparse
                else self._rows(start, stop, True)
            )
            own = _rounded(scales[:, start:stop].T, dtype)
            out = np.empty((stop - start, len(scales), self.width), dtype)
            np.multiply(block[:, None], own[..., None], out=out[..., :d])
            out[..., d:] = own[..., None]
            yield out.reshape(stop - start, -1)

    def gram(self, scales: Array) -> Array:
        """B'B, for the B that ``scaled_batches`` yields."""
        if self.sparse and self.X.nnz < 0.05 * self.n_rows * self.n_features:
            X = (
                sp.hstack([self.X, np.ones((self.n_rows, 1))], "csr")
                if self.intercept
                else self.X
            )
            B = sp.hstack([X.multiply(row[:, None]) for row in scales], "csr")
            return (B.T @ B).toarray(order="F")
        gram = None
        for B in self.scaled_batches(scales):
            gram = add_gram(B, gram)
        assert gram is not None
        return gram

    def sketch(self, scales: Array, sketch: Sketch) -> Array:
        """S B, for the same B."""
        X, dtype, centre = self.X, FLOAT64, self.centre
        if self.single:
            X, dtype, centre = self._single_copy, FLOAT32, None
        parts = [
            sketch.apply(
                X,
                dtype,
                self.n_jobs,
                scales=_rounded(row, dtype),
                centre=centre,
                ones=self.intercept,
            )
            for row in scales
        ]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    @cached_property
    def _squares(self) -> Data:
        X = self.X.copy()
        X.sum_duplicates()
        X.data **= 2
        return X.T

    def weighted_squares(self, R: Array) -> Array:
        """R times the squares of the entries of X - centre."""
        if self.sparse:
            return (self._squares @ R.T).T
        return sum(
            (R[:, rows] @ block**2 for rows, block in self._batches(False)), np.zeros(1)
        )

    def row_products(self, scales: Array) -> Array:
        """A A', for A = (X - centre) diag(scales)."""
        if self.sparse:
            A = self.X.multiply(scales).tocsr()
            return (A @ A.T).toarray()
        products = None
        for start, stop in spans(0, self.n_features, max(2**20 // self.n_rows, 256)):
            A = self.X[:, start:stop] - (
                0.0 if self.centre is None else self.centre[start:stop]
            )
            products = add_gram(
                (A * scales[start:stop]).astype(np.float64, copy=False).T, products
            )
        assert products is not None
        return products + np.tril(products, -1).T


def _rounded(scales: Array, dtype: DType) -> Array:
    """Without scales so small that their products would be subnormal, and slow."""
    return np.where(np.abs(scales) > np.finfo(dtype).tiny ** 0.4, scales, 0).astype(
        dtype
    )
