"""Coordinate descent on the dual of the squared hinge."""

import numpy as np
import pytest
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls
from sklearn.metrics.pairwise import rbf_kernel

from sklearn_triplespin._backend import current_backend
from sklearn_triplespin._backend.hinge import NumpyHinge


def problem(n, dtype):
    rng = np.random.default_rng(n)
    X = rng.standard_normal((n, 3))
    y = np.where(X[:, 0] + rng.normal(0, 0.3, n) > 0, 1.0, -1.0)
    return rbf_kernel(X).astype(dtype), np.broadcast_to(0.2, n), y


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [1, 7, 64, 101])
def test_descent_finds_the_optimum(backend, dtype, n):
    gram, ridge, y = problem(n, dtype)
    a, residuals = np.zeros(n), y.copy()
    assert current_backend().descend_coordinates(gram, ridge, y, a, residuals, 1e-9, 10**5)
    Q = gram + np.diag(ridge)
    factor = cholesky(Q * np.outer(y, y))
    expected = y * nnls(factor, solve_triangular(factor, np.ones(n), trans="T"))[0]
    np.testing.assert_allclose(a, expected, atol=1e-5)
    np.testing.assert_allclose(residuals, y - Q @ a, atol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_few_updates_are_those_of_numpy(isa, dtype):
    gram, ridge, y = problem(101, dtype)
    results = np.zeros((101, 2, 2)).T  # strided vectors
    results[:, 1] = y * np.linspace(1, 2, 101)
    for solver, (a, residuals) in zip((current_backend(), NumpyHinge()), results, strict=True):
        assert not solver.descend_coordinates(gram, ridge, y, a, residuals, 1e-9, 20)
    assert np.count_nonzero(results[0, 0]) > 10
    np.testing.assert_allclose(*results, atol=1e-5)
