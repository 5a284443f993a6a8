import itertools
import math
import pickle
import pickletools

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.stats
from scipy.sparse.linalg import aslinearoperator
from sklearn.base import clone

from benchmarks.measure import peak_bytes
from sklearn_triplespin import FactorizedProjection, TripleSpinProjection
from sklearn_triplespin._factorized.distributions import BOUNDED, DISTRIBUTIONS
from sklearn_triplespin._factorized.matrix import FactorizedMatrix
from sklearn_triplespin.random_projection import MatrixOperator
from tests.saved import FOLDER

distributions = pytest.mark.parametrize("distribution", DISTRIBUTIONS)


def random_factor(d, p, **options):
    model = FactorizedProjection(n_components=d, random_state=0, **options)
    return model.fit_transform(sp.eye(p, format="csr")).T * np.sqrt(d)


@distributions
def test_entries_follow_the_distribution(distribution):
    R = random_factor(200, 1000, distribution=distribution, density=0.2)
    assert abs(R.mean()) < 0.008
    assert R.var() == pytest.approx(1, abs=0.015)
    assert np.abs(R @ R.T / 1000 - np.eye(200)).max() < 0.3
    if distribution == "gaussian":
        assert scipy.stats.kstest(R.ravel(), "norm").pvalue > 0.01
    elif distribution == "sphere":
        np.testing.assert_allclose(np.sum(R**2, axis=0), 200)
    elif distribution in BOUNDED:
        np.testing.assert_allclose(np.abs(R[R != 0]), 5**0.5 if distribution == "sparse" else 1)


@distributions
@pytest.mark.parametrize("form", [np.asarray, sp.csc_array, aslinearoperator])
@pytest.mark.parametrize("tile", [50, 2**20])
def test_the_matrix_is_the_product_of_its_factors(distribution, form, tile):
    rng = np.random.default_rng(0)
    M, U = (
        rng.standard_normal((7, 12)),
        rng.standard_normal((5, 40)) * (rng.random((5, 40)) < 0.2),
    )
    A = M @ random_factor(12, 40, distribution=distribution) / np.linalg.norm(M)
    model = FactorizedProjection(form(M), distribution=distribution, random_state=0).fit(U)
    model._factors = FactorizedMatrix(model._factors.to_state(), tile_entries=tile)
    assert model.stable_rank_ == pytest.approx((np.linalg.norm(M) / np.linalg.norm(M, 2)) ** 2)
    for given in U, sp.csr_array(U), sp.csr_array(U.shape):
        np.testing.assert_allclose(model.transform(given), given @ A.T, atol=1e-12)
    np.testing.assert_allclose(model.as_linear_operator() @ np.eye(40), A, atol=1e-12)
    np.testing.assert_allclose(model.as_linear_operator().T @ np.eye(7), A.T, atol=1e-12)


@pytest.mark.parametrize("distribution", BOUNDED)
@pytest.mark.parametrize(("p", "order"), [(9, 2), (9, 3), (9, 8), (4, 4)])
def test_products_of_columns(distribution, p, order):
    R = random_factor(70, p, distribution=distribution)
    expected = [R[:, list(s)].prod(axis=1) for s in itertools.combinations(range(p), order)]
    products = random_factor(70, math.comb(p, order), distribution=distribution, order=order)
    np.testing.assert_allclose(products.T, expected)


def test_half_a_trillion_products_are_never_stored():
    n = math.comb(10**6, 2)
    U = sp.csr_array(([1.0, 1.0], [0, n - 1], [0, 1, 2]), (2, n))
    model = FactorizedProjection(distribution="limited_independence", order=2, independence=8)
    peak, Y = peak_bytes(lambda: model.fit_transform(U))
    np.testing.assert_allclose(np.abs(Y), 0.1)
    assert peak < 5e7
    assert len(pickle.dumps(model)) < 1000


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mixing": np.zeros((3, 3))}, "mixing is all zero"),
        ({"mixing": np.eye(3), "n_components": 4}, "3 rows of mixing"),
        ({"order": 2}, "bounded"),
        ({"order": 2, "distribution": "rademacher"}, "15 for 6 columns"),
    ],
)
def test_mismatches_are_explained(options, message):
    with pytest.raises(ValueError, match=message):
        FactorizedProjection(**options).fit(np.ones((1, 11)))


projections = pytest.mark.parametrize(
    "projection",
    [
        TripleSpinProjection(4, random_state=0),
        TripleSpinProjection(1, random_state=0),
        FactorizedProjection(sp.csr_array(np.eye(4, 5) + 1), random_state=0),
        FactorizedProjection(n_components=4, distribution="triplespin", random_state=0),
    ],
)


def assert_saved_by_public_names(model):
    skops = pytest.importorskip("skops.io")
    pickled, saved = pickle.dumps(model), skops.dumps(model)
    names = [s for _, s, _ in pickletools.genops(pickled) if isinstance(s, str)]
    untrusted = skops.get_untrusted_types(data=saved)
    private = "sklearn_triplespin._", "scipy.sparse.linalg._"
    assert not [name for name in names + untrusted if name.startswith(private)]
    return pickle.loads(pickled), skops.loads(saved, trusted=untrusted)


@projections
@pytest.mark.parametrize("transposed", [False, True])
def test_an_operator_as_mixing_is_cloned_and_saved(projection, transposed):
    M, X = projection.fit_transform(np.eye(9)).T, np.random.default_rng(0).random((3, 20))
    A = projection.as_linear_operator()
    assert isinstance(A, MatrixOperator)
    A, M = (A.T, M.T) if transposed else (A, M)
    expected = FactorizedProjection(M, random_state=0).fit_transform(X)
    model = FactorizedProjection(A, random_state=0)
    for unfitted in clone(model), *assert_saved_by_public_names(model):
        np.testing.assert_allclose(unfitted.fit_transform(X), expected)
    for fitted in assert_saved_by_public_names(model.fit(X)):
        np.testing.assert_allclose(fitted.transform(X), expected)


@projections
@pytest.mark.filterwarnings("ignore:Calling `r?matvec` on 'column vectors'")
def test_an_operator_acts_as_scipys_own(projection):
    dense = projection.fit_transform(np.eye(9)).T
    ours, rng = projection.as_linear_operator(), np.random.default_rng(0)
    for A, M in (ours, dense), (ours.T, dense.T), (ours.H.T, dense), (2 * ours.H, 2 * dense.T):
        m, n = M.shape
        x, y, X, Y = (rng.random(shape) for shape in (n, m, (n, 3), (m, 3)))
        pairs = [
            (A @ x, M @ x),
            (y @ A, y @ M),
            (A.rmatvec(y), y @ M),
            (A @ X[:, :1], M @ X[:, :1]),
            (A @ X[:, :0], M @ X[:, :0]),
            (A @ (X + 2j * X), M @ (X + 2j * X)),
            (A @ sp.csr_array(X), M @ X),
            (A.rmatmat(Y), M.T @ Y),
        ]
        if np.lib.NumpyVersion(scipy.__version__) >= "1.18.0":
            X, Y = rng.random((2, 5, n, 3)), rng.random((2, 3, m))
            pairs += [
                (A @ X, M @ X),
                (Y @ A, Y @ M),
                (A.rmatvec(Y), Y @ M),
                (A.matvec(X[..., 0]), X[..., 0] @ M.T),
                (A.rmatmat(Y.mT), M.T @ Y.mT),
            ]
        for actual, expected in pairs:
            np.testing.assert_allclose(actual, expected, atol=1e-12, strict=True)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_operators_pickled_by_the_first_release_open():
    X, cases = pickle.loads((FOLDER / "operators-1.pickle").read_bytes())
    for model, mixing, expected in cases:
        np.testing.assert_allclose(model.mixing @ np.eye(mixing.shape[1]), mixing)
        np.testing.assert_allclose(model.mixing.T @ np.eye(len(mixing)), mixing.T)
        for version in model, clone(model).fit(X), *assert_saved_by_public_names(model):
            np.testing.assert_allclose(version.transform(X), expected)
