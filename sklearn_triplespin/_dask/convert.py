"""Dask's data frames and array expressions as classic arrays, which are graphs of tasks.

A shuffle orders the rows of a partition differently each time it runs. Dask's optimiser
gives ``frame[columns]`` and ``frame[label]`` a shuffle each, so their rows part. Left
unoptimised, both name the same tasks, and a graph that holds both runs those once.

Under the setting ``array.query-planning``, arrays are expressions, and lack much that we need,
such as delayed arguments and single blocks. So they become classic arrays on the way in, and
expressions again on the way out.
"""

import math
from typing import Any

import dask.array as da
import numpy as np
from dask.array.core import Array as ClassicArray
from dask.blockwise import optimize_blockwise
from dask.core import flatten
from dask.highlevelgraph import HighLevelGraph, MaterializedLayer
from dask.optimization import cull

# Classes of Dask's expressions that keep the order of the rows in the files.
_ORDERED_STEPS = {"ReadParquet", "Elemwise", "Filter"}
# How the tasks begin that collect rows as they arrive: on disk, and peer to peer.
_UNORDERED_TASKS = ("zpartd-", "shuffle-transfer-", "hash-join-transfer-")


def _keeps_file_order(frame: Any) -> bool:
    return hasattr(frame, "simplify") and all(
        _ORDERED_STEPS & {kind.__name__ for kind in type(step).__mro__}
        for step in frame.expr.walk()
    )


def _partitions(frame: Any) -> tuple[Any, list[Any]]:
    """The graph and the keys of the partitions."""
    if _keeps_file_order(frame):
        frame = frame.simplify()  # so that only the columns in use are read
    try:
        return frame.__dask_graph__(), frame.__dask_keys__()
    except NotImplementedError:  # a join of several frames is built by the optimiser
        frame = frame.optimize()
        return frame.__dask_graph__(), frame.__dask_keys__()


def _named(key: Any, task: Any) -> Any:
    """``loc`` makes aliases that lack their own key, which the optimiser of arrays drops."""
    return type(task)(key, task.target) if type(task).__name__ == "Alias" else task


def frame_to_array(frame: Any) -> Any:
    """A data frame or series as an array with one chunk for each partition."""
    from dask.dataframe.utils import make_meta

    if frame.ndim == 1:
        # A series of a nullable or categorical type would become an array of objects.
        dtype = frame.dtype.categories.dtype if hasattr(frame.dtype, "categories") else frame.dtype
        plain = getattr(dtype, "numpy_dtype", dtype)
        frame = frame.astype(plain) if getattr(plain, "kind", "O") in "biuf" else frame
    meta = np.asarray(make_meta(frame))
    graph, keys = _partitions(frame)
    name, rows = keys[0][0], (math.nan,) * len(keys)
    layers = HighLevelGraph({name: {key: _named(key, graph[key]) for key in graph}}, {name: set()})
    return ClassicArray(layers, name, (rows,), meta=np.empty(0, meta.dtype)).map_blocks(
        np.asarray, new_axis=list(range(1, meta.ndim)), chunks=(rows, *meta.shape[1:]), meta=meta
    )


def _is_unordered(key: Any) -> bool:
    return str(key[0] if isinstance(key, tuple) else key).startswith(_UNORDERED_TASKS)


def _has_shuffle(array: Any) -> bool:
    layers = array.__dask_graph__().layers.values()
    # The others are blockwise, and to list their keys would build all their tasks.
    listed = (layer for layer in layers if isinstance(layer, MaterializedLayer))
    return any(_is_unordered(key) for layer in listed for key in layer)


def delayed_chunks(array: Any) -> list[Any]:
    """The chunks as delayed objects, with blockwise steps fused."""
    if not _has_shuffle(array):
        return list(array.to_delayed().ravel())
    # Fusing chains of tasks too would rename those that a peer-to-peer shuffle looks up.
    graph = optimize_blockwise(array.__dask_graph__(), list(flatten(array.__dask_keys__())))
    fused = ClassicArray(graph, array.name, array.chunks, dtype=array.dtype)
    return list(fused.to_delayed(optimize_graph=False).ravel())


def check_same_shuffles(*arrays: Any) -> None:
    """Refuse arrays whose rows were put in order by different shuffles."""
    if not any(map(_has_shuffle, arrays)):
        return
    graph = dict(HighLevelGraph.merge(*(array.__dask_graph__() for array in arrays)))
    needed = (cull(graph, list(flatten(array.__dask_keys__())))[0] for array in arrays)
    if len({frozenset(filter(_is_unordered, tasks)) for tasks in needed}) > 1:
        raise ValueError(
            "The rows of X, y and sample_weight may not be aligned: they do not come from the "
            "same shuffle (such as a merge, set_index or sort_values), and each run of a shuffle "
            "orders its rows anew. Pass columns of one Dask data frame, without .values or "
            "to_dask_array(), or call persist() on that frame before you take them from it."
        )


def as_classic(array: Any) -> Any:
    if isinstance(array, ClassicArray):
        return array
    try:
        array = array.optimize()
        graph = dict(array.__dask_graph__())
        return ClassicArray(graph, array.name, array.chunks, meta=array._meta)
    except (AttributeError, NotImplementedError) as error:
        raise ValueError(
            "This array cannot be read while Dask's setting array.query-planning is on. Turn that "
            "off or, if the array comes from a data frame, pass the frame or its column itself."
        ) from error


def as_configured(array: Any) -> Any:
    """A classic array as the kind that ``dask.array`` makes, and can combine with its own."""
    # An expression whose chunks have unknown sizes cannot be computed.
    if da.Array is ClassicArray or math.isnan(array.shape[0]):
        return array
    # An expression is made from a graph as persist() does it: in the place of another's chunks.
    blank = da.empty(array.shape, chunks=array.chunks, dtype=array.dtype, meta=array._meta)
    aliases = zip(flatten(blank.__dask_keys__()), flatten(array.__dask_keys__()), strict=True)
    rebuild, arguments = blank.__dask_postpersist__()
    return rebuild(dict(array.__dask_graph__()) | dict(aliases), *arguments)
