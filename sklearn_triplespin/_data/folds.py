"""The folds of cross-validation. Each is all the rows, with no weight on those held out."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_random_state
from sklearn.utils.parallel import Parallel

from .._utils.typing import Array, Data, Seed
from .samples import ArraySamples
from .targets import ClassTotals

# As many as scikit-learn makes by default.
_N_FOLDS = 5
# Training rows whose numbers differ by less than this share count as equally many.
_LIKE_SIZE = 0.05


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


def training_samples(samples: ArraySamples, train: Array) -> ArraySamples:
    """They share X with all the samples, and act as the training rows alone would."""
    return samples._replace(weights=samples.weights * np.bincount(train, minlength=samples.n_rows))


class ClassFold(NamedTuple):
    """A classifier's training samples, whose y counts only the classes that they have."""

    samples: ArraySamples
    classes: ClassTotals
    # Which of all the classes those are.
    present: Array

    @classmethod
    def of(cls, samples: ArraySamples, labels: Array, train: Array) -> "ClassFold":
        present = np.bincount(samples.y[train], minlength=len(labels)) > 0
        if present.sum() < 2:  # one class alone would be no problem to solve
            present[:] = True
        places = np.maximum(np.cumsum(present) - 1, 0)[samples.y]
        own = training_samples(samples, train)._replace(y=places)
        return cls(own, ClassTotals.of(labels[present], places, own.weights), present)

    def own_class_weight(self, class_weight: Any) -> Any:
        """Without the classes that it lacks, which scikit-learn would refuse."""
        if not isinstance(class_weight, Mapping):
            return class_weight
        return {label: class_weight.get(label, 1) for label in self.classes.labels}


def parallel_folds(n_jobs: int | None) -> Parallel:
    """On threads, which share X, and with each result as it comes."""
    try:
        return Parallel(n_jobs, prefer="threads", return_as="generator")
    except ValueError:  # the multiprocessing back end returns them all at the end
        return Parallel(n_jobs, prefer="threads")


def fold_seed(random_state: Seed) -> int:
    """An int is kept, so that a fold's fit is the one that a grid search would make."""
    if isinstance(random_state, Integral):
        return int(random_state)
    return int(check_random_state(random_state).randint(2**31 - 1))


def _content_ranks(X: Data) -> Array:
    """The same for equal rows, whatever their order. Distinct ones count up from 0."""
    direction = np.random.RandomState(0).standard_normal(X.shape[1])
    # Not by BLAS, whose rounding may depend on a row's place.
    keys = np.einsum("nd,d->n", X, direction) if isinstance(X, np.ndarray) else X @ direction
    return np.unique(keys, return_inverse=True)[1]


def has_copies(X: Data) -> bool:
    return bool(_content_ranks(X).max() + 1 < X.shape[0])


def shuffled_splits(samples: ArraySamples, stratifies: bool, seed: int) -> list[Split]:
    """Folds of the rows with weight, of which there may be too few for any.

    Copies of a row stay together, so that they act as a weight does, and do not reward a model that
    only remembers. But where each row has many, new rows will be copies too.
    """
    rows, rng = np.flatnonzero(samples.weights), np.random.RandomState(seed)
    groups = _content_ranks(samples.X)[rows]
    groups = np.unique(groups, return_inverse=True)[1]
    if len(rows) > _N_FOLDS * (groups.max() + 1):
        groups = np.arange(len(rows))
    classes = np.zeros(groups.max() + 1, int)
    if stratifies:
        np.maximum.at(classes, groups, samples.y[rows])
    folds = np.empty(len(classes), int)
    folds[np.lexsort([rng.permutation(len(classes)), classes])] = np.arange(len(classes)) % _N_FOLDS
    masks = (folds[groups] == fold for fold in range(_N_FOLDS))
    return [Split(rows[~held], rows[held]) for held in masks if held.any() and not held.all()]


def leading_splits(splits: list[Split], weights: Array, n_rows: int) -> dict[int, Split]:
    """By number, the first that hold out so many rows with weight between them.

    Those with about the most training rows come first, as in a time series the last do.
    """
    most = max((len(split.train) for split in splits), default=0)
    lags = [int((most - len(split.train)) / (_LIKE_SIZE * most)) for split in splits]
    leading, count = {}, 0
    for number in np.argsort(lags, kind="stable").tolist():
        own = int(np.count_nonzero(weights[splits[number].test]))
        if own and count < n_rows:
            leading[number], count = splits[number], count + own
    return leading


def _some_of(rows: Array, count: int, classes: Array | None, rng: np.random.RandomState) -> Array:
    """At even steps along their classes, so that each keeps its share."""
    if len(rows) <= count:
        return rows
    rows = rng.permutation(rows)
    if classes is not None:
        rows = rows[np.argsort(classes[rows], kind="stable")]
    return np.sort(rows[np.linspace(0, len(rows) - 1, count).astype(int)])


def smaller_split(
    split: Split, n_train: int, n_test: int, classes: Array | None, rng: np.random.RandomState
) -> Split:
    """Of at most so many rows. ``classes`` are those of all rows."""
    train, test = split
    return Split(_some_of(train, n_train, classes, rng), _some_of(test, n_test, classes, rng))
