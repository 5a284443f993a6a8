"""Products with exact kernels, against differences taken one by one."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.gaussian_process.kernels import RBF, Matern, WhiteKernel
from sklearn.metrics.pairwise import pairwise_kernels

from sklearn_triplespin._kernels.exact import exact_kernel
from sklearn_triplespin._kernels.parse import Kernel
from sklearn_triplespin._utils.arrays import FLOAT32, FLOAT64
from sklearn_triplespin.kernels import Pointwise

GAMMAS = np.linspace(0, 0.4, 5)
# Each kernel for a number of features, and its value as a function of the squared differences.
KERNELS = {
    "rbf": (partial(Kernel, "rbf", 0.3), lambda S: np.exp(-0.3 * S.sum(2))),
    "gammas": (partial(Kernel, "rbf", GAMMAS), lambda S: np.exp(-S @ GAMMAS)),
    "object": (
        partial(Kernel, 3 * RBF(2.0) * RBF(1.0) + WhiteKernel(), 1.0),
        lambda S: 3 * np.exp(-0.625 * S.sum(2)),
    ),
    "matern": (partial(Kernel, Matern(nu=0.5), 1.0), lambda S: np.exp(-np.sqrt(S.sum(2)))),
    "laplacian": (partial(Kernel, "laplacian", 0.5), lambda S: np.exp(-np.sqrt(S).sum(2) / 2)),
}
floats = pytest.mark.parametrize("dtype", [FLOAT32, FLOAT64])


def check(name, X, Q, dtype, form=np.asarray):
    kernel, function = KERNELS[name]
    used = X.any(axis=0) | Q.any(axis=0)
    with np.errstate(over="ignore"):
        K, G = (function((Z[:, None, used] - X[:, used].astype(float)) ** 2) for Z in (Q, X))
    X, Q, rng = form(X), form(Q), np.random.default_rng(1)
    exact, tolerance = exact_kernel(kernel(X.shape[1]), X), 2e-5 if dtype == FLOAT32 else 2e-11
    gram, operator = exact.gram(X, dtype, 2), exact.operator(X)
    np.testing.assert_array_equal(gram, gram.T)
    np.testing.assert_array_equal(gram.diagonal(), G.diagonal())
    R, A = (rng.standard_normal((3, n), dtype) for n in K.shape)
    products = (operator.times(Q, A, 2), A @ K.T), (operator.adjoint(Q, R, 2), R @ K)
    for found, expected in (gram, G), *products:
        assert found.dtype == dtype
        np.testing.assert_allclose(found, expected, 0, tolerance * max(np.abs(expected).max(), 1))


@floats
@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 300), (20, 7), (530, 29)])
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array])
def test_values(backend, dtype, name, n, m, form):
    rows = np.random.default_rng(0).standard_normal((n + m, 5), dtype)
    check(name, rows[:n], rows[n:], dtype, form)


@floats
@pytest.mark.parametrize("n_far", [2, 45, 100])
@pytest.mark.parametrize("offset", [30, 1e4, 1e9, 1e200])
@pytest.mark.parametrize("width", [5, 3000])
@pytest.mark.pairwise
def test_far_rows(path, dtype, n_far, offset, width):
    rows = np.zeros((2, 100, width))
    rows[..., :5] = np.random.default_rng(0).standard_normal((2, 100, 5))
    rows[:, :n_far, 0] += offset
    if width > 5:  # these are scaled before they are subtracted
        rows[:, :n_far, 0] = offset
    check("rbf", *rows, dtype, sp.csr_array if width > 5 else np.asarray)


@pytest.mark.parametrize("name", ["rbf", "matern", "laplacian"])
def test_float32_suits_only_rows_of_moderate_spread(path, name):
    X = np.random.default_rng(0).standard_normal((50, 5))
    exact = exact_kernel(KERNELS[name][0](5), X)
    assert exact.suits_float32(X + 1e6)
    assert not exact.suits_float32(X * 1000)


@pytest.mark.parametrize("name", ["rbf", "matern"])
def test_threads_change_no_digit(path, name):
    rng = np.random.default_rng(0)
    X, V = rng.standard_normal((2500 if name == "rbf" else 600, 5)), rng.random((2, 2500), FLOAT32)
    operator = exact_kernel(KERNELS[name][0](5), X).operator(X)
    for product in operator.times, operator.adjoint:
        np.testing.assert_array_equal(*(product(X, V[:, : len(X)], n_jobs) for n_jobs in (1, 3)))


def test_costs_rank_the_kernels():
    kernels = "rbf", "laplacian", Pointwise(np.tanh)
    costs = [exact_kernel(Kernel(k, 1.0, 8), np.eye(8)).entry_cost for k in kernels]
    assert costs[0] < costs[1] < costs[2] / 1000


@pytest.mark.parametrize("width", [2, 9])
@pytest.mark.parametrize("n_others", [0, 200])
def test_angles_of_rows_that_nearly_share_a_line(width, n_others):
    turns = np.r_[0, np.geomspace(1e-12, 1, 13), np.linspace(1.1, 3, n_others)]
    turns = np.r_[turns, np.pi - turns[:14]]
    X = np.pad(np.column_stack([np.cos(turns), np.sin(turns)]), ((0, 0), (0, width - 2)))
    K = Kernel("angular", 1.0, width).gram(3 * X, 1e200 * X)
    np.testing.assert_allclose(K, 1 - 2 / np.pi * np.abs(turns[:, None] - turns), 0, 3e-14)


@pytest.mark.parametrize("name", ["linear", "cosine"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_products_of_wide_sparse_rows(name, form):
    centres, X = (
        sp.random_array((n, 3000), density=2e-3, random_state=n).tocsr() for n in (90, 70)
    )
    K, V = pairwise_kernels(X, centres, name), np.random.default_rng(0).random((1500, 90))
    operator, X = exact_kernel(Kernel(name, 1.0, 3000), centres).operator(centres), X.toarray()
    np.testing.assert_allclose(operator.times(form(X), V, 1), V @ K.T)
    np.testing.assert_allclose(operator.adjoint(form(X), V[:, :70], 1), V[:, :70] @ K)
    np.testing.assert_allclose(operator.write(form(X), np.empty(K.shape), 1), K)
