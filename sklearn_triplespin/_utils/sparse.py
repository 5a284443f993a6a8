"""The index arrays of sparse input and output."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn import get_config

from .typing import Array, Data


def check_sparse_indices(X: Data) -> None:
    """SciPy trusts these arrays, and goes out of bounds if they are wrong."""

    def within(indices: Array, size: int) -> bool:
        return indices.dtype.kind == "i" and (
            indices.size == 0 or bool(indices.min() >= 0 and indices.max() < size)
        )

    if X.format == "coo":
        valid = X.row.shape == X.col.shape == X.data.shape
        valid = valid and within(X.row, X.shape[0]) and within(X.col, X.shape[1])
    elif X.format in ("csr", "csc", "bsr"):
        major, minor = X.shape[::-1] if X.format == "csc" else X.shape
        if X.format == "bsr":
            major, minor = major // X.blocksize[0], minor // X.blocksize[1]
        indptr = X.indptr
        valid = (
            indptr.shape == (major + 1,)
            and X.indices.ndim == 1
            and X.data.ndim == (3 if X.format == "bsr" else 1)
            and within(indptr, min(len(X.indices), len(X.data)) + 1)
            and indptr[0] == 0
            and (indptr[1:] >= indptr[:-1]).all()
            and within(X.indices[: indptr[-1]], minor)
        )
    else:
        return
    if not valid:
        raise ValueError(
            "The sparse input is malformed: its index arrays do not fit its shape "
            f"{X.shape} and its data. Rebuild it; X.check_format() may say more."
        )


def with_small_indices(X: Data) -> Data:
    """A CSR matrix with 32-bit indices where they fit: much of scikit-learn takes no others."""
    if max(*X.shape, X.nnz) > np.iinfo(np.int32).max:
        return X
    indices, indptr = (part.astype(np.int32, copy=False) for part in (X.indices, X.indptr))
    return type(X)((X.data, indices, indptr), X.shape)


def sparse_output(*arguments: Any) -> Data:
    """A CSR matrix, or array if scikit-learn is configured for those."""
    arrays = get_config().get("sparse_interface") == "sparray"
    return with_small_indices((sp.csr_array if arrays else sp.csr_matrix)(*arguments))
