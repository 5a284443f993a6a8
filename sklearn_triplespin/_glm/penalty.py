"""Penalties on the coefficients."""

from typing import NamedTuple

import numpy as np

from .._linalg.products import inner
from .._utils.typing import Array


class L2Penalty(NamedTuple):
    """sum(strengths * W**2) / 2, with a strength for each column, the intercept last.

    Independent targets have a row of strengths each.
    """

    # They are also the diagonal of its Hessian.
    strengths: Array

    def value(self, W: Array) -> float:
        return inner(self.strengths * W, W) / 2

    def gradient(self, W: Array) -> Array:
        return self.strengths * W


class ElasticNet(NamedTuple):
    """The smooth part plus sum(thresholds * |W|), with a threshold for each column."""

    smooth: L2Penalty
    thresholds: Array

    def l1_rise(self, W: Array, new: Array) -> float:
        """By how much the L1 part grows, without the rounding of a difference of sums."""
        return inner(self.thresholds, (np.abs(new) - np.abs(W)).sum(axis=0))

    def least_subgradient(self, W: Array, gradient: Array) -> Array:
        """From the gradient of all the rest. It is 0 exactly at the optimum."""
        slopes = gradient - np.minimum(np.maximum(gradient, -self.thresholds), self.thresholds)
        used = np.nonzero(W != 0)
        slopes[used] = gradient[used] + np.copysign(self.thresholds[used[1]], W[used])
        return slopes
