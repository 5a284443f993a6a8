"""Arrays under Dask's setting ``array.query-planning``.

Those arrays are expressions, and lack much that we need, such as delayed arguments and single
blocks. So they become classic arrays, which are graphs of tasks, on the way in, and expressions
again on the way out.
"""

import math
from typing import Any

import dask.array as da
from dask.array.core import Array as ClassicArray
from dask.core import flatten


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
