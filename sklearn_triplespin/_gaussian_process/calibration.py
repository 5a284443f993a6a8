"""One factor for each target, by which intervals cover held-out rows as often as they claim."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from .._utils.typing import Array
from .observations import Observations
from .process import Process

# The intervals that are calibrated.
_COVERAGE = 0.9
# Under heavy tails they get no narrower than this share of the root mean square, in which no
# error counts as more than so many deviations.
_LEAST_WIDTH, _LARGEST_ERROR = 0.65, 10.0
# The kernel's own deviations count as so many held-out rows.
_PRIOR_ROWS = 2


def standard_errors(process: Process, held: Observations, n_jobs: int | None) -> Array:
    """Of the held-out rows, in units of the deviations before any calibration."""
    mean, variance, factors = replace(process, calibration=np.ones(1)).predict(held.X, n_jobs)
    return (held.y - mean) / np.sqrt(variance * factors + held.variances[:, None])


def calibration(errors: Array) -> Array:
    """For each target, the factor on the variance that gives the intervals their coverage."""
    n = len(errors)
    if not n:
        return np.ones(errors.shape[1])
    level = min(_COVERAGE * (n + 1) / n, 1)
    width = np.quantile(np.abs(errors), level, axis=0) / ndtri((1 + _COVERAGE) / 2)
    typical = np.sqrt(np.mean(np.minimum(errors**2, _LARGEST_ERROR**2), axis=0))
    squares = np.maximum(width, _LEAST_WIDTH * typical) ** 2
    return (n * squares + _PRIOR_ROWS) / (n + _PRIOR_ROWS)
