"""``transform`` against RBFSampler and GaussianRandomProjection."""

import itertools
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.exceptions import DataDimensionalityWarning
from sklearn.kernel_approximation import RBFSampler
from sklearn.random_projection import GaussianRandomProjection
from threadpoolctl import threadpool_limits

from sklearn_triplespin import TripleSpinProjection, TripleSpinRandomFeatures
from sklearn_triplespin._utils.typing import Array

from .measure import backend, best_times, timed
from .results import span, table

FLOATS = (np.float32, np.float64)
# kind, rows, features, width
Shape = tuple[str, int, int, int]
HEADLINE = [
    ("features", 20000, 16, 1024),
    ("features", 10000, 256, 2048),
    ("features", 5000, 784, 4096),
    ("features", 1000, 4096, 8192),
    ("features", 1, 4096, 8192),
    ("projection", 10000, 784, 128),
    ("projection", 4000, 4096, 1024),
    ("projection", 1000, 16384, 2048),
]
AWKWARD = [
    ("features", 10000, 2, 100),
    ("features", 10000, 20, 8),
    ("features", 10000, 65, 1001),
    ("features", 10000, 100, 64),
    ("features", 10000, 100, 2048),
    ("features", 10000, 520, 3000),
    ("features", 10000, 1025, 100),
    ("projection", 10000, 4, 2),
    ("projection", 10000, 100, 2),
    ("projection", 10000, 100, 64),
    ("projection", 10000, 100, 2048),
    ("projection", 10000, 1025, 16),
    ("projection", 10000, 1025, 64),
    ("projection", 10000, 2049, 256),
    ("projection", 200000, 32, 16),
]
# kind, rows, features, entries a row, width
SPARSE = [
    ("features", 2000, 50000, 20, 100),
    ("features", 2000, 50000, 100, 2048),
    ("features", 20000, 100000, 100, 512),
    ("features", 2000, 2**18, 50, 100),
    ("features", 2000, 2**18, 50, 1024),
    ("features", 2000, 2**20, 20, 256),
    ("projection", 20000, 100000, 100, 512),
    ("projection", 2000, 2**18, 50, 256),
]


def pair(kind: str, width: int) -> tuple[Any, Any]:
    """The scikit-learn estimator and ours, not yet fitted."""
    if kind == "features":
        options: dict[str, Any] = {"gamma": "scale", "n_components": width, "random_state": 0}
        return RBFSampler(**options), TripleSpinRandomFeatures(**options)
    return (
        GaussianRandomProjection(width, random_state=0),
        TripleSpinProjection(width, random_state=0),
    )


def label(shape: Shape) -> str:
    return "{} {} x {} -> {}".format(*shape)


def prepare(shape: Shape, dtype: type) -> tuple[Array, Any, Any]:
    kind, n, d, width = shape
    X = np.random.default_rng(0).standard_normal((n, d), dtype)
    with warnings.catch_warnings(action="ignore", category=DataDimensionalityWarning):
        theirs, ours = (estimator.fit(X[:1000]) for estimator in pair(kind, width))
    return X, theirs, ours


def _for_both_floats(measure: Callable[[type], list[float]]) -> list[tuple[float, ...]]:
    return list(zip(*map(measure, FLOATS), strict=True))


def _on_backend(name: str, estimator: Any, X: Array) -> None:
    with backend(name):
        estimator.transform(X)


def _dense_speed_ups(shape: Shape, portable: list[str], dtype: type) -> list[float]:
    X, theirs, ours = prepare(shape, dtype)
    peer, *times = best_times(
        partial(theirs.transform, X),
        partial(ours.transform, X),
        *(partial(_on_backend, name, ours, X) for name in portable),
    )
    return [peer / seconds for seconds in times]


@threadpool_limits.wrap(limits=1)
def bench_transform(data: Path | None) -> None:
    """Speed-up over scikit-learn on one thread, as float32 / float64."""
    portable = ["numpy", "ffht"] if find_spec("fht_cpu") else ["numpy"]
    write = table("transform", "speed-up", "speed-up with NumPy", "speed-up with FFHT")
    for shape in HEADLINE:
        write(label(shape), *_for_both_floats(partial(_dense_speed_ups, shape, portable)))


def _speed_up(shape: Shape, dtype: type, order: str) -> float:
    X, *models = prepare(shape, dtype)
    rows = np.asarray(X, order=order)
    peer, ours = best_times(*(partial(model.transform, rows) for model in models), rounds=2)
    return peer / ours


def bench_shapes(data: Path | None) -> None:
    """The range of speed-ups on awkward shapes, with default threads on both sides."""
    write = table("shapes", "speed-up in C order", "speed-up in Fortran order")
    for kind in "features", "projection":
        cases = [(shape, dtype) for shape in AWKWARD if shape[0] == kind for dtype in FLOATS]
        write(kind, *(span([_speed_up(*case, order) for case in cases]) for order in "CF"))


def _gain_from_threads(shape: Shape, dtype: type) -> list[float]:
    X, _, ours = prepare(shape, dtype)

    def run(n_jobs: int) -> None:
        ours.set_params(n_jobs=n_jobs).transform(X)

    one, two = best_times(partial(run, 1), partial(run, 2), rounds=7)
    return [one / two]


def bench_threads(data: Path | None) -> None:
    """Two threads against one, on four times the rows of the headline shapes."""
    write = table("threads", "speed-up")
    for kind, n, d, width in HEADLINE[:4] + HEADLINE[5:]:
        shape = kind, 4 * n, d, width
        write(label(shape), *_for_both_floats(partial(_gain_from_threads, shape)))


def sparse_rows(shape: tuple[int, int], per_row: int, dtype: type, seed: int) -> Any:
    """Words drawn evenly from all columns, so that each batch brings new ones."""
    (n, d), rng = shape, np.random.default_rng(seed)
    indices = rng.integers(d, size=n * per_row, dtype=np.int32)
    indptr = np.arange(n + 1, dtype=np.int32) * per_row
    return sp.csr_matrix((rng.random(n * per_row, dtype), indices, indptr), shape)


def on_next(estimator: Any, batches: list[Any]) -> Callable[[], Any]:
    turns = itertools.cycle(batches)
    return lambda: estimator.transform(next(turns))


def _sparse_speed_ups(shape: Shape, per_row: int, dtype: type) -> list[float]:
    kind, n, d, width = shape
    X, models = sparse_rows((n, d), per_row, dtype, 0), pair(kind, width)
    peer, ours = (timed(partial(model.fit_transform, X))[0] for model in models)
    ratios = [peer / ours]
    for n_rows, n_batches in (10, 500), (n, 4):
        batches = [sparse_rows((n_rows, d), per_row, dtype, i + 1) for i in range(n_batches)]
        calls = [on_next(model, batches) for model in models]
        if n_rows < n:
            peer, ours = (timed(call)[0] for call in calls)
            ratios.append(peer / ours)
        peer, ours = best_times(*calls, rounds=2)
        ratios.append(peer / ours)
    return ratios


@threadpool_limits.wrap(limits=1)
def bench_sparse(data: Path | None) -> None:
    """Speed-ups on wide CSR rows, on one thread, as float32 / float64. The fit and the first call
    after it are timed once on each side. Later calls get other rows. Takes 4 GiB."""
    calls = "fit_transform", "the first ten rows", "later ten rows", "later batches"
    write = table("sparse", *(f"speed-up of {call}" for call in calls))
    for kind, n, d, per_row, width in SPARSE:
        shape = kind, n, d, width
        write(label(shape), *_for_both_floats(partial(_sparse_speed_ups, shape, per_row)))
