"""The classification problems of the solver benchmarks."""

from pathlib import Path

import numpy as np
import scipy.signal
from scipy.special import expit, logsumexp
from sklearn.datasets import load_svmlight_file
from sklearn.feature_extraction.text import TfidfVectorizer

from sklearn_triplespin._utils.typing import Array, Data

from . import datasets


def correlated(n: int, d: int, seed: int = 0) -> tuple[Array, Array]:
    """Covariance 0.99^|i - j|, and labels from logits of standard deviation 2."""
    rng = np.random.default_rng(seed)
    noise = rng.standard_normal((n, d))
    noise[:, 1:] *= np.sqrt(1 - 0.99**2)
    X = scipy.signal.lfilter([1], [1, -0.99], noise, axis=1)
    logits = X @ rng.standard_normal(d)
    return X, (rng.random(n) < expit(2 * logits / logits.std())).astype(int)


def a9a(folder: Path | None) -> tuple[Data, Array]:
    X, y = load_svmlight_file(datasets.find(folder, "a9a"), n_features=123)
    return X, (y > 0).astype(int)


def sst_tfidf(folder: Path | None) -> tuple[Data, Array]:
    texts, labels = datasets.labelled_texts(folder, "sst_train.csv")
    return TfidfVectorizer().fit_transform(texts), np.unique(labels, return_inverse=True)[1]


def objective(model: object, X: Data, y: Array, C: float = 1.0) -> float:
    """The summed loss plus the penalty, in float64, for labels 0, 1, ..."""
    W = np.atleast_2d(model.coef_).astype(float)
    Z = np.vstack([X[i : i + 4096] @ W.T for i in range(0, len(y), 4096)]) + model.intercept_
    Z = np.column_stack([np.zeros(len(y)), Z]) if len(W) == 1 else Z
    losses = logsumexp(Z, axis=1) - Z[np.arange(len(y)), y]
    return float(losses.sum() + np.sum(W**2) / (2 * C))
