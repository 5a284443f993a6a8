"""The one seam through which Dask enters. It is imported only once a Dask object is seen.

Whatever does not pass through here refuses Dask objects, in ``_utils/validation.py``.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from .._utils.arrays import is_dask
from .._utils.typing import Data
from .._utils.validation import check_input, finite_results

_F = TypeVar("_F", bound=Callable[..., Any])
_T = TypeVar("_T")


def _chunks() -> Any:
    from . import chunks

    return chunks


def by_chunk(method: _F) -> _F:
    """For a method that treats each row alone: on Dask input, it becomes lazy."""

    @functools.wraps(method)
    def wrapper(self: Any, X: Any) -> Any:
        return _chunks().map_rows(self, method.__name__, X) if is_dask(X) else method(self, X)

    return cast(_F, wrapper)


def open_rows(estimator: Any, X: Any) -> Data:
    """For ``fit``: checked data, or a Dask array of whole rows that has not been read."""
    if is_dask(X):
        return _chunks().open_rows(estimator, X, reset=True)
    return check_input(estimator, X, reset=True)


def count_rows(X: Data) -> int:
    return _chunks().count_rows(X) if is_dask(X) else X.shape[0]


def reduce_rows(
    estimator: Any, X: Data, summarise: Callable[[Data], _T], merge: Callable[[_T, _T], _T]
) -> _T:
    """``summarise(X)``, or the merged summaries of its chunks."""
    if is_dask(X):
        return _chunks().reduce_rows(X, summarise, merge)
    with finite_results(estimator, X):
        return summarise(X)


def open_labelled(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Any:
    """For a classifier's ``fit`` on Dask input: a ``Labelled``."""
    from .labelled import LabelledChunks

    return LabelledChunks(estimator, X, y, sample_weight)


def accuracy(y: Any, predicted: Any, *, sample_weight: Any) -> float:
    """``accuracy_score`` of lazy predictions."""
    from . import labelled

    return labelled.accuracy(y, predicted, sample_weight)


def open_classes(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Any:
    """For a kernel classifier's ``fit`` on Dask input: its ``Samples``."""
    from . import samples

    return samples.open_classes(estimator, X, y, sample_weight)


def open_numbers(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Any:
    """The same for a regressor."""
    from . import samples

    return samples.open_numbers(estimator, X, y, sample_weight)


def r2(y: Any, predicted: Any, *, sample_weight: Any) -> float:
    """``r2_score`` of lazy predictions."""
    from . import regression

    return regression.r2(y, predicted, sample_weight)
