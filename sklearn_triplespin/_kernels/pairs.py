"""What kernels are functions of: distances, products and angles between two sets of rows."""

from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn.metrics import pairwise
from sklearn.preprocessing import normalize
from sklearn.utils import check_array

from .._utils.arrays import FLOAT32, FLOAT64, batch_rows, spans, with_small_indices
from .._utils.typing import Array, Data
from .maps import RowMap

# An array, or a tensor of an ONNX graph. Both take arithmetic and NumPy's elementwise functions.
Values: TypeAlias = Any

# A squared distance that comes from a product loses about epsilon times the rows' squared
# distance from their centre. Up to these values of that, in length scales, a kernel is right to
# about 1e-5 and 1e-11. A row beyond is far, and needs differences.
FAR_SQUARE = {FLOAT32: 80.0, FLOAT64: 4e4}
# Lengths within this factor of 1 have squares and products far from the limits of float64.
_WIDEST_LENGTH = 1e100
# Up to this cosine, an angle from it loses at most 100 roundings.
_LARGEST_COSINE = 1 - 5e-5
# Up to this share of such pairs, gathering them costs less than the chords of all.
_FEW_ALIGNED = 1 / 8


class Distance(Enum):
    """Each grows in proportion to the rows. The values are SciPy's names, where it has one."""

    EUCLIDEAN = "euclidean"
    MANHATTAN = "cityblock"
    # The sum of (x - y)^2 / (x + y), for rows of 0 or more. It takes one scale for all features.
    CHI_SQUARED = "chi2"


class Pairs(Protocol):
    """Each method gives a new matrix, with an entry for each row x of one set and y of another.

    ``scales`` multiply the rows first. They and frequencies are a number, or one for each feature.
    """

    def constant(self, value: float) -> Values: ...

    def squared_distances(self, scales: Array | float) -> Values:
        """Euclidean, and right to a small absolute error."""

    def distances(self, scales: Array | float, metric: Distance) -> Values:
        """Right to a small relative error."""

    def products(self, scale: float) -> Values:
        """scale x.y."""

    def lengths(self) -> Values:
        """|x| |y|."""

    def angles(self) -> Values:
        """A zero row is at a right angle to any row."""

    def cosines(self) -> Values:
        """Of the angles."""

    def damped_cosines(self, scales: Array | float, damping: float) -> Values:
        """x.y / sqrt((damping + x.x) (damping + y.y))."""

    def phases(self, frequency: Array) -> Values:
        """frequency.(x - y)."""

    def envelopes(self, frequency: Array) -> Values:
        """cos(frequency.x) cos(frequency.y)."""

    def call(self, function: Callable[[Array, Array], Array]) -> Values:
        """A Python function of both sets of rows."""

    def mapped(self, row_map: RowMap) -> "Pairs":
        """The pairs of the rows' images."""


def _lengths(X: Array) -> Array:
    with np.errstate(all="ignore"):
        lengths = np.sqrt(np.einsum("ij,ij->i", X, X))
    if (extreme := ~((lengths > 1 / _WIDEST_LENGTH) & (lengths < _WIDEST_LENGTH))).any():
        lengths[extreme] = np.hypot.reduce(X[extreme], axis=1, initial=0)
    return lengths


def polar(X: Array) -> tuple[Array, Array]:
    """Lengths and directions. A zero row has the direction 0."""
    lengths = _lengths(X)
    return lengths, X / np.where(lengths > 0, lengths, 1)[:, None]


def sparse_directions(X: Data) -> Data:
    rows = sp.csr_matrix(X, copy=True)
    rows.sum_duplicates()
    return normalize(rows, copy=False)


class ArrayPairs(NamedTuple):
    """Pairs of float64 rows. Only distances, products, cosines and maps take sparse ones."""

    X: Data
    Y: Data

    def constant(self, value: float) -> Array:
        return np.full((self.X.shape[0], self.Y.shape[0]), value)

    def _scipy_distances(self, scales: Array | float, metric: str) -> Array:
        if not any(map(sp.issparse, self)):
            return cdist(self.X * scales, self.Y * scales, metric)
        U, V = (with_small_indices(sp.csr_matrix(sp.csr_array(Z) * scales)) for Z in self)
        if metric == "sqeuclidean":
            return pairwise.euclidean_distances(U, V, squared=True)
        return pairwise.pairwise_distances(U, V, metric=metric)

    def squared_distances(self, scales: Array | float) -> Array:
        return self._scipy_distances(scales, "sqeuclidean")

    def distances(self, scales: Array | float, metric: Distance) -> Array:
        if metric is Distance.CHI_SQUARED:
            X, Y = map(check_array, self)  # which says that they must be dense
            return -scales * pairwise.additive_chi2_kernel(X, Y)
        return self._scipy_distances(scales, metric.value)

    def products(self, scale: float) -> Array:
        products = (self.X if scale == 1 else scale * self.X) @ self.Y.T
        return products.toarray() if sp.issparse(products) else products

    def lengths(self) -> Array:
        return np.outer(*map(_lengths, self))

    def angles(self) -> Array:
        """The arccosine would lose half the digits of rows that nearly share a line."""
        U, V = (polar(Z)[1] for Z in self)
        cosines = U @ V.T
        aligned = (cosines > _LARGEST_COSINE) | (cosines < -_LARGEST_COSINE)
        with np.errstate(invalid="ignore"):  # those beyond 1 are aligned
            angles = np.arccos(cosines, out=cosines)
        if np.count_nonzero(aligned) > _FEW_ALIGNED * aligned.size:
            return np.where(aligned, 2 * np.arctan2(cdist(U, V), cdist(U, -V)), angles)
        if aligned.any():
            rows, columns = np.divmod(np.flatnonzero(aligned), aligned.shape[1])
            for start, stop in spans(0, len(rows), batch_rows(U[0].nbytes)):
                i, j = rows[start:stop], columns[start:stop]
                chords = (np.linalg.norm(Z, axis=1) for Z in (U[i] - V[j], U[i] + V[j]))
                angles[i, j] = 2 * np.arctan2(*chords)
        return angles

    def cosines(self) -> Array:
        if any(map(sp.issparse, self)):
            return ArrayPairs(*map(sparse_directions, self)).products(1)
        return polar(self.X)[1] @ polar(self.Y)[1].T

    def damped_cosines(self, scales: Array | float, damping: float) -> Array:
        scaled = (Z * scales for Z in self)
        U, V = (Z / np.hypot(damping**0.5, _lengths(Z))[:, None] for Z in scaled)
        return U @ V.T

    def phases(self, frequency: Array) -> Array:
        return np.subtract.outer(*((Z * frequency).sum(axis=1) for Z in self))

    def envelopes(self, frequency: Array) -> Array:
        return np.outer(*(np.cos((Z * frequency).sum(axis=1)) for Z in self))

    def call(self, function: Callable[[Array, Array], Array]) -> Array:
        return np.array(function(self.X, self.Y), np.float64)  # the function may keep its result

    def mapped(self, row_map: RowMap) -> "ArrayPairs":
        U = row_map.image(self.X)
        return ArrayPairs(U, U if self.Y is self.X else row_map.image(self.Y))
