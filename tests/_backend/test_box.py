"""Coordinate descent on a quadratic in a box."""

import numpy as np
import pytest
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import lsq_linear
from sklearn.metrics.pairwise import rbf_kernel

from sklearn_triplespin._backend import current_backend
from sklearn_triplespin._backend.box import NumpyBox

limits = pytest.mark.parametrize("limit", [np.inf, 0.5])
dtypes = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def problem(n, dtype, limit):
    """The dual of a classifier, whose variables have their labels' signs."""
    rng = np.random.default_rng(n)
    X = rng.standard_normal((n, 3))
    y = np.where(X[:, 0] + rng.normal(0, 0.3, n) > 0, 1.0, -1.0)
    box = np.where(y > 0, 0, -limit), np.where(y > 0, limit, 0)
    return rbf_kernel(X).astype(dtype), np.broadcast_to(0.2, n), box, y


@dtypes
@limits
@pytest.mark.parametrize("n", [1, 7, 64, 101])
def test_descent_finds_the_optimum(backend, dtype, limit, n):
    gram, ridge, box, y = problem(n, dtype, limit)
    a, residuals = np.zeros(n), y.copy()
    assert current_backend().descend_coordinates(gram, ridge, *box, a, residuals, 1e-9, 10**5)
    Q = gram + np.diag(ridge)
    factor = cholesky(Q)
    expected = lsq_linear(factor, solve_triangular(factor, y, trans="T"), box, method="bvls").x
    np.testing.assert_allclose(a, expected, atol=1e-5)
    np.testing.assert_allclose(residuals, y - Q @ a, atol=1e-5)


@dtypes
@limits
def test_a_few_updates_are_those_of_numpy(isa, dtype, limit):
    gram, ridge, box, y = problem(101, dtype, limit)
    results = np.zeros((101, 2, 2)).T  # strided vectors
    results[:, 1] = y * np.linspace(1, 2, 101)
    for solver, (a, residuals) in zip((current_backend(), NumpyBox()), results, strict=True):
        assert not solver.descend_coordinates(gram, ridge, *box, a, residuals, 1e-9, 20)
    assert np.count_nonzero(results[0, 0]) > 10
    np.testing.assert_allclose(*results, atol=1e-5)
