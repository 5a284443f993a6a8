"""``gamma="scale"``."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from .._structured.rows import batch_rows, csr_parts, spans
from .._typing import Array, Data


def _stored_values(X: Data) -> Iterator[Array]:
    """All stored entries, duplicates summed, as fresh float64 batches."""
    n_rows, n_features = X.shape
    if not sp.issparse(X):
        X = X.T if X.flags.f_contiguous and n_rows < 2**20 else X
        for start, stop in spans(0, len(X), batch_rows(8 * X.shape[1])):
            yield X[start:stop].astype(np.float64).ravel(order="K")
        return
    for start, stop in spans(0, n_rows, 4 * batch_rows(8 * X.nnz // n_rows + 8)):
        parts = csr_parts(X, start, stop, np.dtype(np.float64))
        batch = sp.csr_array(parts, shape=(stop - start, n_features), copy=True)
        batch.sum_duplicates()
        if batch.nnz:
            yield batch.data


def scale_gamma(X: Data) -> float:
    """1 / (n_features X.var()), or 1 for constant X.

    Each batch is centred on its own and merged, so that an offset costs no accuracy.
    """
    size = X.shape[0] * X.shape[1]
    count, mean, squares, varies = 0, np.float64(0), np.float64(0), False

    def merge(n: int, batch_mean: float, batch_squares: float) -> None:
        nonlocal count, mean, squares, varies
        shift = batch_mean - mean
        if count:
            varies = varies or bool(shift)
            squares += shift**2 * (count * n / (count + n))
        count += n
        mean += shift * (n / count)
        squares += batch_squares

    with np.errstate(all="ignore"):
        for values in _stored_values(X):
            origin = values[0]  # makes constant data exactly zero
            values -= origin
            varies = varies or bool(values.any())
            offset = values.mean()
            values -= offset
            merge(values.size, origin + offset, np.square(values, out=values).sum())
        if count < size:
            merge(size - count, 0.0, 0.0)
        gamma = X.shape[0] / squares if varies else 1.0
    if not 0 < gamma < np.inf:
        raise ValueError(
            "gamma='scale' is out of float64's range, because the values of X are too "
            "large or too small. Rescale X."
        )
    return float(gamma)
