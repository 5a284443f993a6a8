"""One matrix, two routes: fast transforms, or dense tiles of its rows.

Tiles win where the input is narrow, where few rows of a block are kept, and where the
input is wide and sparse. The costs below only choose the route and size the chunks;
the results agree to rounding. They never depend on the number of threads.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .._threads import LONGEST_CHUNK, in_chunks
from .._typing import Array, Data, DType
from .backends import current_backend
from .blocks import Blocks
from .families import DENSE
from .matrix import StructuredMatrix
from .native import NativeBackend
from .portable import OrderedBackend
from .readout import NotFiniteError, Readout, Sink
from .rows import batch_rows, csr_parts, dense_rows, is_ready, spans

_TILE_BYTES = 2**25
# Seconds: for a byte that NumPy moves once, and for the Python around one tile.
_COPY_COST = 2e-10
_TILE_OVERHEAD = 1.5e-4

_Step = Callable[[int, int, Sink], bool]


def _read_cost(X: Data) -> float:
    return X.shape[1] * X.itemsize * _COPY_COST / 2 if isinstance(X, np.ndarray) else 0.0


def activate(Y: Array, readout: Readout, out: Array) -> None:
    """Fill ``out`` with the readout of finished projections."""
    sink = readout.in_sink_units(Y.shape[1], Y.dtype).sink(out, 0, Y.shape[1], slice(None))
    with np.errstate(all="ignore"):
        if not current_backend().activate(Y, sink):
            raise NotFiniteError


class Projector:
    """Applies a matrix and a readout to dense or CSR rows, in bounded scratch.

    ``feature_scales`` multiply the columns of the matrix, or of X, at no cost.
    ``ordered`` keeps to one route and one order of arithmetic, for hashes.
    """

    def __init__(
        self,
        matrix: StructuredMatrix,
        dtype: DType,
        readout: Readout | None = None,
        feature_scales: Array | None = None,
        *,
        ordered: bool = False,
    ) -> None:
        self.matrix, self.dtype, self.feature_scales = matrix, dtype, feature_scales
        self.readout = (readout or Readout()).in_sink_units(matrix.n_rows, dtype)
        self.backend = backend = current_backend()
        self._native, self._ordered = isinstance(backend, NativeBackend), ordered
        if ordered and not self._native:
            self.backend = backend = OrderedBackend()
        self._packed: Array | None = None
        self.blocks = None
        self._block_cost = self.row_cost = self._build_cost = 0.0
        if matrix.structure == DENSE:
            self.row_cost = matrix.gaussians.size * dtype.itemsize * backend.product_cost
            return
        self.blocks = Blocks(matrix, dtype, backend, feature_scales, ordered)
        n, n_blocks = matrix.block_size, len(matrix.signs)
        size, family = n * dtype.itemsize, self.blocks.family
        pruned = self._native and min(matrix.block_rows, matrix.n_rows) <= n // 4
        self._block_cost = size * family.cost(backend, n, pruned) + 1e-8
        self.row_cost = n_blocks * self._block_cost
        unfused = 2 * self._block_cost + size * _COPY_COST
        self._build_cost = (
            _TILE_OVERHEAD
            + min(matrix.n_rows, matrix.n_features * n_blocks) * unfused
            + matrix.n_rows * matrix.n_features * dtype.itemsize * 2 * _COPY_COST
        )

    def _product_cost(self, X: Data, n_columns: int) -> float:
        """Seconds for one row of X times ``n_columns`` dense matrix rows."""
        size = max(n_columns * self.dtype.itemsize, 128)
        if isinstance(X, np.ndarray):
            return X.shape[1] * size * self.backend.product_cost
        return float(X.indptr[-1] / X.shape[0] * size * self.backend.sparse_cost)

    def _prefers_tiles(self, X: Data) -> bool:
        row_cost = self.row_cost
        if not isinstance(X, np.ndarray):
            row_cost += X.shape[1] * self.dtype.itemsize * _COPY_COST / 2
        saving = row_cost - self._product_cost(X, self.matrix.n_rows)
        return bool(X.shape[0] * saving > self._build_cost)

    def forward(self, X: Data, out: Array, n_jobs: int | None) -> Array:
        """Fill ``out`` with the readout of X times the transposed matrix."""
        if self.blocks is None or (not self._ordered and self._prefers_tiles(X)):
            self.forward_by_tiles(X, out, n_jobs)
        else:
            self.forward_by_transforms(X, out, n_jobs)
        return out

    def forward_by_transforms(self, X: Data, out: Array, n_jobs: int | None) -> None:
        blocks, dtype = self.blocks, self.dtype
        assert blocks is not None
        batch: int | None = blocks.batch
        if self._native:
            batch = None if is_ready(X, dtype) else self._copy_batch(X)

        def step(start: int, stop: int, sink: Sink) -> bool:
            return part.project(dense_rows(X, start, stop, dtype), sink)

        for first, last in self._pieces():
            part = blocks.part(first, last)
            cost = self._block_cost * -(-(last - first) // blocks.m)
            self._run(step, out, first, last, cost + _read_cost(X), batch, n_jobs)

    def forward_by_tiles(self, X: Data, out: Array, n_jobs: int | None) -> None:
        backend, dtype = self.backend, self.dtype
        sparse = not isinstance(X, np.ndarray)
        features = None
        if sparse and X.indptr[-1] < X.shape[1] // 2:
            # Most columns are empty. Keep one even if all are.
            features = np.union1d(X.indices[: X.indptr[-1]], [0])

        def step(tile: Array, start: int, stop: int, sink: Sink) -> bool:
            if not sparse:
                return backend.product(dense_rows(X, start, stop, dtype), tile, sink)
            data, indices, indptr = csr_parts(X, start, stop, dtype)
            if features is not None:
                indices = np.searchsorted(features, indices).astype(indices.dtype)
            return backend.product_csr(data, indices, indptr, tile, sink)

        for first, size, tile in self._packed_tiles(features, sparse):
            batch: int | None = None
            if not self._native:
                batch = max(batch_rows(size * dtype.itemsize), 64)
            if sparse:
                batch = batch or 4096
            elif not is_ready(X, dtype):
                batch = min(batch or len(X), self._copy_batch(X))
            cost = self._product_cost(X, size) + _read_cost(X)
            self._run(partial(step, tile), out, first, first + size, cost, batch, n_jobs)

    def _packed_tiles(
        self, features: Array | None, sparse: bool
    ) -> Iterator[tuple[int, int, Array]]:
        """A matrix of one tile is packed once, for all batches of dense input."""
        if self._packed is not None and not sparse:
            yield 0, self.matrix.n_rows, self._packed
            return
        for first, columns in self.tiles(features):
            size, tile = columns.shape[1], self.backend.pack(columns, sparse=sparse)
            del columns
            if size == self.matrix.n_rows and not sparse:
                self._packed = tile
            yield first, size, tile

    def _copy_batch(self, X: Data) -> int:
        """Rows to convert at once: whole cache lines of a Fortran-ordered X."""
        row_bytes = X.shape[1] * self.dtype.itemsize
        return max(2 * batch_rows(row_bytes), min(64, _TILE_BYTES // row_bytes))

    def _pieces(self) -> Iterator[tuple[int, int]]:
        """Ranges of matrix rows, each quick for one input row and small once prepared."""
        n_blocks = max(int(LONGEST_CHUNK / self._block_cost), 1)
        if self.matrix.gaussians.size:
            n_blocks = min(n_blocks, max(_TILE_BYTES // (64 * self.matrix.block_size), 1))
        return spans(0, self.matrix.n_rows, n_blocks * self.matrix.block_rows)

    def _run(
        self,
        step: _Step,
        out: Array,
        first: int,
        last: int,
        cost: float,
        batch: int | None,
        n_jobs: int | None,
    ) -> None:
        """Call ``step`` on all rows of ``out``, at most ``batch`` at a time."""
        size = last - first

        def work(start: int, stop: int) -> None:
            for low, high in spans(start, stop, batch or stop or 1):
                if not step(low, high, self.readout.sink(out, first, size, slice(low, high))):
                    raise NotFiniteError

        cost += size * self.dtype.itemsize * self.backend.activation_cost
        batch = batch and max(min(batch, int(LONGEST_CHUNK / cost)), 1)
        in_chunks(work, len(out), cost, n_jobs, multiple=batch or 1)

    def tiles(self, features: Array | None = None) -> Iterator[tuple[int, Array]]:
        """Runs of dense rows, transposed and before the readout, with the first's index."""
        matrix, itemsize = self.matrix, self.dtype.itemsize
        depth = matrix.n_features if features is None else len(features)
        # Whole panels of the native product, unless one alone is above the budget.
        fitting = _TILE_BYTES // (depth * itemsize)
        panel = 256 // itemsize
        step = fitting // panel * panel or max(1 << fitting.bit_length() >> 1, panel // 4)
        for first, stop in spans(0, matrix.n_rows, step):
            if self.blocks is not None:
                columns = self.blocks.columns(first, stop, features)
            else:
                rows = matrix.gaussians[first:stop]
                rows = rows if features is None else rows[:, features]
                columns = rows.astype(self.dtype, copy=False).T
            if (scales := self.feature_scales) is not None:
                scales = scales if features is None else scales[features]
                with np.errstate(all="ignore"):
                    columns = columns * scales.astype(self.dtype)[:, None]
            yield first, columns

    def toarray(self) -> Array:
        """The dense matrix, with the readout's scales."""
        dense = np.empty((self.matrix.n_rows, self.matrix.n_features), self.dtype)
        for first, columns in self.tiles():
            dense[first : first + columns.shape[1]] = columns.T
        dense *= np.reshape(self.readout.scales, (-1, 1))
        return dense

    def adjoint(self, Y: Data, n_jobs: int | None) -> Array:
        """Y times the matrix, with the readout's scales."""
        matrix, blocks, dtype = self.matrix, self.blocks, self.dtype
        scales = np.asarray(self.readout.scales)
        n_samples = Y.shape[0]
        out = np.zeros((n_samples, matrix.n_features), dtype)
        product = matrix.n_rows * matrix.n_features * dtype.itemsize
        saving = self.row_cost - product * self.backend.product_cost

        def scaled(start: int, stop: int, first: int, last: int) -> Array:
            return dense_rows(Y, start, stop, dtype)[:, first:last] * scales[first:last]

        if blocks is None or n_samples * saving > self._build_cost:
            batch = max(self._copy_batch(out), 64)
            for first, columns in self.tiles():
                last = first + columns.shape[1]
                for low, high in spans(0, n_samples, batch):
                    out[low:high] += scaled(low, high, first, last) @ columns.T
            return out

        def work(start: int, stop: int) -> None:
            with np.errstate(all="ignore"):
                for low, high in spans(start, stop, blocks.batch):
                    part.add_adjoint(scaled(low, high, first, last), first, out[low:high])

        for first, last in self._pieces():
            part = blocks.part(first, last)
            cost = 2 * self._block_cost * -(-(last - first) // blocks.m)
            in_chunks(work, n_samples, cost, n_jobs, multiple=blocks.batch)
        if self.feature_scales is not None:
            out *= self.feature_scales
        return out
