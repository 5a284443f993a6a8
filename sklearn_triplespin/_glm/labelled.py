"""Labelled data on its way from the user to the solver."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from sklearn.utils.multiclass import check_classification_targets

from .._kernels.operator import Operator
from .._utils.labels import check_sample_weight, find_classes
from .._utils.typing import Array, Data
from .._utils.validation import check_labelled_input
from .columns import Columns, sample_rows
from .dense import DenseRows, FusedRows, working_dtype
from .loss import Loss
from .operator_rows import OperatorRows
from .rows import ArrayRows, Rows
from .sparse import SparseRows


class ClassEncoder(NamedTuple):
    """For each class: its target in one problem, and the factor on its weights."""

    classes: Array
    targets: Array
    factors: Array

    def encode(self, y: Array, weights: Array) -> tuple[Array, Array]:
        places = np.searchsorted(self.classes, y)
        return self.targets[places], weights * self.factors[places]


class Labelled(Protocol):
    X: Data
    classes: Array
    # The sum of each class's sample weights.
    totals: Array

    @property
    def sample(self) -> Data:
        """A few rows of X, in memory."""

    def rows(self, encoder: ClassEncoder, loss: Loss, columns: Columns, n_jobs: Any) -> Rows: ...


def array_rows(
    X: Data,
    targets: Array,
    weights: Array,
    loss: Loss,
    columns: Columns,
    n_jobs: int | None,
    operator: Operator | None = None,
) -> ArrayRows:
    """The columns are those of X, or those that ``operator`` makes of it."""
    if operator is not None:
        return OperatorRows(operator, X, targets, weights, loss, columns, n_jobs)
    if sp.issparse(X):
        return SparseRows(X, targets, weights, loss, columns, n_jobs)
    kind = FusedRows if loss.fused_passes() else DenseRows
    rows = kind(X, targets, weights, loss, columns, n_jobs)
    rows.dtype = working_dtype(*X.shape)
    return rows


class LabelledArrays:
    def __init__(self, estimator: Any, X: Any, y: Any, sample_weight: Any) -> None:
        self.X, y = check_labelled_input(estimator, X, y)
        self.classes, self.places = find_classes(y)
        if y.dtype.kind not in "biu":  # these always pass, and the check is slow
            check_classification_targets(y)
        self.weights = check_sample_weight(sample_weight, len(y))
        self.sample, self.totals = sample_rows(self.X), np.bincount(self.places, self.weights)

    def rows(self, encoder: ClassEncoder, loss: Loss, columns: Columns, n_jobs: Any) -> Rows:
        weights = self.weights * encoder.factors[self.places]
        return array_rows(self.X, encoder.targets[self.places], weights, loss, columns, n_jobs)
