"""The one seam through which Dask enters. It is imported only once a Dask object is seen.

Whatever does not pass through here refuses Dask objects, in ``_input.py``.
"""

import functools
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, cast

from .._utils.data import check_input, finite_results, is_dask
from .._utils.typing import Data

_F = TypeVar("_F", bound=Callable[..., Any])
_T = TypeVar("_T")


def _dask(module: str) -> ModuleType:
    return importlib.import_module(f"{__package__}.{module}")


def by_chunk(method: _F) -> _F:
    """For a method that treats each row alone: on Dask input, it becomes lazy."""

    @functools.wraps(method)
    def wrapper(self: Any, X: Any) -> Any:
        return _dask("rows").map_rows(self, method.__name__, X) if is_dask(X) else method(self, X)

    return cast(_F, wrapper)


def open_rows(estimator: Any, X: Any) -> Data:
    """For ``fit``: checked data, or a Dask array of whole rows that has not been read."""
    if is_dask(X):
        return _dask("rows").open_rows(estimator, X, reset=True)
    return check_input(estimator, X, reset=True)


def count_rows(X: Data) -> int:
    return _dask("rows").count_rows(X) if is_dask(X) else X.shape[0]


def reduce_rows(
    estimator: Any, X: Data, summarise: Callable[[Data], _T], merge: Callable[[_T, _T], _T]
) -> _T:
    """``summarise(X)``, or the merged summaries of its chunks."""
    if is_dask(X):
        return _dask("rows").reduce_rows(X, summarise, merge)
    with finite_results(estimator, X):
        return summarise(X)


def counterpart(X: Any, in_memory: _T, name: str) -> _T:
    """For work on X with its labels: ``in_memory``, or what does the same on chunks."""
    return getattr(_dask("labelled"), name) if is_dask(X) else in_memory
