"""Refuses the dates and strings that scikit-learn would convert to numbers in silence."""

import datetime
from collections.abc import Iterable
from operator import attrgetter
from typing import Any

import numpy as np

from .arrays import is_dask
from .typing import Array

FLOATS = [np.float64, np.float32]
# How pandas, Arrow and polars begin the names of column types.
_DATES = ("date", "time", "duration", "period", "interval", "month_day_nano")
_STRINGS: tuple[str, ...] = ("str", "large_str", "utf8", "categorical", "enum")
_STRINGS += ("binary", "large_binary", "fixed_size_binary", "|s")
_DATE_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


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
