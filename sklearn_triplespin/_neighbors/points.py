"""Stored points, and exact distances to them.

Both metrics are Euclidean inside: a cosine distance is half the squared distance between
unit vectors, which stays accurate for close points. "Squares" are such squared distances.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._backend import native_backend
from .._utils.arrays import (
    FLOAT64,
    NotFiniteError,
    batch_rows,
    csr_parts,
    dense_rows,
    float_type,
    spans,
)
from .._utils.state import read, read_array, require
from .._utils.typing import Array, Data, State

_LARGEST = 1e150


def _lengths(X: Data) -> Array:
    lengths = np.empty(X.shape[0])
    step = len(lengths) if sp.issparse(X) else batch_rows(4 * X.shape[1])
    with np.errstate(all="ignore"):
        for start, stop in spans(0, len(lengths), max(step, 1)):
            lengths[start:stop] = np.sqrt(row_squares(X[start:stop].astype(FLOAT64, copy=False)))
        for row in np.flatnonzero(lengths < 1 / _LARGEST):  # the squares underflowed
            values = X.data[X.indptr[row] : X.indptr[row + 1]] if sp.issparse(X) else X[row]
            lengths[row] = np.hypot.reduce(values.astype(FLOAT64), initial=0)
    if not (lengths < _LARGEST).all():
        if not np.isfinite(X.data if sp.issparse(X) else X).all():
            raise NotFiniteError
        raise ValueError(f"X has rows longer than the limit of {_LARGEST}. Scale it down.")
    return lengths


def row_squares(X: Data) -> Array:
    if sp.issparse(X):
        rows = np.repeat(np.arange(X.shape[0]), np.diff(X.indptr))
        return np.bincount(rows, X.data**2, X.shape[0])
    return np.einsum("ij,ij->i", X, X)


class Points(NamedTuple):
    # C-ordered floats, or canonical CSR.
    X: Data
    # For the cosine, 1 / length, and 0 for a zero row. Otherwise None.
    scales: Array | None

    @classmethod
    def copy_of(cls, X: Data, cosine: bool, sparse: bool) -> "Points":
        dtype = float_type(X)
        if not sparse:
            own = dense_rows(X, 0, X.shape[0], dtype)
            X = np.array(own, order="C", copy=None if own.flags.owndata else True)
        elif sp.issparse(X):
            X = sp.csr_array(csr_parts(X, 0, X.shape[0], dtype), X.shape, copy=True)
            X.sum_duplicates()
        else:
            X = sp.csr_array(dense_rows(X, 0, X.shape[0], dtype))
        lengths = _lengths(X)
        if not cosine:
            if 0 < lengths.max(initial=0) < 1 / _LARGEST:
                raise ValueError(f"All rows of X are shorter than {1 / _LARGEST}. Scale it up.")
            return cls(X, None)
        return cls(X, np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > 1e-300))

    @classmethod
    def from_state(cls, state: State, n_features: int, cosine: bool) -> "Points":
        values = read(state, "values", np.ndarray)
        require(values.ndim in (1, 2), "'values' has the wrong number of axes")
        if values.ndim == 2:
            X = read_array(state, "values", (len(values), n_features), float_type(values))
        else:
            indptr = read(state, "indptr", np.ndarray)
            require(indptr.ndim == 1 and indptr.size, "'indptr' is not a vector")
            kind = np.int32 if indptr.itemsize == 4 else np.int64
            parts = (
                read_array(state, "values", values.shape, float_type(values)),
                read_array(state, "indices", values.shape, kind),
                read_array(state, "indptr", indptr.shape, kind),
            )
            require(
                indptr[0] == 0 and indptr[-1] == len(values), "'indptr' does not match 'values'"
            )
            X = sp.csr_array(parts, (len(indptr) - 1, n_features))
        return cls(X, read_array(state, "scales", X.shape[:1], FLOAT64) if cosine else None)

    def to_state(self) -> State:
        X = self.X
        parts = (
            {"values": X.data, "indices": X.indices, "indptr": X.indptr}
            if self.sparse
            else {"values": X}
        )
        return parts if self.scales is None else parts | {"scales": self.scales}

    def check_contents(self) -> None:
        if self.sparse:
            indices = self.X.indices
            valid = not indices.size or 0 <= indices.min() <= indices.max() < self.X.shape[1]
            require(
                valid and (np.diff(self.X.indptr) >= 0).all(), "the sparse points are malformed"
            )

    @property
    def sparse(self) -> bool:
        return bool(sp.issparse(self.X))

    @property
    def size(self) -> int:
        return int(self.X.shape[0])

    def take(self, rows: Array | slice) -> "Points":
        return Points(self.X[rows], None if self.scales is None else self.scales[rows])

    def like(self, X: Data) -> "Points":
        """Other rows, with the same metric and storage."""
        return Points.copy_of(X, self.scales is not None, self.sparse)

    def join(self, other: "Points") -> "Points":
        """Both sets, in a float type that loses nothing."""
        if not other.size:
            return self
        X = sp.vstack([self.X, other.X], "csr") if self.sparse else np.vstack([self.X, other.X])
        if self.scales is None or other.scales is None:
            return Points(X, None)
        return Points(X, np.concatenate([self.scales, other.scales]))

    def scaled(self) -> Data:
        """The rows between which distances are Euclidean, in float64."""
        if not self.sparse:
            return (
                self.X.astype(FLOAT64, copy=False)
                if self.scales is None
                else self.X * self.scales[:, None]
            )
        data = self.X.data.astype(FLOAT64)
        if self.scales is not None:
            data *= np.repeat(self.scales, np.diff(self.X.indptr))
        return sp.csr_array((data, self.X.indices, self.X.indptr), self.X.shape)

    def squares(self, queries: "Points", rows: Array, columns: Array) -> Array:
        """From each query ``rows[i]`` to the point ``columns[i]``, by differences."""
        out, Q = np.empty(len(rows)), queries.scaled()
        native = None if self.sparse else native_backend()
        width = (
            self.X.nnz // max(self.size, 1) + Q.nnz // Q.shape[0] + 1 if self.sparse else Q.shape[1]
        )
        for low, high in spans(0, len(rows), max((2**25 if native else 2**17) // width, 1)):
            i, j = rows[low:high].astype(np.int64), columns[low:high].astype(np.int64)
            if native:
                native.kernels.pair_distances(
                    native.isa, self.X, self.scales, Q, i, j, out[low:high]
                )
            else:
                out[low:high] = row_squares(Q[i] - self.take(j).scaled())
        if self.scales is not None and queries.scales is not None:
            out[out < 1e-30] = 0  # the rounding of the scales
            # A zero row is at a right angle to every row but another zero row.
            out[(queries.scales[rows] == 0) != (self.scales[columns] == 0)] = 2
        return out

    def distances(self, squares: Array) -> Array:
        return np.sqrt(squares) if self.scales is None else np.minimum(squares / 2, 2)

    def square_of(self, distance: float) -> float:
        return distance * distance if self.scales is None else 2 * distance
