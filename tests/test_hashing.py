import itertools

import numpy as np
import pytest
import scipy.sparse as sp

from benchmarks.hashing import PAPER_COLLISIONS, collision_curve
from sklearn_triplespin import CrossPolytopeHasher, HyperplaneHasher
from sklearn_triplespin._structured import STRUCTURES
from tests.formulas import times

structures = pytest.mark.parametrize("structure", STRUCTURES)
hashers = pytest.mark.parametrize("kind", [CrossPolytopeHasher, HyperplaneHasher])


def normal(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def rotated(hasher, X):
    return times(hasher._rotation.matrix, X.T).T


@structures
@pytest.mark.parametrize(("p", "block_rows"), [(None, None), (1, None), (37, None), (50, 7)])
def test_keys_follow_the_definition(backend, structure, p, block_rows):
    X = normal(20, 70) + 3
    hasher = CrossPolytopeHasher(
        3,
        n_hashes=2,
        polytope_dim=p,
        center=True,
        structure=structure,
        block_rows=block_rows,
        random_state=0,
    ).fit(X)
    p = p or 128
    Y = rotated(hasher, X - X.mean(axis=0)).reshape(20, 3, 2, p)
    i = np.abs(Y).argmax(axis=3)
    vertices = i + p * (np.take_along_axis(Y, i[..., None], 3)[..., 0] < 0)
    keys = hasher.transform(X)
    assert keys.dtype == np.int64
    np.testing.assert_array_equal(keys, vertices[..., 0] * 2 * p + vertices[..., 1])


@structures
def test_multiples_opposites_and_zero(path, structure):
    x = normal(50)
    X = np.array([x, 2 * x, x * 2.0**1000, x * 2.0**-1000, -x, 0 * x])
    keys = CrossPolytopeHasher(structure=structure).fit_transform(X)
    assert (keys[:4] == keys[0]).all()
    np.testing.assert_array_equal(keys[4], (keys[0] + 64) % 128)
    assert not keys[5].any()


def near_ties(hasher, d):
    """Rows whose two largest projections differ by rounding alone, and exact ties."""
    A = rotated(hasher, np.eye(d)).T
    rows = A[np.random.default_rng(0).permuted(np.tile(np.arange(40), (150, 1)), axis=1)[:, :2]]
    return np.vstack([np.linalg.pinv(rows).sum(axis=2), np.eye(20, d)]).astype(np.float32)


@pytest.mark.parametrize("structure", STRUCTURES[:2])
@pytest.mark.parametrize(("d", "p"), [(64, None), (300, 40), (1500, 100)])
def test_hadamard_keys_are_the_same_on_every_back_end(backend, structure, d, p, monkeypatch):
    hasher = CrossPolytopeHasher(1, polytope_dim=p, structure=structure, random_state=0).fit(
        np.ones((1, d))
    )
    X = near_ties(hasher, d)
    keys = hasher.transform(X)
    monkeypatch.setenv("TRIPLESPIN_BACKEND", "numpy")
    np.testing.assert_array_equal(keys, hasher.transform(X))


@structures
def test_keys_depend_on_the_values_alone(path, structure):
    hasher = CrossPolytopeHasher(2, structure=structure, random_state=0).fit(np.ones((1, 100)))
    X = near_ties(hasher, 100)
    keys = hasher.transform(X)
    np.testing.assert_array_equal(np.vstack([hasher.transform(x[None]) for x in X]), keys)
    for form in X.astype(float), sp.csr_array(X), np.asfortranarray(X):
        np.testing.assert_array_equal(hasher.transform(form), keys)
    np.testing.assert_array_equal(hasher.probe(X, 3)[..., 0], keys)


@hashers
@pytest.mark.parametrize("center", [False, True])
def test_wide_input_is_feature_hashed(kind, center):
    X = sp.random(30, 50000, 0.002, "csr", random_state=np.random.default_rng(0))
    hasher = kind(center=center, random_state=0)
    keys = hasher.fit_transform(X)
    np.testing.assert_array_equal(hasher.fit_transform(X.toarray()), keys)
    assert hasher._rotation.matrix.n_features == 4096
    assert len(np.unique(keys, axis=0)) == 30


def test_one_hot_keys():
    X = normal(30, 5)
    hasher = CrossPolytopeHasher(4, n_hashes=2, polytope_dim=3, random_state=0)
    keys = hasher.fit_transform(X)
    encoded = hasher.set_params(encode="onehot").fit_transform(X)
    assert (encoded.format, len(hasher.get_feature_names_out())) == ("csr", 4 * 36)
    np.testing.assert_array_equal(encoded.toarray(), np.eye(36)[keys].reshape(30, -1))


def test_keys_have_at_most_63_bits():
    keys = CrossPolytopeHasher(50, n_hashes=9, random_state=0).fit_transform(normal(50, 64))
    assert keys.min() >= 0
    assert keys.max() > 2**62
    for options in {"n_hashes": 10}, {"n_hashes": 9, "encode": "onehot"}:
        with pytest.raises(ValueError, match=r"n_hashes.*63 bits"):
            CrossPolytopeHasher(**options).fit(normal(2, 64))


@pytest.mark.parametrize("n_probes", [1, 17, 216])
def test_probes_are_the_cheapest_keys_in_order(n_probes):
    X = normal(6, 10)
    hasher = CrossPolytopeHasher(2, n_hashes=3, polytope_dim=3, random_state=0).fit(X)
    Y = rotated(hasher, X).reshape(6, 2, 3, 3)
    costs = (np.abs(Y).max(axis=3, keepdims=True) - np.concatenate([Y, -Y], axis=3)) ** 2
    totals = [
        sum(costs[:, :, h, v] for h, v in enumerate(key))
        for key in itertools.product(range(6), repeat=3)
    ]
    np.testing.assert_array_equal(
        hasher.probe(X, n_probes), np.argsort(np.dstack(totals))[..., :n_probes]
    )
    with pytest.raises(ValueError, match="n_probes"):
        hasher.probe(X, 217)


@structures
def test_the_papers_collision_curve(structure):
    curve = collision_curve(structure, n_pairs=600, n_tables=40)
    np.testing.assert_allclose(curve, PAPER_COLLISIONS, atol=0.02)


@structures
@pytest.mark.parametrize("d", [2, 200, 10**5])
def test_hamming_distance_tracks_the_angle(structure, d):
    angles = np.linspace(0, np.pi, 9)
    X = sp.hstack([sp.csr_array(np.c_[np.cos(angles), np.sin(angles)]), sp.csr_array((9, d - 2))])
    codes = HyperplaneHasher(
        2**14 if d < 1000 else 1024, structure=structure, random_state=0
    ).fit_transform(X)
    shares = np.unpackbits(codes ^ codes[0], axis=1).mean(axis=1)
    np.testing.assert_allclose(shares, angles / np.pi, atol=0.012 if d < 1000 else 0.05)


def test_faiss_reads_the_bits():
    faiss = pytest.importorskip("faiss")
    X = normal(40, 30)
    hasher = HyperplaneHasher(64, random_state=0)
    codes, Y = hasher.fit_transform(X), rotated(hasher, X)
    encoder = faiss.IndexLSH(64, 64, False, False)
    np.testing.assert_array_equal(codes, encoder.sa_encode(Y.astype(np.float32)))
    index = faiss.IndexBinaryFlat(64)
    index.add(codes)
    distances, ids = index.search(codes, 40)
    np.testing.assert_array_equal(distances, ((Y[:, None] >= 0) != (Y[ids] >= 0)).sum(axis=2))


def test_the_last_byte_is_filled_with_zeros():
    np.testing.assert_array_equal(HyperplaneHasher(11).fit_transform([[0.0]]), [[255, 7]])


def test_billions_of_columns_are_not_named():
    hasher = CrossPolytopeHasher(n_hashes=3, encode="onehot").fit(np.ones((2, 784)))
    with pytest.raises(ValueError, match="Names for 85899345920 columns"):
        hasher.get_feature_names_out()
    assert "CrossPolytopeHasher" in hasher._repr_html_()
