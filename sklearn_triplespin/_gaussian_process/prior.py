"""A kernel as a process uses it: maps of the rows, a kernel of their images, and noise."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.gaussian_process.kernels import WhiteKernel

from .._kernels.arguments import noise_level
from .._kernels.exact import exact_kernel
from .._kernels.expression import Foreign, all_nodes
from .._kernels.maps import Chain, chain_to_state, mapped_width
from .._kernels.parse import Kernel, per_feature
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


def _medians_and_deviations(X: Data) -> Array:
    """Of each column. Empty ones are never made dense."""
    out = np.zeros((2, X.shape[1]))
    used = np.unique(X.indices) if sp.issparse(X) else slice(None)
    X = np.asarray(as_dense(X[:, used]), FLOAT64)
    sizes = np.maximum(np.abs(X).max(axis=0), np.finfo(float).tiny)  # so that no square overflows
    out[:, used] = np.median(X, axis=0), sizes * np.std(X / sizes, axis=0)
    return out


def check_noise(kernel: Any) -> None:
    """A kernel's expression leaves this out, as other models ignore the noise."""
    for part in kernel, *kernel.get_params().values():
        if isinstance(part, WhiteKernel):
            per_feature(part.noise_level, "WhiteKernel's noise_level", 1, least=0)


class Prior:
    """``kernel`` is an object that sees the rows after ``maps``. Maps of its own follow those.

    The images are CSR if ``is_sparse``, which needs that there are no maps.
    """

    def __init__(self, kernel: Any, maps: Chain, n_features: int, is_sparse: bool) -> None:
        check_noise(kernel)
        self.kernel, self.first_maps = kernel, maps
        self.inner = Kernel(kernel, 0.0, mapped_width(maps, n_features))
        nodes = all_nodes(self.inner.expression, self.inner.n_features)
        is_known = not any(isinstance(node, Foreign) for node, _ in nodes)
        self._noise_level = noise_level(kernel) if is_known else np.nan
        while split := self.inner.split():
            maps, self.inner = (*maps, split[0]), split[1]
        self.maps, self.is_sparse = maps, is_sparse and not maps

    @classmethod
    def on(cls, X: Data, kernel: Any) -> "Prior":
        """Of a kernel that sees rows like these as they are."""
        return cls(kernel, (), X.shape[1], sp.issparse(X))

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
        (centre, spreads), expression = _medians_and_deviations(X), self.inner.expression
        if not (self.maps or outermost_maps(expression)):
            moves = spreads * feature_scales(expression, len(spreads))
        else:
            moves, varying = np.zeros(len(spreads)), np.flatnonzero(spreads)
            for start, stop in spans(0, len(varying), max(_BATCH_ENTRIES // len(centre), 1)):
                own, rows = varying[start:stop], np.tile(centre, (stop - start + 1, 1))
                rows[np.arange(len(own)), own] += spreads[own]
                points = as_dense(coordinates(expression, self.images(rows)))
                moves[own] = np.hypot.reduce(np.abs(points[:-1] - points[-1]), axis=1)
        moves = np.nan_to_num(moves)
        moves = moves / moves.max() if moves.any() else np.ones(len(moves))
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

    def variance(self, X: Data) -> Array:
        """With the noise."""
        images = self.images(X)
        return self.exact(images).diagonal(images) + self.noise(X)

    def covariance(self, X: Data, n_jobs: int | None) -> Array:
        """With the noise."""
        images = self.images(X)
        gram = self.exact(images).gram(images, FLOAT64, n_jobs)
        np.fill_diagonal(gram, gram.diagonal() + self.noise(X))
        return gram
