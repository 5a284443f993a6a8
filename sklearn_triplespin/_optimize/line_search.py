"""A line search for convex functions."""

import math

from .problem import Line

_MAX_TRIALS = 50
# A slope counts as flat at this share of the first, and a rise as rounding at this of the value.
_FLAT, _ROUNDING = 0.1, 1e-13
# Factors by which a step grows, and the share of a bracket that a trial keeps from its ends.
_LEAST_GROWTH, _MOST_GROWTH, _MARGIN = 1.2, 4, 0.1
# In Newton steps, where no bounds limit it.
LONGEST_STEP = 8.0


def line_search(line: Line, value: float, slope: float, longest: float) -> float:
    """A step near the minimum along a line that starts with this value and slope.

    It goes by slopes, which still mean something when the values differ by rounding.
    """
    low, low_slope, high, high_slope = 0.0, slope, math.inf, math.inf
    step = 1.0
    for _ in range(_MAX_TRIALS):
        new_value, new_slope = line(step)
        finite = math.isfinite(new_value) and math.isfinite(new_slope)
        rise = new_value - value - _ROUNDING * abs(value)
        if finite and new_slope <= 0:
            if new_slope >= _FLAT * slope or step >= longest:
                return step
            low, low_slope = step, new_slope
        elif finite and new_slope <= -_FLAT * slope and rise <= 0:
            return step
        else:
            high, high_slope = step, new_slope if finite else math.inf

        if high == math.inf:
            secant = low * slope / (slope - low_slope) if low_slope > slope else math.inf
            step = min(max(secant, _LEAST_GROWTH * low), _MOST_GROWTH * low, longest)
        else:
            share = low_slope / (low_slope - high_slope)
            if low == 0 and rise > 0:  # well past the minimum
                share = 0
            step = low + (high - low) * min(max(share, _MARGIN), 1 - _MARGIN)
    return low
