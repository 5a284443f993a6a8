"""One index, shared by several threads."""

import copy
import os
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sklearn_triplespin import CrossPolytopeNeighbors as Neighbors
from tests._neighbors.helpers import Paused
from tests.processes import run_python

X = np.random.default_rng(5).normal(size=(900, 20))


@pytest.mark.parametrize("algorithm", ["lsh", "brute"])
def test_all_updates_are_kept_and_queries_beside_them_are_right(algorithm):
    index = Neighbors(1, metric="l2", algorithm=algorithm, random_state=0).fit(X[:300])

    def query():
        graph = pickle.loads(pickle.dumps(index)).transform(X[100:120])
        distances, ids = index.kneighbors(X[100:120])
        assert not distances.any()
        assert ids.ravel().tolist() == graph.indices[::2].tolist() == list(range(100, 120))

    with ThreadPoolExecutor(4) as pool:
        tasks = []
        for step, rows in enumerate(np.split(X[300:], 6)):
            tasks += [pool.submit(index.partial_fit, rows), pool.submit(index.remove, [step])]
            tasks += [pool.submit(index.rebuild), pool.submit(index.calibrate, rows)]
            tasks.append(pool.submit(query))
    for task in tasks:
        task.result()
    assert index.n_samples_fit_ == len(X)
    found = index.kneighbors(X)[0].ravel()
    np.testing.assert_array_equal(found == 0, np.arange(len(X)) >= 6)


def test_the_first_two_batches_are_both_kept():
    index, first = Neighbors(), Paused(X[:50])
    with ThreadPoolExecutor(2) as pool:
        pool.submit(index.partial_fit, first)
        assert first.reached.wait(60)
        pool.submit(index.partial_fit, X[50:80])
        first.released.set()
    assert index.kneighbors(X[:80], 1)[1].ravel().tolist() == list(range(80))


def test_copies_queries_and_parameters_do_not_wait_for_a_fit():
    index, narrow = Neighbors().fit(X[:50]), Paused(X[:70, :3])
    with ThreadPoolExecutor(1) as pool:
        fitting = pool.submit(index.fit, narrow)
        assert narrow.reached.wait(60)
        assert index.set_params(n_neighbors=2).kneighbors_graph(X[:4]).shape == (4, 50)
        assert copy.deepcopy(index).partial_fit(X[:1]).n_samples_fit_ == 51
        narrow.released.set()
        fitting.result()
    assert (index.n_neighbors, index.n_features_in_, index.n_samples_fit_) == (2, 3, 70)


@pytest.mark.parametrize("method", ["kneighbors_graph", "radius_neighbors_graph"])
def test_a_query_finishes_on_the_index_on_which_it_began(method):
    index, queries = Neighbors(metric="l2", radius=5).fit(X[:50]), Paused(X[:9])
    with ThreadPoolExecutor(1) as pool:
        query = pool.submit(getattr(index, method), queries, mode="distance")
        assert queries.reached.wait(60)
        index.fit(X[:20, :3])
        queries.released.set()
    graph = query.result().tocoo()
    assert graph.shape == (9, 50)
    np.testing.assert_allclose(graph.data, cdist(X[:9], X[:50])[graph.row, graph.col], atol=1e-12)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_during_an_update_can_update():
    code = """
import os, signal, threading
import numpy as np
from sklearn_triplespin import CrossPolytopeNeighbors as Neighbors
from tests._neighbors.helpers import Paused
X = np.random.default_rng(5).normal(size=(50, 20))
index, rows = Neighbors().fit(X[:50]), Paused(X[:9])
threading.Thread(target=index.partial_fit, args=(rows,)).start()
rows.reached.wait()
if not os.fork():
    signal.alarm(60)
    print(index.partial_fit(X[:2]).n_samples_fit_, flush=True)
    os._exit(0)
os.wait()
rows.released.set()
"""
    assert run_python(code).strip() == "52"
