"""TripleSpinSVR, the classifier's hinge, and the support vectors of exact models."""

import pickle

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVC, SVR

from sklearn_triplespin import TripleSpinKernelClassifier, TripleSpinKernelRidge, TripleSpinSVR
from sklearn_triplespin._kernel_machines.basis import BasisChoice
from sklearn_triplespin._kernel_machines.plan import Basis
from sklearn_triplespin._kernel_machines.task import Route
from tests._kernel_machines.routes import fit_by


def problem(n_rows):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 3))
    return X, np.sin(2 * X[:, 0]) + X[:, 1] + 0.3 * rng.standard_t(3, size=n_rows)


X, Y = problem(120)
NEW = X[:40] + 0.2
LABELS = np.array(["pear", "fig", "plum"])[np.digitize(Y, [-0.5, 0.8])]


def assert_is_svr(y, atol, **options):
    ours, theirs = TripleSpinSVR(**options).fit(X, y), SVR(tol=1e-5 * atol, **options).fit(X, y)
    assert_allclose(ours.predict(NEW), theirs.predict(NEW), rtol=0, atol=atol)
    return ours, theirs


@pytest.mark.parametrize("kernel", ["rbf", "linear", "poly"])
@pytest.mark.parametrize("epsilon", [0.0, 0.3, 100.0])
def test_the_model_is_that_of_svr(kernel, epsilon):
    ours, theirs = assert_is_svr(Y, 1e-4, kernel=kernel, epsilon=epsilon)
    assert_array_equal(ours.support_, theirs.support_)
    assert_array_equal(ours.n_support_, len(theirs.support_))
    assert_array_equal(ours.support_vectors_, X[theirs.support_])
    assert_allclose(ours.dual_coef_, theirs.dual_coef_, atol=2e-3)
    assert hasattr(ours, "coef_") == (kernel == "linear")
    if kernel == "linear":
        assert_allclose(ours.coef_, theirs.coef_, atol=1e-4)


@pytest.mark.parametrize(("C", "atol"), [(1.0, 1e-4), (1e5, 1.0)])
def test_prices(C, atol):
    assert_is_svr(3e5 + 1e5 * Y, atol, C=C)


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_the_unit_of_y_changes_nothing(unit):
    found = TripleSpinSVR(C=unit, epsilon=0.1 * unit).fit(X, unit * Y).predict(NEW)
    assert_allclose(found / unit, TripleSpinSVR().fit(X, Y).predict(NEW), atol=1e-8)


@pytest.mark.parametrize("C", [1e-4, 1e-1, 1e2, 1e5])
@pytest.mark.parametrize("gamma", [1e-5, 1e-2, 1.0, 1e2])
def test_no_duality_gap_over_a_log_grid(C, gamma):
    """At a large C, libsvm takes too long and its float32 kernel is too coarse."""
    model = TripleSpinSVR(C=C, gamma=gamma).fit(X, Y)
    a = model.dual_coef_[0]
    norm = a @ rbf_kernel(model.support_vectors_, gamma=gamma) @ a
    primal = norm / 2 + C * np.maximum(np.abs(Y - model.predict(X)) - 0.1, 0).sum()
    dual = a @ Y[model.support_] - 0.1 * np.abs(a).sum() - norm / 2
    assert np.abs(a).max() <= C * (1 + 1e-12)
    assert abs(a.sum()) <= 1e-8 * C
    assert_allclose(primal, dual, rtol=1e-5)


@pytest.mark.parametrize("options", [{}, {"n_components": 50}, {"kernel": "linear"}], ids=str)
def test_how_wild_an_outlier_is_changes_nothing(options):
    X, y = problem(1200)
    model, wild = TripleSpinSVR(random_state=0, **options), np.arange(len(y)) % 50 == 0
    near, far = (clone(model).fit(X, np.where(wild, size, y)).predict(NEW) for size in (20, 1e12))
    assert_allclose(far, near, atol=0.02)


@pytest.mark.parametrize("options", [{}, {"n_components": 20}, {"kernel": "linear"}], ids=str)
@pytest.mark.parametrize("n_rows", [1, 1200])
def test_a_constant_target(options, n_rows):
    model = TripleSpinSVR(random_state=0, **options).fit(problem(n_rows)[0], np.full(n_rows, 7.0))
    assert_allclose(model.predict(NEW), 7.0)


def test_the_linear_kernel_on_raw_columns():
    """Beside such columns the penalty is nothing, so this is the least absolute deviation."""
    raw = (X + 5) * [1e3, 1e6, 1e9]
    A, eye = np.column_stack([X, np.ones(len(X))]), np.eye(len(X))
    costs, bounds = np.r_[np.zeros(4), np.ones(240)], [(None, None)] * 4 + [(0, None)] * 240
    best = scipy.optimize.linprog(costs, A_eq=np.hstack([A, eye, -eye]), b_eq=Y, bounds=bounds)
    model = TripleSpinSVR(kernel="linear", epsilon=0, tol=1e-4).fit(raw, Y)
    assert_allclose(model.predict(raw), A @ best.x[:4], atol=1e-4)


def test_without_an_intercept():
    """Mirrored rows and targets make SVR's intercept 0."""
    ours = TripleSpinSVR(kernel="linear", fit_intercept=False).fit(X, Y + 2)
    theirs = SVR(C=0.5, kernel="linear", tol=1e-9).fit(np.r_[X, -X], np.r_[Y + 2, -Y - 2])
    assert_allclose(ours.predict(NEW), theirs.predict(NEW), atol=1e-4)


def test_the_default_tol_on_blocks_is_near_svr():
    X, y = problem(2600)
    ours, theirs = (
        model.fit(X, y).predict(NEW) for model in (TripleSpinSVR(random_state=0), SVR())
    )
    assert np.sqrt(np.mean((ours - theirs) ** 2)) < 0.1 * 0.3  # tol times the noise


def test_too_few_passes_warn():
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        TripleSpinSVR(C=10, tol=1e-6, max_iter=1).fit(X, Y)


def test_several_targets_are_refused():
    with pytest.raises(ValueError, match="MultiOutputRegressor"):
        TripleSpinSVR().fit(X, X)


@pytest.mark.parametrize("kernel", ["rbf", "linear"])
@pytest.mark.parametrize("C", [0.01, 1.0, 30.0])
def test_the_hinge_on_two_classes_is_svc(kernel, C):
    ours = TripleSpinKernelClassifier(C, kernel=kernel, loss="hinge").fit(X, Y > 0)
    theirs = SVC(C=C, kernel=kernel, tol=1e-9).fit(X, Y > 0)
    assert_allclose(ours.decision_function(NEW), theirs.decision_function(NEW), atol=1e-3)
    assert_array_equal(ours.support_, theirs.support_)
    assert_array_equal(ours.n_support_, theirs.n_support_)
    assert_allclose(ours.dual_coef_, theirs.dual_coef_, atol=1e-3 * C)


EXACT = {
    "SVR": (TripleSpinSVR(C=100.0, epsilon=20.0), 100 * Y + 500),
    "ridge": (TripleSpinKernelRidge(), 100 * Y),
    "two targets": (TripleSpinKernelRidge(fit_intercept=True), X[:, :2] * [1, 1e3] + 9),
    **{
        loss: (TripleSpinKernelClassifier(loss=loss, class_weight={"fig": 0}), LABELS)
        for loss in ("hinge", "squared_hinge", "squared")
    },
}


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("period", [2, 10], ids=["many dropped", "few dropped"])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.pairwise
def test_the_support_vectors_give_the_scores(name, period, form):
    (model, y), weights = EXACT[name], np.arange(len(X)) % period
    model = pickle.loads(pickle.dumps(clone(model).set_params(gamma=0.3).fit(form(X), y, weights)))
    assert weights[model.support_].all()
    assert_array_equal(sp.csr_array(model.support_vectors_).toarray(), X[model.support_])
    scores = (model.dual_coef_ @ rbf_kernel(X[model.support_], NEW, gamma=0.3)).T + model.intercept_
    assert_allclose(
        scores.squeeze(), getattr(model, "decision_function", model.predict)(NEW), atol=1e-9
    )
    if is_classifier(model):
        assert_array_equal(y[model.support_], np.repeat(model.classes_, model.n_support_))


def test_writing_to_the_support_leaves_the_model():
    model = TripleSpinSVR().fit(X, Y)
    before = pickle.dumps(model)
    model.support_[:] = model.support_vectors_[:] = model.dual_coef_[:] = 0
    assert pickle.dumps(model) == before


def saved_without_row_numbers():
    state, model = TripleSpinKernelRidge().fit(X, Y).__getstate__(), TripleSpinKernelRidge()
    del state["_model"]["support"], state["_model"]["support_classes"]
    model.__setstate__(state)
    return model


INDUCING = BasisChoice(Basis.INDUCING_POINTS, "", 30)
WITHOUT_SUPPORT = {
    "random features": lambda: TripleSpinSVR(n_components=20).fit(X, Y),
    "inducing points": lambda: fit_by(Route.NEWTON, TripleSpinSVR(), X, Y, choice=INDUCING),
    "linear kernel": lambda: TripleSpinKernelRidge(kernel="linear").fit(X, Y),
    "earlier release": saved_without_row_numbers,
}


@pytest.mark.parametrize("reason", WITHOUT_SUPPORT)
def test_other_models_say_why_they_have_no_support(reason):
    model = pickle.loads(pickle.dumps(WITHOUT_SUPPORT[reason]()))
    for name in "support_", "support_vectors_", "dual_coef_":
        with pytest.raises(AttributeError, match=f"no {name}.*{reason}.*n_components=None"):
            getattr(model, name)
        with pytest.raises(NotFittedError):
            getattr(clone(model), name)


@pytest.mark.parametrize("options", [{}, {"n_components": 50}, {"epsilon": 1e6}], ids=str)
def test_export_to_onnx(options):
    runtime = pytest.importorskip("tests._onnx.runtime")
    model = TripleSpinSVR(C=100.0, random_state=0, **options).fit(X, 100 * Y + 500)
    runtime.assert_exports(model, NEW)
