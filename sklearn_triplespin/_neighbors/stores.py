"""How points are kept: exactly, as dense rows, sparse rows or packed bits.

A store scores its *scaled* rows against those of queries, which are a store of the same kind.
The metric chooses the scales. For the exact search, a dense store caches its ``Copies``, a sparse
one its ``Postings``, and one of bits its blocks. None of these is saved.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from sklearn.utils.extmath import row_norms

from .._backend import current_backend
from .._backend.cell_arrays import SignCodes
from .._backend.scan import InvertedIndex, PairScoring, Scored
from .._utils.arrays import (
    FLOAT32,
    FLOAT64,
    appended,
    batch_rows,
    canonical_rows,
    dense_rows,
    spans,
)
from .._utils.state import read, read_array, read_rows, rows_to_state
from .._utils.typing import Array, Data, DType, State

# Rows are centred if that leaves less than this share of their squared lengths.
_CENTRED_SHARE = 1e-3
# Lengths stay between this and its inverse, so that float64 holds their squares.
MAX_LENGTH = 1e150
# Brings any shorter row within those limits, exactly.
_ENLARGEMENT = 2.0**600
# The entries that tell how full columns are.
_SAMPLED_ENTRIES = 2**20
# Dense rows with more than this share of entries are not worth a sparse copy.
_MAX_SPARSE_SHARE = 1 / 8

_Join = Callable[[Array, Array], Array]


def _stored_type(X: Data) -> DType:
    """The narrower float type that holds X's values exactly."""
    return FLOAT32 if np.can_cast(X.dtype, FLOAT32) else FLOAT64


class Copies(NamedTuple):
    """Identical rows. They tie for every query, so a search needs no more than k of them.

    Group g has the ascending ids ``ids[starts[g]:starts[g + 1]]``.
    """

    ids: Array
    starts: Array

    @classmethod
    def among(cls, n: int, n_features: int, read: Callable[[Array | slice], Array]) -> "Copies":
        """Of the n rows that ``read`` gives. Rarely, identical rows end up in several groups."""
        step = batch_rows(8 * n_features)
        # No integer combination of these vanishes. BLAS would round a row by its place.
        weights = np.cos(np.arange(1.0, n_features + 1))
        keys = np.empty(n)
        for low, high in spans(0, n, step):
            keys[low:high] = np.einsum("ij,j->i", read(slice(low, high)), weights)
        repeats = np.flatnonzero(np.diff(np.sort(keys)) == 0) + 1
        ids = np.argsort(keys, kind="stable") if len(repeats) else np.arange(n)
        first = np.ones(n + 1, bool)
        for low, high in spans(0, len(repeats), step):
            own = repeats[low:high]
            first[own] = (read(ids[own]) != read(ids[own - 1])).any(axis=1)
        return cls(ids, np.flatnonzero(first))

    def thinned(self, ids: Array, k: int) -> Array:
        """The ascending ``ids``, with only their first k of each group."""
        if len(self.ids) - (len(self.starts) - 1) < k:
            return ids
        chosen = np.zeros(len(self.ids), bool)
        chosen[ids] = True
        before = np.append(0, np.cumsum(chosen[self.ids]))
        ranks = before[:-1] - np.repeat(before[self.starts[:-1]], np.diff(self.starts))
        chosen[self.ids[ranks >= k]] = False
        return np.flatnonzero(chosen)

    def members(self, groups: Array, most: int) -> tuple[Array, Array, Array]:
        """For the first ``most`` members of each of ``groups``: the group's place in that array,
        the member's id, and whether the group is cut short after it."""
        starts = self.starts[groups]
        sizes = self.starts[groups + 1] - starts
        counts = np.minimum(sizes, most)
        places, ends = np.repeat(np.arange(len(groups)), counts), np.cumsum(counts)
        cut = np.zeros(len(places), bool)
        cut[ends[sizes > most] - 1] = True
        return places, self.ids[np.arange(len(places)) + (starts + counts - ends)[places]], cut


def _common_offset(X: Data, columns: Array, places: Array) -> Data | None:
    """A row with the medians of the full columns, if products would cancel without it."""
    full = np.bincount(places) == X.shape[0]
    if not full.any():
        return None
    medians = np.median(X.data[full[places]].reshape(X.shape[0], -1), axis=0)
    centre = np.zeros(len(full))
    centre[full] = medians
    if not np.mean((X.data - centre[places]) ** 2) < _CENTRED_SHARE * np.mean(X.data**2):
        return None
    return sp.csr_array((medians, columns[full], [0, len(medians)]), (1, X.shape[1]))


class Postings:
    """The inverted index of sparse rows: for each column, the points that have an entry in it.

    Only the columns in use have a list, and one empty list serves all others.
    """

    def __init__(self, X: Data, directionless: Array | None, product: bool) -> None:
        """X is scaled: to a length of 1 or 0, if ``directionless`` says which."""
        columns, places = np.unique(X.indices, return_inverse=True)
        self._columns, self._product = np.append(columns, X.shape[1]), product
        self._unit = directionless is not None
        plain = product or (directionless is not None and directionless.any())
        self._centre = None if plain else _common_offset(X, columns, places)
        if self._centre is not None:
            X = self._centred(X)
            places = np.searchsorted(columns, X.indices)
        lists = sp.csc_array((X.data, places, X.indptr), (len(self._columns), X.shape[0])).tocsr()
        lists.indices, lists.indptr = lists.indices.astype(np.int64), lists.indptr.astype(np.int64)
        self._lists, self._offsets = lists, self._own_terms(X)

    def _centred(self, X: Data) -> Data:
        return X if self._centre is None else X - self._centre[np.zeros(X.shape[0], int)]

    def _own_terms(self, X: Data) -> Array:
        """Exactly 1 for unit rows, so that all pairs at a right angle tie, as zero rows do."""
        n = X.shape[0]
        if self._product or (self._unit and self._centre is None):
            return np.full(n, 1.0 if self._unit else 0.0)
        return np.bincount(np.repeat(np.arange(n), np.diff(X.indptr)), X.data**2, n).astype(float)

    def offsets(self, ids: Array) -> Array:
        """What each point adds to its scores: infinity, if it is not among ``ids``."""
        if len(ids) == len(self._offsets):
            return self._offsets
        offsets = np.full(len(self._offsets), np.inf)
        offsets[ids] = self._offsets[ids]
        return offsets

    def index(self, Q: Data, offsets: Array) -> InvertedIndex:
        """For scaled queries."""
        Q = self._centred(Q)
        places = np.searchsorted(self._columns, Q.indices)
        places[self._columns[places] != Q.indices] = len(self._columns) - 1
        parts = (-1 if self._product else -2) * Q.data, places, Q.indptr
        factors = sp.csr_array(parts, (Q.shape[0], len(self._columns)))
        return InvertedIndex(factors, self._lists, offsets, self._own_terms(Q))


@dataclass(frozen=True, eq=False)
class Store(ABC):
    X: Data
    # A factor for each row, if the metric has any. It is 0 for a row without a direction.
    scales: Array | None = None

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
        return self._combined(other, lambda first, second: np.concatenate([first, second]))

    def extended(self, other: "Store") -> Self:
        """The same with room to spare, so that doing it again and again copies few rows."""
        return self._combined(other, appended)

    def _combined(self, other: "Store", join: _Join) -> Self:
        if not other.size:
            return self
        if self.scales is None or other.scales is None:
            return type(self)(self._stacked(other, join))
        return type(self)(self._stacked(other, join), join(self.scales, other.scales))

    def _stacked(self, other: "Store", join: _Join) -> Data:
        return join(self.X, other.X)

    def lengths(self) -> Array:
        """Those of the unscaled rows."""
        with np.errstate(all="ignore"):
            lengths = np.sqrt(self._squared_lengths())
            if (tiny := (lengths < 1 / MAX_LENGTH).nonzero()[0]).size:  # the squares underflowed
                enlarged = type(self)(self.X[tiny].astype(FLOAT64) * _ENLARGEMENT)
                lengths[tiny] = np.sqrt(enlarged._squared_lengths()) / _ENLARGEMENT
        return lengths

    def scores(self, queries: "Store", rows: Array, ids: Array, scoring: PairScoring) -> Array:
        """Between each query ``rows[i]`` and the point ``ids[i]``."""
        scored = Scored(self.X, self.scales, queries.scaled(), scoring)
        scores = current_backend().score_pairs(scored, rows, ids)
        if queries.directionless.any():
            # A zero row is at a right angle to every row but another zero row.
            own = queries.directionless[rows]
            scores[own] = np.where(self.directionless[ids[own]], 0, 2)
        return scores

    def to_state(self) -> State:
        return rows_to_state(self.X) | ({} if self.scales is None else {"scales": self.scales})

    @classmethod
    @abstractmethod
    def copy_of(cls, X: Data) -> Self:
        """An unscaled copy of checked input, dense or sparse."""

    @abstractmethod
    def scaled(self) -> Data:
        """The scaled rows, in float64."""

    @abstractmethod
    def scan_cost(self) -> float:
        """Seconds for each query and point of an exact scan."""

    @abstractmethod
    def rank_cost(self) -> float:
        """Seconds for each of ``scores``."""

    @abstractmethod
    def _squared_lengths(self) -> Array: ...


class DenseStore(Store):
    """X holds floats in C order."""

    @classmethod
    def copy_of(cls, X: Data) -> Self:
        rows = dense_rows(X, 0, X.shape[0], _stored_type(X))
        return cls(np.array(rows, order="C", copy=None if rows.flags.owndata else True))

    def scaled(self) -> Array:
        X, scales = self.X, self.scales
        return X.astype(FLOAT64, copy=False) if scales is None else X * scales[:, None]

    def take(self, rows: Array | slice) -> Self:
        if isinstance(rows, slice) or np.asarray(rows).dtype == bool:
            return super().take(rows)
        scales = None if self.scales is None else self.scales[rows]
        return type(self)(self.X.take(rows, axis=0), scales)  # far quicker for short rows

    @cached_property
    def copies(self) -> Copies:
        return Copies.among(self.size, self.X.shape[1], lambda rows: self.take(rows).scaled())

    def as_sparse(self) -> "SparseStore":
        rows, columns = np.divmod(np.flatnonzero(self.X != 0), self.X.shape[1])
        parts = self.X[rows, columns], columns, np.searchsorted(rows, np.arange(self.size + 1))
        return SparseStore(sp.csr_array(parts, self.X.shape), self.scales)

    @cached_property
    def sparse_twin(self) -> "SparseStore | None":
        """The same rows, if they are so empty that the sparse scan is quicker."""
        sample = self.X[:: 4 * self.X.size // _SAMPLED_ENTRIES + 1]
        if np.count_nonzero(sample != 0) > _MAX_SPARSE_SHARE * sample.size:
            return None
        twin = self.as_sparse()
        return twin if twin.scan_cost() < self.scan_cost() else None

    def scan_cost(self) -> float:
        costs = current_backend().costs
        return float(costs.scan_pair + costs.scan_feature * self.X.shape[1])

    def rank_cost(self) -> float:
        costs = current_backend().costs
        return float(costs.rank_point + costs.rank_byte * self.X.shape[1] * self.X.itemsize)

    def _squared_lengths(self) -> Array:
        batches = spans(0, self.size, batch_rows(4 * self.X.shape[1]))
        rows = (self.X[low:high].astype(FLOAT64, copy=False) for low, high in batches)
        return np.concatenate([np.einsum("ij,ij->i", X, X) for X in rows])


class SparseStore(Store):
    """X is CSR, sorted and without duplicates."""

    @classmethod
    def copy_of(cls, X: Data) -> Self:
        if not sp.issparse(X):
            return cls(sp.csr_array(dense_rows(X, 0, X.shape[0], _stored_type(X))))
        return cls(canonical_rows(X, 0, X.shape[0], _stored_type(X)))

    def scaled(self) -> Data:
        data = self.X.data.astype(FLOAT64)
        if self.scales is not None:
            data *= np.repeat(self.scales, np.diff(self.X.indptr))
        return sp.csr_array((data, self.X.indices, self.X.indptr), self.X.shape)

    def postings(self, scoring: PairScoring) -> Postings:
        return self._product_postings if scoring.product else self._distance_postings

    @cached_property
    def _distance_postings(self) -> Postings:
        directionless = None if self.scales is None else self.directionless
        return Postings(self.scaled(), directionless, product=False)

    @cached_property
    def _product_postings(self) -> Postings:
        return Postings(self.scaled(), None, product=True)

    @cached_property
    def longest(self) -> float:
        return float(self.lengths().max())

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

    def _stacked(self, other: Store, join: _Join) -> Data:
        X, Y = self.X, other.X
        index_type = X.indptr.dtype if X.nnz + Y.nnz < 2**31 else np.int64
        indices = join(X.indices, Y.indices.astype(index_type, copy=False))
        indptr = join(X.indptr, Y.indptr[1:].astype(index_type) + X.nnz)
        parts = join(X.data, Y.data), indices, indptr
        return sp.csr_array(parts, (self.size + other.size, X.shape[1]))

    def _squared_lengths(self) -> Array:
        return row_norms(self.X.astype(FLOAT64, copy=False), squared=True)


class BitStore(Store):
    """X holds uint8 in C order, with eight bits in each."""

    @classmethod
    def copy_of(cls, X: Data) -> Self:
        return cls(np.array(X, np.uint8, order="C"))

    @classmethod
    def from_state(cls, state: State, n_bytes: int) -> Self:
        n_rows = read(state, "values", np.ndarray).size // n_bytes
        return cls(read_array(state, "values", (n_rows, n_bytes), np.uint8))

    def scaled(self) -> Array:
        return np.unpackbits(self.X, axis=1).astype(FLOAT64)

    @cached_property
    def blocks(self) -> SignCodes:
        """With the number of bits that are set in place of each length."""
        return SignCodes.pack(self.X, self._squared_lengths().astype(FLOAT32))

    def scan_cost(self) -> float:
        return float(current_backend().costs.bit_scan_byte * self.X.shape[1])

    def rank_cost(self) -> float:
        return current_backend().costs.rank_point

    def _squared_lengths(self) -> Array:
        return np.bitwise_count(self.X).sum(axis=1)


def store_for(X: Data) -> type[Store]:
    return SparseStore if sp.issparse(X) else DenseStore


def read_store(state: State, n_features: int, scaled: bool) -> Store:
    X = read_rows(state, n_features)
    return store_for(X)(X, read_array(state, "scales", X.shape[:1], FLOAT64) if scaled else None)
