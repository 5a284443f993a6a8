"""The folds of cross-validation. Each is all the rows, with no weight on those held out."""

import copy
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._utils.typing import Array, Data
from .columns import Columns
from .labelled import ClassEncoder, LabelledArrays, array_rows
from .logistic import Binomial
from .loss import Loss
from .rows import ArrayRows
from .sparse import SparseRows


class Split(NamedTuple):
    """Numbers of rows, which may repeat."""

    train: Array
    test: Array


def check_splits(pairs: Iterable[Any], weights: Array) -> list[Split]:
    numbers, splits = np.arange(n_rows := len(weights)), []
    for train, test in pairs:
        if not (len(train) and len(test)):
            raise ValueError("cv gave a split without training rows or test rows. Use fewer folds.")
        try:
            splits.append(Split(numbers[np.asarray(train)], numbers[np.asarray(test)]))
        except IndexError as error:
            raise ValueError(f"cv must give numbers of the {n_rows} rows of X: {error}.") from None
        if not weights[splits[-1].train].any():
            raise ValueError(
                f"The training rows of cv's split {len(splits) - 1} all have a sample_weight of 0. "
                "Drop such rows, or choose another cv."
            )
    if not splits:
        raise ValueError("cv gave no splits. If it is a generator, pass a list or a splitter.")
    return splits


class SharedRows:
    """Labelled rows, and the one working copy of X that serves all their folds."""

    def __init__(self, data: LabelledArrays, by_columns: bool) -> None:
        """``by_columns`` says that some penalty has an L1 part, whose solver reads columns."""
        self.data, self._by_columns = data, by_columns
        self._ready: dict[bool, ArrayRows] = {}

    def __sizeof__(self) -> int:
        """By this, joblib sees that a Dask cluster should get the rows once, ahead of the tasks."""
        return int(self.data.X.size * self.data.X.dtype.itemsize)

    def prepare(self, columns: Columns, n_jobs: int | None) -> ArrayRows:
        """Rows whose copies of X are made, so that their shallow copies share those."""
        if (centred := columns.centre is not None) not in self._ready:
            data = self.data
            rows = array_rows(data.X, data.places, data.weights, Binomial(), columns, n_jobs)
            rows.dense_rows(np.arange(1))
            if self._by_columns and isinstance(rows, SparseRows):
                _ = rows.design_columns
            self._ready[centred] = rows
        return self._ready[centred]


class Fold:
    """A ``Labelled`` that acts as the training rows alone would. By default, those are all."""

    def __init__(self, shared: SharedRows, train: Array | None = None) -> None:
        data, self._shared = shared.data, shared
        train = np.arange(len(data.places)) if train is None else train
        self.X: Data = data.X
        self.sample: Data = data.sample
        self._weights = data.weights * np.bincount(train, minlength=len(data.weights))
        seen = np.bincount(data.places[train], minlength=len(data.classes)) > 0
        # Which of all the classes it has. One alone would be no problem to solve.
        self.present = seen if seen.sum() > 1 else np.ones_like(seen)
        self.classes = data.classes[self.present]
        self._places = np.maximum(np.cumsum(self.present) - 1, 0)[data.places]
        self.totals = np.bincount(self._places, self._weights)

    def own_class_weight(self, class_weight: Any) -> Any:
        """Without the classes that it lacks, which scikit-learn would refuse."""
        if not isinstance(class_weight, Mapping):
            return class_weight
        return {label: class_weight.get(label, 1) for label in self.classes}

    def rows(self, encoder: ClassEncoder, loss: Loss, columns: Columns, n_jobs: Any) -> ArrayRows:
        rows = copy.copy(self._shared.prepare(columns, n_jobs))
        rows.targets, rows.loss, rows.n_jobs = encoder.targets[self._places], loss, n_jobs
        rows.weights = self._weights * encoder.factors[self._places]
        return rows
