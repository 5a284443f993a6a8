"""Every kernel: its exact values against formulas written here, then its features."""

import pickle

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import erf
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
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
    if width == 101:
        assert [term["width"] for term in model._terms] == [74, 26, 1]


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
        (ExpSineSquared() + RBF(), "ExpSineSquared"),
        (RBF() ** 2, "Exponentiation"),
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
    features = Features(kernel=process.kernel_, n_components=4000, random_state=0)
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


def test_grid_search_over_nested_parameters():
    X = points(1, 200)
    model = make_pipeline(Features(kernel=Matern(), n_components=300, random_state=0), Ridge(1e-3))
    grid = {"triplespinrandomfeatures__kernel__nu": [0.1, 2.5]}
    search = GridSearchCV(model, grid, cv=2).fit(X, np.sin(3 * X[:, 0]))
    assert search.best_estimator_[0].kernel_.nu == 2.5
