"""The contract of a Profile: its value, its derivative, its powers and its spectrum agree."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels as gp

from sklearn_triplespin import TripleSpinKernelRidge, TripleSpinRandomFeatures
from sklearn_triplespin._kernels.parse import Kernel
from sklearn_triplespin._kernels.profiles import RADIAL_NAMES

OBJECTS = [
    *(gp.Matern(0.7, nu=nu) for nu in (0.3, 0.5, 1.0, 1.5, 2.2, 2.5, 7.5, np.inf)),
    gp.RationalQuadratic(0.7, alpha=0.6),
    gp.ExpSineSquared(0.8, periodicity=2.0),
]
every_kernel = pytest.mark.parametrize("kernel", [*RADIAL_NAMES, *OBJECTS], ids=str)
every_name = pytest.mark.parametrize("name", RADIAL_NAMES)
ARGUMENTS = np.linspace(0.05, 6, 40)
X = np.random.default_rng(0).standard_normal((30, 3))


def profile_of(kernel):
    return Kernel(kernel, 1.0, n_features=1).expression.profile


@pytest.mark.parametrize("kernel", OBJECTS, ids=str)
def test_values_are_those_of_scikit_learn(kernel):
    column = X[:, :1]
    np.testing.assert_allclose(Kernel(kernel, 1.0, 1).gram(column, column), kernel(column, column))


@every_kernel
def test_the_derivative_matches_differences(kernel):
    profile, step = profile_of(kernel), 1e-6
    slopes = (profile.value(ARGUMENTS + step) - profile.value(ARGUMENTS - step)) / (2 * step)
    np.testing.assert_allclose(profile.derivative(ARGUMENTS), slopes, rtol=1e-6, atol=1e-8)
    assert profile.value(np.zeros(1)) == pytest.approx(1)


@pytest.mark.parametrize(
    "kernel", [k for k in (*RADIAL_NAMES, *OBJECTS) if profile_of(k).power(2.0)], ids=str
)
def test_a_closed_power_is_the_power(kernel):
    profile = profile_of(kernel)
    power, factor = profile.power(0.3)
    stretched = ARGUMENTS * (factor**2 if profile.takes_squares else factor)
    np.testing.assert_allclose(power.value(stretched), profile.value(ARGUMENTS) ** 0.3)


@every_kernel
def test_the_spectrum_gives_the_values(kernel):
    model = TripleSpinRandomFeatures(kernel=kernel, n_components=10**5, random_state=0)
    Z = model.fit_transform(X[:, :1])
    np.testing.assert_allclose(Z @ Z.T, model.exact_kernel(X[:, :1]), atol=0.015)


@every_name
def test_a_name_is_an_exact_kernel_of_the_machines(name):
    radial = RADIAL_NAMES[name]
    r = radial.factor * cdist(X, X, radial.metric.value)
    K = radial.profile.value(0.4 * (r**2 if radial.profile.takes_squares else r))
    model = TripleSpinKernelRidge(kernel=name, gamma=0.4, n_components=None).fit(X, X[:, 0])
    np.testing.assert_allclose(model.predict(X), K @ np.linalg.solve(K + np.eye(30), X[:, 0]))


@every_name
def test_gamma_scale_frees_a_name_from_the_unit(name):
    model = TripleSpinRandomFeatures(kernel=name, gamma="scale")
    np.testing.assert_allclose(*(model.fit(Y).exact_kernel(Y) for Y in (X, 1000 * X)))
