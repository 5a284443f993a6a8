"""Checks of data and results, with errors that name the cause and the remedy."""

import datetime
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from operator import attrgetter
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn import get_config
from sklearn.utils import assert_all_finite, check_array
from sklearn.utils.validation import validate_data

from .arrays import NotFiniteError, aligned
from .typing import Array, Data, DType

MAX_OUTPUT_ENTRIES = 2**37
_FLOATS = [np.float64, np.float32]
# How pandas, Arrow and polars begin the names of column types.
_DATES = ("date", "time", "duration", "period", "interval", "month_day_nano")
_STRINGS: tuple[str, ...] = ("str", "large_str", "utf8", "categorical", "enum")
_STRINGS += ("binary", "large_binary", "fixed_size_binary", "|s")
_DATE_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


def _check_sparse_indices(X: Data) -> None:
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


def is_dask(X: Any) -> bool:
    if not hasattr(type(X), "__dask_graph__"):
        return False
    # xarray's types have the method whatever they hold. Dask's own may take long over it.
    return type(X).__module__.startswith("dask") or X.__dask_graph__() is not None


def refuse_dask(X: Any) -> None:
    if is_dask(X):
        raise TypeError(
            "This method cannot take a Dask object without loading it whole. If it fits "
            "in memory, call its compute() first."
        )


def _refuse(what: str, held: str, dtype: object) -> None:
    raise ValueError(
        f"{what} holds {held} (dtype {dtype}), not numbers. Convert or encode them first."
    )


def _check_objects(what: str, values: Array) -> None:
    for kind in set(map(type, values.flat)):
        if issubclass(kind, (str, bytes, *_DATE_TYPES)):
            _refuse(what, "strings" if issubclass(kind, str | bytes) else "dates", kind.__name__)
        if hasattr(kind, "as_py"):  # Arrow's scalars
            scalars = [value for value in values.flat if type(value) is kind]
            for dtype in set(map(attrgetter("type"), scalars)):
                _check_type(what, dtype)


def _value_type(dtype: Any) -> Any:
    """What a column holds, inside any dictionary, list, sparse or extension type."""
    for name in "pyarrow_dtype", "value_type", "storage_type", "inner":
        if hasattr(dtype, name):
            return _value_type(getattr(dtype, name))
    return dtype.subtype if str(dtype).startswith("Sparse[") else dtype


def _check_type(what: str, dtype: Any) -> None:
    name = str(_value_type(dtype)).lower()
    if name.startswith(_DATES + _STRINGS):
        _refuse(what, "dates" if name.startswith(_DATES) else "strings", dtype)


def _check_column_types(columns: Iterable[Any], dtypes: list[Any]) -> None:
    for dtype, column in dict(zip(dtypes, columns, strict=True)).items():
        _check_type(f"Column {column!r} of X", dtype)


def frame_dtype(X: Any) -> Any:
    dtypes = list(X.dtypes)
    _check_column_types(X.columns, dtypes)
    names = {dtype: str(dtype).lower() for dtype in set(dtypes)}
    if not is_dask(X) and {"object", "category"} & set(names.values()):
        for column, dtype in zip(X.columns, dtypes, strict=True):
            if names[dtype] in ("object", "category"):
                values = np.asarray(getattr(dtype, "categories", X[column]), object)
                _check_objects(f"Column {column!r} of X", values)
    if names and set(names.values()) <= {"float32", "float[pyarrow]"}:
        return np.float32
    plain = len(names) == 1 and isinstance(dtypes[0], np.dtype)
    return None if plain and dtypes[0].kind in "iuf" else _FLOATS


def _prepared(X: Any, finite: bool) -> tuple[Any, dict[str, Any]]:
    """Refuse what scikit-learn would convert in silence, and say how to convert."""
    refuse_dask(X)
    dtype: Any = _FLOATS
    if isinstance(X, list | tuple):
        X = np.asarray(X)
    if type(X) is np.ndarray and X.dtype == object:
        _check_objects("X", X)
        try:
            X = X.astype(np.float64)
        except OverflowError:
            raise ValueError("X holds a value too large for float64.") from None
    sparse = sp.issparse(X)
    if sparse and X.ndim == 2:
        _check_sparse_indices(X)
    if sparse or isinstance(X, np.ndarray):
        if X.dtype.kind in "USTMmV":
            _refuse("X", "strings" if X.dtype.kind in "UST" else "dates or records", X.dtype)
        if isinstance(X, np.ma.MaskedArray) and np.ma.is_masked(X):
            raise ValueError("X has masked values. Impute or drop them first.")
        if X.dtype.kind in "biuf":
            dtype = None  # the core converts a few rows at a time
    elif hasattr(X, "columns") and hasattr(X, "dtypes"):
        dtype = frame_dtype(X)
    elif hasattr(X, "column_names") and hasattr(X, "schema"):  # Arrow's tables and batches
        _check_column_types(X.column_names, X.schema.types)
    elif hasattr(X, "dtype"):  # xarray's arrays, and polars' series of arrays
        _check_type("X", X.dtype)
    return X, {"accept_sparse": "csr", "dtype": dtype, "ensure_all_finite": finite}


def _is_plain(X: Any) -> bool:
    """scikit-learn takes longer to pass such an array than we take for a small job."""
    return type(X) is np.ndarray and X.ndim == 2 and X.size > 0 and X.dtype.kind in "biuf"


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
        return X
    X, options = _prepared(X, finite)
    return validate_data(estimator, X, reset=reset, **options)


def check_labelled_input(estimator: Any, X: Any, y: Any) -> tuple[Data, Array]:
    """For ``fit``. The caller finds NaN and infinity in X, under ``finite_results``."""
    if _is_plain(X) and type(y) is np.ndarray and y.shape == X.shape[:1] and y.dtype.kind in "biu":
        estimator.__dict__.pop("feature_names_in_", None)
        estimator.n_features_in_ = X.shape[1]
        return X, y
    X, options = _prepared(X, False)
    return validate_data(estimator, X, y, **options)


def check_matrix(X: Any, name: str = "X", *, finite: bool = True) -> Data:
    """The same for an array that is not the estimator's input."""
    X, options = _prepared(X, finite)
    return check_array(X, input_name=name, **options)


def check_transformed(X: Any, width: int) -> Data:
    """The input of ``inverse_transform``."""
    X = check_matrix(X)
    if X.shape[1] != width:
        raise ValueError(
            f"X has {X.shape[1]} features, but inverse_transform is expecting "
            f"the {width} columns that transform returns."
        )
    return X


@contextmanager
def finite_results(estimator: Any, X: Data) -> Iterator[None]:
    """Explain a result that was not finite, which spares a first pass over X."""
    try:
        yield
    except NotFiniteError:
        name = None if estimator is None else type(estimator).__name__
        # Chunks have been checked where they lie.
        values = np.zeros(0) if is_dask(X) else X.data[: X.indptr[-1]] if sp.issparse(X) else X
        with np.errstate(all="ignore"):
            assert_all_finite(values, estimator_name=name, input_name="X")
        raise ValueError(
            f"Products with X ({X.dtype}) are not finite: its values are NaN, infinite "
            "or too large. Scale X down, or use float64."
        ) from None


def check_output_size(n_rows: int, width: int, name: str = "n_components") -> None:
    if n_rows * width > MAX_OUTPUT_ENTRIES:
        raise ValueError(
            f"An output of {n_rows} rows at {name}={width} is above the limit of "
            f"{MAX_OUTPUT_ENTRIES} entries. Lower {name}, or pass fewer rows at a time."
        )


def allocate(n_rows: int, width: int, dtype: DType, name: str = "n_components") -> Array:
    check_output_size(n_rows, width, name)
    return (aligned if n_rows * width > 2**18 else np.empty)((n_rows, width), dtype)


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


def require_no_overflow(result: Array) -> Array:
    if result.size and not (np.isfinite(result.min()) and np.isfinite(result.max())):
        raise NotFiniteError
    return result
