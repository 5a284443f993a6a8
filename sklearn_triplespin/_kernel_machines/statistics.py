"""What a kernel machine must know of its samples before it can state its problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._features.scale import Reduce
from .._utils.labels import check_class_count, check_total_weight
from .._utils.typing import Array, Data
from .samples import NumberTargets, Samples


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


class _Ranges(NamedTuple):
    """Of each target, among the rows that have weight."""

    least: Array
    most: Array
    weight: float
    mean: Array


def _ranges(X: Data, y: Array, weights: Array) -> _Ranges:
    y, weight = y.reshape(len(y), -1), float(weights.sum())
    counted = y[weights > 0]
    least, most = counted.min(axis=0, initial=np.inf), counted.max(axis=0, initial=-np.inf)
    return _Ranges(least, most, weight, np.einsum("n,nk->k", weights / (weight or 1), y))


def _merge_ranges(a: _Ranges, b: _Ranges) -> _Ranges:
    weight = a.weight + b.weight
    share = b.weight / (weight or 1)
    mean = (1 - share) * a.mean + share * b.mean
    return _Ranges(np.minimum(a.least, b.least), np.maximum(a.most, b.most), weight, mean)


def number_targets(samples: Samples, centred: bool, scaled: bool) -> NumberTargets:
    """If asked, from their means, and in units of their largest sizes."""
    with np.errstate(over="ignore"):
        ranges = samples.reduce(_ranges, _merge_ranges)
        check_total_weight(ranges.weight)
        origins = np.zeros(len(ranges.mean))
        if centred:
            origins = np.clip(ranges.mean, ranges.least, ranges.most)
        units = np.maximum(ranges.most - origins, origins - ranges.least)
    return NumberTargets(origins, np.where(scaled & (units > 0), units, 1), ranges.weight)
