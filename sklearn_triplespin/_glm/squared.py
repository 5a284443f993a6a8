"""The squared error and the squared hinge, each times one half."""

import numpy as np

from .._utils.typing import Array
from .loss import DualForm, Loss, Losses


class SquaredError(Loss):
    is_quadratic = True

    def evaluate(self, scores: Array, targets: Array) -> Losses:
        residuals = scores - targets
        return Losses(residuals[0] ** 2 / 2, residuals, np.ones(len(targets)))

    def dual_form(self, targets: Array) -> DualForm:
        return DualForm(lower=-np.inf, upper=np.inf, linear=targets, ridge=1.0)


class SquaredHinge(Loss):
    """The targets are +1 and -1."""

    def evaluate(self, scores: Array, targets: Array) -> Losses:
        shortfalls = np.maximum(1 - targets * scores[0], 0)
        return Losses(shortfalls**2 / 2, (-targets * shortfalls)[None], np.sign(shortfalls))

    def dual_form(self, targets: Array) -> DualForm:
        positive = targets > 0
        return DualForm(
            lower=np.where(positive, 0, -np.inf),
            upper=np.where(positive, np.inf, 0),
            linear=targets,
            ridge=1.0,
        )
