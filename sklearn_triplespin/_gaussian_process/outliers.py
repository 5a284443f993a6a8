"""Extreme targets that the features do not explain. A Gaussian likelihood would bend to them.

The benchmark gaussian_process_small shows the effect of the numbers.
"""

from itertools import product
from typing import NamedTuple

import numpy as np

from .._utils.typing import Array
from .learning import Trial, held_out_means
from .observations import Repeats, some_rows
from .prior import Prior

# The bulk of a target leaves out this share on either side, and one row at least.
_TAIL_SHARE = 0.05
# A target is extreme if it lies so many widths of the bulk beyond that. A Gaussian one never does.
_FENCE_WIDTHS = 1.5
# It is explained if other rows predict this share of its distance from the middle of the bulk.
_EXPLAINED_SHARE = 1 / 3
# At most so many extreme rows are predicted, and held out in so many turns.
_MOST_TESTED, _N_TURNS = 1000, 2
# Fewer rows have no bulk to speak of.
_FEWEST_ROWS = 20


class Caps(NamedTuple):
    """For each target, in its own unit. A value beyond a limit is replaced by that end of the bulk.

    Both have a row for the low side and one for the high side. ``shift`` is then added to all.
    """

    limits: Array
    ends: Array
    shift: Array | float = 0.0

    def beyond(self, y: Array) -> Array:
        return (y < self.limits[0]) | (y > self.limits[1])

    def apply(self, y: Array) -> Array:
        columns = y.reshape(len(y), -1)
        capped = np.where(self.beyond(columns), np.clip(columns, *self.ends), columns)
        return (capped + self.shift).reshape(y.shape)


def _fences(y: Array) -> Caps:
    """A target that nearly always has one value has none."""
    tail = max(int(_TAIL_SHARE * len(y)), 1)
    ends = np.partition(y, [tail, -1 - tail], axis=0)[[tail, -1 - tail]]
    widths = np.where(ends[1] > ends[0], ends[1] - ends[0], np.inf)
    return Caps(ends + _FENCE_WIDTHS * np.outer([-1, 1], widths), ends)


def _limit(values: Array, is_explained: Array, fence: float) -> float:
    """Among extreme values on the high side: the best cut between the explained and the rest."""
    order = np.argsort(values)
    agreement = np.cumsum(np.append(0, np.where(is_explained[order], 1, -1)))
    count = len(values) - int(agreement[::-1].argmax())
    if count == len(values):
        return np.inf
    return float(values[order[count - 1]]) if count else fence


def _sure_mean(excess: Array) -> Array:
    """Of each column, shrunk by its own uncertainty. A lone entry gives 0."""
    sizes = np.maximum(np.abs(excess).max(axis=0), np.finfo(float).tiny)
    totals, squares = np.sum(excess / sizes, axis=0), np.sum((excess / sizes) ** 2, axis=0)
    shares = np.maximum(1 - squares / np.maximum(totals**2, 1), 0)
    return shares * sizes * totals / len(excess)


def find_caps(
    y: Array, repeats: Repeats, prior: Prior, rng: np.random.RandomState, n_jobs: int | None
) -> Caps | None:
    """None if there is nothing to cap. ``repeats`` hold the same targets in standard units.

    What the caps take from a heavy tail is spread over all rows, so that the mean stays right.
    """
    y, standard = y.reshape(len(y), -1), repeats.samples.y
    if len(repeats.independent) < _FEWEST_ROWS:
        return None
    fences = _fences(y)
    rows = np.intersect1d(repeats.independent, np.nonzero(fences.beyond(y))[0])
    if not len(rows):
        return None
    rows = rng.permutation(rows[some_rows(len(rows), _MOST_TESTED, rng)])
    turns = [repeats.split(part) for part in np.array_split(rows, min(_N_TURNS, len(rows)))]
    means = np.vstack([held_out_means(Trial(prior, split), n_jobs) for split in turns])
    middles = np.median(standard, axis=0)
    shares = np.asarray((means - middles) / (standard[rows] - middles))
    limits = np.empty(fences.limits.shape)
    for side, target in product(range(2), range(y.shape[1])):
        sign = 2 * side - 1
        values, fence = sign * y[rows, target], sign * fences.limits[side, target]
        own = values > fence
        is_explained = shares[own, target] > _EXPLAINED_SHARE
        limits[side, target] = sign * _limit(values[own], is_explained, fence)
    caps = Caps(limits, fences.ends)
    return caps._replace(shift=_sure_mean(y - caps.apply(y))) if caps.beyond(y).any() else None
