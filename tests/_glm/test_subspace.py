"""Fits of many features and classes, which open with L-BFGS and a subspace."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from sklearn_triplespin import NewtonSketchLogisticRegression
from sklearn_triplespin._glm import dense, plan


@pytest.fixture(autouse=True)
def small_subspace(monkeypatch):
    """Takes small data down that path, in float32."""
    monkeypatch.setattr(dense, "LARGE_ENTRIES", 0)
    monkeypatch.setattr(plan, "MAX_FULL_SIDE", 0)
    monkeypatch.setattr(plan, "_PUT_OFF_DENSE", 0)
    monkeypatch.setattr(plan, "_LEAST_RANK", 1)
    monkeypatch.setattr(plan, "_MOST_RANK", 12)
    monkeypatch.setattr(plan, "_SUBSPACE_PRODUCTS", np.inf)


def problem(kind="plain"):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1500, 10)) @ rng.standard_normal((10, 70)) / 3
    X += rng.standard_normal(X.shape) / 5
    y = np.argmax(X[:, :4] + rng.gumbel(size=(len(X), 4)), axis=1)
    weights = np.ones(len(X))
    if kind == "unscaled":
        X = (X + 3) * np.logspace(-2, 2, 70)
    elif kind == "degenerate":
        X[:, 5], X[:, 6], X[:, 7], X[3:, 8] = 0, 7, X[:, 0], 0
    elif kind == "weighted":
        weights = rng.integers(0, 3, len(X)) ** 4
    elif kind == "few rows count":
        weights[9:], y[:4] = 0, range(4)
    return X, y, weights


def classifier(**options):
    return NewtonSketchLogisticRegression(solver="sketch-cg", random_state=0, **options)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kind", ["plain", "unscaled", "degenerate", "weighted", "few rows count"])
def test_agrees_with_newton_cholesky(backend, kind, intercept):
    X, y, weights = problem(kind)
    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-12, fit_intercept=intercept)
    expected = theirs.fit(X, y, weights).predict_proba(X)
    for tol, atol in (1e-4, 3e-3), (1e-10, 1e-7):
        ours = classifier(tol=tol, fit_intercept=intercept).fit(X, y, weights)
        np.testing.assert_allclose(ours.predict_proba(X), expected, atol=atol, rtol=0)


def test_it_needs_no_factor_over_all_features():
    history = classifier().fit(*problem()).history_
    assert not history["sketch_size"][:3].any()
    assert history["objective"][2] < history["objective"][-1] * (1 + 1e-3)


def test_a_column_beyond_float32():
    X, y, _ = problem()
    X[:, 0] *= 1e6
    expected = classifier().fit(X, y).predict_proba(X)
    X[:, 0] *= 1e34
    np.testing.assert_allclose(classifier().fit(X, y).predict_proba(X), expected, atol=3e-3)
