"""The minimum of a convex quadratic plus sum(thresholds * |x|), from a given x and its gradient."""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dposv

from .._backend import current_backend
from .._backend.lasso import Sweeps
from .._linalg.products import inner
from .._utils.typing import Array

# Coordinate descent is done once a sweep gains this share of what all have gained.
_TOLERANCE = 1e-10
# It is left for a solve on the support after so many sweeps, and one for so many coordinates.
_LEAST_SWEEPS, _COORDINATES_PER_SWEEP = 8, 16
# The most rounds of both, and the share of the gain that a round must add if its solves fail.
_MAX_ROUNDS, _LEAST_GAIN = 30, 1e-3
# The shares of a solve's step that are tried, with the coordinates that change sign stopped at 0.
_SHARES = 0.3 ** np.arange(4)
# Accelerated steps: the most, the share of the first one's size at which they end, and the factor
# by which their bound on the curvature grows beyond what was seen.
_MAX_STEPS, _STEP_TOLERANCE, _CAUTION = 200, 3e-3, 1.1


def soft_threshold(x: Array, thresholds: Array) -> Array:
    return x - np.clip(x, -thresholds, thresholds)


def _step_on_support(gram: Array, gradient: Array, thresholds: Array, x: Array) -> bool | None:
    """Move x toward the minimum for its signs, in place. Returns whether it got there, or None if
    it did not move."""
    support = np.flatnonzero((x != 0) | (thresholds == 0))
    if not len(support):
        return True
    rows, old, own = gram[support], x[support], thresholds[support]
    block, slopes = rows[:, support], gradient[support] + own * np.sign(old)
    _, step, failed = dposv(block.T, -slopes, lower=True)
    if failed:
        return None
    room = np.where((own > 0) & (old * step < 0), -old / np.where(step == 0, 1, step), np.inf)
    first = min(room.min(), 1)
    for share in [*_SHARES[first < _SHARES], first]:
        change = np.where(room <= share, -old, share * step)
        if share == first or inner(change, slopes + block @ change / 2) < 0:
            break
    x[support] += change
    gradient += change @ rows
    return bool(first == 1)


def solve_lasso(gram: Array, gradient: Array, thresholds: Array, x: Array, floor: float) -> Array:
    """For a positive definite matrix in C order, to within about ``floor``.

    Coordinate descent finds the signs. It is slow among correlated features, where a linear
    system then finds the values.
    """
    start, slope, settled, gained = x, gradient, False, 0.0
    x, gradient = x.copy(), gradient.copy()
    sweeps = Sweeps(_LEAST_SWEEPS + len(x) // _COORDINATES_PER_SWEEP, _TOLERANCE, 0.0)
    for _ in range(_MAX_ROUNDS):
        signs, own = np.sign(x), sweeps._replace(floor=floor if settled else 0.0)
        total, last = current_backend().descend_gram(gram, gradient, thresholds, x, own)
        confirmed = settled and (total <= floor or (signs == np.sign(x)).all())
        if confirmed or not last > _TOLERANCE * total:
            break
        # A solve that falls short sets a coordinate to 0, so this ends.
        while (reached := _step_on_support(gram, gradient, thresholds, x)) is False:
            pass
        before, settled = gained, bool(reached)
        gained = inner(slope + gradient, start - x) / 2 + inner(thresholds, abs(start) - abs(x))
        if not settled and gained - before < _LEAST_GAIN * gained:
            break
    return x


def accelerate(
    product: Callable[[Array], Array],
    approximate: Callable[[Array], Array],
    minimise: Callable[[Array, Array, float], Array],
    gradient: Array,
    start: Array,
    floor: float,
) -> Array:
    """Where the Hessian is known by its ``product`` alone: FISTA with restarts (O'Donoghue and
    Candes 2015), in the metric of an ``approximate`` Hessian.

    ``minimise(gradient, x, factor)`` solves the problem with so many times that in its place.
    """
    x = ahead = start
    slope = slope_ahead = gradient
    factor, first, age = 1.0, 0.0, 0
    for _ in range(_MAX_STEPS):
        new = minimise(slope_ahead, ahead, factor)
        step = new - ahead
        pushed, curved = approximate(step), product(step)
        size, curvature = inner(step, pushed), inner(step, curved)
        if not size > 0:
            return new
        if not curvature <= factor * size * _CAUTION:
            factor = _CAUTION * max(curvature / size, factor)
            continue
        age = 0 if inner(pushed, new - x) < 0 else age + 1
        momentum, new_slope = age / (age + 3), slope_ahead + curved
        ahead, slope_ahead = new + momentum * (new - x), new_slope + momentum * (new_slope - slope)
        x, slope, first = new, new_slope, first or factor * size
        if factor * size <= _STEP_TOLERANCE * first + floor:
            break
    return x
