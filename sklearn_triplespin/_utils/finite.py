"""Finds NaN and infinity in results, which spares a first pass over the input."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.utils import assert_all_finite

from .arrays import NotFiniteError, is_dask
from .typing import Array, Data


class finite_results(NamedTuple):
    """A context that turns NotFiniteError into an error that says what is wrong with X."""

    estimator: Any
    X: Data

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if not isinstance(error, NotFiniteError):
            return
        X, name = self.X, None if self.estimator is None else type(self.estimator).__name__
        # Chunks have been checked where they lie.
        values = np.zeros(0) if is_dask(X) else X.data[: X.indptr[-1]] if sp.issparse(X) else X
        with np.errstate(all="ignore"):
            assert_all_finite(values, estimator_name=name, input_name="X")
        raise ValueError(
            f"Products with X ({X.dtype}) are not finite: its values are NaN, infinite "
            "or too large. Scale X down, or use float64."
        ) from None


def require_no_overflow(result: Array) -> Array:
    """``result``, or NotFiniteError."""
    if result.size and not (np.isfinite(result.min()) and np.isfinite(result.max())):
        raise NotFiniteError
    return result
