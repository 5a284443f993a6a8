"""The folds of cross-validation. Each is all the rows, with no weight on those held out."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.parallel import Parallel

from .._utils.typing import Array
from .samples import ArraySamples
from .targets import ClassTotals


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
