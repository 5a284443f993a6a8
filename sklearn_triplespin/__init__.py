"""Fast, compact scikit-learn estimators on structured random matrices."""

from ._config import show_config
from ._version import __version__
from .kernel_approximation import TripleSpinRandomFeatures
from .linear_model import NewtonSketchLogisticRegression
from .random_projection import TripleSpinProjection

__all__ = [
    "NewtonSketchLogisticRegression",
    "TripleSpinProjection",
    "TripleSpinRandomFeatures",
    "__version__",
    "show_config",
]
