"""The L1 and elastic-net penalties."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import log_softmax, softmax
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from sklearn_triplespin import NewtonSketchLogisticRegression as Classifier
from sklearn_triplespin._backend import Backend, current_backend
from sklearn_triplespin._backend.lasso import Sweeps
from sklearn_triplespin._glm.plan import ModelKind
from tests._glm.problems import assert_optimal, logits
from tests._glm.problems import lasso_problem as problem
from tests._glm.routes import InFloat32, fit_by_model

ratios = pytest.mark.parametrize("l1_ratio", [1.0, 0.4])
classes = pytest.mark.parametrize("n_classes", [2, 3, 4])
forms = pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
# Before scikit-learn 1.8, l1_ratio needs the penalty named. Since then, naming it warns.
ELASTIC = {"penalty": "elasticnet"} if LogisticRegression().l1_ratio is None else {}


def objective(model, X, y, C, l1_ratio, weights=1):
    losses, W = -log_softmax(logits(model, X), axis=1)[np.arange(len(y)), y], model.coef_
    return C * np.sum(weights * losses) + np.sum(l1_ratio * abs(W) + (1 - l1_ratio) * W**2 / 2)


@ratios
@classes
@forms
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_against_saga(path, l1_ratio, n_classes, form, fit_intercept):
    X, y = problem(300, 15, n_classes, density=0.5)
    weights = np.random.default_rng(1).integers(3, size=300)
    options = {
        "C": 0.1,
        "l1_ratio": l1_ratio,
        "fit_intercept": fit_intercept,
        "class_weight": {0: 2},
    }
    saga = LogisticRegression(
        solver="saga", tol=1e-10, max_iter=10**5, random_state=0, **options, **ELASTIC
    )
    ours, theirs = Classifier(tol=1e-8, **options).fit(form(X), y, weights), saga.fit(X, y, weights)
    np.testing.assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)
    assert (ours.coef_ == 0).any()
    if n_classes < 4 or l1_ratio < 1:  # else a feature's middle two coefficients may shift
        np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
        np.testing.assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)


@ratios
@pytest.mark.parametrize("kind", ["plain", "wide", "twins", "unscaled"])
def test_against_glum(l1_ratio, kind):
    glum = pytest.importorskip("glum")
    X, y = load_breast_cancer(return_X_y=True) if kind == "unscaled" else problem(80, 12, 2)
    X = {"wide": problem(80, 900, 2)[0], "twins": np.hstack([X, X, -X])}.get(kind, X)
    options = {"alpha": 1 / len(y), "l1_ratio": l1_ratio, "gradient_tol": 1e-8}
    theirs = glum.GeneralizedLinearRegressor(family="binomial", **options).fit(X, y)
    ours = Classifier(l1_ratio=l1_ratio, random_state=0).fit(X, y)
    ratio = objective(ours, X, y, 1, l1_ratio) / objective(theirs, X, y, 1, l1_ratio)
    assert ratio == pytest.approx(1, abs=1e-7)


@ratios
@classes
@forms
@pytest.mark.parametrize("kind", ["wide", "twins", "unscaled", "offset", "empty", "tall"])
def test_the_optimality_conditions_hold(l1_ratio, n_classes, form, kind):
    X, y = problem(*{"wide": (60, 1500), "tall": (4000, 40)}.get(kind, (200, 12)), n_classes, 0.3)
    X = {
        "twins": lambda: np.hstack([X, X, -X, X[:, :1] + X[:, 1:2]]),
        "unscaled": lambda: X * np.logspace(-4, 3, 12),
        "offset": lambda: X + 300 * (np.arange(12) % 2),
        "empty": lambda: np.hstack([X, 0 * X, np.ones((200, 1))]),
    }.get(kind, lambda: X)()
    model = Classifier(C=2.0, l1_ratio=l1_ratio, tol=1e-9, random_state=0).fit(form(X), y)
    assert_optimal(model, X, y)
    quick = Classifier(C=2.0, l1_ratio=l1_ratio, random_state=0).fit(form(X), y)
    values = [objective(m, X, y, 2, l1_ratio) for m in (quick, model)]
    assert values[0] < values[1] * (1 + 1e-7)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("kind", ["sentinel row", "offsets without an intercept"])
def test_columns_that_one_large_part_makes_nearly_parallel(kind, n_classes):
    X, y = problem(500, 40 // n_classes, n_classes)
    if kind == "sentinel row":
        X[5] = 999999
    else:
        X += np.linspace(1e4, 1e5, X.shape[1])
    options = {"fit_intercept": kind == "sentinel row", "random_state": 0}
    lasso, ridge = (Classifier(l1_ratio=ratio, **options).fit(X, y) for ratio in (1, 0))
    assert objective(lasso, X, y, 1, 1) < objective(ridge, X, y, 1, 1)
    assert lasso.n_iter_[0] < 30


@pytest.mark.parametrize("solver", ["sketch", "exact"])
@pytest.mark.parametrize(
    ("n_classes", "kind"), [(2, ModelKind.GRAM), (3, ModelKind.GRAM), (3, ModelKind.BLOCKS)]
)
def test_near_twins_that_float32_cannot_tell_apart(solver, n_classes, kind):
    X, y = problem(2000, 8, n_classes)
    free = LogisticRegression(C=1e6, solver="newton-cholesky", tol=1e-10).fit(X, y)
    X[:, 1] = X[:, 0] + 1e-4 * X[:, 1]
    free.coef_[:, 1] *= 1e4  # the same logits from the new columns
    free.coef_[:, 0] -= free.coef_[:, 1]
    model = Classifier(C=1e4, l1_ratio=1, solver=solver, random_state=0)
    fit_by_model(kind, model, X, y, InFloat32)
    assert objective(model, X, y, 1e4, 1) < objective(free, X, y, 1e4, 1) * (1 + 1e-7)


@ratios
@classes
@pytest.mark.parametrize("solver", ["sketch", "exact"])
@pytest.mark.parametrize("kind", ModelKind)
def test_every_solver_and_kind_of_model_gives_the_optimum(l1_ratio, n_classes, solver, kind):
    X, y = problem(1500, 18, n_classes)
    options = {"C": 0.05, "l1_ratio": l1_ratio, "tol": 1e-8, "random_state": 0}
    rows = sp.csr_array(X) if kind is ModelKind.COLUMNS else X
    assert_optimal(fit_by_model(kind, Classifier(solver=solver, **options), rows, y), X, y)


@ratios
@classes
def test_many_sparse_features(path, l1_ratio, n_classes):
    X, y = problem(150, 3000, n_classes, density=0.03)
    model = Classifier(C=1.0, l1_ratio=l1_ratio, tol=1e-8).fit(sp.csr_array(X), y)
    assert_optimal(model, X, y)


@forms
def test_several_classes_on_raw_and_one_hot_columns(form):
    raw, is_benign = load_breast_cancer(return_X_y=True)
    y = np.where(is_benign, 0, 1 + (raw[:, 1] > 21))
    categories = np.random.default_rng(0).integers(200, size=(3, len(y)))
    X = np.hstack([raw, *np.eye(200)[categories]])
    assert_optimal(Classifier(C=10, l1_ratio=1, tol=1e-8, random_state=0).fit(form(X), y), X, y)


@classes
@forms
def test_a_strong_penalty_leaves_the_intercept_alone(n_classes, form):
    X, y = problem(200, 400, n_classes)
    model = Classifier(C=1e-4, penalty="l1").fit(form(X), y)
    assert not model.coef_.any()
    np.testing.assert_allclose(model.predict_proba(X[:1])[0], np.bincount(y) / 200)


@ratios
def test_unscaled_digits_in_float32(l1_ratio):
    X, y = load_digits(return_X_y=True)
    single, double = (
        Classifier(C=0.05, l1_ratio=l1_ratio, tol=tol).fit(X[:600].astype(dtype), y[:600])
        for dtype, tol in ((np.float32, 1e-4), (np.float64, 1e-8))
    )
    assert single.coef_.dtype == np.float32
    assert_optimal(double, X[:600], y[:600])
    np.testing.assert_allclose(
        single.predict_proba(X[:600]), double.predict_proba(X[:600]), atol=1e-3
    )


@classes
def test_warm_starts(n_classes):
    X, y = problem(400, 700, n_classes)
    model = Classifier(l1_ratio=1, warm_start=True, tol=1e-8, random_state=0)
    for C in 0.05, 0.3, 0.01:
        assert_optimal(model.set_params(C=C).fit(X, y), X, y)
    assert model.fit(X, y).n_iter_[0] <= 1


def test_liblinear_penalises_the_intercept():
    X, y = problem(300, 10, 2)
    options = {
        "C": 0.1,
        "solver": "liblinear",
        "intercept_scaling": 2,
        "tol": 1e-9,
        "random_state": 0,
    }
    penalty = {"penalty": "l1"} if ELASTIC else {"l1_ratio": 1}
    ours, theirs = (
        kind(**options, **penalty).fit(X + 1, y) for kind in (Classifier, LogisticRegression)
    )
    assert theirs.intercept_[0]
    np.testing.assert_allclose(ours.decision_function(X), theirs.decision_function(X), atol=1e-4)


def test_a_class_without_weight():
    X, y = problem(300, 10, 3)
    model = Classifier(C=0.1, l1_ratio=0.5, tol=1e-9).fit(X, y, y != 1)
    options = {"C": 0.1, "l1_ratio": 0.5, "tol": 1e-9, "multi_class": "multinomial"}
    two = Classifier(**options).fit(X[y != 1], y[y != 1])
    np.testing.assert_allclose(model.predict_proba(X)[:, [0, 2]], two.predict_proba(X), atol=1e-7)
    # Two rows w and -w bear twice the penalty, so the optimum is stationary under both.
    R = (two.predict_proba(X[y != 1])[:, 1] - (y[y != 1] == 2)) * 0.1
    w = two.coef_[0]
    np.testing.assert_allclose((R @ X[y != 1] + w / 2)[w != 0], -np.sign(w[w != 0]) / 2, atol=1e-6)


def test_too_few_steps_warn():
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        Classifier(l1_ratio=1, max_iter=1).fit(*problem(200, 10, 2))


@pytest.mark.parametrize("n_scores", [1, 3])
def test_the_compiled_routines_descend_as_their_twins_and_as_each_other(isa, n_scores):
    rng, K = np.random.default_rng(0), n_scores
    X, weights, ridge = problem(50, 11, 2, 0.4)[0], rng.random(50), rng.random(11)
    P = np.ascontiguousarray(softmax(rng.standard_normal((3, 50)), axis=0)[:K])
    curvatures = np.eye(K)[..., None] * P - (K > 1) * P[:, None] * P
    gram = np.einsum("kln,n,ni,nj->kilj", curvatures, weights, X, X).reshape(11 * K, -1)
    gram = np.ascontiguousarray(gram + np.diag(np.tile(ridge, K)))
    start, gradient = rng.standard_normal((2, K, 11))
    thresholds, sweeps, results = rng.random((K, 11)) * 3, Sweeps(3, 0.0, 0.0), []
    for backend in current_backend(), Backend():
        x, y = start.copy(), start.flatten()
        falls = backend.descend_columns(
            sp.csc_array(X), weights, P, ridge, gradient, thresholds, np.inf, x, sweeps
        )
        results.append([*x.ravel(), *falls])
        falls = backend.descend_gram(gram, gradient.flatten(), thresholds.ravel(), y, sweeps)
        results.append([*y, *falls])
    assert 0 in results[0]
    np.testing.assert_allclose(results, [results[0]] * 4, atol=1e-12)
    start, bounded = start * 3, []
    for backend in current_backend(), Backend():
        model = sp.csc_array(X), weights, P, ridge, gradient, thresholds
        backend.descend_columns(*model, 0.1, x := start.copy(), sweeps)
        bounded.append(x)
    np.testing.assert_allclose(*bounded, atol=1e-12)
    assert 0.03 < abs(x - start).max() < 0.3


@pytest.mark.parametrize("n_scores", [1, 3])
def test_momentum_follows_a_flat_valley_and_its_twin(isa, n_scores):
    rng, K = np.random.default_rng(0), n_scores
    X, weights = 1 + 0.2 * rng.standard_normal((50, 11)), rng.random(50)
    P = np.ascontiguousarray(softmax(rng.standard_normal((3, 50)), axis=0)[:K])
    curvatures = np.eye(K)[..., None] * P - (K > 1) * P[:, None] * P
    gram = np.einsum("kln,n,ni,nj->kilj", curvatures, weights, X, X).reshape(11 * K, -1)
    gram = np.ascontiguousarray(gram + 0.01 * np.eye(11 * K))
    gradient, thresholds = rng.standard_normal((K, 11)), np.full((K, 11), 0.2)

    def value(x):
        return x @ gram @ x / 2 + gradient.ravel() @ x + 0.2 * abs(x).sum()

    def descend_plainly(n_sweeps):
        x = np.zeros(11 * K)
        arrays = gram, gradient.flatten(), thresholds.ravel(), x
        current_backend().descend_gram(*arrays, Sweeps(n_sweeps, 0.0, 0.0))
        return value(x)

    results = []
    for backend in current_backend(), Backend():
        model = sp.csc_array(X), weights, P, np.full(11, 0.01), gradient, thresholds, np.inf
        total, _ = backend.descend_columns(*model, x := np.zeros((K, 11)), Sweeps(60, 0.0, 0.0))
        assert total == pytest.approx(-value(x.ravel()))
        assert -total < descend_plainly(120)
        results.append(x)
    np.testing.assert_allclose(*results, atol=1e-7)
