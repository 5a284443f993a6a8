import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn.metrics import pairwise_distances
from sklearn.preprocessing import normalize

from sklearn_triplespin import CrossPolytopeNeighbors as Neighbors
from sklearn_triplespin._backend.scan import NumpyScan
from sklearn_triplespin._neighbors import scan, stores
from sklearn_triplespin._neighbors.metrics import QueryBatch, read_metric, resolve_metric
from tests.test_neighbors import assert_valid, clustered, metrics


@metrics
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("kind", ["plain", "zeros", "tiny", "outliers", "tight", "offset"])
def test_the_scan_is_exact(path, metric, form, kind, monkeypatch):
    monkeypatch.setattr(scan, "_BLOCK_POINTS", 700)
    monkeypatch.setattr(scan, "_MAX_PAIRS", 2**14)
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
    metric = read_metric({"settings": {"metric": "inner_product"}})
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


@pytest.mark.parametrize("name", ["euclidean", "cosine", "inner_product"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", KINDS)
def test_ties_and_offsets(path, name, form, dtype, kind, monkeypatch):
    monkeypatch.setattr(scan, "_BLOCK_POINTS", 700)
    monkeypatch.setattr(scan, "_TILE_POINTS", 500)
    monkeypatch.setattr(scan, "_TILE_POINTS_PER_NEIGHBOUR", 1)
    monkeypatch.setattr(scan, "_RECENTRING_PAIRS", 0)
    X, metric = hard_rows(kind).astype(dtype), resolve_metric(name, None, None)
    points = metric.store(stores.store_for(form(X)), form(X))
    expected, done = true_distances(name, X[:300], X), []
    for k, step, n in (6, 1, 300), (70, 2, 40), (3, 10, 40), (6, 1, 1):
        ids, search = np.arange(0, len(X), step), QueryBatch(points.take(slice(n)), 2, done.append)
        assert_nearest(metric, metric.nearest(points, ids, search, k), expected[:n], ids)
    assert sum(done) == pytest.approx(381)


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
