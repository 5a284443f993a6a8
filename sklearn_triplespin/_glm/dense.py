"""A dense design. It makes at most one copy of X, in float32."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from .._backend.native import NativeBackend
from .._optimize.factor import add_gram, mirror
from .._utils.arrays import FLOAT32, FLOAT64, is_ready, spans
from .._utils.threads import in_chunks
from .._utils.typing import Array, DType
from .design import Design
from .losses import Link

_BATCH_ENTRIES = 2**18
LARGE_ENTRIES = 2**20
SAMPLE_ROWS = 63
# The limits of the native sweep.
_MIN_FEATURES, _MAX_CLASSES = 16, 32


def find_centre(X: Array) -> Array | None:
    """A sample's median for each column that lies far from 0 for its spread, and else 0.

    A median is one of the values, so a constant column becomes exactly zero.
    """
    ordered = np.sort(X[:: len(X) // SAMPLE_ROWS + 1].astype(float), axis=0)
    median = ordered[len(ordered) // 2]
    with np.errstate(all="ignore"):
        far = np.abs(median) > 8 * (ordered[-1] - ordered[0])
    return np.where(far, median, 0) if far.any() else None


class DenseDesign(Design):
    def __init__(self, X: Array, intercept: bool, centre: Array | None, n_jobs: int | None) -> None:
        super().__init__(X, intercept, n_jobs)
        self.centre, self.single = centre, X.size >= LARGE_ENTRIES

    def _in_place(self, dtype: DType) -> bool:
        X = self.X
        return self.centre is None and is_ready(X, dtype) and X.strides[1] == X.itemsize

    def _copy_rows(self, start: int, stop: int, out: Array) -> Array:
        rows = self.X[start:stop]
        if self._native and rows.strides[0] == rows.itemsize and is_ready(rows, FLOAT64):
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
        """Centred rows, in C order and the float type of the product."""
        if quick and self.single:
            return self._single_copy[start:stop]
        if self._in_place(FLOAT64):
            return self.X[start:stop]
        return self._copy_rows(start, stop, np.empty((stop - start, self.n_features)))

    def _batches(self, quick: bool) -> Iterator[tuple[slice, Array, Array]]:
        for start, stop in spans(0, self.n_rows, self._batch):
            block = self._rows(start, stop, quick)
            yield slice(start, stop), block, block.T

    def _dense_rows(self, rows: Array) -> Array:
        if rows[-1] - rows[0] < len(rows):
            return self._rows(rows[0], rows[-1] + 1, quick=True)
        X, centre = self._to_sketch()
        return X[rows] if centre is None else X[rows] - centre

    def _to_sketch(self) -> tuple[Array, Array | None]:
        return (self._single_copy, None) if self.single else (self.X, self.centre)

    def sweep(self, V: Array, link: Link, *, quick: bool) -> tuple[Array, Array]:
        if not self._native or self.n_features < _MIN_FEATURES or len(V) > _MAX_CLASSES:
            return super().sweep(V, link, quick=quick)
        Z = np.empty((len(V), self.n_rows))
        return Z, self._sweep_natively(self._native, V, link, Z, quick and self.single)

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
                for low, high in spans(start, stop, self._batch if source is None else n):
                    X = self._rows(low, high, False) if source is None else source[low:high]
                    own = link.rows(slice(low, high))
                    native.kernels.sweep(
                        native.isa, X, single, V, *own, Z[:, low:high], parts[part]
                    )

        in_chunks(work, n_parts, seconds / n_parts, self.n_jobs)
        return parts.sum(axis=0)[:, : self.width]

    def weighted_squares(self, R: Array) -> Array:
        total = np.zeros((len(R), self.n_features))
        for rows, block, _ in self._batches(quick=False):
            total += R[:, rows] @ block**2
        return total

    def row_products(self, scales: Array) -> Array:
        products = np.zeros((self.n_rows, self.n_rows), order="F")
        centre = np.zeros(self.n_features) if self.centre is None else self.centre
        for start, stop in spans(0, self.n_features, max(2**20 // self.n_rows, 256)):
            A = np.subtract(self.X[:, start:stop], centre[start:stop], dtype=np.float64)
            A *= scales[start:stop]
            products = add_gram(A.T, products)
        return mirror(products)
