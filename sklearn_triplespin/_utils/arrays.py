"""Input of any dtype, layout or sparsity, a few float rows at a time; and room for results."""

import math
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn import get_config

from .typing import Array, Data, DType

FLOAT32: DType = np.dtype(np.float32)
FLOAT64: DType = np.dtype(np.float64)
# Temporaries of this size stay in the L2 cache.
BATCH_BYTES = 2**18
MAX_OUTPUT_ENTRIES = 2**37
_CACHE_LINE_BYTES = 64
# Below this, aligning an output takes longer than it saves.
_ALIGNED_ENTRIES = 2**18
_HUGE_PAGE_BYTES = 2**21
# From this size on, malloc always maps new pages. NumPy asks for huge ones, but gets small ones,
# which are slower to fault in, wherever the array covers only part of one.
_MAPPED_BYTES = 2**25
# An array that is appended to gets room for so many times its rows.
_ROOM_FACTOR = 1.5
# The arrays that have room left, each under its identity and the number of rows that are in use.
_rooms: "weakref.WeakValueDictionary[tuple[int, int], Array]" = weakref.WeakValueDictionary()


class NotFiniteError(ValueError):
    """The input held NaN or infinity, or a projection overflowed."""

    def __str__(self) -> str:
        return "The input holds NaN, infinity or values too large. Clean or scale it."


def is_dask(X: Any) -> bool:
    """Whether X is lazy, found without importing Dask."""
    if not hasattr(type(X), "__dask_graph__"):
        return False
    # xarray's types have the method whatever they hold. Dask's own may take long over it.
    return type(X).__module__.startswith("dask") or X.__dask_graph__() is not None


def float_type(X: Data) -> DType:
    """float32 for float32 input, float64 for everything else."""
    single = X.dtype.kind == "f" and X.dtype.itemsize == 4
    return FLOAT32 if single else FLOAT64


def batch_rows(row_bytes: int) -> int:
    """How many such rows fit in ``BATCH_BYTES``; at least one."""
    return max(BATCH_BYTES // row_bytes, 1)


def spans(start: int, stop: int, step: int) -> Iterator[tuple[int, int]]:
    """Each batch's start and stop. ``gen_batches`` is too slow to start for calls of one row."""
    for first in range(start, stop, step):
        yield first, min(first + step, stop)


def is_ready(X: Data, dtype: DType) -> bool:
    """Whether the compiled routines can read X where it lies."""
    return (
        isinstance(X, np.ndarray)
        and X.dtype == dtype
        and X.dtype.isnative
        and X.flags.aligned
        and (X.itemsize in X.strides or X.shape[1] == 1)
    )


def csr_parts(X: Data, start: int, stop: int, dtype: DType) -> tuple[Array, Array, Array]:
    """data, indices and indptr of some rows: views of X's where possible."""
    indptr = X.indptr[start : stop + 1]
    entries = slice(indptr[0], indptr[-1])
    if X.dtype == bool:  # duplicates add up to True, not to 2
        parts = X.data[entries], X.indices[entries], indptr - indptr[0]
        X = sp.csr_array(parts, shape=(stop - start, X.shape[1]), copy=True)
        X.sum_duplicates()
        indptr, entries = X.indptr, slice(X.nnz)
    index_type = np.promote_types(X.indices.dtype, np.int32)
    return (
        np.require(X.data[entries], dtype, ["C", "A"]),
        np.require(X.indices[entries], index_type, ["C", "A"]),
        (indptr - indptr[0]).astype(index_type, copy=False),
    )


def canonical_rows(X: Data, start: int, stop: int, dtype: DType) -> Data:
    """A copy of some CSR rows, sorted and without duplicates."""
    rows = sp.csr_array(csr_parts(X, start, stop, dtype), (stop - start, X.shape[1]), copy=True)
    rows.sum_duplicates()
    return rows


def dense_rows(X: Data, start: int, stop: int, dtype: DType) -> Array:
    """Rows that are ready for the routines. They may be a view: never write to them."""
    if not isinstance(X, np.ndarray):
        shape = (stop - start, X.shape[1])
        return sp.csr_array(csr_parts(X, start, stop, dtype), shape=shape).toarray()
    rows = X[start:stop]
    if is_ready(rows, dtype):
        return rows
    with np.errstate(over="ignore"):  # long doubles; found not finite later
        return rows.astype(dtype)


def times(X: Data, W: Array) -> Array:
    """X @ W, with no more than a few rows of X converted at a time."""
    dtype = np.promote_types(float_type(X), W.dtype)
    if not isinstance(X, np.ndarray):
        return sp.csr_array(csr_parts(X, 0, X.shape[0], dtype), shape=X.shape) @ W
    step = len(X) if is_ready(X, dtype) else batch_rows(dtype.itemsize * len(W))
    return np.concatenate([dense_rows(X, *span, dtype) @ W for span in spans(0, len(X), step)])


def require_no_overflow(result: Array) -> Array:
    """``result``, or NotFiniteError."""
    if result.size and not (np.isfinite(result.min()) and np.isfinite(result.max())):
        raise NotFiniteError
    return result


def aligned(shape: tuple[int, ...], dtype: DType, make: Any = np.empty) -> Array:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    unit = _CACHE_LINE_BYTES if size * dtype.itemsize < _MAPPED_BYTES else _HUGE_PAGE_BYTES
    step = unit // dtype.itemsize
    memory = make(size + -size % step + step, dtype)
    offset = -memory.ctypes.data % unit // dtype.itemsize
    return memory[offset : offset + size].reshape(shape)


def appended(old: Array, new: Array) -> Array:
    """Both sets of rows, on average in a time that does not grow with ``old``.

    The result may share memory with ``old``, so neither may be written to. Only the first call on
    one ``old`` gets the room behind it, and any other makes a copy.
    """
    size, dtype = len(old) + len(new), np.promote_types(old.dtype, new.dtype)
    room = _rooms.pop((id(old.base), len(old)), None)
    if room is None or len(room) < size or room.dtype != dtype:
        room = np.empty((max(size, int(_ROOM_FACTOR * len(old))), *old.shape[1:]), dtype)
        room[: len(old)] = old
    room[len(old) : size] = new
    _rooms[id(room), size] = room
    return room[:size]


def check_output_size(n_rows: int, width: int, name: str = "n_components") -> None:
    if n_rows * width > MAX_OUTPUT_ENTRIES:
        raise ValueError(
            f"An output of {n_rows} rows at {name}={width} is above the limit of "
            f"{MAX_OUTPUT_ENTRIES} entries. Lower {name}, or pass fewer rows at a time."
        )


def allocate(n_rows: int, width: int, dtype: DType, name: str = "n_components") -> Array:
    """An empty output, or an error that names the parameter behind its width."""
    check_output_size(n_rows, width, name)
    return (aligned if n_rows * width > _ALIGNED_ENTRIES else np.empty)((n_rows, width), dtype)


def without_lone_column(outputs: Array) -> Array:
    """A single column becomes a vector, as scikit-learn gives it."""
    return outputs[:, 0] if outputs.shape[1] == 1 else outputs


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


def as_dense(X: Data) -> Array:
    return X.toarray() if sp.issparse(X) else X
