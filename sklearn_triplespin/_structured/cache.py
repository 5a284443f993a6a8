"""Dense forms of a matrix that stay in memory between calls, and are never saved."""

import os
import threading
import weakref
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from .._utils.typing import Array
from .families import DENSE
from .matrix import StructuredMatrix

_DEFAULT_LIMIT_MIB = 4096


def limit_bytes() -> int:
    """The most that one matrix may keep for one float type."""
    setting = os.environ.get("TRIPLESPIN_CACHE_MIB") or str(_DEFAULT_LIMIT_MIB)
    if not setting.isdecimal():
        raise ValueError(
            f"TRIPLESPIN_CACHE_MIB={setting!r} is not a whole number of MiB. Unset it, or "
            "set it to 0 to keep nothing."
        )
    return int(setting) << 20


class Columns(NamedTuple):
    """Columns of a matrix: feature j's is ``table[slots[j]]``, and -1 marks a missing one.

    Without ``slots``, the table holds all columns in order.
    """

    table: Array
    slots: Array | None

    def find(self, features: Array) -> Array:
        return features if self.slots is None else self.slots[features].astype(features.dtype)

    def missing(self, features: Array) -> Array:
        """Those of the features that it lacks, sorted and each once."""
        if self.slots is None:
            return features[:0]
        return np.unique(features[self.slots[features] < 0])


class MatrixCache:
    """What one matrix keeps for one float type and back end.

    Readers take no lock: a column is written before it can be found, and never again.
    """

    def __init__(self) -> None:
        # For dense input.
        self.packed: Array | None = None
        # For sparse input.
        self.columns: Columns | None = None
        # Estimated seconds that calls have spent for want of columns, since the last were made.
        self.lost_seconds = 0.0
        self._lock = threading.Lock()
        self._used = 0

    def keep_all(self, build: Callable[[], Array]) -> Columns:
        with self._lock:
            if self.columns is None or self.columns.slots is not None:
                self.columns = Columns(build(), None)
            return self.columns

    def keep_some(
        self,
        features: Array,
        empty: Callable[[], Columns],
        fill: Callable[[Array, Array], None],
    ) -> Columns:
        """Add the columns of features that fit ``empty()``. A full table starts afresh."""
        with self._lock:
            columns = self.columns
            if columns is None or (
                columns.slots is not None
                and self._used + len(columns.missing(features)) > len(columns.table)
            ):
                self.columns, self._used = None, 0
                self.columns = columns = empty()
            if columns.slots is not None:
                missing, start = columns.missing(features), self._used
                fill(missing, columns.table[start : start + len(missing)])
                self._used += len(missing)
                columns.slots[missing] = np.arange(start, self._used)
            self.lost_seconds = 0.0
            return columns

    def release_after_fork(self) -> None:
        """The thread that held the lock does not exist in the child."""
        self._lock = threading.Lock()


_caches: dict[Hashable, MatrixCache] = {}


def cache_of(matrix: StructuredMatrix, variant: Hashable) -> MatrixCache:
    """The cache that lives as long as the matrix's stored random numbers do."""
    stored = owner = matrix.gaussians if matrix.structure == DENSE else matrix.signs
    # A loaded or memory-mapped model gives a new view of its array to each call.
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    layout = matrix.structure, matrix.n_rows, matrix.n_features, matrix.block_rows, matrix.ripple
    key = id(owner), stored.ctypes.data, layout, variant
    if key not in _caches:
        weakref.finalize(owner, _caches.pop, key, None)
        _caches.setdefault(key, MatrixCache())
    return _caches[key]


def _release_after_fork() -> None:
    for cache in _caches.copy().values():
        cache.release_after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_release_after_fork)
