"""The matrix core against dense matrices."""

import gc
import multiprocessing
import os
import pickle
import threading
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from sklearn_triplespin import TripleSpinProjection, TripleSpinRandomFeatures
from sklearn_triplespin._backend import Activation, Readout
from sklearn_triplespin._structured import STRUCTURES, Projector, StructuredMatrix, routes, strided
from sklearn_triplespin._utils.arrays import NotFiniteError
from tests.formulas import assert_close, dense, times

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


WIDE = 2**14 - 5


def words(n_rows, dtype=float, seed=0, per_row=6, vocabulary=WIDE):
    rng = np.random.default_rng(seed)
    indices = WIDE - 1 - rng.integers(vocabulary, size=n_rows * per_row, dtype=np.int32)
    indptr = np.arange(n_rows + 1, dtype=np.int32) * per_row
    return sp.csr_array((rng.random(len(indices), dtype), indices, indptr), (n_rows, WIDE))


def project(matrix, X, feature_scales=None):
    out = np.empty((X.shape[0], matrix.n_rows), X.dtype)
    return Projector(matrix, X.dtype, None, feature_scales).forward(X, out, 2)


def assert_projects(matrix, X, feature_scales=None):
    """Compares a few rows, since the formula is slow."""
    rows = X[[0, -1]].toarray() * (1 if feature_scales is None else feature_scales)
    if matrix.structure in STRUCTURES[2:6]:  # their formulas build whole blocks
        expected = np.empty((2, matrix.n_rows))
        Projector(matrix, FLOATS[1]).forward_by_transforms(rows, expected, 1)
    else:
        expected = times(matrix, rows.T).T
    assert_close(project(matrix, X, feature_scales)[[0, -1]], expected, factor=2)


@pytest.mark.parametrize("structure", ["hadamard", "hankel", "gaussian"])
@pytest.mark.parametrize(("dtype", "limit"), [(FLOATS[0], ""), (FLOATS[1], "1")], ids=str)
def test_later_sparse_batches_match_the_formula(path, structure, dtype, limit, monkeypatch):
    monkeypatch.setenv("TRIPLESPIN_CACHE_MIB", limit)
    matrix = draw(structure, 70, WIDE, ripple=True)
    scales = np.random.default_rng(0).uniform(0.5, 2, WIDE)
    # Under 1 MiB, these add to the table, hit it, fill it, and overflow it.
    for n_rows, seed in (2, 0), (250, 1), (2, 2), (250, 1), (260, 3), (270, 4), (700, 5), (2, 0):
        assert_projects(matrix, words(n_rows, dtype, seed), scales if seed % 2 else None)


@floats
@pytest.mark.parametrize(
    ("structure", "k", "block_rows"), [("hadamard", 22, None), ("hadamard_gaussian", 140, 65)]
)
def test_all_kept_columns_are_the_matrix(backend, structure, dtype, k, block_rows):
    matrix = draw(structure, k, WIDE, block_rows)
    project(matrix, words(1, dtype))
    identity = sp.eye(WIDE, dtype=dtype, format="csr")
    assert_close(project(matrix, identity), Projector(matrix, FLOATS[1]).toarray().T, factor=2)


@floats
@pytest.mark.parametrize("width", [1, 2, 7, 8, 15])
def test_many_fortran_rows_give_what_c_rows_do(backend, dtype, width):
    X = np.random.default_rng(0).standard_normal((203, 5)).astype(dtype)
    offsets = np.linspace(0, 1, len(X))
    for readout in Readout(), Readout(1.0, Activation.FOURIER, 2, 0.3, offsets):
        matrix = draw("hadamard", readout.activation.n_rows(width), 5)
        projector = Projector(matrix, dtype, readout)
        expected = next(by_each_route(projector, X, width))
        for out in by_each_route(projector, np.asfortranarray(X), width):
            assert_close(out, expected)
        bad = np.asfortranarray(X)
        bad[-1, -1] = np.nan
        with pytest.raises(NotFiniteError):
            projector.forward_by_tiles(bad, np.empty((len(X), width), dtype), 1)


def held_bytes():
    gc.collect()
    return tracemalloc.get_traced_memory()[0]


@pytest.mark.parametrize("structure", ["hadamard", "gaussian"])
@pytest.mark.parametrize("estimator", [TripleSpinRandomFeatures, TripleSpinProjection])
@pytest.mark.parametrize("limit", [0, 3, 100])
def test_a_model_keeps_columns_within_the_limit_and_saves_none(
    estimator, structure, limit, monkeypatch, tmp_path
):
    monkeypatch.setenv("TRIPLESPIN_CACHE_MIB", str(limit))
    X, slack = words(600, vocabulary=2000), 2**19
    fitted = estimator(n_components=128, structure=structure, random_state=0).fit(X)
    joblib.dump(fitted, tmp_path / "model")
    saved, expected = pickle.dumps(fitted), fitted.transform(X)
    fitted.transform(X)
    assert pickle.dumps(fitted) == saved
    for model in [pickle.loads(saved)], [joblib.load(tmp_path / "model", mmap_mode="r")]:
        tracemalloc.start()
        try:
            for _ in range(3):
                assert_close(model[0].transform(X), expected)
            held = held_bytes()
            model.clear()
            assert held_bytes() < slack
        finally:
            tracemalloc.stop()
        assert held < limit * 2**20 + slack
        if limit == 100 or structure == "hadamard":
            assert (held > slack) == (limit > 0)


@pytest.mark.parametrize("structure", ["hadamard", "gaussian"])
def test_dense_input_keeps_no_matrix_alive(path, structure):
    matrix = draw(structure, 2, 4)
    project(matrix, np.ones((20000, 4), np.float32))
    stored = weakref.ref(matrix.gaussians), weakref.ref(matrix.signs)
    del matrix
    gc.collect()
    assert [array() for array in stored] == [None, None]


def test_a_bad_cache_limit_is_refused(monkeypatch):
    monkeypatch.setenv("TRIPLESPIN_CACHE_MIB", "1GB")
    with pytest.raises(ValueError, match="whole number of MiB"):
        project(draw("hadamard", 70, WIDE), words(2))


@pytest.mark.parametrize("limit", ["", "2"])
def test_threads_may_share_a_matrix(limit, monkeypatch):
    monkeypatch.setenv("TRIPLESPIN_CACHE_MIB", limit)
    matrix = draw("hadamard", 70, WIDE)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda seed: assert_projects(matrix, words(260, seed=seed)), range(16)))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_forked_while_columns_are_made_does_not_hang(monkeypatch):
    matrix, X = draw("hadamard", 70, WIDE), words(600)
    building, forked, fill = threading.Event(), threading.Event(), strided.fill_columns

    def slow_fill(*arguments):
        if not building.is_set():
            building.set()
            forked.wait(30)
        fill(*arguments)

    monkeypatch.setattr(strided, "fill_columns", slow_fill)
    child = multiprocessing.get_context("fork").Process(target=assert_projects, args=(matrix, X))
    parent = threading.Thread(target=project, args=(matrix, X))
    parent.start()
    assert building.wait(30)
    child.start()
    forked.set()
    parent.join()
    child.join(30)
    child.kill()
    assert child.exitcode == 0
