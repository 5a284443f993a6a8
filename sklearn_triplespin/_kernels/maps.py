"""Maps of the rows that come before a kernel. A row's image does not depend on its batch."""

import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from .._utils.arrays import FLOAT64, as_dense, dense_rows, require_no_overflow, spans
from .._utils.state import read, read_array, require
from .._utils.typing import Array, Data, State

# Entries of X that are mapped at once. Their temporaries stay in the cache.
_BATCH_ENTRIES = 2**14
# Fewer rows would not repay a pass over a sparse matrix.
_FEWEST_ROWS = 32
# From this share of entries that are not zero, BLAS is quicker than a sparse product.
_BLAS_DENSITY = 1 / 8


class RowMap(ABC):
    """Its fields are float64 matrices. Equal maps compare equal, so that terms can share one."""

    @property
    @abstractmethod
    def width(self) -> int:
        """Of the mapped rows."""

    @abstractmethod
    def apply(self, X: Data) -> Array:
        """To dense or CSR rows, in float64."""

    @abstractmethod
    def to_state(self) -> State: ...

    def _apply_quickly(self, X: Data) -> Array:
        return self.apply(X)

    def image(self, X: Data) -> Array:
        """As ``apply``, but for rounding that may depend on the batch. May raise NotFiniteError."""
        # A column of zeros would hide NaN from a sparse product.
        require_no_overflow(X if isinstance(X, np.ndarray) else X.data[: X.indptr[-1]])
        with np.errstate(all="ignore"):
            return require_no_overflow(self._apply_quickly(X))

    @cached_property
    def _key(self) -> tuple[object, ...]:
        return tuple(
            (name, matrix.shape, hashlib.sha256(matrix.tobytes()).digest())
            for name, matrix in self.to_state().items()
        )

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, RowMap) and self._key == other._key)

    def __hash__(self) -> int:
        return self.width


@dataclass(frozen=True, eq=False)
class LinearMap(RowMap):
    """From x to ``components @ x``."""

    components: Array

    @property
    def width(self) -> int:
        return len(self.components)

    def to_state(self) -> State:
        return {"components": self.components}

    @cached_property
    def _sparse(self) -> Data:
        """A sparse product adds its terms in one order, which BLAS does not promise."""
        return sp.csr_array(self.components)

    @cached_property
    def _sparse_transpose(self) -> Data:
        return self._sparse.T.tocsr()

    @cached_property
    def _is_dense(self) -> bool:
        return bool(np.count_nonzero(self.components) >= _BLAS_DENSITY * self.components.size)

    def apply(self, X: Data) -> Array:
        if sp.issparse(X):
            return as_dense(X.astype(FLOAT64) @ self._sparse_transpose)
        out = np.empty((len(X), self.width))
        for start, stop in spans(0, len(X), max(_BATCH_ENTRIES // X.shape[1], _FEWEST_ROWS)):
            out[start:stop] = (self._sparse @ dense_rows(X, start, stop, FLOAT64).T).T
        return out

    def _apply_quickly(self, X: Data) -> Array:
        if sp.issparse(X) or not self._is_dense:
            return self.apply(X)
        return dense_rows(X, 0, len(X), FLOAT64) @ self.components.T


@dataclass(frozen=True, eq=False)
class Warp(RowMap):
    """For each feature, the broken line through its row of ``knots`` and of ``values``.

    The knots increase strictly. Beyond them, the first and the last segment go on.
    """

    knots: Array
    values: Array

    @property
    def width(self) -> int:
        return len(self.knots)

    def to_state(self) -> State:
        return {"knots": self.knots, "values": self.values}

    @cached_property
    def slopes(self) -> Array:
        return np.diff(self.values) / np.diff(self.knots)

    def flaw(self) -> str | None:
        """Why two finite matrices are no broken lines."""
        if self.knots.shape != self.values.shape or self.knots.shape[1] < 2:
            return (
                "knots and values must have one shape, with at least 2 knots for each feature; "
                f"got {self.knots.shape} and {self.values.shape}"
            )
        with np.errstate(all="ignore"):
            valid = ((np.diff(self.knots) > 0) & np.isfinite(self.slopes)).all(axis=1)
        if valid.all():
            return None
        return (
            f"knots must increase strictly, with finite slopes, but row {valid.argmin()} does "
            "not. Sort each row, and move equal knots apart"
        )

    @cached_property
    def segments(self) -> tuple[Array, Array, Array]:
        """The first knot, first value and slope of each segment, feature after feature."""
        return self.knots[:, :-1].ravel(), self.values[:, :-1].ravel(), self.slopes.ravel()

    @cached_property
    def search(self) -> tuple[Array, list[int]]:
        """The number of each feature's first segment, and the steps of a bisection from there."""
        count = self.slopes.shape[1]
        firsts, steps = np.arange(self.width) * count, []
        while count > 1:
            steps.append(count // 2)
            count -= steps[-1]
        return firsts, steps

    def locate(self, rows: Array) -> Array:
        """The number of each entry's segment. A loop over features would be slow for wide rows."""
        knots, (firsts, steps) = self.segments[0], self.search
        at = np.tile(firsts, (len(rows), 1))
        for step in steps:
            at += step * (rows >= knots[step:].take(at))
        return at

    def apply(self, X: Data) -> Array:
        (knots, values, slopes), out = self.segments, np.empty(X.shape)
        for start, stop in spans(0, len(out), max(_BATCH_ENTRIES // self.width, 1)):
            rows = dense_rows(X, start, stop, FLOAT64)
            at = self.locate(rows)
            out[start:stop] = values.take(at) + slopes.take(at) * (rows - knots.take(at))
        return out


# Maps that are applied in turn, the first to X.
Chain: TypeAlias = tuple[RowMap, ...]


def mapped_width(maps: Chain, n_features: int) -> int:
    return maps[-1].width if maps else n_features


def chain_to_state(maps: Chain) -> State:
    """The entry to add to a state, or none for no maps."""
    return {"maps": [row_map.to_state() for row_map in maps]} if maps else {}


def _read_matrix(state: State, key: str) -> Array:
    matrix = read(state, key, np.ndarray)
    require(matrix.ndim == 2 and matrix.size, f"{key!r} is not a matrix")
    return read_array(state, key, matrix.shape, FLOAT64)


def read_chain(state: State, n_features: int) -> Chain:
    maps: list[RowMap] = []
    for saved in read(state, "maps", list) if "maps" in state else []:
        if isinstance(saved, dict) and "components" in saved:
            linear = LinearMap(_read_matrix(saved, "components"))
            require(linear.components.shape[1] == n_features, "'components' does not match X")
            maps.append(linear)
        else:
            warp = Warp(_read_matrix(saved, "knots"), _read_matrix(saved, "values"))
            require(warp.width == n_features, "'knots' does not match X")
            require(not warp.flaw(), "'knots' and 'values' are no broken lines")
            maps.append(warp)
        n_features = maps[-1].width
    return tuple(maps)


class Images:
    """Dense or CSR rows, and their images under chains of maps. Each is computed once."""

    def __init__(self, X: Data) -> None:
        self.n_rows, self._known = X.shape[0], dict[Chain, Data]({(): X})

    def under(self, maps: Chain) -> Data:
        if maps not in self._known:
            self._known[maps] = maps[-1].image(self.under(maps[:-1]))
        return self._known[maps]

    def part(self, rows: slice, chains: list[Chain]) -> "Images":
        """Some of the rows, which share the images of all under these chains."""
        part = Images(self.under(())[rows])
        part._known |= {maps: self.under(maps)[rows] for maps in chains if maps}
        return part
