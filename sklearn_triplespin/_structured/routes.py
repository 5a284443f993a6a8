"""One matrix, two routes: fast transforms, or dense tiles of its rows.

Tiles win where the input is narrow, where few rows of a block are kept, and where the
input is wide and sparse. The costs below only choose the route and size the chunks;
the results agree to rounding. They never depend on the number of threads.
Tiles that later calls can use are kept; see cache.py.
"""

import copy
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .._backend.native import NativeBackend
from .._backend.numpy import OrderedBackend
from .._backend.readout import Readout, Sink
from .._backend.selection import current_backend
from .._utils.arrays import NotFiniteError, batch_rows, csr_parts, dense_rows, is_ready, spans
from .._utils.threads import LONGEST_CHUNK, in_chunks
from .._utils.typing import Array, Data, DType
from . import strided
from .blocks import Blocks
from .cache import Columns, MatrixCache, cache_of, limit_bytes
from .families import DENSE
from .matrix import StructuredMatrix

_TILE_BYTES = 2**25
# Seconds: for a byte that NumPy moves once, and for the Python around one tile.
_COPY_COST = 2e-10
_TILE_OVERHEAD = 1.5e-4
# Seconds that kept columns must save each sparse row. Below that, a call's route, and so
# its last digits, never depend on earlier calls.
_WORTH_KEEPING = 1e-5
# With more columns than this for each entry of X, all columns take longer than X's own.
_COLUMNS_PER_ENTRY = 16
# The largest tile that dense input leaves in the cache.
_KEPT_TILE_BYTES = 2**20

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
        self._used = False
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

    def _saving(self, X: Data) -> float:
        """Seconds that a row of X gains from dense matrix rows, once they are built."""
        row_cost = self.row_cost
        if not isinstance(X, np.ndarray):
            row_cost += X.shape[1] * self.dtype.itemsize * _COPY_COST / 2
        return row_cost - self._product_cost(X, self.matrix.n_rows)

    def _prefers_tiles(self, X: Data) -> bool:
        return bool(X.shape[0] * self._saving(X) > self._build_cost)

    def prepare(self, X: Data, n_jobs: int | None) -> None:
        """Build now the dense columns that later calls on rows like X's will gain from."""
        self._cache().lost_seconds += self._build_cost
        self._kept_columns(X, n_jobs)

    def forward(
        self,
        X: Data,
        out: Array,
        n_jobs: int | None,
        offsets: Array | None = None,
        gains: Array | None = None,
    ) -> Array:
        """Fill ``out`` with the readout of X times the transposed matrix.

        For Fourier features, ``offsets`` (radians) are added to the angles of each row of
        X, and ``gains`` multiply its amplitude.
        """
        if offsets is not None or gains is not None:
            rows, once = Readout(offsets=offsets, gains=gains), copy.copy(self)
            rows = rows.in_sink_units(1, self.dtype)
            once.readout = self.readout._replace(offsets=rows.offsets, gains=rows.gains)
            return once.forward(X, out, n_jobs)
        if (columns := self._kept_columns(X, n_jobs)) is not None:
            self._multiply_sparse(X, columns, 0, self.matrix.n_rows, out, n_jobs)
        elif self.blocks is None or (not self._ordered and self._prefers_tiles(X)):
            self.forward_by_tiles(X, out, n_jobs)
        else:
            self.forward_by_transforms(X, out, n_jobs)
        return out

    def _cache(self) -> MatrixCache:
        return cache_of(self.matrix, (self.dtype, self.backend.name))

    def _kept_columns(self, X: Data, n_jobs: int | None) -> Columns | None:
        """The cached columns for a wide sparse X, made now if the time has come."""
        if isinstance(X, np.ndarray) or self._ordered or self._saving(X) < _WORTH_KEEPING:
            return None
        cache, features = self._cache(), X.indices[: X.indptr[-1]]
        columns = cache.columns
        if columns is not None and not len(columns.missing(features)):
            return columns
        if not len(features):
            return None
        # The batches of one job share a projector, and count as one use.
        used_before, self._used = cache.lost_seconds > 0, True
        cache.lost_seconds += X.shape[0] * self._saving(X)
        capacity = limit_bytes() // (-(-self.matrix.n_rows * self.dtype.itemsize // 64) * 64)
        try:
            if capacity < self.matrix.n_features:
                return self._keep_some(cache, features, capacity, n_jobs)
            # A first use may be the only one, so it keeps only what it gets for nothing.
            broad = len(features) * _COLUMNS_PER_ENTRY >= self.matrix.n_features
            if used_before or (
                broad and self._is_strided() and cache.lost_seconds > self._build_cost
            ):
                return cache.keep_all(partial(self._all_columns, n_jobs))
        except MemoryError:  # the other routes need little
            pass
        return None

    def _keep_some(
        self, cache: MatrixCache, features: Array, capacity: int, n_jobs: int | None
    ) -> Columns | None:
        """Keep the columns in use, once going without has cost as much as making them."""
        features, columns = np.unique(features), cache.columns
        cost = self._build_cost
        if self.blocks is not None and self._is_strided():
            count = len(features if columns is None else columns.missing(features))
            cost = min(cost, 2 * self._block_cost * strided.count_transforms(self.blocks, count))
        if len(features) > capacity or cache.lost_seconds < cost:
            return None

        def empty() -> Columns:
            table = self.backend.empty_columns(capacity, self.matrix.n_rows, self.dtype)
            return Columns(table, np.full(self.matrix.n_features, -1, np.int32))

        return cache.keep_some(features, empty, partial(self._fill_columns, n_jobs=n_jobs))

    def _is_strided(self) -> bool:
        return self.blocks is not None and strided.suits(self.blocks)

    def _all_columns(self, n_jobs: int | None) -> Array:
        table = self.backend.empty_columns(self.matrix.n_features, self.matrix.n_rows, self.dtype)
        self._fill_columns(None, table, n_jobs)
        return table

    def _fill_columns(self, features: Array | None, table: Array, n_jobs: int | None) -> None:
        if self.blocks is not None and self._is_strided():
            strided.fill_columns(self.blocks, features, table, n_jobs)
        elif len(table):
            for first, columns in self._unscaled_tiles(features):
                self.backend.copy(columns, table[:, first : first + columns.shape[1]])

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
        if isinstance(X, np.ndarray):
            for first, size, tile in self._packed_tiles():
                self._multiply_dense(X, tile, first, size, out, n_jobs)
            return
        features = slots = None
        if X.indptr[-1] < X.shape[1] // 2:
            # Most columns are empty. Keep one even if all are.
            features = np.union1d(X.indices[: X.indptr[-1]], [0])
            slots = np.zeros(X.shape[1], np.int32)
            slots[features] = np.arange(len(features))
        for first, columns in self._unscaled_tiles(features):
            depth, size = columns.shape
            table = self.backend.empty_columns(depth, size, self.dtype)
            self.backend.copy(columns, table[:, :size])
            del columns
            self._multiply_sparse(X, Columns(table, slots), first, size, out, n_jobs)

    def _multiply_dense(
        self, X: Array, tile: Array, first: int, size: int, out: Array, n_jobs: int | None
    ) -> None:
        def step(start: int, stop: int, sink: Sink) -> bool:
            return self.backend.product(dense_rows(X, start, stop, self.dtype), tile, sink)

        batch = self._product_batch(size)
        if not is_ready(X, self.dtype):
            batch = min(batch or len(X), self._copy_batch(X))
        cost = self._product_cost(X, size) + _read_cost(X)
        self._run(step, out, first, first + size, cost, batch, n_jobs)

    def _multiply_sparse(
        self, X: Data, columns: Columns, first: int, size: int, out: Array, n_jobs: int | None
    ) -> None:
        def step(start: int, stop: int, sink: Sink) -> bool:
            data, indices, indptr = csr_parts(X, start, stop, self.dtype)
            if self.feature_scales is not None:
                with np.errstate(all="ignore"):
                    data = data * self.feature_scales[indices].astype(self.dtype)
            slots = columns.find(indices)
            return self.backend.product_csr(data, slots, indptr, columns.table, sink)

        batch = self._product_batch(size) or 4096
        self._run(step, out, first, first + size, self._product_cost(X, size), batch, n_jobs)

    def _product_batch(self, size: int) -> int | None:
        """Rows whose projections fit the cache, unless the product is fused."""
        return None if self._native else max(batch_rows(size * self.dtype.itemsize), 64)

    def _packed_tiles(self) -> Iterator[tuple[int, int, Array]]:
        """A matrix of one tile is packed once for all batches, and if small, for all calls."""
        n_rows = self.matrix.n_rows
        cache = self._cache() if self.feature_scales is None and not self._ordered else None
        packed = cache.packed if cache and self._packed is None else self._packed
        if packed is not None:
            yield 0, n_rows, packed
            return
        for first, columns in self.tiles():
            size, tile = columns.shape[1], self.backend.pack(columns)
            del columns
            if size == n_rows:
                self._packed = tile
                # A view of the stored numbers would keep them, and so itself, alive for ever.
                if cache and tile.nbytes <= min(_KEPT_TILE_BYTES, limit_bytes()):
                    shared = np.may_share_memory(tile, self.matrix.gaussians)
                    cache.packed = None if shared else tile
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

    def tiles(self) -> Iterator[tuple[int, Array]]:
        """Runs of dense rows, transposed and before the readout, with the first's index."""
        for first, columns in self._unscaled_tiles(None):
            if self.feature_scales is not None:
                with np.errstate(all="ignore"):
                    columns = columns * self.feature_scales.astype(self.dtype)[:, None]
            yield first, columns

    def _unscaled_tiles(self, features: Array | None) -> Iterator[tuple[int, Array]]:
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
