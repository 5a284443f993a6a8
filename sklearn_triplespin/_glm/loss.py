"""The loss of one sample, as a function of its scores X w."""

from collections.abc import Callable
from typing import NamedTuple

from .._backend.logistic import Losses
from .._utils.typing import Array

__all__ = ["FusedPasses", "Loss", "Losses"]


class FusedPasses(NamedTuple):
    """Each reads dense rows once, where two products read them twice. The back end's
    ``logistic_gradient`` and its neighbours show the arguments."""

    gradient: Callable[..., Array]
    hessian_product: Callable[..., Array]
    hessian_product_at: Callable[..., Array]


class Loss:
    """Scores have the shape (n_scores, samples). A loss of one score defines only ``evaluate``."""

    n_scores = 1

    def evaluate(self, scores: Array, targets: Array) -> Losses:
        """The losses (1-D), their first derivatives (as ``scores``) and their second (1-D)."""
        raise NotImplementedError

    def apply_curvature(self, curvature: Array, changes: Array) -> Array:
        """Each sample's Hessian by its scores, times changes of those scores."""
        return curvature * changes

    def mean_curvature(self, curvature: Array) -> Array:
        """The mean eigenvalue of each sample's Hessian, among directions that are not flat."""
        return curvature

    def project(self, coefficients: Array) -> Array:
        """Without their part along which the loss is flat."""
        return coefficients

    def fused_passes(self) -> FusedPasses | None:
        """An optional speed-up."""
        return None
