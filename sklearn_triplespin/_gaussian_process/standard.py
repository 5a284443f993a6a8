"""Features in standard units, each cut into segments whose slopes can be learnt."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._kernels.maps import Warp
from .._utils.typing import Array

# The quantiles at which a feature is cut. Skewed features need short segments in their tails.
_TAIL = np.array([0, 0.003, 0.01, 0.025])
_QUANTILES = np.concatenate([_TAIL, np.linspace(0.05, 0.95, 19), 1 - _TAIL[::-1]])
N_SEGMENTS = len(_QUANTILES) - 1
# A feature's unit is its deviation without this share of outliers on either side.
_OUTLIER_SHARE = 0.01
# While learning, no value lies more units than this from the median.
_FARTHEST = 1e6
# Values that differ by less than this share of their size differ by rounding.
_ROUNDING = 1e-14
# A skew is the deviation of a log-normal feature's logarithm. The part beyond a mild one, up to a
# limit, is taken out by this share before learning begins.
_MILD_SKEW, _MOST_SKEW, _UNSKEWED_SHARE = 0.3, 4.0, 0.6
# Columns that are not within this factor of 1 have no finite slopes.
_WIDEST_UNIT = 1e290


class SegmentedRows(NamedTuple):
    """For each entry: its value in standard units, its segment among those of all features, and
    how far it lies beyond the start of that."""

    values: Array
    segments: Array
    offsets: Array


def _unit(ordered: Array) -> float:
    """Of a sorted column, or 0 if it is constant."""
    n_outliers = int(_OUTLIER_SHARE * len(ordered)) + 1
    for cut in min(n_outliers, (len(ordered) - 1) // 2), 0:
        low, high = ordered[cut], ordered[-1 - cut]
        if high - low > _ROUNDING * max(abs(low), abs(high)):
            return float((high - low) * np.std((np.clip(ordered, low, high) - low) / (high - low)))
    return 0.0


def _knots(ordered: Array, unit: float) -> Array:
    """Values of a sorted column. With few distinct ones they go on beyond the largest."""
    median = ordered[len(ordered) // 2]
    knots = ordered[np.round(_QUANTILES * (len(ordered) - 1)).astype(int)]
    knots = np.unique(np.clip(knots, median - _FARTHEST * unit, median + _FARTHEST * unit))
    step = max(unit, 4 * np.spacing(abs(knots[-1])))
    return np.append(knots, knots[-1] + step * np.arange(1, len(_QUANTILES) - len(knots) + 1))


def _shares_and_scores(ordered: Array, knots: Array) -> tuple[Array, Array]:
    """Of each segment: its share of the rows, and the normal score of its middle."""
    sides = [np.searchsorted(ordered, knots, side) for side in ("left", "right")]
    ranks = np.mean(sides, axis=0) / len(ordered)
    shares = np.diff(ranks) * (knots[1:] <= ordered[-1])
    if not shares.any():
        return np.eye(N_SEGMENTS)[0], np.zeros(N_SEGMENTS)
    # Segments beyond the largest value follow the last one before it.
    own = np.minimum(np.arange(N_SEGMENTS), np.flatnonzero(shares)[-1])
    return shares / shares.sum(), ndtri((ranks[1:] + ranks[:-1])[own] / 2)


def _shapes(shares: Array, scores: Array) -> Array:
    """Patterns of log slopes for each feature, which are Hermite polynomials in the normal scores.
    So the first alone takes the logarithm of a log-normal feature."""
    shapes = np.stack([scores, scores**2 / 2, (scores**3 - 3 * scores) / 6], axis=1)
    return shapes - np.einsum("dsk,dk->ds", shapes, shares)[..., None]


class StandardFeatures:
    """From a sample of dense float64 rows. Constant features are left out, unless all are."""

    def __init__(self, X: Array) -> None:
        ordered = np.sort(X.T)
        with np.errstate(over="ignore", invalid="ignore"):
            units = np.array([_unit(column) for column in ordered])
        if not ((units == 0) | ((units > 1 / _WIDEST_UNIT) & (units < _WIDEST_UNIT))).all():
            raise ValueError(
                f"A column of X varies by less than {1 / _WIDEST_UNIT} or more than "
                f"{_WIDEST_UNIT}, which is too small or too large. Scale it."
            )
        self.varying = np.flatnonzero(units) if units.any() else np.arange(1)
        units = np.where(units > 0, units, 1)
        self.all_knots = np.array([_knots(*pair) for pair in zip(ordered, units, strict=True)])
        own = self.varying
        self.units, self.medians = units[own], ordered[own, len(X) // 2]
        shares, scores = np.stack(
            [_shares_and_scores(ordered[j], self.all_knots[j]) for j in own], 1
        )
        self.shapes = _shapes(shares, scores)
        self.knots = self._standard(self.all_knots[own].T).T
        self._identity = Warp(self.knots, self.knots)
        # The length of each segment below and above the median, from which all is measured.
        self.below, self.lengths = np.diff(np.minimum(self.knots, 0)), np.diff(self.knots)
        self.first_log_slopes = self._unskewing(X, shares)

    def _unskewing(self, X: Array, shares: Array) -> Array:
        """Log slopes that make skewed features more symmetric, and keep their deviations near 1."""
        ramps = self.shapes[:, 0]
        log_densities = np.log(np.where(shares > 0, shares / self.lengths, 1))
        squares = np.maximum(np.sum(shares * ramps**2, axis=1), np.finfo(float).tiny)
        skews = np.sum(shares * ramps * log_densities, axis=1) / squares
        excess = skews - np.clip(skews, -_MILD_SKEW, _MILD_SKEW)
        log_slopes = _UNSKEWED_SHARE * np.clip(excess, -_MOST_SKEW, _MOST_SKEW)[:, None] * ramps
        warped = np.sort(self.warped(self.segmented(X), np.exp(log_slopes)).T)
        return log_slopes - np.log([[_unit(column) or 1] for column in warped])

    @property
    def width(self) -> int:
        return len(self.varying)

    def _standard(self, columns: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.clip((columns - self.medians) / self.units, -2 * _FARTHEST, 2 * _FARTHEST)

    def segmented(self, X: Array) -> SegmentedRows:
        values = self._standard(X.take(self.varying, axis=1))
        segments = self._identity.locate(values)
        return SegmentedRows(values, segments, values - self._identity.segments[0].take(segments))

    def knot_values(self, slopes: Array) -> Array:
        """Of the broken lines with these slopes that are 0 at the medians."""
        values = np.zeros(self.knots.shape)
        np.cumsum(slopes * self.lengths, axis=1, out=values[:, 1:])
        return values - np.sum(slopes * self.below, axis=1, keepdims=True)

    def warped(self, rows: SegmentedRows, slopes: Array) -> Array:
        starts = self.knot_values(slopes)[:, :-1]
        return starts.take(rows.segments) + slopes.take(rows.segments) * rows.offsets

    def by_slopes(self, rows: SegmentedRows, by_warped: Array) -> Array:
        """The gradient of a loss that does not change if all rows are shifted alike."""
        segments, shape = rows.segments.ravel(), self.lengths.shape
        totals, within = (
            np.bincount(segments, weights.ravel(), self.lengths.size).reshape(shape)
            for weights in (by_warped, by_warped * rows.offsets)
        )
        beyond = np.cumsum(totals[:, ::-1], axis=1)[:, ::-1] - totals
        return within + beyond * self.lengths

    def warp(self, slopes: Array) -> Warp:
        """In the units of X, in which slopes of 1 change nothing but the origin."""
        values = self.all_knots - self.all_knots[:, :1]
        values[self.varying] = self.knot_values(slopes) * self.units[:, None]
        return Warp(self.all_knots, values)
