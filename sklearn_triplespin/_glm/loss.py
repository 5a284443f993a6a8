"""The loss of one sample, as a function of its scores X w."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend.logistic import Losses
from .._utils.typing import Array

__all__ = ["DualForm", "EachTarget", "FusedPasses", "Loss", "Losses", "Moments"]


class FusedPasses(NamedTuple):
    """Each reads dense rows once, where two products read them twice. The back end's
    ``logistic_gradient`` and its neighbours show the arguments."""

    gradient: Callable[..., Array]
    hessian_product: Callable[..., Array]
    hessian_product_at: Callable[..., Array]


class DualForm(NamedTuple):
    """A loss as the maximum of ``u (linear - score) - ridge u^2 / 2`` for u from ``lower`` to
    ``upper``. Each field is a number, or has the shape of the targets."""

    lower: Array | float
    upper: Array | float
    linear: Array | float
    ridge: Array | float


class Moments(NamedTuple):
    """Weighted sums over the samples, for each target. A residual is the loss's derivative."""

    targets: Array
    squared_targets: Array
    squared_residuals: Array
    scores: Array
    squared_scores: Array


class Loss:
    """Scores have the shape (n_scores, samples). A loss of one score defines only ``evaluate``."""

    n_scores = 1
    # Whether the curvature is the same at all scores. Saying so only saves time.
    is_quadratic = False

    def evaluate(self, scores: Array, targets: Array) -> Losses:
        """The losses (1-D), their first derivatives (as ``scores``) and their second (1-D)."""
        raise NotImplementedError

    def dual_form(self, targets: Array) -> DualForm | None:
        """What the kernel machines' dual solver needs, or None if the loss has no such form."""
        return None

    def moments(self, scores: Array, residuals: Array, targets: Array, weights: Array) -> Array:
        """The fields of ``Moments`` as rows, if each pass is to report them."""
        return np.zeros(0)

    def apply_curvature(self, curvature: Array, changes: Array) -> Array:
        """Each sample's Hessian by its scores, times changes of those scores."""
        return curvature * changes

    def mean_curvature(self, curvature: Array) -> Array:
        """The mean eigenvalue of each sample's Hessian, among directions that are not flat."""
        return curvature

    def score_curvature(self, curvature: Array, k: int) -> Array:
        """Each sample's second derivative by score k."""
        return curvature

    def project(self, coefficients: Array) -> Array:
        """Without their part along which the loss is flat."""
        return coefficients

    def fused_passes(self) -> FusedPasses | None:
        """An optional speed-up."""
        return None


class EachTarget(Loss):
    """The sum over several targets of a loss of one score.

    The targets have a column for each score, and the curvature has a row for each.
    """

    def __init__(self, loss: Loss, n_targets: int) -> None:
        self.loss, self.n_scores, self.is_quadratic = loss, n_targets, loss.is_quadratic

    def evaluate(self, scores: Array, targets: Array) -> Losses:
        flat = self.loss.evaluate(scores.reshape(1, -1), targets.T.ravel())
        losses, residuals, curvature = (values.reshape(scores.shape) for values in flat)
        return Losses(np.sum(losses, axis=0), residuals, curvature)

    def moments(self, scores: Array, residuals: Array, targets: Array, weights: Array) -> Array:
        terms = Moments(targets.T, targets.T**2, residuals**2, scores, scores**2)
        return np.array([np.einsum("kn,n->k", term, weights) for term in terms])

    def mean_curvature(self, curvature: Array) -> Array:
        return np.mean(curvature, axis=0)

    def score_curvature(self, curvature: Array, k: int) -> Array:
        return curvature[k]
