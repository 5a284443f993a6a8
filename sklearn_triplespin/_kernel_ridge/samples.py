"""Training rows with their targets and weights, wherever they lie."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from sklearn.utils.multiclass import check_classification_targets

from .._utils.arrays import canonical_rows, float_type
from .._utils.data import check_labelled_input, check_numeric_input
from .._utils.finite import finite_results, require_no_overflow
from .._utils.labels import check_sample_weight, find_classes
from .._utils.typing import Array, Data

_T = TypeVar("_T")
# From y and the sample weights of some rows, to float64 targets and weights. Both have a column
# for each row, and a row for each target; weights that the targets share have one row.
Encode = Callable[[Array, Array], tuple[Array, Array]]


class Samples(Protocol):
    @property
    def X(self) -> Data:
        """For its width and dtype: it may be lazy."""

    @property
    def y(self) -> Any:
        """For its axes: it may be lazy."""

    @property
    def n_rows(self) -> int: ...

    def reduce(self, term: Callable[[Data, Array, Array], _T], merge: Callable[[_T, _T], _T]) -> _T:
        """The merged ``term(X, y, weights)`` of the parts that memory holds."""

    def subsample(self, n_rows: int, rng: np.random.RandomState) -> "ArraySamples":
        """About so many rows drawn at random, in memory; all of them if there are no more."""


class ClassTargets(NamedTuple):
    """+1 for a class and -1 for the rest. Two classes have one target, that of the second."""

    classes: Array
    # For each target, the factor on the weights of each class. One row if the targets share it.
    factors: Array

    def encode(self, y: Array, weights: Array) -> tuple[Array, Array]:
        places, count = np.searchsorted(self.classes, y), len(self.classes)
        positives = np.arange(count == 2, count)[:, None]
        return np.where(places == positives, 1.0, -1.0), weights * self.factors[:, places]


class NumberTargets(NamedTuple):
    """Each target in a unit of its own, so that one tol suits them all."""

    units: Array
    # The factor on the weights of each target. One number if the targets share it.
    factors: Array

    def encode(self, y: Array, weights: Array) -> tuple[Array, Array]:
        return np.ascontiguousarray((y.reshape(len(y), -1) / self.units).T), weights * self.factors[
            :, None
        ]


class ArraySamples(NamedTuple):
    """X is finite, and dense or CSR."""

    X: Data
    y: Array
    weights: Array

    @property
    def n_rows(self) -> int:
        return len(self.y)

    def take(self, rows: Any) -> "ArraySamples":
        return ArraySamples(self.X[rows], self.y[rows], self.weights[rows])

    def reduce(self, term: Callable[[Data, Array, Array], _T], merge: Callable[[_T, _T], _T]) -> _T:
        return term(*self)

    def subsample(self, n_rows: int, rng: np.random.RandomState) -> "ArraySamples":
        if n_rows >= self.n_rows:
            return self
        return self.take(np.sort(rng.choice(self.n_rows, n_rows, replace=False)))


def clean_rows(estimator: Any, X: Data) -> Data:
    """X, known to be finite. Sparse rows are copied, since norms need each entry stored once."""
    if not isinstance(X, np.ndarray):
        X = canonical_rows(X, 0, X.shape[0], float_type(X))
    with finite_results(estimator, X):
        require_no_overflow(X if isinstance(X, np.ndarray) else X.data)
    return X


def open_classes(estimator: Any, X: Any, y: Any, sample_weight: Any) -> ArraySamples:
    """The checked arguments of a classifier's ``fit``."""
    X, y = check_labelled_input(estimator, X, y)
    find_classes(y)  # refuses too many, of which the next check would only warn
    check_classification_targets(y)
    return ArraySamples(clean_rows(estimator, X), y, check_sample_weight(sample_weight, len(y)))


def open_numbers(estimator: Any, X: Any, y: Any, sample_weight: Any) -> ArraySamples:
    """The checked arguments of a regressor's ``fit``. y is float64, of one axis or two."""
    X, y = check_numeric_input(estimator, X, y)
    return ArraySamples(clean_rows(estimator, X), y, check_sample_weight(sample_weight, len(y)))
