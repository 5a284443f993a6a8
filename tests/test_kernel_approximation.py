import pickle

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from sklearn.datasets import load_digits, load_iris, make_moons
from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics.pairwise import laplacian_kernel, rbf_kernel
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

from benchmarks.accuracy import gram_error
from benchmarks.measure import peak_bytes
from sklearn_triplespin import TripleSpinRandomFeatures as Features
from sklearn_triplespin._structured import STRUCTURES

structures = pytest.mark.parametrize("structure", STRUCTURES)


@structures
@pytest.mark.parametrize("d", [1, 2, 3, 64, 65])
def test_converges_to_the_kernel(structure, d):
    distances = np.array([0, 0.3, 1, 2, 25, 35.6, 71, 1000])
    X = distances[:, None] * np.eye(1, d)
    Z = Features(n_components=200000, structure=structure, random_state=0).fit_transform(X)
    # The far points would be at 0.03 and more, were the entries on a lattice.
    np.testing.assert_allclose(Z @ Z[0], np.exp(-(distances**2)), atol=0.012)


@structures
@pytest.mark.parametrize("width", [1, 7, 100])
def test_any_width_is_exact_and_unbiased(structure, width):
    X = np.random.default_rng(0).random((2, 100)) * [[0], [1]] / 6
    model = Features(n_components=width, structure=structure, random_state=np.random.RandomState(0))
    maps = np.array([model.fit_transform(X) for _ in range(600)])
    assert maps.shape == (600, 2, width)
    grams = maps @ maps.transpose(0, 2, 1)
    if width % 2 == 0:
        np.testing.assert_allclose(grams[:, [0, 1], [0, 1]], 1, rtol=1e-12)
    error = np.abs(grams.mean(0) - rbf_kernel(X, gamma=1))
    assert (error <= 3.5 * grams.std(0) / np.sqrt(600) + 1e-12).all()


LINE = np.random.default_rng(0).standard_normal((60, 1))


@pytest.mark.parametrize(
    ("X", "gamma", "share"),
    [
        (LINE, 1, 0.9),
        (LINE, 1e4, 1),
        (make_moons(60, random_state=0)[0], 1, 0.9),
        (load_iris().data[::3], 0.06, 0.9),
        (np.eye(64), 1, 1),
        (load_digits().data[:60], 4e-4, 0.7),
    ],
)
def test_gram_error_is_below_rbf_samplers(X, gamma, share):
    K = rbf_kernel(X, gamma=gamma)
    ours, theirs = (
        gram_error(kind(gamma=gamma, n_components=4096), X, K, seeds=40)
        for kind in (Features, RBFSampler)
    )
    assert ours < share * theirs


def test_half_the_gram_error_on_uspst(data_file):
    X = scipy.io.loadmat(data_file("uspst.mat"))["X"]
    gamma = 1 / (2 * 9.4338**2)
    K = rbf_kernel(X, gamma=gamma)
    ours, theirs = (
        gram_error(kind(gamma=gamma, n_components=512), X, K, seeds=6)
        for kind in (Features, RBFSampler)
    )
    assert ours < 0.5 * theirs


def test_gamma_scale():
    X = np.random.default_rng(0).poisson(0.7, (5000, 30)).astype(float)
    model = Features(gamma="scale", random_state=0)
    expected = model.fit_transform(X)
    assert model.gamma_ == pytest.approx(1 / (30 * X.var()))
    halves = sp.csr_array(X / 2)
    doubled = sp.csr_array(
        (halves.data.repeat(2), halves.indices.repeat(2), halves.indptr * 2), shape=X.shape
    )
    for form in 10 * X, 1e-100 * X, sp.csr_array(X), doubled, np.asfortranarray(X):
        np.testing.assert_allclose(model.fit_transform(form), expected, atol=1e-12)
    for form in X + 1e9, sp.csr_array(X + 1e9), (X + 1e4).astype(np.float32):
        assert model.fit(form).gamma_ == pytest.approx(1 / (30 * X.var()), rel=1e-7)
    single = model.fit_transform((X * 1e30).astype(np.float32))
    np.testing.assert_allclose(single, expected, atol=1e-5)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("value", [0, 0.1, -1e300])
@pytest.mark.pairwise
def test_gamma_scale_is_one_on_constant_data(form, value):
    assert Features(gamma="scale").fit(form(np.full((9000, 7), float(value)))).gamma_ == 1


@pytest.mark.parametrize("size", [1e-200, 1e200])
def test_gamma_scale_out_of_range_is_an_error(size):
    with pytest.raises(ValueError, match="Rescale X"):
        Features(gamma="scale").fit(size * np.eye(3))


@pytest.mark.parametrize("kernel", ["rbf", "exponential", "laplacian"])
@pytest.mark.parametrize(("d", "density"), [(1, 1), (50, 1), (5000, 0.004)])
def test_gamma_scale_is_free_of_units_and_spreads_the_kernel(kernel, d, density):
    X = sp.random_array((60, d), density=density, random_state=0).toarray()
    model = Features(kernel=kernel, gamma="scale", random_state=0)
    expected = model.fit_transform(X)
    assert 0.1 < np.median(model.exact_kernel(X)) < 0.5
    for form in 1e3 * X, sp.csr_array(1e-30 * X), np.asfortranarray(X):
        np.testing.assert_allclose(model.fit_transform(form), expected, atol=1e-7)
    assert model.fit(np.full((3, d), 0.1)).gamma_ == 1


@pytest.mark.parametrize("kernel", ["exponential", "laplacian"])
def test_gamma_scale_on_chunks(kernel):
    X = np.random.default_rng(0).poisson(np.arange(50)[:, None], (50, 4)).astype(float)
    chunks = pytest.importorskip("dask.array").from_array(X, (7, 4))
    spread = {"exponential": 2 * X.std(), "laplacian": 4 * np.abs(X - X.mean()).mean()}[kernel]
    assert Features(kernel=kernel, gamma="scale").fit(chunks).gamma_ == pytest.approx(1 / spread)


@pytest.mark.parametrize("gamma", ["auto", None])
@pytest.mark.parametrize(
    ("kernel", "exact"), [("rbf", rbf_kernel), ("laplacian", laplacian_kernel)]
)
def test_gamma_auto_is_the_default_of_the_pairwise_kernels(gamma, kernel, exact):
    X = load_iris().data[::10]
    model = Features(kernel=kernel, gamma=gamma, n_components=20000, random_state=0)
    Z = model.fit_transform(X)
    np.testing.assert_allclose(Z @ Z.T, exact(X), atol=0.03)


@pytest.mark.parametrize("gamma", ["scale", 0, 1, np.float32(0.3), np.int64(2)])
@pytest.mark.parametrize("form", [np.array, np.int8, np.bool_, sp.coo_matrix, np.ndarray.tolist])
def test_rbf_samplers_parameters(gamma, form):
    X = form(np.random.default_rng(0).poisson(0.5, (8, 3)))
    peer = RBFSampler(gamma=gamma, n_components=np.int32(20000), random_state=0)
    ours, theirs = (m.fit_transform(X) for m in (Features(**peer.get_params()), peer))
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    np.testing.assert_allclose(ours @ ours.T, theirs @ theirs.T, atol=0.04)


def test_gamma_zero_is_the_constant_kernel():
    Z = Features(gamma=0).fit_transform(np.eye(3))
    np.testing.assert_allclose(Z @ Z.T, 1)


@pytest.mark.parametrize("d", [2, 300])
def test_unscaled_data(backend, d):
    X = np.random.default_rng(0).standard_normal((20, d)) / np.sqrt(d)
    model = Features(n_components=512, random_state=0).fit(X)
    near, far = model.transform(X), model.transform(X + 1e8)
    np.testing.assert_allclose(far @ far.T, near @ near.T, atol=1e-5)
    huge = model.transform((X * 1e30).astype(np.float32))
    np.testing.assert_allclose(np.linalg.norm(huge, axis=1), 1, rtol=1e-5)
    with pytest.raises(ValueError, match="too large"):
        model.transform(np.full((1, d), 3e38, np.float32))


@pytest.mark.parametrize(
    "form",
    [np.float32, np.uint8, lambda X: np.float32(X)[:, ::-1], lambda X: sp.csr_array(np.float32(X))],
)
def test_scratch_does_not_grow_with_the_rows(path, form):
    X = form(np.random.default_rng(0).random((20000, 400), np.float32) < 0.1)
    model = Features(gamma="scale", n_components=128, n_jobs=1)
    assert peak_bytes(lambda: model.fit(X))[0] < 5e6
    peak, Z = peak_bytes(lambda: model.transform(X))
    assert peak - Z.nbytes < 5e6


@pytest.mark.parametrize(
    ("dtype", "size"),
    [
        ("f4", 1e7),
        ("f4", 1e9),
        ("f4", 1e15),
        ("f8", 1e16),
        ("f4", 1e30),
        ("f8", 1e18),
        ("f8", 1e200),
    ],
)
def test_far_points_stay_apart_at_any_size(backend, dtype, size):
    X = (np.random.default_rng(0).random((30, 5)) * size).astype(dtype)
    Z = Features(n_components=4097, random_state=0).fit_transform(X)
    np.testing.assert_allclose(Z @ Z.T, np.eye(30), atol=0.07)


def test_a_huge_row_does_not_change_its_neighbours(isa):
    X = np.random.default_rng(0).random((500, 4), np.float32) * 100
    model = Features(n_components=16).fit(X)
    expected = model.transform(X)
    X[::50] *= 1e7
    others = np.arange(500) % 50 > 0
    np.testing.assert_array_equal(model.transform(X)[others], expected[others])


def test_the_model_is_small():
    assert len(pickle.dumps(Features(n_components=8192).fit(np.ones((1, 4096))))) < 2**15


def test_grid_search_in_parallel():
    X, y = load_digits(return_X_y=True)
    model = make_pipeline(
        Features(gamma="scale", n_components=256, random_state=0), RidgeClassifier(0.1)
    )
    structure, block_rows = (f"triplespinrandomfeatures__{p}" for p in ("structure", "block_rows"))
    blocked = [name for name in STRUCTURES if name != "gaussian"]
    grid = [{structure: blocked, block_rows: [None, 1, 0.25]}, {structure: ["gaussian"]}]
    serial, parallel = (
        GridSearchCV(model, grid, cv=2, n_jobs=n_jobs, error_score="raise")
        .fit(X[:600], y[:600])
        .cv_results_["mean_test_score"]
        for n_jobs in (1, 2)
    )
    np.testing.assert_array_equal(serial, parallel)
    model.steps[0] = "peer", RBFSampler(gamma="scale", n_components=256, random_state=0)
    assert serial.mean() > cross_val_score(model, X[:600], y[:600], cv=2).mean() - 0.02
