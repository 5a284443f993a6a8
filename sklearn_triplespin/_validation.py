"""Checks of parameters and data, with errors that name the cause and the remedy."""

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils import assert_all_finite, check_array
from sklearn.utils.validation import validate_data

from ._structured import NotFiniteError, aligned
from ._typing import Array, Data, DType

MAX_OUTPUT_ENTRIES = 2**37
_FLOATS = [np.float64, np.float32]


def check_int(value: Any, name: str, low: int, high: float = math.inf) -> int:
    limits = f"at least {low}" if high == math.inf else f"from {low} to {high}"
    message = f"{name} must be an int, {limits}; got {value!r}."
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise (ValueError if isinstance(value, str) else TypeError)(message)
    if not low <= int(value) <= high:
        raise ValueError(message)
    return int(value)


def check_real(
    value: Any, name: str, low: float, high: float = math.inf, *, ends: str = "[)"
) -> float:
    """A number in the interval whose brackets are ``ends``."""
    message = (
        f"{name} must be a number in {ends[0]}{low}, {high}{ends[1]}; got {value!r}."
    )
    if isinstance(value, bool) or not isinstance(value, Real):
        raise (ValueError if isinstance(value, str) else TypeError)(message)
    try:
        number = float(value)
    except OverflowError:
        raise ValueError(message) from None
    on_an_end = (number == low and ends[0] == "[") or (
        number == high and ends[1] == "]"
    )
    if not (low < number < high or on_an_end):
        raise ValueError(message)
    return number


def check_bool(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_choice(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {tuple(choices)}; got {value!r}.")
    return str(value)


def check_n_jobs(n_jobs: Any) -> int | None:
    if n_jobs is None:
        return None
    message = f"n_jobs must be None or an int other than 0; got {n_jobs!r}."
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral):
        raise TypeError(message)
    if n_jobs == 0:
        raise ValueError(message)
    return int(n_jobs)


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


def _array_options(X: Any, finite: bool) -> dict[str, Any]:
    """Refuse what scikit-learn would convert in silence, and say how to convert."""
    dtype: Any = _FLOATS
    sparse = sp.issparse(X)
    if sparse and X.ndim == 2:
        _check_sparse_indices(X)
    if sparse or isinstance(X, np.ndarray):
        if X.dtype.kind in "USTMmV":
            held = "strings" if X.dtype.kind in "UST" else "dates or records"
            raise ValueError(
                f"X holds {held} (dtype {X.dtype}), not numbers. Convert or encode "
                "them first."
            )
        if isinstance(X, np.ma.MaskedArray) and np.ma.is_masked(X):
            raise ValueError("X has masked values. Impute or drop them first.")
        if X.dtype.kind in "biuf":
            dtype = None  # the core converts a few rows at a time
    return {"accept_sparse": "csr", "dtype": dtype, "ensure_all_finite": finite}


def check_input(estimator: Any, X: Any, *, reset: bool, finite: bool = True) -> Data:
    """X as a numeric 2-D array or CSR matrix, recorded in or checked against the model.

    With ``finite=False`` the caller finds NaN and infinity, under ``finite_results``.
    """
    # scikit-learn takes far longer to pass such an array than we take for one row.
    if (
        not (reset or finite)
        and type(X) is np.ndarray
        and X.dtype.kind in "biuf"
        and X.shape[1:] == (estimator.n_features_in_,)
        and len(X)
        and not hasattr(estimator, "feature_names_in_")
    ):
        return X
    return validate_data(estimator, X, reset=reset, **_array_options(X, finite))


def check_matrix(X: Any, name: str = "X") -> Data:
    """The same for an array that is not the estimator's input."""
    return check_array(X, input_name=name, **_array_options(X, True))


@contextmanager
def finite_results(estimator: Any, X: Data) -> Iterator[None]:
    """Explain a result that was not finite, which spares a first pass over X."""
    try:
        yield
    except NotFiniteError:
        values = X.data[: X.indptr[-1]] if sp.issparse(X) else X
        with np.errstate(all="ignore"):
            assert_all_finite(
                values, estimator_name=type(estimator).__name__, input_name="X"
            )
        raise ValueError(
            f"The projections of X are not finite in {X.dtype}: its values are NaN, "
            "infinite or too large. Scale X down, or use float64."
        ) from None


def allocate(
    n_rows: int, width: int, dtype: DType, name: str = "n_components"
) -> Array:
    if n_rows * width > MAX_OUTPUT_ENTRIES:
        raise ValueError(
            f"An output of {n_rows} rows at {name}={width} is above the limit of "
            f"{MAX_OUTPUT_ENTRIES} entries. Lower {name}, or pass fewer rows at a time."
        )
    return (aligned if n_rows * width > 2**18 else np.empty)((n_rows, width), dtype)


def require_no_overflow(result: Array) -> Array:
    if result.size and not (np.isfinite(result.min()) and np.isfinite(result.max())):
        raise NotFiniteError
    return result
