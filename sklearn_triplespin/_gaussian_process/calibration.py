"""One factor for each target, by which intervals cover held-out rows as often as they claim."""

import numpy as np
from scipy.special import ndtri

from .._utils.typing import Array

# The intervals that are calibrated.
_COVERAGE = 0.9
# Under heavy tails they get no narrower than this share of the root mean square, in which no
# error counts as more than so many deviations.
_LEAST_WIDTH, _LARGEST_ERROR = 0.65, 10.0
# The kernel's own deviations count as so many held-out rows.
_PRIOR_ROWS = 2
# Intervals that suit capped targets stand if they cover at most this share fewer of the real ones.
_MOST_LOST_COVERAGE = 0.05


def calibration(errors: Array) -> Array:
    """For each target, the factor on the variance that gives the intervals their coverage.

    ``errors`` are those of held-out rows, in units of their deviations.
    """
    n = len(errors)
    if not n:
        return np.ones(errors.shape[1])
    level = min(_COVERAGE * (n + 1) / n, 1)
    width = np.quantile(np.abs(errors), level, axis=0) / ndtri((1 + _COVERAGE) / 2)
    typical = np.sqrt(np.mean(np.minimum(errors**2, _LARGEST_ERROR**2), axis=0))
    squares = np.maximum(width, _LEAST_WIDTH * typical) ** 2
    return (n * squares + _PRIOR_ROWS) / (n + _PRIOR_ROWS)


def capped_calibration(errors: Array, real_errors: Array) -> Array:
    """From the errors against capped targets, and against the targets as they were given.

    A heavy tail moves the mean away from the bulk, which narrow intervals would then miss.
    """
    factors = calibration(errors)
    widths = ndtri((1 + _COVERAGE) / 2) * np.sqrt(factors)
    lost = np.sum(np.abs(errors) <= widths, axis=0) - np.sum(np.abs(real_errors) <= widths, axis=0)
    return np.where(lost > _MOST_LOST_COVERAGE * len(errors), calibration(real_errors), factors)
