"""The cells of random features and projections, which are scored by what they should preserve."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist
from sklearn.base import clone
from sklearn.kernel_approximation import RBFSampler
from sklearn.random_projection import GaussianRandomProjection

from sklearn_triplespin import FactorizedProjection, TripleSpinProjection, TripleSpinRandomFeatures
from sklearn_triplespin._utils.typing import Array

from .cell import Cell, Scores
from .machines import gamma_value, kernel_matrix
from .tables import Split, dense

# The test rows whose pairs are scored.
_SCORED_ROWS = 50
# One seed's error is luck where one column outweighs the rest, so it is averaged over so many.
_SEEDS = 30


def _outputs(model: Any, split: Split) -> Iterator[Array]:
    """The scored rows, transformed under each seed."""
    for seed in range(_SEEDS):
        fitted = clone(model).set_params(random_state=seed).fit(split.X)
        yield dense(fitted.transform(split.X_test[:_SCORED_ROWS]))


def _one_less_rms(errors: list[Array]) -> float:
    return 1 - np.sqrt(np.mean(np.square(errors)))


class _TransformCell(Cell):
    def use(self, model: Any, split: Split) -> Any:
        model.fit(split.X).transform(split.X_test)
        return model


class FeaturesCell(_TransformCell):
    family = "features"

    def ours(self, split: Split) -> Any:
        return TripleSpinRandomFeatures(random_state=0, **self.params)

    def peer(self, split: Split) -> Any:
        """RBFSampler has one kernel. For the others, the peer is our own dense matrix."""
        model = self.ours(split)
        if model.kernel != "rbf":
            return model.set_params(structure="gaussian")
        return RBFSampler(gamma=model.gamma, n_components=model.n_components, random_state=0)

    def scores(self, output: Any, split: Split) -> Scores:
        """By the errors in the kernel's matrix, as shares of its diagonal."""
        model, rows = self.ours(split), split.X_test[:_SCORED_ROWS]
        K = kernel_matrix(rows, rows, model, gamma_value(model, split.X))
        sizes = np.sqrt(np.outer(K.diagonal(), K.diagonal()))
        return {"kernel": _one_less_rms([(Z @ Z.T - K) / sizes for Z in _outputs(output, split)])}

    def reference(self, split: Split) -> Scores:
        """A fault in a kernel would be in our dense matrix too, so that is no reference.

        In its place stands the error of independent features, at their largest variance.
        """
        model = self.ours(split)
        if model.kernel == "rbf":
            return super().reference(split)
        variance = 5 if model.kernel == "arccos" else 1
        return {"kernel": 1 - np.sqrt(variance / model.n_components)}


class ProjectionCell(_TransformCell):
    family = "projection"

    def ours(self, split: Split) -> Any:
        return TripleSpinProjection(random_state=0, **self.params)

    def peer(self, split: Split) -> Any:
        return GaussianRandomProjection(self.params["n_components"], random_state=0)

    def scores(self, output: Any, split: Split) -> Scores:
        """By the relative errors of the distances between rows that differ."""
        distances = pdist(dense(split.X_test[:_SCORED_ROWS]))
        differ = distances > 0
        errors = [pdist(Z)[differ] / distances[differ] - 1 for Z in _outputs(output, split)]
        return {"distance": _one_less_rms(errors)}

    def reference(self, split: Split) -> Scores:
        """The peer's expected score, which is free of its luck."""
        return {"distance": 1 - 1 / np.sqrt(2 * self.params["n_components"])}


class FactorizedCell(ProjectionCell):
    family = "factorized"

    def ours(self, split: Split) -> Any:
        return FactorizedProjection(random_state=0, **self.params)
