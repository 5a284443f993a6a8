"""A kernel as a process uses it: maps of the rows, a kernel of their images, and noise."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._kernels.arguments import noise_level
from .._kernels.exact import exact_kernel
from .._kernels.expression import Foreign, all_nodes
from .._kernels.maps import Chain, chain_to_state, mapped_width
from .._kernels.parse import Kernel
from .._kernels.tiles import ExactKernel, require_finite
from .._utils.arrays import FLOAT64, as_dense, canonical_rows, require_no_overflow, spans
from .._utils.typing import Array, Data, State
from .nearest import coordinates, feature_scales, outermost_maps

# Entries of X that are mapped at once.
_BATCH_ENTRIES = 2**20


def _in_batches(function: Any, X: Data) -> Array:
    """A function of each row, whose temporaries stay small."""
    first = function(X[:1])
    out = np.empty((X.shape[0], *first.shape[1:]))
    row_entries = X.nnz // X.shape[0] + first.size if sp.issparse(X) else X.shape[1]
    for start, stop in spans(0, X.shape[0], max(_BATCH_ENTRIES // row_entries, 1)):
        out[start:stop] = function(X[start:stop])
    return out


def _mapped(X: Data, maps: Chain) -> Array:
    with np.errstate(all="ignore"):
        for row_map in maps:
            X = row_map.apply(X)
    return as_dense(X)


class Prior:
    """``kernel`` is an object that sees the rows after ``maps``. Maps of its own follow those.

    The images are CSR if ``is_sparse``, which needs that there are no maps.
    """

    def __init__(self, kernel: Any, maps: Chain, n_features: int, is_sparse: bool) -> None:
        self.kernel, self.first_maps = kernel, maps
        self.inner = Kernel(kernel, 0.0, mapped_width(maps, n_features))
        nodes = all_nodes(self.inner.expression, self.inner.n_features)
        is_known = not any(isinstance(node, Foreign) for node, _ in nodes)
        self._noise_level = noise_level(kernel) if is_known else np.nan
        while split := self.inner.split():
            maps, self.inner = (*maps, split[0]), split[1]
        self.maps, self.is_sparse = maps, is_sparse and not maps

    def to_state(self) -> State:
        return {"kernel": self.kernel} | chain_to_state(self.first_maps)

    def images(self, X: Data) -> Data:
        """Of dense or CSR rows, as a new float64 matrix. May raise NotFiniteError."""
        require_finite(X)
        if self.is_sparse:
            return canonical_rows(sp.csr_array(X), 0, X.shape[0], FLOAT64)
        return require_no_overflow(_in_batches(lambda rows: _mapped(rows, self.maps), X))

    def exact(self, images: Data) -> ExactKernel:
        """The kernel of images like these."""
        return exact_kernel(self.inner, images)

    def importances(self, X: Data) -> Array:
        """How far each feature's deviation in these few rows moves them, in length scales."""
        X = np.asarray(as_dense(X), FLOAT64)
        spreads, expression = X.std(axis=0), self.inner.expression
        if not (self.maps or outermost_maps(expression)):
            moves = spreads * feature_scales(expression, len(spreads))
        else:
            rows = np.median(X, axis=0) + np.diag(spreads)
            points = coordinates(expression, self.images(np.vstack([np.median(X, axis=0), rows])))
            moves = np.linalg.norm(points[1:] - points[0], axis=1)
        moves = moves if moves.any() else np.ones(len(moves))
        return moves / moves.sum()

    def noise(self, X: Data) -> Array | float:
        """What the kernel adds for each row with itself alone."""
        if not np.isnan(self._noise_level):
            return self._noise_level

        def difference(rows: Data) -> Array:
            images = self.images(rows)
            whole = self.kernel.diag(_mapped(rows, self.first_maps).astype(FLOAT64))
            return np.maximum(whole - self.exact(images).diagonal(images), 0)

        return _in_batches(difference, X)
