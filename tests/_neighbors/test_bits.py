"""The search of packed bits, against SciPy's distances."""

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
import skops.io
from scipy.spatial.distance import cdist
from sklearn.neighbors import NearestNeighbors

from sklearn_triplespin import CrossPolytopeNeighbors as Neighbors
from sklearn_triplespin import HyperplaneHasher

from .helpers import clustered

names = pytest.mark.parametrize("name", ["packed_hamming", "hamming", "jaccard"])


def booleans(n, d, seed=0):
    """From empty rows to full ones."""
    rng = np.random.default_rng(seed)
    return rng.random((n, d)) < rng.choice([0, 0.05, 0.5, 0.5, 0.5, 1], (n, 1))


def given(name, bits):
    return np.packbits(bits, axis=1) if name == "packed_hamming" else bits


def true_distances(name, Q, X):
    if name == "packed_hamming":
        return np.round(cdist(Q, X, "hamming") * X.shape[1])
    return cdist(Q, X, name)


def assert_exact(found, distances):
    order = np.argsort(distances, kind="stable")[:, : found[1].shape[1]]
    np.testing.assert_array_equal(found[1], order)
    np.testing.assert_allclose(found[0], np.take_along_axis(distances, order, 1), rtol=1e-14)


@names
@pytest.mark.parametrize("d", [1, 13, 64, 248, 250, 2100])
def test_the_nearest_are_exact_and_ties_go_to_the_lower_id(path, name, d):
    X, Q = booleans(300, d), booleans(19, d, seed=1)
    index, distances = Neighbors(metric=name).fit(given(name, X)), true_distances(name, Q, X)
    for k in 1, 70, 300:
        assert_exact(index.kneighbors(given(name, Q), k), distances)
    for radius in 0, *np.quantile(distances, [0.05, 0.6, 1], method="lower"):
        graph = index.radius_neighbors_graph(given(name, Q), radius)
        np.testing.assert_array_equal(graph.toarray(), distances <= radius)


@names
def test_updates_masks_and_saving(name, tmp_path):
    X, Q = booleans(2600, 40), booleans(9, 40, seed=1)
    rows, index = given(name, X), Neighbors(metric=name)
    for part in np.split(rows, [1500, 1501, 2590]):
        index.partial_fit(part)
    mask, distances = np.arange(2600) % 3 != 2, true_distances(name, Q, X)
    distances[:, ~mask] = distances[:, [0, 1500]] = np.inf
    joblib.dump(index.remove([0, 1500]), tmp_path / "index")
    mapped = joblib.load(tmp_path / "index", mmap_mode="r")
    for loaded in index, mapped, skops.io.loads(skops.io.dumps(index), trusted=[Neighbors]):
        assert_exact(loaded.kneighbors(given(name, Q), 30, mask=mask), distances)
        assert_exact(loaded.rebuild().kneighbors(given(name, Q), 30, mask=mask), distances)


@names
def test_stored_points_as_queries(name):
    X = booleans(200, 21)
    distances = true_distances(name, X, X) + np.diag(np.full(200, np.inf))
    assert_exact(Neighbors(metric=name).fit(given(name, X)).kneighbors(), distances)


@pytest.mark.parametrize("name", ["hamming", "jaccard"])
def test_booleans_are_saved_as_bits(name, tmp_path):
    X = booleans(1000, 512)
    joblib.dump(Neighbors(metric=name).fit(X).calibrate(2 * X), tmp_path / "index")
    assert (tmp_path / "index").stat().st_size < X.size / 7


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataConversionWarning")
@pytest.mark.parametrize("name", ["hamming", "jaccard"])
def test_other_values_after_booleans_have_scikit_learns_distances(name):
    X, other = booleans(60, 12), np.random.default_rng(0).integers(3, size=(20, 12))
    index = Neighbors(metric=name).fit(X)
    for rows in X, np.vstack([X, other]):
        if len(rows) > len(X):
            index.partial_fit(other)
        expected = NearestNeighbors(metric=name).fit(rows).kneighbors(other)[0]
        np.testing.assert_allclose(index.kneighbors(other)[0], expected)


def test_hashes_estimate_angles():
    X = clustered(400) - 1
    codes = HyperplaneHasher(4096, random_state=0).fit_transform(X)
    bits, ids = Neighbors(metric="packed_hamming").fit(codes).kneighbors()
    angles = np.arccos(1 - np.take_along_axis(cdist(X, X, "cosine"), ids, 1))
    np.testing.assert_allclose(np.pi * bits / 4096, angles, atol=0.1)


@pytest.mark.parametrize("form", [np.ndarray.tolist, np.float32, sp.csr_array, np.asfortranarray])
def test_bytes_in_any_form(form):
    X = booleans(50, 24)
    rows = form(np.packbits(X, axis=1))
    found = Neighbors(metric="packed_hamming").fit(rows).kneighbors(rows)
    assert_exact(found, true_distances("packed_hamming", X, X))


@pytest.mark.parametrize(
    ("value", "message"), [(256, "bytes"), (-1, "bytes"), (0.5, "bytes"), (np.nan, "NaN")]
)
def test_what_is_no_byte_is_refused(value, message):
    index = Neighbors(1, metric="packed_hamming").fit([[1, 2]])
    for method in index.fit, index.partial_fit, index.kneighbors, index.radius_neighbors:
        with pytest.raises(ValueError, match=message):
            method([[1, value]])
    assert index.kneighbors([[1, 3]])[0] == index.n_samples_fit_ == 1
