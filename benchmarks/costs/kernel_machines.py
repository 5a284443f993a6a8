"""The costs of the kernel machines, measured on the current back end."""

from typing import Any

import numpy as np
from sklearn.gaussian_process.kernels import Matern

from sklearn_triplespin._backend import current_backend
from sklearn_triplespin._features import Sampler
from sklearn_triplespin._kernels.exact import exact_kernel
from sklearn_triplespin._kernels.parse import Kernel

from .transform import FLOAT, seconds

NARROW, WIDE = 8, 256


def _rows(n_rows: int, n_features: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((n_rows, n_features), FLOAT)


def _feature_entry() -> float:
    """With ten vectors."""
    X, width = _rows(200, 784), 32768
    sampler = Sampler("hadamard", None, X.shape[1], np.random.RandomState(0))
    features = sampler.draw(Kernel("rbf", 1 / X.shape[1], X.shape[1]), width)
    return seconds(features.times, X, _rows(10, width), 1) / (len(X) * width)


def _box_entry() -> float:
    """To a tenth of the first violation, on classes that overlap."""
    X = _rows(2048, NARROW)
    gram = exact_kernel(Kernel("rbf", 1 / NARROW, NARROW), X).gram(X, FLOAT, 1)
    y, ridge = np.sign(X[:, 0] + np.roll(X[:, 0], 1) / 2, dtype=float), np.full(len(X), 0.5)
    box = np.where(y > 0, 0, -np.inf), np.where(y > 0, np.inf, 0)

    def solve() -> None:
        current_backend().descend_coordinates(gram, ridge, *box, 0 * y, y.copy(), 0.1, 10**5)

    return seconds(solve) / gram.size


def _entry(kernel: Any, n_features: int) -> float:
    X = np.abs(_rows(2048, n_features))
    operator = exact_kernel(Kernel(kernel, 1 / n_features, n_features), X).operator(X)
    return seconds(operator.times, X[:512], _rows(1, len(X)), 1) / (512 * len(X))


def _entry_and_feature(kernel: Any) -> tuple[float, float]:
    narrow = _entry(kernel, NARROW)
    feature = (_entry(kernel, WIDE) - narrow) / (WIDE - NARROW)
    return narrow - NARROW * feature, feature


def measure() -> dict[str, float]:
    found = {"feature_entry": _feature_entry(), "box_entry": _box_entry()}
    found["fused_entry"], found["product_feature"] = _entry_and_feature("linear")
    found["squared_gap_feature"] = _entry_and_feature("exponential")[1]
    laplacian, found["absolute_gap_feature"] = _entry_and_feature("laplacian")
    found["fused_exponential"] = laplacian - found["fused_entry"]
    found["chi_squared_feature"] = _entry_and_feature("chi2")[1]
    # These two have no native form.
    found["generic_entry"], found["generic_feature"] = _entry_and_feature(Matern(nu=3.5))
    found["bessel_entry"] = _entry(Matern(nu=1.0), NARROW)
    return found
