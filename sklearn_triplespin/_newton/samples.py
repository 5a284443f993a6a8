"""Sums over labelled samples: all that the logistic problem asks of its data."""

from typing import NamedTuple

import numpy as np

from .._typing import Array
from . import losses
from .conjugate import inner
from .design import Design
from .losses import Link
from .problem import Line
from .sketch import Sketch


class Fit(NamedTuple):
    """What the samples keep of one point."""

    logits: Array
    losses: losses.Losses
    hessian_link: Link


class Samples:
    """With K > 2 classes, the Hessian is the sum over samples of
    ``weight * kron(diag(p) - p p', x x')``. A ``mixture`` of shape (K, r) picks a
    block of it: the sum of ``u' (diag(p) - p p') u`` over its columns u, times x x'.
    """

    def __init__(self, design: Design, labels: Array, weights: Array) -> None:
        self.design, self.labels, self.weights = design, labels, weights

    def evaluate(self, coefficients: Array) -> tuple[float, Array, Fit]:
        link = Link(self.weights, self.labels)
        logits, gradient = self.design.sweep(coefficients, link, quick=False)
        own = losses.evaluate(logits, self.labels)
        link = Link(self.weights, probabilities=own.curvature)
        if len(logits) == 1:
            link = Link(self.weights * own.curvature)
        return inner(self.weights, own.losses), gradient, Fit(logits, own, link)

    def hessian_product(self, fit: Fit, V: Array) -> tuple[Array, Array | None]:
        image, product = self.design.sweep(V, fit.hessian_link, quick=True)
        return product, image

    def line(self, fit: Fit, direction: Array, image: Array | None) -> Line:
        """The changes of the loss and of its slope, which a float32 image still gives
        to many digits."""
        if image is None:
            image = self.design.times(direction, quick=True)
        weighted = image * self.weights
        slope = inner(weighted, fit.losses.residuals)

        def changes(step: float) -> tuple[float, float]:
            new = losses.evaluate(fit.logits + step * image, self.labels)
            rise = inner(self.weights, new.losses - fit.losses.losses) - step * slope
            return rise, inner(weighted, new.residuals - fit.losses.residuals)

        return changes

    def curvature(self, fit: Fit, mixture: Array) -> Array:
        """Each sample's weight in one block of the Hessian."""
        weights, _, P = fit.hessian_link
        if P is None:
            return weights
        squares = np.einsum("k,kn->n", np.sum(mixture**2, axis=1), P)
        means = np.einsum("kr,kn->rn", mixture, P)
        return weights * np.maximum(squares - np.einsum("rn,rn->n", means, means), 0)

    def class_curvature(self, fit: Fit) -> Array:
        """The Hessian of the intercepts."""
        P = fit.losses.curvature
        products = np.einsum("kn,ln->kl", P * self.weights, P)
        return np.diag(products.sum(axis=1)) - products

    def moments(self, fit: Fit, mixtures: list[Array]) -> tuple[Array, Array]:
        """For each block, its curvatures times the design, and times X's squares."""
        R = np.array([self.curvature(fit, mixture) for mixture in mixtures])
        return self.design.weighted_rows(R), self.design.weighted_squares(R)

    def block_gram(self, fit: Fit, mixture: Array) -> Array:
        return self.design.gram(np.sqrt(self.curvature(fit, mixture))[None])

    def block_sketch(self, fit: Fit, mixture: Array, sketch: Sketch) -> Array:
        return self.design.sketch(np.sqrt(self.curvature(fit, mixture))[None], sketch)

    def whole_gram(self, fit: Fit) -> Array:
        """The Hessian over all classes."""
        P, width = fit.losses.curvature, self.design.width
        gram = self.design.gram(P * np.sqrt(self.weights))
        gram *= -1
        for k in range(len(P)):
            # Not 1 - p, which would lose the curvature of a near-certain class.
            variance = P[k] * np.delete(P, k, axis=0).sum(axis=0) * self.weights
            block = slice(k * width, (k + 1) * width)
            gram[block, block] = self.design.gram(np.sqrt(variance)[None])
        return gram

    def whole_sketch(self, fit: Fit, c: int, sketch: Sketch) -> Array:
        """Of part c of its square root: diag(p) - p p' sums p_c (e_c - p)(e_c - p)'."""
        P = fit.losses.curvature
        offsets = -P
        offsets[c] = np.delete(P, c, axis=0).sum(axis=0)
        return self.design.sketch(offsets * np.sqrt(P[c] * self.weights), sketch)
