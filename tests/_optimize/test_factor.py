"""Inverses of Gram matrices against NumPy's."""

import numpy as np
import pytest

from sklearn_triplespin._optimize import factor


@pytest.mark.parametrize("rank", [200, 600])
@pytest.mark.parametrize("rows", [(), (1,), (3,)])
def test_a_large_gram_matrix_is_inverted_in_place(rank, rows):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rank, 300))
    A /= np.linalg.norm(A, axis=0)
    b = rng.standard_normal((*rows, rank)) @ A
    solve = factor.invert(factor.add_gram(A), 0.0).solve
    np.testing.assert_allclose(solve(b), b @ np.linalg.pinv(A.T @ A, 1e-10), atol=1e-8)
