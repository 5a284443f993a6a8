import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances

from sklearn_triplespin._neighbors.metric_names import resolve_metric
from sklearn_triplespin._neighbors.queries import Allowed, QueryBatch
from sklearn_triplespin._neighbors.stores import DenseStore, store_for
from sklearn_triplespin._neighbors.tree import TreeSearch, tree_cost
from tests._neighbors.helpers import KINDS, assert_nearest, hard_rows, true_distances

names = pytest.mark.parametrize("name", ["euclidean", "cosine", "manhattan", "chebyshev"])


def only(flags, n):
    return Allowed(n, None if flags is None else flags.__getitem__)


def masks(n):
    rng = np.random.default_rng(0)
    return None, rng.random(n) < 0.9, np.arange(n) >= n // 2, np.arange(n) % 100 == 0


@names
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("d", "dtype"), [(1, np.float64), (2, np.float32), (5, np.float64)])
def test_the_nearest_are_exact(path, name, kind, d, dtype):
    X, metric = hard_rows(kind, 700, d).astype(dtype), resolve_metric(name, None, None)
    points = metric.store(DenseStore, X)
    tree = TreeSearch(metric, points)
    for Q in X, np.vstack([X[:20] + dtype(0.5), 0 * X[:1]]):
        expected = true_distances(name, Q, X)
        for allowed in masks(len(X)):
            ids, done = np.flatnonzero(np.ones(len(X)) if allowed is None else allowed), []
            found = tree.nearest(
                only(allowed, len(X)), QueryBatch(metric.store(DenseStore, Q), 2, done.append), 6
            )
            assert_nearest(metric, found, expected, ids)
            assert sum(done) == pytest.approx(len(Q))


@names
@pytest.mark.parametrize("kind", ["half identical", "grid", "offset"])
def test_a_radius_finds_what_the_scan_finds(name, kind):
    X, metric = hard_rows(kind, 300, 3), resolve_metric(name, None, None)
    points, expected = metric.store(DenseStore, X), true_distances(name, X, X)
    for allowed in masks(len(X))[:2]:
        for radius in (0.1234, 1.01) if name == "cosine" else (0, 1, np.inf):
            found = np.full(expected.shape, -1.0)
            for rows, ids, scores in TreeSearch(metric, points).within(
                only(allowed, len(X)), QueryBatch(points), radius
            ):
                found[rows, ids] = metric.distances(scores)
            inside = (expected <= radius) & (True if allowed is None else allowed)
            np.testing.assert_allclose(found, np.where(inside, expected, -1), atol=1e-14)


@names
def test_too_few_points_leave_gaps(name):
    metric = resolve_metric(name, None, None)
    points = metric.store(DenseStore, hard_rows("copies", 200, 2))
    for count in 0, 2:
        found = TreeSearch(metric, points).nearest(
            only(np.arange(200) < count, 200), QueryBatch(points), 4
        )
        assert (np.isfinite(found.scores) == (np.arange(4) < count)).all()


def test_any_power():
    X, metric = hard_rows("copies", 400, 3), resolve_metric("minkowski", 3, None)
    points = metric.store(DenseStore, X)
    found = TreeSearch(metric, points).nearest(Allowed(400), QueryBatch(points), 15)
    assert_nearest(metric, found, cdist(X, X, "minkowski", p=3), np.arange(400))


def test_many_queries_in_scikit_learns_ball_tree():
    X, metric = np.random.default_rng(0).random((200, 2)), resolve_metric("haversine", 2, None)
    points, ids = metric.store(DenseStore, X), np.arange(200)
    found = metric.nearest(points, ids, QueryBatch(points), 5)
    assert_nearest(metric, found, haversine_distances(X), ids)


def cost_over_scan(X, name="euclidean", p=2, params=None):
    metric = resolve_metric(name, p, params)
    points = metric.store(store_for(X), X)
    return tree_cost(metric, points) / (points.size * metric.scan_cost(points))


def test_the_cost_follows_the_intrinsic_dimension():
    X = np.random.default_rng(0).standard_normal((20000, 12))
    for easy in X[:, :2], X[:, :2] @ X[:2], 0 * X:
        assert cost_over_scan(easy) < 1 < cost_over_scan(X)


def test_where_no_tree_applies():
    X = np.random.default_rng(0).random((50, 2))
    assert cost_over_scan(sp.csr_array(X)) == cost_over_scan(np.tile(X, 8)) == np.inf
    for metric in (
        ["inner_product"],
        ["canberra"],
        [np.dot],
        ["minkowski", 0.5],
        ["minkowski", 1000],
        ["minkowski", 3, {"w": [1, 2]}],
    ):
        assert cost_over_scan(X, *metric) == np.inf
