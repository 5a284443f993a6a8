"""The loss of one sample, as a function of its scores X w."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backend import current_backend
from .._backend.logistic import Losses as Losses
from .._backend.logistic import apply_curvature, binomial_losses, multinomial_losses
from .._utils.typing import Array

# Where a loss has a slope but no curvature, this share of the slope over the distance to the target
# stands in. More slows the last steps, and less lengthens the first line searches.
_SECANT_SHARE = 0.1
# The same beside a rounded corner, where it falls with the square of the distance from there.
_CORNER_SHARE = 0.1


class FusedPasses(NamedTuple):
    """Each reads dense rows once, where two products read them twice. The back end's
    ``logistic_gradient`` and its neighbours show the arguments."""

    gradient: Callable[..., Array]
    hessian_product: Callable[..., Array]
    hessian_product_at: Callable[..., Array]


class DualForm(NamedTuple):
    """A loss as the maximum of ``u (linear - score) - ridge u^2 / 2 - tube |u|`` for u from
    ``lower`` to ``upper``. Each field is a number, or has the shape of the targets."""

    lower: Array | float
    upper: Array | float
    linear: Array | float
    ridge: Array | float
    tube: float = 0.0


class Moments(NamedTuple):
    """Weighted sums over the samples, for each target. The residuals are the loss's misfits."""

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
    # Whether the slope jumps somewhere. The dual form then has no ridge.
    has_corners = False

    def evaluate(self, scores: Array, targets: Array) -> Losses:
        """The losses (1-D), their first derivatives (as ``scores``) and their second (1-D)."""
        raise NotImplementedError

    def dual_form(self, targets: Array) -> DualForm | None:
        """What the kernel machines' dual solver needs, or None if the loss has no such form."""
        return None

    def rounded(self, width: float) -> "Loss":
        """With each corner spread over this range of scores."""
        return self

    def misfits(self, scores: Array, residuals: Array, targets: Array) -> Array:
        """Each sample's error in the unit of the scores, given the loss's derivatives."""
        return residuals

    def stand_in_curvature(self, scores: Array, residuals: Array, targets: Array) -> Array:
        """For samples at which the loss has a slope but no curvature."""
        return _SECANT_SHARE * np.abs(residuals / (scores - targets))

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
        # A loss that is linear here, as Huber's is far out, gives Newton's method no step length.
        if (linear := (curvature == 0) & (residuals != 0) & (scores != targets.T)).any():
            own = scores[linear], residuals[linear], targets.T[linear]
            curvature[linear] = self.loss.stand_in_curvature(*own)
        return Losses(np.sum(losses, axis=0), residuals, curvature)

    def moments(self, scores: Array, residuals: Array, targets: Array, weights: Array) -> Array:
        misfits = self.loss.misfits(scores, residuals, targets.T)
        terms = Moments(targets.T, targets.T**2, misfits**2, scores, scores**2)
        return np.array([np.einsum("kn,n->k", term, weights) for term in terms])

    def mean_curvature(self, curvature: Array) -> Array:
        return np.mean(curvature, axis=0)

    def score_curvature(self, curvature: Array, k: int) -> Array:
        return curvature[k]


class SquaredError(Loss):
    """Half of it."""

    is_quadratic = True

    def evaluate(self, scores: Array, targets: Array) -> Losses:
        residuals = scores - targets
        return Losses(residuals[0] ** 2 / 2, residuals, np.ones(len(targets)))

    def dual_form(self, targets: Array) -> DualForm:
        return DualForm(lower=-np.inf, upper=np.inf, linear=targets, ridge=1.0)


class SquaredHinge(Loss):
    """Half of it. The targets are +1 and -1."""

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


class _Ramp(Loss):
    """The positive part of some excess. Its slope rises from 0 to 1 over ``width``."""

    def __init__(self, width: float = 0.0) -> None:
        self.width, self.has_corners = width, not width

    def _excess(self, scores: Array, targets: Array) -> tuple[Array, Array]:
        """And its derivative by the score, which is +1 or -1."""
        raise NotImplementedError

    def evaluate(self, scores: Array, targets: Array) -> Losses:
        excess, signs = self._excess(scores[0], targets)
        if self.width:
            slopes = np.clip(excess / self.width, 0, 1)
            curvature = ((excess >= 0) & (slopes < 1)) / self.width
        else:
            slopes, curvature = (excess > 0).astype(float), np.zeros(len(excess))
        return Losses(
            slopes * (excess - self.width * slopes / 2), (signs * slopes)[None], curvature
        )

    def misfits(self, scores: Array, residuals: Array, targets: Array) -> Array:
        return np.clip(self._excess(scores, targets)[0], 0, 1)  # outliers are not to swell them

    def stand_in_curvature(self, scores: Array, residuals: Array, targets: Array) -> Array:
        return _CORNER_SHARE * self.width / self._excess(scores, targets)[0] ** 2


class Hinge(_Ramp):
    """The targets are +1 and -1."""

    def _excess(self, scores: Array, targets: Array) -> tuple[Array, Array]:
        return 1 - targets * scores, -targets

    def rounded(self, width: float) -> "Hinge":
        return Hinge(width)

    def dual_form(self, targets: Array) -> DualForm:
        return DualForm(np.minimum(targets, 0), np.maximum(targets, 0), targets, self.width)


class Tube(_Ramp):
    """By how much the absolute error exceeds ``epsilon``. A typical target has a size near 1."""

    def __init__(self, epsilon: float, width: float = 0.0) -> None:
        super().__init__(width)
        self.epsilon = epsilon

    def _excess(self, scores: Array, targets: Array) -> tuple[Array, Array]:
        errors = scores - targets
        return np.abs(errors) - self.epsilon, np.sign(errors)

    def rounded(self, width: float) -> "Tube":
        return Tube(self.epsilon, width)

    def dual_form(self, targets: Array) -> DualForm:
        return DualForm(-1.0, 1.0, targets, self.width, self.epsilon)


class _Logistic(Loss):
    """The targets are labels from 0 on, in int32. The formulas lie in the back end, beside the
    passes that fuse them."""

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
