import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn.metrics import pairwise_distances

from sklearn_triplespin import CrossPolytopeNeighbors as Neighbors
from sklearn_triplespin._neighbors import scan, stores
from sklearn_triplespin._neighbors.metrics import Search, read_metric, resolve_metric
from tests.test_neighbors import assert_valid, clustered, metrics


@metrics
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("kind", ["plain", "zeros", "tiny", "outliers", "tight"])
def test_the_scan_is_exact(path, metric, form, kind, monkeypatch):
    monkeypatch.setattr(scan, "_BLOCK_POINTS", 700)
    monkeypatch.setattr(scan, "_TILE_POINTS", 300)
    monkeypatch.setattr(scan, "_MAX_PAIRS", 2**14)
    X = clustered(1560)
    if kind == "zeros":
        X *= np.random.default_rng(0).random(X.shape) < 0.03
    elif kind == "outliers":
        X[::50] *= 1e40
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
    metric = read_metric({"settings": {"metric": "inner_product"}})
    points, queries = (metric.store(stores.store_for(form(X)), A) for A in (X, Q))
    for radius in -2.0, 0.0, 1.0:
        inside = np.zeros(expected.shape, bool)
        for rows, ids, _ in metric.within(points, np.arange(500), Search(queries), radius):
            inside[rows, ids] = True
        np.testing.assert_array_equal(inside, expected <= radius)


@pytest.mark.parametrize(("p", "params"), [(3, None), (2, {"w": [1]})])
def test_the_inner_product_has_no_parameters(p, params):
    with pytest.raises(ValueError, match="metric='minkowski'"):
        resolve_metric("inner_product", p, params)
