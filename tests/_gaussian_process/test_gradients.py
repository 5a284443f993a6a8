"""Gradients against finite differences of losses that are written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import (
    RBF,
    DotProduct,
    Matern,
    RationalQuadratic,
    WhiteKernel,
)

from sklearn_triplespin._gaussian_process.descent import StochasticDescent
from sklearn_triplespin._gaussian_process.likelihood import gram_and_pullback
from sklearn_triplespin._gaussian_process.observations import Observations
from sklearn_triplespin._gaussian_process.parameters import Freedom, KernelFamily, Parameters
from sklearn_triplespin._gaussian_process.standard import StandardFeatures
from sklearn_triplespin.gaussian_process import kernel_object
from sklearn_triplespin.kernels import Mahalanobis
from tests._backend.test_gaussian_process import block_loss

STEP = 1e-5


@pytest.mark.parametrize(
    ("n_features", "mixes", "warps"),
    [(3, False, False), (3, True, False), (3, False, True), (3, True, True), (140, True, True)],
)
@pytest.mark.parametrize("scatter", [0, 1e-3, 10])
def test_the_descent_follows_the_kernel_that_the_user_gets(path, n_features, mixes, warps, scatter):
    rng, n = np.random.RandomState(0), 30
    X = rng.lognormal(size=(n, n_features)) * rng.uniform(0.1, 10, n_features)
    X[:, 1] = 7
    counts = rng.randint(1, 4, n) if scatter else np.ones(n)
    samples = Observations(X, rng.standard_normal((n, 2)), rng.uniform(0, 0.1, n), counts, scatter)
    family = KernelFamily(StandardFeatures(X), Freedom(mixes, warps))
    p = Parameters(*(part + 0.1 * rng.standard_normal(part.shape) for part in family.start()))

    def loss(p):
        learnt = family.learnt(p, family.features.segmented(X))
        gram = kernel_object(learnt, 1.0)(X, X) + np.diag(samples.noise(learnt.noise))
        return block_loss(gram, samples.y, 0.7)

    gradient, _ = StochasticDescent(family, samples, rng).loss_gradient(p, np.arange(n), 0.7, 1)
    for name, part in p._asdict().items():
        shift = STEP * rng.standard_normal(part.shape)
        rise = loss(p._replace(**{name: part + shift})) - loss(p._replace(**{name: part - shift}))
        expected = np.sum(getattr(gradient, name) * shift)
        assert_allclose(expected / STEP, rise / 2 / STEP, rtol=1e-4, atol=1e-6, err_msg=name)


@pytest.mark.parametrize(
    ("kernel", "n_features"),
    [
        (2.0 * RBF([1.0, 2.0, 0.5]) + WhiteKernel(0.1), 3),
        (RBF(7.0), 40),
        (RBF(np.linspace(5, 9, 40)), 40),
        (RBF(1e-4), 40),
        (Matern(7.0, nu=0.5), 40),
        (Matern([1.0, 2.0, 0.5], nu=0.5) * RBF(2.0, "fixed"), 3),
        (Matern(1.3, nu=1.5) + Matern([1.0, 2.0, 0.5], nu=2.5), 3),
        (Matern(1.3, nu=0.8) + Matern(2.0, nu=np.inf) + Matern(2.0, nu=3.5), 3),
        (RationalQuadratic() * DotProduct() ** 2, 3),
        (Mahalanobis(3.0 * RBF([1.0, 2.0]), np.arange(6).reshape(2, 3) / 5), 3),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_pullback_of_a_given_kernel(kernel, n_features):
    rng = np.random.default_rng(0)
    X, by_gram = rng.standard_normal((20, n_features)), rng.standard_normal((20, 20))
    X[1], by_gram = X[2], by_gram + by_gram.T
    gram, pull = gram_and_pullback(kernel, X)
    assert_allclose(gram, kernel(X), atol=1e-12)

    def loss(theta):
        return np.sum(by_gram * kernel.clone_with_theta(theta)(X))

    shifts = STEP * np.eye(kernel.n_dims)
    expected = [(loss(kernel.theta + s) - loss(kernel.theta - s)) / 2 / STEP for s in shifts]
    assert_allclose(pull(by_gram), expected, rtol=1e-5, atol=1e-6)
