"""A profile that only this test defines is exported from its NumPy formula."""

import numpy as np
import pytest
import scipy.special

from sklearn_triplespin import TripleSpinKernelRidge, TripleSpinRandomFeatures
from sklearn_triplespin._kernels.expression import Radial, Scaling
from sklearn_triplespin._kernels.pairs import Distance
from sklearn_triplespin._kernels.profiles import Profile
from sklearn_triplespin.kernels import _BaseKernel

from .runtime import assert_exports, export, rows

X = rows(3, n_rows=12)


class Formula(Profile):
    def __init__(self, function):
        self.function = function

    def value(self, squares):
        return self.function(squares)

    def derivative(self, squares):
        raise NotImplementedError


class OfSquares(_BaseKernel):
    def __init__(self, function):
        self.function = function

    def _expression(self, n_features):
        return Radial(Scaling(), Distance.EUCLIDEAN, Formula(self.function))


def in_place(s):
    s += 1
    np.reciprocal(s, out=s)
    return s


def fitted(function):
    return TripleSpinKernelRidge(100.0, kernel=OfSquares(function)).fit(X, X[:, 0])


@pytest.mark.parametrize(
    "function",
    [
        lambda s: 1 / np.sqrt(1 + s) + 2**-s,
        lambda s: np.maximum(1 - s / 9, 0) ** 3 * np.minimum(abs(s - 2), 1),
        lambda s: np.exp(-np.log1p(s)) + np.square(1 / np.log(3 + s)),
        lambda s: np.cos(s) + np.sin(s) + np.arcsin(1 / (2 + s)),
        lambda s: 2 - np.tanh(s) - scipy.special.erf(s),
        in_place,
    ],
)
def test_every_function_of_a_tensor(function):
    assert_exports(fitted(function), X)


@pytest.mark.parametrize(("function", "name"), [(scipy.special.j0, "j0"), (np.sinc, "sinc")])
def test_another_function_is_refused_by_name(function, name):
    with pytest.raises(ValueError, match=f"no form of the function {name}"):
        export(fitted(function), X)


def test_a_profile_without_radii_has_no_features():
    with pytest.raises(ValueError, match="its spectrum is not known"):
        TripleSpinRandomFeatures(kernel=OfSquares(in_place)).fit(X)
