import numpy as np
import pytest
from scipy.linalg import hadamard

from sklearn_triplespin._backend import current_backend
from sklearn_triplespin._backend.cell_arrays import Frame, Geometry
from sklearn_triplespin._structured.orthogonal import OrthogonalMatrix


def dense(matrix):
    frame = Frame(Geometry.EUCLIDEAN, np.zeros(matrix.width), 1.0, matrix.diagonals(), matrix.width)
    return current_backend().rotate(np.eye(matrix.width), frame)


def test_a_power_of_two_is_hd3_hd2_hd1(backend):
    matrix = OrthogonalMatrix.draw(128, np.random.RandomState(0))
    first, second, third = (hadamard(128) * diagonal for diagonal in matrix.diagonals())
    np.testing.assert_allclose(dense(matrix), (third @ second @ first).T, atol=1e-6)


@pytest.mark.parametrize("n_features", [1, 65, 112, 384, 500, 784])
def test_any_width_is_orthogonal_and_spreads_each_feature(backend, n_features):
    matrix = OrthogonalMatrix.draw(n_features, np.random.RandomState(0))
    assert matrix.width < max(n_features + 16, 65)
    P = dense(matrix)
    np.testing.assert_allclose(P @ P.T, np.eye(matrix.width), atol=1e-5)
    assert np.mean(P**4) * matrix.width**2 == pytest.approx(3, abs=0.3)  # as a Gaussian's
    matrix.invert(P)
    np.testing.assert_allclose(P, np.eye(matrix.width), atol=1e-5)
