"""How points are kept: exactly, as dense or as sparse rows.

A store measures squared Euclidean distances between its *scaled* rows and those of queries,
which are a store of the same kind. The metric chooses the scales.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol, Self

import numpy as np
import scipy.sparse as sp
from sklearn.utils.extmath import row_norms

from .._backend import current_backend
from .._backend.search import PAIR_BATCH
from .._utils.arrays import FLOAT64, batch_rows, canonical_rows, dense_rows, float_type, spans
from .._utils.state import read, read_array, require
from .._utils.typing import Array, Data, State

# Lengths stay between this and its inverse, so that float64 holds their squares.
MAX_LENGTH = 1e150
# Brings any shorter row within those limits, exactly.
_ENLARGEMENT = 2.0**600
# A block of the exact scan has at most so many points, and so many dense entries.
_BLOCK_POINTS, _BLOCK_ENTRIES = 2**15, 2**24
# The points whose median centres a block, and the entries that tell how full columns are.
_MEDIAN_POINTS, _SAMPLED_ENTRIES = 63, 2**20
# Beyond this squared norm, a float32 product may overflow.
_MAX_SQUARED_NORM = 1e30


class Block(Protocol):
    """Some points, made ready to bound their distances from many queries."""

    # The length that counts as 1 in the bounds, and their relative error.
    unit: float = 1.0
    error: float = 1e-13

    def lower_bounds(self, queries: "Store") -> tuple[Array, Array]:
        """B, and s for each query, such that (B + s) unit^2 is below each squared distance.
        Whatever overflows becomes NaN or minus infinity, which rules nothing out."""


@dataclass(frozen=True, eq=False)
class Store(ABC):
    X: Data
    # A factor for each row, if the metric has any. It is 0 for a row without a direction.
    scales: Array | None = None
    # The bounds that the exact scan holds at once.
    max_bounds: ClassVar[int] = 2**22

    @property
    def size(self) -> int:
        return int(self.X.shape[0])

    @cached_property
    def directionless(self) -> Array:
        return np.zeros(self.size, bool) if self.scales is None else self.scales == 0

    def take(self, rows: Array | slice) -> Self:
        return type(self)(self.X[rows], None if self.scales is None else self.scales[rows])

    def joined(self, other: "Store") -> Self:
        """Both sets of rows, in a float type that loses nothing."""
        if not other.size:
            return self
        if self.scales is None or other.scales is None:
            return type(self)(self._stacked(other))
        return type(self)(self._stacked(other), np.concatenate([self.scales, other.scales]))

    def lengths(self) -> Array:
        """Those of the unscaled rows."""
        with np.errstate(all="ignore"):
            lengths = np.sqrt(self._squared_lengths())
            if (tiny := (lengths < 1 / MAX_LENGTH).nonzero()[0]).size:  # the squares underflowed
                enlarged = type(self)(self.X[tiny].astype(FLOAT64) * _ENLARGEMENT)
                lengths[tiny] = np.sqrt(enlarged._squared_lengths()) / _ENLARGEMENT
        return lengths

    def to_state(self) -> State:
        return self._arrays() | ({} if self.scales is None else {"scales": self.scales})

    @classmethod
    @abstractmethod
    def copy_of(cls, X: Data) -> Self:
        """An unscaled copy of checked input, dense or sparse."""

    @abstractmethod
    def scaled(self) -> Data:
        """The scaled rows, in float64."""

    @abstractmethod
    def squared_distances(self, queries: "Store", rows: Array, ids: Array) -> Array:
        """From each query ``rows[i]`` to the point ``ids[i]``, by differences."""

    @abstractmethod
    def products(self, queries: "Store", rows: Array, ids: Array) -> Array:
        """The inner product of each query ``rows[i]`` and the point ``ids[i]``, in float64."""

    @abstractmethod
    def block_size(self) -> int:
        """The most points in a ``block``."""

    @abstractmethod
    def block(self, ids: Array, n_queries: int) -> Block: ...

    @abstractmethod
    def scan_cost(self) -> float:
        """Seconds for each query and point of an exact scan."""

    @abstractmethod
    def rank_cost(self) -> float:
        """Seconds for each of ``squared_distances``."""

    @abstractmethod
    def _stacked(self, other: "Store") -> Data: ...

    @abstractmethod
    def _squared_lengths(self) -> Array: ...

    @abstractmethod
    def _arrays(self) -> State: ...


class DenseStore(Store):
    """X holds floats in C order."""

    @classmethod
    def copy_of(cls, X: Data) -> Self:
        rows = dense_rows(X, 0, X.shape[0], float_type(X))
        return cls(np.array(rows, order="C", copy=None if rows.flags.owndata else True))

    def scaled(self) -> Array:
        X, scales = self.X, self.scales
        return X.astype(FLOAT64, copy=False) if scales is None else X * scales[:, None]

    def squared_distances(self, queries: Store, rows: Array, ids: Array) -> Array:
        return current_backend().pair_distances(self.X, self.scales, queries.scaled(), rows, ids)

    def products(self, queries: Store, rows: Array, ids: Array) -> Array:
        out, Q = np.empty(len(rows)), queries.scaled()
        for low, high in spans(0, len(rows), max(PAIR_BATCH // Q.shape[1], 1)):
            out[low:high] = np.einsum(
                "ij,ij->i", Q[rows[low:high]], self.take(ids[low:high]).scaled()
            )
        return out

    def block_size(self) -> int:
        return min(max(_BLOCK_ENTRIES // int(self.X.shape[1]), 1), _BLOCK_POINTS)

    def block(self, ids: Array, n_queries: int) -> Block:
        few = n_queries <= current_backend().costs.bounding_queries
        return _MeasuredBlock(self, ids) if few else _DenseBlock(self, ids)

    def scan_cost(self) -> float:
        costs = current_backend().costs
        return float(costs.scan_pair + costs.scan_feature * self.X.shape[1])

    def rank_cost(self) -> float:
        costs = current_backend().costs
        return float(costs.rank_point + costs.rank_byte * self.X.shape[1] * self.X.itemsize)

    def _stacked(self, other: Store) -> Array:
        return np.vstack([self.X, other.X])

    def _squared_lengths(self) -> Array:
        batches = spans(0, self.size, batch_rows(4 * self.X.shape[1]))
        rows = (self.X[low:high].astype(FLOAT64, copy=False) for low, high in batches)
        return np.concatenate([np.einsum("ij,ij->i", X, X) for X in rows])

    def _arrays(self) -> State:
        return {"values": self.X}


class SparseStore(Store):
    """X is CSR, sorted and without duplicates."""

    max_bounds = 2**21

    @classmethod
    def copy_of(cls, X: Data) -> Self:
        if not sp.issparse(X):
            return cls(sp.csr_array(dense_rows(X, 0, X.shape[0], float_type(X))))
        return cls(canonical_rows(X, 0, X.shape[0], float_type(X)))

    def scaled(self) -> Data:
        data = self.X.data.astype(FLOAT64)
        if self.scales is not None:
            data *= np.repeat(self.scales, np.diff(self.X.indptr))
        return sp.csr_array((data, self.X.indices, self.X.indptr), self.X.shape)

    def squared_distances(self, queries: Store, rows: Array, ids: Array) -> Array:
        out, Q = np.empty(len(rows)), queries.scaled()
        entries = self.X.nnz // max(self.size, 1) + Q.nnz // queries.size + 1
        for low, high in spans(0, len(rows), max(PAIR_BATCH // entries, 1)):
            differences = Q[rows[low:high]] - self.take(ids[low:high]).scaled()
            out[low:high] = row_norms(differences, squared=True)
        return out

    def products(self, queries: Store, rows: Array, ids: Array) -> Array:
        return queries.scaled()[rows].multiply(self.take(ids).scaled()).sum(axis=1)

    def block_size(self) -> int:
        return _BLOCK_POINTS

    def block(self, ids: Array, n_queries: int) -> Block:
        return _SparseBlock(self.take(ids).scaled())

    @cached_property
    def _shared_columns(self) -> float:
        """The expected number of columns in which two rows both have an entry."""
        sample = self.X.indices[:_SAMPLED_ENTRIES]
        shares = np.unique(sample, return_counts=True)[1] / max(len(sample), 1)
        return float((self.X.nnz / max(self.size, 1)) ** 2 * np.sum(shares**2))

    def scan_cost(self) -> float:
        costs = current_backend().costs
        return costs.sparse_scan_pair + costs.sparse_scan_product * self._shared_columns

    def rank_cost(self) -> float:
        costs, entries = current_backend().costs, self.X.nnz / max(self.size, 1)
        return float(costs.sparse_rank_point + costs.sparse_rank_entry * entries)

    def _stacked(self, other: Store) -> Data:
        return sp.vstack([self.X, other.X], "csr")

    def _squared_lengths(self) -> Array:
        return row_norms(self.X.astype(FLOAT64, copy=False), squared=True)

    def _arrays(self) -> State:
        return {"values": self.X.data, "indices": self.X.indices, "indptr": self.X.indptr}


def store_for(X: Data) -> type[Store]:
    return SparseStore if sp.issparse(X) else DenseStore


def read_store(state: State, n_features: int, scaled: bool) -> Store:
    values = read(state, "values", np.ndarray)
    require(values.ndim in (1, 2), "'values' has the wrong number of axes")
    shape = (len(values), n_features)[: values.ndim]
    X: Data = read_array(state, "values", shape, float_type(values))
    if values.ndim == 1:
        size = max(read(state, "indptr", np.ndarray).size, 1)
        kind = np.int32 if state["indptr"].itemsize == 4 else np.int64
        indices = read_array(state, "indices", shape, kind)
        indptr = read_array(state, "indptr", (size,), kind)
        ordered = indptr[0] == 0 and indptr[-1] == len(X) and (indptr[1:] >= indptr[:-1]).all()
        inside = indices.min(initial=0) >= 0 and indices.max(initial=0) < n_features
        require(ordered and inside, "the sparse points are malformed")
        X = sp.csr_array((X, indices, indptr), (size - 1, n_features))
    return store_for(X)(X, read_array(state, "scales", X.shape[:1], FLOAT64) if scaled else None)


def _lowered(squared_norms: Array, error: float) -> Array:
    """Squared norms less their error, or NaN where products may overflow."""
    return np.where(squared_norms < _MAX_SQUARED_NORM, (1 - error) * squared_norms, np.nan)


class _MeasuredBlock(Block):
    """For a few queries, the distances themselves are the cheapest bounds."""

    def __init__(self, points: Store, ids: Array) -> None:
        self.points, self.ids = points, ids

    def lower_bounds(self, queries: Store) -> tuple[Array, Array]:
        n = queries.size
        rows, ids = np.arange(n).repeat(len(self.ids)), np.tile(self.ids, n)
        return self.points.squared_distances(queries, rows, ids).reshape(n, -1), np.zeros(n)


class _DenseBlock(Block):
    """Centred and scaled, so that float32 products give tight bounds."""

    def __init__(self, points: Store, ids: Array) -> None:
        d = points.X.shape[1]
        sample = points.take(ids[:: len(ids) // _MEDIAN_POINTS + 1]).scaled()
        self.centre = np.sort(sample, axis=0)[len(sample) // 2]
        self.unit = max(float(np.abs(sample - self.centre).max()), 1 / MAX_LENGTH)
        self.error = (4 * d**0.5 + 16) * 2.0**-24  # of a float32 sum of d products
        self.X = np.empty((len(ids), d), np.float32)
        for low, high in spans(0, len(ids), batch_rows(8 * d)):
            self._centred(points.take(ids[low:high]), self.X[low:high])
        self.norms = _lowered(row_norms(self.X, squared=True), self.error)

    def _centred(self, points: Store, out: Array) -> Array:
        return current_backend().centre(points.X, points.scales, self.centre, 1 / self.unit, out)

    def lower_bounds(self, queries: Store) -> tuple[Array, Array]:
        Q = self._centred(queries, np.empty(queries.X.shape, np.float32))
        products = (-2 * Q) @ self.X.T
        products += self.norms
        return products, _lowered(row_norms(Q, squared=True).astype(FLOAT64), self.error)


class _SparseBlock(Block):
    """Only the columns in use, since a transpose takes memory for each."""

    def __init__(self, X: Data) -> None:
        self.columns = np.append(np.unique(X.indices), X.shape[1])
        self.transposed = self._narrowed(X).T.tocsr()
        self.norms = _lowered(row_norms(X, squared=True), self.error)

    def _narrowed(self, X: Data) -> Data:
        places = np.searchsorted(self.columns, X.indices)
        data = X.data * (self.columns[places] == X.indices)
        return sp.csr_array((data, places, X.indptr), (X.shape[0], len(self.columns)))

    def lower_bounds(self, queries: Store) -> tuple[Array, Array]:
        Q = queries.scaled()
        products = (-2 * self._narrowed(Q) @ self.transposed).toarray()
        products += self.norms
        return products, _lowered(row_norms(Q, squared=True), self.error)
