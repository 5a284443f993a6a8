"""Maps and tree reductions over the row chunks of a Dask array."""

import copy
import functools
import math
import operator
import uuid
import warnings
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np
import scipy.sparse as sp
from dask.array.core import map_blocks
from dask.utils import parse_bytes
from sklearn import config_context, get_config

from .._utils.arrays import float_type
from .._utils.typing import Data
from .._utils.validation import check_input, check_matrix, frame_dtype
from .convert import ClassicArray, as_classic, as_configured, delayed_chunks, frame_to_array

# Results that one task merges. Few of them save memory, and many save scheduling.
FEW, MANY = 4, 32
# How many times its input an output chunk of unknown size may be.
_MOST_SWELLING = 8


def as_array(X: Any) -> Any:
    if hasattr(X, "to_dask_array"):
        return frame_to_array(X)
    if not isinstance(X, da.Array | ClassicArray):
        raise TypeError(f"A Dask {type(X).__name__} is not supported. Make it a Dask array.")
    return as_classic(X)


def _most_rows(row_bytes: int) -> int:
    return max(parse_bytes(dask.config.get("array.chunk-size")) // row_bytes, 1)


def _split_rows(X: Any, most: int) -> tuple[int, ...]:
    """Row chunks of at most so many rows, within the present ones. Unknown ones stay."""
    if math.isnan(X.shape[0]):
        return X.chunks[0]
    counts = [(rows, max(-(-rows // most), 1)) for rows in X.chunks[0]]
    return tuple((rows + i) // count for rows, count in counts for i in range(count))


def _readable(chunk: Any) -> Data:
    """An array of the package ``sparse`` as SciPy's, and any other chunk as it is."""
    if not (hasattr(chunk, "fill_value") and hasattr(chunk, "asformat")):
        return chunk
    if chunk.fill_value != 0:
        raise ValueError(
            f"A sparse chunk has the fill value {chunk.fill_value}, but only 0 is supported. "
            "Make the chunks dense first."
        )
    return chunk.asformat("coo").to_scipy_sparse().tocsr()


def sliceable(chunk: Data) -> Data:
    chunk = _readable(chunk)
    # Older releases of Dask can join sparse matrices, but not sparse arrays.
    return sp.csr_matrix(chunk) if sp.issparse(chunk) else chunk


def _rechunk(X: Any, rows: tuple[int, ...]) -> Any:
    if X.chunks == (rows, X.shape[1:]):
        return X
    X = X.map_blocks(sliceable, meta=np.empty((0, 0), X.dtype))
    # The other method, peer to peer, cannot move sparse chunks, and Dask may not know of them.
    return X.rechunk({0: rows, 1: -1}, method="tasks")


def _piece(chunk: Data, count: int, block_id: tuple[int, int]) -> Data:
    n_rows, place = chunk.shape[0], block_id[0] % count
    return sliceable(chunk)[n_rows * place // count : n_rows * (place + 1) // count]


def _split_for_output(X: Any, row_bytes: int) -> Any:
    """Wide features must not swell a chunk past the limit, or where its size is unknown,
    by more than a fixed factor."""
    if not math.isnan(X.shape[0]):
        return _rechunk(X, _split_rows(X, _most_rows(row_bytes)))
    count = -(-row_bytes // (_MOST_SWELLING * X.shape[1] * X.dtype.itemsize))
    if count == 1:
        return X
    repeated = X.blocks[np.repeat(np.arange(X.numblocks[0]), count)]
    return repeated.map_blocks(_piece, count, meta=np.empty((0, 0), X.dtype))


def _example(X: Any) -> Data:
    """A row that costs little at any width."""
    dtype = float_type(X)
    return sp.csr_array((np.ones(1, dtype), [0], [0, 1]), (1, X.shape[1]))


def open_rows(estimator: Any, X: Any, *, reset: bool) -> Any:
    """X in chunks of whole rows. Only its width, dtype and names are checked here."""
    names = getattr(X, "columns", None)
    if names is not None and frame_dtype(X) is np.float32:
        X = X.astype("float32")
    X = as_array(X)
    if X.ndim != 2 or math.isnan(X.shape[1]) or 0 in X.shape:
        raise ValueError(
            "Expected a 2D array with at least one sample and a known number of features; "
            f"got a Dask array of shape {X.shape}."
        )
    example: Data = _example(X) if X.dtype.kind in "biufO" else np.zeros((1, 1), X.dtype)
    if names is not None:
        import pandas as pd

        example = pd.DataFrame(example.toarray(), columns=names)
    check_input(estimator, example, reset=reset)
    if X.numblocks[1] == 1:
        return X
    most = _most_rows(X.shape[1] * X.dtype.itemsize)
    if X.shape[0] in X.chunks[0] and not math.isnan(X.shape[0]):  # or X would be gathered
        most = min(most, -(-X.shape[0] // X.numblocks[1]))
    return _rechunk(X, _split_rows(X, most))


def _call_configured(config: dict[str, Any], function: Callable[..., Any], *arguments: Any) -> Any:
    with config_context(**config):
        return function(*arguments)


def _shared(function: Callable[..., Any]) -> Any:
    """An argument that travels once to each worker, rather than with every task.

    It takes scikit-learn's present configuration along, which belongs to the calling thread.
    """
    # Dask does not search a partial, and so cannot take what it holds for a task.
    configured = functools.partial(_call_configured, get_config(), function)
    return dask.delayed(configured, name=f"shared-{uuid.uuid4().hex}")


def _apply(chunk: Data, method: Callable[[Data], Data], empty: Data) -> Data:
    return method(_readable(chunk)) if chunk.shape[0] else empty


def map_rows(estimator: Any, name: str, X: Any) -> Any:
    """The estimator's public method of this name, lazily on each chunk."""
    estimator._check_fitted()
    X = open_rows(estimator, X, reset=False)
    # A snapshot, so that a later fit does not change the result. Dask brings the threads.
    estimator = copy.copy(estimator).set_params(n_jobs=estimator.n_jobs or 1)
    estimator.__dict__.pop("feature_names_in_", None)
    method = getattr(estimator, name)  # with the wrapper of set_output, if it has one
    example = method(_example(X))
    if not (isinstance(example, np.ndarray) or sp.issparse(example)):
        raise ValueError(
            "A data frame as output would load the whole Dask array. "
            "Call set_output(transform='default')."
        )
    if isinstance(example, np.ndarray):
        X = _split_for_output(X, example.nbytes)
    mapped = X.map_blocks(
        functools.partial(_apply, empty=example[:0]),
        _shared(method),
        name=f"{name}-{uuid.uuid4().hex}",
        chunks=(X.chunks[0], *example.shape[1:]),
        drop_axis=[] if example.ndim == 2 else [1],
        meta=example[:0],
    )
    return as_configured(mapped)


def _merge_all(merge: Callable[[Any, Any], Any], *parts: Any) -> Any:
    found = [part for part in parts if part is not None]
    return functools.reduce(merge, found) if found else None


def _summarise(function: Callable[..., Any], *chunks: Data, block_id: tuple[int, int]) -> Any:
    if not any(chunk.shape[0] for chunk in chunks):
        return None
    return function(block_id[0], *map(_readable, chunks))


def reduce_chunks(
    function: Callable[..., Any], merge: Callable[[Any, Any], Any], *arrays: Any, fan_in: int = FEW
) -> Any:
    """Merge ``function(position, *chunks)`` as a tree, over aligned 2-D arrays.

    The map is fused with whatever makes the chunks, so they never leave their worker.
    The tree is fixed, so a retried task changes no digit.
    """
    mapped = map_blocks(
        _summarise,
        _shared(function),
        *arrays,
        name=f"summarise-{uuid.uuid4().hex}",
        chunks=(1, 1),
        meta=np.empty((0, 0), object),
    )
    parts = delayed_chunks(mapped)
    node = dask.delayed(functools.partial(_merge_all, merge))
    while len(parts) > 1:
        parts = [node(*parts[i : i + fan_in]) for i in range(0, len(parts), fan_in)]
    # scikit-learn's checks save and restore the filters, which threads may do out of order.
    with warnings.catch_warnings():
        result = parts[0].compute()
    if result is None:
        raise ValueError("Found a Dask array with 0 samples. At least 1 is required.")
    return result


def reduce_rows(X: Any, summarise: Callable[[Data], Any], merge: Callable[[Any, Any], Any]) -> Any:
    return reduce_chunks(lambda _, chunk: summarise(check_matrix(chunk)), merge, X)


def count_rows(X: Any) -> int:
    if math.isnan(X.shape[0]):
        return reduce_chunks(lambda _, chunk: chunk.shape[0], operator.add, X)
    return X.shape[0]
