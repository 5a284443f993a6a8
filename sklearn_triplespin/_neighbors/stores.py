"""How points are kept: exactly, as dense or as sparse rows.

A store scores its *scaled* rows against those of queries, which are a store of the same kind.
The metric chooses the scales. What a store caches for the exact search is never saved.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp
from sklearn.utils.extmath import row_norms

from .._backend import current_backend
from .._backend.scan import Scored, Scoring
from .._utils.arrays import FLOAT64, batch_rows, canonical_rows, dense_rows, float_type, spans
from .._utils.state import read_array, read_rows, rows_to_state
from .._utils.typing import Array, Data, State
from .copies import Copies
from .postings import Postings

# Lengths stay between this and its inverse, so that float64 holds their squares.
MAX_LENGTH = 1e150
# Brings any shorter row within those limits, exactly.
_ENLARGEMENT = 2.0**600
# The entries that tell how full columns are.
_SAMPLED_ENTRIES = 2**20
# Dense rows with more than this share of entries are not worth a sparse copy.
_MAX_SPARSE_SHARE = 1 / 8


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

    def scores(self, queries: "Store", rows: Array, ids: Array, scoring: Scoring) -> Array:
        """Between each query ``rows[i]`` and the point ``ids[i]``."""
        scored = Scored(self.X, self.scales, queries.scaled(), scoring)
        scores = current_backend().score_pairs(scored, rows, ids)
        if queries.directionless.any():
            # A zero row is at a right angle to every row but another zero row.
            own = queries.directionless[rows]
            scores[own] = 2 * ~self.directionless[ids[own]]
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
    def _stacked(self, other: "Store") -> Data: ...

    @abstractmethod
    def _squared_lengths(self) -> Array: ...


class DenseStore(Store):
    """X holds floats in C order."""

    @classmethod
    def copy_of(cls, X: Data) -> Self:
        rows = dense_rows(X, 0, X.shape[0], float_type(X))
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

    def _stacked(self, other: Store) -> Array:
        return np.vstack([self.X, other.X])

    def _squared_lengths(self) -> Array:
        batches = spans(0, self.size, batch_rows(4 * self.X.shape[1]))
        rows = (self.X[low:high].astype(FLOAT64, copy=False) for low, high in batches)
        return np.concatenate([np.einsum("ij,ij->i", X, X) for X in rows])


class SparseStore(Store):
    """X is CSR, sorted and without duplicates."""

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

    @cached_property
    def distance_postings(self) -> Postings:
        directionless = None if self.scales is None else self.directionless
        return Postings(self.scaled(), directionless, product=False)

    @cached_property
    def product_postings(self) -> Postings:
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

    def _stacked(self, other: Store) -> Data:
        return sp.vstack([self.X, other.X], "csr")

    def _squared_lengths(self) -> Array:
        return row_norms(self.X.astype(FLOAT64, copy=False), squared=True)


def store_for(X: Data) -> type[Store]:
    return SparseStore if sp.issparse(X) else DenseStore


def read_store(state: State, n_features: int, scaled: bool) -> Store:
    X = read_rows(state, n_features)
    return store_for(X)(X, read_array(state, "scales", X.shape[:1], FLOAT64) if scaled else None)
