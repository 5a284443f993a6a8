"""Kernels that have a native formula, against scikit-learn."""

import tracemalloc
from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    DotProduct,
    Matern,
    RationalQuadratic,
    WhiteKernel,
)
from sklearn.metrics.pairwise import pairwise_kernels

from sklearn_triplespin._kernels.exact import exact_kernel
from sklearn_triplespin._kernels.expression import Radial, Scaling
from sklearn_triplespin._kernels.pairs import Distance
from sklearn_triplespin._kernels.parse import Kernel
from sklearn_triplespin._kernels.profiles import Profile
from sklearn_triplespin._kernels.translate import translate
from sklearn_triplespin._utils.arrays import FLOAT32, FLOAT64, NotFiniteError

# Each takes a length scale that suits the width, and one for each feature.
STATIONARY = {
    "Matern 1/2": lambda s, each: Matern(s, nu=0.5),
    "Matern 3/2": lambda s, each: Matern(each),
    "Matern 5/2": lambda s, each: Matern(s, nu=2.5),
    "reciprocal": lambda s, each: RationalQuadratic(s),
    "rational": lambda s, each: RationalQuadratic(s, 0.3),
    "one map": lambda s, each: 2 * Matern(3 * each, nu=0.5) + RBF(each) * 0.1 + WhiteKernel(),
    "two maps": lambda s, each: (1 + Matern(each)) * RBF(s) + ConstantKernel(2) ** 3,
    "power": lambda s, each: (0.5 * RBF(s) + 0.5 * Matern(2 * s)) ** 13,
    "laplacian": lambda s, each: "laplacian",
}
KERNELS = STATIONARY | {
    "with products": lambda s, each: DotProduct(0.5) ** 2 * RBF(s) + DotProduct(),
    "poly": lambda s, each: "poly",
    "linear": lambda s, each: "linear",
    "cosine": lambda s, each: "cosine",
    "chi2": lambda s, each: "chi2",
}
floats = pytest.mark.parametrize("dtype", [FLOAT32, FLOAT64])


def make(name, width):
    """Our kernel, and scikit-learn's function."""
    kernel = KERNELS[name](width**0.5, width**0.5 * np.linspace(0.5, 2, width))
    theirs = partial(pairwise_kernels, metric=kernel, filter_params=True, gamma=1 / width)
    return Kernel(kernel, 1 / width, width), theirs if isinstance(kernel, str) else kernel


def check(kernel, centres, X, K, G, dtype, tolerance):
    operator, rng = exact_kernel(kernel, centres).operator(centres), np.random.default_rng(0)
    R, W = (rng.dirichlet(np.ones(n), 2).astype(dtype) for n in K.shape)
    gram = operator.gram(centres, dtype, 2)
    np.testing.assert_array_equal(gram, gram.T)
    for found, expected in [
        (operator.write(X, np.empty(K.shape, dtype), 2), K),
        (operator.times(X, W, 2), W @ K.T),
        (operator.adjoint(X, R, 2), R @ K),
        (gram, G),
    ]:
        assert found.dtype == dtype
        np.testing.assert_allclose(found, expected, 0, tolerance * np.abs(G).max())
    np.testing.assert_allclose(operator.diagonal(centres), G.diagonal(), 1e-13)


def close_pairs(n, width):
    """Centres, and rows at all distances from them."""
    rng = np.random.default_rng(0)
    centres = rng.random((n, width)) * 3
    centres[-1] = 0
    return centres, centres + np.geomspace(1e-12, 1, n)[:, None] * rng.random((n, width))


@floats
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("width", [1, 7, 40])
def test_values_are_right_to_rounding(backend, dtype, name, width):
    (kernel, theirs), (centres, X) = make(name, width), close_pairs(150, width)
    assert translate(kernel.expression, width)
    K, G = theirs(X, centres), theirs(centres, centres)
    check(kernel, centres, X, K, G, dtype, 1e-5 if dtype == FLOAT32 else 2e-14)


@floats
@pytest.mark.parametrize("name", STATIONARY)
@pytest.mark.parametrize("width", [3, 40])
@pytest.mark.parametrize("n_far", [2, 60, 130])
@pytest.mark.parametrize("offset", [30, 120, 1.7e9])
@pytest.mark.pairwise
def test_far_rows_and_timestamps(path, dtype, name, width, n_far, offset):
    (kernel, theirs), (centres, X) = make(name, width), close_pairs(130, width)
    centres[:n_far, 0] += offset
    X[:n_far, 0] += offset
    # Each row is moved to the origin first, since scikit-learn scales before it subtracts.
    K, G = (np.vstack([theirs(0 * z[None], centres - z) for z in Z]) for Z in (X, centres))
    check(kernel, centres, X, K, G, dtype, 1e-5 if dtype == FLOAT32 else 3e-13)


@floats
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("width", [7, 40])
def test_a_row_does_not_depend_on_its_batch(isa, dtype, name, width):
    centres, X = close_pairs(150, width)
    X[5] += 1e3
    operator = exact_kernel(make(name, width)[0], centres).operator(centres)
    W = np.random.default_rng(0).random((2, 150), dtype)
    for rows in slice(0, 1), slice(7, 38), slice(149, 150):
        np.testing.assert_array_equal(
            operator.times(X[rows], W, 1), operator.times(X, W, 3)[:, rows]
        )
        whole, part = (operator.write(Z, np.empty((len(Z), 150), dtype), 1) for Z in (X, X[rows]))
        np.testing.assert_array_equal(part, whole[rows])


@floats
@pytest.mark.parametrize("kernel", ["rbf", "laplacian", Matern()], ids=str)
@pytest.mark.parametrize("spread", [1, 20, 1000])
def test_constant_columns_change_nothing(isa, dtype, kernel, spread):
    X = spread * np.random.default_rng(0).random((100, 4))
    padded = np.pad(X, ((0, 0), (0, 60)), constant_values=1.7e9)
    plain, wide = (exact_kernel(Kernel(kernel, 1.0, Z.shape[1]), Z) for Z in (X, padded))
    assert plain.suits_float32(X) == wide.suits_float32(padded)
    np.testing.assert_array_equal(plain.gram(X, dtype, 1), wide.gram(padded, dtype, 1))


@floats
@pytest.mark.parametrize("unit", [1e-150, 1e-60, 1e-25, 1e25, 1e60, 1e150])
@pytest.mark.parametrize("width", [3, 40])
def test_any_unit(path, dtype, unit, width):
    (centres, X), kernel = close_pairs(40, width), lambda s: Matern(4 * s) + RBF(s)
    K, G, ours = kernel(1)(X, centres), kernel(1)(centres), Kernel(kernel(unit), 1.0, width)
    check(ours, unit * centres, unit * X, K, G, dtype, 1e-5 if dtype == FLOAT32 else 1e-13)


@floats
@pytest.mark.parametrize("name", [name for name in STATIONARY if name != "two maps"])
@pytest.mark.parametrize("width", [3, 40])
def test_a_huge_row_is_far_from_all(path, dtype, name, width):
    centres = close_pairs(40, width)[0]
    operator = exact_kernel(make(name, width)[0], centres).operator(centres)
    assert np.abs(operator.times(1e300 * centres[:3], np.ones((1, 40), dtype), 1)).max() < 1e-6


def test_a_polynomial_beyond_float32_and_beyond_float64(path):
    X = 1e8 * close_pairs(40, 3)[0]
    exact = exact_kernel(Kernel("poly", 1.0, 3), X)
    assert not exact.suits_float32(X)
    W = np.full((1, 40), 2.0**-100, FLOAT32)
    np.testing.assert_allclose(exact.operator(X).times(X, W, 1), W @ (X @ X.T + 1) ** 3, 1e-6)
    with pytest.raises(NotFiniteError):
        exact.gram(1e50 * X, FLOAT64, 1)


def test_chi2_refuses_negative_rows(path):
    X = close_pairs(9, 3)[0]
    with pytest.raises(ValueError, match="negative values"):
        exact_kernel(Kernel("chi2", 1.0, 3), X).operator(X).times(-X, np.ones((1, 9)), 1)


def test_proportional_length_scales_share_their_distances():
    lengths = np.array([0.3, 1.1, 7])
    kernel = Matern(lengths) + RBF(lengths / 3) * Matern(0.7 * lengths, nu=0.5)
    assert len(translate(Kernel(kernel, 1.0, 3).expression, 3).maps) == 1
    assert len(translate(Kernel(kernel + RBF(), 1.0, 3).expression, 3).maps) == 2


def test_a_profile_without_a_native_form_has_no_formula():
    @dataclass(frozen=True)
    class New(Profile):
        value = derivative = staticmethod(np.exp)

    assert not translate(Radial(Scaling(), Distance.EUCLIDEAN, New()), 3)


def test_wide_sparse_centres_are_not_made_dense_at_once(path):
    rng = np.random.default_rng(0)  # with a plain seed, SciPy shuffles all places of the matrix
    X = sp.random_array((3000, 2**17), density=1e-5, format="csr", random_state=rng)
    kernel = Kernel("laplacian", 1.0, X.shape[1])
    tracemalloc.start()
    exact_kernel(kernel, X).operator(X).times(X[:2], np.ones((1, 3000)), 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**25
