"""Fits of nearly uncorrelated features, which need no sketch, and if short no copy of X."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from benchmarks.measure import peak_bytes
from benchmarks.problems import objective
from sklearn_triplespin import NewtonSketchLogisticRegression as Classifier
from tests._glm.routes import InFloat32, fit_by

KINDS = ["plain", "float32", "fortran", "unscaled", "constant", "twins", "separable", "wide"]


def fit(model, X, y, weights=None):
    """Only data that works in float32 takes this route."""
    fit_by(InFloat32, model, X, y, weights)
    return model


def problem(kind="plain", n_classes=2, shape=(2000, 60)):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((100, 300) if kind == "wide" else shape)
    noise = rng.gumbel(size=(len(X), n_classes)) * (kind != "separable")
    y = np.argmax(X[:, :n_classes] + noise, axis=1)
    if kind == "float32":
        X = X.astype(np.float32)
    elif kind == "fortran":
        X = np.asfortranarray(X)
    elif kind == "unscaled":
        X = (X + 3) * np.logspace(-2, 2, X.shape[1])
    elif kind == "constant":
        X[:, 5], X[:, 6], X[3:, 7] = 0, 7, 0
    elif kind == "twins":  # the gradient hardly shows their difference
        X[:, 6] = X[:, 5] + X[:, 6] / 300
    return X, y


def optimum(X, y, weights=None, **options):
    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-12, **options)
    return theirs.fit(X.astype(float), y, weights)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("C", [1e-3, 1, 100])
@pytest.mark.parametrize("kind", KINDS)
def test_the_default_fit_ends_at_the_optimum(kind, C, n_classes):
    X, y = problem(kind, n_classes)
    ours = fit(Classifier(C=C, random_state=0), X, y)
    assert objective(ours, X, y, C) < objective(optimum(X, y, C=C), X, y, C) * (1 + 2e-8)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_the_first_steps_need_no_hessian(kind, n_classes):
    assert (
        fit_by(InFloat32, Classifier(random_state=0), *problem(kind, n_classes))[0]
        == "uncorrelated"
    )


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kind", ["plain", "unscaled", "wide"])
def test_weights_and_a_tight_tol(backend, kind, intercept):
    X, y = problem(kind)
    weights = np.arange(len(y)) % 3
    ours = fit(Classifier(tol=1e-10, fit_intercept=intercept, random_state=0), X, y, weights)
    expected = optimum(X, y, weights, fit_intercept=intercept).predict_proba(X)
    np.testing.assert_allclose(ours.predict_proba(X), expected, atol=1e-7, rtol=0)


def test_a_column_beyond_float32():
    X, y = problem("wide")
    X[:, 0] *= 1e6
    expected = fit(Classifier(random_state=0), X, y).predict_proba(X)
    X[:, 0] *= 1e34
    ours = fit(Classifier(random_state=0), X, y)
    np.testing.assert_allclose(ours.predict_proba(X), expected, atol=3e-3)


def test_a_column_of_timestamps():
    X, y = problem()
    expected = optimum(X, y).predict_proba(X)
    X[:, 0] += 1e9
    ours = fit(Classifier(random_state=0), X, y)
    np.testing.assert_allclose(ours.predict_proba(X), expected, atol=1e-3)


def test_a_short_fit_does_not_copy_X():
    X, y = problem(shape=(10000, 300))
    assert peak_bytes(lambda: Classifier(C=1e-4).fit(X, y))[0] < X.nbytes / 6


def test_threads_change_no_digit():
    X, y = problem(shape=(10000, 600))
    one, two = (Classifier(n_jobs=n_jobs, random_state=0).fit(X, y) for n_jobs in (1, 2))
    np.testing.assert_array_equal(one.coef_, two.coef_)
