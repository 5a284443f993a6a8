"""A = M R / |M|, applied to the rows of an array."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._structured import Projector, StructuredMatrix
from .._utils.arrays import csr_parts, float_type, spans
from .._utils.state import read, read_array, read_choice, read_float, read_int, require
from .._utils.typing import Array, Data, State
from .distributions import COLUMNS, DISTRIBUTIONS, Source, base_width, subsets

MAX_ORDER = 8
_TILE_ENTRIES = 2**20


class FactorizedMatrix:
    """From the stored state. ``mixing`` has the norm 1, and None is a scaled identity."""

    def __init__(self, state: State, n_jobs: int | None = None) -> None:
        self.n_jobs = n_jobs
        self.distribution = read_choice(state, "distribution", DISTRIBUTIONS)
        self.order = read_int(state, "order", 1, MAX_ORDER)
        self.depth = read_int(state, "depth", 1)
        self.mixing: Any = read(state, "mixing", (np.ndarray, sp.csr_array, type(None)))
        self.shape = read_int(state, "n_rows", 1), read_int(state, "n_features", 1)
        expected = (self.depth,) * 2 if self.mixing is None else self.mixing.shape
        require(expected == (self.shape[0], self.depth), "'mixing' has the wrong shape")
        require(self.mixing is None or self.mixing.dtype.kind == "f", "'mixing' is not real")
        self._structured = None
        self._whole: Array | None = None
        if self.distribution == "triplespin":
            self._structured = matrix = StructuredMatrix.from_state(read(state, "matrix", dict))
            require(matrix[1:3] == (self.depth, self.shape[1]), "'matrix' has the wrong shape")
        words = read_array(state, "words", (read_int(state, "n_words", 1),), np.uint64)
        self._source = Source(self.depth, words, read_float(state, "density", 1e-9))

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

    def _columns(self, wanted: Array) -> Array:
        members = subsets(wanted, base_width(self.shape[1], self.order), self.order)
        make = COLUMNS[self.distribution]
        if self.order == 1:
            return make(self._source, wanted)
        used, places = np.unique(members, return_inverse=True)
        factors, places = make(self._source, used), places.reshape(members.shape)
        product = factors[places[0]]
        for own in places[1:]:
            product *= factors[own]
        return product

    def _tiles(self, wanted: Array | None = None) -> Iterator[tuple[slice, Array]]:
        """R transposed, a few columns at a time. All of a small R is kept."""
        count = self.shape[1] if wanted is None else len(wanted)
        if wanted is None and count * self.depth <= 4 * _TILE_ENTRIES:
            if self._whole is None:
                self._whole = self._columns(np.arange(count))
            yield slice(None), self._whole
            return
        for start, stop in spans(0, count, max(_TILE_ENTRIES // self.depth, 1)):
            yield (
                slice(start, stop),
                self._columns(np.arange(start, stop) if wanted is None else wanted[start:stop]),
            )

    def _mixed(self, Y: Array, transposed: bool) -> Array:
        if self.mixing is None:
            return Y * self.depth**-0.5
        M = self.mixing.astype(Y.dtype, copy=False)
        return Y @ (M.T if transposed else M)

    def forward(self, U: Data) -> Array:
        dtype, wanted = float_type(U), None
        Y = np.zeros((U.shape[0], self.depth), dtype)
        if self._structured is not None:
            return self._mixed(Projector(self._structured, dtype).forward(U, Y, self.n_jobs), True)
        if sp.issparse(U):  # only the columns in use are made
            data, indices, indptr = csr_parts(U, 0, len(Y), dtype)
            wanted, indices = np.unique(indices, return_inverse=True)
            U = sp.csr_array((data, indices, indptr), (len(Y), max(len(wanted), 1))).tocsc()
        for columns, tile in self._tiles(wanted):
            part, tile = U[:, columns], tile.astype(dtype, copy=False)
            if wanted is None:
                Y += part.astype(dtype, copy=False) @ tile
            else:
                rows, places = np.unique(part.indices, return_inverse=True)
                Y[rows] += (
                    sp.csc_array((part.data, places, part.indptr), (len(rows), len(tile))) @ tile
                )
        return self._mixed(Y, True)

    def adjoint(self, Z: Data) -> Array:
        dtype = float_type(Z)
        Y = self._mixed((Z.toarray() if sp.issparse(Z) else Z).astype(dtype, copy=False), False)
        if self._structured is not None:
            return Projector(self._structured, dtype).adjoint(Y, self.n_jobs)
        out = np.empty((len(Y), self.shape[1]), dtype)
        for columns, tile in self._tiles():
            out[:, columns] = Y @ tile.T.astype(dtype, copy=False)
        return out
