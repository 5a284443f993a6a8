"""Checks of input data, with errors that name the cause and the remedy."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from .arrays import is_dask
from .columns import (
    FLOATS,
    check_column_types,
    check_objects,
    check_type,
    frame_dtype,
    refuse_values,
)
from .sparse import check_sparse_indices
from .typing import Array, Data

_PLAIN_TYPES = (np.ndarray, sp.csr_array, sp.csr_matrix)


def refuse_dask(X: Any) -> None:
    if is_dask(X):
        raise TypeError(
            "This method cannot take a Dask object without loading it whole. If it fits "
            "in memory, call its compute() first."
        )


def _prepared(X: Any, finite: bool) -> tuple[Any, dict[str, Any]]:
    """X and the options for ``check_array``, unless that would convert it wrongly."""
    refuse_dask(X)
    dtype: Any = FLOATS
    if isinstance(X, list | tuple):
        X = np.asarray(X)
    if type(X) is np.ndarray and X.dtype == object:
        check_objects("X", X)
        try:
            X = X.astype(np.float64)
        except OverflowError:
            raise ValueError("X holds a value too large for float64.") from None
    sparse = sp.issparse(X)
    if sparse and X.ndim == 2:
        check_sparse_indices(X)
    if sparse or isinstance(X, np.ndarray):
        if X.dtype.kind in "USTMmV":
            refuse_values("X", "strings" if X.dtype.kind in "UST" else "dates or records", X.dtype)
        if isinstance(X, np.ma.MaskedArray) and np.ma.is_masked(X):
            raise ValueError("X has masked values. Impute or drop them first.")
        if X.dtype.kind in "biuf":
            dtype = None  # the core converts a few rows at a time
    elif hasattr(X, "columns") and hasattr(X, "dtypes"):
        dtype = frame_dtype(X)
    elif hasattr(X, "column_names") and hasattr(X, "schema"):  # Arrow's tables and batches
        check_column_types(X.column_names, X.schema.types)
    elif hasattr(X, "dtype"):  # xarray's arrays, and polars' series of arrays
        check_type("X", X.dtype)
    return X, {"accept_sparse": "csr", "dtype": dtype, "ensure_all_finite": finite}


def _is_plain(X: Any) -> bool:
    """Whether X needs no conversion. scikit-learn takes longer to see that than a row takes."""
    return type(X) in _PLAIN_TYPES and X.ndim == 2 and 0 not in X.shape and X.dtype.kind in "biuf"


def _checked_plain(X: Data) -> Data:
    if type(X) is not np.ndarray:
        check_sparse_indices(X)
    return X


def check_input(estimator: Any, X: Any, *, reset: bool, finite: bool = True) -> Data:
    """X as a numeric 2-D array or CSR matrix, recorded in or checked against the model.

    With ``finite=False`` the caller finds NaN and infinity, under ``finite_results``.
    """
    if (
        not (reset or finite)
        and _is_plain(X)
        and X.shape[1] == estimator.n_features_in_
        and not hasattr(estimator, "feature_names_in_")
    ):
        return _checked_plain(X)
    X, options = _prepared(X, finite)
    return validate_data(estimator, X, reset=reset, **options)


def check_labelled_input(estimator: Any, X: Any, y: Any) -> tuple[Data, Array]:
    """X and y for ``fit``. The caller finds NaN and infinity in X, under ``finite_results``."""
    if _is_plain(X) and type(y) is np.ndarray and y.shape == X.shape[:1] and y.dtype.kind in "biu":
        estimator.__dict__.pop("feature_names_in_", None)
        estimator.n_features_in_ = X.shape[1]
        return _checked_plain(X), y
    X, options = _prepared(X, False)
    return validate_data(estimator, X, y, **options)


def check_numeric_input(estimator: Any, X: Any, y: Any) -> tuple[Data, Array]:
    """The same for a regressor, whose y becomes float64 of one axis or two."""
    refuse_dask(y)
    X, options = _prepared(X, False)
    X, y = validate_data(estimator, X, y, multi_output=True, y_numeric=True, **options)
    if y.dtype.kind not in "biuf":
        refuse_values("y", "strings or dates", y.dtype)
    return X, np.asarray(y.toarray() if sp.issparse(y) else y, np.float64)


def check_matrix(X: Any, name: str = "X", *, finite: bool = True) -> Data:
    """A numeric 2-D array or CSR matrix, from an argument that is no estimator's input."""
    X, options = _prepared(X, finite)
    return check_array(X, input_name=name, **options)


def check_transformed(X: Any, width: int) -> Data:
    """The checked input of ``inverse_transform``."""
    X = check_matrix(X)
    if X.shape[1] != width:
        raise ValueError(
            f"X has {X.shape[1]} features, but inverse_transform is expecting "
            f"the {width} columns that transform returns."
        )
    return X
