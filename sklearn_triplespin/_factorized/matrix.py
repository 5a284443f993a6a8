"""A = M R / |M|, applied to the rows of an array."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._structured import StructuredMatrix
from .._structured.projector import Projectors
from .._utils.arrays import csr_parts, dense_rows, float_type, spans
from .._utils.state import read, read_array, read_choice, read_float, read_int, require
from .._utils.typing import Array, Data, DType, State
from .distributions import COLUMNS, DISTRIBUTIONS, Source, base_width, subsets

MAX_ORDER = 8
MIN_DENSITY = 1e-9
# R is made so many entries at a time, and stays in memory if it has at most so many tiles.
_TILE_ENTRIES, _KEPT_TILES = 2**20, 4


class FactorizedMatrix:
    """From its saved state. ``mixing`` is M / |M|, or None for a scaled identity, and
    ``depth`` is the number of rows of R."""

    _tile_entries = _TILE_ENTRIES  # for pickles of release 0.1.0, which skip __init__

    def __init__(self, state: State, tile_entries: int = _TILE_ENTRIES) -> None:
        self._tile_entries = tile_entries
        self.distribution = read_choice(state, "distribution", DISTRIBUTIONS)
        self.order = read_int(state, "order", 1, MAX_ORDER)
        self.depth = read_int(state, "depth", 1)
        self.mixing: Any = read(state, "mixing", (np.ndarray, sp.csr_array, type(None)))
        self.shape = read_int(state, "n_rows", 1), read_int(state, "n_features", 1)
        expected = (self.depth,) * 2 if self.mixing is None else self.mixing.shape
        require(expected == (self.shape[0], self.depth), "'mixing' has the wrong shape")
        require(self.mixing is None or self.mixing.dtype.kind == "f", "'mixing' is not real")
        self._structured = None
        if self.distribution == "triplespin":
            self._structured = matrix = StructuredMatrix.from_state(read(state, "matrix", dict))
            shape = matrix.n_rows, matrix.n_features
            require(shape == (self.depth, self.shape[1]), "'matrix' has the wrong shape")
        words = read_array(state, "words", (read_int(state, "n_words", 1),), np.uint64)
        self._source = Source(self.depth, words, read_float(state, "density", MIN_DENSITY))

    def to_state(self) -> State:
        state = {
            "mixing": self.mixing,
            "n_rows": self.shape[0],
            "depth": self.depth,
            "n_features": self.shape[1],
            "distribution": self.distribution,
            "order": self.order,
            "density": self._source.density,
            "n_words": len(self._source.words),
            "words": self._source.words,
        }
        if self._structured is not None:
            state["matrix"] = self._structured.to_state()
        return state

    @cached_property
    def projectors(self) -> Projectors | None:
        """Of R, if it is a TripleSpin matrix."""
        return None if self._structured is None else Projectors(self._structured)

    def _columns(self, wanted: Array) -> Array:
        """Those columns of R, a row each."""
        make = COLUMNS[self.distribution]
        if self.order == 1:
            return make(self._source, wanted)
        members = subsets(wanted, base_width(self.shape[1], self.order), self.order)
        used, places = np.unique(members, return_inverse=True)
        factors, places = make(self._source, used), places.reshape(members.shape)
        product = factors[places[0]]
        for own in places[1:]:
            product *= factors[own]
        return product

    @cached_property
    def _all_columns(self) -> Array:
        return self._columns(np.arange(self.shape[1]))

    def _spans(self, n_columns: int) -> Iterator[tuple[int, int]]:
        return spans(0, n_columns, max(self._tile_entries // self.depth, 1))

    def _tiles(self, dtype: DType) -> Iterator[tuple[slice, Array]]:
        """Ranges that cover R's columns, and those columns as rows."""
        if self.shape[1] * self.depth <= _KEPT_TILES * self._tile_entries:
            yield slice(None), self._all_columns.astype(dtype, copy=False)
            return
        for span in self._spans(self.shape[1]):
            yield slice(*span), self._columns(np.arange(*span)).astype(dtype, copy=False)

    def _add_sparse_product(self, U: Data, Y: Array) -> None:
        """Y += U R', making only the columns of R that U uses."""
        data, indices, indptr = csr_parts(U, 0, len(Y), Y.dtype)
        used, indices = np.unique(indices, return_inverse=True)
        U = sp.csr_array((data, indices, indptr), (len(Y), max(len(used), 1))).tocsc()
        for start, stop in self._spans(len(used)):
            part, tile = U[:, start:stop], self._columns(used[start:stop])
            rows, places = np.unique(part.indices, return_inverse=True)
            part = sp.csc_array((part.data, places, part.indptr), (len(rows), len(tile)))
            Y[rows] += part @ tile.astype(Y.dtype, copy=False)

    def _times(self, Y: Array, M: Any) -> Array:
        """Y times ``mixing`` or its transpose."""
        return Y * self.depth**-0.5 if M is None else Y @ M.astype(Y.dtype, copy=False)

    def forward(self, U: Data, n_jobs: int | None) -> Array:
        Y = np.zeros((U.shape[0], self.depth), float_type(U))
        if self.projectors is not None:
            self.projectors[Y.dtype].forward(U, Y, n_jobs)
        elif sp.issparse(U):
            self._add_sparse_product(U, Y)
        else:
            for columns, tile in self._tiles(Y.dtype):
                Y += U[:, columns].astype(Y.dtype, copy=False) @ tile
        return self._times(Y, None if self.mixing is None else self.mixing.T)

    def adjoint(self, Z: Data, n_jobs: int | None) -> Array:
        dtype = float_type(Z)
        Y = self._times(dense_rows(Z, 0, Z.shape[0], dtype), self.mixing)
        if self.projectors is not None:
            return self.projectors[dtype].adjoint(Y, n_jobs)
        out = np.empty((len(Y), self.shape[1]), dtype)
        for columns, tile in self._tiles(dtype):
            out[:, columns] = Y @ tile.T
        return out
