"""E f(u) f(v) for correlated Gaussians u and v.

Mehler's formula splits the double integral into sum_n a_n b_n rho^n, where a and b are
single integrals of f against Hermite polynomials. The result is positive semi-definite.
"""

import functools
from collections.abc import Callable

import numpy as np

from .._utils.arrays import spans
from .._utils.typing import Array
from .pairs import polar

# The midpoint rule's nodes, their range in standard deviations, and the Hermite polynomials.
_NODES, _REACH, _TERMS = 8192, 10.0, 512
_BATCH_ROWS = 256
# The fractions of E f^2 that may lie beyond the last polynomial, and on an outermost node.
_MOST_MISSED, _MOST_AT_EDGE = 0.1, 1e-9


def apply_function(f: Callable[[Array], Array], Y: Array) -> Array:
    """``f(Y)`` for a user's f, checked."""
    with np.errstate(all="ignore"):
        values = np.asarray(f(Y))
    if values.shape != Y.shape or values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise ValueError(
            f"Pointwise's f, {f!r}, must map each entry of an array to a finite real "
            "number. Vectorise it, or scale X down if it overflows."
        )
    return values


@functools.cache
def _rule() -> tuple[Array, Array, Array]:
    """Midpoint nodes, roots of their weights, and the orthonormal polynomials times those."""
    nodes = (2 * np.arange(_NODES) + 1 - _NODES) * (_REACH / _NODES)
    roots = np.exp(-(nodes**2) / 4)
    roots /= np.linalg.norm(roots)
    hermite = np.zeros((_TERMS, _NODES))
    hermite[0] = roots
    for n in range(1, _TERMS):
        hermite[n] = (nodes * hermite[n - 1] - (n - 1) ** 0.5 * hermite[n - 2]) / n**0.5
    return nodes, roots, hermite


def _expand(f: Callable[[Array], Array], means: Array, deviations: Array) -> Array:
    """The coefficients for each Gaussian, then the lengths of the even and of the odd
    ones left out."""
    nodes, roots, hermite = _rule()
    out = np.empty((len(means), _TERMS + 2))
    for start, stop in spans(0, len(means), _BATCH_ROWS):
        points = means[start:stop, None] + deviations[start:stop, None] * nodes
        values = apply_function(f, points) * roots
        out[start:stop, :_TERMS] = coefficients = values @ hermite.T
        for parity, sign in enumerate((1, -1)):
            whole = np.sum((values + sign * values[:, ::-1]) ** 2, axis=1) / 4
            rest = whole - np.sum(coefficients[:, parity::2] ** 2, axis=1)
            out[start:stop, _TERMS + parity] = np.sqrt(np.maximum(rest, 0))
        energy = np.sum(values**2, axis=1)
        missed = np.sum(out[start:stop, _TERMS:] ** 2, axis=1)
        at_edges = values[:, [0, -1]].T ** 2
        if ((missed > _MOST_MISSED * energy) | (at_edges > _MOST_AT_EDGE * energy)).any():
            raise ValueError(
                f"Pointwise's f, {f!r}, swings or grows too fast on this data for its exact "
                "kernel to be computed. Lower its scale, or scale X down."
            )
    return out


def _expectation(a: Array, b: Array, correlations: Array) -> Array:
    """Mehler's sum for each pair of a row of ``a`` and one of ``b``, both from ``_expand``."""
    total = np.zeros_like(correlations)
    sizes = np.abs(a).max(axis=0) * np.abs(b).max(axis=0)
    for n in range(np.flatnonzero(sizes[:_TERMS] >= 1e-16 * sizes.max()).max(initial=0), -1, -1):
        total *= correlations
        total += np.outer(a[:, n], b[:, n])
    # A jump in f leaves a slow tail. One high power stands for it, exactly at rho = +-1.
    tail = np.abs(correlations) ** (4 * _TERMS)
    return total + tail * (
        np.outer(a[:, -2], b[:, -2]) + np.sign(correlations) * np.outer(a[:, -1], b[:, -1])
    )


def pointwise_gram(
    f: Callable[[Array], Array], mean: Array | float, scales: Array | float, X: Array, Y: Array
) -> Array:
    """E f(w.x) f(w.y), for Gaussian w with independent entries."""
    (a, U), (b, V) = polar(X * scales), polar(Y * scales)
    left = _expand(f, (X * mean).sum(axis=1), a)
    right = left if Y is X else _expand(f, (Y * mean).sum(axis=1), b)
    return _expectation(left, right, np.clip(U @ V.T, -1, 1))
