"""The contract of an Operator. A new one is an entry in OPERATORS."""

import pickle
from functools import partial
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern, RationalQuadratic

from sklearn_triplespin import TripleSpinRandomFeatures
from sklearn_triplespin._features import FeatureMap
from sklearn_triplespin._kernel_machines.inducing import InducingPoints
from sklearn_triplespin._kernels.exact import exact_kernel
from sklearn_triplespin._kernels.operator import Operator
from sklearn_triplespin._kernels.parse import Kernel
from sklearn_triplespin._linalg.factor import Factor
from sklearn_triplespin._utils.arrays import FLOAT32, FLOAT64, NotFiniteError
from sklearn_triplespin.kernels import Mahalanobis, Pointwise, SpectralMixture, Warped


class Case(NamedTuple):
    """An operator, some rows, and their dense matrix and kernel from elsewhere."""

    operator: Operator
    X: np.ndarray
    Z: np.ndarray
    K: np.ndarray


def rows(n_rows, width, seed):
    """Exact in float32. Only the first columns are not zero."""
    X = np.zeros((n_rows, width))
    X[:, :5] = np.random.default_rng(seed).integers(-8, 9, (n_rows, 5)) / 8
    return X


def features(kernel):
    X = rows(37, 5, seed=0)
    model = TripleSpinRandomFeatures(kernel=kernel, n_components=101, random_state=0)
    Z = model.fit_transform(X)
    return Case(FeatureMap.from_state(model.__getstate__()), X, Z, Z @ Z.T)


def exact(kernel, n_rows=37, n_centres=23, width=5, offsets=(), form=np.asarray):
    X, centres = rows(n_rows, width, seed=0), rows(n_centres, width, seed=1)
    for Y in X, centres:
        Y[: len(offsets), 0] += offsets
    operator = exact_kernel(Kernel(kernel, 1.0, width), form(centres)).operator(form(centres))
    return Case(operator, X, kernel(X, centres), kernel(X))


def sparse_products():
    X, centres = rows(37, 3000, seed=0), sp.csr_array(rows(23, 3000, seed=1))
    operator = exact_kernel(Kernel("linear", 1.0, 3000), centres).operator(centres)
    return Case(operator, X, X @ centres.T, X @ X.T)


def inducing_points():
    X, kernel = rows(37, 5, seed=0), RBF(2.0)
    exact_points = exact(kernel)
    root = np.linalg.cholesky(kernel(rows(23, 5, seed=1)))
    Z = np.linalg.solve(root, exact_points.Z.T).T
    return Case(InducingPoints(exact_points.operator, Factor(root)), X, Z, Z @ Z.T)


def mapped(kernel, offset=0):
    knots, components = np.tile([-1, 0, 1], (5, 1)), np.eye(6, 5) + np.eye(6, 5, -1)
    return Warped(Mahalanobis(kernel, components), knots, np.exp(knots) + offset)


OPERATORS = {
    "features": partial(features, "rbf"),
    "features of a sum": partial(features, RBF() * Matern([1, 2, 3, 4, 5]) + DotProduct()),
    "features of a mixture": partial(features, SpectralMixture([1, 2], [0, 3], [1, 2])),
    "features of a function": partial(features, Pointwise(np.tanh)),
    "features of mapped rows": partial(features, mapped(RBF() + SpectralMixture(means=1)) + RBF()),
    "features of far mapped rows": partial(features, mapped(RBF() + 1, offset=1e3)),
    "mapped rows": partial(exact, mapped(Matern(nu=0.5) + RBF(), offset=1e3) + 1),
    "mapped and plain rows": partial(exact, mapped(RBF()) + RBF()),
    "Gaussian": partial(exact, 3 * RBF(2.0)),
    "Gaussian with far centres": partial(exact, RBF(), offsets=(30, 30, 1e4, 1e4)),
    "Gaussian of wide sparse rows": partial(exact, RBF(), width=3000, form=sp.csr_array),
    "fused": partial(exact, Matern() * RBF(3.0) + DotProduct() ** 2),
    "fused with a cusp and far centres": partial(
        exact, Matern(nu=0.5) + RationalQuadratic(2, 3), n_centres=150, offsets=(1e4, 1e4)
    ),
    "many fused tiles": partial(exact, Matern(), n_rows=300, n_centres=1100),
    "inducing points": inducing_points,
    "products of wide sparse rows": sparse_products,
    "tiles": partial(exact, Matern(nu=3.5) + DotProduct()),
    "many tiles": partial(exact, Matern(nu=3.5), n_rows=300, n_centres=600),
}
floats = pytest.mark.parametrize("dtype", [FLOAT32, FLOAT64])
forms = pytest.mark.parametrize("form", [np.asarray, sp.csr_array])


@pytest.fixture(params=OPERATORS)
def case(request, path):
    return OPERATORS[request.param]()


def vectors(length, dtype):
    V = np.random.default_rng(length).standard_normal((3, length), dtype)
    V.flags.writeable = False
    return V


def assert_close(found, expected, dtype):
    assert found.dtype == dtype
    tolerance = 3e-5 if dtype == FLOAT32 else 3e-11
    np.testing.assert_allclose(found, expected, 0, tolerance * np.abs(expected).max())


@floats
@forms
def test_each_method_against_the_dense_matrix(case, dtype, form):
    operator, X, Z = case.operator, form(case.X.astype(dtype)), case.Z
    assert operator.width == Z.shape[1]
    W, R, out = vectors(operator.width, dtype), vectors(len(Z), dtype), np.empty(Z.shape, dtype)
    assert_close(operator.times(X, W, 2), W @ Z.T, dtype)
    assert_close(operator.adjoint(X, R, 2), R @ Z, dtype)
    assert operator.write(X, out, 2) is out
    assert_close(out, Z, dtype)
    gram = operator.gram(X, dtype, 2)
    assert_close(gram, case.K, dtype)
    assert gram.flags.c_contiguous
    np.testing.assert_array_equal(gram, gram.T)
    assert_close(operator.diagonal(X), case.K.diagonal(), FLOAT64)


@floats
def test_the_adjoint_of_vectors_that_are_mostly_zero(case, dtype):
    R = vectors(len(case.X), dtype).copy()
    R[np.abs(R) < 1.3] = R[1] = 0
    assert_close(case.operator.adjoint(case.X.astype(dtype), R, 2), R @ case.Z, dtype)


@floats
@forms
def test_the_adjoint_passes_the_dot_test(case, dtype, form):
    """The vectors decide the float type, whatever that of X."""
    operator, X = case.operator, form(case.X)
    W, R = vectors(operator.width, dtype), vectors(X.shape[0], dtype)
    assert_close(operator.times(X, W, 1) @ R.T, W @ operator.adjoint(X, R, 1).T, dtype)


def test_a_used_operator_can_go_to_another_process(case):
    W = vectors(case.operator.width, FLOAT64)
    expected = case.operator.times(case.X, W, 1)
    copy = pickle.loads(pickle.dumps(case.operator))
    np.testing.assert_array_equal(copy.times(case.X, W, 1), expected)


@forms
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_rows_that_are_not_finite(case, form, bad):
    case.X[17, 2] = bad
    operator, X = case.operator, form(case.X)
    for call in (
        partial(operator.times, X, vectors(operator.width, FLOAT64), 1),
        partial(operator.adjoint, X, vectors(X.shape[0], FLOAT64), 1),
        partial(operator.write, X, np.empty(case.Z.shape), 1),
        partial(operator.gram, X, FLOAT64, 1),
        partial(operator.diagonal, X),
    ):
        with pytest.raises(NotFiniteError):
            call()
