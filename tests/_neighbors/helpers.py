"""Data and checks for the tests of the neighbour index."""

import threading

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.preprocessing import normalize

metrics = pytest.mark.parametrize("metric", ["cosine", "euclidean"])


def clustered(n, seed=0, d=48):
    """Clusters of few intrinsic dimensions, off the origin, as real data has."""
    shape, rng = np.random.default_rng(0), np.random.default_rng(seed + 1)
    centres, axes = shape.standard_normal((30, d)), shape.standard_normal((30, 8, d))
    own = rng.integers(30, size=n)
    X, offsets = 1 + centres[own], 0.3 * rng.standard_normal((n, 8))
    for cluster in range(30):
        X[own == cluster] += offsets[own == cluster] @ axes[cluster]
    return X


def recall(ids, distances):
    """Against all true distances; a tie with the last true neighbour counts."""
    k = ids.shape[1]
    limit = np.partition(distances, k - 1, axis=1)[:, k - 1 : k]
    return np.mean(np.take_along_axis(distances, ids, 1) <= limit + 1e-12)


def assert_valid(found, distances, atol=1e-9):
    reported, ids = found
    assert (np.diff(np.sort(ids), axis=1) > 0).all()
    assert (np.diff(reported, axis=1) >= 0).all()
    np.testing.assert_allclose(reported, np.take_along_axis(distances, ids, 1), atol=atol)


class Paused:
    """Rows that hold up the call that reads them."""

    def __init__(self, rows):
        self.rows, self.reached, self.released = rows, threading.Event(), threading.Event()

    def __array__(self, dtype=None, copy=None):
        self.reached.set()
        assert self.released.wait(60)
        return self.rows


def hard_rows(kind, n=900, d=12):
    """Rows with many ties, or whose float32 products lose the distances."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d))
    return {
        "half identical": lambda: X * (rng.random((n, 1)) < 0.5),
        "copies": lambda: X[rng.integers(40, size=n)],
        "grid": lambda: rng.integers(-2, 3, (n, d)).astype(float),
        "binary": lambda: (X > 0.5).astype(float),
        "few entries": lambda: np.round(3 * X) * (rng.random((n, d)) < 1 / d),
        "offset": lambda: X + 1e9,
        "far groups": lambda: X + 1e5 * X[rng.integers(3, size=n)],
        "nested groups": lambda: X + 1e5 * X[np.arange(n) % 2] + 1e10 * X[np.arange(n) % 3],
        "a line": lambda: np.arange(n)[:, None] + 0 * X,
    }[kind]()


KINDS = ["half identical", "copies", "grid", "binary", "few entries"]
KINDS += ["offset", "far groups", "nested groups", "a line"]


def true_distances(name, Q, X):
    Q, X = Q.astype(float), X.astype(float)
    if name == "inner_product":
        return -(Q[:, None] * X).sum(axis=2)
    if name != "cosine":
        return cdist(Q, X, {"manhattan": "cityblock"}.get(name, name))
    Q, X = (np.column_stack([normalize(A), ~A.any(axis=1)]) for A in (Q, X))
    return cdist(Q, X, "sqeuclidean") / 2


def assert_nearest(metric, found, expected, ids, ordered=True):
    """``expected`` holds the distances to all points, of which ``ids`` are allowed."""
    k, distances = found.ids.shape[1], metric.distances(found.scores)
    tolerance = {
        "rtol": 1e-12,
        "atol": 1e-14 * (1 + np.abs(expected).max() * metric.scoring.product),
    }
    order = ids[np.argsort(expected[:, ids], kind="stable")[:, :k]]
    for own in order, found.ids:
        np.testing.assert_allclose(distances, np.take_along_axis(expected, own, 1), **tolerance)
    assert np.isin(found.ids, ids).all()
    assert (np.diff(np.sort(found.ids)) > 0).all()
    np.testing.assert_array_equal(found.best(k).ids, found.ids)
    if ordered and metric.function == "euclidean":  # whose ties are exact in both
        np.testing.assert_array_equal(found.ids, order)
