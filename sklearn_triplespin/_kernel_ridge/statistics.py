"""What a kernel machine must know of its samples before it can state its problem."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._features.scale import Reduce
from .._utils.labels import ALL_WEIGHTS_ZERO, check_class_count
from .._utils.typing import Array, Data
from .samples import Samples


def weighted_reduce(samples: Samples) -> Reduce:
    """For ``gamma="scale"``, so that a weight acts as that many copies of a row."""

    def reduce(summarise: Callable[..., Any], merge: Callable[[Any, Any], Any]) -> Any:
        return samples.reduce(lambda X, y, weights: summarise(X, weights), merge)

    return reduce


def class_totals(samples: Samples) -> tuple[Array, Array]:
    """The classes, and the sum of each one's weights."""

    def totals(X: Data, y: Array, weights: Array) -> tuple[Array, Array]:
        classes, places = np.unique(y, return_inverse=True)
        return classes, np.bincount(places, weights)

    def merge(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        return totals(None, np.concatenate([a[0], b[0]]), np.concatenate([a[1], b[1]]))

    classes, sums = samples.reduce(totals, merge)
    check_class_count(len(classes), samples.n_rows)
    return classes, sums


def target_units(samples: Samples) -> Array:
    """The largest size of each target among the rows that have weight, or 1 if that is 0."""

    def largest(X: Data, y: Array, weights: Array) -> Array:
        return np.abs(y.reshape(len(y), -1)[weights > 0]).max(axis=0, initial=-1)

    units = samples.reduce(largest, lambda a, b: np.maximum(a, b))
    if units.min() < 0:
        raise ValueError(ALL_WEIGHTS_ZERO)
    return np.where(units > 0, units, 1)
