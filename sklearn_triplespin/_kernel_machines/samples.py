"""Training rows with their targets and weights, wherever they lie."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from sklearn.utils.multiclass import check_classification_targets

from .._glm.columns import Columns
from .._glm.labelled import array_rows
from .._glm.loss import Loss
from .._glm.rows import Rows
from .._kernels.operator import Operator
from .._utils.arrays import canonical_rows, float_type, require_no_overflow
from .._utils.labels import check_sample_weight, find_classes
from .._utils.typing import Array, Data
from .._utils.validation import check_labelled_input, check_numeric_input, finite_results

_T = TypeVar("_T")
# From y and the sample weights of some rows, to float64 targets, with a column for each, and to
# weights. Those of all rows add up to 1.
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

    def rows(
        self,
        encode: Encode,
        loss: Loss,
        columns: Columns,
        n_jobs: int | None,
        operator: Operator | None,
    ) -> Rows:
        """For Newton's method, with the columns of X or those that ``operator`` makes of it."""


class ClassTargets(NamedTuple):
    """+1 for a class and -1 for the rest. Two classes have one target, that of the second."""

    classes: Array
    # The factor on the weights of each class.
    factors: Array

    @property
    def positives(self) -> Array:
        """For each target, the place of its class."""
        return np.array([1]) if len(self.classes) == 2 else np.arange(len(self.classes))

    def encode(self, y: Array, weights: Array) -> tuple[Array, Array]:
        places = np.searchsorted(self.classes, y)
        targets = np.where(places == self.positives[:, None], 1.0, -1.0)
        return targets.T, weights * self.factors[places]


class NumberTargets(NamedTuple):
    """Each target from an origin and in a unit of its own, which keeps it in float32's range."""

    origins: Array
    units: Array
    total_weight: float

    def encode(self, y: Array, weights: Array) -> tuple[Array, Array]:
        targets = (y.reshape(len(y), -1) - self.origins) / self.units
        return np.asfortranarray(targets), weights / self.total_weight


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

    def rows(
        self,
        encode: Encode,
        loss: Loss,
        columns: Columns,
        n_jobs: int | None,
        operator: Operator | None,
    ) -> Rows:
        return array_rows(self.X, *encode(self.y, self.weights), loss, columns, n_jobs, operator)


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
