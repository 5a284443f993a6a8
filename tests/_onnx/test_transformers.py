"""Projections, features and hashes in ONNX Runtime, against our own."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.gaussian_process import kernels as gp

from sklearn_triplespin import (
    CrossPolytopeHasher,
    FactorizedProjection,
    HyperplaneHasher,
    TripleSpinProjection,
    TripleSpinRandomFeatures,
    kernels,
)
from sklearn_triplespin._structured import STRUCTURES

from .runtime import DTYPES, KERNELS, assert_exports, export, load, rows

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataDimensionalityWarning")


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize(
    ("n_features", "width", "block_rows"),
    [
        (1, 1, None),
        (3, 130, None),
        (128, 9, 1),
        (300, 700, 0.3),
        (784, 20, None),
        (512, 1024, None),
    ],
)
def test_projection(n_features, width, block_rows, structure, dtype):
    X = rows(n_features, dtype, 5)
    model = TripleSpinProjection(width, structure=structure, block_rows=block_rows, random_state=0)
    assert_exports(model.fit(X), X)


@pytest.mark.parametrize("structure", ["hadamard", "circulant", "hankel"])
def test_blocks_of_three_factors(structure):
    X = rows(5000, n_rows=2)
    assert_exports(TripleSpinProjection(9000, structure=structure, random_state=0).fit(X), X)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("width", [37, 140])
@pytest.mark.parametrize("kernel", KERNELS, ids=str)
@pytest.mark.filterwarnings("ignore:The WhiteKernel is ignored")
@pytest.mark.filterwarnings("ignore:The fit ignores structure")  # under the Laplacian kernel
def test_features(kernel, width, structure, dtype):
    X = rows(3, dtype)
    X[1] = 0
    model = TripleSpinRandomFeatures(
        kernel=kernel,
        gamma=[0.1, 0.2, 0.3] if kernel in ("rbf", "laplacian", "exponential") else None,
        n_components=width,
        structure=structure,
        random_state=0,
    )
    assert_exports(model.fit(X), X)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("width", [1, 41])
@pytest.mark.parametrize("kernel", [gp.ExpSineSquared(), gp.ExpSineSquared(2, 3) * gp.RBF()])
def test_periodic_features(kernel, width, dtype):
    X = rows(1, dtype)
    model = TripleSpinRandomFeatures(kernel=kernel, n_components=width, random_state=0)
    assert_exports(model.fit(X), X)


def test_a_mean_frequency_of_many_turns_keeps_its_digits():
    X = rows(3, np.float32)
    kernel = kernels.NonStationaryMixture([1], [1e6], [3e5], [1])
    assert_exports(TripleSpinRandomFeatures(kernel=kernel, random_state=0).fit(X), X)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kernel", ["rbf", "angular", "arccos", kernels.Erf(), gp.ConstantKernel()])
def test_a_row_that_is_not_finite_gives_nan(kernel, dtype):
    X = rows(3, dtype, 3)
    run = load(export(TripleSpinRandomFeatures(kernel=kernel, random_state=0).fit(X), X))
    X[0, 1], X[1, 2] = np.nan, np.inf
    (Z,) = run(X)
    assert np.isnan(Z[:2]).all()
    assert np.isfinite(Z[2]).all()


@pytest.mark.parametrize("structure", STRUCTURES[:-1])
def test_the_graph_is_a_hundred_times_smaller_than_a_dense_matrix(structure):
    X = rows(784, np.float32, 2) / 28
    model = TripleSpinRandomFeatures(n_components=4096, structure=structure, random_state=0).fit(X)
    assert export(model, X).ByteSize() * 100 < 784 * 4096 * X.itemsize


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("mixing", [None, rows(9, n_rows=4), sp.eye_array(4, 9, format="csr")])
@pytest.mark.parametrize("distribution", ["triplespin", "sparse"])
def test_factorized_projection(distribution, mixing, dtype):
    X = rows(20, dtype)
    assert_exports(
        FactorizedProjection(mixing, distribution=distribution, random_state=0).fit(X), X
    )


HASHERS = [
    CrossPolytopeHasher(3),
    CrossPolytopeHasher(2, n_hashes=3, polytope_dim=5, block_rows=7),
    CrossPolytopeHasher(2, n_hashes=63, polytope_dim=1),
    CrossPolytopeHasher(3, n_hashes=2, polytope_dim=3, encode="onehot"),
    HyperplaneHasher(128),
    HyperplaneHasher(13, block_rows=5),
]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("hasher", HASHERS, ids=str)
def test_hashers(hasher, structure, center, dtype):
    X = rows(70, dtype) + 1e5 * center
    hasher.set_params(structure=structure, center=center, random_state=0).fit(X)
    limits = np.finfo(dtype)
    X[1], X[2], X[3] = 0, X[2] / np.abs(X[2]).max() * limits.max, X[3] * limits.tiny
    assert_exports(hasher, X)


@pytest.mark.parametrize("kind", [CrossPolytopeHasher, HyperplaneHasher])
def test_wide_rows_are_feature_hashed(kind):
    X = sp.random_array((4, 20000), density=0.01, format="csr", random_state=0)
    assert_exports(kind(8, center=True, random_state=0).fit(X), X.toarray().astype(np.float32))


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("kind", [CrossPolytopeHasher, HyperplaneHasher])
def test_no_hash_of_a_row_that_is_not_finite(kind, bad):
    X = rows(3)
    run = load(export(kind().fit(X), X))
    X[4, 1] = bad
    with pytest.raises(Exception, match="X_has_NaN_or_infinity"):
        run(X)


def test_too_many_one_hot_columns():
    X = rows(3)
    with pytest.raises(ValueError, match="use encode='ordinal'"):
        export(CrossPolytopeHasher(n_hashes=4, encode="onehot").fit(X), X)
