"""The linear and cosine kernels of wide sparse rows, whose products need no entry of them."""

import numpy as np
import scipy.sparse as sp

from .._utils.arrays import require_no_overflow, spans
from .._utils.typing import Array, Data
from .expression import CosineSimilarity
from .pairs import sparse_directions
from .tiles import ExactKernel, KernelOperator

# The most entries of V X that are held at once.
_BATCH_ENTRIES = 2**22


class SparseProducts(ExactKernel):
    """``entry_cost`` is that of an entry that is stored."""

    def operator(self, centres: Data) -> KernelOperator:
        return _FactoredOperator(self, centres)


class _FactoredOperator(KernelOperator):
    def _factor(self, X: Data) -> Data:
        rows = sp.csr_array(X, dtype=np.float64)
        is_cosine = isinstance(self.kernel.kernel.expression, CosineSimilarity)
        return sparse_directions(rows) if is_cosine else rows

    def _product(self, V: Array, X: Data, Y: Data, n_jobs: int | None) -> Array:
        """(V X) Y'."""
        left, right = self._factor(X), self._factor(Y)
        out = np.empty((len(V), Y.shape[0]))
        for start, stop in spans(0, len(V), max(_BATCH_ENTRIES // X.shape[1], 1)):
            out[start:stop] = (right @ (left.T @ V[start:stop].T)).T
        return require_no_overflow(out).astype(V.dtype, copy=False)
