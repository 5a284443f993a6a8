"""CrossPolytopeNeighbors against KNeighborsTransformer, on inputs that are hard for a scan."""

from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.sparse as sp
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.neighbors import VALID_METRICS, KNeighborsTransformer
from threadpoolctl import threadpool_limits

from sklearn_triplespin import CrossPolytopeNeighbors
from sklearn_triplespin._utils.typing import Array, Data

from . import datasets
from .measure import best_times
from .results import record, span

# The rows of most inputs; the most features for the peer's tree, and rows for its scan beside it.
POINTS, TREE_FEATURES, SCAN_POINTS = 6000, 15, 10000
Case = tuple[str, str, Data]


def _ties_and_offsets(rng: np.random.Generator, n: int) -> Iterator[Case]:
    X = rng.standard_normal((n, 64))
    yield "Gaussian", "euclidean", X
    for metric in "euclidean", "cosine":
        yield "half identical", metric, np.where(rng.random((n, 1)) < 0.5, X[0], X)
    yield "half zero", "euclidean", X * (rng.random((n, 1)) < 0.5)
    yield "50 groups of copies", "euclidean", X[rng.integers(50, size=n)]
    yield "binary", "euclidean", (X[:, :24] > 1).astype(float)
    yield "common offset", "euclidean", X + 1e6
    for groups in 2, 10, 100:
        yield f"{groups} far groups", "euclidean", X + 1e4 * X[rng.integers(groups, size=n)]


def _few_entries(rng: np.random.Generator, n: int) -> Iterator[Case]:
    for d, entries in (30, 1.5), (300, 2):
        X = rng.random((n, d)) * (rng.random((n, d)) < entries / d)
        yield "few entries", "cosine", X
        yield "few entries, CSR", "cosine", sp.csr_array(X)


def _few_features(rng: np.random.Generator, n: int) -> Iterator[Case]:
    def normal(n: int, d: int) -> Array:
        return rng.standard_normal((n, d))

    for metric in "euclidean", "manhattan", "chebyshev":
        yield "Gaussian", metric, normal(5 * n, 2)
    for d in 3, 5, 8, 15:
        yield "Gaussian", "euclidean", normal(n, d)
    yield "Gaussian", "cosine", normal(n, 3)
    yield "a plane", "euclidean", normal(5 * n, 2) @ normal(2, 12)
    yield "integers", "euclidean", rng.integers(150, size=(5 * n, 2)).astype(float)
    yield "half identical", "euclidean", normal(n, 3) * (rng.random((n, 1)) < 0.5)


def _groups(data: Path | None) -> dict[str, Iterable[Case]]:
    rng = np.random.default_rng(0)
    texts = (datasets.labelled_texts(data, f"{name}_train.csv")[0] for name in ("sst", "trec"))

    def gaussian(n: int) -> list[Case]:
        return [("Gaussian", "euclidean", rng.standard_normal((n, d))) for d in (2, 64)]

    return {
        "6000 rows with ties, offsets or far groups": _ties_and_offsets(rng, POINTS),
        "6000 rows of a few entries, dense or sparse": _few_entries(rng, POINTS),
        "6000 or 30000 rows of 2 to 15 features": _few_features(rng, POINTS),
        "2000 rows": gaussian(2000),
        "200 rows": gaussian(200),
        "TF-IDF of texts": (("", "cosine", TfidfVectorizer().fit_transform(t)) for t in texts),
    }


def _speed_up(metric: str, X: Data) -> float:
    """Over the quickest of the peer's algorithms."""
    tree = not sp.issparse(X) and X.shape[1] <= TREE_FEATURES and metric in VALID_METRICS["kd_tree"]
    algorithms = ["kd_tree"] * tree + ["brute"] * (not tree or X.shape[0] <= SCAN_POINTS)
    models = [CrossPolytopeNeighbors(metric=metric, random_state=0)]
    models += [KNeighborsTransformer(metric=metric, algorithm=name) for name in algorithms]
    ours, *theirs = best_times(*(partial(model.fit_transform, X) for model in models), rounds=2)
    return min(theirs) / ours


@threadpool_limits.wrap(limits=1)
def bench_exact_search(data: Path | None) -> None:
    """Speed-ups of fit_transform over KNeighborsTransformer's best algorithm, on one thread."""
    for group, cases in _groups(data).items():
        ratios = []
        for name, metric, X in cases:
            ratios += [_speed_up(metric, X.astype(dtype)) for dtype in (np.float32, np.float64)]
            print(name, metric, X.shape, *ratios[-2:])
        record("exact_search", group, {"speed-up": span(ratios)})
