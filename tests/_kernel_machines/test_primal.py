"""The primal solvers against linear models on the stored features."""

from functools import partial

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import Ridge
from sklearn.svm import LinearSVC

from sklearn_triplespin import TripleSpinKernelClassifier as Classifier
from sklearn_triplespin import TripleSpinKernelRidge as Regressor
from sklearn_triplespin import TripleSpinRandomFeatures
from sklearn_triplespin._kernel_machines.task import Route

from .routes import fit_by


@pytest.fixture(params=[Route.NEWTON, Route.QUASI_NEWTON], ids=lambda route: route.name)
def route(request):
    return request.param


class Problem:
    def __init__(self, n_rows, width, repeats=1):
        rng = np.random.RandomState(0)
        X = np.tile(rng.standard_normal((n_rows, 6)), (repeats, 1))
        self.X, self.weights = X, rng.randint(4, size=len(X)).astype(float)
        self.numbers = np.sin(X[:, :3]) + 0.1 * rng.standard_normal((len(X), 3)) + 2
        self.labels = self.numbers.argmax(axis=1)
        self.options = {"gamma": 0.2, "n_components": width, "random_state": 0}
        self.Z = TripleSpinRandomFeatures(**self.options).fit_transform(X)

    def fit(self, route, model, dtype=np.float64, **options):
        model = clone(model).set_params(**self.options | {"tol": 1e-9, "max_iter": 1000} | options)
        y = self.labels if isinstance(model, Classifier) else self.numbers
        return fit_by(route, model, self.X.astype(dtype), y, self.weights, dtype)

    def residuals(self, model):
        if isinstance(model, Regressor):
            return self.numbers - model.predict(self.X)
        signs = np.where(self.labels[:, None] == np.arange(3), 1, -1)
        return np.maximum(1 - signs * model.decision_function(self.X), 0)


def coefficients(model):
    return model._model.coef * getattr(model, "_units", np.ones(1))[:, None]


shapes = pytest.mark.parametrize("shape", [(300, 40), (30, 64), (50, 1), (20, 40, 3)])
intercepts = pytest.mark.parametrize("intercept", [False, True])


@pytest.mark.pairwise
@shapes
@intercepts
@pytest.mark.parametrize("alpha", [0.1, [0.1, 0.005, 0.02]])
def test_a_regression_equals_ridge(route, shape, intercept, alpha):
    problem = Problem(*shape)
    model = problem.fit(route, Regressor(alpha, fit_intercept=intercept))
    ridge = Ridge(np.broadcast_to(alpha, 3), fit_intercept=intercept)
    ridge.fit(problem.Z, problem.numbers, problem.weights)
    assert_allclose(coefficients(model), ridge.coef_, atol=1e-8)
    assert_allclose(model.intercept_, ridge.intercept_, atol=1e-8)


@pytest.mark.pairwise
@shapes
@intercepts
def test_the_hinge_equals_linear_svc(route, shape, intercept):
    problem = Problem(*shape)
    model = problem.fit(route, Classifier(10, fit_intercept=intercept))
    svc = LinearSVC(C=10, tol=1e-10, dual=True, max_iter=10**5, fit_intercept=intercept)
    rows = np.repeat(np.arange(len(problem.X)), problem.weights.astype(int))
    svc.set_params(random_state=0).fit(problem.Z[rows], problem.labels[rows])
    assert_allclose(coefficients(model), svc.coef_, atol=1e-6)
    assert_allclose(model.intercept_, svc.intercept_, atol=1e-6)


@pytest.mark.pairwise
@shapes
@intercepts
def test_no_penalty_gives_the_least_norm(route, shape, intercept):
    problem = Problem(*shape)
    Z, y, roots = problem.Z, problem.numbers, problem.weights[:, None] ** 0.5
    if intercept:
        Z, y = (a - np.average(a, axis=0, weights=problem.weights) for a in (Z, y))
    expected = np.linalg.lstsq(roots * Z, roots * y, rcond=1e-10)[0].T
    model = problem.fit(route, Regressor(0, fit_intercept=intercept), tol=1e-6)
    # Repeated rows leave a residual, whose rounding only the least penalty holds back.
    assert_allclose(coefficients(model), expected, atol=2e-3 if len(shape) == 3 else 1e-5)


def test_no_penalty_gives_the_widest_margin(route):
    problem = Problem(60, 64)
    model = problem.fit(route, Classifier(np.inf, fit_intercept=False), tol=1e-3)
    for k, coef in enumerate(coefficients(model)):
        A = (np.where(problem.labels == k, 1, -1)[:, None] * problem.Z)[problem.weights > 0]
        # Lawson and Hanson's reduction of the least distance to non-negative least squares.
        a = scipy.optimize.nnls(np.vstack([A.T, np.ones(len(A))]), np.eye(65)[-1])[0]
        assert np.linalg.norm(coef) < 1.001 * np.linalg.norm(a @ A / (1 - a.sum()))
        assert (A @ coef).min() > 0.999


@pytest.mark.parametrize("C", [np.inf, 1])
def test_a_class_without_weight_is_never_predicted(route, C):
    problem = Problem(200, 20)
    problem.weights[problem.labels == 1] = 0
    found = problem.fit(route, Classifier(C), tol=0.3).decision_function(problem.X)
    assert np.mean((found.argmax(axis=1) == problem.labels)[problem.weights > 0]) > 0.8
    assert found[problem.weights > 0, 1].max() < -0.5


@pytest.mark.pairwise
@pytest.mark.parametrize("kind", [Regressor, Classifier])
@pytest.mark.parametrize("unit", [1, 1e60])
def test_float32_is_within_tol_of_the_optimum(route, kind, unit):
    problem = Problem(1200, 256)
    problem.weights *= unit
    fit = partial(
        problem.fit, route, Regressor(0.1 * unit) if kind is Regressor else kind(5 / unit)
    )
    found = problem.residuals(fit(np.float32, tol=0.1))
    best = problem.residuals(fit(tol=1e-4))
    distance, error = (np.sum(problem.weights @ values**2) for values in (found - best, best))
    assert distance <= 0.1**2 * error


def test_stopping_early_is_reported(route):
    with pytest.warns(ConvergenceWarning, match="2 passes"):
        model = Problem(300, 40).fit(route, Classifier(50), max_iter=2, tol=0.1)
    assert model.n_iter_ == 2
