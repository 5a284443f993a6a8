"""The logistic losses, as functions of logits of shape (classes, samples).

Two classes take one row of logits. The weights of all samples add up to 1.
"""

from typing import NamedTuple

import numpy as np

from .._utils.typing import Array

# exp stays a normal number, which is quick, and so do products with it.
_LEAST_EXPONENT = -300.0
_SIGNS = np.array([1.0, -1.0])


class Link(NamedTuple):
    """Takes logits to the weights of X's rows in a gradient, if it has labels, or else
    in a Hessian product. ``apply_link`` in ``_backend/src/sweep.hpp`` is its twin.

    With neither labels nor probabilities, one row is only weighted. Of more, the second
    half are the logits at which the Hessian is taken, and come back as zeros.
    """

    weights: Array
    labels: Array | None = None
    probabilities: Array | None = None

    def rows(self, rows: slice) -> "Link":
        parts = (None if part is None else part[..., rows] for part in self[1:])
        return Link(self.weights[rows], *parts)

    def __call__(self, Z: Array) -> Array:
        if self.labels is not None:
            return self.weights * evaluate(Z, self.labels).residuals
        if (P := self.probabilities) is not None:
            return P * (Z - np.einsum("kn,kn->n", P, Z)) * self.weights
        if len(Z) == 1:
            return self.weights * Z
        image, logits = np.split(Z, 2)
        curvature = evaluate(logits, np.zeros(Z.shape[1], np.int32)).curvature
        return np.vstack([hessian_link(self.weights, curvature)(image), np.zeros_like(logits)])


def hessian_link(weights: Array, curvature: Array) -> Link:
    if curvature.ndim == 1:
        return Link(weights * curvature)
    return Link(weights, probabilities=curvature)


class Losses(NamedTuple):
    """For each sample: the loss and its derivatives by the logits."""

    losses: Array
    residuals: Array
    # Two classes: the second derivative. More: the probabilities, which give it.
    curvature: Array


def evaluate(Z: Array, labels: Array) -> Losses:
    """Accurate also where a probability is within rounding of 1."""
    if len(Z) == 1:
        signs = _SIGNS.take(labels)
        wrongness = Z[0] * signs
        odds = np.abs(wrongness)
        np.exp(np.maximum(np.negative(odds, odds), _LEAST_EXPONENT, out=odds), odds)
        likelier = 1 / (1 + odds)
        # A maximum, not np.where, whose branches are unpredictable here.
        residuals = np.maximum(odds, wrongness > 0) * likelier * signs
        losses = np.log1p(odds) + np.maximum(wrongness, 0)
        return Losses(losses, residuals[None], odds * likelier * likelier)
    own = labels * np.intp(len(labels)) + np.arange(len(labels))
    shifted = np.subtract(Z, Z.max(axis=0), order="C")
    own_logits = shifted.ravel()[own]
    odds = np.exp(np.maximum(shifted, _LEAST_EXPONENT, out=shifted), out=shifted)
    own_odds = odds.ravel()[own]
    odds.ravel()[own] = 0
    others = odds.sum(axis=0)
    total = others + own_odds
    residuals = np.divide(odds, total, out=odds)
    probabilities = residuals.copy()
    probabilities.ravel()[own] = own_odds / total
    residuals.ravel()[own] = -others / total
    return Losses(np.log1p(others + (own_odds - 1)) - own_logits, residuals, probabilities)
