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

from .measure import backend, best_times, row, timed

FLOATS = (np.float32, np.float64)
# kind, rows, features, width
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


def prepare(shape: tuple[str, int, int, int], dtype: type) -> tuple[str, Array, Any, Any]:
    kind, n, d, width = shape
    X = np.random.default_rng(0).standard_normal((n, d), dtype)
    with warnings.catch_warnings(action="ignore", category=DataDimensionalityWarning):
        theirs, ours = (estimator.fit(X[:1000]) for estimator in pair(kind, width))
    return f"{kind} {n} x {d} -> {width}, {X.dtype}", X, theirs, ours


def bench_transform(data: Path | None) -> None:
    """Speed-up over scikit-learn on one thread, and our time over that of np.full."""
    portable = ["ffht", "numpy"] if find_spec("fht_cpu") else ["numpy"]

    def on(name: str, estimator: Any, X: Array) -> None:
        with backend(name):
            estimator.transform(X)

    row("", "ours, ms", "speed-up", *portable, "over fill")
    for shape in HEADLINE:
        for dtype in FLOATS:
            label, X, theirs, ours = prepare(shape, dtype)
            with threadpool_limits(1):
                peer, fill, native, *others = best_times(
                    partial(theirs.transform, X),
                    partial(np.full, (len(X), shape[3]), 1, dtype),
                    partial(ours.transform, X),
                    *(partial(on, name, ours, X) for name in portable),
                )
            over_fill = native / fill if shape[0] == "features" and len(X) > 1 else ""
            row(label, native * 1e3, *(peer / t for t in (native, *others)), over_fill)


def bench_shapes(data: Path | None) -> None:
    """Speed-up on awkward shapes, with default threads on both sides."""
    row("", "ours, ms", "C order", "F order")
    for shape in AWKWARD:
        for dtype in FLOATS:
            label, X, theirs, ours = prepare(shape, dtype)
            calls = [
                partial(estimator.transform, layout)
                for layout in (X, np.asfortranarray(X))
                for estimator in (theirs, ours)
            ]
            times = best_times(*calls, rounds=2)
            row(label, times[1] * 1e3, times[0] / times[1], times[2] / times[3])


def bench_threads(data: Path | None) -> None:
    """Two threads against one, on four times the rows of the headline shapes."""
    row("", "float32", "float64")
    for kind, n, d, width in HEADLINE[:4] + HEADLINE[5:]:
        gains = []
        for dtype in FLOATS:
            label, X, _, ours = prepare((kind, 4 * n, d, width), dtype)

            def run(n_jobs: int, ours: Any = ours, X: Array = X) -> None:
                ours.set_params(n_jobs=n_jobs).transform(X)

            one, two = best_times(partial(run, 1), partial(run, 2), rounds=7)
            gains.append(one / two)
        row(label.split(",")[0], *gains)


def sparse_rows(shape: tuple[int, int], per_row: int, dtype: type, seed: int) -> Any:
    """Words drawn evenly from all columns, so that each batch brings new ones."""
    (n, d), rng = shape, np.random.default_rng(seed)
    indices = rng.integers(d, size=n * per_row, dtype=np.int32)
    indptr = np.arange(n + 1, dtype=np.int32) * per_row
    return sp.csr_matrix((rng.random(n * per_row, dtype), indices, indptr), shape)


def on_next(estimator: Any, batches: list[Any]) -> Callable[[], Any]:
    turns = itertools.cycle(batches)
    return lambda: estimator.transform(next(turns))


def bench_sparse(data: Path | None) -> None:
    """Speed-up on wide CSR rows, on one thread: of fit_transform; of a model's first and
    second transform, each timed once; and of later ones, on other rows. Takes 4 GiB."""
    row("", "with fit", "first", "second", "later", "first 10", "second 10", "later 10")
    for (kind, n, d, per_row, width), dtype in itertools.product(SPARSE, FLOATS):
        X = sparse_rows((n, d), per_row, dtype, 0)
        theirs, ours = pair(kind, width)
        with threadpool_limits(1):
            peer, own = (timed(partial(e.fit_transform, X))[0] for e in (theirs, ours))
            ratios = [peer / own]
            for n_rows, n_batches in (n, 4), (10, 500):
                batches = [sparse_rows((n_rows, d), per_row, dtype, i) for i in range(n_batches)]
                calls = on_next(theirs, batches), on_next(ours.fit(X), batches)
                first, second = timed(calls[1])[0], timed(calls[1])[0]
                peer, later = best_times(*calls, rounds=2)
                ratios += [peer / first, peer / second, peer / later]
        row(f"{kind} {n} x {d} -> {width}, {X.dtype}", *ratios)
