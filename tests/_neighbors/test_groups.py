"""The target recall holds for each group of queries, and not only on average."""

import numpy as np
import pytest
from sklearn.metrics import pairwise_distances

from sklearn_triplespin import CrossPolytopeNeighbors as Neighbors
from tests._neighbors.helpers import metrics, recall

N, D, LEAST = 12000, 64, 0.9
stores = pytest.mark.parametrize("bits", [None, 8])


def flat(rng, n, dimension):
    """Gaussian points in a random subspace, as long as if they filled the space."""
    axes = np.linalg.qr(rng.standard_normal((D, D)))[0][:dimension]
    return rng.standard_normal((n, dimension)) @ axes * (D / dimension) ** 0.5


def blobs(rng, count, spread):
    centres = rng.standard_normal((count, D))
    return centres[rng.integers(count, size=N)] + spread * rng.standard_normal((N, D))


KINDS = {
    "4 dimensions": lambda rng: flat(rng, N, 4),
    "12 dimensions": lambda rng: flat(rng, N, 12),
    "64 dimensions": lambda rng: flat(rng, N, 64),
    "far blobs": lambda rng: blobs(rng, 60, 0.1),
    "close blobs": lambda rng: blobs(rng, 20, 1),
    "small blobs": lambda rng: blobs(rng, N // 15, 0.3),
}
kinds = pytest.mark.parametrize("kind", KINDS)


def fitted(X, metric="euclidean", bits=None):
    options = {"metric": metric, "algorithm": "lsh", "bits_per_feature": bits}
    return Neighbors(10, random_state=0, **options).fit(X)


def recall_of(index, X, Q, allowed=True, mask=None):
    """Shifted, so that scikit-learn's distances are accurate inside a clump."""
    if index.metric == "cosine":
        X, Q = (A / np.linalg.norm(A, axis=1, keepdims=True) for A in (X, Q))
    distances = np.where(allowed, pairwise_distances(Q - Q[0], X - Q[0]), np.inf)
    return recall(index.kneighbors(Q, mask=mask)[1], distances)


@kinds
@metrics
@stores
def test_inside_clumps(kind, metric, bits):
    rng = np.random.default_rng(0)
    X, groups, first = KINDS[kind](rng), [], 0
    for size, dimension, spread in (600, 64, 0.1), (600, 64, 1e-4), (40, 64, 0.02), (400, 3, 0.3):
        X[first : first + size] = X[first] + spread * flat(rng, size, dimension)
        groups.append(X[first : first + min(size, 150)])
        first += size
    index = fitted(X, metric, bits)
    np.testing.assert_array_equal(index.kneighbors(X[:2000], 1)[1][:, 0], np.arange(2000))
    for group in groups:
        assert recall_of(index, X, group) > LEAST
        assert recall_of(index, X, 0.7 * group + 0.3 * group[::-1]) > LEAST
    assert index.recall_ == pytest.approx(recall_of(index, X, X[::20]), abs=0.025)


@kinds
@stores
def test_near_a_removed_cluster_and_after_updates(kind, bits):
    rng = np.random.default_rng(1)
    X = KINDS[kind](rng)
    index, hole = fitted(X, bits=bits), np.argsort(((X - X[0]) ** 2).sum(axis=1))[:500]
    alive, mask = ~np.isin(np.arange(N), hole), X[:, 0] > np.quantile(X[:, 0], 0.7)
    assert recall_of(index.remove(hole), X, X[hole[:200]], alive) > LEAST
    assert recall_of(index, X, X[~mask][:200], alive & mask, mask) > LEAST
    assert recall_of(index.rebuild(), X, X[hole[:200]], alive) > LEAST
    # A point that was coded before its near copies came cannot be ranked among them.
    middle = X[7] + 0.01 * bool(bits)
    new = np.vstack([2 * X[5] + 0.1 * flat(rng, 300, 16), middle + 1e-3 * flat(rng, 200, 64)])
    for part in np.array_split(new, 7):
        index.partial_fit(part)
    X, alive = np.vstack([X, new]), np.append(alive, np.ones(500, bool))
    for group in new[:300], new[300:]:
        assert recall_of(index, X, 0.7 * group + 0.3 * group[::-1], alive) > LEAST
    np.testing.assert_array_equal(index.kneighbors(X[alive], 1)[1][:, 0], np.flatnonzero(alive))


@pytest.mark.parametrize("target", [0.1, 0.95])
@pytest.mark.parametrize("noise", [0, 1e-11, 1e-6])
def test_a_stored_point_finds_itself_or_a_copy(path, target, noise):
    rng = np.random.default_rng(0)
    X = flat(rng, 1500, 12)
    X[:700] = X[np.arange(700) // 100 + 800] + noise * flat(rng, 700, 64)
    X[1400:] += 1e7
    index = Neighbors(1, metric="euclidean", algorithm="lsh", target_recall=target, random_state=0)
    distances, ids = index.fit(X).kneighbors(X)
    assert not distances.any()
    np.testing.assert_array_equal(X[ids[:, 0]], X)


@stores
def test_inner_products_in_an_added_cluster_of_long_rows(bits):
    rng = np.random.default_rng(0)
    X, new = flat(rng, N, 64), 3 + flat(rng, 500, 64)
    index = fitted(X, "inner_product", bits).partial_fit(new[:300])
    for Q in new[300:], X[:300]:
        for k in 1, 10:
            assert recall(index.kneighbors(Q, k)[1], -Q @ np.vstack([X, new[:300]]).T) > LEAST
