"""Small saved models of each format version, with what they must keep giving.

``python -m tests.saved`` writes those of the current version. Never rewrite older ones.
"""

from pathlib import Path

import numpy as np
import scipy.sparse as sp
from sklearn.base import clone
from sklearn.gaussian_process.kernels import RBF, ExpSineSquared, Matern, WhiteKernel

import sklearn_triplespin as ts
from sklearn_triplespin.text import WordVectors

STRUCTURES = (
    *("hadamard", "hadamard_gaussian", "gaussian"),
    *("circulant", "skew_circulant", "toeplitz", "hankel"),
)
FOLDER = Path(__file__).parent
X = np.random.RandomState(0).standard_normal((40, 6))
TEXTS = ["The cow jumps over the moon", "", "naïve мир"]
WAVE = np.sin(X[:, 0] + X[:, 1]) + 0.1 * X[:, 5]


def process(kernel, **parameters):
    return ts.TripleSpinGaussianProcessRegressor(kernel, optimizer=None, **parameters)


def fitted_models():
    """Those that a seed must keep giving."""
    linear = ts.kernels.Mahalanobis(Matern(3), X[:2])
    warped = ts.kernels.Warped(linear + RBF(4), np.sort(X[:3].T), X[3:6].T)
    noisy = Matern(3) + WhiteKernel(0.1)
    kernel = Matern() + 2 * ts.kernels.SpectralMixture([1], [2], [3]) + ts.kernels.Angular() + 1
    models = {
        **{
            f"features-{s}": ts.TripleSpinRandomFeatures(n_components=9, structure=s)
            for s in STRUCTURES
        },
        "features-sum": ts.TripleSpinRandomFeatures(kernel=kernel, n_components=15),
        "features-laplacian": ts.TripleSpinRandomFeatures(kernel="laplacian", n_components=4),
        "features-scale": ts.TripleSpinRandomFeatures(kernel="exponential", gamma="scale"),
        "features-periodic": ts.TripleSpinRandomFeatures(kernel=ExpSineSquared()),
        "features-mapped": ts.TripleSpinRandomFeatures(kernel=warped, n_components=9),
        "projection": ts.TripleSpinProjection(4, block_rows=3, compute_inverse_components=True),
        **{
            f"factorized-{d}": ts.FactorizedProjection(np.eye(3, 5) + 1, distribution=d)
            for d in (
                "gaussian",
                "rademacher",
                "limited_independence",
                "sparse",
                "sphere",
                "triplespin",
            )
        },
        "cross-polytope": ts.CrossPolytopeHasher(3, n_hashes=2, center=True),
        "hyperplane": ts.HyperplaneHasher(32),
        "neighbors": ts.CrossPolytopeNeighbors(2, algorithm="lsh", n_tables=2),
        "neighbors-manhattan": ts.CrossPolytopeNeighbors(2, metric="manhattan"),
        "neighbors-codes": ts.CrossPolytopeNeighbors(2, bits_per_feature=8, target_recall=0.9),
        "neighbors-product": ts.CrossPolytopeNeighbors(2, metric="inner_product", algorithm="lsh"),
        "neighbors-bits": ts.CrossPolytopeNeighbors(2, metric="jaccard"),
        "quantizer": ts.RandomProjectionTreeQuantizer(3),
        "logistic": ts.NewtonSketchLogisticRegression(tol=1e-10),
        "logistic-ovr": ts.NewtonSketchLogisticRegression(tol=1e-10, multi_class="ovr"),
        "logistic-cv": ts.NewtonSketchLogisticRegressionCV(Cs=3, l1_ratios=[0, 0.5], tol=1e-10),
        "kernel-ridge": ts.TripleSpinKernelRidge(fit_intercept=True),
        "kernel-ridge-poly": ts.TripleSpinKernelRidge(kernel="poly"),
        "kernel-ridge-linear": ts.TripleSpinKernelRidge(kernel="linear", fit_intercept=True),
        "kernel-classifier": ts.TripleSpinKernelClassifier(n_components=50),
        "kernel-ridge-mapped": ts.TripleSpinKernelRidge(kernel=warped),
        "kernel-ridge-mapped-features": ts.TripleSpinKernelRidge(kernel=linear, n_components=50),
        "process-exact": process(noisy, normalize_y=True),
        "process-mapped": process(warped + WhiteKernel(0.1)),
        "process-local": process(noisy, n_neighbors=10),
        "disc-given": ts.DisCVectorizer(word_vectors={"cow": X[0], "jumps": X[1]}),
        "disc-table": ts.DisCVectorizer(word_vectors=WordVectors({"cow": 1, "jumps": 0}, X[:2])),
        "disc": ts.DisCVectorizer(10),
    }
    for name, model in models.items():
        data = TEXTS if "disc" in name else X[:, :1] if "periodic" in name else X
        model.set_params(random_state=0).fit(data, np.arange(40) % 3)
    models["neighbors"].partial_fit(-X[:3]).remove([1])
    models["neighbors-codes"].partial_fit(-X[:3]).remove([1])
    return models


def _noisy_wave(n_rows):
    rows, noise = np.random.RandomState(0).standard_normal((2, n_rows))
    return rows[:, None], np.sin(2 * rows) + 0.3 * noise


_SMOOTH, _Process = RBF() + WhiteKernel(0.1), ts.TripleSpinGaussianProcessRegressor
# Learning and iterative solvers round differently on each back end, and may be improved. So these
# must keep predicting what they did, but a seed need not give them again. Each has its X and y.
LEARNT = {
    "features-learnt": (ts.TripleSpinRandomFeatures(kernel="learn", n_components=9), X, WAVE),
    "process-learnt": (_Process(), X, np.c_[WAVE, 100 + X[:, 2]]),
    "process-learnt-local": (_Process(n_neighbors=10), X, WAVE),
    "process-features": (process(_SMOOTH, n_components=50), X, WAVE),
    "process-sparse": (process(_SMOOTH), sp.csr_array(X * (X > 0)), WAVE),
    "process-inducing": (process(_SMOOTH, n_neighbors=None), *_noisy_wave(8200)),
    "svr": (ts.TripleSpinSVR(), X, WAVE),
    "kernel-hinge": (ts.TripleSpinKernelClassifier(loss="hinge", probability=True), X, WAVE > 0),
    "kernel-classifier-cv": (ts.TripleSpinKernelClassifierCV(Cs=2, gammas=2), X, WAVE > 0),
    "kernel-ridge-cv": (ts.TripleSpinKernelRidgeCV(alpha_per_target=True), X, np.c_[WAVE, X[:, 0]]),
    "process-blend": (process(_SMOOTH, n_neighbors=2, n_components=16), *_noisy_wave(300)),
}


def learnt_models():
    return {
        name: clone(model).set_params(random_state=0).fit(*data)
        for name, (model, *data) in LEARNT.items()
    }


def output(model):
    if isinstance(model, ts.TripleSpinGaussianProcessRegressor):
        return np.stack(model.predict(X[:5, : model.n_features_in_], return_std=True))
    if isinstance(model, ts.DisCVectorizer):
        return model.transform(TEXTS)
    methods = "predict_proba", "transform", "decision_function", "predict"
    result = next(getattr(model, name) for name in methods if hasattr(model, name))
    found = result(X[:5, : model.n_features_in_])
    return found.toarray() if sp.issparse(found) else found
