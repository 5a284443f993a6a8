"""Code written for LogisticRegression gives the same answers with our classifier."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import log_softmax
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier

from benchmarks.problems import objective
from sklearn_triplespin import NewtonSketchLogisticRegression as Classifier
from tests._glm.problems import assert_same, class_counts, problem, reference
from tests._glm.routes import fit_as

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@pytest.mark.parametrize(
    ("given", "C"),
    [
        ({"penalty": "l2", "solver": "lbfgs", "l1_ratio": None, "multi_class": "deprecated"}, 1),
        ({"penalty": "deprecated", "solver": "saga", "C": 3, "dual": False}, 3),
        ({"penalty": "elasticnet", "l1_ratio": 0, "intercept_scaling": 7}, 1),
        ({"penalty": None, "C": 0.01}, np.inf),
        ({"C": "deprecated", "alpha": 4, "dual": "deprecated"}, 0.25),
        ({"alpha": 0, "l1_ratio": 1, "intercept_scaling": "deprecated"}, np.inf),
    ],
)
def test_the_arguments_of_each_release(given, C):
    X, y = problem(n_classes=3)
    assert_same(Classifier(tol=1e-9, **given).fit(X, y), reference(X, y, C=C))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"penalty": "elasticnet", "l1_ratio": None}, "needs an l1_ratio"),
        ({"C": 2, "alpha": 2}, "both set the penalty"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(given, message):
    with pytest.raises(ValueError, match=message):
        Classifier(**given).fit(*problem())


def test_penalty_overrides_l1_ratio_with_a_warning():
    X, y = problem()
    with pytest.warns(UserWarning, match="overrides l1_ratio"):
        model = Classifier(penalty="l2", l1_ratio=0.5, tol=1e-9).fit(X, y)
    assert_same(model, reference(X, y))


@pytest.mark.parametrize("shape", [(200, 5), (40, 300)])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("options", [{}, {"intercept_scaling": 0.2, "class_weight": "balanced"}])
def test_liblinear_brings_its_penalty_on_the_intercept(shape, form, options):
    X, y = problem(*shape)
    X[:, 0] = 30 + X[:, 0] / 10
    y[::3] = 1
    theirs = LogisticRegression(solver="liblinear", tol=1e-12, max_iter=10**4, **options).fit(X, y)
    assert_same(Classifier(solver="liblinear", tol=1e-9, **options).fit(form(X), y), theirs, 1e-5)


@pytest.mark.parametrize(
    "given", [{"solver": "liblinear"}, {"multi_class": "ovr", "class_weight": "balanced"}]
)
def test_one_class_against_the_rest(given):
    X, y = problem(n_classes=4)
    binary = {key: value for key, value in given.items() if key != "multi_class"}
    theirs = OneVsRestClassifier(LogisticRegression(tol=1e-10, **binary)).fit(X, y)
    ours = pickle.loads(pickle.dumps(Classifier(tol=1e-9, warm_start=True, **given).fit(X, y)))
    assert_allclose(ours.predict_proba(X), theirs.predict_proba(X), atol=1e-5)
    assert_allclose(np.exp(ours.predict_log_proba(X)), ours.predict_proba(X))
    assert ours.fit(X, y).n_iter_ == 1


def softmax_optimum(X, y, weights, n_classes, intercept):
    """Probabilities under a penalty on a row for each class, found by BFGS."""

    def logits(v):
        V = v.reshape(n_classes, -1)
        return log_softmax(X @ V[:, 1:].T + intercept * V[:, 0], axis=1), V

    def value(v):
        L, V = logits(v)
        R = (np.exp(L) - np.eye(n_classes)[y]) * weights[:, None]
        gradient = np.column_stack([intercept * R.sum(0), R.T @ X + V[:, 1:]])
        return -weights @ L[np.arange(len(y)), y] + np.sum(V[:, 1:] ** 2) / 2, gradient.ravel()

    start = np.zeros(n_classes * (X.shape[1] + 1))
    return np.exp(logits(minimize(value, start, jac=True, tol=1e-10).x)[0])


def test_two_classes_as_multinomial():
    X, y = problem(60, 3)
    model = Classifier(multi_class="multinomial", tol=1e-9).fit(X, y)
    assert_allclose(model.predict_proba(X), softmax_optimum(X, y, np.ones(60), 2, True), atol=1e-6)


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(
    ("n_classes", "absent"), [(2, [0]), (2, [1]), (3, [0]), (3, [1, 2]), (5, [1, 4])]
)
@pytest.mark.pairwise
def test_a_class_without_weight_keeps_its_column(n_classes, absent, intercept):
    X, y = problem(80, 3, n_classes)
    weights = 1.0 * ~np.isin(y, absent)
    model = Classifier(fit_intercept=intercept, tol=1e-9, warm_start=True).fit(X, y, weights)
    assert_array_equal(model.classes_, range(n_classes))
    # One row for two classes bears twice the penalty of two rows.
    expected = softmax_optimum(X, y, weights / (1 + (n_classes == 2)), n_classes, intercept)
    assert_allclose(model.predict_proba(X), expected, atol=1e-6)
    assert np.isfinite(model.predict_log_proba(X)).all()
    by_class = clone(model).set_params(class_weight=dict.fromkeys(absent, 0)).fit(X, y)
    assert_same(by_class, model.fit(X, y, weights))
    assert model.n_iter_ <= 1


EDITS = [
    ([[0, -1, 2]], [-3]),
    (np.array([0.5, -1, 2]), 1),
    (np.float32([[0.5, -1, 2]]), np.array(0.25)),
    (sp.csr_array([[0, -1, 2]]), (1.5,)),
    (pd.DataFrame([[0.5, -1, 2]]), pd.Series([1])),
    (np.ones((1, 3), np.float16), np.array([-np.inf])),
]


@pytest.mark.parametrize(("coef", "intercept"), EDITS)
@pytest.mark.parametrize("fitted", [True, False])
def test_coefficients_set_by_the_user(coef, intercept, fitted):
    X, y = problem(50, 3)
    model = Classifier().fit(X, y) if fitted else Classifier()
    model.coef_, model.intercept_, model.classes_ = coef, intercept, ["no", "yes"]
    model = pickle.loads(pickle.dumps(model))
    w = np.ravel(coef.toarray() if sp.issparse(coef) else coef)
    scores = X @ w + np.ravel(intercept)[0]
    assert_allclose(model.decision_function(X), scores)
    assert_array_equal(model.predict(X), np.where(scores > 0, "yes", "no"))
    with pytest.raises(ValueError, match="X has 2 features"):
        model.predict(X[:, :2])
    assert_same(model.set_params(warm_start=True, tol=1e-9).fit(X, y), reference(X, y))


def dependent_columns(kind, rng, n=3000):
    """Float64 columns of which one or more follow from the others and the intercept."""
    A = rng.standard_normal((n, 4))
    return {
        "shares": lambda: rng.dirichlet(np.arange(1, 6), n),
        "a total": lambda: np.c_[A, A.sum(axis=1)],
        "other units": lambda: np.c_[A, 1.8 * A[:, 0] + 32, 1e3 * A[:, 1]],
        "offsets": lambda: np.c_[A + 500, A[:, 0] - A[:, 1]],
        "low rank": lambda: A @ rng.standard_normal((4, 24)),
    }[kind]()


@class_counts
@pytest.mark.parametrize("kind", ["shares", "a total", "other units", "offsets", "low rank"])
@pytest.mark.parametrize("size", ["small", "large", "sparse"])
def test_dependent_columns_get_the_least_norm(kind, size, n_classes):
    rng = np.random.default_rng(0)
    X = dependent_columns(kind, rng)
    centred = X - X.mean(axis=0)
    logits = (centred / X.std(axis=0))[:, :n_classes]
    y = np.argmax(logits + rng.gumbel(size=logits.shape), axis=1)
    U, sizes, Vt = np.linalg.svd(centred, full_matrices=False)
    kept = sizes > 1e-9 * sizes[0]
    expected = reference(U[:, kept] * 50, y, C=np.inf).coef_ * 50 / sizes[kept] @ Vt[kept]
    solver = "sketch-cg" if size == "large" else "auto"
    for dtype, C in (np.float64, np.inf), (np.float32, np.inf), (np.float32, 1e10):
        model = fit_as(size, Classifier(C=C, solver=solver, random_state=0), X.astype(dtype), y)
        assert_allclose(model.coef_, expected, rtol=1e-3, atol=1e-3)


@class_counts
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.csc_matrix])
@pytest.mark.parametrize("unit", [1, 1e3, 1e9])
@pytest.mark.parametrize("solver", ["auto", "sketch-cg"])
def test_a_timestamp_in_any_unit(form, unit, solver, n_classes):
    X, y = problem(2000, n_classes=n_classes)
    seconds = np.round(1e4 * X[:, :1])
    expected = reference(np.c_[X[:, 1:], seconds * 1e-4], y, C=1e3).predict_proba(
        np.c_[X[:, 1:], seconds * 1e-4]
    )
    X = np.c_[X[:, 1:], (1.7e9 + seconds) * unit]
    model = Classifier(C=1e3, solver=solver, random_state=0).fit(form(X), y)
    assert_allclose(model.predict_proba(X), expected, atol=1e-4)
    assert model.n_iter_ < 20


@pytest.mark.parametrize("tol", [1e-4, 1e-8])
@pytest.mark.parametrize("spread", [1e4, 3e8], ids=["hours", "years"])
@pytest.mark.parametrize(("solver", "l1_ratio"), [("auto", 0), ("sketch-cg", 0), ("auto", 0.5)])
def test_a_timestamp_costs_no_polishing(solver, l1_ratio, spread, tol):
    """In these units the gradient's rounding is far above tol."""
    X, y = problem(1000, n_classes=3)
    seconds = np.round(spread * X[:, :1])
    plain = np.c_[X[:, 1:], seconds / spread]
    for seed, unit in enumerate([1e6, 1e9, 1e15]):
        model = Classifier(C=1e4, solver=solver, l1_ratio=l1_ratio, tol=tol, random_state=seed)
        expected, n_steps = model.fit(plain, y).predict_proba(plain), model.n_iter_[0]
        stamped = np.c_[X[:, 1:], (1.7e9 + seconds) * unit]
        assert_allclose(model.fit(stamped, y).predict_proba(stamped), expected, atol=2e-4)
        assert model.n_iter_[0] <= n_steps + 3


@pytest.mark.parametrize("solver", ["sketch", "sketch-cg"])
def test_solver_names_a_sketch_only_if_one_ran(solver):
    for shape, ran in ((20, 8), "exact"), ((30, 400), "exact"), ((2000, 8), solver):
        X, y = problem(*shape)
        model = Classifier(solver=solver, random_state=0).fit(X, y)
        assert model.solver_ == ran
        assert objective(model, X, y) == pytest.approx(objective(reference(X, y), X, y))
