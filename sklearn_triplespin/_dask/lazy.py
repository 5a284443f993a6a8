"""The one seam through which Dask enters. It is imported only once a Dask object is seen.

Whatever does not pass through here refuses Dask objects, in ``_utils/validation.py``.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from .._data import samples as in_memory
from .._data.samples import Samples
from .._data.targets import ClassTotals, Ranges
from .._utils.arrays import is_dask
from .._utils.typing import Data
from .._utils.validation import (
    check_input,
    check_labelled_input,
    check_numeric_input,
    finite_results,
)

_F = TypeVar("_F", bound=Callable[..., Any])
_T = TypeVar("_T")


def _chunks() -> Any:
    from . import chunks

    return chunks


def _samples() -> Any:
    from . import samples

    return samples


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


def check_labelled(estimator: Any, X: Any, y: Any) -> tuple[Data, Any]:
    """For a classifier's ``fit``. Chunks are checked as they are read, and X may hold NaN."""
    if is_dask(X):
        return open_rows(estimator, X), y
    return check_labelled_input(estimator, X, y)


def check_numeric(estimator: Any, X: Any, y: Any) -> tuple[Data, Any]:
    """The same for a regressor."""
    if is_dask(X):
        return open_rows(estimator, X), y
    return check_numeric_input(estimator, X, y)


def open_classes(
    X: Data, y: Any, sample_weight: Any, *, warn_of_integers: bool = False
) -> tuple[Samples, ClassTotals]:
    """From what ``check_labelled`` returns."""
    if is_dask(X):
        return _samples().open_classes(X, y, sample_weight)
    return in_memory.open_classes(X, y, sample_weight, warn_of_integers=warn_of_integers)


def open_numbers(X: Data, y: Any, sample_weight: Any) -> tuple[Samples, Ranges]:
    """From what ``check_numeric`` returns."""
    return (_samples() if is_dask(X) else in_memory).open_numbers(X, y, sample_weight)


def open_unlabelled(X: Data, sample_weight: Any) -> Samples:
    """From what ``open_rows`` returns."""
    return (_samples() if is_dask(X) else in_memory).open_unlabelled(X, sample_weight)


def accuracy(y: Any, predicted: Any, *, sample_weight: Any) -> float:
    """``accuracy_score`` of lazy predictions."""
    from . import metrics

    return metrics.accuracy(y, predicted, sample_weight)


def r2(y: Any, predicted: Any, *, sample_weight: Any) -> float:
    """``r2_score`` of lazy predictions."""
    from . import metrics

    return metrics.r2(y, predicted, sample_weight)
