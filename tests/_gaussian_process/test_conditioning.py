"""What a given kernel predicts for each n_neighbors and n_components, against dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern, WhiteKernel

from sklearn_triplespin.kernels import Mahalanobis
from tests._gaussian_process.problems import (
    KERNEL,
    LENGTHS,
    NOISE,
    dense_posterior,
    fitted,
    given,
    local_posterior,
    problem,
    rms,
    smooth_posterior,
    wide_problem,
)

Q = problem(40, seed=1)[0]
LOCAL_KERNELS = {
    "smooth": (KERNEL, LENGTHS),
    "Bessel": (Matern(LENGTHS, nu=0.8) + WhiteKernel(0.1), LENGTHS),
    "trend": (DotProduct() ** 2 + RBF() + WhiteKernel(0.1), 1),
    "mapped": (Mahalanobis(RBF(), np.diag(1 / LENGTHS)) + WhiteKernel(0.1), LENGTHS),
    "partly mapped": (Mahalanobis(RBF(), np.diag(1 / LENGTHS)) + KERNEL, LENGTHS),
}


def test_up_to_2000_rows_it_is_exact():
    X, y = problem(2000)
    theirs = GaussianProcessRegressor(KERNEL, optimizer=None).fit(X, y).predict(Q, True)
    assert_allclose(given().fit(X, y).predict(Q, True), theirs, atol=1e-9)
    assert_allclose(smooth_posterior(X, y, Q), theirs, atol=1e-6)  # on which the others rest


@pytest.mark.parametrize(
    ("n_rows", "n_neighbors", "n_components"),
    [
        (300, 300, "auto"),
        (300, "auto", None),
        (2001, None, "auto"),
        (2001, None, None),
        (8192, None, "auto"),
    ],
)
def test_all_rows_give_the_exact_posterior(n_rows, n_neighbors, n_components, pytestconfig):
    if n_rows == 8192 and not pytestconfig.getoption("--all-combinations"):
        pytest.skip("a factor of 512 MiB is left to --all-combinations")
    X, y = problem(n_rows)
    model = given(n_neighbors=n_neighbors, n_components=n_components).fit(X, y)
    assert_allclose(model.predict(Q, True), smooth_posterior(X, y, Q), atol=1e-6)
    assert model.n_neighbors_ is None


@pytest.mark.parametrize("kernel", LOCAL_KERNELS)
@pytest.mark.parametrize(("n_rows", "count"), [(2, 1), (60, 59), (2000, 7), (2001, 33), (8193, 9)])
def test_neighbours_give_the_posterior_of_the_nearest_rows(path, kernel, n_rows, count):
    (X, y), (kernel, lengths) = problem(n_rows), LOCAL_KERNELS[kernel]
    model = given(kernel, n_neighbors=count).fit(X, y)
    expected = local_posterior(X, y, Q[:12], count, kernel, lengths)
    for ours, theirs in zip(model.predict(Q[:12], return_cov=True), expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-7)
    assert model.n_neighbors_ == count


@pytest.mark.parametrize("n_features", [5, 70])
def test_neighbours_among_more_features(n_features):
    X, y = problem(1500, n_features)
    lengths = np.geomspace(1, 1000, n_features)
    kernel = RBF(lengths) + WhiteKernel(0.1)
    found = given(kernel, n_neighbors=6).fit(X, y).predict(X[:9] + 0.1)
    assert_allclose(found, local_posterior(X, y, X[:9] + 0.1, 6, kernel, lengths)[0], atol=1e-8)


def test_sparse_neighbours():
    model, X, y = fitted("sparse, local")
    queries = 0.9 * X[:5]
    mean, covariance = local_posterior(X.toarray(), y, queries.toarray(), 8, model.kernel, 1)
    for form in queries, queries.toarray():
        assert_allclose(model.predict(form), mean, atol=1e-8)
        assert_allclose(model.predict(form, return_cov=True)[1], covariance, atol=1e-8)


def test_a_variance_for_each_row_reaches_the_neighbours():
    X, y = problem(200)
    alpha = np.where(X[:, 1] > 0, 0.5, 0.0)
    queries = np.array([[0, 1.9], [0, -1.9]])
    found = given(n_neighbors=10, alpha=alpha).fit(X, y).predict(queries)
    for i, kernel in enumerate([KERNEL + WhiteKernel(0.5), KERNEL]):
        assert_allclose(found[i], local_posterior(X, y, queries, 10, kernel)[0][i])


@pytest.mark.parametrize(
    ("n_rows", "n_neighbors", "n_components", "error"),
    [
        (2000, "auto", 512, 0.1),
        (2001, "auto", "auto", 0.1),
        (2001, 30, None, 0.1),
        (2001, None, 512, 0.1),
        (8192, "auto", "auto", 0.05),
        (8193, "auto", 256, 0.1),
        (8193, None, None, 0.02),
    ],
)
def test_the_other_choices_come_close(n_rows, n_neighbors, n_components, error):
    """``error`` is a share of the noise's deviation."""
    X, y = problem(n_rows)
    model = given(n_neighbors=n_neighbors, n_components=n_components).fit(X, y)
    (mean, deviation), exact = model.predict(Q, True), smooth_posterior(X, y, Q)
    assert rms(mean - exact[0]) < error * NOISE
    assert_allclose(np.median(deviation / exact[1]), 1, atol=0.05)
    assert (deviation > exact[1] * (1 - 1e-3)).all()
    assert hasattr(model, "X_train_") == (n_rows <= 8192)


def test_beyond_8192_rows_the_function_is_as_uncertain_as_it_should_be():
    model, X, y = fitted("inducing")
    (mean, deviation), exact = model.predict(Q, True), smooth_posterior(X, y, Q)
    assert rms(mean - exact[0]) < 0.02 * NOISE
    assert_allclose(deviation**2 - NOISE**2, exact[1] ** 2 - NOISE**2, rtol=0.05)
    with pytest.raises(ValueError, match=r"up to 8192 rows.*kernel=model.kernel_"):
        model.log_marginal_likelihood()
    assert not any(hasattr(model, name) for name in ("L_", "log_marginal_likelihood_value_"))


def test_neighbours_without_noise_may_be_copies(path):
    X, y = problem(30)
    model = given(RBF(0.3), alpha=0, n_neighbors=9).fit(np.tile(X, (3, 1)), np.tile(y, 3))
    assert_allclose(model.predict(X, True), [y, np.zeros(30)], atol=1e-4)


def test_wide_sparse_rows_are_their_dense_form():
    model, X, y = fitted("sparse")
    dense = X.toarray()
    mean, _ = dense_posterior(dense, y - y.mean(), 0.9 * dense[:5], model.kernel_)
    assert_allclose(model.predict(0.9 * X[:5]), mean + y.mean(), atol=1e-8)
    kernel, (X, y) = 2.0 * Matern(3.0) + DotProduct() + WhiteKernel(0.1), wide_problem(30)
    ours = given(kernel).fit(X, y)
    theirs = GaussianProcessRegressor(kernel, optimizer=None).fit(X.toarray(), y)
    assert_allclose(ours.log_marginal_likelihood_value_, theirs.log_marginal_likelihood_value_)
    found, expected = (m.log_marginal_likelihood(kernel.theta, True)[1] for m in (ours, theirs))
    assert_allclose(found, expected, rtol=1e-6)
