"""The columns that a projector keeps for wide sparse rows. They are never saved."""

import contextlib
import math
import os
import threading

import numpy as np

from .._utils.typing import Array, Data
from . import strided
from .blocks import Features
from .routes import Columns, Tiles, cache_limit

# Seconds that kept columns must save each row. Below that, a call's route, and so its last
# digits, never depend on earlier calls.
_WORTH_KEEPING = 1e-5
# A fitted model is expected to meet this many rows for each that it was fitted on.
_EXPECTED_REUSE = 50


class KeptColumns:
    """All columns if they fit the limit, and else those of the features met lately.

    ``row_cost`` is the seconds that a dense row takes without them. Readers take no lock:
    a column is written before it can be found, and never again.
    """

    def __init__(self, tiles: Tiles, row_cost: float) -> None:
        self._tiles, self._blocks, self._matrix = tiles, tiles.blocks, tiles.matrix
        self._row_cost = row_cost + tiles.read_cost
        self._columns: Columns | None = None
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

    def fetch(self, X: Data, n_jobs: int | None) -> Columns | None:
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

    def _covering(self, X: Data) -> Columns | None:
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
        setup = strided.cost(blocks, count) if strided.suits(blocks) else tiles.setup_cost
        return setup + count * tiles.column_cost

    def _empty(self, n_columns: int) -> Array:
        return self._tiles.backend.empty_columns(n_columns, self._matrix.n_rows, self._tiles.dtype)

    def _extend(self, X: Data, n_jobs: int | None) -> Columns:
        """Make all columns, or else add X's. A full table starts afresh."""
        if self._all_fit():
            table = self._empty(self._matrix.n_features)
            self._fill(slice(None), table, n_jobs)
            self._columns = Columns(table, None)
            return self._columns
        features = np.unique(X.indices[: X.indptr[-1]])
        missing = self._missing(features)
        if not self._columns or self._n_filled + len(missing) > len(self._columns.table):
            self._columns, self._n_filled, missing = None, 0, features
            slots = np.full(self._matrix.n_features, -1, np.int32)
            self._columns = Columns(self._empty(self._capacity()), slots)
        assert self._columns.slots is not None
        start, stop = self._n_filled, self._n_filled + len(missing)
        self._fill(missing, self._columns.table[start:stop], n_jobs)
        self._n_filled = stop
        self._columns.slots[missing] = np.arange(start, stop)
        return self._columns

    def _fill(self, features: Features, table: Array, n_jobs: int | None) -> None:
        if strided.suits(self._blocks):
            strided.fill_columns(self._blocks, features, table, n_jobs)
        else:
            for first, stop, tile in self._tiles.unscaled(features):
                self._blocks.backend.copy(tile, table[:, first:stop])
