"""The arguments and public attributes of the kernel machines and the random features."""

import pickle
import warnings
from contextlib import nullcontext

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.datasets import make_classification
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as gp
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.metrics import balanced_accuracy_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.svm import SVC

from benchmarks.measure import peak_bytes
from sklearn_triplespin import (
    NewtonSketchLogisticRegression,
    NewtonSketchLogisticRegressionCV,
    kernels,
)
from sklearn_triplespin import TripleSpinKernelClassifier as Classifier
from sklearn_triplespin import TripleSpinKernelRidge as Regressor
from sklearn_triplespin import TripleSpinRandomFeatures as Features

machines = pytest.mark.parametrize("kind", [Regressor, Classifier])
estimators = pytest.mark.parametrize("kind", [Regressor, Classifier, Features])
classifiers = pytest.mark.parametrize(
    "kind", [Classifier, NewtonSketchLogisticRegression, NewtonSketchLogisticRegressionCV]
)
losses = pytest.mark.parametrize("loss", ["squared_hinge", "squared"])


def problem(n=90, d=4):
    """Three classes, which serve as numbers too."""
    rng = np.random.default_rng(5)
    X = rng.standard_normal((n, d))
    return X, np.digitize(X[:, 0] - X[:, -1] + 0.3 * rng.standard_normal(n), [-1, 0.5])


def output(model, X):
    for method in "decision_function", "predict", "transform":
        if hasattr(model, method):
            return getattr(model, method)(X)
    raise TypeError(model)


def in_chunks(*arrays):
    da = pytest.importorskip("dask.array")
    return [da.from_array(a, (len(a) // 3, *a.shape[1:])) for a in arrays]


# Class weights


@losses
@pytest.mark.parametrize("width", ["auto", 40])
def test_a_class_weight_is_a_weight_on_each_of_its_rows(loss, width):
    X, y = problem()
    model = Classifier(gamma=0.3, loss=loss, n_components=width, tol=1e-8, random_state=0)
    expected = clone(model).fit(X, y, np.array([6, 1, 0.3])[y]).decision_function(X)
    model.set_params(class_weight={0: 6, 2: 0.3}).fit(X, y)
    assert_allclose(model.decision_function(X), expected, atol=1e-6)


@losses
def test_balanced_counts_a_sample_weight_as_copies(loss):
    X, y = problem()
    counts = np.where(y == 0, 3, 1 + np.arange(len(y)) % 2)
    model = Classifier(loss=loss, class_weight="balanced", tol=1e-8)
    expected = clone(model).fit(X.repeat(counts, 0), y.repeat(counts)).decision_function(X)
    assert_allclose(model.fit(X, y, counts).decision_function(X), expected, atol=1e-6)


@pytest.mark.parametrize("shares", [[0.9, 0.07, 0.03], [0.7, 0.2, 0.05, 0.03, 0.02]])
def test_balanced_finds_rare_classes_as_svc_does(shares):
    options = {"n_informative": 5, "n_clusters_per_class": 1, "class_sep": 0.8, "random_state": 3}
    X, y = make_classification(5000, 8, n_classes=len(shares), weights=shares, **options)
    ours, theirs = (
        balanced_accuracy_score(y[900:], model.fit(X[:900], y[:900]).predict(X[900:]))
        for model in (Classifier(class_weight="balanced"), SVC(class_weight="balanced"))
    )
    assert ours > theirs - 0.02


# coef_


@machines
@pytest.mark.pairwise
@pytest.mark.parametrize(
    ("n_rows", "options"),
    [
        (60, {}),
        (4200, {}),
        (60, {"n_components": 1}),
        (60, {"n_components": 150}),
        (60, {"n_components": 33, "structure": "toeplitz"}),
        (60, {"n_components": 33, "structure": "gaussian"}),
    ],
)
@pytest.mark.parametrize("form", ["dense", "float32", "sparse", "dask"])
def test_coef_gives_the_scores(path, kind, n_rows, options, form):
    X, y = problem(n_rows)
    data = {"dense": X, "float32": X.astype(np.float32), "sparse": sp.csr_array(X)}
    arguments = in_chunks(X, 7 * y) if form == "dask" else (data[form], 7 * y)
    model = kind(kernel="linear", fit_intercept=True, random_state=0, **options).fit(*arguments)
    model = pickle.loads(pickle.dumps(model))
    assert model.coef_.shape == ((4,) if kind is Regressor else (3, 4))
    assert_allclose(X @ model.coef_.T + model.intercept_, output(model, X), atol=1e-9)


def test_coef_of_several_targets_is_that_of_ridge():
    X, y = problem()
    Y = np.c_[1e4 * y, X[:, 1] + 3]
    model = Regressor([0.5, 20], kernel="linear", fit_intercept=True).fit(X, Y)
    assert_allclose(model.coef_, Ridge(np.array([0.5, 20])).fit(X, Y).coef_, rtol=1e-6)


@pytest.mark.parametrize("width", ["auto", 64])
def test_coef_of_wide_sparse_rows_takes_little_memory(width):
    X = sp.random_array((40, 2**16), density=1e-3, format="csr", random_state=0)
    model = Classifier(kernel="linear", n_components=width).fit(X, np.arange(40) % 2)
    assert peak_bytes(lambda: model.coef_)[0] < 20 * 8 * 2**16
    assert_allclose(X @ model.coef_[0] + model.intercept_, model.decision_function(X), atol=1e-9)


@machines
def test_selectors_read_coef(kind):
    X, y = problem(200, 6)
    model = kind(kernel="linear", fit_intercept=True)
    for selector in RFE(model, n_features_to_select=2), SelectFromModel(model):
        assert_array_equal(selector.fit(X, y).get_support(indices=True), [0, 5])


@machines
def test_only_a_fitted_linear_model_has_coef(kind):
    assert not hasattr(kind(kernel="linear"), "coef_")
    for kernel in "rbf", "poly", gp.DotProduct():
        model = kind(kernel=kernel).fit(*problem()).set_params(kernel="linear")
        with pytest.raises(AttributeError, match="kernel='linear'"):
            _ = model.coef_


# Targets that are no single label


@classifiers
@pytest.mark.parametrize("form", ["array", "list", "sparse", "dask"])
def test_multilabel_names_a_wrapper_that_works(kind, form):
    X = problem()[0]
    Y = (X > 0).astype(int)
    forms = {"array": Y, "list": Y.tolist(), "sparse": sp.csr_array(Y)}
    with pytest.raises(ValueError, match="OneVsRestClassifier"):
        kind().fit(*(in_chunks(X, Y) if form == "dask" else (X, forms[form])))
    assert np.mean(OneVsRestClassifier(kind()).fit(X, Y).predict(X) == Y) > 0.95


@classifiers
@pytest.mark.parametrize("step", [1, 1.0, 0.37], ids=["integers", "whole", "fractions"])
@pytest.mark.parametrize("lazy", [False, True])
def test_the_target_of_a_regression_is_refused(kind, step, lazy):
    arrays = np.zeros((6000, 2)), step * np.arange(6000)
    refuses_dask = lazy and kind is NewtonSketchLogisticRegressionCV
    error, message = (TypeError, "Dask") if refuses_dask else (ValueError, "continuous")
    with pytest.raises(error, match=message):
        kind().fit(*(in_chunks(*arrays) if lazy else arrays))


@pytest.mark.parametrize("kind", [Classifier, NewtonSketchLogisticRegression])
@pytest.mark.parametrize(("n_classes", "members"), [(15, 1), (60, 2)])
def test_small_classes_are_fitted(kind, n_classes, members):
    X, y = np.eye(n_classes).repeat(members, 0), np.arange(n_classes).repeat(members)
    assert kind().fit(X, y).score(X, y) == 1


# Which kernels are taken


class OwnKernel(gp.ExpSineSquared):
    """Periodic in each feature, and so positive definite, unlike its base."""

    def __call__(self, X, Y=None, eval_gradient=False):
        differences = X[:, None] - (X if Y is None else Y)
        return np.exp(-(np.sin(differences) ** 2).sum(axis=2))


class RenamedPeriodic(gp.ExpSineSquared):
    pass


WITHOUT_FEATURES = [
    gp.RBF(3.0) * gp.DotProduct(),
    gp.DotProduct() ** 2,
    gp.Matern(2.0) ** 0.5,
    gp.RBF([1, 2, np.inf, 3]),
    gp.PairwiseKernel(0.2, metric="laplacian"),
    kernels.Angular() * gp.RBF(2.0),
    OwnKernel() ** 0.5,
]
INDEFINITE = [
    gp.ExpSineSquared(),
    gp.RBF() + 2 * gp.ExpSineSquared(),
    (gp.RBF(9.0) * gp.ExpSineSquared()) ** 2,
    RenamedPeriodic(),
    gp.RBF() + -1 * gp.RBF(3.0),
    gp.RBF(5.0) ** -1,
    gp.DotProduct(5.0) ** 0.5,
    (gp.RBF(3.0) + 1) ** 0.5,
    gp.RationalQuadratic(9.0, alpha=-1.0),
    gp.PairwiseKernel(metric="sigmoid"),
    gp.PairwiseKernel(metric="poly", pairwise_kernels_kwargs={"coef0": -1}),
]


@pytest.mark.parametrize("kernel", WITHOUT_FEATURES, ids=range(len(WITHOUT_FEATURES)))
def test_a_kernel_without_features_is_exact(kernel):
    X, y = problem()
    assert np.linalg.eigvalsh(kernel(X))[0] > -1e-9
    expected = KernelRidge(kernel=kernel).fit(X, y).predict(-X)
    assert_allclose(Regressor(kernel=kernel).fit(X, y).predict(-X), expected, atol=1e-7)
    with pytest.raises(ValueError, match=r"no random features.*n_components='auto' or None"):
        Regressor(kernel=kernel, n_components=50).fit(X, y)


def test_many_wide_rows_keep_a_kernel_without_features():
    X, y = problem(4200, 40)
    model = Regressor(kernel=gp.DotProduct() * gp.RBF(20.0), tol=1.0).fit(X, y)
    assert model.n_components_ is None
    assert model.score(X, y) > 0.5


@pytest.mark.parametrize("kernel", INDEFINITE, ids=range(len(INDEFINITE)))
def test_an_indefinite_kernel_is_refused_at_every_size(kernel):
    assert np.linalg.eigvalsh(kernel(problem()[0]))[0] < -1e-4
    for model in Regressor(), Classifier(n_components=None), Regressor(n_components=20):
        for n_rows in 10, 20000:
            with pytest.raises(ValueError, match="not positive definite"):
                model.set_params(kernel=kernel).fit(*problem(n_rows))


def test_a_periodic_kernel_takes_one_feature():
    (X, y), kernel = problem(), gp.ExpSineSquared() * gp.DotProduct()
    expected = KernelRidge(kernel=kernel).fit(X[:, :1], y).predict(X[:, 1:2])
    assert_allclose(Regressor(kernel=kernel).fit(X[:, :1], y).predict(X[:, 1:2]), expected)


def test_none_is_the_exact_kernel_even_where_it_is_slow():
    (X, y), kernel = problem(150), kernels.Pointwise(np.tanh, scale=0.3)
    model = Regressor(kernel=kernel, n_components=None).fit(X, y)
    assert model.n_components_ is None
    assert_allclose(model.predict(X), KernelRidge(kernel=kernel).fit(X, y).predict(X), atol=1e-7)


@machines
@pytest.mark.parametrize("kernel", ["sigmoid", "precomputed", np.dot])
def test_an_unknown_kernel_lists_every_name(kind, kernel):
    names = "angular arccos chi2 cosine exponential laplacian linear poly polynomial rbf"
    with pytest.raises(ValueError, match=", .*".join(map(repr, names.split()))):
        kind(kernel=kernel).fit(*problem())


# Arguments that have no effect


@estimators
@pytest.mark.parametrize("kernel", [gp.Matern(), "angular", "arccos"], ids=str)
@pytest.mark.parametrize("gamma", [0.3, "auto", [1, 2, 3, 4]], ids=str)
def test_an_unused_gamma_is_warned_of(kind, kernel, gamma):
    kind(kernel=kernel).fit(*problem())
    with pytest.warns(UserWarning, match="gamma is ignored") as seen:
        kind(kernel=kernel, gamma=gamma).fit(*problem())
    assert [warning.filename for warning in seen] == [__file__]


@machines
@pytest.mark.parametrize("kernel", ["linear", "cosine", "rbf"])
def test_a_grid_written_for_scikit_learn_is_quiet(kind, kernel):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        kind(kernel=kernel, gamma=0.1, degree=2, coef0=-1).fit(*problem())
    assert not seen


@estimators
@pytest.mark.parametrize(
    "noisy", [gp.RBF() + gp.WhiteKernel(0.1), gp.RBF() * (1 + gp.WhiteKernel())], ids=str
)
def test_a_white_kernel_is_left_out_with_a_warning(kind, noisy):
    X, y = problem()
    with pytest.warns(UserWarning, match="WhiteKernel is ignored"):
        model = kind(kernel=noisy, random_state=0).fit(X, y)
    assert_allclose(output(model, X), output(kind(kernel=gp.RBF(), random_state=0).fit(X, y), X))


def test_the_noise_as_alpha_gives_the_gaussian_process():
    (X, y), kernel = problem(), 2 * gp.RBF(2.0) + gp.WhiteKernel(0.05)
    expected = GaussianProcessRegressor(kernel, optimizer=None).fit(X, y).predict(-X)
    assert_allclose(Regressor(0.05, kernel=kernel).fit(X, y).predict(-X), expected, atol=1e-6)


def test_kernel_params_are_warned_of():
    Regressor(kernel_params={}).fit(*problem())
    with pytest.warns(UserWarning, match="kernel_params is ignored"):
        Regressor(kernel_params={"gamma": 5}).fit(*problem())


@pytest.mark.parametrize(("name", "value"), [("structure", "hankel"), ("block_rows", 1)])
@pytest.mark.parametrize(
    ("model", "n_rows", "used"),
    [
        (Regressor(), 90, False),
        (Classifier(kernel="poly"), 90, False),
        (Regressor(kernel="linear"), 4200, False),
        (Regressor(kernel="linear", n_components=9), 90, True),
        (Classifier(n_components=9), 90, True),
        (Classifier(kernel="laplacian", n_components=9), 90, False),
        (Features(kernel="laplacian"), 90, False),
        (Features(), 90, True),
    ],
    ids=str,
)
def test_a_structure_is_used_or_warned_of(name, value, model, n_rows, used):
    X, y = problem(n_rows)
    plain = clone(model).set_params(random_state=0).fit(X, y)
    with nullcontext() if used else pytest.warns(UserWarning, match=f"ignores {name}="):
        other = clone(plain).set_params(**{name: value}).fit(X, y)
    assert np.array_equal(output(other, X), output(plain, X)) != used


# Arguments with names

NAMES, VALUES = ["age", "size", "rate", "load"], np.array([0.1, 0.9, 2.0, 0.4])
NAMED_ARGUMENTS = {
    "gamma": lambda v: {"gamma": v},
    "length_scale": lambda v: {"kernel": 2 * gp.Matern(v) + gp.RBF(v) ** 2},
    "scale": lambda v: {"kernel": kernels.Erf(v)},
    "mean": lambda v: {"kernel": kernels.Pointwise(np.tanh, mean=v, scale=0.2)},
    "means": lambda v: {
        "kernel": kernels.SpectralMixture(means=v.to_frame().T if hasattr(v, "iloc") else [v])
    },
}


@estimators
@pytest.mark.parametrize("argument", NAMED_ARGUMENTS)
@pytest.mark.parametrize("names", [NAMES, [30, 10, 40, 20]], ids=["strings", "numbers"])
def test_a_series_is_matched_by_name(kind, argument, names):
    pd = pytest.importorskip("pandas")
    (X, y), options = problem(20), NAMED_ARGUMENTS[argument]
    frame, series = pd.DataFrame(X, columns=names), pd.Series(VALUES, names).sort_values()
    expected = output(kind(**options(VALUES), random_state=0).fit(X, y), X)
    assert_allclose(output(kind(**options(series), random_state=0).fit(frame, y), frame), expected)
    assert series.is_monotonic_increasing


@estimators
def test_names_that_cannot_be_matched_are_warned_of(kind):
    pd = pytest.importorskip("pandas")
    X, y = problem()
    frame = pd.DataFrame(X, columns=NAMES)
    assert_array_equal(kind(gamma=pd.Series(VALUES)).fit(frame, y).gamma_, VALUES)
    for data, names, reason in [
        (X, NAMES, "no column names"),
        (frame, [*NAMES[:3], "other"], "lack the column 'load'"),
        (frame, ["age"] * 4, "repeated"),
    ]:
        with pytest.warns(UserWarning, match=f"names in gamma are ignored.*{reason}"):
            model = kind(gamma=pd.Series(VALUES, names)).fit(data, y)
        assert_array_equal(model.gamma_, VALUES)


def test_a_series_of_alphas_is_matched_with_the_targets():
    pd = pytest.importorskip("pandas")
    X = problem()[0]
    model = Regressor(pd.Series(VALUES, NAMES).sort_index()).fit(X, pd.DataFrame(X, columns=NAMES))
    expected = KernelRidge(VALUES, kernel="rbf").fit(X, X).predict(X)
    assert_allclose(model.predict(X), expected, atol=1e-7)


@machines
def test_negative_sample_weights_are_refused(kind):
    X, y = problem()
    with pytest.raises(ValueError, match="Negative values in sample_weight"):
        kind().fit(X, y, X[:, 0])
