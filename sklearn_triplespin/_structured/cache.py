"""The columns that a projector keeps for wide sparse rows. They are never saved.

Many columns of a wide Hadamard block come from one transform, in *strides*.
Write an index as (high, low), with ``low`` below a power of two p that holds the kept
rows. Then H = H_high (x) H_low, and those rows of H ignore ``high``. With W the diagonal
beside D3 and both diagonals laid out as n / p x p, entry (i, j) of H W H D2 H is entry
(j_high, i) of

    H vec((H_high W) * ((D2 * H_low[j_low]) H_low)).

So one transform gives every p-th column, each contiguous, which is how sparse rows read them.
"""

import contextlib
import math
import os
import threading

import numpy as np

from .._backend.threads import in_chunks
from .._utils.arrays import FLOAT64, aligned, batch_rows, spans
from .._utils.typing import Array, Data
from .blocks import Blocks, Features
from .families import weigh
from .matrix import block_size
from .routes import ColumnTable, Tiles, cache_limit

# Seconds that kept columns must save each row. Below that, a call's route, and so its last
# digits, never depend on earlier calls.
_WORTH_KEEPING = 1e-5
# A fitted model is expected to meet this many rows for each that it was fitted on.
_EXPECTED_REUSE = 50
# In smaller blocks, the Python around each transform takes longer than the transform.
_SMALLEST_BLOCK = 2**13


class KeptColumns:
    """All columns if they fit the limit, and else those of the features met lately.

    ``row_cost`` is the seconds that a dense row takes without them. Readers take no lock:
    a column is written before it can be found, and never again.
    """

    def __init__(self, tiles: Tiles, row_cost: float) -> None:
        self._tiles, self._blocks, self._matrix = tiles, tiles.blocks, tiles.matrix
        self._row_cost = row_cost + tiles.read_cost
        self._columns: ColumnTable | None = None
        self._n_filled = 0
        # Seconds that calls have lost for want of columns, since the last were made.
        self._lost = 0.0
        # One for each process, since the thread that holds a lock does not survive a fork.
        self._locks: dict[int, threading.Lock] = {}

    def suits(self, X: Data) -> bool:
        return not isinstance(X, np.ndarray) and self._saving(X) > X.shape[0] * _WORTH_KEEPING

    def cost(self, X: Data) -> float:
        """Seconds for the product with X, and for what earlier losses leave of the building."""
        return max(self._build_cost(X) - self._lost, 0) + self._tiles.sparse_cost(X)

    def record_miss(self, X: Data, seconds: float) -> None:
        """Note that X took so long by another route.

        A projector that is called twice is in service, and then all its columns are worth any
        cost. Some of them are made once going without has cost as much as making them.
        """
        lost = seconds - self._tiles.sparse_cost(X)
        self._lost += self._build_cost(X) if self._all_fit() else lost

    def prepare(self, X: Data, n_jobs: int | None) -> None:
        if self._build_cost(X) < _EXPECTED_REUSE * self._saving(X):
            self.fetch(X, n_jobs)

    def fetch(self, X: Data, n_jobs: int | None) -> ColumnTable | None:
        """Columns that include X's, made now if need be; None if memory does not allow it."""
        if columns := self._covering(X):
            return columns
        with self._locks.setdefault(os.getpid(), threading.Lock()):
            self._lost = 0.0
            with contextlib.suppress(MemoryError):  # the other routes need little
                return self._covering(X) or self._extend(X, n_jobs)
        return None

    def _saving(self, X: Data) -> float:
        """Seconds that X gains from columns that are already kept."""
        return float(X.shape[0] * self._row_cost - self._tiles.sparse_cost(X))

    def _capacity(self) -> int:
        """The number of columns that fit the limit."""
        no_columns = self._empty(0)
        return int(cache_limit() // (no_columns.shape[1] * no_columns.itemsize))

    def _all_fit(self) -> bool:
        return self._capacity() >= self._matrix.n_features

    def _covering(self, X: Data) -> ColumnTable | None:
        """The kept columns, if X needs no others."""
        columns = self._columns
        if columns is None or columns.slots is None:
            return columns
        return columns if (columns.slots[X.indices[: X.indptr[-1]]] >= 0).all() else None

    def _missing(self, features: Array) -> Array:
        columns = self._columns
        if columns is None or columns.slots is None:
            return features
        return features[columns.slots[features] < 0]

    def _build_cost(self, X: Data) -> float:
        """Seconds to make the columns that X lacks; infinite if they cannot be kept."""
        if self._covering(X):
            return 0.0
        tiles, blocks, count = self._tiles, self._blocks, self._matrix.n_features
        if not self._all_fit():
            features = np.unique(X.indices[: X.indptr[-1]])
            if not 0 < len(features) <= self._capacity():
                return math.inf
            count = len(self._missing(features))
        setup = _strided_cost(blocks, count) if _suits_strides(blocks) else tiles.setup_cost
        return setup + count * tiles.column_cost

    def _empty(self, n_columns: int) -> Array:
        return self._tiles.backend.empty_columns(n_columns, self._matrix.n_rows, self._tiles.dtype)

    def _extend(self, X: Data, n_jobs: int | None) -> ColumnTable:
        """Make all columns, or else add X's. A full table starts afresh."""
        if self._all_fit():
            table = self._empty(self._matrix.n_features)
            self._fill(slice(None), table, n_jobs)
            self._columns = ColumnTable(table, None)
            return self._columns
        features = np.unique(X.indices[: X.indptr[-1]])
        missing = self._missing(features)
        if not self._columns or self._n_filled + len(missing) > len(self._columns.table):
            self._columns, self._n_filled, missing = None, 0, features
            slots = np.full(self._matrix.n_features, -1, np.int32)
            self._columns = ColumnTable(self._empty(self._capacity()), slots)
        assert self._columns.slots is not None
        start, stop = self._n_filled, self._n_filled + len(missing)
        self._fill(missing, self._columns.table[start:stop], n_jobs)
        self._n_filled = stop
        self._columns.slots[missing] = np.arange(start, stop)
        return self._columns

    def _fill(self, features: Features, table: Array, n_jobs: int | None) -> None:
        if _suits_strides(self._blocks):
            fill_strided(self._blocks, features, table, n_jobs)
        else:
            for first, stop, tile in self._tiles.unscaled(features):
                self._blocks.backend.copy(tile, table[:, first:stop])


def _suits_strides(blocks: Blocks) -> bool:
    """Whether strides are quicker than building the rows, which takes three transforms each."""
    rows, large = min(blocks.m, blocks.matrix.n_rows), blocks.n >= _SMALLEST_BLOCK
    return blocks.family.three_hadamards and large and block_size(rows) <= 3 * rows


def _strided_cost(blocks: Blocks, n_columns: int) -> float:
    """Seconds, at most, for the transforms behind so many columns."""
    count = blocks.count * min(block_size(min(blocks.m, blocks.matrix.n_rows)), n_columns)
    return count * blocks.block_cost * blocks.backend.costs.unfused_ratio


def fill_strided(blocks: Blocks, features: Features, out: Array, n_jobs: int | None) -> None:
    """Write the columns of these features into the rows of ``out``."""
    for first, stop in spans(0, blocks.matrix.n_rows, blocks.m):
        _fill_block(blocks.part(first, stop), features, out[:, first:stop], n_jobs)


def _high_spectrum(block: Blocks, period: int) -> Array:
    """H_high W / n, as H_low H W / (n p)."""
    W = np.full((1, 1, block.n), 1 / (block.n * period))
    weigh(W, block.family.prepare(block.matrix, FLOAT64))
    block.backend.hadamard(W, block.matrix.signs[:, 2])
    block.backend.hadamard(W.reshape(-1, 1, period), None)
    return W.reshape(-1, period).astype(block.dtype, copy=False)


def _fill_block(block: Blocks, features: Features, out: Array, n_jobs: int | None) -> None:
    backend, dtype, signs, n_rows = block.backend, block.dtype, block.matrix.signs[0], out.shape[1]
    period = block_size(n_rows)
    spectrum = _high_spectrum(block, period)
    d1 = 1 - 2 * np.unpackbits(signs[0], bitorder="little").astype(dtype)
    d2 = signs[1].reshape(-1, period // 8)
    if isinstance(features, slice):
        lows = np.arange(period)
    else:
        order = np.argsort(features % period, kind="stable")
        lows, starts = np.unique(features[order] % period, return_index=True)
        places = np.split(order, starts[1:])

    def work(start: int, stop: int) -> None:
        A = aligned(spectrum.shape, dtype)
        for i in range(start, stop):
            unit = np.zeros((1, 1, period), dtype)
            unit[..., lows[i]] = 1
            backend.hadamard(unit, None)
            for low, high in spans(0, len(A), batch_rows(unit.nbytes)):
                part = A[low:high]
                part[...] = unit[0]
                backend.hadamard(part[None], d2[low:high])
                part *= spectrum[low:high]
            backend.hadamard(A.reshape(1, 1, -1), None)
            if isinstance(features, slice):
                every = slice(lows[i], len(out), period)
                np.multiply(A[: len(out[every]), :n_rows], d1[every, None], out=out[every])
            else:
                wanted = features[places[i]]
                out[places[i]] = A[wanted // period, :n_rows] * d1[wanted, None]

    in_chunks(work, len(lows), block.block_cost, n_jobs)
