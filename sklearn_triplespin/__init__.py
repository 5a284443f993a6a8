"""Fast, compact scikit-learn estimators on structured random matrices."""

import importlib
from typing import TYPE_CHECKING, Any

from ._utils.moved import register_old_module

__version__ = "0.3.0"
register_old_module()

if TYPE_CHECKING:
    from . import kernels, optimize, sensing
    from ._backend.selection import show_config
    from .cluster import RandomProjectionTreeQuantizer
    from .gaussian_process import TripleSpinGaussianProcessRegressor
    from .hashing import CrossPolytopeHasher, HyperplaneHasher
    from .kernel_approximation import TripleSpinRandomFeatures
    from .kernel_cv import TripleSpinKernelClassifierCV, TripleSpinKernelRidgeCV
    from .kernel_ridge import TripleSpinKernelClassifier, TripleSpinKernelRidge
    from .linear_model import NewtonSketchLogisticRegression, NewtonSketchLogisticRegressionCV
    from .neighbors import CrossPolytopeNeighbors
    from .random_projection import FactorizedProjection, TripleSpinProjection
    from .svm import TripleSpinSVR
    from .text import DisCVectorizer

__all__ = [
    "CrossPolytopeHasher",
    "CrossPolytopeNeighbors",
    "DisCVectorizer",
    "FactorizedProjection",
    "HyperplaneHasher",
    "NewtonSketchLogisticRegression",
    "NewtonSketchLogisticRegressionCV",
    "RandomProjectionTreeQuantizer",
    "TripleSpinGaussianProcessRegressor",
    "TripleSpinKernelClassifier",
    "TripleSpinKernelClassifierCV",
    "TripleSpinKernelRidge",
    "TripleSpinKernelRidgeCV",
    "TripleSpinProjection",
    "TripleSpinRandomFeatures",
    "TripleSpinSVR",
    "__version__",
    "kernels",
    "optimize",
    "sensing",
    "show_config",
]

# Each is imported on first use, with only the parts of scikit-learn that it needs.
_HOMES = {
    "CrossPolytopeHasher": "hashing",
    "CrossPolytopeNeighbors": "neighbors",
    "DisCVectorizer": "text",
    "FactorizedProjection": "random_projection",
    "HyperplaneHasher": "hashing",
    "NewtonSketchLogisticRegression": "linear_model",
    "NewtonSketchLogisticRegressionCV": "linear_model",
    "RandomProjectionTreeQuantizer": "cluster",
    "TripleSpinGaussianProcessRegressor": "gaussian_process",
    "TripleSpinKernelClassifier": "kernel_ridge",
    "TripleSpinKernelClassifierCV": "kernel_cv",
    "TripleSpinKernelRidge": "kernel_ridge",
    "TripleSpinKernelRidgeCV": "kernel_cv",
    "TripleSpinProjection": "random_projection",
    "TripleSpinRandomFeatures": "kernel_approximation",
    "TripleSpinSVR": "svm",
    "show_config": "_backend.selection",
}
_MODULES = {"kernels", "optimize", "sensing", *_HOMES.values()} - {"_backend.selection"}

if not TYPE_CHECKING:  # or type checkers would accept any name

    def __getattr__(name: str) -> Any:
        if name not in _HOMES and name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = importlib.import_module(f".{_HOMES.get(name, name)}", __name__)
        return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__, *_MODULES})
