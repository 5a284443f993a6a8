"""Products with features that are never stored, against the stored features."""

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, DotProduct, Matern

from sklearn_triplespin._features import FeatureMap
from sklearn_triplespin._structured import STRUCTURES
from sklearn_triplespin.kernel_approximation import TripleSpinRandomFeatures
from sklearn_triplespin.kernels import ArcCosine, Pointwise

KERNELS = {
    "rbf": "rbf",
    "laplacian": "laplacian",
    "sum": RBF(3.0) + ConstantKernel(2.0) + DotProduct(0.0),
    "product": RBF(5.0) * Matern(4.0),
    "ramp": ArcCosine(1),
    "pointwise": Pointwise(np.tanh),
}
FORMS = {
    "C": np.ascontiguousarray,
    "F": np.asfortranarray,
    "strided": lambda X: np.repeat(X, 2, axis=1)[:, ::2],
    "float32": lambda X: X.astype(np.float32),
    "csr": sp.csr_array,
}


def draw(X, **parameters):
    model = TripleSpinRandomFeatures(random_state=0, **parameters).fit(X)
    return FeatureMap.from_state(model.__getstate__()), model.transform(X)


def check(features, Z, X, n_vectors, dtype):
    rng = np.random.default_rng(1)
    W, R = (rng.standard_normal((n_vectors, n), dtype) for n in Z.shape[::-1])
    W.flags.writeable = R.flags.writeable = False
    tolerance = 1e-4 if dtype == np.float32 else 1e-11
    for product, V, expected in (features.times, W, W @ Z.T), (features.adjoint, R, R @ Z):
        found = product(X, V, 1)
        assert found.dtype == dtype
        # A single sum may cancel by chance. Its rounding error does not shrink with it.
        np.testing.assert_allclose(
            found, expected, 0, tolerance * np.abs(expected).max(initial=0.1)
        )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("structure", STRUCTURES)
@pytest.mark.parametrize("width", [1, 37, 2049, 4500])
@pytest.mark.parametrize("n_vectors", [1, 2, 3, 4, 10, 12, 25])
@pytest.mark.parametrize("shape", [(1, 70), (29, 3), (53, 130)])
@pytest.mark.pairwise
def test_every_structure_and_shape(backend, dtype, structure, width, n_vectors, shape):
    X = np.random.default_rng(0).standard_normal(shape)
    check(*draw(X, n_components=width, structure=structure, gamma=0.1), X, n_vectors, dtype)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.pairwise
def test_every_kernel_and_input(path, kernel, form):
    X = np.random.default_rng(0).integers(-2, 3, (31, 20)) / 4
    check(*draw(X, n_components=301, kernel=KERNELS[kernel]), FORMS[form](X), 3, np.float64)


def test_wide_sparse_rows(path):
    X = sp.random(20, 5000, 0.002, "csr", random_state=0)
    check(*draw(X, n_components=100), X, 2, np.float64)


@pytest.mark.parametrize(("structure", "width"), [("toeplitz", 2**21 + 1), ("gaussian", 3001)])
def test_a_matrix_too_large_to_prepare_at_once(path, structure, width):
    X = np.random.default_rng(0).standard_normal((2, 3000))
    check(*draw(X, n_components=width, structure=structure, gamma=1e-3), X, 2, np.float64)


def test_threads_change_no_digit(path):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((301, 100), np.float32)
    features, Z = draw(X, n_components=9001)
    for product, n in zip((features.adjoint, features.times), Z.shape, strict=True):
        V = rng.standard_normal((7, n), np.float32)
        np.testing.assert_array_equal(product(X, V, 1), product(X, V, 3))
