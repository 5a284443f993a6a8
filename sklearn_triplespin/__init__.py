"""Fast, compact scikit-learn estimators on structured random matrices."""

from . import kernels, optimize, sensing
from ._config import show_config
from ._version import __version__
from .cluster import RandomProjectionTreeQuantizer
from .hashing import CrossPolytopeHasher, HyperplaneHasher
from .kernel_approximation import TripleSpinRandomFeatures
from .linear_model import NewtonSketchLogisticRegression
from .neighbors import CrossPolytopeNeighbors
from .random_projection import FactorizedProjection, TripleSpinProjection
from .text import DisCVectorizer

__all__ = [
    "CrossPolytopeHasher",
    "CrossPolytopeNeighbors",
    "DisCVectorizer",
    "FactorizedProjection",
    "HyperplaneHasher",
    "NewtonSketchLogisticRegression",
    "RandomProjectionTreeQuantizer",
    "TripleSpinProjection",
    "TripleSpinRandomFeatures",
    "__version__",
    "kernels",
    "optimize",
    "sensing",
    "show_config",
]
