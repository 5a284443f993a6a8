"""The two routes to a product: fast transforms, or dense tiles of the matrix's rows.

Tiles win where the input is narrow, where few rows of a block are kept, and where the
input is wide and sparse. ``cost(X)`` estimates the seconds of ``forward`` on X. It ignores
what earlier calls left ready, so that they do not change the last digits of later ones.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from .._backend.epilogue import DensePass, Epilogue
from .._backend.threads import LONGEST_CHUNK_SECONDS, in_chunks
from .._utils.arrays import NotFiniteError, batch_rows, csr_parts, dense_rows, is_ready, spans
from .._utils.typing import Array, Data
from .blocks import Blocks, Features
from .families import DENSE

# The widest panel of a packed tile, and the width below which a product gets no quicker.
_PANEL_BYTES, _NARROWEST_BYTES = 256, 128
# The most that a prepared block takes for each of its n entries.
_PREPARED_BYTES = 64
# Input rows that fill the cache lines of a Fortran-ordered X.
_FEWEST_ROWS = 64
# The projections of a batch of CSR rows.
_SPARSE_BATCH_BYTES = 2**20
_DEFAULT_CACHE_MIB = 4096


def cache_limit() -> int:
    """The bytes that a projector may keep in one dense form of its matrix."""
    setting = os.environ.get("TRIPLESPIN_CACHE_MIB") or str(_DEFAULT_CACHE_MIB)
    if not setting.isdecimal():
        raise ValueError(
            f"TRIPLESPIN_CACHE_MIB={setting!r} is not a whole number of MiB. Unset it, or "
            "set it to 0 to keep nothing."
        )
    return int(setting) << 20


class PartLimits(NamedTuple):
    """A matrix is applied in parts, each within these limits where it can be."""

    # The memory of a tile, or of prepared blocks. For dense input, a model keeps its written-out
    # matrix between calls only if that fits in one tile.
    n_bytes: int = 2**25
    # The time of the transforms of one input row.
    seconds: float = LONGEST_CHUNK_SECONDS


class ColumnTable(NamedTuple):
    """Columns of a matrix: feature j's is ``table[slots[j]]``, and -1 marks a missing one.

    Without ``slots``, the table holds all columns in order.
    """

    table: Array
    slots: Array | None


class _ProductRoute:
    # Seconds for one dense row.
    row_cost: float

    def __init__(self, blocks: Blocks, feature_scales: Array | None, limits: PartLimits) -> None:
        self.blocks, self.matrix, self.dtype = blocks, blocks.matrix, blocks.dtype
        self.backend, self.costs = blocks.backend, blocks.backend.costs
        self.feature_scales, self.limits = feature_scales, limits
        row_bytes = self.matrix.n_features * self.dtype.itemsize
        # Seconds to read or clear one dense row of X, and the rows to convert at once.
        self.read_cost = row_bytes * self.costs.copy_byte / 2
        self._copy_batch = max(
            2 * batch_rows(row_bytes), min(_FEWEST_ROWS, self.limits.n_bytes // row_bytes)
        )
        # The pass over dense rows, if one covers the whole matrix and may be kept.
        self._whole_pass: DensePass | None = None

    def _make_passes(self) -> Iterator[tuple[int, int, DensePass, float]]:
        """The first matrix row of each pass, the row after its last, it, and its seconds a row."""
        raise NotImplementedError

    def passes(self, epilogue: Epilogue) -> Iterable[tuple[DensePass, Epilogue, float]]:
        """Passes over dense rows that cover the matrix, their epilogues and seconds a row."""
        if whole_pass := self._whole_pass:
            return [(whole_pass, epilogue, self.row_cost)]
        return (
            (dense_pass, epilogue.of_matrix_rows(first, stop), seconds)
            for first, stop, dense_pass, seconds in self._make_passes()
        )

    def forward(self, X: Data, epilogue: Epilogue, n_jobs: int | None) -> None:
        for dense_pass, own, seconds in self.passes(epilogue):
            self._run_dense(dense_pass, X, own, seconds, n_jobs)

    def _run_dense(
        self, dense_pass: DensePass, X: Data, epilogue: Epilogue, seconds: float, n_jobs: int | None
    ) -> None:
        """Run a pass that takes ``seconds`` a row on X in any form."""
        run, batch = dense_pass.run, dense_pass.batch
        if not is_ready(X, self.dtype):
            batch = min(batch or self._copy_batch, self._copy_batch)
        elif len(X) == 1:  # planning the batches would take longer than the row
            if not run(X, epilogue):
                raise NotFiniteError
            return

        def step(start: int, stop: int, epilogue: Epilogue) -> bool:
            return run(dense_rows(X, start, stop, self.dtype), epilogue)

        self._run(step, epilogue, seconds + self.read_cost, batch, n_jobs)

    def _run(
        self,
        step: Callable[[int, int, Epilogue], bool],
        epilogue: Epilogue,
        seconds: float,
        batch: int | None,
        n_jobs: int | None,
    ) -> None:
        """Call ``step`` on all input rows, in batches that do not depend on the threads."""

        def work(start: int, stop: int) -> None:
            for low, high in spans(start, stop, batch or stop or 1):
                if not step(low, high, epilogue.of_input_rows(low, high)):
                    raise NotFiniteError

        seconds += epilogue.size * self.dtype.itemsize * self.costs.activation_byte
        batch = batch and max(min(batch, int(LONGEST_CHUNK_SECONDS / seconds)), 1)
        in_chunks(work, len(epilogue.out), seconds, n_jobs, multiple=batch or 1)


class Transforms(_ProductRoute):
    """Each input row goes through the fast transforms of each block."""

    def __init__(self, blocks: Blocks, feature_scales: Array | None, limits: PartLimits) -> None:
        super().__init__(blocks, feature_scales, limits)
        self.row_cost = blocks.count * blocks.block_cost

    def dense_cost(self, n_rows: int) -> float:
        return n_rows * self.row_cost

    def cost(self, X: Data) -> float:
        densifying = 0.0 if isinstance(X, np.ndarray) else self.read_cost
        return float(X.shape[0] * (self.row_cost + densifying))

    def _parts(self) -> Iterator[tuple[int, int]]:
        """Runs of rows, each quick for one input row and small once prepared."""
        matrix, count = self.matrix, int(self.limits.seconds / self.blocks.block_cost)
        if matrix.gaussians.size:
            count = min(count, self.limits.n_bytes // (_PREPARED_BYTES * matrix.block_size))
        return spans(0, matrix.n_rows, max(count, 1) * matrix.block_rows)

    def _make_passes(self) -> Iterator[tuple[int, int, DensePass, float]]:
        for first, stop in self._parts():
            part = self.blocks.part(first, stop)
            dense_pass = part.forward_pass(self.feature_scales)
            if part is self.blocks:
                self._whole_pass = dense_pass
            yield first, stop, dense_pass, part.count * part.block_cost

    def adjoint(self, Y: Data, scales: Array, out: Array, n_jobs: int | None) -> None:
        """Fill ``out``, which holds zeros, with Y diag(scales) times the matrix."""

        def work(start: int, end: int) -> None:
            with np.errstate(all="ignore"):
                for low, high in spans(start, end, part.batch):
                    rows = dense_rows(Y, low, high, self.dtype)
                    part.add_adjoint(rows[:, first:stop] * scales[first:stop], out[low:high])

        for first, stop in self._parts():
            part = self.blocks.part(first, stop)
            seconds = part.count * part.block_cost * self.costs.unfused_ratio
            in_chunks(work, len(out), seconds, n_jobs, multiple=part.batch)
        if self.feature_scales is not None:
            out *= self.feature_scales


class Tiles(_ProductRoute):
    """The input multiplies tiles: runs of dense matrix rows, transposed."""

    def __init__(self, blocks: Blocks, feature_scales: Array | None, limits: PartLimits) -> None:
        super().__init__(blocks, feature_scales, limits)
        matrix, dtype = self.matrix, self.dtype
        self.row_cost = matrix.n_features * self._bytes(matrix.n_rows) * self.costs.product_byte
        # Seconds to copy one column into a tile, and to compute all the rows.
        self.column_cost = 2 * matrix.n_rows * dtype.itemsize * self.costs.copy_byte
        self.setup_cost = self.costs.tile_setup
        if matrix.structure != DENSE:
            transform = blocks.block_cost * self.costs.unfused_ratio
            copy = matrix.block_size * dtype.itemsize * self.costs.copy_byte
            count = min(matrix.n_rows, matrix.n_features * blocks.count)
            self.setup_cost += count * (transform + copy)
        self._build_cost = self.setup_cost + matrix.n_features * self.column_cost

    def _bytes(self, n_rows: int) -> int:
        """The bytes of a tile's column that a product pays for."""
        return max(n_rows * self.dtype.itemsize, _NARROWEST_BYTES)

    def dense_cost(self, n_rows: int) -> float:
        return self._build_cost + n_rows * self.row_cost

    def sparse_cost(self, X: Data) -> float:
        """Seconds for the product of a CSR matrix with finished tiles."""
        return int(X.indptr[-1]) * self._bytes(self.matrix.n_rows) * self.costs.csr_product_byte

    def cost(self, X: Data) -> float:
        if isinstance(X, np.ndarray):
            return self.dense_cost(len(X))
        n_columns = min(int(X.indptr[-1]), self.matrix.n_features)
        return self.setup_cost + n_columns * self.column_cost + self.sparse_cost(X)

    def unscaled(self, features: Features) -> Iterator[tuple[int, int, Array]]:
        """The first matrix row of each tile, the row after its last, and these features of it."""
        matrix, itemsize = self.matrix, self.dtype.itemsize
        depth = matrix.n_features if isinstance(features, slice) else len(features)
        # Whole panels, unless one alone is above the budget.
        fitting, panel = self.limits.n_bytes // (depth * itemsize), _PANEL_BYTES // itemsize
        step = fitting // panel * panel or max(1 << fitting.bit_length() >> 1, panel // 4)
        for first, stop in spans(0, matrix.n_rows, step):
            if matrix.structure == DENSE:
                rows = matrix.gaussians[first:stop, features].astype(self.dtype, copy=False)
            else:
                rows = self.blocks.dense_rows(first, stop, features)
            yield first, stop, rows.T

    def scaled(self) -> Iterator[tuple[int, int, Array]]:
        """The same for all features, times their scales."""
        for first, stop, tile in self.unscaled(slice(None)):
            if self.feature_scales is not None:
                with np.errstate(all="ignore"):
                    tile = tile * self.feature_scales.astype(self.dtype)[:, None]
            yield first, stop, tile

    def _make_passes(self) -> Iterator[tuple[int, int, DensePass, float]]:
        for first, stop, tile in self.scaled():
            dense_pass = self.backend.product_pass(tile)
            if stop - first == self.matrix.n_rows and tile.nbytes <= cache_limit():
                self._whole_pass = dense_pass
            seconds = len(tile) * self._bytes(stop - first) * self.costs.product_byte
            yield first, stop, dense_pass, seconds

    def forward(self, X: Data, epilogue: Epilogue, n_jobs: int | None) -> None:
        if isinstance(X, np.ndarray):
            super().forward(X, epilogue, n_jobs)
        else:
            self._forward_sparse(X, epilogue, n_jobs)

    def _forward_sparse(self, X: Data, epilogue: Epilogue, n_jobs: int | None) -> None:
        features: Features = slice(None)
        slots = None
        if X.indptr[-1] < X.shape[1] // 2:
            # Most columns are empty. Keep one even if all are.
            features = np.union1d(X.indices[: X.indptr[-1]], [0])
            slots = np.zeros(X.shape[1], np.int32)
            slots[features] = np.arange(len(features))
        for first, stop, tile in self.unscaled(features):
            table = self.backend.empty_columns(len(tile), stop - first, self.dtype)
            self.backend.copy(tile, table[:, : stop - first])
            own = epilogue.of_matrix_rows(first, stop)
            self.multiply_sparse(X, ColumnTable(table, slots), own, n_jobs)

    def multiply_sparse(
        self, X: Data, columns: ColumnTable, epilogue: Epilogue, n_jobs: int | None
    ) -> None:
        """Send a CSR matrix times the unscaled columns of its matrix rows to the epilogue."""

        def step(start: int, stop: int, epilogue: Epilogue) -> bool:
            data, indices, indptr = csr_parts(X, start, stop, self.dtype)
            if self.feature_scales is not None:
                with np.errstate(all="ignore"):
                    data = data * self.feature_scales[indices].astype(self.dtype)
            if columns.slots is not None:
                indices = columns.slots[indices].astype(indices.dtype)
            return self.backend.product_csr(data, indices, indptr, columns.table, epilogue)

        entries = X.indptr[-1] / max(X.shape[0], 1)
        seconds = entries * self._bytes(epilogue.size) * self.costs.csr_product_byte
        batch = max(_SPARSE_BATCH_BYTES // self._bytes(epilogue.size), _FEWEST_ROWS)
        self._run(step, epilogue, seconds, batch, n_jobs)

    def adjoint(self, Y: Data, scales: Array, out: Array, n_jobs: int | None) -> None:
        """Fill ``out``, which holds zeros, with Y diag(scales) times the matrix."""
        for first, stop, tile in self.scaled():
            for low, high in spans(0, len(out), max(self._copy_batch, _FEWEST_ROWS)):
                rows = dense_rows(Y, low, high, self.dtype)
                out[low:high] += (rows[:, first:stop] * scales[first:stop]) @ tile.T
