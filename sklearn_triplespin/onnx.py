"""Importing this module lets skl2onnx export our estimators to ONNX.

It needs the extra ``sklearn-triplespin[onnx]``. Read more in the :ref:`manual <onnx>`.

Examples
--------
>>> import numpy as np
>>> from skl2onnx import to_onnx
>>> import sklearn_triplespin.onnx
>>> from sklearn_triplespin import TripleSpinRandomFeatures
>>> X = np.zeros((1, 784), np.float32)
>>> features = TripleSpinRandomFeatures(n_components=4096).fit(X)
>>> to_onnx(features, X).ByteSize() < 30_000
True
"""

try:
    import onnx  # noqa: F401
    import skl2onnx  # noqa: F401
except ImportError as error:
    raise type(error)(
        "Export to ONNX needs the packages onnx and skl2onnx, and a release of scikit-learn that "
        f"skl2onnx supports ({error}). Install them with: pip install 'sklearn-triplespin[onnx]'",
        name=error.name,
    ) from error

from ._onnx import classifiers, estimators
from ._onnx.converters import Converter, Refusal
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

__all__: list[str] = []

_CONVERTERS: dict[type, Converter] = {
    TripleSpinRandomFeatures: estimators.RandomFeaturesConverter(),
    TripleSpinProjection: estimators.ProjectionConverter(),
    FactorizedProjection: estimators.FactorizedConverter(),
    CrossPolytopeHasher: estimators.CrossPolytopeConverter(),
    HyperplaneHasher: estimators.HyperplaneConverter(),
    NewtonSketchLogisticRegression: classifiers.LogisticConverter(),
    NewtonSketchLogisticRegressionCV: classifiers.LogisticConverter(),
    TripleSpinKernelRidge: estimators.KernelRidgeConverter(),
    TripleSpinKernelClassifier: classifiers.KernelClassifierConverter(),
    TripleSpinKernelRidgeCV: estimators.KernelRidgeConverter(),
    TripleSpinKernelClassifierCV: classifiers.KernelClassifierConverter(),
    TripleSpinSVR: estimators.KernelRidgeConverter(),
    TripleSpinGaussianProcessRegressor: estimators.GaussianProcessConverter(),
    CrossPolytopeNeighbors: Refusal(
        "Its search has no form in standard operators. Export the steps before it, or use "
        "scikit-learn's KNeighborsTransformer."
    ),
    RandomProjectionTreeQuantizer: Refusal(
        "Its tree has no converter. Export the steps before it, or use scikit-learn's KMeans."
    ),
    DisCVectorizer: Refusal(
        "It reads text with Python code. Embed the texts first, and export the steps after it."
    ),
}

for _estimator, _converter in _CONVERTERS.items():
    _converter.register(_estimator)
