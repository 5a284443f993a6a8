"""The settings that a search may try, and the order in which it tries them on many rows."""

from collections.abc import Callable, Iterable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics.pairwise import additive_chi2_kernel

from .._data.samples import ArraySamples
from .._kernels.exact import exact_kernel
from .._kernels.parse import Kernel
from .._kernels.profiles import RADIAL_NAMES
from .._utils.arrays import as_dense, require_no_overflow
from .._utils.typing import Array

# A default axis goes on for this factor beyond either end, or for so many values if they are fewer.
_REACH, _MOST_FURTHER = 1e6, 24
# Scores that differ by less than this share differ by rounding.
_TIE = 1e-10
# The rows that show the typical distance under that kernel.
_CHI_SQUARED_ROWS = 256
# No kernel's unit has more digits, so that all default values of C are allowed.
_MOST_DIGITS = 80


def is_tie(scores: Any, top: Any) -> Any:
    """With the highest score, which may be infinite."""
    return (scores == top) | (scores >= top * (1 - np.copysign(_TIE, top)))


class Axis(NamedTuple):
    """The values of one parameter. The model gets more flexible along them."""

    values: list[Any]
    # The places that are tried first, in the order in which they are reported.
    first: list[int]
    # For each place: among equal scores, the lowest wins.
    precedence: list[float]

    @classmethod
    def given(cls, values: list[Any], descending: bool = False) -> "Axis":
        """A tie goes to the earlier value, as in a grid search."""
        values = list(dict.fromkeys(values))
        ordered = sorted(values, reverse=descending)
        return cls(ordered, [*map(ordered.index, values)], [*map(values.index, ordered)])

    @classmethod
    def around(cls, centre: float, ratio: float, count: int) -> "Axis":
        """So many values from ``centre / ratio`` to ``centre * ratio`` come first. More lie between
        and beyond them. A tie goes to the one that is nearer the centre."""
        if count == 1:
            return cls.given([centre])
        step = ratio ** (1 / (count - 1))
        n_further = min(round(np.log(_REACH) / abs(np.log(step))), _MOST_FURTHER)
        powers = np.arange(-(count - 1) - n_further, count + n_further)
        first = n_further + 2 * np.arange(count)
        return cls((centre * step**powers).tolist(), first.tolist(), abs(powers + 0.25).tolist())


def centred_for_distances(samples: ArraySamples, kernel: Any) -> ArraySamples:
    """On these, ``gamma="scale"`` does not count the gaps between the columns' means."""
    if not (kernel in RADIAL_NAMES and isinstance(samples.X, np.ndarray)):
        return samples
    X = samples.X - samples.X[samples.weights.argmax()].astype(np.float64)
    X -= np.average(X, axis=0, weights=samples.weights)
    return samples._replace(X=X)


def chi_squared_gamma(samples: ArraySamples) -> float:
    """1 over the mean distance of some rows from the mean row, which is linear in X."""
    mean = np.abs(samples.weights @ samples.X) / samples.weights.sum()
    few = samples.take(np.flatnonzero(samples.weights)).subsample(
        _CHI_SQUARED_ROWS, np.random.RandomState(0)
    )
    distances = -additive_chi2_kernel(np.abs(as_dense(few.X)), mean[None]).ravel()
    return 1 / (float(np.average(distances, weights=few.weights)) or 1)


def kernel_unit(kernel: Kernel, samples: ArraySamples) -> float:
    """The power of ten that is nearest to the mean of its diagonal. Penalties scale with it."""
    diagonal = exact_kernel(kernel, samples.X).diagonal(samples.X)
    mean = require_no_overflow(np.average(diagonal, weights=samples.weights))
    return float(10 ** np.clip(np.round(np.log10(mean or 1)), -_MOST_DIGITS, _MOST_DIGITS))


class Setting(NamedTuple):
    """Places on the two axes."""

    penalty: int
    gamma: int


# Steps to all sides, and those that more rows may call for, which bear a more flexible model.
AROUND = [(a, b) for a, b in product((-1, 0, 1), repeat=2) if a or b]
ONWARD = [(0, 1), (-1, 1), (1, 0)]


class Walk(NamedTuple):
    """How to climb."""

    steps: list[tuple[int, int]]
    # The share of its error that a new leader must gain.
    least_gain: float = 0.0
    # Whether the first setting leads from the start, so that its neighbours may never be tried.
    trusts_first: bool = False


class SettingGrid(NamedTuple):
    penalties: Axis
    gammas: Axis

    @property
    def is_given(self) -> bool:
        return all(len(axis.first) == len(axis.values) for axis in self)

    def first(self) -> list[Setting]:
        return [Setting(*places) for places in product(self.penalties.first, self.gammas.first)]

    def values(self, setting: Setting) -> tuple[Any, Any]:
        return self.penalties.values[setting.penalty], self.gammas.values[setting.gamma]

    def near(self, setting: Setting, steps: Iterable[tuple[int, int]]) -> list[Setting]:
        moved = (Setting(setting.penalty + a, setting.gamma + b) for a, b in steps)
        sizes = len(self.penalties.values), len(self.gammas.values)
        return [s for s in moved if all(0 <= at < n for at, n in zip(s, sizes, strict=True))]

    def precedence(self, setting: Setting) -> tuple[float, float]:
        return self.penalties.precedence[setting.penalty], self.gammas.precedence[setting.gamma]

    def ranked(self, scores: dict[Setting, float]) -> list[Setting]:
        """The best first, and NaN last."""
        left, order = {s: -np.inf if np.isnan(v) else v for s, v in scores.items()}, []
        while left:
            top = max(left.values())
            tied = [s for s, v in left.items() if is_tie(v, top)]
            order += sorted(tied, key=self.precedence)
            left = {s: v for s, v in left.items() if s not in tied}
        return order

    def close(self, scores: dict[Setting, float], share: float) -> list[Setting]:
        """The best, and ranked after it those that trail by this share of its error or less.

        For nearly all scorers, the error is the distance to 0 or to 1, whichever is nearer.
        """
        best, *others = self.ranked(scores)
        top = scores[best]
        least = top - share * min(abs(top), abs(1 - top))
        return [best, *(setting for setting in others if scores[setting] >= least)]

    def climb(
        self, score: Callable[[list[Setting]], Array], wanted: list[Setting], walk: Walk
    ) -> dict[Setting, float]:
        """Scores these, and then those a step from the best, until that stays."""
        scores: dict[Setting, float] = {}
        leader = wanted[0] if walk.trusts_first else None
        while wanted:
            scores |= zip(wanted, score(wanted).tolist(), strict=True)
            close = self.close(scores, walk.least_gain)
            if leader in close:
                break
            leader = close[0]
            wanted = [setting for setting in self.near(leader, walk.steps) if setting not in scores]
        return scores
