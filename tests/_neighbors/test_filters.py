import numpy as np
import pytest
from scipy.spatial.distance import cdist

from sklearn_triplespin import CrossPolytopeNeighbors as Neighbors
from sklearn_triplespin._backend import current_backend
from sklearn_triplespin._backend.search import EncodedQueries
from sklearn_triplespin._neighbors.filters import AllCodes, HashTables, SignScan
from sklearn_triplespin._structured import STRUCTURES
from tests.test_neighbors import assert_valid, clustered, recall


@pytest.mark.parametrize("structure", STRUCTURES)
def test_the_numpy_twin_searches_alike(isa, structure, monkeypatch):
    index = Neighbors(algorithm="lsh", structure=structure, random_state=0).fit(clustered(1500))
    tables, points = index._index.tables, index._index.built
    Y, codes = tables.encoder.encode(points.take(slice(10)), HashTables(1, 1).width(tables))
    queries = EncodedQueries(Y, codes, np.packbits(np.arange(1500) % 5 == 0, bitorder="little"), 25)
    cases = [(AllCodes(25), 1), (SignScan(25, 40), 1), (SignScan(25, 9999), 1)]
    cases += [(HashTables(25, 30), 1), (HashTables(25, 30), 90), (HashTables(25, 2000), 1)]

    def search():
        lists = np.array([kind.shortlists(tables, queries, k) for kind, k in cases])
        return current_backend().find_slots(Y, tables.arrays.keys), np.sort(lists.astype(np.uint32))

    native = search()
    monkeypatch.setenv("TRIPLESPIN_BACKEND", "numpy")
    for actual, expected in zip(native, search(), strict=True):
        np.testing.assert_array_equal(actual, expected)


@pytest.mark.parametrize(
    "level", [(5, 0, 0, 0), (5, 0, 0, 40), (5, 0, 200, 40), (5, 900, 0, 40), (5, 5000, 0, 40)]
)
def test_every_kind_of_saved_level_finds_the_neighbours(path, level):
    X, Q = clustered(1000), clustered(40, seed=1)
    state = Neighbors(algorithm="lsh", random_state=0).fit(X).__getstate__()
    state["_index"] |= {"levels": np.array([level], np.int64), "recalls": np.ones(1)}
    index = Neighbors()
    index.__setstate__(state)
    found, distances = index.kneighbors(Q), cdist(Q, X, "cosine")
    assert_valid(found, distances)
    assert recall(found[1], distances) > 0.97
    assert index.__getstate__()["_index"]["levels"].tolist() == [list(level)]
