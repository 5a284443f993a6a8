import pickle
import re

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import pdist
from sklearn.exceptions import DataDimensionalityWarning
from sklearn.random_projection import GaussianRandomProjection
from sklearn.utils import estimator_html_repr

from benchmarks.measure import peak_bytes
from sklearn_triplespin import TripleSpinProjection as Projection
from sklearn_triplespin._structured import STRUCTURES, StructuredMatrix, pinv
from tests.formulas import assert_close, dense

structures = pytest.mark.parametrize("structure", STRUCTURES)
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.DataDimensionalityWarning")


def normal(*shape):
    return np.random.default_rng(0).standard_normal(shape)


@structures
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_all_views_of_the_matrix_agree(path, structure, dtype):
    X = normal(9, 100).astype(dtype)
    model = Projection(30, structure=structure, block_rows=20).fit(X)
    A = dense(StructuredMatrix.from_state(model.__getstate__()["_matrix"])) / np.sqrt(30)
    Y, operator = (model.transform(X), pickle.loads(pickle.dumps(model.as_linear_operator())))
    assert Y.dtype == model.components_.dtype == operator.dtype == dtype
    assert_close(model.components_, A)
    assert_close(Y, X @ A.T)
    assert_close(operator @ X.T, A @ X.T)
    assert_close(operator @ X[0], A @ X[0])
    assert_close(operator.T @ Y.T, A.T @ Y.T)
    assert_close(operator.rmatvec(Y[0]), A.T @ Y[0])
    assert_close(operator @ (X[0] + 1j * X[1]), A @ (X[0] + 1j * X[1]))


@structures
@pytest.mark.parametrize("store", [False, True])
@pytest.mark.parametrize(
    ("d", "k"), [(8, 4), (5, 3), (5, 8), (1, 1), (64, 10), (64, 64), (64, 100), (64, 128), (99, 99)]
)
@pytest.mark.pairwise
def test_inverse_transform_is_the_pseudo_inverse(structure, store, d, k):
    model = Projection(k, structure=structure, compute_inverse_components=store, random_state=0)
    inverse, Y = np.linalg.pinv(model.fit(normal(2, d)).components_), normal(4, k)
    for form in Y, sp.csr_array(Y):
        assert_close(model.inverse_transform(form), Y @ inverse.T, factor=1e4)
    assert model.inverse_transform(Y.astype(np.float32)).dtype == np.float32
    assert hasattr(model, "inverse_components_") == store
    if store:
        assert_close(model.inverse_components_, inverse, factor=1e4)
        model.set_params(compute_inverse_components=False).fit(normal(2, d))
        assert not hasattr(model, "inverse_components_")


@structures
@pytest.mark.parametrize(("d", "k"), [(200, 90), (90, 200), (128, 100), (128, 170), (99, 99)])
@pytest.mark.parametrize("route", ["gram", "lsqr"])
@pytest.mark.pairwise
def test_each_route_to_the_inverse(structure, d, k, route):
    model, Y = Projection(k, structure=structure, random_state=0).fit(normal(2, d)), normal(2, k)
    found = pinv.apply_pinv(model._matrix.matrix, Y, np.empty((2, d)), 1, route)
    assert_close(found * k**0.5, Y @ np.linalg.pinv(model.components_).T, factor=1e5)


@pytest.mark.parametrize(
    ("k", "d", "route"), [(50, 128, "transpose"), (50, 100, "gram"), (10**5, 10**6, "lsqr")]
)
def test_the_plan_of_the_inverse(k, d, route):
    matrix = StructuredMatrix.draw("hadamard", k, d, None, np.random.RandomState(0))
    assert pinv.plan_pinv(matrix) == route


def test_the_inverse_of_a_singular_matrix_saved_by_an_earlier_release():
    state = Projection(33, random_state=3).fit(np.eye(33)).__getstate__()
    state["_matrix"]["ripple"] = False
    model = Projection()
    model.__setstate__(state)
    assert np.linalg.matrix_rank(model.components_) < 33
    expected = np.linalg.pinv(model.components_, 1e-10).T
    np.testing.assert_allclose(model.inverse_transform(np.eye(33)), expected, atol=1e-9)


def test_inverse_transform_refuses_bad_input():
    model = Projection(3).fit(normal(2, 5))
    with pytest.raises(ValueError, match="expecting the 3 columns"):
        model.inverse_transform(normal(2, 5))
    with pytest.raises(ValueError, match="NaN"):
        model.inverse_transform([[0, 1, np.nan]])


@structures
@pytest.mark.parametrize(
    "X", [normal(40, 300), np.eye(40, 300), np.eye(64), normal(40, 300) * (normal(40, 300) > 2)]
)
def test_distances_are_kept_as_by_a_gaussian_matrix(structure, X):
    k, exact = 32, pdist(X, "sqeuclidean")
    ratios = np.array(
        [
            pdist(
                Projection(k, structure=structure, random_state=s).fit_transform(X), "sqeuclidean"
            )
            / exact
            for s in range(150)
        ]
    )
    assert ratios.mean() == pytest.approx(1, abs=0.04)
    # A Gaussian matrix gives chi-squared ratios. The convolutions and Dg draw only n
    # numbers a block, whose length adds a variance of the order of 1 / n.
    n = 64 if X.shape[1] == 64 else 512
    slack = 0 if structure in ("hadamard", "gaussian") else 4 / n
    assert np.mean((ratios - 1) ** 2) < 1.05 * (2 / k + slack)


def test_automatic_width_and_names():
    X = normal(10, 3000)
    model = Projection().set_output(transform="pandas")
    frame = model.fit_transform(X)
    assert model.n_components_ == GaussianRandomProjection().fit(X).n_components_
    assert list(frame.columns) == list(model.get_feature_names_out())
    assert frame.columns[-1] == f"triplespinprojection{model.n_components_ - 1}"


@pytest.mark.parametrize("eps", [0.1, 1e-300])
def test_too_small_an_eps_names_the_least_that_works(eps):
    X = normal(100, 500)
    with pytest.raises(ValueError, match="n_features=500") as error:
        Projection(eps=eps).fit(X)
    enough = float(re.search(r"Use eps=([\d.]+)", str(error.value))[1])
    assert Projection(eps=enough).fit(X).n_components_ <= 500
    with pytest.raises(ValueError, match="Use eps"):
        Projection(eps=enough - 0.001).fit(X)


def test_automatic_width_can_be_impossible():
    with pytest.raises(ValueError, match="No eps"):
        Projection().fit(normal(100, 5))
    with pytest.raises(ValueError, match="n_samples=1"):
        Projection().fit(normal(1, 5))


def test_widening_warns():
    with pytest.warns(DataDimensionalityWarning):
        Projection(6).fit(normal(2, 5))


@pytest.mark.parametrize("d", [2**20, 10**6])
def test_a_wide_model_builds_no_dense_matrix(d):
    def use():
        model = Projection(1024).fit(sp.csr_array((3, d)))
        repr(model), estimator_html_repr(model)
        assert not model.transform(sp.csr_array((3, d))).any()
        return pickle.dumps(model)

    peak, saved = peak_bytes(use)
    assert peak < 2**27
    assert len(saved) < 2**19


def test_dense_forms_have_a_limit():
    X = sp.csr_array((1, 2**23))
    with pytest.raises(ValueError, match="as_linear_operator"):
        _ = Projection(1024).fit(X).components_
    with pytest.raises(ValueError, match="compute_inverse_components"):
        Projection(1024, compute_inverse_components=True).fit(X)


@pytest.mark.parametrize("structure", ["hadamard", "toeplitz"])
def test_values_near_the_float32_limit(backend, structure):
    X = normal(2, 2000)
    model = Projection(500, structure=structure, random_state=0).fit(X)
    assert_close(model.transform((X * 1e34).astype(np.float32)), model.transform(X) * 1e34)
    with pytest.raises(ValueError, match="too large"):
        model.transform(np.full((1, 2000), 3e38, np.float32))


@pytest.mark.parametrize(
    "options",
    [{}, {"eps": 0.5}, {"n_components": np.int64(7), "eps": 3, "compute_inverse_components": True}],
)
def test_the_arguments_of_gaussian_random_projection(options):
    X = np.random.default_rng(0).random((3, 1000))
    theirs = GaussianRandomProjection(random_state=np.random.RandomState(0), **options)
    for ours in Projection(**theirs.get_params()), Projection().set_params(**theirs.get_params()):
        assert ours.fit_transform(X).shape == theirs.fit_transform(X).shape
        assert hasattr(ours, "inverse_components_") == hasattr(theirs, "inverse_components_")
