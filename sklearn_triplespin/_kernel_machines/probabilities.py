"""Probabilities of the classes from their scores, fitted to held-out rows.

One rising broken line through 0 turns every score into a logit. So the class with the highest score
is always the most probable, which separate sigmoids would not ensure.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize
from scipy.special import log_softmax, softmax

from .._utils.arrays import FLOAT64, without_lone_column
from .._utils.state import read_array, read_vector, require, require_finite
from .._utils.typing import Array, State

# The line bends at 0, and at these numbers of deviations from the scores' mean.
_KNOTS = np.array([-1.0, 0.0, 1.0, 2.5])
# The precisions of Gaussian priors: on the change of the log slope at a knot, and on the mean log
# slope, for scores of deviation 1. The benchmark kernel_cv shows their effect on the log loss.
_BEND_PRECISION, _SLOPE_PRECISION = 2.0, 0.05
# No log slope goes beyond this, so that the logits keep the order of the scores.
_MOST_LOG_SLOPE = 9.0
# The most scores that are fitted.
_MOST_ENTRIES = 2**19
# Scores whose deviation is below this differ by rounding, as their targets are +1 and -1.
_LEAST_SPREAD = 1e-9
# No deviation counts as less than this share of the mean, which the line must reach from 0.
_LEAST_SPREAD_SHARE = 0.01


def predicted_places(scores: Array) -> Array:
    """Among the classes. Two have a single axis of scores."""
    return (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)


def _break_ties(probabilities: Array, places: Array) -> None:
    """Scores near 0 can round to equal probabilities. The predicted class then gains a rounding."""
    tied = np.flatnonzero(probabilities.argmax(axis=1) != places)
    probabilities[tied, places[tied]] = np.nextafter(probabilities[tied].max(axis=1), 1)


def _lengths(scores: Array, knots: Array) -> Array:
    """Along a first axis: how much of each segment lies between 0 and the score, with its sign."""
    edges = np.concatenate([[-np.inf], knots, [np.inf]])[:, None, None]
    return np.clip(scores, edges[:-1], edges[1:]) - np.clip(0, edges[:-1], edges[1:])


def _for_each_class(logits: Array) -> Array:
    """A lone column holds the log odds of the second class."""
    return logits if logits.shape[-1] > 1 else np.concatenate([-logits, logits], axis=-1) / 2


def _smoothed_labels(places: Array, weights: Array, n_classes: int) -> Array:
    """As if each class had one more row of its own and one of the others, as Platt does."""
    doubts = (1 / (np.bincount(places, weights, n_classes) + 2))[places, None]
    is_own = places[:, None] == np.arange(n_classes)
    return weights[:, None] * np.where(is_own, 1 - doubts, doubts / (n_classes - 1))


def _best_log_slopes(lengths: Array, labels: Array) -> Array:
    flat, totals = lengths.reshape(len(lengths), -1), labels.sum(axis=1, keepdims=True)
    bends, total = np.diff(np.eye(len(flat)), axis=0), float(totals.sum())
    precision = _BEND_PRECISION * bends.T @ bends + _SLOPE_PRECISION / len(flat) ** 2

    def loss(log_slopes: Array) -> tuple[float, Array]:
        slopes, pull = np.exp(log_slopes), precision @ log_slopes
        logs = log_softmax((slopes @ flat).reshape(labels.shape), axis=1)
        gradient = slopes * (flat @ (totals * np.exp(logs) - labels).ravel()) + pull
        return (pull @ log_slopes / 2 - np.sum(labels * logs)) / total, gradient / total

    bounds = [(-_MOST_LOG_SLOPE, _MOST_LOG_SLOPE)] * len(flat)
    options = {"ftol": 1e-15, "gtol": 1e-9}
    start = np.zeros(len(flat))
    return scipy.optimize.minimize(loss, start, jac=True, bounds=bounds, options=options).x


class Link(NamedTuple):
    """Rising knots, and the slopes of the segments before, between and after them."""

    knots: Array
    slopes: Array

    @classmethod
    def fit(cls, scores: Array, places: Array, weights: Array) -> "Link":
        """Scores have a column for each class, or one for two. ``places`` are the true classes."""
        rows = np.flatnonzero(weights)
        if not len(rows):  # the slope that a squared loss implies near 0
            return cls(np.zeros(1), np.full(2, 2.0))
        step = -(-len(rows) * scores.shape[1] // _MOST_ENTRIES)
        scores, places, weights = (values[rows[::step]] for values in (scores, places, weights))
        # A row counts as so many copies, and rows as one each on average if that is more.
        scores, weights = scores.astype(FLOAT64), weights / min(weights.mean(), 1)
        mean = np.average(scores.mean(axis=1), weights=weights)
        spread = np.average(np.mean((scores - mean) ** 2, axis=1), weights=weights) ** 0.5
        spread = max(spread, _LEAST_SPREAD_SHARE * abs(mean))
        spread = spread if spread > _LEAST_SPREAD else 1.0
        knots = np.sort(np.append(mean + spread * _KNOTS, 0))
        lengths = _for_each_class(_lengths(scores, knots) / spread)
        labels = _smoothed_labels(places, weights, lengths.shape[-1])
        return cls(knots, np.exp(_best_log_slopes(lengths, labels)) / spread)

    def segments(self) -> list[tuple[float, float, float]]:
        """The start, the end and the slope of each."""
        edges = [-np.inf, *self.knots.tolist(), np.inf]
        return list(zip(edges[:-1], edges[1:], self.slopes.tolist(), strict=True))

    def probabilities(self, scores: Array) -> Array:
        """In float64, with a column for each class."""
        scores, logits = scores.astype(FLOAT64), np.zeros(scores.shape)
        for low, high, slope in self.segments():
            logits += slope * (np.clip(scores, low, high) - np.clip(0, low, high))
        probabilities = softmax(_for_each_class(logits), axis=1)
        _break_ties(probabilities, predicted_places(without_lone_column(scores)))
        return probabilities

    def to_state(self) -> State:
        return self._asdict()

    @classmethod
    def from_state(cls, state: State) -> "Link":
        require_finite(state)
        knots = read_vector(state, "knots", FLOAT64, 1)
        slopes = read_array(state, "slopes", (len(knots) + 1,), FLOAT64)
        require((np.diff(knots) >= 0).all() and (slopes > 0).all(), "the link does not rise")
        return cls(knots, slopes)
