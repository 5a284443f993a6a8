"""The points of an index, and their ids.

An id counts the points in the order of arrival. A *row* counts those that are still held, in the
same order: first any that are only codes, then the built ones, then the recent ones.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._backend.cell_arrays import ExactRows, PointArrays
from .._utils.state import read, read_array, read_int, require
from .._utils.typing import Array, Data, State
from .cells import Cells
from .embedding import geometry_of
from .metrics import Metric
from .stores import Store, read_store

MAX_POINTS = 2**31 - 1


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
    # The id of each row, and for each id whether it is not removed.
    ids: Array
    alive: Array
    # They cover the first rows. Each query measures the few beyond them.
    cells: Cells | None = None

    @classmethod
    def empty(cls, metric: Metric, like: Store) -> "IndexRows":
        none = like.take(np.arange(0))
        return cls(metric, none, none, np.empty(0, np.int32), np.empty(0, bool))

    @classmethod
    def from_state(cls, state: State, metric: Metric, n_features: int, bits: int) -> "IndexRows":
        built, recent = (
            read_store(read(state, key, dict), n_features, metric.scaled)
            for key in ("built", "recent")
        )
        require(type(built) is type(recent), "the points differ in storage")
        n_ids, cells = read_int(state, "n_ids", 1, MAX_POINTS), None
        held, alive = _read_flags(state, "held", n_ids), _read_flags(state, "alive", n_ids)
        if "cells" in state:
            require(metric.indexable, "this metric has no codes")
            cells = Cells.from_state(
                read(state, "cells", dict), geometry_of(metric), n_features, bits
            )
        rows = cls(metric, built, recent, np.flatnonzero(held).astype(np.int32), alive, cells)
        require(rows.size == rows.n_coded + built.size + recent.size, "the ids lack their rows")
        require(rows.n_uncovered >= 0 and not (alive & ~held).any(), "some points are missing")
        require(not (rows.n_coded and built.size), "codes stand beside rows")
        require(not (bits and sp.issparse(built.X)), "codes stand beside sparse rows")
        return rows

    def to_state(self) -> State:
        held = np.zeros(len(self.alive), bool)
        held[self.ids] = True
        state = {"built": self.built.to_state(), "recent": self.recent.to_state()}
        state |= {} if self.cells is None else {"cells": self.cells.to_state()}
        return state | {
            "n_ids": len(held),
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
    def count(self) -> int:
        """The points that are not removed."""
        return int(np.count_nonzero(self.alive))

    @cached_property
    def points(self) -> PointArrays:
        coded = self.cells.directionless if self.cells and self.n_coded else np.empty(0, bool)
        zeros = np.concatenate([coded, self.built.directionless, self.recent.directionless])
        return PointArrays(
            ids=self.ids,
            n_ids=len(self.alive),
            directionless=zeros.view(np.uint8) if zeros.any() else None,
            alive=self.alive.view(np.uint8) if self.count < self.size else None,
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

    def uncovered(self) -> Data:
        """The rows that the cells do not cover."""
        if self.cells is None and not self.recent.size:
            return self.built.X
        return self.exact(np.arange(self.size - self.n_uncovered, self.size)).X

    def take(self, rows: Array) -> Data:
        """For rows in ascending order. Codes are decoded."""
        coded, exact = np.split(rows, [np.searchsorted(rows, self.n_coded)])
        if self.cells is None or not len(coded):
            return self.exact(exact).X
        return np.vstack([self.cells.decode(coded), self.exact(exact).X])

    def with_ids(self, count: int) -> "IndexRows":
        """With so many further ids, for rows that the caller adds."""
        new = np.arange(len(self.alive), len(self.alive) + count, dtype=np.int32)
        alive = np.append(self.alive, np.ones(count, bool))
        return replace(self, ids=np.append(self.ids, new), alive=alive)

    def added(self, points: Store) -> "IndexRows":
        recent = self.recent.joined(points) if self.recent.size else points
        return replace(self.with_ids(points.size), recent=recent)

    def removed(self, ids: Array) -> "IndexRows":
        alive = self.alive.copy()
        alive[ids] = False
        return replace(self, alive=alive)

    def erased(self) -> "IndexRows":
        """Without the removed rows. Exact rows lose their cells, and are all built."""
        kept, none = self.alive[self.ids], self.built.take(np.arange(0))
        rows = replace(self, ids=self.ids[kept], recent=none, cells=None)
        if not self.n_coded:
            whole = kept.all() and not (self.built.size and self.recent.size)
            part = self.recent if self.recent.size else self.built
            return replace(rows, built=part if whole else self.exact(np.flatnonzero(kept)))
        coded, recent = np.split(kept, [self.n_coded])
        assert self.cells is not None
        cells = None
        if coded.any():
            cells = self.cells if coded.all() else self.cells.with_rows(coded)
        return replace(rows, cells=cells, recent=self.recent.take(np.flatnonzero(recent)))
