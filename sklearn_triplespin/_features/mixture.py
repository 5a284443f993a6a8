"""A mixture of Gaussian spectral peaks: its Gram matrices and their gradients."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from .._utils.typing import Array
from .catalogue import unsupported
from .components import Component, Frequencies


class Mixture(NamedTuple):
    """Means and scales have a row a term, and a column a feature or one for all."""

    weights: Array
    means: Array
    scales: Array

    def components(self) -> list[Component]:
        return [
            Component(
                (Frequencies(np.squeeze(scales)),),
                weight=float(weight),
                mean=mean if mean.any() else None,
            )
            for weight, mean, scales in zip(*self, strict=True)
        ]

    def _parts(self, X: Array, Y: Array) -> Iterator[tuple[Array, Array]]:
        """For each term, the Gaussian factor and the cosine's angle between all rows."""
        for weight, mean, scales in zip(*self, strict=True):
            decay = weight * np.exp(-cdist(X * scales, Y * scales, "sqeuclidean") / 2)
            yield decay, (X * mean).sum(axis=1)[:, None] - (Y * mean).sum(axis=1)

    def grams(self, X: Array, Y: Array) -> Iterator[Array]:
        return (decay * np.cos(phase) for decay, phase in self._parts(X, Y))

    def gradients(self, X: Array) -> dict[str, list[Array]]:
        """For each term: by its means, and by the logs of its scales and its weight."""
        T = X[:, None] - X
        linear = T if self.means.shape[1] > 1 else T.sum(axis=2, keepdims=True)
        squares = T**2 if self.scales.shape[1] > 1 else (T**2).sum(axis=2, keepdims=True)
        found: dict[str, list[Array]] = {"means": [], "scales": [], "weights": []}
        for (decay, phase), scales in zip(self._parts(X, X), self.scales, strict=True):
            gram = (decay * np.cos(phase))[..., None]
            found["means"].append(-(decay * np.sin(phase))[..., None] * linear)
            found["scales"].append(-gram * squares * scales**2)
            found["weights"].append(gram)
        return found


def check_mixture(kernel: object, n_features: int, *parameters: Any) -> Mixture:
    """From weights, means and scales."""
    try:
        weights, *tables = (np.atleast_1d(np.array(p, np.float64)) for p in parameters)
        valid = weights.ndim == 1 and all(t.ndim == 1 or len(t) == len(weights) for t in tables)
        tables = [np.resize(t, len(weights)) if t.size == 1 else t for t in tables]
        means, scales = (table.reshape(len(weights), -1) for table in tables)
        valid = valid and {means.shape[1], scales.shape[1]} <= {1, n_features}
    except (TypeError, ValueError):
        valid = False
    if not (valid and np.isfinite(means).all() and np.isfinite(scales).all() and scales.min() >= 0):
        raise ValueError(
            f"{kernel!r} needs, for each weight, a finite mean and a scale of 0 or more: "
            f"numbers, or rows of one for each of the {n_features} features."
        )
    if not (np.isfinite(weights) & (weights >= 0)).all():
        raise unsupported(kernel, ", as it has a negative or not finite weight")
    return Mixture(weights, means, scales)
