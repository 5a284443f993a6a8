"""With a given kernel and few rows, the process is GaussianProcessRegressor."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    DotProduct,
    Matern,
    PairwiseKernel,
    RationalQuadratic,
    WhiteKernel,
)

from sklearn_triplespin import TripleSpinGaussianProcessRegressor
from sklearn_triplespin.kernels import Mahalanobis
from tests._gaussian_process.problems import KERNEL, given, learner, problem, two_targets
from tests.common.results import assert_same

X, Y = problem(40)
Q = problem(7, seed=1)[0]
KERNELS = {
    "default": None,
    "smooth": KERNEL,
    "rough": Matern(0.7, nu=0.5) + 0.3,
    "Bessel": Matern([1.0, 2.0], nu=0.8) * RationalQuadratic(),
    "polynomial": DotProduct(0.5) ** 2 + WhiteKernel(0.2),
    "scaled noise": (RBF() + WhiteKernel(0.1)) * DotProduct(),
    "pairwise": PairwiseKernel(metric="laplacian") + WhiteKernel(0.1),
    "mapped": Mahalanobis(RBF() + WhiteKernel(0.1), [[1.0, 0.5]]),
    "noise": WhiteKernel(),
}
TARGETS = {"vector": Y, "column": Y[:, None], "two": two_targets(40)[1]}
ALPHAS = {"number": 0.01, "each row": np.linspace(0.01, 0.5, 40), "array of one": np.array([0.02])}


def both(kernel, **options):
    kinds = TripleSpinGaussianProcessRegressor, GaussianProcessRegressor
    return [kind(kernel, random_state=0, **options) for kind in kinds]


def outputs(model, Q=Q):
    spreads = [model.predict(Q, **{name: True}) for name in ("return_std", "return_cov")]
    return [model.predict(Q), *spreads]


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("y", TARGETS)
@pytest.mark.parametrize("alpha", ALPHAS)
@pytest.mark.parametrize("normalize_y", [False, True])
def test_it_equals_the_class_that_it_replaces(path, kernel, y, alpha, normalize_y):
    options = {"alpha": ALPHAS[alpha], "normalize_y": normalize_y}
    models = both(KERNELS[kernel], optimizer=None, **options)
    ours, theirs = (model.fit(X, TARGETS[y]) for model in models)
    assert_same(outputs(ours), outputs(theirs), 1e-8)
    for name in "X_train_", "y_train_", "L_", "alpha_", "log_marginal_likelihood_value_":
        assert_allclose(getattr(ours, name), getattr(theirs, name), 1e-8, 1e-9, strict=True)
    if kernel == "default" and theirs.kernel_.n_dims == 0:  # older releases fix its parameters
        theirs.set_params(kernel=ConstantKernel() * RBF()).fit(X, TARGETS[y])
    theta = theirs.kernel_.theta + 0.1
    found, expected = (model.log_marginal_likelihood(theta, True) for model in (ours, theirs))
    # Theirs takes finite differences of a Bessel function.
    assert_allclose(np.hstack(found), np.hstack(expected), 1e-3 if kernel == "Bessel" else 1e-6)
    assert_allclose(ours.kernel_.theta, theirs.kernel_.theta, atol=1e-12)


@pytest.mark.parametrize("y", TARGETS)
def test_a_seed_gives_its_draws(y):
    ours, theirs = (m.fit(X, TARGETS[y]) for m in both(KERNEL, optimizer=None, normalize_y=True))
    assert_same(ours.sample_y(Q, 3, 5), theirs.sample_y(Q, 3, 5), 1e-7)
    assert_same(ours.sample_y(Q[:1]), theirs.sample_y(Q[:1]), 1e-7)


@pytest.mark.parametrize("kernel", [None, KERNEL])
@pytest.mark.parametrize("n_targets", [None, 1, 3])
@pytest.mark.pairwise
def test_before_fit_it_is_the_prior(kernel, n_targets):
    ours, theirs = both(kernel, n_targets=n_targets)
    assert_same(outputs(ours), outputs(theirs), 1e-12)
    assert_same(outputs(ours, sp.csr_array(Q)), outputs(theirs), 1e-12)
    assert_same(ours.sample_y(Q, 2), theirs.sample_y(Q, 2), 1e-7)
    assert not hasattr(ours, "log_marginal_likelihood_value_")


@pytest.mark.parametrize("n_restarts", [0, 2])
@pytest.mark.parametrize("y", ["vector", "two"])
def test_it_learns_the_same_parameters(n_restarts, y):
    kernel = ConstantKernel(2.0, "fixed") * Matern([1.0, 1.0], (0.1, 50), nu=2.5) + WhiteKernel()
    models = both(kernel, n_restarts_optimizer=n_restarts, normalize_y=True)
    ours, theirs = (model.fit(X, TARGETS[y]) for model in models)
    assert_allclose(ours.kernel_.theta, theirs.kernel_.theta, atol=1e-3)
    assert ours.kernel_.k1.k1.constant_value == 2
    assert_array_equal(kernel.theta, 0)


def test_an_optimizer_of_the_user():
    def simplex(loss, start, bounds):
        found = scipy.optimize.minimize(loss, start, (False,), "Nelder-Mead", bounds=bounds)
        return found.x, found.fun

    ours, theirs = (m.fit(X, Y) for m in both(RBF(), alpha=0.01, optimizer=simplex))
    assert_allclose(ours.kernel_.theta, theirs.kernel_.theta, atol=1e-6)
    assert ours.kernel_ != RBF()


def test_a_parameter_at_its_bound_is_named():
    with pytest.warns(ConvergenceWarning, match="best k2__noise_level is close to a bound"):
        model = learner(RBF() + WhiteKernel(1.0, (0.5, 2))).fit(X, Y)
    assert model.kernel_.k2.noise_level == pytest.approx(0.5)


def test_a_singular_start_is_not_taken_for_an_optimum():
    with pytest.warns(ConvergenceWarning, match="singular.*raise alpha"):
        learner(RBF(100.0), alpha=0).fit(X, Y)


def test_repeated_rows_without_noise_are_interpolated():
    model = given(RBF(0.3), alpha=0).fit(np.tile(X, (2, 1)), np.tile(Y, 2))
    mean, deviation = model.predict(X, return_std=True)
    assert_allclose(mean, Y, atol=1e-5)
    assert_allclose(deviation, 0, atol=1e-5)


def test_length_scales_follow_the_names_of_columns():
    frame = pd.DataFrame(X, columns=["a", "b"])
    named = given(RBF(pd.Series({"b": 2.0, "a": 0.5})) + WhiteKernel(0.1))
    plain = given(RBF([0.5, 2.0]) + WhiteKernel(0.1))
    assert_same(outputs(named, frame), outputs(plain, X), 1e-12)
    assert_same(outputs(named.fit(frame, Y), frame), outputs(plain.fit(X, Y), X), 1e-12)


@pytest.mark.parametrize(
    "kernel", [RBF([1.0, 4.0, 1.0]), Mahalanobis(RBF(), [[0, 0.25, 1], [1, 0, 0]])]
)
@pytest.mark.parametrize("unit", [1, 1e200])
def test_importances_are_deviations_in_length_scales(kernel, unit):
    rows = np.column_stack([X[:, 0], 2 * X[::-1, 0], np.ones(40)])
    model = given(kernel, alpha=0.1).fit(rows * unit, Y)
    assert_allclose(model.feature_importances_, [2 / 3, 1 / 3, 0], atol=1e-12)


def test_the_model_shares_no_array_with_the_user():
    rows, y, alpha = X.copy(), Y.copy(), np.full(40, 0.1)
    for n_neighbors in None, 5:
        model = given(alpha=alpha, n_neighbors=n_neighbors, copy_X_train=False).fit(rows, y)
        assert_same([rows, y], [X, Y], 0)
        expected = [outputs(model), model.L_, model.alpha_]
        for array in rows, y, alpha:
            array *= 2
        assert_same([outputs(model), model.L_, model.alpha_], expected, 0)
        rows, y = X.copy(), Y.copy()


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"alpha": np.ones(39)}, Y, "alpha must be .* one for each of the 40"),
        ({"alpha": np.ones((40, 1))}, Y, "alpha must be"),
        ({"alpha": -np.ones(40)}, Y, "alpha must be"),
        ({"alpha": np.full(40, np.nan)}, Y, "alpha contains NaN"),
        ({"kernel": RBF([1.0, 1.0, 1.0])}, Y, "length_scale .* each of the 2 features"),
        ({"kernel": PairwiseKernel(metric="sigmoid")}, Y, "not positive definite"),
        ({"kernel": Matern(nu=0.5) * DotProduct(), "n_components": 9}, Y, "no random features"),
        ({"kernel": RBF(1, (1e-3, np.inf)), "n_restarts_optimizer": 1}, Y, "finite bounds"),
        ({"n_neighbors": 10**6}, Y, "n_neighbors"),
        ({}, Y * np.nan, "y contains NaN"),
        ({}, Y[1:], "inconsistent numbers"),
        ({}, Y * 1e200, "y must be within .* Scale it"),
        ({"kernel": KERNEL}, Y * 1e200, "y must be within .* Scale it"),
        ({"alpha": 1e300}, Y * 1e-100, "alpha over the variance of y"),
        ({"kernel": RBF() + WhiteKernel(-1)}, Y, "noise_level must be .* 0 or more"),
        ({}, Y * 1e-200, "y must be within .* Scale it"),
    ],
)
def test_a_bad_fit_is_explained_and_leaves_the_model(options, y, message):
    model = given().fit(X, Y).set_params(**learner(**options).get_params(deep=False))
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)
    assert pickle.dumps(model) == before


def test_bad_requests_are_explained():
    model = given().fit(X, Y)
    for error in ValueError, RuntimeError:
        with pytest.raises(error, match="At most one"):
            model.predict(Q, return_std=True, return_cov=True)
    with pytest.raises(ValueError, match=r"covariance of 40000 rows.*return_std"):
        model.predict(np.zeros((40000, 2)), return_cov=True)
    with pytest.raises(ValueError, match="n_samples"):
        model.sample_y(Q, 10**12)
    with pytest.raises(ValueError, match="theta"):
        model.log_marginal_likelihood(eval_gradient=True)
    with pytest.raises(ValueError, match="theta must have the 4 entries"):
        model.log_marginal_likelihood([1.0])
    for method in "predict", "sample_y":
        with pytest.raises(ValueError, match="kernel must be None or a kernel object"):
            getattr(learner("rbf"), method)(Q)


def test_restarts_without_a_kernel_are_not_ignored_in_silence():
    with pytest.warns(UserWarning, match="n_restarts_optimizer are ignored"):
        learner(n_restarts_optimizer=2).fit(X[:1], Y[:1])


@pytest.mark.parametrize("kernel", [None, KERNEL])
def test_verbose(kernel, capsys):
    model = learner(kernel, n_neighbors=5)
    clone(model).fit(X[:12], Y[:12])
    assert capsys.readouterr() == ("", "")
    model.set_params(verbose=1).fit(X[:12], Y[:12])
    printed = "".join(capsys.readouterr())
    assert ("steps" if kernel is None else "log likelihood") in printed
    assert "conditioned on the 5 nearest rows" in printed
