"""``gamma="scale"``: 1 over a typical distance from the mean, for each kind of distance."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._utils.arrays import FLOAT64, batch_rows, canonical_rows, spans
from .._utils.typing import Array, Data

# ``reduce(summarise, merge)`` is ``summarise(X)``, or the merged summaries of X's chunks.
# It may pass the rows' weights as a second argument.
Reduce = Callable[[Callable[..., Any], Callable[[Any, Any], Any]], Any]
# A Fortran-ordered X is read a column at a time, if it has fewer rows than this.
_LONGEST_COLUMN = 2**20


def _stored_values(X: Data) -> Iterator[Array]:
    """All stored entries, duplicates summed, as fresh float64 batches."""
    n_rows = X.shape[0]
    if not sp.issparse(X):
        X = X.T if X.flags.f_contiguous and n_rows < _LONGEST_COLUMN else X
        for start, stop in spans(0, len(X), batch_rows(8 * X.shape[1])):
            yield X[start:stop].astype(np.float64).ravel(order="K")
        return
    for start, stop in spans(0, n_rows, 4 * batch_rows(8 * X.nnz // n_rows + 8)):
        batch = canonical_rows(X, start, stop, FLOAT64)
        if batch.nnz:
            yield batch.data


def _weighted_sum(X: Data, weights: Array, f: Callable[[Array], Array]) -> np.float64:
    """The sum of f over all entries of X, each times its row's weight."""
    (n, d), total, sparse = X.shape, np.float64(0), sp.issparse(X)
    for start, stop in spans(0, n, batch_rows(8 * (X.nnz // n + 1 if sparse else d))):
        if sparse:
            rows = canonical_rows(X, start, stop, FLOAT64)
            rows.data = f(rows.data)
            sums = rows.sum(axis=1) + (d - np.diff(rows.indptr)) * f(np.zeros(1))
        else:
            sums = f(X[start:stop].astype(np.float64)).sum(axis=1)
        total += weights[start:stop] @ sums
    return total


def _absolute_deviation(X: Data, weights: Array | None = None, *, centre: float) -> float:
    """The sum of ``abs(X - centre)`` over all entries."""
    weights = np.ones(X.shape[0]) if weights is None else weights
    return float(_weighted_sum(X, weights, lambda values: np.abs(values - centre)))


class EntryMoments(NamedTuple):
    """Of all entries. Parts are centred on their own, so an offset costs no accuracy."""

    size: float
    mean: np.float64
    squares: np.float64
    varies: bool

    @classmethod
    def of(cls, X: Data, weights: Array | None = None) -> "EntryMoments":
        """With ``weights``, each row counts so many times."""
        if weights is None or (weights == 1).all():
            return cls._of_rows(X)
        if not weights.any():
            return cls(0, np.float64(0), np.float64(0), False)
        kept = np.flatnonzero(weights)
        X, weights = (X, weights) if len(kept) == len(weights) else (X[kept], weights[kept])
        plain, size = cls._of_rows(X), weights.sum() * X.shape[1]
        mean = plain.mean + _weighted_sum(X, weights, lambda values: values - plain.mean) / size
        squares = _weighted_sum(X, weights, lambda values: (values - mean) ** 2)
        return cls(size, mean, squares, plain.varies)

    @classmethod
    def _of_rows(cls, X: Data) -> "EntryMoments":
        parts, zero = [], np.float64(0)
        with np.errstate(all="ignore"):
            for values in _stored_values(X):
                origin = values[0]  # makes constant data exactly zero
                values -= origin
                varies, offset = bool(values.any()), values.mean()
                values -= offset
                parts.append(
                    cls(values.size, origin + offset, np.square(values, out=values).sum(), varies)
                )
        if zeros := X.shape[0] * X.shape[1] - sum(part.size for part in parts):
            parts.append(cls(zeros, zero, zero, False))
        return functools.reduce(cls.merge, parts)

    def merge(self, other: "EntryMoments") -> "EntryMoments":
        if not (self.size and other.size):
            return self if self.size else other
        size = self.size + other.size
        with np.errstate(all="ignore"):
            shift = other.mean - self.mean
            squares = self.squares + other.squares + shift**2 * (self.size * other.size / size)
            mean = self.mean + shift * (other.size / size)
        return EntryMoments(size, mean, squares, self.varies or other.varies or bool(shift))

    def gamma(self, n_features: int) -> float:
        """1 / (n_features X.var()), or 1 for constant X."""
        with np.errstate(all="ignore"):
            gamma = self.size / n_features / self.squares if self.varies else 1.0
        if not 0 < gamma < np.inf:
            raise ValueError(
                "gamma='scale' is out of float64's range, because the values of X are "
                "too large or too small. Rescale X."
            )
        return float(gamma)


def squared_euclidean_gamma(reduce: Reduce, n_features: int) -> float:
    return float(reduce(EntryMoments.of, EntryMoments.merge).gamma(n_features))


def manhattan_gamma(reduce: Reduce, n_features: int) -> float:
    """By the absolute deviation: the standard one far overstates distances of sparse rows."""
    moments = reduce(EntryMoments.of, EntryMoments.merge)
    gamma = moments.gamma(n_features)  # which also refuses values out of range
    if moments.varies:
        deviation = functools.partial(_absolute_deviation, centre=moments.mean)
        gamma = moments.size / n_features / reduce(deviation, operator.add)
    return float(gamma)
