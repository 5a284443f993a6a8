import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn.metrics import pairwise_distances

from sklearn_triplespin import CrossPolytopeNeighbors as Neighbors
from sklearn_triplespin._backend.scan import NumpyScan
from sklearn_triplespin._neighbors import stores
from sklearn_triplespin._neighbors.metric_names import read_metric, resolve_metric
from sklearn_triplespin._neighbors.queries import QueryBatch, ScanLimits, ScoredPairs
from tests._neighbors.helpers import (
    KINDS,
    assert_nearest,
    assert_valid,
    clustered,
    hard_rows,
    metrics,
    true_distances,
)

SMALL_LIMITS = ScanLimits(
    block_points=700,
    tile_points=500,
    tile_points_per_neighbour=1,
    held_pairs=2**14,
    recentring_pairs=0,
)


@metrics
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("kind", ["plain", "zeros", "tiny", "outliers", "tight", "offset"])
def test_the_scan_is_exact(path, metric, form, kind):
    X = clustered(1560)
    if kind == "zeros":
        X *= np.random.default_rng(0).random(X.shape) < 0.03
    elif kind == "outliers":
        X[::50] *= 1e40
    elif kind == "offset":
        X[:, :3] += 1e3
    elif kind == "tight":
        X = np.round(X[np.arange(1560) % 7]) + 1e-5 * X
    unit = 1e-100 if kind == "tiny" else 1
    Q, X = X[:60], X[60:]
    distances = pairwise_distances(Q, X, "cosine") if metric == "cosine" else cdist(Q, X)
    distances[np.ix_(~Q.any(axis=1), ~X.any(axis=1))] = 0
    index = Neighbors(9, metric=metric, algorithm="brute").fit(form(X * unit))
    unit_out = 1 if metric == "cosine" else unit
    for queries in Q, sp.csr_array(Q), Q[:2]:
        found, expected = (index.kneighbors(queries * unit), distances[: queries.shape[0]])
        assert_valid((found[0] / unit_out, found[1]), expected)
        np.testing.assert_allclose(found[0] / unit_out, np.sort(expected)[:, :9], atol=1e-14)
    radius = np.quantile(distances, 0.005) * (1 + 1e-3)
    for n in 60, 2:
        graph = index.radius_neighbors_graph(Q[:n] * unit, radius * unit_out)
        np.testing.assert_array_equal(graph.toarray(), distances[:n] <= radius)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_rows_whose_squares_underflow_keep_their_direction(form):
    X = clustered(30)
    scales = np.logspace(-295, 0, 30)[:, None]
    found = Neighbors(30).fit(form(X * scales)).kneighbors(X * scales[::-1])
    assert_valid(found, cdist(X, X, "cosine"), atol=1e-14)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_inner_products_of_uneven_rows(path, form):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((540, 20)) * rng.lognormal(0, 2, (540, 1))
    X *= rng.random(X.shape) < 0.2
    Q, X = X[:40], X[40:]
    expected = -Q @ X.T
    found = Neighbors(7, metric="inner_product", algorithm="brute").fit(form(X)).kneighbors(Q)
    np.testing.assert_array_equal(found[1], np.argsort(expected, kind="stable")[:, :7])
    np.testing.assert_allclose(found[0], np.sort(expected)[:, :7])
    metric = read_metric({"settings": {"metric": "inner_product"}}, 20)
    points, queries = (metric.store(stores.store_for(form(X)), A) for A in (X, Q))
    for radius in -2.0, 0.0, 1.0:
        inside = np.zeros(expected.shape, bool)
        for rows, ids, _ in metric.within(points, np.arange(500), QueryBatch(queries), radius):
            inside[rows, ids] = True
        np.testing.assert_array_equal(inside, expected <= radius)


@pytest.mark.parametrize(("p", "params"), [(3, None), (2, {"w": [1]})])
def test_the_inner_product_has_no_parameters(p, params):
    with pytest.raises(ValueError, match="metric='minkowski'"):
        resolve_metric("inner_product", p, params)


@pytest.mark.parametrize("name", ["euclidean", "cosine", "inner_product"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", KINDS)
def test_ties_and_offsets(path, name, form, dtype, kind):
    X, metric = hard_rows(kind).astype(dtype), resolve_metric(name, None, None)
    points = metric.store(stores.store_for(form(X)), form(X))
    expected, done = true_distances(name, X[:300], X), []
    for k, step, n in (6, 1, 300), (70, 2, 40), (3, 10, 40), (6, 1, 1):
        ids = np.arange(0, len(X), step)
        search = QueryBatch(points.take(slice(n)), 2, done.append, SMALL_LIMITS)
        assert_nearest(metric, metric.nearest(points, ids, search, k), expected[:n], ids)
    assert sum(done) == pytest.approx(381)


def test_a_dense_scan_keeps_to_its_blocks(path):
    X, metric, done = clustered(900), resolve_metric("euclidean", None, None), []
    points, ids = metric.store(stores.DenseStore, X), np.arange(900)
    search = QueryBatch(points.take(slice(90)), 1, done.append, SMALL_LIMITS)
    assert_nearest(metric, metric.nearest(points, ids, search, 6), cdist(X[:90], X), ids)
    assert done == pytest.approx([70, 20])  # the blocks' shares of the 90 queries


@pytest.mark.parametrize("name", ["euclidean", "cosine"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("kind", KINDS)
def test_a_radius_search_in_many_batches(path, name, form, kind):
    X, metric = hard_rows(kind), resolve_metric(name, None, None)
    points, expected = (
        metric.store(stores.store_for(form(X)), form(X)),
        true_distances(name, X[:60], X),
    )
    radius = 1.001 * np.quantile(expected, 0.05) + 1e-13
    search = QueryBatch(points.take(slice(60)), limits=SMALL_LIMITS)
    batches = list(metric.within(points, np.arange(900), search, radius))
    assert len(batches) == 4
    pairs, inside = ScoredPairs.joined(batches), np.zeros(expected.shape, bool)
    inside[pairs.rows, pairs.ids] = True
    np.testing.assert_array_equal(inside, expected <= radius)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_parallel_and_perpendicular_rows_tie_under_the_cosine(path, form):
    rng = np.random.default_rng(0)
    directions = np.kron(np.eye(100), rng.random(3))
    own = np.append(rng.integers(3, size=300), np.arange(3, 100))
    X = directions[own] * rng.random((len(own), 1))
    expected = own[:, None] != own
    index = Neighbors(5, algorithm="brute").fit(form(X))
    for rows in slice(None), slice(280, 320), slice(350, 351):
        distances, ids = index.kneighbors(X[rows])
        np.testing.assert_array_equal(ids, np.argsort(expected[rows], kind="stable")[:, :5])
        np.testing.assert_array_equal(distances, np.sort(expected[rows])[:, :5])


@pytest.mark.parametrize("kind", KINDS)
def test_few_pairs_are_scored_on_hard_rows(kind, monkeypatch):
    monkeypatch.setenv("TRIPLESPIN_BACKEND", "numpy")
    counts, score_pairs = [], NumpyScan.score_pairs

    def counted(self, scored, rows, ids):
        counts.append(len(rows))
        return score_pairs(self, scored, rows, ids)

    monkeypatch.setattr(NumpyScan, "score_pairs", counted)
    X, metric = hard_rows(kind, d=20), resolve_metric("euclidean", None, None)
    points = metric.store(stores.DenseStore, X)
    metric.nearest(points, np.arange(len(X)), QueryBatch(points), 6)
    assert sum(counts) < 80 * len(X)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_threads_change_nothing(form):
    X, metric = form(hard_rows("far groups", 2000)), resolve_metric("euclidean", None, None)
    points, ids = metric.store(stores.store_for(X), X), np.arange(2000)
    np.testing.assert_array_equal(
        *(metric.nearest(points, ids, QueryBatch(points, n), 5) for n in (1, 3))
    )
