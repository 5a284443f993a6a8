import pickle
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from benchmarks.problems import planted_queries, sphere
from sklearn_triplespin import CrossPolytopeNeighbors as Neighbors
from sklearn_triplespin._backend import current_backend
from sklearn_triplespin._neighbors.tables import build_tables
from sklearn_triplespin._structured import STRUCTURES
from tests._neighbors.helpers import clustered, recall


@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_numpy_twin_probes_alike(isa, structure, monkeypatch):
    points = Neighbors(algorithm="brute").fit(clustered(1500))._index.rows.built
    tables = build_tables(points, 4, structure, 64, np.random.RandomState(0), 1)
    Y = np.random.default_rng(0).standard_normal((10, 600), np.float32)

    def probe():
        backend, buckets = current_backend(), tables.buckets
        cases = (4, 200), (4, 3), (30, 900), (5000, 7000)
        found = [np.sort(backend.probe_buckets(Y, buckets, *case)) for case in cases]
        return [backend.find_slots(Y, buckets.keys), *found]

    assert all(row in own for row, own in enumerate(tables.candidates(points.take(slice(9)), 400)))
    native = probe()
    monkeypatch.setenv("TRIPLESPIN_BACKEND", "numpy")
    for actual, expected in zip(native, probe(), strict=True):
        np.testing.assert_array_equal(actual, expected)


def test_with_tables_every_kind_of_query_keeps_its_recall(isa, monkeypatch):
    """The costs are those of a machine on which the tables win at this size."""
    backend = current_backend()
    monkeypatch.setattr(backend, "costs", replace(backend.costs, sign_feature=1e-8))
    X, rng = sphere(4000, 64), np.random.default_rng(1)
    X[:300] = X[0] + 0.005 * rng.standard_normal((300, 64))
    near = planted_queries(X[300:], 0.95, 800)[0]
    index = Neighbors(1, algorithm="lsh", random_state=0).fit(X).calibrate(near[:400])
    assert "tables" in index.__getstate__()["_index"]
    index = pickle.loads(pickle.dumps(index))
    groups = near[400:], 0.6 * X[:150] + 0.4 * X[150:300], rng.standard_normal((200, 64))
    for Q in groups:
        assert recall(index.kneighbors(Q)[1], cdist(Q, X, "cosine")) > 0.92
    with monkeypatch.context() as portable:
        portable.setenv("TRIPLESPIN_BACKEND", "numpy")
        assert recall(index.kneighbors(near[:50])[1], cdist(near[:50], X, "cosine")) > 0.92
    for part in near[:2], near[2:200]:
        first = index.n_samples_fit_
        ids = index.partial_fit(part).kneighbors(part)[1]
        np.testing.assert_array_equal(ids[:, 0], first + np.arange(len(part)))
