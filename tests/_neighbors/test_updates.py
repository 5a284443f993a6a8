"""Many small updates, and what they cost in memory."""

import copy
import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp

from sklearn_triplespin import CrossPolytopeNeighbors as Neighbors

from .helpers import assert_valid, clustered, recall, true_distances

routes = pytest.mark.parametrize(
    ("options", "d"),
    [
        ({"algorithm": "lsh"}, 48),
        ({"algorithm": "brute"}, 48),
        ({"metric": "euclidean"}, 2),
        ({"metric": "manhattan"}, 3),
    ],
)


@routes
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_every_row_is_found_as_soon_as_it_is_added(options, d, form):
    X, Q = clustered(4300, d=d), clustered(100, seed=1, d=d)
    index = Neighbors(random_state=0, **options).fit(form(X[:3000]))
    distances = true_distances(index.metric, Q, X)
    for stop in *range(3001, 3040), *range(3100, 4301, 100):
        index.partial_fit(X[index.n_samples_fit_ : stop]).remove(stop - 2)
        distances[:, stop - 2] = np.inf
        assert index.kneighbors(X[stop - 1 : stop], 1)[1] == stop - 1
        assert stop - 2 not in index.kneighbors(X[stop - 2 : stop - 1])[1]
    found = index.kneighbors(Q)
    assert_valid(found, distances)
    assert recall(found[1], distances) >= (0.94 if index.algorithm_ == "lsh" else 1)


@routes
def test_copies_of_an_index_go_their_own_ways(options, d):
    X = clustered(1006, d=d)
    first = Neighbors(1, random_state=0, **options).fit(X[:1000])
    for i in range(1000, 1004):
        first.partial_fit(X[i : i + 1])
    second = copy.copy(first)
    first.partial_fit(X[1004:1005])
    second.partial_fit(X[1005:])
    for index, row in (first, X[1004]), (second, X[1005]):
        np.testing.assert_allclose(np.ravel(index.kneighbors([row])), [0, 1004], atol=1e-12)


@pytest.mark.parametrize(
    ("options", "d"),
    [({"algorithm": "lsh"}, 16), ({"bits_per_feature": 8}, 64), ({"metric": "euclidean"}, 2)],
)
def test_a_usual_update_and_the_next_query_copy_nothing_for_each_point(isa, options, d):
    n, peaks = 60000, []
    X = clustered(n + 15, d=d).astype(np.float32)
    index = Neighbors(random_state=0, **options).fit(X[:n])
    for i in range(n, len(X)):
        tracemalloc.start()
        index.partial_fit(X[i : i + 1]).remove(i - n).kneighbors(X[:1])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert np.median(peaks) < n


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.float16])
@pytest.mark.parametrize("algorithm", ["lsh", "brute"])
def test_narrow_rows_are_kept_no_wider_than_float32(dtype, algorithm):
    X = np.abs(10 * clustered(2000, d=200)).astype(dtype)
    index = Neighbors(metric="euclidean", algorithm=algorithm, random_state=0)
    index.fit(X[:1990]).partial_fit(X[1990:])
    assert len(pickle.dumps(index)) < 4.5 * X.size
    assert_valid(index.kneighbors(X[-20:]), true_distances("euclidean", X[-20:], X))
