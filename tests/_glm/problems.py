"""Small problems for logistic regression, and checks of their optima."""

import numpy as np
import pytest
from scipy.special import softmax
from sklearn.linear_model import LogisticRegression

class_counts = pytest.mark.parametrize("n_classes", [2, 3])


def problem(n=600, d=20, n_classes=2, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, d)) * (rng.random((n, d)) < 0.6)
    logits = X @ rng.standard_normal((d, n_classes)) * 1.5 / np.sqrt(d)
    return X, np.argmax(logits + rng.gumbel(size=logits.shape), axis=1)


def reference(X, y, sample_weight=None, **options):
    model = LogisticRegression(solver="newton-cholesky", tol=1e-12, **options)
    return model.fit(X, y, sample_weight)


def assert_same(model, other, atol=1e-6):
    np.testing.assert_array_equal(model.classes_, other.classes_)
    np.testing.assert_allclose(model.coef_, other.coef_, atol=atol, rtol=0)
    np.testing.assert_allclose(model.intercept_, other.intercept_, atol=atol, rtol=0)


def lasso_problem(n, d, n_classes, density=1.0):
    rng = np.random.default_rng(0)
    X = (rng.standard_normal((n, d)) + rng.standard_normal((n, 1))) * (rng.random((n, d)) < density)
    logits = X[:, :8] @ rng.standard_normal((min(d, 8), n_classes))
    return X, np.argmax(logits + rng.gumbel(size=logits.shape), axis=1)


def logits(model, X):
    Z = X @ np.atleast_2d(model.coef_).T + model.intercept_
    return np.column_stack([np.zeros(len(Z)), Z]) if Z.shape[1] == 1 else Z


def assert_optimal(model, X, y, tol=1e-5):
    """The optimality conditions on every feature, in units of the L1 penalty."""
    W, ratio = model.coef_, model.l1_ratio
    R = (softmax(logits(model, X), axis=1) - np.eye(y.max() + 1)[y])[:, -len(W) :] * model.C
    slopes = (R.T @ X + (1 - ratio) * W) / ratio
    np.testing.assert_allclose(slopes[W != 0], -np.sign(W[W != 0]), atol=tol)
    assert (abs(slopes[W == 0]) < 1 + tol).all()
    assert not model.fit_intercept or abs(R.sum(axis=0)).max() < tol
