"""The metrics that scikit-learn measures for the index, against SciPy's distances."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.metrics import DistanceMetric
from sklearn.metrics.pairwise import nan_euclidean_distances
from sklearn.utils import get_tags

from sklearn_triplespin import CrossPolytopeNeighbors as Neighbors

RNG = np.random.default_rng(2)
X, Q = RNG.normal(size=(2, 80, 4)).round(1)
WEIGHTS = np.array([1, 0.5, 3, 2])
V = np.diag(WEIGHTS) + 0.3
VI = np.linalg.inv(V)


def scaled_gap(a, b, scale):
    return scale * np.abs(a - b).max()


def updated(X, **options):
    """With points in both stores, and point 3 removed."""
    index = clone(Neighbors(**options)).fit(X[:70]).calibrate(X[:9])
    return pickle.loads(pickle.dumps(index.partial_fit(X[70:]).remove([3])))


def assert_finds(index, Q, distances):
    kept = np.delete(distances, 3, axis=1)
    for count in 2, Q.shape[0]:  # many queries may get a tree
        found, ids = index.kneighbors(Q[:count], 12)
        np.testing.assert_allclose(found, np.sort(kept[:count])[:, :12], atol=1e-6)
        np.testing.assert_allclose(found, np.take_along_axis(distances[:count], ids, 1), atol=1e-6)
    radius = np.nanmedian(distances) + 1e-4
    inside = (distances <= radius) & (np.arange(80) != 3)
    np.testing.assert_array_equal(index.radius_neighbors_graph(Q, radius).toarray(), inside)


@pytest.mark.parametrize(
    ("metric", "params", "distances"),
    [
        ("mahalanobis", {"V": V}, cdist(Q, X, "mahalanobis", VI=VI)),
        ("mahalanobis", {"V": None, "VI": VI}, cdist(Q, X, "mahalanobis", VI=VI)),
        ("hamming", {"w": WEIGHTS}, cdist(Q, X, "hamming", w=WEIGHTS)),
        ("pyfunc", {"func": scaled_gap, "scale": 3}, 3 * cdist(Q, X, "chebyshev")),
        (DistanceMetric.get_metric("mahalanobis", V=V), None, cdist(Q, X, "mahalanobis", VI=VI)),
        (DistanceMetric.get_metric("euclidean", np.float32), None, cdist(Q, X)),
    ],
)
def test_under_updates_and_saving(metric, params, distances):
    assert_finds(updated(X, metric=metric, metric_params=params), Q, distances)


def test_a_metric_object_on_sparse_rows_and_in_skops():
    skops = pytest.importorskip("skops.io")
    metric = DistanceMetric.get_metric("minkowski", p=3, w=WEIGHTS)
    index = updated(sp.csr_array(X * (X > 0)), metric=metric)
    index = skops.loads(skops.dumps(index), trusted=[Neighbors, type(metric)])
    assert_finds(index, sp.csr_array(Q), cdist(Q, X * (X > 0), "minkowski", p=3, w=WEIGHTS))


@pytest.mark.parametrize("params", [None, {"copy": False}])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_missing_values(params, dtype):
    holes = np.random.default_rng(0).random((2, *X.shape)) < 0.3
    holes[:, [0, 75]] = True
    points, queries = np.where(holes, np.nan, [X, Q]).astype(dtype)
    index = updated(points, metric="nan_euclidean", metric_params=params)
    assert_finds(
        index, queries, nan_euclidean_distances(queries.astype(float), points.astype(float))
    )
    np.testing.assert_array_equal(np.isnan([points, queries]), holes)
    assert index.rebuild().kneighbors()[1].shape == (79, 5)
    assert get_tags(index).input_tags.allow_nan
    with pytest.raises(ValueError, match="infinity"):
        index.partial_fit([[np.nan, np.inf, 0, 0]])


@pytest.mark.parametrize(
    ("metric", "params", "message"),
    [
        ("mahalanobis", {"V": V, "VI": V}, "not both"),
        ("mahalanobis", {"V": np.ones((4, 4))}, "Singular"),
        (DistanceMetric.get_metric("minkowski"), {"p": 3}, "get_metric"),
        (DistanceMetric.get_metric("seuclidean", V=np.ones(9)), None, "cannot be used on this X"),
        (DistanceMetric.get_metric("haversine"), None, "cannot be used on this X"),
    ],
)
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_what_does_not_fit_is_refused(metric, params, message, form):
    with pytest.raises(ValueError, match=message):
        Neighbors(metric=metric, metric_params=params).fit(form(X))
