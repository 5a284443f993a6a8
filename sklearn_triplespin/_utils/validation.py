"""Checks of input data, with errors that name the cause and the remedy.

They also refuse the dates and strings that scikit-learn would convert to numbers in silence.
"""

import datetime
from collections.abc import Iterable
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.utils import assert_all_finite, check_array
from sklearn.utils.validation import validate_data

from .arrays import NotFiniteError, canonical_rows, float_type, is_dask, require_no_overflow
from .typing import Array, Data

FLOATS = [np.float64, np.float32]
# How pandas, Arrow and polars begin the names of column types.
_DATES = ("date", "time", "duration", "period", "interval", "month_day_nano")
_STRINGS: tuple[str, ...] = ("str", "large_str", "utf8", "categorical", "enum")
_STRINGS += ("binary", "large_binary", "fixed_size_binary", "|s")
_DATE_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)
_PLAIN_TYPES = (np.ndarray, sp.csr_array, sp.csr_matrix)


def refuse_values(what: str, held: str, dtype: object) -> None:
    raise ValueError(
        f"{what} holds {held} (dtype {dtype}), not numbers. Convert or encode them first."
    )


def check_objects(what: str, values: Array) -> None:
    for kind in set(map(type, values.flat)):
        if issubclass(kind, (str, bytes, *_DATE_TYPES)):
            refuse_values(
                what, "strings" if issubclass(kind, str | bytes) else "dates", kind.__name__
            )
        if hasattr(kind, "as_py"):  # Arrow's scalars
            scalars = [value for value in values.flat if type(value) is kind]
            for dtype in set(map(attrgetter("type"), scalars)):
                check_type(what, dtype)


def _value_type(dtype: Any) -> Any:
    """What a column holds, inside any dictionary, list, sparse or extension type."""
    for name in "pyarrow_dtype", "value_type", "storage_type", "inner":
        if hasattr(dtype, name):
            return _value_type(getattr(dtype, name))
    return dtype.subtype if str(dtype).startswith("Sparse[") else dtype


def check_type(what: str, dtype: Any) -> None:
    name = str(_value_type(dtype)).lower()
    if name.startswith(_DATES + _STRINGS):
        refuse_values(what, "dates" if name.startswith(_DATES) else "strings", dtype)


def check_column_types(columns: Iterable[Any], dtypes: list[Any]) -> None:
    for dtype, column in dict(zip(dtypes, columns, strict=True)).items():
        check_type(f"Column {column!r} of X", dtype)


def frame_dtype(X: Any) -> Any:
    """The ``dtype`` for ``check_array`` to convert a data frame to, once its columns pass."""
    dtypes = list(X.dtypes)
    check_column_types(X.columns, dtypes)
    names = {dtype: str(dtype).lower() for dtype in set(dtypes)}
    if not is_dask(X) and {"object", "category"} & set(names.values()):
        for column, dtype in zip(X.columns, dtypes, strict=True):
            if names[dtype] in ("object", "category"):
                values = np.asarray(getattr(dtype, "categories", X[column]), object)
                check_objects(f"Column {column!r} of X", values)
    if names and set(names.values()) <= {"float32", "float[pyarrow]"}:
        return np.float32
    plain = len(names) == 1 and isinstance(dtypes[0], np.dtype)
    return None if plain and dtypes[0].kind in "iuf" else FLOATS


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


class finite_results(NamedTuple):
    """A context that turns NotFiniteError into an error that says what is wrong with X.

    Finding NaN and infinity in the results spares a first pass over the input.
    """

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


def clean_rows(estimator: Any, X: Data) -> Data:
    """X, known to be finite. Sparse rows are copied, since norms need each entry stored once."""
    if not isinstance(X, np.ndarray):
        X = canonical_rows(X, 0, X.shape[0], float_type(X))
    with finite_results(estimator, X):
        require_no_overflow(X if isinstance(X, np.ndarray) else X.data)
    return X
