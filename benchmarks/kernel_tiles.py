"""Products with exact kernels, on one thread."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.gaussian_process.kernels import RBF, DotProduct, Matern, RationalQuadratic
from sklearn.metrics.pairwise import pairwise_kernels
from threadpoolctl import threadpool_limits

from sklearn_triplespin._kernels.exact import exact_kernel
from sklearn_triplespin._kernels.parse import Kernel

from .measure import best_times
from .results import table

N_ROWS = 3000


def _fused_kernels(n_features: int) -> dict[str, Kernel]:
    length = n_features**0.5
    lengths = length * np.linspace(0.5, 2, n_features)
    kernels = {
        "Gaussian": ("rbf", 1 / n_features),
        "exponential, which is Matern 1/2": ("exponential", 1 / length),
        "Matern 3/2": (Matern(length), 1.0),
        "Matern 5/2": (Matern(length, nu=2.5), 1.0),
        "Matern 5/2, a scale for each feature": (Matern(lengths, nu=2.5), 1.0),
        "Laplacian": ("laplacian", 1 / n_features),
        "rational quadratic, alpha 1": (RationalQuadratic(length), 1.0),
        "rational quadratic, alpha 0.7": (RationalQuadratic(length, 0.7), 1.0),
        "cubic polynomial": ("poly", 1 / n_features),
        "Matern 3/2 + Gaussian": (0.5 * Matern(length) + 2 * RBF(length / 2), 1.0),
        "Matern 1/2 * Gaussian": (Matern(length, nu=0.5) * RBF(length / 2), 1.0),
        "Gaussian + DotProduct, on two maps": (RBF(length) + DotProduct(), 1.0),
    }
    return {label: Kernel(*pair, n_features) for label, pair in kernels.items()}


def _product(kernel: Kernel, X: Any, dtype: Any) -> Any:
    operator = exact_kernel(kernel, X).operator(X)
    return partial(operator.times, X, np.ones((1, X.shape[0]), dtype), 1)


def bench_kernel_tiles(data: Path | None) -> None:
    """A product of one vector with each kernel of 3000 rows: its time over the Gaussian's."""
    cases = [(n_features, dtype) for dtype in ("float32", "float64") for n_features in (8, 64)]
    columns = []
    for n_features, dtype in cases:
        X = np.random.default_rng(0).standard_normal((N_ROWS, n_features)).astype(dtype)
        products = [_product(kernel, X, dtype) for kernel in _fused_kernels(n_features).values()]
        with threadpool_limits(1):
            columns.append(np.array(best_times(*products)))
    write = table("kernel_tiles", *(f"{n} features, {dtype}" for n, dtype in cases))
    write("the Gaussian's nanoseconds for an entry", *(t[0] * 1e9 / N_ROWS**2 for t in columns))
    for i, label in list(enumerate(_fused_kernels(1)))[1:]:
        write(label, *(times[i] / times[0] for times in columns))


def _whole_matrix(name: str, X: Any, Y: Any) -> np.ndarray:
    if name not in ("angular", "arccos"):
        return pairwise_kernels(X, Y, metric=name)
    lengths = np.outer(np.linalg.norm(X, axis=1), np.linalg.norm(Y, axis=1))
    cosines = np.clip(X @ Y.T / lengths, -1, 1)
    theta = np.arccos(cosines)
    if name == "angular":
        return 1 - 2 / np.pi * theta
    return lengths / np.pi * (np.sin(theta) + (np.pi - theta) * cosines)


def _speed_up(name: str, X: Any) -> float:
    Y, ones = X.copy(), np.ones(X.shape[0])
    ours = _product(Kernel(name, 1.0, X.shape[1]), X, np.float64)
    with threadpool_limits(1):
        theirs, own = best_times(lambda: _whole_matrix(name, X, Y) @ ones, ours)
    return theirs / own


def bench_other_kernel_tiles(data: Path | None) -> None:
    """The same product for the other names, in float64: the time with the whole matrix from
    pairwise_kernels or a NumPy formula, over ours."""
    rng = np.random.default_rng(0)
    dense = [rng.random((N_ROWS, n_features)) for n_features in (8, 64, 512)]
    sparse = sp.random_array((N_ROWS, 50000), density=1e-3, format="csr", random_state=rng)
    write = table("other_kernel_tiles", "8 features", "64", "512", "50000, CSR")
    for name in "arccos", "angular", "chi2", "cosine", "linear":
        inputs = [*dense, sparse] if name in ("cosine", "linear") else dense
        write(name, *(_speed_up(name, X) for X in inputs))
