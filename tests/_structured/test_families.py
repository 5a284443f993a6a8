"""A family that defines only its products works everywhere."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from sklearn_triplespin._structured import Projector, families, matrix
from tests._structured.helpers import by_each_route, draw, floats
from tests.formulas import assert_close


class TwoHadamards(families.Family):
    """sqrt(n) H diag(gaussians) H D1."""

    n_signs = 1

    def n_gaussians(self, n):
        return n

    def forward(self, backend, A, signs, factor):
        backend.hadamard(A, signs[:, 0])
        A *= factor * A.shape[2] ** 0.5
        backend.hadamard(A, None)
        return A

    def adjoint(self, backend, A, signs, factor):
        backend.hadamard(A, None)
        A *= factor * A.shape[2] ** 0.5
        backend.hadamard(A, None)
        backend.flip(A, signs[:, 0])
        return A


@floats
@pytest.mark.parametrize("block_rows", [None, 1, 50])
def test_a_new_family_needs_no_native_code(backend, dtype, block_rows, monkeypatch):
    monkeypatch.setitem(families.FAMILIES, "new", TwoHadamards())
    monkeypatch.setattr(matrix, "STRUCTURES", ("new",))
    drawn, H = draw("new", 200, 100, block_rows), scipy.linalg.hadamard(128)
    signs = (-1.0) ** np.unpackbits(drawn.signs[:, 0], axis=1, bitorder="little")
    blocks = (H * drawn.gaussians[:, None].astype(float)) @ H * signs[:, None] / 128**0.5
    A = blocks[:, : drawn.block_rows, :100].reshape(-1, 100)[:200]
    projector = Projector(drawn, dtype)
    X = np.random.default_rng(0).standard_normal((7, 100)).astype(dtype)
    for form in X, np.asfortranarray(X), sp.csr_array(X):
        for out in by_each_route(projector, form, 200):
            assert_close(out, X @ A.T)
    assert_close(projector.adjoint(out, 1), out @ A)
    assert_close(projector.toarray(), A)
