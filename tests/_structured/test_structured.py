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
from sklearn_triplespin._backend import Activation, OutputMap
from sklearn_triplespin._structured import STRUCTURES, Projector, cache
from sklearn_triplespin._structured.routes import PartLimits
from sklearn_triplespin._utils.arrays import NotFiniteError
from tests._structured.helpers import FLOATS, by_each_route, draw, floats
from tests.formulas import assert_close, dense, times

CONVOLUTIONS = "circulant", "skew_circulant", "toeplitz", "hankel"
structures = pytest.mark.parametrize("structure", STRUCTURES)


def by_transforms(projector, X, out):
    projector.routes[0].forward(X, projector.output_map.epilogue(out), 1)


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
        by_transforms(Projector(matrix, dtype), X, out)
        assert_close(out, times(matrix, X.T).T)


@floats
@pytest.mark.parametrize("structure", CONVOLUTIONS)
def test_long_convolutions_agree_with_the_adjoint(backend, structure, dtype):
    d, rng = 2**14 - 5, np.random.default_rng(0)
    projector = Projector(draw(structure, 20000, d), dtype)
    X, out = rng.standard_normal((1, d)).astype(dtype), np.empty((1, 20000), dtype)
    by_transforms(projector, X, out)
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
def test_fourier_output_map(backend, structure, width, d, block_rows, n_samples, dtype):
    k, rng = (width + 1) // 2, np.random.default_rng(0)
    matrix = draw(structure, k, d, block_rows and max(block_rows, k // 20))
    X = (rng.standard_normal((n_samples, d)) / np.sqrt(d)).astype(dtype)
    scales = rng.uniform(0.5, 1.5, k)
    angles = times(matrix, X.T).T * scales
    pairs = angles[:, : width // 2]
    odd = angles[:, width // 2 :] + 0.7
    expected = 3 * np.hstack([np.cos(pairs), np.sin(pairs), np.cos(odd)])
    projector = Projector(matrix, dtype, OutputMap(scales, Activation.FOURIER, 3, 0.7))
    for form in X, sp.csr_array(X):
        for out in by_each_route(projector, form, width):
            np.testing.assert_allclose(out, expected, atol=400 * np.finfo(dtype).eps)


def in_parts(matrix, dtype, output_map=None, **options):
    """A projector whose every route has been seen to divide the matrix."""
    projector = Projector(matrix, dtype, output_map, limits=PartLimits(1, 1e-9), **options)
    epilogue = projector.output_map.epilogue(np.empty((1, matrix.n_rows), dtype))
    for route in projector.routes:
        assert len(list(route.passes(epilogue))) > 1
    return projector


@structures
def test_contractions_with_a_matrix_in_parts(path, structure):
    rng, matrix = np.random.default_rng(0), draw(structure, 751, 100)
    projector = in_parts(matrix, FLOATS[1], OutputMap(0.1, Activation.FOURIER))
    X, W, R = rng.standard_normal((9, 100)), rng.random((2, 1501)), rng.random((2, 9))
    angles = 0.1 * X @ dense(matrix).T
    Z = np.hstack([np.cos(angles[:, :-1]), np.sin(angles[:, :-1]), np.cos(angles[:, -1:])])
    for add, V, expected in (projector.add_times, W, W @ Z.T), (projector.add_adjoint, R, R @ Z):
        out = np.zeros(expected.shape)
        add(X, V, out, 1)
        np.testing.assert_allclose(out, expected, atol=1e-11)


@structures
@pytest.mark.parametrize(("p", "block_rows"), [(128, None), (1, 2), (37, None), (50, 7)])
def test_vertices_of_polytopes_that_arrive_in_parts(backend, structure, p, block_rows):
    count = 6 if p > 1 else 70
    matrix = draw(structure, count * p, 70, block_rows, ripple=True)
    projector = in_parts(matrix, FLOATS[0], OutputMap(1.0, Activation.VERTEX), ordered=True)
    X = np.random.default_rng(0).standard_normal((20, 70)).astype(np.float32)
    Y = (X @ dense(matrix).T).reshape(20, count, p)
    out = projector.forward(X, np.empty((20, 2 * count), np.float32), 1)
    np.testing.assert_array_equal(out.view(np.uint32)[:, 1::2], np.dstack([Y, -Y]).argmax(axis=2))


@structures
def test_many_tiles_and_pieces_give_the_same_matrix(path, structure):
    for d in 2, 90:
        matrix = draw(structure, 101, d, 13)
        A, projector = dense(matrix), in_parts(matrix, FLOATS[1])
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
            projector = Projector(matrix, dtype, OutputMap(1.0, activation))
            X = np.ones((9, 70), dtype)
            X[7, 69] = bad
            for form in X, X[7:8], sp.csr_array(X):
                epilogue = projector.output_map.epilogue(np.empty((form.shape[0], width), dtype))
                for route in projector.routes:
                    with pytest.raises(NotFiniteError):
                        route.forward(form, epilogue, 1)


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


def project(projector, X):
    return projector.forward(X, np.empty((X.shape[0], projector.matrix.n_rows), X.dtype), 2)


def assert_projects(projector, X, feature_scales=1):
    """Compares a few rows, since the formula is slow."""
    matrix, rows = projector.matrix, X[[0, -1]].toarray() * feature_scales
    if matrix.structure in CONVOLUTIONS:  # their formulas build whole blocks
        expected = np.empty((2, matrix.n_rows))
        by_transforms(Projector(matrix, FLOATS[1]), rows, expected)
    else:
        expected = times(matrix, rows.T).T
    assert_close(project(projector, X)[[0, -1]], expected, factor=2)


@pytest.mark.parametrize("structure", ["hadamard", "hankel", "gaussian"])
@pytest.mark.parametrize(("dtype", "limit"), [(FLOATS[0], ""), (FLOATS[1], "1")], ids=str)
def test_later_sparse_batches_match_the_formula(path, structure, dtype, limit, monkeypatch):
    monkeypatch.setenv("TRIPLESPIN_CACHE_MIB", limit)
    matrix = draw(structure, 70, WIDE, ripple=True)
    scales = np.random.default_rng(0).uniform(0.5, 2, WIDE)
    plain, scaled = Projector(matrix, dtype), Projector(matrix, dtype, None, scales)
    # Under 1 MiB, these add to the table, hit it, fill it, and overflow it.
    for n_rows, seed in (2, 0), (250, 1), (2, 2), (250, 1), (260, 3), (270, 4), (700, 5), (2, 0):
        assert_projects(plain, words(n_rows, dtype, seed))
        if seed < 3:
            assert_projects(scaled, words(n_rows, dtype, seed), scales)


@floats
@pytest.mark.parametrize(
    ("structure", "k", "block_rows"), [("hadamard", 22, None), ("hadamard_gaussian", 140, 65)]
)
def test_all_kept_columns_are_the_matrix(backend, structure, dtype, k, block_rows):
    matrix = draw(structure, k, WIDE, block_rows)
    projector = Projector(matrix, dtype)
    projector.prepare(words(100, dtype), 2)
    identity = sp.eye(WIDE, dtype=dtype, format="csr")
    assert_close(project(projector, identity), Projector(matrix, FLOATS[1]).toarray().T, factor=2)


@floats
@pytest.mark.parametrize("width", [1, 2, 7, 8, 15])
def test_many_fortran_rows_give_what_c_rows_do(backend, dtype, width):
    X = np.random.default_rng(0).standard_normal((203, 5)).astype(dtype)
    offsets = np.linspace(0, 1, len(X))
    for output_map in OutputMap(), OutputMap(1.0, Activation.FOURIER, 2, 0.3, offsets):
        matrix = draw("hadamard", output_map.activation.n_rows(width), 5)
        projector = Projector(matrix, dtype, output_map)
        expected = next(by_each_route(projector, X, width))
        for out in by_each_route(projector, np.asfortranarray(X), width):
            assert_close(out, expected)
        bad = np.asfortranarray(X)
        bad[-1, -1] = np.nan
        with pytest.raises(NotFiniteError):
            projector.routes[-1].forward(bad, projector.output_map.epilogue(expected), 1)


@floats
@pytest.mark.parametrize(("d", "k"), [(1, 1), (4, 2), (16, 3)])
def test_very_many_narrow_rows_give_what_few_do(backend, dtype, d, k):
    matrix, X = draw("gaussian", k, d), np.random.default_rng(0).random((2**14 + 5, d), dtype)
    scales = np.arange(1.0, k + 1)
    projector = Projector(matrix, dtype, OutputMap(scales))
    for out in by_each_route(projector, X, k):
        assert_close(out, X @ dense(matrix).T * scales)
    for row in 0, -1:
        bad = X.copy()
        bad[row, -1] = np.inf
        with pytest.raises(NotFiniteError):
            projector.forward(bad, np.empty((len(X), k), dtype), 1)


@floats
@pytest.mark.parametrize("k", [3, 130])
def test_every_feature_of_a_long_row_counts(backend, dtype, k):
    matrix, X = (
        draw("gaussian", k, 9001),
        np.random.default_rng(0).standard_normal((5, 9001), dtype),
    )
    for out in by_each_route(Projector(matrix, dtype), X, k):
        assert_close(out, X @ dense(matrix).T)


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
    project(Projector(matrix, FLOATS[0]), np.ones((20000, 4), np.float32))
    stored = weakref.ref(matrix.gaussians), weakref.ref(matrix.signs)
    del matrix
    gc.collect()
    assert [array() for array in stored] == [None, None]


@pytest.mark.parametrize(
    ("temporary", "prepared_rows", "calls", "keeps"),
    [(False, 200, 0, True), (False, 1, 1, False), (False, 1, 2, True), (True, 200, 3, False)],
)
def test_columns_are_kept_after_a_large_fit_or_a_second_call(
    path, temporary, prepared_rows, calls, keeps
):
    projector = Projector(draw("hadamard", 200, WIDE), FLOATS[1], temporary=temporary)
    tracemalloc.start()
    try:
        projector.prepare(words(prepared_rows), 1)
        for _ in range(calls):
            project(projector, words(2))
        assert (held_bytes() > 200 * WIDE * 8) == keeps
    finally:
        tracemalloc.stop()


def test_no_memory_for_columns_is_no_error(monkeypatch):
    def fail(*arguments):
        raise MemoryError

    monkeypatch.setattr(cache, "fill_strided", fail)
    projector = Projector(draw("hadamard", 70, WIDE), FLOATS[1])
    projector.prepare(words(600), 1)
    for n_rows in 2, 2, 600:
        assert_projects(projector, words(n_rows))


def test_offsets_and_gains_hold_for_one_call(path):
    rng, matrix = np.random.default_rng(0), draw("hadamard", 70, 40)
    projector = Projector(matrix, FLOATS[1], OutputMap(1.0, Activation.FOURIER))
    X, (offsets, gains) = rng.random((3000, 40)), rng.uniform(-9, 9, (2, 3000))
    for arguments, shift, gain in ((offsets, gains), offsets[:, None], gains[:, None]), ((), 0, 1):
        angles = X @ dense(matrix).T + shift
        for form in X, sp.csr_array(X):
            out = projector.forward(form, np.empty((3000, 140)), 2, *arguments)
            assert_close(out, gain * np.hstack([np.cos(angles), np.sin(angles)]), factor=10)
    with pytest.raises(NotFiniteError):
        projector.forward(X, out, 1, gains=gains * np.inf)


def test_a_bad_cache_limit_is_refused(monkeypatch):
    monkeypatch.setenv("TRIPLESPIN_CACHE_MIB", "1GB")
    with pytest.raises(ValueError, match="whole number of MiB"):
        project(Projector(draw("hadamard", 70, WIDE), FLOATS[1]), words(2))


@pytest.mark.parametrize("limit", ["", "2"])
def test_threads_may_share_a_projector(limit, monkeypatch):
    monkeypatch.setenv("TRIPLESPIN_CACHE_MIB", limit)
    projector = Projector(draw("hadamard", 70, WIDE), FLOATS[1])
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda seed: assert_projects(projector, words(260, seed=seed)), range(16)))


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_forked_while_columns_are_made_does_not_hang(monkeypatch):
    projector, X = Projector(draw("hadamard", 70, WIDE), FLOATS[1]), words(600)
    project(projector, words(1))
    building, forked, fill = threading.Event(), threading.Event(), cache.fill_strided

    def slow_fill(*arguments):
        if not building.is_set():
            building.set()
            forked.wait(30)
        fill(*arguments)

    monkeypatch.setattr(cache, "fill_strided", slow_fill)
    child = multiprocessing.get_context("fork").Process(target=assert_projects, args=(projector, X))
    parent = threading.Thread(target=project, args=(projector, X))
    parent.start()
    assert building.wait(30)
    child.start()
    forked.set()
    parent.join()
    child.join(30)
    child.kill()
    assert child.exitcode == 0
