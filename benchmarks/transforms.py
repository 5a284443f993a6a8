"""``transform`` against RBFSampler and GaussianRandomProjection."""

import warnings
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
from sklearn_triplespin._typing import Array

from .measure import backend, best_times, row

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


def pair(kind: str, width: int) -> tuple[Any, Any]:
    """The scikit-learn estimator and ours, not yet fitted."""
    if kind == "features":
        options = {"gamma": "scale", "n_components": width, "random_state": 0}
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


def bench_sparse(data: Path | None) -> None:
    """Speed-up on CSR 20000 x 100000 with 100 entries a row, at width 512."""
    rng = np.random.default_rng(0)
    n, d, per_row = 20000, 100000, 100
    indices = rng.integers(d, size=n * per_row, dtype=np.int32)
    indptr = np.arange(n + 1, dtype=np.int32) * per_row
    row("", "ours, s", "with fit", "transform")
    for kind in "projection", "features":
        for dtype in FLOATS:
            X = sp.csr_matrix((rng.random(n * per_row, dtype), indices, indptr), (n, d))
            calls = [
                partial(getattr(estimator, method), X)
                for method in ("fit_transform", "transform")
                for estimator in pair(kind, 512)
                if estimator.fit(X)
            ]
            with threadpool_limits(1):
                times = best_times(*calls, rounds=2)
            row(f"{kind}, {X.dtype}", times[1], times[0] / times[1], times[2] / times[3])
