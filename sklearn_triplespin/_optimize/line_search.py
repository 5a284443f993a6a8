"""A line search for convex functions."""

import math

from .problem import Line

_MAX_TRIALS = 50
_FLAT = 0.1


def line_search(line: Line, value: float, slope: float, longest: float) -> float:
    """A step near the minimum along a line that starts with this value and slope.

    It goes by slopes, which still mean something when the values differ by rounding.
    """
    low, low_slope, high, high_slope = 0.0, slope, math.inf, math.inf
    step = 1.0
    for _ in range(_MAX_TRIALS):
        new_value, new_slope = line(step)
        finite = math.isfinite(new_value) and math.isfinite(new_slope)
        rise = new_value - value - 1e-13 * abs(value)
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
            step = min(max(secant, 1.2 * low), 4 * low, longest)
        else:
            share = low_slope / (low_slope - high_slope)
            if low == 0 and rise > 0:  # well past the minimum
                share = 0
            step = low + (high - low) * min(max(share, 0.1), 0.9)
    return low
