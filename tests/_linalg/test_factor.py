"""Factors, inverses and conjugate gradients against NumPy's."""

import numpy as np
import pytest

from sklearn_triplespin._linalg.conjugate_gradients import conjugate_gradients
from sklearn_triplespin._linalg.factor import (
    LowRank,
    cholesky,
    pivoted_cholesky,
    regularised_cholesky,
    solve_without_copy,
)
from sklearn_triplespin._linalg.products import add_gram
from sklearn_triplespin._optimize.problem import invert

A = np.random.default_rng(0).standard_normal((40, 30))
GRAM = A.T @ A


@pytest.mark.parametrize("rank", [200, 600])
@pytest.mark.parametrize("rows", [(), (1,), (3,)])
def test_a_large_gram_matrix_is_inverted_in_place(rank, rows):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((rank, 300))
    A /= np.linalg.norm(A, axis=0)
    b = rng.standard_normal((*rows, rank)) @ A
    solve = invert(add_gram(A), 0.0).solve
    np.testing.assert_allclose(solve(b), b @ np.linalg.pinv(A.T @ A, 1e-10), atol=1e-8)


@pytest.mark.parametrize("B", [A[0], A[:1], A[:3]])
def test_a_factor_solves_and_gives_its_determinant(B):
    factor = regularised_cholesky(GRAM, np.arange(30.0))
    matrix = GRAM + np.diag(np.arange(30.0))
    np.testing.assert_allclose(factor.solve(B) @ matrix, B, atol=1e-10)
    np.testing.assert_allclose(factor.half_solve(B) @ np.linalg.cholesky(matrix).T, B, atol=1e-10)
    assert factor.log_determinant() == pytest.approx(np.linalg.slogdet(matrix)[1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_singular_matrix_has_a_factor_only_with_a_ridge(dtype):
    singular = (A @ A.T).astype(dtype)
    assert cholesky(singular, overwrite=False) is None
    lower = np.tril(regularised_cholesky(singular, np.zeros(40)).lower)
    np.testing.assert_allclose(lower @ lower.T, singular, atol=1e5 * np.finfo(dtype).eps)


@pytest.mark.parametrize("ridge", [0.0, 2.0])
def test_a_solve_without_a_copy_restores_the_matrix(ridge):
    singular = np.tile(A @ A.T, (8, 8))
    matrix, B = singular.copy(), singular[:2].copy()
    solved = solve_without_copy(matrix, np.full(320, ridge), B)
    np.testing.assert_allclose(solved @ singular + ridge * solved, B, atol=1e-8)
    np.testing.assert_array_equal(matrix, singular)


def test_pivoting_finds_the_rank():
    factor, rows = pivoted_cholesky(A @ A.T, least=1e-8)
    root = factor.half_solve(A @ A[rows].T)
    assert len(rows) == 30
    np.testing.assert_allclose(root @ root.T, A @ A.T, atol=1e-9)
    np.testing.assert_allclose(factor.inverse() @ np.tril(factor.lower), np.eye(30), atol=1e-9)
    assert pivoted_cholesky(A @ A.T, least=1e8)[1].size == 0


def test_a_low_rank_factor_inverts_on_the_range():
    kept = LowRank.of(A @ A.T, share=1e-12)
    root, projector = kept.inverse_root(0.5), A @ np.linalg.pinv(A)
    expected = projector @ np.linalg.inv(A @ A.T + 0.5 * np.eye(40))
    np.testing.assert_allclose(root @ root.T, expected, atol=1e-10)
    assert kept.null_space.shape == (40, 10)


def test_conjugate_gradients_solve_each_right_side_at_its_own_pace():
    # The first is solved by one step, and the second by none.
    B = np.vstack([np.linalg.eigh(GRAM)[1][:, 0], np.zeros(30), 1e-9 * A[0], 1e9 * A[1]])
    found = conjugate_gradients(lambda V: (V @ GRAM, V @ A.T), np.copy, B, 1e-12, limit=100)
    expected = np.linalg.solve(GRAM, B.T).T
    np.testing.assert_allclose(found.x, expected, rtol=1e-7)
    np.testing.assert_allclose(found.image, expected @ A.T, rtol=1e-7)
    assert found.n_products < 60
