"""Inducing points, conjugate gradients and groups of targets, against dense solutions."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from scipy.linalg import LinAlgWarning
from sklearn.base import clone
from sklearn.datasets import make_friedman1
from sklearn.gaussian_process.kernels import RBF, Matern
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import rbf_kernel

from benchmarks.measure import peak_bytes
from benchmarks.sweep.optimum import FeatureBasis, hinge_optimum
from sklearn_triplespin import TripleSpinKernelClassifier as Classifier
from sklearn_triplespin import TripleSpinKernelRidge as Regressor
from sklearn_triplespin._kernel_machines.basis import BasisChoice
from sklearn_triplespin._kernel_machines.plan import Basis
from sklearn_triplespin._kernel_machines.task import Route
from sklearn_triplespin.kernels import Pointwise

from .routes import fit_by

TIGHT = {"tol": 1e-7, "max_iter": 500, "random_state": 0}
KERNELS = [
    {"kernel": "rbf", "gamma": 0.3},
    {"kernel": "laplacian", "gamma": 0.1},
    {"kernel": "poly", "degree": 2},
    {"kernel": Matern(2.0) + RBF(4.0)},
]


def problem(n=300, d=3):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, d))
    Y = np.sin(X @ rng.normal(size=(d, 3))) + 0.1 * rng.normal(size=(n, 3)) + 2
    return X, Y, rng.integers(4, size=n) / 2


def in_chunks(X):
    return pytest.importorskip("dask.array").from_array(X, (len(X) // 3, -1))


def by_points(model, X, y, weights=None, most=40):
    choice = BasisChoice(Basis.INDUCING_POINTS, "the test says so", most)
    return fit_by(Route.QUASI_NEWTON, model, X, y, weights, choice=choice)


def nystroem_features(model, X):
    centres = model._model.operator.centres
    root = np.linalg.cholesky(rbf_kernel(centres, gamma=model.gamma_))
    return np.linalg.solve(root, rbf_kernel(centres, X, gamma=model.gamma_)).T


@pytest.mark.pairwise
@pytest.mark.parametrize("options", KERNELS, ids=str)
@pytest.mark.parametrize("alpha", [1, 1e-6])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_conjugate_gradients_give_kernel_ridge(options, alpha, form):
    X, Y, weights = problem()
    model = Regressor(alpha, n_components=None, **options | TIGHT | {"tol": 1e-5})
    fit_by(Route.CONJUGATE_GRADIENTS, model, form(X), Y, weights, block_rows=120, rank=100)
    expected = KernelRidge(alpha, **options).fit(X, Y, weights).predict(X[weights > 0])
    assert_allclose(model.predict(X[weights > 0]), expected, atol=1e-4)


def test_conjugate_gradients_take_a_free_intercept():
    X, Y, weights = problem()
    model = Regressor(1e-3, gamma=1.0, fit_intercept=True, n_components=None, **TIGHT)
    fit_by(Route.CONJUGATE_GRADIENTS, model, X, Y, weights, block_rows=120, rank=100)
    Z = np.linalg.cholesky(rbf_kernel(X, gamma=1) + 1e-13 * np.eye(len(X)))
    expected = Ridge(1e-3).fit(Z, Y, weights)
    assert_allclose(model.predict(X), expected.predict(Z), atol=1e-5)
    assert_allclose(model.intercept_, expected.intercept_, atol=1e-4)


def test_the_preconditioner_makes_a_weak_penalty_cheap():
    X, _, _ = problem(1000)
    model = Regressor(1e-9, gamma=0.1, n_components=None, max_iter=10, random_state=0)
    fit_by(Route.CONJUGATE_GRADIENTS, model, X, np.sin(X[:, 0]), block_rows=200, rank=300)
    assert_allclose(model.predict(X), np.sin(X[:, 0]), atol=1e-3)


def test_conjugate_gradients_without_a_penalty_stay_useful_and_warn():
    X, Y, _ = problem(400, 1)
    with pytest.warns(LinAlgWarning):
        model = fit_by(Route.CONJUGATE_GRADIENTS, Regressor(0, random_state=0), X, Y, rank=100)
    assert model.score(X, Y) > KernelRidge(1e-6, kernel="rbf").fit(X, Y).score(X, Y) - 0.01


@pytest.mark.pairwise
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, in_chunks])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("alpha", [0.1, [1e-4, 1, 0.01]])
def test_inducing_points_give_ridge_on_nystroems_features(form, intercept, alpha):
    X, Y, weights = problem()
    model = by_points(Regressor(alpha, fit_intercept=intercept, **TIGHT), form(X), Y, weights)
    Z = nystroem_features(model, X)
    expected = Ridge(np.broadcast_to(alpha, 3), fit_intercept=intercept).fit(Z, Y, weights)
    assert model.n_components_ is None
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(X), expected.predict(Z), atol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, in_chunks])
def test_inducing_points_under_the_hinge(form):
    X, Y, weights = problem()
    y, weights = Y[:, 0] > 2, weights + 0.5
    model = by_points(Classifier(10, **TIGHT), form(X), y, weights)
    Z = nystroem_features(model, X)
    expected = hinge_optimum(FeatureBasis(Z, Z), 2.0 * y - 1, weights, 0.05, intercept=True)
    assert_allclose(model.decision_function(X), expected, atol=1e-5)


@pytest.mark.parametrize("options", KERNELS[::2], ids=str)
def test_enough_inducing_points_give_kernel_ridge(options):
    X, Y, _ = problem(1000, 2)
    model = by_points(Regressor(0.1, random_state=0, **options), X, Y, most=250)
    expected = KernelRidge(0.1, **options).fit(X, Y)
    assert model.score(X, Y) == pytest.approx(expected.score(X, Y), abs=1e-3)


@pytest.mark.parametrize("X", [np.zeros((100, 2)), np.ones((100, 2))])
@pytest.mark.parametrize("kernel", ["rbf", "poly", "cosine"])
def test_inducing_points_on_identical_rows(X, kernel):
    y = np.arange(100.0)
    model = by_points(Regressor(kernel=kernel, fit_intercept=True, random_state=0), X, y)
    assert_allclose(model.predict(X), y.mean())


def test_inducing_points_export_to_onnx():
    skl2onnx, runtime = pytest.importorskip("skl2onnx"), pytest.importorskip("onnxruntime")
    import sklearn_triplespin.onnx  # noqa: F401

    X, Y, _ = problem()
    X = X.astype(np.float32)
    model = by_points(Regressor(1e-3, gamma=0.05, fit_intercept=True, random_state=0), X, Y)
    session = runtime.InferenceSession(skl2onnx.to_onnx(model, X[:1]).SerializeToString())
    assert_allclose(session.run(None, {"X": X})[0], model.predict(X), atol=1e-4)


@pytest.mark.parametrize("form", [np.asarray, in_chunks])
def test_many_narrow_rows_give_a_small_model_whatever_the_columns_of_zeros(form, capsys):
    X, y = make_friedman1(120000, 5, noise=1, random_state=0)
    T, truth = make_friedman1(1000, 5, random_state=1)
    model = Regressor(0.1, gamma=0.3, fit_intercept=True, verbose=1, random_state=0)
    plain = clone(model).fit(form(X), y)
    padded = clone(model).fit(form(np.pad(X, ((0, 0), (0, 40)))), y)
    assert len(pickle.dumps(plain)) < 2**16
    assert np.std(plain.predict(T) - truth) < 0.205  # it levels off at 0.197
    assert np.std(padded.predict(np.pad(T, ((0, 0), (0, 40)))) - plain.predict(T)) < 0.01
    assert capsys.readouterr().out.count("Using inducing points") >= 2


@pytest.mark.pairwise
@pytest.mark.parametrize("route", [Route.DIRECT, Route.BLOCKS, Route.NEWTON])
@pytest.mark.parametrize("model", [Regressor([1, 0.1, 0.5]), Classifier(3)], ids=repr)
def test_groups_of_targets_give_the_same_model(route, model):
    X, Y, weights = problem()
    model = clone(model).set_params(n_components=60, **TIGHT)
    y, method = (
        (Y, "predict") if isinstance(model, Regressor) else (Y.argmax(1), "decision_function")
    )
    found = fit_by(route, clone(model), X, y, weights, group_size=2)
    assert_allclose(
        getattr(found, method)(X), getattr(model.fit(X, y, weights), method)(X), atol=1e-5
    )


def test_many_classes_take_little_more_memory_than_their_model():
    X = problem(8000)[0].astype(np.float32)
    model = Classifier(tol=1e9, random_state=0)
    peak = peak_bytes(lambda: model.fit(X, np.arange(8000) % 1000))[0]
    assert peak < 5 * model._model.coef.nbytes


def hard_for_a_sample(name):
    """Rows, targets and weights that a uniform sample of a few hundred misrepresents."""
    rng = np.random.default_rng(0)
    X, weights = rng.normal(size=(5000, 2)), np.ones(5000)
    if name == "dense majority":
        X = 2 * X * np.where(np.arange(5000) % 5, 0.01, 1)[:, None]
    elif name == "heavy tails":
        X = rng.standard_t(2, size=X.shape)
    elif name == "few weights":
        weights[20:] = 0
    elif name == "uneven weights":
        weights = np.exp(3 * rng.normal(size=5000))
    y = np.sin(2 * X[:, 0]) + np.cos(X.sum(axis=1)) + 0.05 * rng.normal(size=5000)
    if name == "rare clusters":
        angles = np.arange(40)
        X[-40:], y[-40:] = 15 * np.column_stack([np.cos(angles), np.sin(angles)]), 5
    return X, y, weights


@pytest.mark.pairwise
@pytest.mark.parametrize("form", [np.asarray, in_chunks])
@pytest.mark.parametrize(
    "name", ["rare clusters", "dense majority", "heavy tails", "few weights", "uneven weights"]
)
def test_inducing_points_cover_what_a_sample_misses(name, form):
    X, y, weights = hard_for_a_sample(name)
    model = Regressor(0.1, gamma=0.5, random_state=0)
    expected = clone(model).set_params(n_components=None).fit(X, y, weights).predict(X)
    choice = BasisChoice(Basis.INDUCING_POINTS, "the test says so", 60)
    found = fit_by(Route.NEWTON, model, form(X), y, weights, choice=choice).predict(X)
    errors = [np.average((scores - y) ** 2, weights=weights) for scores in (found, expected)]
    assert errors[0] < 1.1 * errors[1]


@pytest.mark.parametrize("alpha", [1e-3, 1e-6])
def test_a_weak_penalty_on_many_rows(alpha):
    rng = np.random.default_rng(0)
    X, T = rng.normal(size=(20000, 2)), rng.normal(size=(500, 2))
    y = np.sin(2 * X[:, 0]) + 0.05 * rng.normal(size=20000)
    model = Regressor(alpha, gamma=0.3, random_state=0).fit(X, y)
    assert np.std(model.predict(T) - np.sin(2 * T[:, 0])) < 0.02


@pytest.mark.parametrize("outlier", [1e2, 1e3])
def test_a_polynomial_kernel_with_outliers_is_ridge_on_its_monomials(outlier):
    X, Y, _ = problem(12000)
    X[::500, 0], y = outlier, Y[:, 0]
    model = Regressor(kernel="poly", degree=2, gamma=1.0, random_state=0).fit(X, y)
    padded = np.column_stack([X, np.ones(len(X))])
    Z = np.einsum("ni,nj->nij", padded, padded).reshape(len(X), -1)
    expected = Ridge(fit_intercept=False, solver="svd").fit(Z, y).predict(Z)
    assert_allclose(model.predict(X), expected, atol=0.01)


def test_a_kernel_by_quadrature_is_never_computed_on_many_rows():
    X, Y, _ = problem(200)
    model = Regressor(kernel=Pointwise(np.tanh), random_state=0).fit(X, Y)
    assert model.n_components_ == 32768
