"""The classification problems of the solver benchmarks."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.signal
from scipy.special import expit, logsumexp
from sklearn.datasets import load_breast_cancer, load_digits, load_svmlight_file, make_hastie_10_2
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import StandardScaler, normalize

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


def a9a(folder: Path | None, name: str = "a9a") -> tuple[Data, Array]:
    X, y = load_svmlight_file(datasets.find(folder, name), n_features=123)
    # SVC refuses 64-bit indices.
    X.indices, X.indptr = X.indices.astype(np.int32), X.indptr.astype(np.int32)
    return X, (y > 0).astype(int)


def sst_tfidf(folder: Path | None) -> tuple[Data, Array]:
    texts, labels = datasets.labelled_texts(folder, "sst_train.csv")
    return TfidfVectorizer().fit_transform(texts), np.unique(labels, return_inverse=True)[1]


def classification_splits(folder: Path | None) -> Iterator[tuple[str, datasets.Split]]:
    """Small and middling problems by name. Those that need no files come first."""
    yield "digits", train_test_split(*load_digits(return_X_y=True), random_state=0)
    X, X_test, y, y_test = train_test_split(*load_breast_cancer(return_X_y=True), random_state=0)
    scale = StandardScaler().fit(X).transform
    yield "scaled breast cancer", (scale(X), scale(X_test), y, y_test)
    X, y = make_hastie_10_2(12000, random_state=0)
    for n in 2000, 6000:  # the book's split, and halves
        yield f"make_hastie_10_2, {n} of 12000 to train", (X[:n], X[n:], y[:n], y[n:])
    yield "USPS", datasets.usps(folder)
    (X, y), (X_test, y_test) = a9a(folder), a9a(folder, "a9a.t")
    yield "a9a, sparse", (X, X_test, y, y_test)
    yield "a9a, dense", (X.toarray(), X_test.toarray(), y, y_test)


def objective(model: object, X: Data, y: Array, C: float = 1.0) -> float:
    """The summed loss plus the model's penalty, in float64, for labels 0, 1, ..."""
    W = np.atleast_2d(model.coef_).astype(float)
    Z = np.vstack([X[i : i + 4096] @ W.T for i in range(0, len(y), 4096)]) + model.intercept_
    Z = np.column_stack([np.zeros(len(y)), Z]) if len(W) == 1 else Z
    losses = logsumexp(Z, axis=1) - Z[np.arange(len(y)), y]
    share = getattr(model, "l1_ratio", None) or 0
    return float(losses.sum() + np.sum(share * np.abs(W) + (1 - share) * W**2 / 2) / C)


def sphere(n: int, d: int) -> Array:
    """Uniform unit vectors, in float32."""
    return normalize(np.random.default_rng(0).standard_normal((n, d), np.float32), copy=False)


def planted_queries(X: Array, cosine: float, n_queries: int) -> tuple[Array, Array]:
    """Unit vectors at that cosine from some of the unit rows of X, and which."""
    rng = np.random.default_rng(1)
    planted = rng.integers(len(X), size=n_queries)
    noise = rng.standard_normal((n_queries, X.shape[1]), np.float32)
    noise -= np.sum(noise * X[planted], axis=1, keepdims=True) * X[planted]
    return cosine * X[planted] + (1 - cosine**2) ** 0.5 * normalize(noise), planted
