"""Sums over labelled samples: all that the logistic problem asks of its data."""

from typing import NamedTuple

import numpy as np

from .._optimize.conjugate_gradients import inner
from .._optimize.problem import Line
from .._optimize.sketch import Sketch
from .._utils.typing import Array
from . import losses
from .design import Design
from .losses import Link


class Fit(NamedTuple):
    """What the samples keep of one point."""

    logits: Array
    losses: losses.Losses
    hessian_link: Link


def _others(P: Array, k: int) -> Array:
    """1 - P[k], accurate also where P[k] is within rounding of 1."""
    return P[:k].sum(axis=0) + P[k + 1 :].sum(axis=0)


class Samples:
    """With K > 2 classes, the Hessian is the sum over samples of
    ``weight * kron(diag(p) - p p', x x')``. A ``block`` is one class's
    diagonal block of it, or with None their average over directions that sum to zero.
    """

    def __init__(self, design: Design, labels: Array, weights: Array) -> None:
        self.design, self.labels, self.weights = design, labels, weights

    def evaluate(self, coefficients: Array) -> tuple[float, Array, Fit]:
        link = Link(self.weights, self.labels)
        logits, gradient = self.design.sweep(coefficients, link, quick=False)
        own = losses.evaluate(logits, self.labels)
        link = losses.hessian_link(self.weights, own.curvature)
        return inner(self.weights, own.losses), gradient, Fit(logits, own, link)

    def hessian_product(self, fit: Fit, V: Array) -> tuple[Array, Array | None]:
        image, product = self.design.sweep(V, fit.hessian_link, quick=True)
        return product, image

    def hessian_product_at(self, coefficients: Array, V: Array) -> Array:
        """In one pass, for data that keeps no ``Fit``."""
        stacked = np.vstack([V, coefficients])
        return self.design.sweep(stacked, Link(self.weights), quick=True)[1][: len(V)]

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

    def curvature(self, fit: Fit, block: int | None) -> Array:
        """Each sample's weight in one block of the Hessian."""
        weights, _, P = fit.hessian_link
        if P is None:
            return weights
        if block is None:
            return weights * np.einsum("kn,kn->n", P, 1 - P) / (len(P) - 1)
        return weights * P[block] * _others(P, block)

    def moments(self, fit: Fit, blocks: list[int | None]) -> tuple[Array, Array]:
        """For each block, its curvatures times the design, and times X's squares."""
        R = np.array([self.curvature(fit, block) for block in blocks])
        return self.design.weighted_rows(R), self.design.weighted_squares(R)

    def block_gram(self, fit: Fit, block: int | None) -> Array:
        return self.design.gram(np.sqrt(self.curvature(fit, block))[None])

    def block_sketch(self, fit: Fit, block: int | None, sketch: Sketch, thin: bool) -> Array:
        """With ``thin``, samples of far less than the mean curvature are drawn in
        proportion to it. Most samples are such, once a class is well told apart."""
        curvature = self.curvature(fit, block)
        if thin:
            draws = np.random.RandomState((*sketch.seed, 0)).random_sample(len(curvature))
            for least in curvature.mean() / 4.0 ** np.arange(4):
                kept = draws * least < curvature
                if 2 * self.design.width < np.count_nonzero(kept) < len(kept) / 2:
                    curvature = kept * np.maximum(curvature, least)
                    break
        return self.design.sketch(np.sqrt(curvature)[None], sketch)

    def whole_gram(self, fit: Fit) -> Array:
        """The Hessian over all classes."""
        P, width = fit.losses.curvature, self.design.width
        gram = self.design.gram(P * np.sqrt(self.weights))
        gram *= -1
        for k in range(len(P)):
            block = slice(k * width, (k + 1) * width)
            gram[block, block] = self.block_gram(fit, k)
        return gram

    def whole_sketch(self, fit: Fit, c: int, sketch: Sketch) -> Array:
        """Of part c of its square root: diag(p) - p p' sums p_c (e_c - p)(e_c - p)'."""
        P = fit.losses.curvature
        offsets = -P
        offsets[c] = _others(P, c)
        return self.design.sketch(offsets * np.sqrt(P[c] * self.weights), sketch)
