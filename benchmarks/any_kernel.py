"""Kernel ridge with any kernel, a weak penalty and many rows. All of it runs on one thread."""

import itertools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import make_friedman1
from sklearn.gaussian_process.kernels import RBF, Matern
from sklearn.kernel_approximation import Nystroem
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from threadpoolctl import threadpool_limits

from sklearn_triplespin import TripleSpinKernelClassifier, TripleSpinKernelRidge

from .datasets import Split, find
from .measure import peak_bytes
from .results import table

# From a length scale and the number of features to the parameters of a kernel.
KERNELS: dict[str, Callable[[float, int], dict[str, Any]]] = {
    "Gaussian": lambda length, d: {"kernel": "rbf", "gamma": 1 / (length**2 * d)},
    "Laplacian": lambda length, d: {"kernel": "laplacian", "gamma": 1 / (length * d)},
    "Matern + Gaussian": lambda length, d: {
        "kernel": Matern(length * d**0.5) + RBF(length * d**0.5)
    },
}
# What they are tuned over, and the training rows that are fitted and held out to do so.
LENGTHS, ALPHAS, TUNING_ROWS = (0.25, 0.5, 1, 2), (0.01, 0.1, 1), 4000
FRIEDMAN = {"alpha": 0.1, "gamma": 0.3, "fit_intercept": True, "random_state": 0}
# The widths of Nystroem, which are tried until its error is within this share of ours.
WIDTHS, SAME_ERROR = (1500, 2000, 2500, 3000), 0.02


def _table(data: Path | None, name: str) -> Split:
    """Standardised, y too, with the training rows in a random order."""
    with np.load(find(data, f"tables/{name}.npz")) as file:
        X, y, test = file["X"].astype(float), file["y"].astype(float), file["test"]
    train = np.random.default_rng(0).permutation(np.flatnonzero(~test))
    X, y = StandardScaler().fit(X[train]).transform(X), (y - y[train].mean()) / y[train].std()
    return X[train], X[test], y[train], y[test]


def _run(model: Any, split: Split) -> tuple[float, float]:
    """The processor's seconds to fit and predict, and the root mean square error."""
    X, X_test, y, y_test = split
    start = time.process_time()
    predictions = model.fit(X, y).predict(X_test)
    return time.process_time() - start, float(np.sqrt(np.mean((predictions - y_test) ** 2)))


def _tune(kernel: str, split: Split) -> dict[str, Any]:
    X, _, y, _ = split
    fitted, held = slice(TUNING_ROWS), slice(TUNING_ROWS, 2 * TUNING_ROWS)
    grid = [
        KERNELS[kernel](length, X.shape[1]) | {"alpha": alpha}
        for length, alpha in itertools.product(LENGTHS, ALPHAS)
    ]
    part = X[fitted], X[held], y[fitted], y[held]
    return min(grid, key=lambda options: _run(TripleSpinKernelRidge(**options), part)[1])


def _compare(name: str, label: str, options: dict[str, Any], split: Split) -> None:
    ours, error = _run(TripleSpinKernelRidge(**options, random_state=0), split)
    peer, peer_error = _run(KernelRidge(**options), split)
    write = table(name, "its seconds", "speed-up", "its error", "our error")
    write(label, peer, peer / ours, f"{peer_error:.4g}", f"{error:.4g}")


@threadpool_limits.wrap(limits=1)
def bench_table_kernels(data: Path | None) -> None:
    """Three kernels on two tables, each tuned on part of the training rows, against KernelRidge,
    which takes about 10 GiB."""
    for name, kernel in itertools.product(("california", "pol"), KERNELS):
        split = _table(data, name)
        options = _tune(kernel, split)
        _compare("table_kernels", f"{name}, {kernel}", options, split)


@threadpool_limits.wrap(limits=1)
def bench_weak_penalty(data: Path | None) -> None:
    """A noiseless function of 5 hidden factors behind 60 features, with alpha 1e-8."""
    rng = np.random.default_rng(0)
    Z = rng.uniform(-1, 1, (21000, 5))
    X = np.tanh(0.6 * Z @ rng.normal(size=(5, 60)))
    y = np.sin(2 * Z[:, 0]) * Z[:, 1] + Z[:, 2] ** 2 + np.cos(Z[:, 3] + Z[:, 4])
    for n, (kernel, gamma) in itertools.product(
        (4500, 10000, 20000), (("rbf", 0.01), ("laplacian", 1e-3))
    ):
        split = X[:n], X[-1000:], y[:n], y[-1000:]
        options = {"kernel": kernel, "gamma": gamma, "alpha": 1e-8}
        _compare("weak_penalty", f"{n} rows, {kernel}", options, split)


def _friedman(n_rows: int) -> Split:
    """The test rows have no noise."""
    X, y = make_friedman1(n_rows, noise=1, random_state=0)
    X_test, truth = make_friedman1(10000, random_state=1)
    return X, X_test, y, truth


@threadpool_limits.wrap(limits=1)
def bench_many_rows(data: Path | None) -> None:
    """make_friedman1 with 10 features and noise 1, and its error against the noiseless truth.
    At 200000 rows, against Nystroem and Ridge at the least width that matches our error."""
    write = table("many_rows", "seconds", "error", "speed-up")
    results = {}
    for n_rows in 100000, 200000, 1000000:
        results[n_rows] = _run(TripleSpinKernelRidge(**FRIEDMAN), _friedman(n_rows))
        write(f"ours, {n_rows} rows", results[n_rows][0], f"{results[n_rows][1]:.4f}")
    ours, error = results[200000]
    for width in WIDTHS:
        features = Nystroem(gamma=FRIEDMAN["gamma"], n_components=width, random_state=0)
        pipeline = make_pipeline(features, Ridge(FRIEDMAN["alpha"], copy_X=False))
        peer, peer_error = _run(pipeline, _friedman(200000))
        write(f"Nystroem of width {width}, 200000 rows", peer, f"{peer_error:.4f}", peer / ours)
        if peer_error <= (1 + SAME_ERROR) * error:
            break


@threadpool_limits.wrap(limits=1)
def bench_many_classes(data: Path | None) -> None:
    """The peak memory of a fit of 16000 rows with 32 features in float32, and the model's size."""
    rng = np.random.default_rng(0)
    write = table("many_classes", "peak MiB", "model MiB")
    for n_classes in 100, 1000:
        y = np.arange(16000) % n_classes
        X = (rng.normal(size=(n_classes, 32))[y] + rng.normal(size=(16000, 32))).astype(np.float32)
        model = TripleSpinKernelClassifier(random_state=0)
        peak = peak_bytes(lambda: model.fit(X, y))[0]  # noqa: B023
        write(f"{n_classes} classes", peak / 2**20, model._model.coef.nbytes / 2**20)
