"""Maps of the rows that come before a kernel. A row's image does not depend on its batch."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._utils.arrays import FLOAT64, as_dense, dense_rows, spans
from .._utils.typing import Array, Data

# Entries of X that are mapped at once.
_BATCH_ENTRIES = 2**16


@dataclass(frozen=True, eq=False)
class LinearMap:
    """From x to ``components @ x``."""

    components: Array

    @property
    def width(self) -> int:
        return len(self.components)

    @cached_property
    def _sparse(self) -> Data:
        """A sparse product adds its terms in one order, which BLAS does not promise."""
        return sp.csr_array(self.components)

    def apply(self, X: Data) -> Array:
        """To dense or CSR rows, in float64."""
        if sp.issparse(X):
            return as_dense(X.astype(FLOAT64) @ self._sparse.T)
        out = np.empty((len(X), self.width))
        for start, stop in spans(0, len(X), max(_BATCH_ENTRIES // X.shape[1], 1)):
            out[start:stop] = (self._sparse @ dense_rows(X, start, stop, FLOAT64).T).T
        return out


@dataclass(frozen=True, eq=False)
class Warp:
    """For each feature, the broken line through its row of ``knots`` and of ``values``.

    The knots increase strictly. Beyond them, the first and the last segment go on.
    """

    knots: Array
    values: Array

    @property
    def width(self) -> int:
        return len(self.knots)

    @cached_property
    def slopes(self) -> Array:
        return np.diff(self.values) / np.diff(self.knots)

    def apply(self, X: Data) -> Array:
        """To dense or CSR rows, in float64."""
        X, out = as_dense(X), np.empty(X.shape)
        for j, (knots, values) in enumerate(zip(self.knots, self.values, strict=True)):
            column = X[:, j].astype(FLOAT64)
            segments = np.searchsorted(knots[1:-1], column, side="right")
            out[:, j] = values[segments] + self.slopes[j, segments] * (column - knots[segments])
        return out
