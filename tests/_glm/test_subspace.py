"""Fits of many features and classes, which start with L-BFGS and a subspace."""

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

from sklearn_triplespin import NewtonSketchLogisticRegression
from sklearn_triplespin._glm.preconditioners import Subspace
from tests._glm.routes import Large, fit_by


class SmallSubspace(Large):
    def newton(self, rows, penalised):
        plan = super().newton(rows, penalised)
        # It is chosen only where a factor costs a hundred products or more.
        return plan._replace(initial=Subspace(rank=12), quasi_newton=True, renewal_cost=100)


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


def fit(X, y, weights=None, **options):
    model = NewtonSketchLogisticRegression(solver="sketch-cg", random_state=0, **options)
    assert fit_by(SmallSubspace, model, X, y, weights)[0] == "subspace"
    return model


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("kind", ["plain", "unscaled", "degenerate", "weighted", "few rows count"])
def test_agrees_with_newton_cholesky(backend, kind, intercept):
    X, y, weights = problem(kind)
    theirs = LogisticRegression(solver="newton-cholesky", tol=1e-12, fit_intercept=intercept)
    expected = theirs.fit(X, y, weights).predict_proba(X)
    for tol, atol in (1e-4, 3e-3), (1e-10, 1e-7):
        ours = fit(X, y, weights, tol=tol, fit_intercept=intercept)
        np.testing.assert_allclose(ours.predict_proba(X), expected, atol=atol, rtol=0)


def test_it_needs_no_factor_over_all_features():
    history = fit(*problem()).history_
    assert not history["sketch_size"][:3].any()
    assert history["objective"][2] < history["objective"][-1] * (1 + 1e-3)


def test_a_column_beyond_float32():
    X, y, _ = problem()
    X[:, 0] *= 1e6
    expected = fit(X, y).predict_proba(X)
    X[:, 0] *= 1e34
    np.testing.assert_allclose(fit(X, y).predict_proba(X), expected, atol=3e-3)
