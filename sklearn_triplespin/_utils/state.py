"""Reading fitted state, which may come from a damaged or foreign file."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import DTypeLike

from .arrays import float_type
from .typing import Array, Data, State


class StateError(ValueError):
    """Fitted state that no ``fit`` can have produced."""

    def __str__(self) -> str:
        return (
            f"The fitted state is inconsistent: {self.args[0]}. Load an undamaged "
            "copy of the model, or fit it again."
        )


def require(holds: object, problem: str) -> None:
    if not holds:
        raise StateError(problem)


def read(state: State, key: str, kind: Any) -> Any:
    """``state[key]``, if it is there and is an instance of ``kind``."""
    if not isinstance(state, dict) or key not in state:
        raise StateError(f"{key!r} is missing")
    value = state[key]
    if not isinstance(value, kind):
        raise StateError(f"{key!r} has the type {type(value).__name__}")
    return value


def read_int(state: State, key: str, low: int, high: float = math.inf) -> int:
    value = int(read(state, key, (int, Integral)))
    if not low <= value <= high:
        raise StateError(f"{key!r} is {value}, outside [{low}, {high}]")
    return value


def read_float(state: State, key: str, low: float = -math.inf) -> float:
    value = float(read(state, key, (float, Real)))
    if not (math.isfinite(value) and value >= low):
        raise StateError(f"{key!r} is {value}")
    return value


def read_choice(state: State, key: str, choices: Collection[str]) -> str:
    value = str(read(state, key, str))
    if value not in choices:
        raise StateError(f"{key!r} is {value!r}")
    return value


def read_array(state: State, key: str, shape: tuple[int, ...], dtype: DTypeLike) -> Array:
    """The array in C order and this machine's byte order, copied only if need be."""
    value, wanted = read(state, key, np.ndarray), np.dtype(dtype)
    if value.shape != shape or value.dtype.newbyteorder("=") != wanted:
        raise StateError(
            f"{key!r} is {value.dtype} of shape {value.shape}, not {wanted} of shape {shape}"
        )
    value = np.ascontiguousarray(value, wanted)
    return value if value.flags.aligned else value.copy()


def read_vector(state: State, key: str, dtype: DTypeLike, shortest: int = 0) -> Array:
    """An array of one axis, whose length nothing else fixes."""
    length = max(read(state, key, np.ndarray).size, shortest)
    return read_array(state, key, (length,), dtype)


def rows_to_state(X: Data) -> State:
    """The plain arrays of dense or CSR rows."""
    if sp.issparse(X):
        return {"values": X.data, "indices": X.indices, "indptr": X.indptr}
    return {"values": X}


def read_rows(state: State, n_features: int) -> Data:
    """The float rows that ``rows_to_state`` saved."""
    values = read(state, "values", np.ndarray)
    require(values.ndim in (1, 2), "'values' has the wrong number of axes")
    if values.ndim == 2:
        return read_array(state, "values", (len(values), n_features), float_type(values))
    values = read_vector(state, "values", float_type(values))
    index_type = np.int32 if read(state, "indptr", np.ndarray).itemsize == 4 else np.int64
    indices = read_array(state, "indices", values.shape, index_type)
    indptr = read_vector(state, "indptr", index_type, shortest=1)
    ordered = indptr[0] == 0 and indptr[-1] == len(values) and (indptr[1:] >= indptr[:-1]).all()
    inside = indices.min(initial=0) >= 0 and indices.max(initial=0) < n_features
    require(ordered and inside, "the sparse rows are malformed")
    return sp.csr_array((values, indices, indptr), (len(indptr) - 1, n_features))


def require_finite(state: object, name: str = "the state") -> None:
    """Check every float array in nested dicts and lists."""
    if isinstance(state, dict):
        for key, value in state.items():
            require_finite(value, repr(key))
    elif isinstance(state, list):
        for value in state:
            require_finite(value, name)
    elif isinstance(state, np.ndarray) and state.dtype.kind == "f" and state.size:
        finite = np.isfinite(state.min()) and np.isfinite(state.max())
        require(finite, f"{name} holds NaN or infinity")


def require_shape(state: State, shape: tuple[int, int]) -> None:
    """Check a transformer's widths against those of its matrix."""
    widths = read_int(state, "n_components_", 1), read_int(state, "n_features_in_", 1)
    require(widths == shape, "'n_components_' and 'n_features_in_' do not match the matrix")
