"""The columns of the design matrix [X - centre, 1]."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._utils.typing import Array, Data, DType

# A column is centred if its median is so many times its range.
_FAR_RANGES = 8


class Columns(NamedTuple):
    """Coefficients have a row for each score and ``width`` columns, the intercept last."""

    n_features: int
    intercept: bool
    centre: Array | None = None

    @property
    def width(self) -> int:
        return self.n_features + self.intercept

    def centred(self, raw: Array) -> Array:
        """Coefficients of the design, from those of [X, 1]."""
        W = np.array(raw[:, : self.width], np.float64)
        if self.centre is not None:
            W[:, -1] += W[:, :-1] @ self.centre
        return W

    def uncentred_gradient(self, G: Array) -> Array:
        """By the coefficients of [X, 1], from that by the design's."""
        return G if self.centre is None else G + G[:, -1:] * np.append(self.centre, 0)

    def uncentred(self, W: Array, dtype: DType) -> Array:
        """The inverse of ``centred``. The intercept makes up for the rounding of the rest."""
        raw = np.zeros((len(W), self.n_features + 1), dtype)
        raw[:, : self.width] = W
        if self.centre is not None:
            raw[:, -1] = W[:, -1] - raw[:, :-1] @ self.centre
        return raw


def find_centre(sample: Data) -> Array | None:
    """The median of each column that lies far from 0 for its spread, and else 0.

    A median is one of the values, so a constant column becomes exactly zero. Of sparse
    columns only the full ones are centred, so X stays sparse.
    """
    n, centre, full = sample.shape[0], np.zeros(sample.shape[1]), np.arange(sample.shape[1])
    if sp.issparse(sample):
        full = np.flatnonzero(np.bincount(sample.indices) >= n)
        sample = sample[:, full].toarray()
    least, most = sample.min(axis=0).astype(float), sample.max(axis=0).astype(float)
    limits = _FAR_RANGES * (most - least)
    maybe = np.flatnonzero(np.maximum(most, -least) > limits)  # only these need sorting
    median = np.sort(sample[:, maybe].astype(float), axis=0)[n // 2]
    far = np.abs(median) > limits[maybe]
    centre[full[maybe]] = np.where(far, median, 0)
    return centre if far.any() else None
