"""Mahalanobis and Warped, against scikit-learn's kernels on rows that plain NumPy has mapped."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.interpolate import interp1d
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as gp
from sklearn.kernel_ridge import KernelRidge

from sklearn_triplespin import (
    TripleSpinKernelClassifier,
    TripleSpinKernelRidge,
    TripleSpinRandomFeatures,
)
from sklearn_triplespin._kernel_machines.basis import BasisChoice
from sklearn_triplespin._kernel_machines.plan import Basis
from sklearn_triplespin._kernel_machines.task import Route
from sklearn_triplespin._kernels.exact import exact_kernel
from sklearn_triplespin._kernels.fused import FusedKernel
from sklearn_triplespin._kernels.maps import LinearMap, Warp
from sklearn_triplespin._kernels.parse import Kernel
from sklearn_triplespin.kernels import (
    ArcCosine,
    Mahalanobis,
    NonStationaryMixture,
    SpectralMixture,
    Warped,
)
from tests._kernel_machines.routes import fit_by

RNG = np.random.RandomState(0)
X, Y = RNG.randn(120, 3), 2 * RNG.randn(9, 3)
TARGET = np.sin(X[:, 0]) + X[:, 1] ** 2
LOW, SQUARE, TALL = (RNG.randn(n, 3) / 2 for n in (1, 3, 5))
TALL[:, 2] = 0
KNOTS = np.sort(RNG.randn(3, 6))
VALUES = np.tanh(KNOTS) + KNOTS / 2
for array in X, Y, TARGET, LOW, SQUARE, TALL, KNOTS, VALUES:
    array.flags.writeable = False
INNER = 0.7 * gp.Matern(2.0, nu=0.5) + 1.3 * gp.RBF(0.8)
WAVE = SpectralMixture([1], [1.5], [0.4])


def warped(kernel):
    return Warped(kernel, KNOTS, VALUES)


LEARNT = warped(Mahalanobis(INNER, TALL)) + gp.ConstantKernel(0.5)
# All have features.
KERNELS = {
    "learnt": LEARNT,
    "linear": Mahalanobis(INNER, SQUARE) + 0.5,
    "a length for each mapped feature": Mahalanobis(gp.Matern([1, 2, 3, 4, 5]), TALL),
    "periodic on one mapped feature": Mahalanobis(gp.ExpSineSquared(1, 2), LOW),
    "warp after a linear map": Mahalanobis(warped(gp.RBF()), SQUARE),
    "two knots": Warped(gp.RBF(), KNOTS[:, ::5], VALUES[:, ::5]),
    "sum of maps": Mahalanobis(gp.RBF(), LOW) + warped(ArcCosine()) + gp.RBF(),
    "product of maps": Mahalanobis(gp.RBF(), TALL) * warped(gp.Matern()) * gp.RBF(3),
    "equal maps": warped(gp.RBF()) * warped(WAVE) + 2 * warped(gp.DotProduct()),
    "waves under two maps": warped(WAVE) * WAVE * Mahalanobis(WAVE, TALL),
    "envelope": Mahalanobis(NonStationaryMixture([1], [1], [2], [0.5]), TALL),
    "fractional power": (2 * warped(gp.RBF())) ** 0.5,
    "whole power": (warped(WAVE) + Mahalanobis(WAVE, LOW)) ** 2,
}
each_kernel = pytest.mark.parametrize("kernel", KERNELS.values(), ids=list(KERNELS))


def broken_lines(Z, knots, values):
    lines = (interp1d(k, v, fill_value="extrapolate") for k, v in zip(knots, values, strict=True))
    return np.column_stack([line(column) for line, column in zip(lines, Z.T, strict=True)])


def oracle(kernel, P, Q):
    if isinstance(kernel, Mahalanobis):
        return oracle(kernel.kernel, P @ kernel.components.T, Q @ kernel.components.T)
    if isinstance(kernel, Warped):
        U, V = (broken_lines(Z, kernel.knots, kernel.values) for Z in (P, Q))
        return oracle(kernel.kernel, U, V)
    if isinstance(kernel, gp.KernelOperator):
        combine = np.add if isinstance(kernel, gp.Sum) else np.multiply
        return combine(oracle(kernel.k1, P, Q), oracle(kernel.k2, P, Q))
    if isinstance(kernel, gp.Exponentiation):
        return oracle(kernel.kernel, P, Q) ** kernel.exponent
    return kernel(P, Q)


def features(kernel, n_components=64, **options):
    return TripleSpinRandomFeatures(
        kernel=kernel, n_components=n_components, random_state=0, **options
    )


def assert_close(found, expected, tolerance=1e-11):
    np.testing.assert_allclose(found, expected, 0, tolerance * np.abs(expected).max())


@pytest.mark.parametrize("n_knots", [2, 3, 4, 7, 33])
def test_a_warp_is_its_broken_lines(n_knots):
    rng = np.random.RandomState(n_knots)
    knots, values = np.sort(rng.randn(3, n_knots)), rng.randn(3, n_knots)
    Z = np.vstack([2 * rng.randn(6000, 3), knots.T])
    assert_close(Warp(knots, values).apply(Z), broken_lines(Z, knots, values))


@pytest.mark.parametrize("row_map", [LinearMap(TALL), Warp(KNOTS, VALUES)], ids=["linear", "warp"])
def test_an_image_does_not_depend_on_its_batch(row_map):
    singly = np.vstack([row_map.apply(row[None]) for row in X])
    np.testing.assert_array_equal(row_map.apply(X), singly)


@each_kernel
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_values(kernel, form):
    expected = oracle(kernel, X, Y)
    assert_close(kernel(X, Y), expected)
    assert_close(kernel.diag(Y), oracle(kernel, Y, Y).diagonal())
    assert_close(features(kernel).fit(X).exact_kernel(form(X), form(Y)), expected)


def test_noise_is_on_the_diagonal_only_without_y():
    kernel = warped(Mahalanobis(gp.RBF() + gp.WhiteKernel(0.25), TALL))
    assert_close(kernel(Y) - kernel(Y, Y), np.eye(9) / 4)
    assert_close(kernel.diag(Y), np.full(9, 1.25))
    with pytest.warns(UserWarning, match="WhiteKernel is ignored"):
        assert_close(features(kernel).fit(X).exact_kernel(Y), kernel(Y, Y))
    TripleSpinKernelRidge(kernel=kernel, alpha=0.25).fit(X, TARGET)  # does not warn


def test_the_gradient_against_finite_differences():
    kernel = LEARNT * Mahalanobis(WAVE + gp.RBF(1, "fixed"), LOW) ** 2 + gp.WhiteKernel()
    theta, gradient = kernel.theta, kernel(Y, eval_gradient=True)[1]
    assert len(theta) == len(kernel.bounds) == gradient.shape[2] == 9
    for i, step in enumerate(1e-6 * np.eye(9)):
        up, down = (kernel.clone_with_theta(theta + sign * step)(Y) for sign in (1, -1))
        assert_close(gradient[..., i], (up - down) / 2e-6, 1e-6)


def test_a_gaussian_process_learns_the_inner_parameters():
    inner, y = 1.0 * gp.RBF() + gp.WhiteKernel(), TARGET + X[:, 2] / 5
    U = broken_lines(X, KNOTS, VALUES) @ TALL.T
    ours = GaussianProcessRegressor(warped(Mahalanobis(inner, TALL))).fit(X, y)
    theirs = GaussianProcessRegressor(inner).fit(U, y)
    assert_close(ours.kernel_.theta, theirs.kernel_.theta, 1e-4)
    assert_close(ours.predict(X, return_std=True), theirs.predict(U, return_std=True), 1e-4)


def test_parameters_equality_and_repr():
    kernel = warped(Mahalanobis(gp.RBF(2), TALL))
    assert repr(kernel) == (
        "Warped(Mahalanobis(RBF(length_scale=2), components=<5 x 3>), "
        "knots=<3 x 6>, values=<3 x 6>)"
    )
    assert [p.name for p in kernel.hyperparameters] == ["kernel__kernel__length_scale"]
    assert kernel == clone(kernel) == warped(Mahalanobis(gp.RBF(2), TALL.tolist()))
    assert kernel != clone(kernel).set_params(kernel__kernel__length_scale=3)
    assert kernel != clone(kernel).set_params(kernel__components=SQUARE)
    assert kernel != clone(kernel).set_params(values=KNOTS)
    assert kernel != kernel.kernel
    assert (kernel.is_stationary(), kernel.kernel.is_stationary()) == (False, True)


@each_kernel
def test_features_estimate_the_kernel(kernel):
    Z, K = features(kernel, 2**17).fit_transform(X[:20]), oracle(kernel, X[:20], X[:20])
    assert_close(Z @ Z.T, K, 0.012)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("offset", [0, 1e6])
def test_features_are_those_of_the_mapped_rows(offset, dtype, form):
    raw = (X + offset).astype(dtype)
    kernel = 1.5 * gp.Matern(2.0, nu=2.5) + gp.RBF(0.8)
    # The block of the mapped rows is the longer.
    Z = features(Mahalanobis(kernel, TALL), block_rows=8).fit_transform(form(raw))
    assert Z.dtype == dtype
    expected = features(kernel, block_rows=8).fit_transform(raw @ TALL.T)
    assert_close(Z, expected, 1e-5 if dtype == np.float32 else 1e-8)


def test_terms_share_a_map_even_when_loaded(monkeypatch):
    model, calls, apply = features(KERNELS["equal maps"]).fit(X), [], Warp.apply
    monkeypatch.setattr(Warp, "apply", lambda self, Z: calls.append(1) or apply(self, Z))
    for each in model, pickle.loads(pickle.dumps(model)):
        each.transform(X)
    assert len(calls) == 2


def test_wide_sparse_rows_stay_sparse(monkeypatch):
    wide, A = sp.random_array((40, 5000), density=0.01, random_state=0).tocsr(), RNG.randn(2, 5000)
    kernel = Mahalanobis(gp.RBF(), A) + Mahalanobis(gp.Matern(), A[:1])
    K, toarray = oracle(kernel, wide, wide), sp.csr_array.toarray

    def narrow_only(self, *args, **kwargs):
        assert self.shape[1] < 5000
        return toarray(self, *args, **kwargs)

    monkeypatch.setattr(sp.csr_array, "toarray", narrow_only)
    monkeypatch.setattr(sp.csr_matrix, "toarray", narrow_only)
    model = features(kernel).fit(wide)
    model.transform(wide)
    assert_close(model.exact_kernel(wide), K)
    for each in kernel, kernel.k1:
        TripleSpinKernelRidge(kernel=each).fit(wide, TARGET[:40]).predict(wide)


def test_many_batches():
    A = np.tile(TALL, (2000, 1)) / 45
    kernel, U = Mahalanobis(gp.RBF(), A), X @ A.T
    model, inner = features(kernel).fit(X), features(gp.RBF()).fit_transform(U)
    exact = exact_kernel(Kernel(kernel, 1.0, 3), X).operator(Y)
    for operator, Z in (model._terms, inner), (exact, oracle(kernel, X, Y)):
        assert_close(operator.write(X, np.empty(Z.shape), 1), Z)
        assert_close(operator.times(X, Z[:2], 1), Z[:2] @ Z.T)
        assert_close(operator.adjoint(X, X.T, 1), X.T @ Z)


@pytest.mark.parametrize("name", ["learnt", "linear"])
def test_learnt_kernels_take_fused_tiles(name):
    exact = exact_kernel(Kernel(KERNELS[name] + gp.WhiteKernel(), 1.0, 3), X)
    while hasattr(exact, "inner"):
        exact = exact.inner
    assert isinstance(exact, FusedKernel)


def precomputed(kernel, rows=X, new=Y):
    ridge = KernelRidge(kernel="precomputed").fit(oracle(kernel, rows, rows), TARGET)
    return ridge.predict(oracle(kernel, new, rows))


@each_kernel
def test_exact_ridge(kernel):
    model = TripleSpinKernelRidge(kernel=kernel).fit(X, TARGET)
    assert_close(model.predict(Y), precomputed(kernel), 1e-9)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("route", [Route.DIRECT, Route.BLOCKS, Route.CONJUGATE_GRADIENTS])
def test_exact_routes_on_raw_units(route, dtype):
    units = np.array([1e-3, 1, 1e4])
    raw, new = (((Z + 1e5) * units).astype(dtype) for Z in (X, Y))
    kernel = Mahalanobis(INNER, SQUARE / units) + 0.5
    model = TripleSpinKernelRidge(kernel=kernel, n_components=None, tol=1e-4, random_state=0)
    fit_by(route, model, raw, TARGET, dtype=dtype)
    assert_close(model.predict(new), precomputed(kernel, raw, new), 1e-3)


def test_inducing_points_are_those_of_the_mapped_rows():
    def predictions(kernel, rows):
        model = TripleSpinKernelRidge(kernel=kernel, tol=1e-5, random_state=0)
        choice = BasisChoice(Basis.INDUCING_POINTS, "", 40)
        return fit_by(Route.NEWTON, model, rows, TARGET, choice=choice).predict(rows)

    U = broken_lines(X, KNOTS, VALUES) @ TALL.T
    assert_close(predictions(LEARNT, X), predictions(INNER + 0.5, U), 1e-6)


@pytest.mark.parametrize("route", [Route.DIRECT, Route.BLOCKS, Route.NEWTON, Route.QUASI_NEWTON])
def test_routes_on_features(route):
    model = TripleSpinKernelRidge(kernel=LEARNT, n_components=64, tol=1e-5, random_state=0)
    Z = features(LEARNT).fit_transform(X)
    expected = KernelRidge().fit(Z, TARGET).predict(Z)
    assert_close(fit_by(route, model, X, TARGET).predict(X), expected, 1e-3)


@pytest.mark.parametrize("n_components", [None, 64])
def test_the_classifier_is_that_of_the_mapped_rows(n_components):
    U, labels = broken_lines(X, KNOTS, VALUES) @ TALL.T, TARGET > 1
    ours, inner = (
        TripleSpinKernelClassifier(kernel=k, n_components=n_components, tol=1e-4, random_state=0)
        for k in (LEARNT, INNER + 0.5)
    )
    expected = inner.fit(U, labels).decision_function(U)
    assert_close(ours.fit(X, labels).decision_function(X), expected, 1e-3)


@pytest.mark.parametrize("n_components", [None, 64])
def test_dask(n_components):
    da = pytest.importorskip("dask.array")
    model = TripleSpinKernelRidge(
        kernel=LEARNT, n_components=n_components, tol=1e-5, random_state=0
    )
    lazy, expected = da.from_array(X, (50, 3)), clone(model).fit(X, TARGET).predict(X)
    assert_close(model.fit(lazy, da.from_array(TARGET, 50)).predict(lazy).compute(), expected, 1e-3)


@pytest.mark.parametrize("name", ["learnt", "waves under two maps"])
def test_saved_models_name_only_public_modules(name):
    skops, kernel = pytest.importorskip("skops.io"), KERNELS[name]
    for model, method in (
        (features(kernel), "transform"),
        (TripleSpinKernelRidge(kernel=kernel), "predict"),
        (TripleSpinKernelRidge(kernel=kernel, n_components=32), "predict"),
    ):
        expected = getattr(model.fit(X, TARGET), method)(Y)
        pickled, saved = pickle.dumps(model), skops.dumps(model)
        assert b"sklearn_triplespin._" not in pickled
        trusted = skops.get_untrusted_types(data=saved)
        for loaded in pickle.loads(pickled), skops.loads(saved, trusted=trusted):
            assert loaded.kernel_ == kernel
            np.testing.assert_array_equal(getattr(loaded, method)(Y), expected)


@pytest.mark.parametrize(
    "maps",
    [
        [],
        [None],
        "maps",
        [{"components": SQUARE}],
        [{"components": TALL[:, :2]}],
        [{"components": TALL[0]}],
        [{"components": TALL * np.nan}],
        [{"knots": KNOTS}, {"components": TALL}],
        [{"knots": -KNOTS, "values": VALUES}, {"components": TALL}],
        [{"knots": KNOTS[:2], "values": VALUES[:2]}, {"components": TALL}],
    ],
)
def test_damaged_maps_are_refused(maps):
    state = copy.deepcopy(features(LEARNT).fit(X).__getstate__())
    state["_terms"][0]["projections"][0]["maps"] = maps
    with pytest.raises(ValueError, match="fitted state is inconsistent"):
        TripleSpinRandomFeatures().__setstate__(state)


def test_names_are_matched_with_the_rows_that_each_part_sees():
    pd = pytest.importorskip("pandas")
    frame, lengths = pd.DataFrame(X, columns=list("abc")), np.arange(1.0, 6)
    A = pd.DataFrame(TALL, list("vwxyz"), list("abc")).iloc[:, ::-1]
    knots, values = (pd.DataFrame(table, list("abc"))[::-1] for table in (KNOTS, VALUES))
    named = gp.RBF(pd.Series(lengths, list("vwxyz"))[::-1])
    found = features(Warped(Mahalanobis(named, A), knots, values)).fit(frame).kernel_
    assert found == warped(Mahalanobis(gp.RBF(lengths), TALL))
    with pytest.warns(UserWarning, match="the mapped X has no column names"):
        features(Mahalanobis(named, TALL)).fit(frame)


@pytest.mark.parametrize(
    ("kernel", "error", "message"),
    [
        (Mahalanobis("rbf", TALL), TypeError, "must be a kernel object"),
        (warped(None), TypeError, "must be a kernel object"),
        (Mahalanobis(gp.RBF(), TALL.T), ValueError, r"column for each of the 3 .* \(3, 5\)"),
        (Mahalanobis(gp.RBF(), TALL[0]), ValueError, "must be a matrix"),
        (Mahalanobis(gp.RBF(), TALL[:0]), ValueError, "must be a matrix"),
        (Mahalanobis(gp.RBF(), [[1, 2, 3], [1]]), ValueError, "no array of real numbers"),
        (Mahalanobis(gp.RBF(), TALL * 1j), ValueError, "no array of real numbers"),
        (Mahalanobis(gp.RBF(), TALL * np.nan), ValueError, "components holds NaN"),
        (Mahalanobis(gp.RBF([1, 2, 3]), TALL), ValueError, "5"),
        (Warped(gp.RBF(), KNOTS.T, VALUES.T), ValueError, "row for each of the 3"),
        (Warped(gp.RBF(), KNOTS, VALUES[:, 1:]), ValueError, "one shape"),
        (Warped(gp.RBF(), KNOTS[:, :1], VALUES[:, :1]), ValueError, "at least 2 knots"),
        (Warped(gp.RBF(), KNOTS, VALUES * np.inf), ValueError, "values holds NaN"),
        (Warped(gp.RBF(), -KNOTS, VALUES), ValueError, "increase strictly.*Sort"),
        (Warped(gp.RBF(), [[0, 1], [1, 1], [0, 1]], VALUES[:, :2]), ValueError, "row 1"),
    ],
)
def test_bad_parameters(kernel, error, message):
    repr(kernel)
    for model in features(kernel), TripleSpinKernelRidge(kernel=kernel):
        with pytest.raises(error, match=message):
            model.fit(X, TARGET)
    with pytest.raises(error, match=message):
        kernel(X)


def test_nan_in_a_column_that_the_map_drops():
    kernel, bad = Mahalanobis(gp.RBF(), TALL), sp.csr_array([[0, 0, np.nan]])
    ridge = TripleSpinKernelRidge(kernel=kernel).fit(X, TARGET)
    for call in kernel, features(kernel).fit(X).transform, ridge.predict:
        with pytest.raises(ValueError, match="NaN"):
            call(bad)


def test_the_inner_kernel_is_judged_at_the_mapped_width():
    periodic = Mahalanobis(gp.ExpSineSquared(), [[1], [2]])
    with pytest.raises(ValueError, match="not supported"):
        features(periodic).fit(X[:, :1])
    with pytest.raises(ValueError, match="not positive definite"):
        TripleSpinKernelRidge(kernel=periodic).fit(X[:, :1], TARGET)


@pytest.mark.parametrize(
    "kernel", [warped(gp.DotProduct()) * gp.RBF(), Mahalanobis(gp.PairwiseKernel(), TALL)], ids=str
)
def test_kernels_without_features(kernel):
    with pytest.raises(ValueError, match="not supported"):
        features(kernel).fit(X)
    model = TripleSpinKernelRidge(kernel=kernel).fit(X, TARGET)
    assert_close(model.predict(Y), precomputed(kernel), 1e-9)
