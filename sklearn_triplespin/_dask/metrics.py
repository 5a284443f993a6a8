"""The accuracy and the R^2 of lazy predictions."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.metrics import accuracy_score

from .._data.targets import ALL_WEIGHTS_ZERO, check_sample_weight
from .._utils.typing import Array
from .chunks import MANY, reduce_chunks
from .samples import as_column, as_columns, check_lengths, check_numbers, with_weights


def _hits(position: int, predicted: Array, y: Array, weights: Array) -> Array:
    """The weight of the right predictions, and of the wrong ones."""
    check_lengths(position, rows=predicted, labels=y, weights=weights)
    weights = check_sample_weight(weights[:, 0], len(y))
    if not weights.any():
        return np.zeros(2)
    hits = accuracy_score(y[:, 0], predicted[:, 0], sample_weight=weights, normalize=False)
    return np.array([hits, max(weights.sum() - hits, 0)])


def accuracy(y: Any, predicted: Any, sample_weight: Any) -> float:
    arrays = with_weights(as_column(predicted, "The predictions"), as_column(y, "y"), sample_weight)
    weights = reduce_chunks(_hits, np.add, *arrays, fan_in=MANY)
    # One right and one wrong sample stand for all, so zero weights are refused as in memory.
    return accuracy_score([0, 1], [0, 0], sample_weight=weights)


class _Squares(NamedTuple):
    """Weighted, for each target. Chunks are centred on their own, so an offset costs nothing."""

    n_rows: int
    weight: float
    mean: Array
    deviations: Array
    residuals: Array


def _squares(position: int, predicted: Array, y: Array, weights: Array) -> _Squares:
    check_lengths(position, rows=predicted, labels=y, weights=weights)
    y, weights = check_numbers(y), check_sample_weight(weights[:, 0], len(y))
    # From a row that counts, so that a constant target has no deviation at all.
    origin, total = y[weights.argmax()], weights.sum()
    mean = origin + weights @ (y - origin) / (total or 1)
    return _Squares(len(y), total, mean, weights @ (y - mean) ** 2, weights @ (y - predicted) ** 2)


def _merge(a: _Squares, b: _Squares) -> _Squares:
    a, b = (a, b) if a.weight >= b.weight else (b, a)
    weight, shift = a.weight + b.weight, b.mean - a.mean
    share = b.weight / (weight or 1)
    deviations = a.deviations + b.deviations + a.weight * share * shift**2
    mean, residuals = a.mean + share * shift, a.residuals + b.residuals
    return _Squares(a.n_rows + b.n_rows, weight, mean, deviations, residuals)


def r2(y: Any, predicted: Any, sample_weight: Any) -> float:
    y, predicted = as_columns(y, "y"), as_columns(predicted, "The predictions")
    if y.shape[1] != predicted.shape[1]:
        raise ValueError(f"y has {y.shape[1]} targets, but the model has {predicted.shape[1]}.")
    sums = reduce_chunks(_squares, _merge, *with_weights(predicted, y, sample_weight), fan_in=MANY)
    if not sums.weight:
        raise ValueError(ALL_WEIGHTS_ZERO)
    if sums.n_rows < 2:
        warnings.warn("R^2 needs at least two samples.", UndefinedMetricWarning, stacklevel=4)
        return np.nan
    # As in r2_score, a constant target scores 1 if it is met, and 0 if not.
    missed = (sums.residuals > 0).astype(float)
    np.divide(sums.residuals, sums.deviations, out=missed, where=sums.deviations > 0)
    return float(1 - missed.mean())
