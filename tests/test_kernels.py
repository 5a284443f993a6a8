"""Every kernel: its exact values against formulas written here, then its features."""

import itertools
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import erf
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessClassifier, GaussianProcessRegressor
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    DotProduct,
    ExpSineSquared,
    Matern,
    RationalQuadratic,
    WhiteKernel,
)
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import euclidean_distances, laplacian_kernel, rbf_kernel
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_triplespin import TripleSpinKernelRidge
from sklearn_triplespin import TripleSpinRandomFeatures as Features
from sklearn_triplespin._structured import STRUCTURES
from sklearn_triplespin.kernels import (
    Angular,
    ArcCosine,
    Erf,
    NonStationaryMixture,
    Pointwise,
    SpectralMixture,
)


def points(d, n=12):
    """Of length about 1, with a zero row."""
    X = np.random.default_rng(0).standard_normal((n, d)) / np.sqrt(d)
    X[0] = 0
    return X


def by_angle(X, formula):
    lengths = np.outer(*[np.linalg.norm(X, axis=1)] * 2)
    cosines = np.divide(X @ X.T, lengths, out=np.zeros_like(lengths), where=lengths > 0)
    return formula(np.arccos(np.clip(cosines, -1, 1)), lengths)


def williams(X):
    norms = 1 + 2 * np.sum(X**2, axis=1)
    return 2 / np.pi * np.arcsin(2 * X @ X.T / np.sqrt(np.outer(norms, norms)))


def peak(X, mean, scale):
    T = X[:, None] - X
    return np.exp(-np.sum((T * scale) ** 2, axis=2) / 2) * np.cos(T @ mean)


def non_stationary(X, w1, w2, scale):
    P = np.c_[np.cos(X @ w1) + np.cos(X @ w2), np.sin(X @ w1) + np.sin(X @ w2)]
    return peak(X, 0 * w1, scale) * (P @ P.T)


def cases(X):
    """Names to (estimator parameters, Gram matrix)."""
    d = X.shape[1]
    v, w = np.linspace(0.5, 1.5, d), np.cos(np.arange(d) + 1.0)
    mixture = SpectralMixture([2, 0.5], [w, 3 * v], [v, 0 * v + 0.3])
    mixed = 2 * peak(X, w, v) + 0.5 * peak(X, 3 * v, 0.3)
    objects = {
        "RBF by feature": RBF(v),
        "Matern 0.3": Matern(2.0, nu=0.3),
        "Matern by feature": Matern(v, nu=2.5),
        "Matern inf": Matern(nu=np.inf),
        "RationalQuadratic": RationalQuadratic(1.5, 0.7),
        "DotProduct": DotProduct(0.5),
        "sum": 2 * RBF(0.7) + 0.5 * DotProduct() + ConstantKernel(0.3) + WhiteKernel(),
        "product": (RBF(2.0) + Matern(2.0)) * RationalQuadratic() * 3,
        "product by feature": RBF(2 * v) * Matern(2 * v[::-1]) * RBF(3.0),
    }
    found = {name: ({"kernel": k}, k(X, X)) for name, k in objects.items()}
    degrees = [
        lambda t, r: 1 - t / np.pi,
        lambda t, r: r * (np.sin(t) + (np.pi - t) * np.cos(t)) / np.pi,
        lambda t, r: r**2 * (1.5 * np.sin(2 * t) + (np.pi - t) * (2 + np.cos(2 * t))) / np.pi,
    ]
    found |= {
        f"ArcCosine {n}": ({"kernel": ArcCosine(n)}, by_angle(X, J)) for n, J in enumerate(degrees)
    }
    return found | {
        "rbf": ({"gamma": v}, rbf_kernel(X * v**0.5, gamma=1)),
        "laplacian": (
            {"kernel": "laplacian", "gamma": v / d**0.5},
            laplacian_kernel(X * v, gamma=d**-0.5),
        ),
        "exponential": (
            {"kernel": "exponential", "gamma": 0.7},
            np.exp(-0.7 * euclidean_distances(X)),
        ),
        "angular": ({"kernel": "angular"}, by_angle(X, lambda t, r: 1 - 2 * t / np.pi)),
        "arccos": ({"kernel": "arccos"}, by_angle(X, degrees[1])),
        "Erf": ({"kernel": Erf(v)}, williams(X * v)),
        "Pointwise": (
            {"kernel": Pointwise(np.cos, w, v)},
            (peak(X, w, v) + peak(np.vstack([X, -X]), w, v)[: len(X), len(X) :]) / 2,
        ),
        "SpectralMixture": ({"kernel": mixture}, mixed),
        "mixtures multiplied": ({"kernel": mixture * mixture}, mixed**2),
        "NonStationaryMixture": (
            {"kernel": NonStationaryMixture([1, 2], [w, v], [2 * v, -w], [0.5, 1])},
            non_stationary(X, w, 2 * v, 0.5) + 2 * non_stationary(X, v, -w, 1),
        ),
    }


every_kernel = pytest.mark.parametrize("name", cases(points(1)))
dimensions = pytest.mark.parametrize("d", [1, 3, 64, 300])
# Several of the kernels have one. tests/test_kernel_arguments.py checks the warning.
pytestmark = pytest.mark.filterwarnings("ignore:The WhiteKernel is ignored")


def error(X, K, seeds, **parameters):
    maps = (Features(random_state=s, **parameters).fit_transform(X) for s in range(seeds))
    return np.sqrt(np.mean([np.sum((Z @ Z.T - K) ** 2) for Z in maps])) / np.linalg.norm(K)


@every_kernel
@dimensions
def test_exact_kernel(name, d):
    X = points(d)
    parameters, K = cases(X)[name]
    model = Features(**parameters).fit(X).set_params(kernel="angular", gamma=9)
    np.testing.assert_allclose(model.exact_kernel(X), K, atol=1e-7)
    np.testing.assert_allclose(model.exact_kernel(sp.csr_array(X[:3]), X), K[:3], atol=1e-7)


@every_kernel
@dimensions
@pytest.mark.filterwarnings("ignore:The fit ignores structure")  # under the Laplacian kernel
def test_features_converge_at_the_monte_carlo_rate(name, d):
    X = points(d)
    parameters, K = cases(X)[name]
    # Independent rows have exactly this rate.
    narrow = error(X, K, 60 if d < 64 else 6, n_components=256, structure="gaussian", **parameters)
    for structure in STRUCTURES:
        wide = error(
            X, K, 6 if d < 64 else 1, n_components=2**12, structure=structure, **parameters
        )
        slack = 2.5 if structure in ("hadamard", "gaussian") else 4
        assert wide <= slack * narrow / 4 + 1e-7, structure


@every_kernel
@dimensions
def test_the_default_is_as_accurate_as_independent_frequencies(name, d):
    X = points(d, 30)
    parameters, K = cases(X)[name]
    # With few features, an error has few degrees of freedom, and needs more draws.
    ours, independent = (
        error(X, K, 300 if d < 64 else 20, n_components=256, structure=s, **parameters)
        for s in ("hadamard", "gaussian")
    )
    assert ours <= 1.1 * independent + 1e-7


@every_kernel
@pytest.mark.parametrize("width", [9, 301])
def test_back_ends_and_forms_agree(backend, name, width, monkeypatch):
    X = points(70, 200)
    model = Features(n_components=width, random_state=0, **cases(X[:2])[name][0])
    model = pickle.loads(pickle.dumps(model.fit(X)))
    forms = X, np.asfortranarray(X), sp.csr_array(X), X[:1], X.astype(np.float32)
    results = [model.transform(form) for form in forms]
    monkeypatch.setenv("TRIPLESPIN_BACKEND", "numpy")
    expected = model.transform(X)
    for Z in results[:-1]:
        np.testing.assert_allclose(Z, expected[: len(Z)], atol=1e-8)
    assert results[-1].dtype == np.float32
    assert np.quantile(np.abs(results[-1] - expected), 0.9) < 1e-4


@parametrize_with_checks(
    [
        Features(kernel=kernel, n_components=20)
        for kernel in [
            *("laplacian", "exponential", "angular", "arccos"),
            *(RBF(), Matern(), RationalQuadratic(), DotProduct(), ConstantKernel()),
            2 * RBF() * Matern() + Angular() + WhiteKernel(),
            *(ArcCosine(2), Erf(), Pointwise(np.tanh, 0.1)),
            *(SpectralMixture([1, 2], [0, 3], [1, 2]), NonStationaryMixture([1], [2], [3])),
        ]
    ]
)
@pytest.mark.filterwarnings("ignore:Can't check dok sparse matrix")
def test_check_estimator(estimator, check):
    check(estimator)


@pytest.mark.parametrize("kernel", [Matern(nu=0.01), RationalQuadratic(alpha=1e-3), "laplacian"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_heavy_tails(path, kernel, dtype):
    X = points(3).astype(dtype)
    model = Features(kernel=kernel, n_components=10**5, random_state=0)
    Z = model.fit_transform(X)
    K = model.exact_kernel(X)
    np.fill_diagonal(K, 1)  # scikit-learn's Matern is inexact at distance 0 for a tiny nu
    np.testing.assert_allclose(Z @ Z.T, K, atol=0.012)


@pytest.mark.parametrize("width", [1, 2, 3, 4, 7, 101])
def test_a_sum_is_exactly_as_wide_as_asked_and_unbiased(width):
    X, kernel = points(2, 3), 3 * RBF() + Angular() + ConstantKernel(0.5) + 0 * Matern()
    model = Features(kernel=kernel, n_components=width, random_state=np.random.RandomState(0))
    maps = np.array([model.fit_transform(X) for _ in range(500)])
    grams = maps @ maps.transpose(0, 2, 1)
    assert maps.shape[2] == width
    assert (np.abs(grams.mean(0) - kernel(X)) <= 4 * grams.std(0) / 500**0.5 + 1e-9).all()


TIMES = np.linspace(0, 20, 400)[:, None]


@pytest.mark.parametrize(
    ("kernel", "frequency"),
    [
        (1e4 * RBF(60) + 4 * RBF(0.7), 2),
        (1e6 * RBF(60) + 1e-30 * RBF(1e-3) + 25 * RBF(5) + Matern(0.5, nu=2.5), 3),
        (1e3 * DotProduct() + RBF(0.4), 3),
        (SpectralMixture([1e4] + [0.3] * 11, np.arange(12.0), 0.05), 7.05),
        (1e6 * ExpSineSquared(300, np.pi) + 1e4 * RBF(60), 2),
        (  # as fitted to the carbon dioxide of Mauna Loa
            44.8**2 * RBF(51.6)
            + 2.64**2 * RBF(91.5) * ExpSineSquared(1.48, 1)
            + 0.536**2 * RationalQuadratic(0.968, 2.89)
            + 0.188**2 * RBF(0.122),
            4 * np.pi,
        ),
    ],
)
def test_faint_terms_are_resolved(kernel, frequency):
    signal = 1.5 * TIMES[:, 0] + np.sin(frequency * TIMES[:, 0])
    y = signal + 0.2 * np.random.default_rng(0).standard_normal(len(signal))
    exact = GaussianProcessRegressor(kernel, alpha=0.04, optimizer=None).fit(TIMES, y)
    for seed in range(3):
        features = Features(kernel=kernel, n_components=1024, random_state=seed)
        model = make_pipeline(features, Ridge(0.04, fit_intercept=False)).fit(TIMES, y)
        ours, best = (np.std(m.predict(TIMES) - signal) for m in (model, exact))
        assert ours < 1.3 * best


@pytest.mark.parametrize(("faint", "cost"), [(1e-6, 2.9), (1e-20, 1.15)])
def test_faint_terms_cost_the_gram_matrix_little(faint, cost):
    X, kernel = points(8, 30), SpectralMixture([1] + [faint] * 19, np.arange(20.0), 1)
    lopsided, alone = (
        error(X, kernel(X), 20, kernel=k, n_components=1024, structure="gaussian")
        for k in (kernel, RBF())
    )
    assert lopsided < cost * alone


@pytest.mark.parametrize("length_scale", [0.03, 0.3, 1, 30, 1e4])
def test_periodic_features_are_exact_given_the_width(backend, length_scale):
    kernel = ExpSineSquared(length_scale, 3.3)
    model = Features(kernel=kernel, n_components=600, random_state=0).fit(TIMES)
    Z = pickle.loads(pickle.dumps(model)).transform(sp.csr_array(TIMES + 1000))
    np.testing.assert_allclose(Z @ Z.T, kernel(TIMES), atol=1e-10)
    single = model.transform(TIMES.astype(np.float32))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single @ single.T, kernel(TIMES), atol=1e-4)


@pytest.mark.parametrize("length_scale", [1e-6, 1e-4, 2e-3])
def test_periodic_features_of_a_short_length_scale(length_scale):
    X = (length_scale * np.arange(4) / 4 + 3 * np.arange(3)[:, None]).reshape(-1, 1)
    X, kernel = np.r_[X, [[0.7], [1.5]]], ExpSineSquared(length_scale, 3)
    Z = Features(kernel=kernel, n_components=2000, random_state=0).fit_transform(X)
    np.testing.assert_allclose(Z @ Z.T, kernel(X), atol=0.1)


def test_a_periodic_length_scale_out_of_reach_is_an_error():
    with pytest.raises(ValueError, match="length_scale is below"):
        Features(kernel=ExpSineSquared(1e-9)).fit(TIMES)


@pytest.mark.parametrize("width", [1, 4, 7, 41])
def test_periodic_products_are_unbiased(width):
    X = np.array([[0.0], [0.4], [2.9]])
    kernel = ExpSineSquared(2, 3) * ExpSineSquared(1.5, 1) * SpectralMixture([1], [2], [0.1])
    model = Features(kernel=kernel, n_components=width, random_state=np.random.RandomState(0))
    grams = np.array([Z @ Z.T for Z in (model.fit_transform(X) for _ in range(400))])
    assert (np.abs(grams.mean(0) - kernel(X)) <= 4 * grams.std(0) / 20 + 1e-9).all()


@pytest.mark.parametrize(
    ("kernel", "d"),
    [
        (RBF(5) * ExpSineSquared(0.7, 1) + ExpSineSquared(2, 0.3) * Matern(), 1),
        ((2 * ExpSineSquared(0.7, 1) * RBF(3)) ** 0.4, 1),
        ((ExpSineSquared(0.7, 1) + RBF()) ** 2, 1),
        (RBF([1, 2, 3]) ** 2.5, 3),
        ((RationalQuadratic(0.8, 0.5) * Matern(2, nu=0.5) * 3) ** 0.3, 3),
        ((Matern(nu=np.inf) ** 3) ** 0.5, 3),
        (Matern(2.0) ** 3, 3),
        ((0.5 * RBF(4) + 0.5 * Matern(5)) ** 20, 3),
        (SpectralMixture([1], [0.3], [0.1]) ** 15, 3),
        ((RBF() + 1 + WhiteKernel()) ** 3, 3),
        ((2 * RBF() + WhiteKernel()) ** 0.5, 3),
        ((RBF() + WhiteKernel()) * (Matern() + WhiteKernel()) + WhiteKernel() ** 2, 3),
        ((ConstantKernel(2) + 1) ** 1.5 + DotProduct() ** 1 + Angular() ** 0, 3),
    ],
)
def test_periodic_kernels_and_powers(kernel, d):
    X = points(d)
    model = Features(kernel=kernel, n_components=40000, random_state=0)
    Z, K = model.fit_transform(X), kernel(X, X)
    np.testing.assert_allclose(Z @ Z.T, K, atol=0.025 * K.max())
    np.testing.assert_allclose(model.exact_kernel(X), K)


def test_noise_alone_gives_zero_features():
    np.testing.assert_array_equal(Features(kernel=WhiteKernel()).fit_transform(points(2)), 0)


@pytest.mark.parametrize("kernel", [Pointwise(np.cos), Pointwise(np.exp), Matern(nu=200)])
def test_an_exact_kernel_out_of_reach_is_an_error(kernel):
    with pytest.raises(ValueError, match=r"[Ss]cale X down"):
        Features(kernel=kernel).fit([[30.0]]).exact_kernel([[30.0], [31.0]])


def test_quadrature():
    X = np.vstack([points(2, 40), -points(2, 3)])
    np.testing.assert_allclose(Pointwise(erf)(X), williams(X), atol=1e-12)
    np.testing.assert_allclose(Pointwise(np.sign)(X), Angular()(X), atol=0.005)
    np.testing.assert_allclose(2 * Pointwise(lambda z: z * (z > 0))(X), ArcCosine()(X), atol=1e-4)


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        ("poly", "'poly' is not supported"),
        (ExpSineSquared() + RBF(), "ExpSineSquared is positive definite in one dimension"),
        (Matern() ** 0.5, "Exponentiation of this base"),
        ((RBF() + RBF(2)) ** 1.5, "Exponentiation of this base"),
        (Matern() ** 1e9, "Exponentiation of this base"),
        (RBF() ** -1, "negative exponent"),
        (DotProduct() ** 2, "not shift-invariant"),
        (type("Mine", (RBF,), {})(), "Mine"),
        (DotProduct() * RBF(), "not shift-invariant"),
        (ConstantKernel(-1) * RBF(), "negative"),
        (SpectralMixture([-1]), "negative"),
    ],
)
def test_unsupported_kernels_are_named(kernel, message):
    with pytest.raises(ValueError, match=f"{message}.*'laplacian'.*Matern.*SpectralMixture"):
        Features(kernel=kernel).fit(points(3))


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (RBF([1, 2]), "length_scale"),
        (Matern(0.0), "length_scale"),
        (Matern(nu=-1), "nu"),
        (ArcCosine(3), "degree"),
        (Erf(-1), "scale"),
        ((10 * RBF()) ** 400, "finite"),
        (RBF() ** np.nan, "exponent"),
        (Pointwise(np.log), "finite real"),
        (Pointwise(np.sum), "each entry"),
        (SpectralMixture([1, 2], np.ones((2, 2)), [1, 1]), "3 features"),
    ],
)
def test_bad_kernel_parameters(kernel, message):
    with pytest.raises(ValueError, match=message):
        Features(kernel=kernel).fit_transform(points(3))


@pytest.mark.parametrize(
    "kernel",
    [
        SpectralMixture([1, 2], [[0, -1, 2], [3, 0, 1]], np.arange(1, 7).reshape(2, 3) / 3),
        SpectralMixture([1, 2], [0.5, -2], [1, 0.3], scales_bounds="fixed") * 2 + Erf(),
        SpectralMixture(0.5, [1, 2, 3], 0.7),
    ],
)
def test_gradients_match_differences(kernel):
    assert_gradients_match_differences(kernel)


@pytest.mark.parametrize("fixed", [None, "weights", "means", "scales"])
def test_gradients_of_shared_and_separate_parameters(fixed):
    forms = 0.7, [0.7], [0.5, 2], [[0.5], [2]], np.arange(1, 7).reshape(2, 3) / 3
    for means, scales in itertools.product(forms, repeat=2):
        bounds = {f"{fixed}_bounds": "fixed"} if fixed else {}
        assert_gradients_match_differences(SpectralMixture([1, 2], means, scales, **bounds))


def assert_gradients_match_differences(kernel):
    X = points(3)
    gradient, theta = kernel(X, eval_gradient=True)[1], kernel.theta
    assert gradient.shape[2] == len(theta) == len(kernel.bounds)
    for i, step in enumerate(1e-6 * np.eye(len(theta))):
        above, below = (kernel.clone_with_theta(theta + s)(X) for s in (step, -step))
        np.testing.assert_allclose(gradient[..., i], (above - below) / 2e-6, atol=1e-7)


@pytest.mark.parametrize(
    "kernel",
    [
        Angular(),
        ArcCosine(),
        Erf(),
        Pointwise(np.tanh),
        SpectralMixture(),
        NonStationaryMixture([1], [1], [2]),
    ],
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_fitted_gaussian_process_carries_over(kernel):
    X = points(2, 80)[1:]
    y = np.tanh(2 * X[:, 0]) + 0.1 * np.random.default_rng(1).standard_normal(79)
    np.testing.assert_allclose(kernel.diag(X), kernel(X).diagonal(), atol=1e-12)
    process = GaussianProcessRegressor(1.0 * clone(kernel) + WhiteKernel()).fit(X, y)
    features = Features(kernel=process.kernel_.k1, n_components=4000, random_state=0)
    ridge = Ridge(process.kernel_.k2.noise_level, fit_intercept=False)
    assert process.score(X, y) > 0.9
    np.testing.assert_allclose(
        make_pipeline(features, ridge).fit(X, y).predict(X), process.predict(X), atol=0.06
    )


def test_a_learnt_period_extrapolates():
    t = np.random.default_rng(0).uniform(0, 30, (120, 1))
    kernel = SpectralMixture([1.0], [2.0], [0.2]) + WhiteKernel(0.1, "fixed")
    learnt = GaussianProcessRegressor(kernel).fit(t, np.sin(2.2 * t[:, 0])).kernel_.k1
    assert learnt.means == pytest.approx([2.2], abs=0.01)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_restarts_find_a_period():
    t = np.random.default_rng(0).uniform(0, 20, (40, 1))
    # The gradient by a mean of 0 is 0, so only a restart can succeed.
    kernel = SpectralMixture() + WhiteKernel(0.01, "fixed")
    process = GaussianProcessRegressor(kernel, n_restarts_optimizer=25, random_state=0)
    learnt = process.fit(t, np.sin(3 * t[:, 0])).kernel_.k1
    assert np.abs(learnt.means) == pytest.approx([3], abs=0.02)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_automatic_bounds_follow_the_start_and_then_stay(unit):
    kernel = SpectralMixture([1, 1], [unit, -3 * unit], 0.1 * unit)
    np.testing.assert_allclose(kernel.bounds[:2], [[-30 * unit, 30 * unit]] * 2)
    np.testing.assert_array_equal(kernel.clone_with_theta(kernel.theta / 9).bounds, kernel.bounds)
    assert kernel.means_bounds == "auto"


def test_kernels_compare_by_value():
    assert SpectralMixture([1], [0], np.ones(1)) == SpectralMixture()
    assert SpectralMixture().clone_with_theta(np.zeros(3)) == SpectralMixture()
    assert SpectralMixture(np.ones(2)) != SpectralMixture(np.ones(3))
    assert SpectralMixture(np.ones(2)) != SpectralMixture(np.ones(1))
    assert Pointwise(np.tanh) == clone(Pointwise(np.tanh)) != Pointwise(np.cos)
    assert Erf().set_params(**Erf([1, 2]).get_params()) == Erf((1, 2)) != Erf()
    assert Angular() == Angular() != ArcCosine()


@pytest.mark.parametrize(
    "kernel",
    [
        *(Angular(), ArcCosine(), Erf(), Pointwise(np.tanh)),
        *(SpectralMixture([1, 1], [0, 1]), NonStationaryMixture([1], [1], [2])),
    ],
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_gaussian_process_classifier(kernel):
    y = np.arange(18) % 3
    X = np.eye(3)[y] + 0.2 * points(3, 18)
    process = GaussianProcessClassifier(ConstantKernel(1, (0.5, 2)) * kernel).fit(X, y)
    assert pickle.loads(pickle.dumps(process)).score(X, y) == 1


def test_grid_search_over_nested_parameters():
    X = points(1, 200)
    model = make_pipeline(Features(kernel=Matern(), n_components=300, random_state=0), Ridge(1e-3))
    grid = {"triplespinrandomfeatures__kernel__nu": [0.1, 2.5]}
    search = GridSearchCV(model, grid, cv=2).fit(X, np.sin(3 * X[:, 0]))
    assert search.best_estimator_[0].kernel_.nu == 2.5


def test_a_subclass_has_its_own_values_and_no_features():
    class Doubled(Angular):
        def __call__(self, X, Y=None, eval_gradient=False):
            return 2 * super().__call__(X, Y)

    X, y = points(5), np.arange(12.0)
    found = TripleSpinKernelRidge(kernel=Doubled()).fit(X, y).predict(X)
    expected = TripleSpinKernelRidge(kernel=2 * Angular()).fit(X, y).predict(X)
    np.testing.assert_allclose(found, expected)
    with pytest.raises(ValueError, match="its type is Doubled"):
        Features(kernel=Doubled()).fit(X)
