"""The kernel machines against KernelRidge, Ridge, LinearSVC and SVC."""

import copy
import pickle
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
from joblib import Parallel, delayed
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import load_digits, make_hastie_10_2
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import RBF, Matern
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge, RidgeClassifier
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVC, LinearSVC
from sklearn.utils.class_weight import compute_sample_weight
from threadpoolctl import threadpool_info, threadpool_limits

from benchmarks.measure import peak_bytes
from sklearn_triplespin import TripleSpinKernelClassifier as Classifier
from sklearn_triplespin import TripleSpinKernelRidge as Regressor
from sklearn_triplespin import TripleSpinRandomFeatures, TripleSpinSVR, kernels
from sklearn_triplespin._kernel_machines.task import Route
from tests._kernel_machines.routes import fit_by

TIGHT = {"tol": 1e-8, "max_iter": 2000, "random_state": 0}
forms = pytest.mark.parametrize("form", [np.asarray, sp.csr_array, np.asfortranarray])


def problem(n=150, d=6, n_targets=3):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d)) * (rng.random((n, d)) < 0.7)
    Y = np.sin(X @ rng.standard_normal((d, n_targets)) / d**0.5 * 2)
    return X, Y + 0.2 * rng.standard_normal(Y.shape), rng.integers(4, size=n) / 2


@pytest.fixture(params=[Route.DIRECT, Route.BLOCKS], ids=lambda route: route.name)
def fit(request):
    """By each route of the dual. tests/_kernel_machines/test_primal.py has the others."""
    return partial(fit_by, request.param)


def features_of(model, X):
    gamma = model.gamma and model.gamma_  # None stays None, which suits every kernel
    options = {"kernel": model.kernel, "gamma": gamma, "structure": model.structure}
    transformer = TripleSpinRandomFeatures(n_components=model.n_components, **options)
    return transformer.set_params(random_state=0).fit_transform(X)


@forms
@pytest.mark.pairwise
@pytest.mark.parametrize("alpha", [0.3, [0.1, 1, 5]])
def test_the_exact_kernel_gives_kernel_ridge(path, fit, form, alpha):
    X, Y, weights = problem()
    Y *= [1, 1e6, 1e-6]
    model = fit(Regressor(alpha, **TIGHT), form(X), Y, weights)
    expected = KernelRidge(np.array(alpha, ndmin=1), kernel="rbf").fit(X, Y, weights).predict(-X)
    assert model.n_components_ is None
    assert_allclose(model.predict(form(-X)) / Y.std(0), expected / Y.std(0), atol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "poly", "degree": 2, "gamma": 0.2},
        {"kernel": "laplacian", "gamma": 0.3},
        {"kernel": "cosine"},
        {"kernel": 2 * Matern(2.0)},
    ],
)
def test_the_parameters_of_kernel_ridge(fit, options):
    X, Y, _ = problem(70)
    theirs = KernelRidge(**options).fit(X, Y[:, 0])
    ours = fit(Regressor(**KernelRidge(**options).get_params(deep=False), **TIGHT), X, Y[:, 0])
    assert_allclose(pickle.loads(pickle.dumps(ours)).predict(-X), theirs.predict(-X), atol=1e-6)


@pytest.mark.pairwise
@pytest.mark.parametrize("width", [1, 31, 600])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("alpha", [0.3, [0.1, 1, 5]])
@forms
def test_features_give_ridge(path, fit, width, intercept, alpha, form):
    X, Y, weights = problem()
    model = Regressor(alpha, n_components=width, fit_intercept=intercept, **TIGHT)
    Z = features_of(fit(model, form(X), Y + 3, weights), X)
    expected = Ridge(np.array(alpha, ndmin=1), fit_intercept=intercept).fit(Z, Y + 3, weights)
    assert model.n_components_ == width
    assert_allclose(model.predict(form(X)), expected.predict(Z), atol=1e-6)


@pytest.mark.parametrize(
    "kernel",
    [
        *("exponential", "laplacian", "angular", "arccos"),
        RBF([1, 2, 3, 4, 5, 6]) * Matern() + 0.5,
        kernels.SpectralMixture([1, 2], [0.5, 1], [1, 0.3]),
        kernels.Pointwise(np.tanh, scale=0.5),
    ],
    ids=str,
)
@pytest.mark.parametrize("structure", ["hadamard", "toeplitz", "gaussian"])
@pytest.mark.filterwarnings("ignore:The fit ignores structure")  # under the Laplacian kernel
def test_every_kernel_of_the_features(fit, kernel, structure):
    X, Y, _ = problem(100)
    model = fit(Regressor(kernel=kernel, n_components=400, structure=structure, **TIGHT), X, Y)
    Z = features_of(model, X)
    assert_allclose(model.predict(X), Ridge(fit_intercept=False).fit(Z, Y).predict(Z), atol=1e-6)


@pytest.mark.pairwise
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("width", [20, 600, "auto"])
@pytest.mark.parametrize("loss", ["squared_hinge", "squared"])
@pytest.mark.parametrize(
    "options", [{}, {"fit_intercept": False, "class_weight": {"a": 3, "b": 0.2}}]
)
def test_the_classifier_is_the_linear_one_on_features(path, fit, n_classes, width, loss, options):
    X, Y, weights = problem(n_targets=n_classes)
    y, weights = np.array(["b", "c", "a"][-n_classes:])[Y.argmax(axis=1)], weights + 0.5
    y[y == "c"] = "b" if n_classes == 2 else "c"
    model = fit(Classifier(3.0, loss=loss, n_components=width, **options, **TIGHT), X, y, weights)
    if width == "auto":
        Z = np.linalg.cholesky(rbf_kernel(X, gamma=model.gamma_) + 1e-13 * np.eye(len(X)))
    else:
        Z = features_of(model, X)
    linear = RidgeClassifier(1 / 6, **options)
    if loss == "squared_hinge":
        linear = LinearSVC(C=3, dual=True, tol=1e-10, max_iter=10**6, random_state=0)
        linear.set_params(fit_intercept=model.fit_intercept)
        # LinearSVC's own class_weight counts in one problem only, where SVC's counts in all.
        weights = weights * compute_sample_weight(model.class_weight, y)
    linear.fit(Z, y, weights)
    assert_allclose(model.decision_function(X), linear.decision_function(Z), atol=1e-6)
    assert_array_equal(model.predict(X), linear.predict(Z))


@pytest.mark.parametrize("width", [400, "auto"])
@pytest.mark.parametrize("loss", ["squared_hinge", "squared"])
def test_a_class_without_weight_is_never_predicted(fit, width, loss):
    X, Y, _ = problem()
    y = Y.argmax(axis=1)
    model = Classifier(loss=loss, n_components=width, random_state=0)
    for found in fit(clone(model), X, y, y != 1), fit(model.set_params(class_weight={1: 0}), X, y):
        assert_array_equal(found.classes_, [0, 1, 2])
        assert 1 not in found.predict(X)
        assert found.score(X[y != 1], y[y != 1]) > 0.85


@pytest.mark.parametrize("kernel", ["rbf", "exponential", "laplacian"])
@forms
def test_scale_counts_rows_by_their_weights(kernel, form):
    X, Y, weights = problem()
    counts, y = (2 * weights).astype(int), Y.argmax(axis=1)
    repeated = TripleSpinRandomFeatures(kernel=kernel, gamma="scale").fit(X.repeat(counts, 0))
    model = Classifier(kernel=kernel).fit(form(X), y, counts)
    assert model.gamma_ == pytest.approx(repeated.gamma_, rel=1e-12)


@pytest.mark.parametrize("model", [Regressor(fit_intercept=True), TripleSpinSVR()], ids=repr)
def test_float32_rows_do_not_round_a_target_with_an_offset(model):
    X, Y, _ = problem()
    X, model = X.astype(np.float32), clone(model).set_params(tol=1e-3, random_state=0)
    expected = model.fit(X, Y[:, 0]).predict(X)
    assert expected.dtype == np.float32
    assert_allclose(model.fit(X, Y[:, 0] + 1.7e9).predict(X) - 1.7e9, expected, atol=1e-2)


@pytest.mark.parametrize("width", [4000, "auto"])
@pytest.mark.parametrize("kind", [Regressor, Classifier])
def test_float32_stays_float32_and_agrees(fit, width, kind):
    X, Y, _ = problem()
    y = Y if kind is Regressor else Y.argmax(axis=1)
    model, method = kind(n_components=width, tol=1e-3, random_state=0), "decision_function"
    single, double = (
        getattr(
            fit(clone(model), Z, y, dtype=Z.dtype), method if kind is Classifier else "predict"
        )(Z)
        for Z in (X.astype(np.float32), X)
    )
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    assert_allclose(single, double, atol=3e-3)


def repeated_rows(width, dtype):
    """Each row has three different targets. Returns least squares' predictions too."""
    X, Y, _ = problem(40, 3)
    X, y = np.tile(X, (3, 1)).astype(dtype), Y.T.ravel()
    model = Regressor(gamma=2.0, n_components=width, tol=0.01, random_state=0)
    Z = rbf_kernel(X.astype(float), gamma=2)
    if width != "auto":
        Z = features_of(clone(model).fit(X, y), X.astype(float))
    return model, X, y, Z @ np.linalg.lstsq(Z, y, rcond=1e-6)[0]


@pytest.mark.pairwise
@pytest.mark.filterwarnings("ignore::scipy.linalg.LinAlgWarning")
@pytest.mark.parametrize("alpha", [1e-6, 1e-12, 0])
@pytest.mark.parametrize("width", [5, 2000, "auto"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_tiny_alpha_on_repeated_rows_gives_least_squares(alpha, width, dtype):
    model, X, y, expected = repeated_rows(width, dtype)
    assert_allclose(model.set_params(alpha=alpha).fit(X, y).predict(X), expected, atol=0.05)


@pytest.mark.parametrize("width", [2000, "auto"])
def test_blocks_solve_repeated_rows_and_warn_without_a_penalty(width):
    model, X, y, expected = repeated_rows(width, np.float64)
    fit_by(Route.BLOCKS, model.set_params(alpha=1e-6), X, y)
    assert_allclose(model.predict(X), expected, atol=0.05)
    with pytest.warns(ConvergenceWarning):
        fit_by(Route.BLOCKS, model.set_params(alpha=0), X, y)
    assert np.isfinite(model.predict(X)).all()


@pytest.mark.parametrize("width", [4100, "auto"])
def test_an_intercept_takes_up_a_large_offset(width):
    X = problem(120, 3)[0]
    model = Regressor(kernel="linear", fit_intercept=True, n_components=width, random_state=0)
    expected = Ridge().fit(X, X[:, 0]).predict(X)
    assert_allclose(model.fit(X + 1e5, X[:, 0]).predict(X + 1e5), expected, atol=0.01)


def test_the_limit_on_blas_is_left_as_it_was(fit):
    X, Y, _ = problem()
    with threadpool_limits(2):
        Parallel(3, prefer="threads")(delayed(fit)(Regressor(), X, Y) for _ in range(6))
        assert {pool["num_threads"] for pool in threadpool_info()} == {2}


def test_wide_sparse_rows_are_saved_sparse_and_checked():
    X = sp.random_array((60, 5000), density=0.01, format="csr", random_state=0)
    y = np.arange(60.0)
    model = Regressor(gamma=0.05).fit(X, y)
    saved = pickle.dumps(model)
    expected = KernelRidge(kernel="rbf", gamma=0.05).fit(X, y).predict(X)
    assert len(saved) < 2**16
    assert_allclose(pickle.loads(saved).predict(X), expected)
    state = copy.deepcopy(model.__getstate__())
    state["_model"]["indices"][0] = 5000
    with pytest.raises(ValueError, match="sparse rows are malformed"):
        clone(model).__setstate__(state)


@pytest.mark.parametrize("kernel", ["laplacian", "rbf", "poly", "cosine"])
def test_wide_sparse_rows_with_64_bit_indices(kernel):
    """As load_svmlight_file gives them."""
    X = sp.random_array((60, 5000), density=0.01, format="csr", random_state=0)
    y, options = np.arange(60.0), {"kernel": kernel, "gamma": 0.05}
    expected = KernelRidge(**options).fit(X.toarray(), y).predict(X.toarray())
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    assert_allclose(Regressor(**options).fit(X, y).predict(X), expected)


def test_scale_skips_a_chunk_without_weight():
    da = pytest.importorskip("dask.array")
    X, Y, _ = problem()
    model, weights = Regressor(gamma="scale"), np.arange(150) // 50
    model.fit(da.from_array(X, (50, -1)), Y, weights)
    assert model.gamma_ == pytest.approx(1 / 6 / X.repeat(weights, 0).var())


def test_the_linear_kernel_on_many_unscaled_rows_is_linear_svc():
    X, Y, _ = problem(2500)
    X, y = 10 * X + 50, Y.argmax(axis=1)
    model = pickle.loads(pickle.dumps(Classifier(kernel="linear").fit(X, y)))
    expected = LinearSVC(dual=False, tol=1e-12).fit(X, y).decision_function(X)
    assert_allclose(model.decision_function(X), expected, atol=1e-3)


def test_a_fit_that_runs_out_of_passes_keeps_a_useful_model():
    X, Y, _ = problem(600, 2, 1)
    with pytest.warns(ConvergenceWarning):
        model = fit_by(Route.BLOCKS, Regressor(1e-12, max_iter=20, random_state=0), X, Y)
    assert model.score(X, Y) > KernelRidge(1e-3, kernel="rbf").fit(X, Y).score(X, Y) - 0.02


@pytest.mark.parametrize("C", [1e3, np.inf])
def test_a_hard_margin(C):
    X, Y, _ = problem()
    y = Y.argmax(axis=1)
    scores = Classifier(C, tol=1e-4).fit(X, y).decision_function(X)
    assert ((2 * np.eye(3)[y] - 1) * scores).min() > (0.999 if np.inf == C else 0.5)


@pytest.mark.parametrize("width", [600, "auto"])
def test_not_reaching_tol_warns_and_verbose_shows_each_pass(width, capsys):
    X, Y, _ = problem()
    model = Regressor(n_components=width, tol=1e-8, max_iter=3, verbose=1, random_state=0)
    with pytest.warns(ConvergenceWarning, match="3 passes did not reach tol=1e-08"):
        fit_by(Route.BLOCKS, model, X, Y)
    errors = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()[2:]]
    assert len(errors) == model.n_iter_ == 3
    assert errors[2] < errors[0] / 2


@pytest.mark.parametrize("width", [4096, "auto"])
def test_threads_change_no_digit(isa, width):
    X, Y, _ = problem(2500)
    one, three = (
        Classifier(n_components=width, n_jobs=n_jobs, random_state=0)
        .fit(X, Y.argmax(axis=1))
        .decision_function(X[:500])
        for n_jobs in (1, 3)
    )
    assert_array_equal(one, three)


@pytest.mark.parametrize(
    "data", [load_digits(return_X_y=True), make_hastie_10_2(8000, random_state=0)]
)
def test_the_defaults_are_as_accurate_as_svc(data):
    X, y = data
    ours, theirs = (
        model.fit(X[::2], y[::2]).score(X[1::2], y[1::2])
        for model in (Classifier(**SVC().get_params() | {"tol": Classifier().tol}), SVC())
    )
    assert ours > theirs - 0.01


def test_the_default_tol_is_nearly_as_accurate_as_the_optimum():
    X, Y, _ = problem(7000, 5, 1)
    errors = [
        np.std(model.fit(X[:5000], Y[:5000]).predict(X[5000:]) - Y[5000:])
        for model in (Regressor(0.1, random_state=0), Regressor(0.1, tol=0.01, random_state=0))
    ]
    assert errors[0] < 1.03 * errors[1]


@pytest.mark.parametrize("width", [8192, "auto"])
def test_neither_features_nor_kernel_are_stored(isa, width):
    X, Y, _ = problem(12000, 4)
    model = Classifier(n_components=width, tol=1e9)
    peak = peak_bytes(lambda: model.fit(X.astype(np.float32), Y.argmax(axis=1)).predict(X))[0]
    assert peak < 12000 * 8192 * 4 / 5
    assert len(pickle.dumps(model)) < (2**17 if width == 8192 else X.nbytes * 2)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (Classifier(decision_function_shape="ovo"), "OneVsOneClassifier"),
        (Classifier(kernel="sigmoid"), "'sigmoid' is not supported"),
        (Classifier(kernel="poly", n_components=10), "no random features"),
        (Classifier(kernel="poly", coef0=-1), "not positive definite"),
        (Classifier(loss="log_loss"), "loss must be"),
        (Regressor([1, 2]), "alpha needs one value, or 1"),
        (Regressor(max_iter=0), "max_iter"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(np.eye(4), [0, 0, 1, 1])
