"""The logistic losses. Their formulas lie in the back end, beside the passes that fuse them."""

import numpy as np

from .._backend import current_backend
from .._backend.logistic import apply_curvature, binomial_losses, multinomial_losses
from .._utils.typing import Array
from .loss import FusedPasses, Loss, Losses


class _Logistic(Loss):
    """The targets are labels from 0 on, in int32."""

    def fused_passes(self) -> FusedPasses:
        backend = current_backend()
        return FusedPasses(
            backend.logistic_gradient,
            backend.logistic_hessian_product,
            backend.logistic_hessian_product_at,
        )


class Binomial(_Logistic):
    def evaluate(self, scores: Array, targets: Array) -> Losses:
        return binomial_losses(scores, targets)


class Multinomial(_Logistic):
    """The curvature is the probabilities p, and a sample's Hessian is diag(p) - p p'."""

    def __init__(self, n_classes: int) -> None:
        self.n_scores = n_classes

    def evaluate(self, scores: Array, targets: Array) -> Losses:
        return multinomial_losses(scores, targets)

    def apply_curvature(self, curvature: Array, changes: Array) -> Array:
        return apply_curvature(curvature, changes)

    def mean_curvature(self, curvature: Array) -> Array:
        return np.einsum("kn,kn->n", curvature, 1 - curvature) / (len(curvature) - 1)

    def score_curvature(self, curvature: Array, k: int) -> Array:
        return curvature[k] * complement(curvature, k)

    def project(self, coefficients: Array) -> Array:
        return coefficients - coefficients.mean(axis=0)


def complement(P: Array, k: int) -> Array:
    """1 - P[k], accurate also where P[k] is within rounding of 1."""
    return P[:k].sum(axis=0) + P[k + 1 :].sum(axis=0)
