"""Columns in any units, extreme penalties, and noisy labels, against independent optima."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.linalg import LinAlgWarning
from sklearn.datasets import load_breast_cancer, make_moons
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import rbf_kernel

from benchmarks.sweep.optimum import FeatureBasis, KernelBasis, hinge_optimum, squared_optimum
from sklearn_triplespin import TripleSpinKernelClassifier as Classifier
from sklearn_triplespin import TripleSpinKernelRidge as Regressor
from sklearn_triplespin import TripleSpinRandomFeatures
from sklearn_triplespin._kernel_machines.task import Route

from .routes import fit_by

LARGE_COLUMNS = {
    "prices": lambda u: 1e6 * np.exp(3 * u),
    "seconds": lambda u: 1.7e9 + 3e7 * u,
    "nanoseconds": lambda u: 1.7e18 + 3e16 * u,
    "constant": lambda u: 1e12 + 0 * u,
}


def table(n_rows, n_columns, large):
    """The small columns decide y."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, n_columns)) * (rng.random((n_rows, n_columns)) < 0.6)
    y = X[:, :4].sum(axis=1) + 0.5 * rng.normal(size=n_rows)
    return np.column_stack([X, LARGE_COLUMNS[large](rng.random(n_rows))]), y


def in_chunks(X):
    return pytest.importorskip("dask.array").from_array(X, (len(X) // 2, -1))


shapes = pytest.mark.parametrize("shape", [(60, 5), (5000, 5), (600, 300), (50, 80)])
columns = pytest.mark.parametrize("large", LARGE_COLUMNS)
forms = pytest.mark.parametrize("form", [np.asarray, sp.csr_array, in_chunks])


@pytest.mark.pairwise
@shapes
@columns
@forms
@pytest.mark.parametrize("intercept", [False, True])
def test_linear_ridge_beside_a_large_column(shape, large, form, intercept):
    X, y = table(*shape, large)
    model = Regressor(kernel="linear", fit_intercept=intercept).fit(form(X), y)
    expected = squared_optimum(FeatureBasis(X, X), y, np.ones(len(y)), 1.0, intercept=intercept)
    assert_allclose(model.predict(X), expected, atol=5e-3)


@pytest.mark.pairwise
@shapes
@columns
@forms
def test_the_linear_classifier_beside_a_large_column(shape, large, form):
    X, y = table(*shape, large)
    model = Classifier(kernel="linear").fit(form(X), y > 0)
    expected = hinge_optimum(FeatureBasis(X, X), np.sign(y), np.ones(len(y)), 0.5, intercept=True)
    assert_allclose(model.decision_function(X), expected, atol=0.02)


@pytest.mark.parametrize(("shape", "density"), [((4200, 1100), 1), ((4200, 6000), 0.003)])
def test_the_linear_kernel_is_exact_on_many_columns(shape, density):
    rng = np.random.default_rng(0)
    X = sp.random_array(shape, density=density, format="csr", random_state=0)
    X, Y = X.toarray() if density == 1 else X, X @ rng.normal(size=(shape[1], 2))
    Y += rng.normal(size=Y.shape)
    model = Regressor([1, 10], kernel="linear", fit_intercept=True).fit(X, Y)
    expected = Ridge(np.array([1, 10]), tol=1e-10).fit(X, Y)
    assert model.n_components_ is None
    assert_allclose(model.coef_, expected.coef_, atol=5e-3)


@pytest.mark.parametrize(("C", "gamma"), [(1e4, 1), (1e8, 1e-3), (1e7, 1e-5)])
def test_the_hinge_under_a_huge_C(path, C, gamma):
    X, y = make_moons(300, noise=0.25, random_state=0)
    K = rbf_kernel(X, gamma=gamma)
    expected = hinge_optimum(KernelBasis(K, K), 2.0 * y - 1, np.ones(300), 0.5 / C, intercept=True)
    found = Classifier(C, gamma=gamma).fit(X, y).decision_function(X)
    assert_allclose(np.clip(found, -1, 1), np.clip(expected, -1, 1), atol=0.01)


def test_the_hinge_on_huge_kernel_values():
    X, y = load_breast_cancer(return_X_y=True)
    model = Classifier(kernel="poly", degree=1, gamma=1.0).fit(X, y)
    expected = hinge_optimum(FeatureBasis(X, X), 2.0 * y - 1, np.ones(len(y)), 0.5, intercept=True)
    assert_allclose(model.decision_function(X), expected, atol=0.02)


@pytest.mark.parametrize("kind", [Regressor, Classifier])
@pytest.mark.parametrize(
    "options", [{"kernel": "poly", "gamma": 1.0}, {"kernel": "linear", "n_components": 64}]
)
def test_a_kernel_that_rounds_columns_away_says_so(kind, options):
    X, y = table(300, 5, "seconds")
    with pytest.warns(LinAlgWarning, match="Scale the features"):
        kind(random_state=0, **options).fit(X, y > 0)


@pytest.mark.parametrize("width", [None, 3000])
@pytest.mark.parametrize("alpha", [0.01, 1])
def test_tol_bounds_the_true_error_of_blocks(width, alpha):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(800, 3))
    y = np.sin(2 * X[:, 0]) + 0.1 * rng.normal(size=800)
    options = {"gamma": 0.5, "n_components": width, "random_state": 0}
    model = fit_by(Route.BLOCKS, Regressor(alpha, max_iter=500, **options), X, y)
    if width:
        Z = TripleSpinRandomFeatures(**options).fit_transform(X)
    K = Z @ Z.T if width else rbf_kernel(X, gamma=0.5)
    best = K @ np.linalg.solve(K + alpha * np.eye(800), y)
    assert np.linalg.norm(model.predict(X) - best) < 2 * model.tol * np.linalg.norm(y - best)


@pytest.mark.parametrize("options", [{}, {"n_components": 16, "random_state": 0}])
def test_rows_without_weight_may_hold_anything(options):
    X, y = table(2000, 5, "prices")
    X, weights = X[:, :5], np.arange(2000) % 10 > 0
    model = Regressor(kernel="linear", fit_intercept=True, **options)
    expected = model.fit(X[weights], y[weights]).predict(X)
    found = model.fit(np.where(weights[:, None], X, 1e12), y, weights).predict(X)
    assert_allclose(found, expected, atol=1e-6)


def test_a_rare_flag_beside_a_timestamp():
    X, noise = table(2000, 4, "nanoseconds")
    flag = np.arange(2000) < 10
    X, y = np.column_stack([X[:, -1], flag]), 20 * flag + noise
    expected = squared_optimum(FeatureBasis(X, X), y, np.ones(2000), 1.0, intercept=True)
    found = Regressor(kernel="linear", fit_intercept=True).fit(X, y).predict(X)
    assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize("shape", [(300, 300), (200, 300)])
def test_the_linear_classifier_on_as_many_pixels_as_rows(shape):
    rng = np.random.default_rng(0)
    X, y = 128 + 40 * rng.normal(size=shape), rng.integers(2, size=shape[0])
    expected = hinge_optimum(FeatureBasis(X, X), 2.0 * y - 1, np.ones(len(y)), 0.5, intercept=True)
    assert_allclose(Classifier(kernel="linear").fit(X, y).decision_function(X), expected, atol=0.02)


def test_quasi_newton_warns_of_a_penalty_too_weak_for_it():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(100, 2)), rng.integers(2, size=100)
    with pytest.warns(ConvergenceWarning):
        fit_by(Route.QUASI_NEWTON, Classifier(1e9, n_components=200, random_state=0), X, y)


@pytest.mark.parametrize("route", [Route.DIRECT, Route.BLOCKS, Route.NEWTON, Route.QUASI_NEWTON])
@pytest.mark.parametrize("alpha", [1e50, 1e100, 1e300])
def test_a_huge_alpha_gives_the_mean(route, alpha):
    X, y = table(200, 4, "prices")
    model = Regressor(alpha, n_components=50, fit_intercept=True, random_state=0)
    assert_allclose(fit_by(route, model, X[:, :4], y).predict(X[:, :4]), y.mean(), atol=1e-4)
