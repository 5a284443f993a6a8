"""Extreme targets that the features do not explain. A Gaussian likelihood would bend to them.

The benchmark gaussian_process_small shows the effect of the numbers.
"""

from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from .._data.samples import ArraySamples, Samples
from .._utils.typing import Array
from .learning import Trial, held_out_means
from .likelihood import Search
from .observations import Repeats, some_rows
from .prior import Prior

# The bulk of a target leaves out this share on either side, and one row at least.
_TAIL_SHARE = 0.05
# A target is extreme if it lies so many widths of the bulk beyond that. A Gaussian one never does.
_FENCE_WIDTHS = 1.5
# It is explained if other rows predict this share of its distance from the middle of the bulk.
_EXPLAINED_SHARE = 1 / 3
# Or if so many samples repeat it exactly, as on a grid without noise. Fewer may be mere copies.
_CONFIRMING_REPEATS = 5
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


def _fences_around(ends: Array) -> Caps:
    widths = np.where(ends[1] > ends[0], ends[1] - ends[0], np.inf)
    return Caps(ends + _FENCE_WIDTHS * np.outer([-1, 1], widths), ends)


def _fences(y: Array) -> Caps:
    """A target that nearly always has one value has none."""
    tail = max(int(_TAIL_SHARE * len(y)), 1)
    return _fences_around(np.partition(y, [tail, -1 - tail], axis=0)[[tail, -1 - tail]])


def _limit(values: Array, is_explained: Array, fence: float) -> float:
    """Among extreme values on the high side: the best cut between the explained and the rest."""
    order = np.argsort(values)
    agreement = np.cumsum(np.append(0, np.where(is_explained[order], 1, -1)))
    count = len(values) - int(agreement[::-1].argmax())
    if count == len(values):
        return np.inf
    return float(values[order[count - 1]]) if count else fence


class _Excess(NamedTuple):
    """What caps take from each target: its weighted sum and norm, and the sum of the weights."""

    total: Array
    norm: Array
    weight: Array

    @classmethod
    def of(cls, caps: Caps, part: ArraySamples, owners: Array | None = None) -> "_Excess":
        """Samples with one owner may be copies, and so do not confirm each other."""
        y, widths = part.y.reshape(part.n_rows, -1), caps.ends[1] - caps.ends[0]
        # A known variance that dwarfs the bulk says that a value tells little of the mean.
        weights = 1 / (1 + (np.sqrt(part.weights)[:, None] / np.where(widths > 0, widths, 1)) ** 2)
        excess = weights * (y - caps.apply(y))
        if owners is not None:
            excess = np.column_stack([np.bincount(owners, column) for column in excess.T])
        return cls(excess.sum(axis=0), np.hypot.reduce(np.abs(excess)), weights.sum(axis=0))

    def merge(self, other: "_Excess") -> "_Excess":
        norm = np.hypot(self.norm, other.norm)
        return _Excess(self.total + other.total, norm, self.weight + other.weight)

    def sure_mean(self) -> Array:
        """Shrunk by its own uncertainty. A lone entry gives 0."""
        tiny = np.finfo(float).tiny
        sizes = np.maximum(np.maximum(np.abs(self.total), self.norm), tiny)
        return (1 - (self.norm / sizes) ** 2) * self.total / np.maximum(self.weight, tiny)


def _tested_limits(y: Array, fences: Caps, repeats: Repeats, prior: Prior, search: Search) -> Array:
    """Infinite on a side whose extreme values are all explained."""
    standard, rng, limits = repeats.samples.y, search.rng, np.full(fences.limits.shape, np.inf)
    limits[0] *= -1
    rows = np.intersect1d(repeats.independent, np.nonzero(fences.beyond(y))[0])
    if not len(rows):
        return limits
    rows = rng.permutation(rows[some_rows(len(rows), _MOST_TESTED, rng)])
    turns = [repeats.split(part) for part in np.array_split(rows, min(_N_TURNS, len(rows)))]
    means = np.vstack([held_out_means(Trial(prior, split), search.n_jobs) for split in turns])
    middles = np.median(standard, axis=0)
    shares = np.asarray((means - middles) / (standard[rows] - middles))
    is_confirmed = np.bincount(repeats.owners)[rows] >= _CONFIRMING_REPEATS
    for side, target in product(range(2), range(y.shape[1])):
        sign = 2 * side - 1
        values, fence = sign * y[rows, target], sign * fences.limits[side, target]
        own = values > fence
        is_explained = (shares[own, target] > _EXPLAINED_SHARE) | is_confirmed[own]
        limits[side, target] = sign * _limit(values[own], is_explained, fence)
    return limits


def _for_unseen_rows(caps: Caps, fences: Caps, y: Array) -> Caps:
    """Rows outside the sample y cannot be tested. On a side without a limit, those that lie far
    beyond all of the sample are replaced by its furthest value."""
    capped = caps.apply(y)
    ends = np.array([capped.min(axis=0), capped.max(axis=0)])
    is_open = np.isinf(caps.limits) & np.isfinite(fences.limits)
    limits = np.where(is_open, _fences_around(ends).limits, caps.limits)
    return Caps(limits, np.where(is_open, ends, caps.ends))


def find_caps(
    samples: Samples, sample: ArraySamples, repeats: Repeats, prior: Prior, search: Search
) -> Caps | None:
    """None if there is nothing to cap. ``repeats`` hold the sample's targets in standard units.

    What the caps take from a heavy tail is spread over all rows, so that the mean stays right.
    """
    if len(repeats.independent) < _FEWEST_ROWS:
        return None
    y = sample.y.reshape(sample.n_rows, -1)
    fences = _fences(y)
    caps = Caps(_tested_limits(y, fences, repeats, prior, search), fences.ends)
    if sample.n_rows < samples.n_rows:
        caps = _for_unseen_rows(caps, fences, y)
        excess = samples.reduce(partial(_Excess.of, caps), _Excess.merge)
    elif caps.beyond(y).any():
        excess = _Excess.of(caps, sample, repeats.owners)
    else:
        return None
    if not (excess.norm.any() or caps.beyond(y).any()):
        return None
    return caps._replace(shift=excess.sure_mean())
