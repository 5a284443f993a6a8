"""One model of each kind, and how to fit and compare any of them."""

import numpy as np
import scipy.sparse as sp
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from sklearn_triplespin import (
    CrossPolytopeHasher,
    CrossPolytopeNeighbors,
    FactorizedProjection,
    HyperplaneHasher,
    NewtonSketchLogisticRegression,
    NewtonSketchLogisticRegressionCV,
    RandomProjectionTreeQuantizer,
    TripleSpinGaussianProcessRegressor,
    TripleSpinKernelClassifier,
    TripleSpinKernelClassifierCV,
    TripleSpinKernelRidge,
    TripleSpinKernelRidgeCV,
    TripleSpinProjection,
    TripleSpinRandomFeatures,
    TripleSpinSVR,
)
from tests.formulas import assert_close

MODELS = [
    FactorizedProjection(np.eye(5, 8), distribution="sparse", random_state=0),
    CrossPolytopeHasher(3, center=True, random_state=0),
    HyperplaneHasher(random_state=0),
    CrossPolytopeNeighbors(algorithm="lsh", metric="euclidean", random_state=0),
    RandomProjectionTreeQuantizer(3, random_state=0),
    NewtonSketchLogisticRegression(solver="sketch-cg", sketch_size=400, tol=1e-11, random_state=0),
    NewtonSketchLogisticRegressionCV(
        Cs=[0.1, 1], cv=2, solver="sketch-cg", sketch_size=400, tol=1e-11, random_state=0
    ),
    TripleSpinKernelClassifier(n_components=80, random_state=0),
    TripleSpinKernelRidge(gamma=0.01, random_state=0),
    TripleSpinKernelClassifierCV(Cs=[1, 3], gammas=[0.01], cv=2, n_components=80, random_state=0),
    TripleSpinKernelRidgeCV(alphas=[0.1, 1], gammas=[0.01], cv=2, random_state=0),
    TripleSpinSVR(n_components=80, random_state=0),
    # Learning would take too long here. tests/_gaussian_process/ tries its input and its state.
    TripleSpinGaussianProcessRegressor(
        RBF(10.0) + WhiteKernel(0.1), n_neighbors=9, optimizer=None, random_state=0
    ),
    TripleSpinRandomFeatures(gamma=0.01, n_components=75, random_state=0),
    TripleSpinProjection(20, random_state=0),
]


def output(model, X):
    method = next(m for m in ("transform", "decision_function", "predict") if hasattr(model, m))
    result = getattr(model, method)(X)
    return result.toarray() if sp.issparse(result) else result


def fit(model, X):
    n_samples = X.shape[0] if hasattr(X, "shape") else len(X)
    return model.fit(X, np.arange(n_samples) % 2)


def same(actual, expected, dtype=None):
    if expected.dtype.kind in "iu":
        np.testing.assert_array_equal(actual, expected)
    elif expected.ndim == 1 and (dtype or actual.dtype) == np.float64:
        # Logits agree as far as the solver's tol of 1e-11 asks, and not to rounding.
        np.testing.assert_allclose(actual, expected, rtol=1e-9, atol=1e-9)
    else:
        assert_close(actual, expected, dtype, factor=10)


def leaves(value):
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from (
                leaves(value[key]) if isinstance(value[key], dict | list) else [(value, key)]
            )
