"""The hinge and the tube on every route, against libsvm."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose
from sklearn.kernel_approximation import Nystroem
from sklearn.svm import SVC, SVR

from sklearn_triplespin import TripleSpinKernelClassifier, TripleSpinRandomFeatures, TripleSpinSVR
from sklearn_triplespin._kernel_machines.basis import BasisChoice
from sklearn_triplespin._kernel_machines.intercept import Staircase
from sklearn_triplespin._kernel_machines.plan import Basis
from sklearn_triplespin._kernel_machines.task import Route

from .routes import fit_by

rng = np.random.default_rng(0)
X = rng.normal(size=(160, 3))
NUMBERS = np.sin(2 * X[:, 0]) + X[:, 1] + 0.3 * rng.standard_t(2, size=160)
WEIGHTS = rng.integers(4, size=160) * rng.uniform(0.5, 1.5, 160)
THREE = np.digitize(NUMBERS, [-0.5, 0.8])
PRIMAL, DUAL = (Route.NEWTON, Route.QUASI_NEWTON), (Route.DIRECT, Route.BLOCKS)
WAYS = [
    *((Basis.KERNEL, route) for route in DUAL),
    *((Basis.FEATURES, route) for route in DUAL + PRIMAL),
    *((Basis.INDUCING_POINTS, route) for route in PRIMAL),
    (Basis.COLUMNS, Route.NEWTON),
]
every_way = pytest.mark.parametrize(("basis", "route"), WAYS, ids=lambda member: member.name)


def fit(kind, basis, route, rows, y, weights, **options):
    """Our model, and rows and a kernel on which libsvm has the same problem."""
    kernel = "linear" if basis is Basis.COLUMNS else "rbf"
    model = kind(kernel=kernel, gamma=0.3, tol=1e-5, max_iter=1000, random_state=0, **options)
    fit_by(route, model, rows, y, weights, choice=BasisChoice(basis, "", 30))
    Z = X
    if basis is Basis.FEATURES:
        Z = TripleSpinRandomFeatures(gamma=0.3, n_components=30, random_state=0).fit_transform(X)
    elif basis is Basis.INDUCING_POINTS:
        centres = sp.csr_array(model._model.operator.centres).toarray()
        Z = Nystroem(gamma=0.3, n_components=len(centres)).fit(centres).transform(X)
    shared = {"kernel": "rbf" if basis is Basis.KERNEL else "linear", "gamma": 0.3, "tol": 1e-9}
    return model, Z, shared


def in_chunks(X):
    return pytest.importorskip("dask.array").from_array(X, (80, 3))


@every_way
@pytest.mark.parametrize(("C", "epsilon"), [(1e-3, 0.1), (1.0, 0.0), (3.0, 0.5)])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.pairwise
def test_the_tube_gives_svr(basis, route, C, epsilon, form):
    ours, Z, shared = fit(
        TripleSpinSVR, basis, route, form(X), NUMBERS, WEIGHTS, C=C, epsilon=epsilon
    )
    expected = SVR(C=C, epsilon=epsilon, **shared).fit(Z, NUMBERS, WEIGHTS).predict(Z)
    assert_allclose(ours.predict(X), expected, atol=1e-3 * expected.std())


@every_way
@pytest.mark.parametrize("y", [THREE, THREE == 2], ids=["three", "two"])
@pytest.mark.parametrize("C", [0.05, 2.0])
@pytest.mark.pairwise
def test_the_hinge_gives_svc_for_each_class(basis, route, y, C):
    options = {"C": C, "loss": "hinge", "class_weight": {1: 2.0}}
    ours, Z, shared = fit(TripleSpinKernelClassifier, basis, route, X, y, WEIGHTS, **options)
    kept, weights = WEIGHTS > 0, WEIGHTS * (1 + (y == 1))
    expected = [
        SVC(C=C, **shared).fit(Z[kept], y[kept] == label, weights[kept]).decision_function(Z)
        for label in ([0, 1, 2] if y is THREE else [1])
    ]
    assert_allclose(ours.decision_function(X), np.squeeze(expected).T, atol=1e-3)


@every_way
@pytest.mark.parametrize(("C", "epsilon"), [(1e-3, 0.1), (1.0, 1e3)])
def test_an_intercept_that_no_row_fixes_is_the_middle_one(basis, route, C, epsilon):
    y = NUMBERS + 50 * (np.arange(len(X)) % 2)  # half of the rows lie on each side of a gap
    ours, Z, shared = fit(TripleSpinSVR, basis, route, X, y, None, C=C, epsilon=epsilon)
    expected = SVR(C=C, epsilon=epsilon, **shared).fit(Z, y).predict(Z)
    assert_allclose(ours.predict(X), expected, atol=1e-5)


@pytest.mark.parametrize(
    "basis", [Basis.KERNEL, Basis.FEATURES, Basis.INDUCING_POINTS, Basis.COLUMNS]
)
def test_in_chunks(basis):
    route = Route.DIRECT if basis is Basis.KERNEL else Route.NEWTON
    ours, Z, shared = fit(TripleSpinSVR, basis, route, in_chunks(X), NUMBERS, WEIGHTS, C=0.3)
    theirs = SVR(C=0.3, **shared).fit(Z, NUMBERS, WEIGHTS)
    assert_allclose(ours.predict(X), theirs.predict(Z), atol=1e-3)
    if basis is Basis.KERNEL:
        assert_allclose(ours.support_vectors_, X[ours.support_], rtol=0)


def test_a_long_staircase_keeps_its_lowest_point_when_cut():
    places = np.random.default_rng(0).normal(size=30000)
    cut = Staircase(places, np.ones(30000), 15000.0).near(0.1)
    assert len(cut.places) < 10000
    assert cut.lowest() == np.median(places)
