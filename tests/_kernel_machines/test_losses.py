"""The contract of a loss of one score. To have a new loss checked, add it to LOSSES."""

import importlib
import pkgutil

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.metrics.pairwise import rbf_kernel

import sklearn_triplespin._glm
from sklearn_triplespin import (
    TripleSpinKernelClassifier,
    TripleSpinKernelRidge,
    TripleSpinRandomFeatures,
)
from sklearn_triplespin._glm.loss import (
    DualForm,
    EachTarget,
    Hinge,
    Loss,
    Losses,
    SquaredError,
    SquaredHinge,
    Tube,
)
from sklearn_triplespin._kernel_machines.task import Intercept, Route

from .routes import fit_by


class SmoothPinball(Loss):
    """The loss of the 0.8 quantile, with a rounded corner. Only this test knows it."""

    def evaluate(self, scores, targets):
        gaps = targets - scores[0]
        slopes = np.clip(4 * gaps, -0.2, 0.8)
        curvature = np.where(slopes == 4 * gaps, 4.0, 0.0)
        return Losses(slopes * gaps - slopes**2 / 8, -slopes[None], curvature)

    def dual_form(self, targets):
        return DualForm(lower=-0.2, upper=0.8, linear=targets, ridge=0.25)


class Softplus(Loss):
    """The logistic loss, which has no dual form."""

    def evaluate(self, scores, targets):
        wrong = expit(-targets * scores[0])
        losses = np.logaddexp(0, -targets * scores[0])
        return Losses(losses, (-targets * wrong)[None], wrong * (1 - wrong))


rng = np.random.default_rng(0)
X = rng.normal(size=(150, 3))
NUMBERS = 2 + np.sin(2 * X[:, 0]) + 0.3 * rng.standard_t(2, size=150)
WEIGHTS = rng.integers(1, 4, size=150)
# Each loss, and targets that suit it.
LOSSES = {
    "squared error": (SquaredError(), NUMBERS),
    "squared hinge": (SquaredHinge(), np.where(NUMBERS > 2, 1.0, -1.0)),
    # test_corners.py has these two with their corners.
    "rounded hinge": (Hinge(0.5), np.where(NUMBERS > 2, 1.0, -1.0)),
    "rounded tube": (Tube(0.2, 0.5), NUMBERS),
    "softplus": (Softplus(), np.where(NUMBERS > 2, 1.0, -1.0)),
    "smooth pinball": (SmoothPinball(), NUMBERS),
}
ALPHA, FEATURES = 0.5, {"gamma": 0.3, "n_components": 40, "random_state": 0}
every_loss = pytest.mark.parametrize("name", LOSSES)
dual_losses = pytest.mark.parametrize(
    "name", [name for name, (loss, y) in LOSSES.items() if loss.dual_form(y)]
)


def fit(route, name, rows=X, **options):
    """The scores of a machine with this loss, and a free intercept if it has one."""
    loss, y = LOSSES[name]

    class Regressor(TripleSpinKernelRidge):
        def _loss(self):
            return loss

    class Classifier(TripleSpinKernelClassifier):
        def _loss(self):
            return super()._loss()._replace(loss=loss, intercept=Intercept.FREE)

    options = FEATURES | {"tol": 1e-7, "max_iter": 2000} | options
    if y is NUMBERS:
        return fit_by(route, Regressor(ALPHA, **options), rows, y, WEIGHTS).predict(X)
    return fit_by(route, Classifier(0.5 / ALPHA, **options), rows, y, WEIGHTS).decision_function(X)


def best_scores(name, Z, intercept, y=None):
    """By SciPy."""
    loss, y = LOSSES[name][0], LOSSES[name][1] if y is None else y
    A = np.column_stack([Z, np.full(len(Z), intercept)])
    strengths = np.append(np.full(Z.shape[1], ALPHA), 0)

    def objective(w):
        own = loss.evaluate((A @ w)[None], y)
        gradient = (WEIGHTS * own.residuals[0]) @ A + strengths * w
        return WEIGHTS @ own.losses + strengths @ w**2 / 2, gradient

    start, options = np.zeros(A.shape[1]), {"ftol": 0, "gtol": 1e-9, "maxiter": 5000}
    found = scipy.optimize.minimize(objective, start, jac=True, method="L-BFGS-B", options=options)
    return A @ found.x


def test_every_loss_of_the_package_is_listed():
    for module in pkgutil.iter_modules(sklearn_triplespin._glm.__path__):
        importlib.import_module(f"sklearn_triplespin._glm.{module.name}")
    own = {kind for kind in Loss.__subclasses__() if kind.__module__.startswith("sklearn_")}
    # The losses of logistic regression have fused passes, and the numbers of classes as targets.
    own = {kind for kind in own - {EachTarget} if kind.fused_passes is Loss.fused_passes}
    own = {leaf for kind in own for leaf in kind.__subclasses__() or [kind]}
    assert own <= {type(loss) for loss, _ in LOSSES.values()}


@every_loss
def test_the_derivatives_are_those_of_the_value(name):
    (loss, y), scores, step = LOSSES[name], 1 + 2 * X[None, :, 1], 1e-6
    below, at, above = (loss.evaluate(scores + shift, y) for shift in (-step, 0, step))
    assert_allclose(at.residuals[0], (above.losses - below.losses) / (2 * step), atol=1e-6)
    assert_allclose(at.curvature, (above.residuals - below.residuals)[0] / (2 * step), atol=1e-6)
    assert loss.is_quadratic == (np.ptp(at.curvature) == 0)


@dual_losses
def test_the_dual_form_is_the_same_loss(name):
    (loss, y), scores = LOSSES[name], 1 + 2 * X[:, 1]
    form = loss.dual_form(y)
    gaps = form.linear - scores
    beyond = gaps - np.clip(gaps, -form.tube, form.tube)
    best = np.clip(beyond / form.ridge, form.lower, form.upper)
    values = best * gaps - form.ridge * best**2 / 2 - form.tube * np.abs(best)
    assert_allclose(values, loss.evaluate(scores[None], y).losses, atol=1e-12)


@every_loss
@pytest.mark.parametrize("route", [Route.NEWTON, Route.QUASI_NEWTON])
@pytest.mark.parametrize("in_chunks", [False, True])
@pytest.mark.pairwise
def test_the_primal_reaches_the_optimum(name, route, in_chunks):
    rows = pytest.importorskip("dask.array").from_array(X, (80, 3)) if in_chunks else X
    expected = best_scores(name, TripleSpinRandomFeatures(**FEATURES).fit_transform(X), True)
    assert_allclose(fit(route, name, rows, fit_intercept=True), expected, atol=1e-5)


@dual_losses
@pytest.mark.parametrize("route", [Route.DIRECT, Route.BLOCKS])
@pytest.mark.parametrize("width", [None, 40])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.pairwise
def test_the_dual_reaches_the_optimum(name, route, width, intercept):
    Z = TripleSpinRandomFeatures(**FEATURES).fit_transform(X)
    if width is None:
        Z = np.linalg.cholesky(rbf_kernel(X, gamma=0.3) + 1e-13 * np.eye(len(X)))
    found = fit(route, name, n_components=width, fit_intercept=intercept)
    assert_allclose(found, best_scores(name, Z, intercept), atol=1e-5)


def test_a_loss_without_a_dual_form_is_not_fitted_as_another():
    with pytest.raises(ValueError, match="Use random features"):
        fit(Route.DIRECT, "softplus", n_components=None)


def with_outliers(size):
    return np.where(np.arange(len(X)) % 20, NUMBERS, size)


@pytest.mark.pairwise
@pytest.mark.parametrize("name", [name for name, (_, y) in LOSSES.items() if y is NUMBERS])
@pytest.mark.parametrize("y", [with_outliers(1e3), with_outliers(1e7), 100 * NUMBERS + 1e4])
@pytest.mark.parametrize("options", [{"kernel": "linear"}, {"n_components": 40}, {}])
@pytest.mark.parametrize("in_chunks", [False, True])
def test_the_default_plan_with_outliers_and_in_large_units(name, y, options, in_chunks):
    class Regressor(TripleSpinKernelRidge):
        def _loss(self):
            return LOSSES[name][0]

    Z = np.linalg.cholesky(rbf_kernel(X, gamma=0.3) + 1e-13 * np.eye(len(X)))
    if options:
        Z = X if "kernel" in options else TripleSpinRandomFeatures(**FEATURES).fit_transform(X)
    rows = pytest.importorskip("dask.array").from_array(X, (80, 3)) if in_chunks else X
    model = Regressor(ALPHA, gamma=0.3, fit_intercept=True, random_state=0, **options)
    expected = best_scores(name, Z, True, y - np.median(y)) + np.median(y)
    found = model.fit(rows, y, WEIGHTS).predict(X)
    assert_allclose(found, expected, atol=0.01 * expected.std())
