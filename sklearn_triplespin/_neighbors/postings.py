"""The inverted index of sparse rows: for each column, the points that have an entry in it."""

import numpy as np
import scipy.sparse as sp

from .._backend.scan import InvertedIndex
from .._utils.typing import Array, Data

# Rows are centred if that leaves less than this share of their squared lengths.
_CENTRED_SHARE = 1e-3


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
    """Only the columns in use have a list, and one empty list serves all others."""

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
            return np.full(n, float(self._unit))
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
