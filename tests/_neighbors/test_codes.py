"""An index that keeps multi-bit codes in place of X."""

import functools
import pickle
import tracemalloc

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn.base import clone

from sklearn_triplespin import CrossPolytopeNeighbors as Neighbors
from sklearn_triplespin._quantize.codes import GRID_ERRORS
from tests._neighbors.helpers import clustered, recall

metrics = pytest.mark.parametrize("metric", ["cosine", "euclidean", "inner_product"])


def true_distances(Q, X, metric):
    return -Q @ X.T if metric == "inner_product" else cdist(Q, X, metric)


@pytest.mark.parametrize("bits", range(1, 9))
@pytest.mark.parametrize("d", [64, 200])
def test_estimates_are_unbiased_and_have_the_stated_error(backend, bits, d):
    X, Q = np.split(np.random.default_rng(0).standard_normal((200, d)), [100])
    index = Neighbors(
        metric="inner_product", bits_per_feature=bits, target_recall=0.01, random_state=0
    )
    estimates, ids = index.fit(X).kneighbors(Q, 100)
    residuals = X - X.mean(axis=0)  # so few points are one cluster
    units = np.linalg.norm(Q, axis=1)[:, None] * np.linalg.norm(residuals, axis=1)[ids]
    errors = (estimates + np.take_along_axis(Q @ X.T, ids, 1)) / units
    width = d + -d % 16
    assert errors.std() * width**0.5 == pytest.approx(
        GRID_ERRORS[bits - 1], rel=0.2 if bits > 5 else 0.06
    )
    assert abs(errors.mean()) < 0.05 * errors.std()


@metrics
def test_recall_and_size(path, metric):
    X, Q = clustered(3000, d=200).astype(np.float32), clustered(300, seed=1, d=200)
    index = Neighbors(10, metric=metric, bits_per_feature=6, random_state=0).fit(X)
    (estimates, ids), distances = index.kneighbors(Q), true_distances(Q, X, metric)
    assert index.recall_ >= 0.95
    assert recall(ids, distances) == pytest.approx(index.recall_, abs=0.02)
    np.testing.assert_allclose(estimates, np.take_along_axis(distances, ids, 1), rtol=0.05)
    assert X.nbytes / len(pickle.dumps(index)) > 4


@pytest.mark.parametrize("chunks", [1, 5])
@pytest.mark.parametrize("bits", [1, 3])
def test_a_target_out_of_reach_warns_with_the_true_recall(bits, chunks):
    X, Q = np.split(np.random.default_rng(0).standard_normal((2400, 64)), [2000])
    index = Neighbors(10, metric="euclidean", bits_per_feature=bits, random_state=0)
    with pytest.warns(UserWarning, match=f"bits_per_feature={bits} .* short of target_recall"):
        functools.reduce(Neighbors.partial_fit, np.split(X, chunks), index)
    measured = recall(index.kneighbors(Q)[1], cdist(Q, X))
    assert index.recall_ == pytest.approx(measured, abs=0.025 if chunks == 1 else 0.05)


@metrics
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_updates_masks_and_memory_maps(metric, form, tmp_path):
    X, Q, rng = clustered(6000), clustered(200, seed=1), np.random.default_rng(0)
    X[1000:] = X[1000:][np.argsort(X[1000:, 0])]  # later chunks drift
    distances, n = true_distances(Q, X, metric), 0
    index = Neighbors(metric=metric, bits_per_feature=8, target_recall=0.9, random_state=0)
    for size, n_removed in (3, 1), (200, 2), (1, 0), (1, 0), (1500, 600), (50, 5), (4245, 5):
        index.partial_fit(form(X[n : (n := n + size)]))
        distances[:, gone := rng.choice(n, n_removed, replace=False)] = np.inf
        joblib.dump(index.remove(gone), tmp_path / str(n))
        index = joblib.load(tmp_path / str(n), mmap_mode="r")
        assert recall(index.kneighbors(form(Q), min(5, n - 1))[1], distances[:, :n]) > 0.88
    alive, mask = np.isfinite(distances[0]), np.arange(6000) % 50 == 0
    masked = np.where(mask, distances, np.inf)
    assert recall(index.kneighbors(Q, mask=mask)[1], masked) > 0.9
    among = true_distances(X[alive][:300], X, metric) + np.where(alive, 0, np.inf)
    among[np.arange(300), np.flatnonzero(alive)[:300]] = np.inf
    assert recall(index.kneighbors()[1][:300], among) > 0.88
    radius = np.quantile(distances[:, alive], 0.02)
    inside = index.radius_neighbors_graph(Q, radius).toarray() > 0
    assert np.count_nonzero(inside != (distances <= radius)) < 0.02 * inside.sum()
    assert not inside[:, ~alive].any()
    index.remove(np.arange(6000)).partial_fit(X[:2])
    assert sorted(index.kneighbors(X[1:2], 2)[1][0]) == [6000, 6001]


@pytest.mark.filterwarnings("ignore:With bits_per_feature")
@pytest.mark.parametrize("bits", [1, 4])
def test_a_stored_point_finds_itself_through_all_generations(path, bits):
    X = clustered(3000)
    X[2900:] = X[:20].repeat(5, axis=0) + 0.01 * np.random.default_rng(0).standard_normal((100, 48))
    index = Neighbors(1, metric="euclidean", bits_per_feature=bits, random_state=0)
    for part in np.split(X, [100, 500, 2900]):
        index.partial_fit(part)
    distances, ids = index.kneighbors(X)
    np.testing.assert_array_equal(ids[:, 0], np.arange(3000))
    assert distances.max() < 1e-4


def test_zero_rows(path):
    X = clustered(600)
    X[[7, 300, 599]] = 0
    index = Neighbors(4, bits_per_feature=8, random_state=0).fit(X[:500]).partial_fit(X[500:])
    index = pickle.loads(pickle.dumps(index.remove([0]).rebuild()))
    distances, ids = index.kneighbors(X[7:8])
    assert (ids.tolist(), distances.tolist()) == ([[7, 300, 599, 1]], [[0, 0, 0, 1]])
    assert index.kneighbors(n_neighbors=2)[1][6].tolist() == [300, 599]


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_a_memory_mapped_x_is_never_loaded_whole(method, tmp_path):
    X = np.lib.format.open_memmap(tmp_path / "X.npy", "w+", np.float64, (24000, 512))
    X[:] = clustered(24000, d=512)
    index = Neighbors(bits_per_feature=4, target_recall=0.8, random_state=0).fit(X[:100])
    tracemalloc.start()
    try:
        getattr(index, method)(X).kneighbors(X[:2000])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.5 * X.nbytes


@pytest.mark.parametrize("size", [1, 200])
@pytest.mark.parametrize(("value", "message"), [(np.nan, "NaN"), (1e40, "times as far")])
def test_what_codes_cannot_hold_is_refused_and_changes_nothing(path, size, value, message):
    X = clustered(400)
    index = Neighbors(metric="euclidean", bits_per_feature=8, random_state=0).fit(X)
    before, X[0, 0] = pickle.dumps(index), value
    for call in index.partial_fit, index.kneighbors, index.radius_neighbors, index.calibrate:
        with pytest.raises(ValueError, match=message):
            call(X[:size])
    with pytest.raises(ValueError, match=message):
        index.fit(X)
    assert pickle.dumps(index) == before


def test_wide_sparse_rows_are_refused():
    with pytest.raises(ValueError, match="too wide for bits_per_feature"):
        Neighbors(bits_per_feature=4).fit(sp.eye_array(3, 5000, format="csr"))


@pytest.mark.parametrize("spread", [0.02, 2e-3])
@pytest.mark.parametrize("metric", ["cosine", "euclidean"])
def test_a_clump_that_arrives_a_row_at_a_time(metric, spread):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((3600, 32))
    X[3000:] = X[0] + 2 + spread * X[3000:]
    index = Neighbors(10, metric=metric, bits_per_feature=8, random_state=0).fit(X[:3000])
    for row in X[3000:]:
        index.partial_fit(row[None])
    unit = X / np.linalg.norm(X, axis=1, keepdims=True) if metric == "cosine" else X
    assert recall(index.kneighbors(X[3000:])[1], cdist(unit[3000:], unit)) > 0.9
    np.testing.assert_array_equal(index.kneighbors(X, 1)[1][:, 0], np.arange(3600))


@pytest.mark.parametrize("n_first", [1, 40, 1000])
def test_mostly_parallel_rows(n_first):
    rng = np.random.default_rng(0)
    X = np.vstack([rng.random((600, 1)) * rng.standard_normal(32), rng.standard_normal((401, 32))])
    index = Neighbors(bits_per_feature=8, random_state=0).fit(X[:n_first]).partial_fit(X[n_first:])
    assert recall(index.kneighbors(X[600:])[1], cdist(X[600:], X, "cosine")) > 0.93


@pytest.mark.parametrize("first", [1e6, 1e-160])
def test_an_odd_first_row_does_no_harm(first):
    X = clustered(1000)
    X[0] *= first
    index = Neighbors(metric="euclidean", bits_per_feature=8, random_state=0)
    for parts in [X], np.split(X, [2, 20, 35]):
        index = functools.reduce(Neighbors.partial_fit, parts, clone(index))
        assert recall(index.kneighbors(X[1:])[1], cdist(X[1:], X)) > 0.94
