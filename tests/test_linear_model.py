"""The classifier against LogisticRegression and against its optimality conditions."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.special import softmax
from sklearn.datasets import load_breast_cancer, load_iris, load_wine
from sklearn.exceptions import ConvergenceWarning

from benchmarks.measure import peak_bytes
from benchmarks.problems import correlated, objective
from sklearn_triplespin import NewtonSketchLogisticRegression as Classifier
from sklearn_triplespin._glm.plan import Planner
from sklearn_triplespin._optimize.plan import Exact, Sketched
from sklearn_triplespin._structured import STRUCTURES
from tests._glm.problems import assert_same, class_counts, problem, reference
from tests._glm.routes import fit_as, fit_as_large, fit_by

solvers = pytest.mark.parametrize("solver", ["auto", "sketch-cg", "sketch", "exact"])


def gradient_norm(model, X, y):
    Z = X @ model.coef_.T + model.intercept_
    R = softmax(np.column_stack([0 * y, Z]) if Z.shape[1] == 1 else Z, axis=1)
    R[np.arange(len(y)), y] -= 1
    R = R[:, -len(model.coef_) :]
    return max(abs(X.T @ R + model.coef_.T / model.C).max(), abs(R.sum(0)).max()) / len(y)


@solvers
@class_counts
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("options", [{}, {"C": 0.01, "fit_intercept": False}, {"C": 1e4}])
def test_agrees_with_newton_cholesky(path, solver, n_classes, form, options):
    X, y = problem(n_classes=n_classes)
    model = Classifier(solver=solver, tol=1e-10, random_state=0, **options)
    assert_same(model.fit(form(X), y), reference(X, y, **options))


@pytest.mark.parametrize("n_classes", [2, 3, 8, 40])
@pytest.mark.parametrize(
    "form", [np.asarray, np.float32, np.asfortranarray, np.int16, lambda X: X + 1000]
)
def test_the_paths_of_large_data(backend, n_classes, form):
    X, y = problem(900, 21, n_classes)
    X = form(np.round(X * 2))
    before = X.copy()
    model = fit_as_large(Classifier(solver="sketch-cg", tol=1e-9, random_state=0), X, y)
    single = X.dtype == np.float32
    assert model.coef_.dtype == model.predict_proba(X).dtype == (X.dtype if single else float)
    assert gradient_norm(model, X.astype(float), y) < (1e-7 if single else 1e-9)
    np.testing.assert_array_equal(X, before)


@class_counts
@solvers
@pytest.mark.parametrize("density", [0.05, 1])
@pytest.mark.parametrize("intercept", [True, False])
def test_more_features_than_samples(path, n_classes, solver, density, intercept):
    X, y = problem(60, 300, n_classes)
    X *= np.random.default_rng(1).random(X.shape) < density
    model = Classifier(solver=solver, C=10, fit_intercept=intercept, tol=1e-10)
    model.fit(sp.csc_array(X) if density < 1 else X, y)
    assert_same(model, reference(X, y, C=10, fit_intercept=intercept))


@class_counts
def test_a_sparse_gram_matrix_with_repeated_entries(path, n_classes):
    X, y = problem(900, 40, n_classes)
    X *= np.random.default_rng(1).random(X.shape) < 0.05
    half = sp.csr_array(X / 2)
    twice = sp.csr_array((half.data.repeat(2), half.indices.repeat(2), half.indptr * 2), X.shape)
    model = Classifier(solver="exact")
    assert_same(model.fit(twice, y), Classifier(solver="exact").fit(X, y), atol=1e-12)


@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("block_rows", [None, 1, 0.1])
def test_the_papers_iteration_with_each_structure(structure, block_rows):
    X, y = correlated(1500, 10)
    model = Classifier(
        solver="sketch",
        sketch_size=100,
        structure=structure,
        block_rows=block_rows,
        tol=1e-9,
        random_state=0,
    ).fit(X, y)
    assert_same(model, reference(X, y))
    assert model.n_iter_[0] < 30
    assert set(model.history_["sketch_size"]) == {100}
    assert not model.history_["hessian_products"].any()


def test_an_automatic_sketch_grows_when_progress_stalls():
    class TinySketches(Planner):
        def newton(self, rows, penalised):
            sketches = [Sketched(21), Sketched(42), Exact()]
            return super().newton(rows, penalised)._replace(initial=sketches[0], renewals=sketches)

    model = Classifier(solver="sketch", random_state=0)
    fit_by(TinySketches, model, *problem(3000))
    sizes = model.history_["sketch_size"]
    assert sizes[-1] > sizes[0] == 21


@class_counts
@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, lambda X: X + 1000])
def test_rows_in_several_batches(n_classes, form):
    X, y = problem(30000, 40, n_classes)
    model = Classifier(solver="sketch-cg", tol=1e-9, random_state=0).fit(form(X), y)
    assert gradient_norm(model, form(X), y) < 1e-9


def test_threads_change_no_digit(isa):
    X, y = problem(30000, 40)
    fits = [Classifier(solver="sketch-cg", n_jobs=n, random_state=0).fit(X, y) for n in (1, 3)]
    assert_same(*fits, atol=0)


def awkward(kind, X):
    X, rng = X.copy(), np.random.default_rng(2)
    if kind == "unscaled":
        X[:, 0] *= 1e4
        X[:, 1] += 1e4
    elif kind == "timestamps":
        X[:, 0] = 1.7e9 + 1e6 * X[:, 0]
        X[:, 1] *= 1e-12
    elif kind == "collinear":
        X[:, 1:5] = 1e3 * X[:, :1] + 1e-3 * X[:, 1:5]
    elif kind == "heavy tails":
        X[:, :10] = rng.standard_cauchy((len(X), 10)) ** 2
    return X


@solvers
@class_counts
@pytest.mark.parametrize("kind", ["unscaled", "timestamps", "collinear", "heavy tails"])
@pytest.mark.parametrize("size", ["small", "large", "sparse"])
@pytest.mark.pairwise
def test_awkward_columns_converge_at_the_defaults(solver, n_classes, kind, size):
    X, y = problem(2000, n_classes=n_classes)
    X = awkward(kind, X)
    best = Classifier(solver="exact", tol=1e-5).fit(X, y)
    model = Classifier(solver=solver, random_state=0)
    fit_as(size, model, X, y)
    # Rounding the intercept moves the gradient of a column near 1e9 by a good part of tol.
    rounding = np.spacing(np.abs(model.intercept_).max()) * np.abs(X.mean(axis=0)).max() / 4
    assert gradient_norm(model, X, y) < 1e-4 + rounding
    assert objective(model, X, y) == pytest.approx(objective(best, X, y), rel=1e-7)


def test_the_optimum_of_unscaled_real_data():
    X, y = load_breast_cancer(return_X_y=True)
    best = objective(reference(X, y), X, y)
    assert objective(Classifier().fit(X, y), X, y) == pytest.approx(best, rel=1e-8)


@solvers
@class_counts
@pytest.mark.parametrize("C", [1, np.inf])
@pytest.mark.parametrize("size", ["small", "large", "sparse"])
@pytest.mark.pairwise
def test_twin_constant_and_zero_columns(solver, n_classes, C, size):
    X, y = problem(n_classes=n_classes)
    X[:, 1], X[:, 2], X[:, 3] = X[:, 0], 0.7, 0
    model = Classifier(solver=solver, C=C, random_state=0)
    fit_as(size, model, X, y)
    np.testing.assert_allclose(model.coef_[:, 0], model.coef_[:, 1], atol=1e-5)
    assert np.abs(model.coef_[:, 3]).max() < 1e-12
    assert gradient_norm(model, X, y) < 1e-4


@solvers
def test_rare_positives_have_one_optimum(solver):
    X, y = problem(5000)[0], (np.arange(5000) < 5).astype(int)
    expected = reference(X, y)
    for seed, order in (0, 1), (1, 1), (0, -1):
        model = Classifier(solver=solver, random_state=seed).fit(X[::order], y[::order])
        assert_same(model, expected, atol=2e-3)
    with pytest.warns(ConvergenceWarning, match="max_iter=1"):
        Classifier(solver=solver, max_iter=1, random_state=0).fit(X, y)


@solvers
def test_it_warns_whenever_tol_is_not_met(solver):
    X, y = problem()
    with pytest.warns(ConvergenceWarning, match="Rounding stopped"):
        model = Classifier(solver=solver, tol=0, random_state=0).fit(X, y)
    assert_same(model, reference(X, y), atol=1e-10)
    with pytest.warns(ConvergenceWarning, match="max_iter=0"):
        model = Classifier(solver=solver, max_iter=0).fit(X, y)
    assert not model.coef_.any()


@solvers
@class_counts
@pytest.mark.parametrize("shape", [(300, 5), (20, 50), (40, 400)])
def test_separable_data_ends_with_finite_values(solver, n_classes, shape):
    X = np.random.default_rng(0).standard_normal(shape)
    y = X[:, :n_classes].argmax(axis=1)
    model = Classifier(solver=solver, C=np.inf, random_state=0).fit(X, y)
    assert model.score(X, y) == 1
    assert np.isfinite(model.predict_log_proba(X)).all()


def test_rare_indicator_columns_without_a_penalty():
    rng = np.random.RandomState(1)
    X = np.hstack([rng.randn(6000, 20), rng.rand(6000, 20) < 4 / 6000])
    y = (2 * X[:, :20].sum(axis=1) + rng.logistic(size=6000) > 0).astype(int)
    found = [
        objective(
            fit_as_large(Classifier(C=np.inf, solver=solver, random_state=seed), X, y), X, y, np.inf
        )
        for solver, seed in [("exact", 0), ("sketch-cg", 0), ("sketch-cg", 1)]
    ]
    np.testing.assert_allclose(found, found[0], rtol=1e-6)


@solvers
@pytest.mark.parametrize("gap", [1e-6, 1e-7, 1e-9])
def test_a_signal_in_the_difference_of_near_twins(solver, gap):
    X, y = problem(2000, 5)
    expected = objective(Classifier(C=np.inf).fit(X, y), X, y, np.inf)
    X[:, 1] = X[:, 0] + gap * X[:, 1]
    model = Classifier(C=np.inf, solver=solver, random_state=0).fit(X, y)
    assert objective(model, X, y, np.inf) == pytest.approx(expected, rel=1e-6)


def test_one_dominant_weight():
    X, y = load_wine(return_X_y=True)
    weights = np.r_[1e8, np.ones(177)]
    assert Classifier().fit(X, y, weights).score(X, y) > 0.98


@pytest.mark.parametrize("solver", ["sketch", "sketch-cg"])
@pytest.mark.parametrize("size", [1, 3, 10**6])
def test_absurd_sketch_sizes(solver, size):
    X, y = problem(2000, 5)
    model = Classifier(C=np.inf, solver=solver, sketch_size=size, random_state=0)
    assert_same(model.fit(X, y), Classifier(C=np.inf).fit(X, y), atol=1e-3)


def test_warm_start():
    X, y = load_iris(return_X_y=True)
    warm = Classifier(warm_start=True, tol=1e-10).fit(X, y)
    assert warm.fit(X, y).n_iter_ == 1
    for data in (X[:100], y[:100]), (X[:100, 1:], y[:100]), (X[50:, 1:] * 1e3, y[:100]):
        assert_same(warm.fit(*data), Classifier(tol=1e-10).fit(*data))


@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 3, 2: 0.5}])
def test_weights_equal_repeated_rows(class_weight):
    X, y = problem(200, n_classes=3)
    weights = np.arange(200) % 3.0
    before = weights.copy()
    model = Classifier(class_weight=class_weight, tol=1e-10).fit(X, y, weights)
    counts = weights.astype(int)
    assert_same(model, reference(X.repeat(counts, 0), y.repeat(counts), class_weight=class_weight))
    np.testing.assert_array_equal(weights, before)


@pytest.mark.parametrize(
    ("weights", "message"),
    [([0] * 4, "zero"), ([1, -1, 1, 1], "Negative"),
     ([1, 1], "shape"), ([1, 1, 1, np.nan], "NaN"), ([1e308] * 4, "overflows")],
)  # fmt: skip
def test_bad_weights(weights, message):
    with pytest.raises(ValueError, match=message):
        Classifier().fit(np.eye(4), [0, 0, 1, 1], weights)


def test_values_too_large_are_an_error():
    X, y = problem()
    with pytest.raises(ValueError, match="too large"):
        Classifier().fit(X * 1e200, y)


@solvers
def test_wide_sparse_data_stays_sparse(solver):
    X = sp.random(200, 100000, 1e-3, "csr", random_state=np.random.default_rng(0))
    y = np.arange(200) % 3
    peak, model = peak_bytes(lambda: Classifier(solver=solver).fit(X, y))
    assert peak < 200 * 100000 * 8 / 3
    assert gradient_norm(model, X, y) < 1e-6


def test_one_float32_copy_of_dense_data():
    X, y = problem(100000, 100)
    for form in X, np.asfortranarray(X + 100):
        assert peak_bytes(lambda X=form: Classifier().fit(X, y))[0] < 1.7 * X.nbytes / 2


def test_wide_dense_data_takes_two_square_arrays():
    X, y = problem(2000, 2100)
    peak, model = peak_bytes(lambda: Classifier(solver="exact").fit(X, y))
    assert peak < X.nbytes / 2 + 2.3 * 2000**2 * 8
    assert gradient_norm(model, X, y) < 1e-6


@class_counts
def test_prediction_methods(n_classes):
    X, y = problem(n_classes=n_classes)
    labels = pd.Series(np.array(["b", "c", "a"])[y])
    model, expected = Classifier(tol=1e-10).fit(X, labels), reference(X, labels)
    for method in "decision_function", "predict_proba", "predict_log_proba":
        np.testing.assert_allclose(
            getattr(model, method)(X), getattr(expected, method)(X), atol=1e-7
        )
    np.testing.assert_array_equal(model.predict(X), expected.predict(X))
    sparse = pickle.loads(pickle.dumps(model.sparsify()))
    assert sp.issparse(sparse.coef_)
    np.testing.assert_array_equal(sparse.predict(sp.csr_array(X)), expected.predict(X))
    assert_same(sparse.densify(), expected)


def test_history_and_verbose(capsys):
    X, y = problem()
    model = Classifier(solver="sketch-cg", verbose=1, random_state=0).fit(X, y)
    history, lines = model.history_, capsys.readouterr().out.splitlines()
    assert len(lines) == model.n_iter_[0] == len(history["seconds"])
    assert f"objective {history['objective'][-1]:.12g}" in lines[-1]
    assert history["objective"][-1] == pytest.approx(objective(model, X, y) / len(y))
    assert history["gradient_norm"][-1] == pytest.approx(gradient_norm(model, X, y))
    assert (np.diff(history["objective"]) <= 0).all()
    assert (np.diff(history["seconds"]) > 0).all()


@pytest.mark.parametrize("method", ["decision_function", "predict", "predict_proba"])
def test_prediction_refuses_what_is_not_finite(method):
    X, y = problem()
    model = Classifier().fit(X, y)
    model.coef_[0, 0] = 0
    for value, message in (np.nan, "contains NaN"), (np.inf, "contains infinity"):
        with pytest.raises(ValueError, match=message):
            getattr(model, method)(np.append(value, X[0, 1:])[None])
    model.intercept_[0] = np.nan
    with pytest.raises(ValueError, match="intercept_"):
        getattr(model, method)(X)


@pytest.mark.parametrize(
    "edit",
    [
        lambda model: setattr(model, "intercept_", np.ones((1, 1))),
        lambda model: setattr(model, "intercept_", np.float64(1)),
        lambda model: setattr(model, "coef_", model.coef_.astype(object)),
        lambda model: setattr(model, "n_iter_", np.array([5])),
        lambda model: delattr(model, "n_iter_"),
        lambda model: delattr(model, "history_"),
        lambda model: delattr(model, "n_features_in_"),
    ],
)
def test_an_edited_model_loads_and_predicts(edit):
    X, y = problem()
    X = X.astype(np.float32)
    model = Classifier().fit(X, y)
    edit(model)
    scores = pickle.loads(pickle.dumps(model)).decision_function(X)
    expected = (X @ model.coef_.T + model.intercept_).ravel()
    assert (scores.dtype == np.float32) == (expected.dtype == np.float32)
    np.testing.assert_allclose(scores, expected.astype(float), atol=1e-5)
