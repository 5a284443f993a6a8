"""The kernels of distance that go by name, and take ``gamma``."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn.metrics import pairwise_distances

from .._utils.typing import Array, Data
from .catalogue import NAMED, NamedKernel, components_of, matern_radius
from .components import Component, Frequencies
from .scale import euclidean_gamma, manhattan_gamma


class DistanceKernel(NamedTuple):
    """exp(-distance ** power) between the rows times ``scales``."""

    scales: Array | float
    metric: str
    power: int
    frequencies: Frequencies

    def __call__(self, X: Data, Y: Data) -> Array:
        if sp.issparse(X) or sp.issparse(Y):
            A, B = (sp.csr_matrix(sp.csr_array(Z) * self.scales) for Z in (X, Y))
            distances = pairwise_distances(A, B, metric=self.metric)
        else:
            distances = cdist(X * self.scales, Y * self.scales, self.metric)
        return np.exp(-(distances**self.power))


@components_of(DistanceKernel)
def _components(kernel: DistanceKernel, n_features: int) -> list[Component]:
    frequencies = kernel.frequencies
    return [Component((frequencies._replace(scales=frequencies.scales * kernel.scales),))]


NAMED["rbf"] = NamedKernel(
    lambda gamma: DistanceKernel(gamma**0.5, "euclidean", 2, Frequencies(2**0.5))
)
NAMED["laplacian"] = NamedKernel(
    lambda gamma: DistanceKernel(gamma, "cityblock", 1, Frequencies(cauchy=True)), manhattan_gamma
)
NAMED["exponential"] = NamedKernel(
    lambda gamma: DistanceKernel(gamma, "euclidean", 1, Frequencies(radius=matern_radius(0.5))),
    euclidean_gamma,
)
