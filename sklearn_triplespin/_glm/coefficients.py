"""Reads ``coef_`` and ``intercept_``, which users may edit or set on a new estimator."""

from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._utils.arrays import FLOAT32, FLOAT64
from .._utils.state import StateError, read, require
from .._utils.typing import Array, Data, State

_FLOATS = (FLOAT64, FLOAT32)


def as_dense(coef: Data) -> Array:
    return coef.toarray() if sp.issparse(coef) else coef


def _read_numbers(state: State, key: str) -> Array:
    """The user may have set these, as anything that NumPy reads as numbers."""
    values = np.asarray(as_dense(read(state, key, object)))
    if values.dtype == object and all(isinstance(value, Real) for value in values.flat):
        values = values.astype(np.float64)
    require(values.dtype.kind in "biuf" and not np.isnan(values).any(), f"{key!r} is not numbers")
    return values if values.dtype in _FLOATS else values.astype(np.float64)


def read_coefficients(state: State) -> tuple[Array, Array]:
    """``coef_`` as a matrix, and an intercept for each of its rows."""
    coef = np.atleast_2d(_read_numbers(state, "coef_"))
    intercept = _read_numbers(state, "intercept_")
    if coef.ndim != 2 or intercept.shape not in ((), (1,), (1, 1), (len(coef),), (1, len(coef))):
        raise StateError(f"'coef_' has the shape {coef.shape}, and 'intercept_' {intercept.shape}")
    if type(state["intercept_"]) in (int, float):  # these do not widen float32
        intercept = intercept.astype(coef.dtype)
    return coef, np.broadcast_to(intercept.ravel(), len(coef))


def are_as_fitted(coef: Any, intercept: Any) -> bool:
    """Whether they need no conversion. Their values are checked only if a logit is not finite."""
    return (
        type(coef) is type(intercept) is np.ndarray
        and coef.ndim == 2
        and intercept.shape == coef.shape[:1]
        and coef.dtype == intercept.dtype in _FLOATS
    )
