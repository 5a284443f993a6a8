"""The matrix core against dense matrices."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from sklearn_triplespin._structured import (
    STRUCTURES,
    Activation,
    NotFiniteError,
    Projector,
    Readout,
    StructuredMatrix,
    routes,
)

from .formulas import assert_close, dense, times

FLOATS = [np.dtype(np.float32), np.dtype(np.float64)]
floats = pytest.mark.parametrize("dtype", FLOATS, ids=str)
structures = pytest.mark.parametrize("structure", STRUCTURES)


def draw(structure, n_rows, n_features, block_rows=None, ripple=False, seed=0):
    rng = np.random.RandomState(seed)
    return StructuredMatrix.draw(structure, n_rows, n_features, block_rows, rng, ripple=ripple)


def by_each_route(projector, X, width):
    """Outputs, each written between guard columns that must stay untouched."""
    methods = [projector.forward_by_tiles]
    if projector.matrix.structure != "gaussian":
        methods.append(projector.forward_by_transforms)
    for method in methods:
        for guard in 0, 1:
            out = np.full((X.shape[0], width + 2 * guard), 7, projector.dtype)
            method(X, out[:, guard : guard + width], 1)
            assert (out[:, :guard] == 7).all()
            assert (out[:, guard + width :] == 7).all()
            yield out[:, guard : guard + width]


@structures
@floats
def test_products_match_the_formula(backend, structure, dtype):
    rng = np.random.default_rng(0)
    shapes = [(1, 1, None), (200, 3, None), (64, 64, None), (7, 65, 1), (300, 100, 37),
              (20, 256, None), (1100, 300, None), (130, 600, 0.1)]  # fmt: skip
    for k, d, block_rows in shapes:
        matrix = draw(structure, k, d, block_rows, ripple=k % 200 == 100)
        A, projector = dense(matrix), Projector(matrix, dtype)
        X = rng.standard_normal((19, d)).astype(dtype)
        X[X < -0.5] = 0
        for form in X, np.asfortranarray(X), sp.csr_array(X):
            for out in by_each_route(projector, form, k):
                assert_close(out, X @ A.T)
        assert_close(projector.toarray(), A)
        for n_samples in 1, 300:  # by transforms, and by tiles where those are cheaper
            Y = rng.standard_normal((n_samples, k)).astype(dtype)
            assert_close(projector.adjoint(Y, 1), Y @ A)


@floats
@pytest.mark.parametrize("power", range(6, 19))
def test_every_block_size(backend, dtype, power):
    n = 2**power
    X = np.random.default_rng(0).standard_normal((2, n - 3)).astype(dtype)
    for structure, k in ("hadamard", n + n // 8), ("hadamard_gaussian", n // 2 + 1):
        matrix = draw(structure, k, n - 3, ripple=True)
        out = np.empty((2, k), dtype)
        Projector(matrix, dtype).forward_by_transforms(X, out, 1)
        assert_close(out, times(matrix, X.T).T)


@floats
@pytest.mark.parametrize("structure", STRUCTURES[2:6])
def test_long_convolutions_agree_with_the_adjoint(backend, structure, dtype):
    d, rng = 2**14 - 5, np.random.default_rng(0)
    projector = Projector(draw(structure, 20000, d), dtype)
    X, out = rng.standard_normal((1, d)).astype(dtype), np.empty((1, 20000), dtype)
    projector.forward_by_transforms(X, out, 1)
    picked = rng.choice(20000, 30, replace=False)
    rows = projector.adjoint(sp.eye(20000, format="csr")[picked], 1)
    assert_close(out[0, picked], rows.astype(float) @ X[0], factor=2)


@given(
    structure=st.sampled_from(STRUCTURES),
    width=st.integers(1, 70) | st.integers(1, 1200),
    d=st.integers(1, 140),
    block_rows=st.none() | st.integers(1, 64),
    n_samples=st.integers(1, 200),
    dtype=st.sampled_from(FLOATS),
)
@settings(max_examples=40)
def test_fourier_readout(backend, structure, width, d, block_rows, n_samples, dtype):
    k, rng = (width + 1) // 2, np.random.default_rng(0)
    matrix = draw(structure, k, d, block_rows and max(block_rows, k // 20))
    X = (rng.standard_normal((n_samples, d)) / np.sqrt(d)).astype(dtype)
    scales = rng.uniform(0.5, 1.5, k)
    angles = times(matrix, X.T).T * scales
    pairs = angles[:, : width // 2]
    odd = angles[:, width // 2 :] + 0.7
    expected = 3 * np.hstack([np.cos(pairs), np.sin(pairs), np.cos(odd)])
    projector = Projector(matrix, dtype, Readout(scales, Activation.FOURIER, 3, 0.7))
    for form in X, sp.csr_array(X):
        for out in by_each_route(projector, form, width):
            np.testing.assert_allclose(out, expected, atol=400 * np.finfo(dtype).eps)


@structures
def test_many_tiles_and_pieces_give_the_same_matrix(path, structure, monkeypatch):
    monkeypatch.setattr(routes, "_TILE_BYTES", 1)
    monkeypatch.setattr(routes, "LONGEST_CHUNK", 1e-9)
    for d in 2, 90:
        matrix = draw(structure, 101, d, 13)
        A, projector = dense(matrix), Projector(matrix, FLOATS[1])
        X = np.random.default_rng(0).standard_normal((5, d))
        for out in by_each_route(projector, X, 101):
            assert_close(out, X @ A.T)
        assert_close(projector.adjoint(X @ A.T, 1), X @ A.T @ A)


@structures
@pytest.mark.parametrize("n_entries", [0, 1, 40])
def test_input_with_mostly_empty_columns(path, structure, n_entries):
    matrix = draw(structure, 70, 500)
    X = sp.random(6, 500, n_entries / 3000, "csr", random_state=0)
    for out in by_each_route(Projector(matrix, FLOATS[1]), X, 70):
        assert_close(out, X @ dense(matrix).T)


@floats
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("activation", [f for f in Activation if f is not Activation.VERTEX])
def test_every_route_reports_what_is_not_finite(backend, dtype, bad, activation):
    for structure in "hadamard", "hankel":
        for width in 1, 2, 7, 150:
            matrix = draw(structure, activation.n_rows(width), 70)
            projector = Projector(matrix, dtype, Readout(1.0, activation))
            X = np.ones((9, 70), dtype)
            X[7, 69] = bad
            for form in X, sp.csr_array(X):
                for route in (projector.forward_by_tiles, projector.forward_by_transforms):
                    with pytest.raises(NotFiniteError):
                        route(form, np.empty((9, width), dtype), 1)


@pytest.mark.parametrize(
    ("shape", "block_rows", "density", "tiles"),
    [
        ((10000, 4, 1024), None, 1, True),
        ((10000, 1024, 512), 1, 1, True),
        ((10000, 100000, 512), None, 1e-4, True),
        ((10000, 1024, 2048), None, 1, False),
        ((1, 100000, 512), None, 1e-4, False),
    ],
)
def test_the_cheaper_route_is_taken(path, shape, block_rows, density, tiles):
    n, d, k = shape
    X = np.broadcast_to(0.0, (n, d))
    if density < 1:
        X = sp.random(n, d, density, "csr", random_state=np.random.default_rng(0))
    assert Projector(draw("hadamard", k, d, block_rows), FLOATS[1])._prefers_tiles(X) == tiles


@structures
def test_entries_have_mean_zero_and_variance_one(structure):
    entries = np.array(
        [Projector(draw(structure, 640, 64, seed=s), FLOATS[1]).toarray() for s in range(40)]
    )
    assert abs(entries.mean()) < 0.005
    assert abs(entries.var() - 1) < 0.03


def test_hadamard_rows_are_orthogonal():
    A = Projector(draw("hadamard", 128, 128), FLOATS[1]).toarray()
    np.testing.assert_array_equal(A @ A.T, 128 * np.eye(128))


@pytest.mark.parametrize(
    ("block_rows", "kept"), [(None, 128), (1, 1), (1.0, 128), (0.25, 32), (1e-9, 1)]
)
def test_block_rows_counts_or_shares(block_rows, kept):
    matrix = draw("hadamard", 256, 100, block_rows)
    assert (matrix.block_rows, len(matrix.signs)) == (kept, 256 // kept)
