"""Radius queries with exact=False."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp

from sklearn_triplespin import CrossPolytopeNeighbors as Neighbors

from .helpers import clustered, metrics, true_distances


def share_found(graph, distances, radius):
    """Of the true pairs. All that are found must be true, and have their distances."""
    graph = graph.tocoo()
    np.testing.assert_allclose(graph.data, distances[graph.row, graph.col], atol=1e-7)
    assert (graph.data <= radius).all()
    assert len(set(zip(graph.row, graph.col, strict=True))) == graph.nnz
    return graph.nnz / np.count_nonzero(distances <= radius)


@pytest.mark.parametrize("metric", ["cosine", "euclidean", "inner_product"])
@pytest.mark.parametrize("target", [0.8, 0.95])
def test_the_target_is_met_at_any_radius_and_the_default_is_exact(metric, target):
    X, Q = clustered(6000), clustered(200, seed=1)
    index = Neighbors(metric=metric, algorithm="lsh", target_recall=target, random_state=0).fit(X)
    distances = true_distances(metric, Q, X)
    for radius in np.quantile(distances, [1e-4, 3e-3, 0.1]):
        near = index.radius_neighbors_graph(Q, radius, "distance", exact=False)
        assert share_found(near, distances, radius) >= target
        every = index.radius_neighbors_graph(Q, radius, "distance")
        assert share_found(every, distances, radius) == 1


@metrics
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_after_updates_and_under_a_mask(path, metric, form):
    X, Q, mask = clustered(2000), clustered(60, seed=1), np.arange(2000) % 4 > 0
    index = Neighbors(metric=metric, algorithm="lsh", random_state=0).fit(form(X[:1900]))
    index.partial_fit(X[1900:1997]).partial_fit(X[1997:]).remove(range(0, 2000, 50))
    distances = true_distances(metric, Q, X)
    radius = np.quantile(distances, 0.01)
    distances[:, ~mask] = distances[:, ::50] = np.inf
    graph = index.radius_neighbors_graph(Q, radius, "distance", exact=False, mask=mask)
    assert share_found(graph, distances, radius) >= 0.95


def test_duplicates_among_points_without_clusters():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((12000, 128), np.float32)
    X[:500] = X[500:1000] + 0.1 * rng.standard_normal((500, 128))
    index = Neighbors(random_state=0).fit(X)
    graph = index.radius_neighbors_graph(radius=0.02, exact=False).tocoo()
    assert graph.nnz >= 950
    assert (abs(graph.row - graph.col) == 500).all()


def test_many_copies_of_one_point_are_all_found():
    X = np.vstack([clustered(2000), np.tile(clustered(1, seed=1), (700, 1))])
    index = Neighbors(algorithm="lsh", random_state=0).fit(X)
    ids = index.radius_neighbors(X[-1:], 0, return_distance=False, exact=False)
    np.testing.assert_array_equal(ids[0], np.arange(2000, 2700))


def test_exact_must_be_a_bool():
    with pytest.raises((TypeError, ValueError), match="exact"):
        Neighbors().fit(np.eye(9)).radius_neighbors(exact="no")


@pytest.mark.parametrize("target", [0.8, 0.95, 0.99])
def test_points_whose_distances_tie(target):
    rng = np.random.default_rng(0)
    one_hot = np.hstack([np.eye(8)[rng.integers(8, size=20000)] for _ in range(5)])
    counts = rng.poisson(0.3, (20000, 24))
    for metric, X, radius in ("cosine", one_hot, 0.41), ("euclidean", counts, 1.5):
        index = Neighbors(metric=metric, algorithm="lsh", target_recall=target, random_state=0)
        graph = partial(index.fit(X).radius_neighbors_graph, X[:200], radius)
        for mask in None, rng.random(len(X)) < 0.05:
            assert graph(exact=False, mask=mask).nnz >= target * graph(mask=mask).nnz
