"""Penalties on the coefficients."""

from typing import NamedTuple

from .._optimize.conjugate_gradients import inner
from .._utils.typing import Array


class L2Penalty(NamedTuple):
    """sum(strengths * W**2) / 2, with a strength for each column, the intercept last."""

    # They are also the diagonal of its Hessian.
    strengths: Array

    def value(self, W: Array) -> float:
        return inner(self.strengths * W, W) / 2

    def gradient(self, W: Array) -> Array:
        return self.strengths * W
