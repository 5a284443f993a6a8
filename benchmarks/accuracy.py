"""Kernel error, distortion of distances and test accuracy on real data."""

import pickle
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.datasets import load_diabetes, load_digits, load_iris, make_moons
from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics.pairwise import euclidean_distances, rbf_kernel
from sklearn.pipeline import make_pipeline

from sklearn_triplespin import TripleSpinRandomFeatures
from sklearn_triplespin._utils.typing import Array, Data

from . import datasets
from .measure import timed
from .results import record, table
from .transforms import pair


def gram_error(estimator: Any, X: Array, K: Array, seeds: int) -> float:
    """The mean of |K - Z Z'| / |K| in the Frobenius norm."""
    maps = (estimator.set_params(random_state=s).fit_transform(X) for s in range(seeds))
    return float(np.mean([np.linalg.norm(K - Z @ Z.T) for Z in maps]) / np.linalg.norm(K))


def _error_shares(label: str, X: Array, gamma: float | None, seeds: int) -> None:
    gamma = gamma or 1 / (X.shape[1] * X.var())
    K = rbf_kernel(X, gamma=gamma)
    for width in 512, 2048, 16384:
        ours, theirs = (
            gram_error(kind(gamma=gamma, n_components=width), X, K, seeds)
            for kind in (TripleSpinRandomFeatures, RBFSampler)
        )
        record("gram", label, {f"width {width}": f"{ours / theirs:.2f}"})


def bench_gram(data: Path | None) -> None:
    """RBF Gram error as a share of RBFSampler's, at gamma="scale" unless said."""
    line = np.random.default_rng(0).standard_normal((200, 1))
    _error_shares("1 feature", line, None, 40)
    _error_shares("1 feature, gamma=10000", line, 1e4, 20)
    _error_shares("two moons", make_moons(200, noise=0.1, random_state=0)[0], None, 40)
    _error_shares("iris", load_iris().data, None, 40)
    _error_shares("diabetes, unscaled, gamma=1", load_diabetes(scaled=False).data[:200], 1, 10)
    _error_shares("one-hot, 64 features, gamma=1", np.eye(64), 1, 20)
    _error_shares("digits", load_digits().data[:400], None, 10)
    uspst = datasets.matlab(data, "uspst")
    _error_shares("USPST", uspst, None, 5)
    _error_shares("USPST, the paper's sigma", uspst, 1 / (2 * 9.4338**2), 5)


def bench_distances(data: Path | None) -> None:
    """Root mean square distortion of squared distances at width 128, over 20 seeds."""
    rng = np.random.default_rng(0)
    inputs: dict[str, Data] = {
        "Gaussian, 1000 features": rng.standard_normal((200, 1000)),
        "one-hot, 200 features": np.eye(200),
        "one-hot, 2^14 features": sp.eye(200, 2**14, format="csr"),
        "sparse, 5000 features": sp.random(200, 5000, 0.002, "csr", random_state=0),
    }
    write = table("distances", "Gaussian", "ours")
    for label, X in inputs.items():
        pairs = np.triu_indices(X.shape[0], 1)
        exact = euclidean_distances(X, squared=True)[pairs]
        errors = []
        for estimator in pair("projection", 128):
            maps = (estimator.set_params(random_state=s).fit_transform(X) for s in range(20))
            ratios = [euclidean_distances(Y, squared=True)[pairs] / exact for Y in maps]
            errors.append(float(np.sqrt(np.mean((np.array(ratios) - 1) ** 2))))
        write(label, *errors)


def _classify(name: str, split: datasets.Split) -> None:
    X, X_test, y, y_test = split
    K = rbf_kernel(X_test[:1000].astype(float), gamma=1 / (X.shape[1] * X.var()))
    write = table("ridge_on_features", "accuracy", "Gram error", "features, s", "whole, s", "KiB")
    for features in pair("features", 4096):
        model = make_pipeline(features, RidgeClassifier(alpha=0.1))
        whole = timed(partial(model.fit, X, y))[0]
        seconds = timed(partial(features.fit_transform, X))[0]
        Z = features.transform(X_test[:1000])
        error = float(np.linalg.norm(K - Z @ Z.T) / np.linalg.norm(K))
        accuracy = f"{model.score(X_test, y_test):.4f}"
        size = len(pickle.dumps(features)) / 1024
        write(f"{name}, {type(features).__name__}", accuracy, error, seconds, whole, size)


def bench_usps(data: Path | None) -> None:
    """4096 features and RidgeClassifier(alpha=0.1) on USPS, default threads."""
    _classify("USPS", datasets.usps(data))


def bench_fashion(data: Path | None) -> None:
    """The same on all of Fashion-MNIST, in float32."""
    _classify("Fashion-MNIST", datasets.fashion_mnist(data))
