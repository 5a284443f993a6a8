"""The primal solvers against linear models on the stored features."""

import numpy as np
import pytest
import scipy.optimize
from sklearn.linear_model import Ridge
from sklearn.svm import LinearSVC

from sklearn_triplespin import TripleSpinKernelRidge
from sklearn_triplespin._kernel_ridge import conjugate, newton, primal
from sklearn_triplespin._kernel_ridge.losses import SquaredHinge, SquaredLoss
from sklearn_triplespin._kernel_ridge.samples import ArraySamples, ClassTargets, NumberTargets
from sklearn_triplespin._kernel_ridge.task import Intercept, Task


@pytest.fixture(params=["narrow", "wide"])
def solver(request, monkeypatch):
    """Both solvers, with several batches and groups, and a preconditioner that misses rows."""
    monkeypatch.setattr(newton, "_BATCH_ENTRIES", 4000)
    monkeypatch.setattr(newton, "_GRAM_ENTRIES", 4000)
    monkeypatch.setattr(conjugate, "_SAMPLE_ROWS", 100)
    if request.param == "wide":
        monkeypatch.setattr(primal, "MAX_GRAM_WIDTH", 0)
    return request.param


class Problem:
    def __init__(self, n_rows, width, repeats=1):
        rng = np.random.RandomState(0)
        X = np.tile(rng.standard_normal((n_rows, 6)), (repeats, 1))
        self.X, self.weights = X, rng.randint(4, size=len(X)).astype(float)
        self.numbers = np.sin(X[:, :3]) + 0.1 * rng.standard_normal((len(X), 3)) + 2
        self.labels = self.numbers.argmax(axis=1)
        model = TripleSpinKernelRidge(gamma=0.2, n_components=width, random_state=0)
        self.features = model.fit(X[:1], [0])._model.features
        self.Z = self.features.write(X, np.empty((len(X), width)), 1)

    def solve(self, y, encode, *problem, tol=1e-9, max_iter=1000, dtype=np.float64):
        task = Task(*problem, tol, max_iter, False, 1, np.random.RandomState(0))
        samples = ArraySamples(self.X.astype(dtype), y, self.weights)
        return primal.solve_primal(samples, encode, self.features, np.dtype(dtype), task)

    def regress(self, alpha, intercept, factors=(1,), **options):
        encode = NumberTargets(np.ones(3), np.array(factors)).encode
        return self.solve(self.numbers, encode, alpha, SquaredLoss(), intercept, **options)

    def classify(self, alpha, intercept, factors=((1, 1, 1),), **options):
        encode = ClassTargets(np.arange(3), np.array(factors)).encode
        return self.solve(self.labels, encode, alpha, SquaredHinge(), intercept, **options)

    def scores(self, found):
        return self.Z @ found.coef.T + found.intercept


SHAPES = [(300, 40), (30, 64), (50, 1), (20, 40, 3)]


@pytest.mark.pairwise
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("intercept", [Intercept.NONE, Intercept.FREE])
@pytest.mark.parametrize("factors", [(1,), (1, 5, 20)])
def test_a_regression_equals_ridge(solver, shape, intercept, factors):
    problem = Problem(*shape)
    found = problem.regress(0.1, intercept, factors)
    ridge = Ridge(0.1 / np.broadcast_to(factors, 3), fit_intercept=intercept is Intercept.FREE)
    ridge.fit(problem.Z, problem.numbers, problem.weights)
    assert found.error <= 1e-9
    np.testing.assert_allclose(found.coef, ridge.coef_, atol=1e-8)
    np.testing.assert_allclose(found.intercept, ridge.intercept_, atol=1e-8)


@pytest.mark.pairwise
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("intercept", [Intercept.NONE, Intercept.PENALISED])
@pytest.mark.parametrize("class_weight", [None, {0: 3, 1: 1, 2: 0.5}])
def test_the_hinge_equals_linear_svc(solver, shape, intercept, class_weight):
    problem = Problem(*shape)
    factors = np.where(np.eye(3), [3, 1, 0.5], 1) if class_weight else np.ones((1, 3))
    found = problem.classify(0.05, intercept, factors)
    svc = LinearSVC(C=10, tol=1e-10, dual=True, max_iter=10**5, class_weight=class_weight)
    svc.set_params(fit_intercept=intercept is Intercept.PENALISED, random_state=0)
    kept = problem.weights > 0
    rows = np.repeat(np.flatnonzero(kept), problem.weights[kept].astype(int))
    svc.fit(problem.Z[rows], problem.labels[rows])
    assert found.error <= 1e-9
    np.testing.assert_allclose(found.coef, svc.coef_, atol=1e-6)
    np.testing.assert_allclose(found.intercept, svc.intercept_, atol=1e-6)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("intercept", [Intercept.NONE, Intercept.FREE])
@pytest.mark.pairwise
def test_no_penalty_gives_the_least_norm(solver, shape, intercept):
    problem = Problem(*shape)
    Z, y, roots = problem.Z, problem.numbers, problem.weights[:, None] ** 0.5
    if intercept is Intercept.FREE:
        Z, y = (a - np.average(a, axis=0, weights=problem.weights) for a in (Z, y))
    expected = np.linalg.lstsq(roots * Z, roots * y, rcond=1e-10)[0].T
    np.testing.assert_allclose(problem.regress(1e-30, intercept).coef, expected, atol=1e-5)


def test_no_penalty_gives_the_widest_margin_or_says_that_it_did_not(solver):
    problem = Problem(60, 64)
    found = problem.classify(1e-30, Intercept.NONE, tol=0.5, max_iter=100)
    assert found.error <= 0.5 or solver == "wide"
    for k, coef in enumerate(found.coef if found.error <= 0.5 else []):
        A = (np.where(problem.labels == k, 1, -1)[:, None] * problem.Z)[problem.weights > 0]
        # Lawson and Hanson's reduction of the least distance to non-negative least squares.
        a = scipy.optimize.nnls(np.vstack([A.T, np.ones(len(A))]), np.eye(65)[-1])[0]
        np.testing.assert_allclose(coef, a @ A / (1 - a.sum()), atol=1e-3)
    assert (problem.scores(found).argmax(axis=1) == problem.labels)[problem.weights > 0].all()


@pytest.mark.parametrize("alpha", [1e-30, 0.5])
def test_a_class_without_weight_is_never_predicted(solver, alpha):
    problem = Problem(200, 20)
    problem.weights[problem.labels == 1] = 0
    scores = problem.scores(problem.classify(alpha, Intercept.PENALISED, max_iter=100))
    assert np.mean((scores.argmax(axis=1) == problem.labels)[problem.weights > 0]) > 0.8
    assert scores[problem.weights > 0, 1].max() < -0.5


@pytest.mark.pairwise
@pytest.mark.parametrize("method", ["regress", "classify"])
@pytest.mark.parametrize("unit", [1, 1e60])
def test_float32_is_within_tol_of_the_optimum(solver, method, unit):
    problem = Problem(1200, 256)
    problem.weights *= unit
    fit, intercept = getattr(problem, method), Intercept.PENALISED
    found = fit(0.1 * unit, intercept, tol=0.1, dtype=np.float32)
    best = problem.scores(fit(0.1 * unit, intercept, tol=1e-4))
    signs = np.where(problem.labels[:, None] == np.arange(3), 1, -1)
    residuals = problem.numbers - best if method == "regress" else np.maximum(1 - signs * best, 0)
    distance = problem.weights @ (problem.scores(found) - best) ** 2
    assert found.error <= 0.1
    assert distance.sum() <= 0.1**2 * np.sum(problem.weights @ residuals**2)


def test_stopping_early_is_reported(solver):
    found = Problem(300, 40).classify(0.01, Intercept.PENALISED, max_iter=2)
    assert found.n_iter == 2
    assert found.error > 0.1
