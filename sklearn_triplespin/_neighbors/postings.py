"""The inverted index of sparse rows: for each column, the points that have an entry in it."""

import numpy as np
import scipy.sparse as sp

from .._backend.scan import InvertedIndex
from .._utils.typing import Array, Data


def _squared_lengths(X: Data, unit: bool) -> Array:
    """Exactly 1 for unit rows, so that all pairs at a right angle tie, as zero rows do."""
    n = X.shape[0]
    if unit:
        return np.ones(n)
    return np.bincount(np.repeat(np.arange(n), np.diff(X.indptr)), X.data**2, n).astype(float)


class Postings:
    """Only the columns in use have a list, and one empty list serves all others."""

    def __init__(self, X: Data, unit: bool) -> None:
        """X is scaled, and ``unit`` says whether to a length of 1."""
        columns, places = np.unique(X.indices, return_inverse=True)
        self.columns, self.unit = np.append(columns, X.shape[1]), unit
        lists = sp.csc_array((X.data, places, X.indptr), (len(self.columns), X.shape[0])).tocsr()
        lists.indices, lists.indptr = lists.indices.astype(np.int64), lists.indptr.astype(np.int64)
        self.lists, self.squared_lengths = lists, _squared_lengths(X, unit)

    def offsets(self, ids: Array, product: bool) -> Array:
        """What each point adds to its scores: infinity, if it is not among ``ids``."""
        own = np.zeros(len(self.squared_lengths)) if product else self.squared_lengths
        if len(ids) == len(own):
            return own
        offsets = np.full(len(own), np.inf)
        offsets[ids] = own[ids]
        return offsets

    def index(self, Q: Data, offsets: Array, product: bool) -> InvertedIndex:
        """For scaled queries."""
        places = np.searchsorted(self.columns, Q.indices)
        places[self.columns[places] != Q.indices] = len(self.columns) - 1
        shifts = np.zeros(Q.shape[0]) if product else _squared_lengths(Q, self.unit)
        return InvertedIndex(self.lists, places, offsets, shifts)
