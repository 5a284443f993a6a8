"""Labelled data on its way from the user to the logistic problem."""

from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from sklearn.utils.multiclass import check_classification_targets

from .._utils.data import check_labelled_input
from .._utils.labels import check_sample_weight
from .._utils.typing import Array, Data
from .dense import DenseDesign, find_centre
from .design import Design
from .plan import Shape
from .samples import Samples
from .sparse import SparseDesign, find_sparse_centre


class Coding(NamedTuple):
    """For each class seen: its label in the problem, and the factor on its weights."""

    labels: Array
    factors: Array

    @property
    def n_rows(self) -> int:
        """Of coefficients."""
        return int(self.labels.max()) + 1 if self.labels.max() > 1 else 1


class Labelled(Protocol):
    X: Data
    classes: Array
    # The sum of each class's sample weights.
    totals: Array

    def samples(
        self, coding: Coding, intercept: bool, n_jobs: int | None, *, centred: bool = True
    ) -> tuple[Any, Shape]:
        """An object with the methods of ``Samples``, and its shape."""


def make_design(X: Data, intercept: bool, centre: Array | None, n_jobs: int | None) -> Design:
    if sp.issparse(X):
        return SparseDesign(X, intercept, centre, n_jobs)
    return DenseDesign(X, intercept, centre, n_jobs)


def choose_centre(X: Data, intercept: bool) -> Array | None:
    if not intercept:
        return None
    return find_sparse_centre(X) if sp.issparse(X) else find_centre(X)


class LabelledArrays:
    def __init__(self, estimator: Any, X: Any, y: Any, sample_weight: Any) -> None:
        self.X, y = check_labelled_input(estimator, X, y)
        if y.dtype.kind not in "biu":  # these always pass, and the check is slow
            check_classification_targets(y)
        self.classes, self._places = np.unique(y, return_inverse=True)
        self._weights = check_sample_weight(sample_weight, len(y))
        self.totals = np.bincount(self._places, self._weights)

    def samples(
        self, coding: Coding, intercept: bool, n_jobs: int | None, *, centred: bool = True
    ) -> tuple[Any, Shape]:
        X, places = self.X, self._places
        design = make_design(X, intercept, choose_centre(X, intercept and centred), n_jobs)
        samples = Samples(design, coding.labels[places], self._weights * coding.factors[places])
        return samples, Shape(
            X.shape[0], design.width, coding.n_rows, X.nnz if sp.issparse(X) else None
        )
