"""The points of an index, and their ids.

An id counts the points in the order of arrival. A *row* counts those that are still held, in the
same order: first any that are only codes, then the built ones, then the recent ones.

An update copies the new rows and a bit for each id, and shares all else with the rows before it.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._backend.cell_arrays import ExactRows, PointArrays, unpacked_flags
from .._utils.arrays import appended
from .._utils.state import read, read_array, read_int, require
from .._utils.typing import Array, Data, State
from .bits import BooleanHamming
from .cells import Cells
from .delegated import Delegated
from .embedding import geometry_of
from .metrics import Metric
from .segments import Segment, recent_segments
from .stores import Store

MAX_POINTS = 2**31 - 1
_NO_ROWS = np.empty(0, np.int32)


def exact_rows(store: Store) -> ExactRows:
    """A store, as the routine takes it."""
    X = store.X
    if sp.issparse(X):
        return ExactRows(store.size, len(X.data), X.data, store.scales, X.indices, X.indptr)
    return ExactRows(store.size, X.size, X.ravel(), store.scales)


def _read_flags(state: State, key: str, count: int) -> Array:
    packed = read_array(state, key, (-(-count // 8),), np.uint8)
    return np.unpackbits(packed, count=count).view(bool)


@dataclass(frozen=True, eq=False)
class IndexRows:
    metric: Metric
    built: Store
    # Those added since. They are apart, so that adding a few does not copy all.
    recent: Store
    # The same two in runs. The first is all the built rows.
    segments: tuple[Segment, ...]
    # The id of each row, the number of ids given out, and the number that are not removed.
    ids: Array
    n_ids: int
    count: int
    # A bit for each id up to the last that is removed, from the lowest of each byte.
    removed: Array
    # They cover the first rows, and those beyond them *wait*.
    cells: Cells | None = None
    # The nearest cluster of each row that waits. While there is none, every query measures them.
    homes: Array = field(default_factory=_NO_ROWS.copy)

    @classmethod
    def empty(cls, metric: Metric, like: Store) -> "IndexRows":
        none = like.take(_NO_ROWS)
        rows = cls(metric, none, none, (), _NO_ROWS, 0, 0, np.empty(0, np.uint8))
        return rows.with_stores(none, none)

    @classmethod
    def from_state(cls, state: State, metric: Metric, n_features: int, bits: int) -> "IndexRows":
        built, recent = (
            metric.read_store(read(state, key, dict), n_features) for key in ("built", "recent")
        )
        require(type(built) is type(recent), "the points differ in storage")
        n_ids, cells = read_int(state, "n_ids", 1, MAX_POINTS), None
        held, alive = _read_flags(state, "held", n_ids), _read_flags(state, "alive", n_ids)
        if "cells" in state:
            require(metric.indexable, "this metric has no codes")
            cells = Cells.from_state(
                read(state, "cells", dict), geometry_of(metric), n_features, bits
            )
        rows = replace(
            cls.empty(metric, built).with_stores(built, recent),
            ids=np.flatnonzero(held).astype(np.int32),
            n_ids=n_ids,
            count=int(np.count_nonzero(alive)),
            removed=np.packbits(~alive, bitorder="little"),
            cells=cells,
        )
        require(rows.size == rows.n_coded + built.size + recent.size, "the ids lack their rows")
        require(rows.n_uncovered >= 0 and not (alive & ~held).any(), "some points are missing")
        require(not (rows.n_coded and built.size), "codes stand beside rows")
        require(not (bits and sp.issparse(built.X)), "codes stand beside sparse rows")
        return rows

    def to_state(self) -> State:
        held = np.zeros(self.n_ids, bool)
        held[self.ids] = True
        state = {"built": self.built.to_state(), "recent": self.recent.to_state()}
        state |= {} if self.cells is None else {"cells": self.cells.to_state()}
        return state | {
            "n_ids": self.n_ids,
            "held": np.packbits(held),
            "alive": np.packbits(self.alive),
        }

    @property
    def size(self) -> int:
        return len(self.ids)

    @property
    def n_coded(self) -> int:
        """The rows that are only codes."""
        return self.cells.size if self.cells and self.cells.bits else 0

    @property
    def n_uncovered(self) -> int:
        return self.size - (self.cells.size if self.cells else 0)

    @cached_property
    def alive(self) -> Array:
        """For each id, whether it is not removed."""
        return unpacked_flags(self.removed, self.n_ids) == 0

    def are_alive(self, ids: Array) -> Array:
        if not len(self.removed):
            return np.ones(len(ids), bool)
        if 8 * len(ids) > self.n_ids:  # then unpacking all bits is quicker
            return self.alive.take(ids)
        flags = self.removed.take(ids >> 3, mode="clip") >> (ids & 7) & 1
        return (flags == 0) | (ids >= 8 * len(self.removed))

    @cached_property
    def points(self) -> PointArrays:
        zeros = self.cells.directionless if self.cells and len(self.cells.zero_rows) else None
        return PointArrays(
            ids=self.ids,
            n_ids=self.n_ids,
            directionless=None if zeros is None else zeros.view(np.uint8),
            removed=self.removed if self.count < self.size else None,
            homes=self.homes,
            built=exact_rows(self.built),
            recent=exact_rows(self.recent),
        )

    def store(self, X: Data) -> Store:
        """Queries or new points, kept as the index keeps its own."""
        return self.metric.store(type(self.built), X)

    def exact(self, rows: Array) -> Store:
        """For rows in ascending order, of which none is only a code."""
        rows = rows - self.n_coded
        old, new = np.split(rows, [np.searchsorted(rows, self.built.size)])
        return self.built.take(old).joined(self.recent.take(new - self.built.size))

    def last(self, count: int) -> Data:
        """So many of the last rows, of which none is only a code."""
        if count == self.built.size and not self.recent.size:
            return self.built.X
        return self.exact(np.arange(self.size - count, self.size)).X

    def uncovered(self) -> Data:
        """The rows that the cells do not cover."""
        return self.last(self.n_uncovered)

    def take(self, rows: Array) -> Data:
        """For rows in ascending order. Codes are decoded."""
        coded, exact = np.split(rows, [np.searchsorted(rows, self.n_coded)])
        if self.cells is None or not len(coded):
            return self.exact(exact).X
        return np.vstack([self.cells.decode(coded), self.exact(exact).X])

    def with_stores(self, built: Store, recent: Store) -> "IndexRows":
        """Without anything that searches have built on the earlier ones."""
        first = Segment(self.metric, built, 0, built.size)
        segments = first, *recent_segments(self.metric, recent, ())
        return replace(self, built=built, recent=recent, segments=segments)

    def with_cells(self, cells: Cells | None) -> "IndexRows":
        return replace(self, cells=cells, homes=_NO_ROWS)

    def with_ids(self, count: int) -> "IndexRows":
        """With so many further ids, for rows that the caller adds."""
        ids = appended(self.ids, np.arange(self.n_ids, self.n_ids + count, dtype=np.int32))
        return replace(self, ids=ids, n_ids=self.n_ids + count, count=self.count + count)

    def unpacked_for(self, X: Data) -> "IndexRows":
        """Bits are unpacked for rows with other values than 0 and 1."""
        metric = self.metric
        if not isinstance(metric, BooleanHamming) or metric.can_hold(X):
            return self
        rows = replace(self, metric=Delegated(metric.function, {}))
        return rows.with_stores(metric.unpacked(self.built), metric.unpacked(self.recent))

    def added(self, points: Store) -> "IndexRows":
        recent = self.recent.extended(points) if self.recent.size else points
        first, *others = self.segments
        segments = first, *recent_segments(self.metric, recent, others)
        return replace(self.with_ids(points.size), recent=recent, segments=segments)

    def without(self, ids: Array) -> "IndexRows":
        """With these ids marked as removed."""
        ids = np.unique(ids[self.are_alive(ids)])
        removed = np.zeros(max(len(self.removed), ids.max(initial=0) // 8 + 1), np.uint8)
        removed[: len(self.removed)] = self.removed
        np.bitwise_or.at(removed, ids >> 3, (1 << (ids & 7)).astype(np.uint8))
        return replace(self, removed=removed, count=self.count - len(ids))

    def erased(self) -> "IndexRows":
        """Without the removed rows. Exact rows lose their cells, and are all built."""
        kept, none = self.alive[self.ids], self.built.take(_NO_ROWS)
        rows = replace(self, ids=self.ids[kept]).with_cells(None)
        if not self.n_coded:
            whole = kept.all() and not (self.built.size and self.recent.size)
            part = self.recent if self.recent.size else self.built
            return rows.with_stores(part if whole else self.exact(np.flatnonzero(kept)), none)
        coded, recent = np.split(kept, [self.n_coded])
        assert self.cells is not None
        if coded.any():
            rows = rows.with_cells(self.cells if coded.all() else self.cells.with_rows(coded))
        return rows.with_stores(self.built, self.recent.take(np.flatnonzero(recent)))
