"""CrossPolytopeNeighbors against exact search, faiss's IndexLSH and hnswlib.

One thread, float32. Each method is timed over a range of its settings, and its speed
at a recall is interpolated between the two nearest.
"""

import pickle
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.neighbors import KNeighborsTransformer, NearestNeighbors
from sklearn.preprocessing import normalize
from threadpoolctl import threadpool_limits

from sklearn_triplespin import CrossPolytopeNeighbors
from sklearn_triplespin._utils.typing import Array

from . import datasets
from .measure import row, save_plot, timed

# The widths of faiss's codes, of which it gets its best. Ours have 992 bits.
FAISS_BITS = 256, 512, 1024, 2048
# The points of the graph that is timed whole. The exact one's time grows as their square.
GRAPH_POINTS = 20000


def sphere(n: int, d: int, n_queries: int) -> tuple[Array, Array, Array]:
    """Uniform unit vectors, queries at cosine 0.75 from some of them, and which."""
    rng = np.random.default_rng(0)
    X = normalize(rng.standard_normal((n, d), np.float32), copy=False)
    planted = rng.integers(n, size=n_queries)
    noise = rng.standard_normal((n_queries, d), np.float32)
    noise -= np.sum(noise * X[planted], axis=1, keepdims=True) * X[planted]
    return X, 0.75 * X[planted] + (1 - 0.75**2) ** 0.5 * normalize(noise), planted


def _recall(ids: Array, truth: Array) -> float:
    return float((ids[:, :, None] == truth[:, None]).any(axis=1).mean())


def _curve(
    search: Callable[[float], Callable[[], Array]], settings: Iterable[float], truth: Array
) -> Array:
    """Rows of (recall, queries a second)."""
    points = []
    for setting in settings:
        run = search(setting)
        seconds, ids = min((timed(run) for _ in range(2)), key=lambda result: result[0])
        points.append((_recall(ids, truth), len(ids) / seconds))
    return np.array(points)


def _speed_at(curve: Array, recall: float) -> float:
    """Where all settings are above the recall, the quickest one's."""
    recalls, speeds = curve[np.argsort(curve[:, 0])].T
    return float(np.exp(np.interp(recall, recalls, np.log(speeds), right=np.nan)))


def _exact(X: Array, Q: Array, k: int) -> tuple[float, Array]:
    """Queries a second of the quicker of cosine, and Euclidean on unit rows."""
    searches = (
        NearestNeighbors(n_neighbors=k, metric=m, algorithm="brute").fit(X)
        for m in ("cosine", "euclidean")
    )
    runs = [timed(partial(search.kneighbors, Q, return_distance=False)) for search in searches]
    return len(Q) / min(seconds for seconds, _ in runs), runs[1][1]


def _ours(
    index: CrossPolytopeNeighbors, examples: Array, Q: Array, target: float
) -> Callable[[], Array]:
    index.set_params(target_recall=target).calibrate(examples)
    return partial(index.kneighbors, Q, return_distance=False)


def _faiss_curve(X: Array, Q: Array, truth: Array, n_bits: int) -> Array:
    """Sign bits after a rotation, with trained thresholds, then exact re-ranking."""
    import faiss

    faiss.omp_set_num_threads(1)
    codes = faiss.IndexRefineFlat(faiss.IndexLSH(X.shape[1], n_bits, True, True))
    codes.train(X)
    codes.add(X)

    def search(factor: float) -> Callable[[], Array]:
        codes.k_factor = factor
        return lambda: codes.search(Q, truth.shape[1])[1]

    return _curve(search, [1, 2, 3, 4, 6, 8, 12, 16, 24, 40, 80], truth)


@threadpool_limits.wrap(limits=1)
def bench_neighbors(data: Path | None) -> None:
    """Fashion-MNIST, cosine, 10 of 60000, for 1000 test images."""
    import hnswlib

    X, tests = map(normalize, datasets.fashion_mnist(data)[:2])
    Q = tests[:1000]
    exact, truth = _exact(X, Q, 10)

    index = CrossPolytopeNeighbors(10, target_recall=0.9, random_state=0)
    fit = timed(partial(index.fit, X))[0]
    graph_time, graph = timed(partial(index.kneighbors, return_distance=False))
    unseen = _curve(lambda _: partial(index.kneighbors, Q, return_distance=False), [0], truth)[0, 0]
    size = (len(pickle.dumps(index)) - X.nbytes) / len(X)
    curves = {
        "ours": _curve(partial(_ours, index, tests[-500:], Q), [0.85, 0.89, 0.94, 0.98], truth)
    }

    by_width = {f"faiss IndexLSH, {n} bits": _faiss_curve(X, Q, truth, n) for n in FAISS_BITS}
    faiss_speeds = {name: _speed_at(curve, 0.95) for name, curve in by_width.items()}
    best_faiss = max(faiss_speeds, key=lambda name: np.nan_to_num(faiss_speeds[name]))
    curves[best_faiss] = by_width[best_faiss]

    small_world = hnswlib.Index("ip", 784)
    small_world.init_index(len(X), M=16, ef_construction=100)
    small_world.set_num_threads(1)
    build = timed(partial(small_world.add_items, X))[0]

    def with_hnswlib(ef: float, Q: Array = Q, k: int = 10) -> Callable[[], Array]:
        small_world.set_ef(ef)
        return lambda: small_world.knn_query(Q, k)[0]

    curves["hnswlib"] = _curve(with_hnswlib, [10, 14, 20, 40, 80], truth)
    ef = next(
        (e for e, r in zip([10, 14, 20, 40], curves["hnswlib"][:, 0], strict=False) if r >= 0.9), 80
    )
    peer_graph = timed(with_hnswlib(ef, X, 11))[0]
    graph_truth = _exact(X, X[:300], 11)[1][:, 1:]

    for name, speed in faiss_speeds.items():
        row(f"{name}, at recall 0.95", speed, "a second")
    row("queries a second, without fit", "peer", "ours", "speed-up")
    for name, recall in ("exact", 0.9), (best_faiss, 0.95), ("hnswlib", 0.9):
        peer = exact if name == "exact" else _speed_at(curves[name], recall)
        ours = _speed_at(curves["ours"], recall)
        row(f"{name}, at recall {recall}", peer, ours, ours / peer)
    row("seconds to build, against hnswlib", build, fit, build / fit)
    whole, ours = build + peer_graph, fit + graph_time
    row("seconds for the whole graph", whole, ours, whole / ours)
    row(
        "recall of our graph, and on unseen queries",
        "",
        _recall(graph[:300], graph_truth),
        unseen,
    )
    row("bytes a point beyond the data", "", size)
    with save_plot("neighbors") as (ax,):
        for name, curve in curves.items():
            ax.semilogy(*curve.T, "o-", label=name)
        ax.semilogy([1], [exact], "k*", label="scikit-learn, exact")
        ax.set(xlabel="recall", ylabel="queries a second", title="Fashion-MNIST, 10 of 60000")
        ax.legend()


def _fit_and_query(X: Array, Q: Array, search: Any) -> Array:
    return search.fit(X).kneighbors(Q, return_distance=False)


def _fit_transform(X: Array, search: Any) -> Array:
    return search.fit_transform(X).indices.reshape(len(X), -1)[:, 1:]  # without the point itself


def _compare_job(label: str, peer: type, job: Callable[[Any], Array]) -> None:
    """The peer takes the quicker of cosine, and Euclidean on unit rows."""
    runs = [timed(partial(job, peer(n_neighbors=10, metric=m))) for m in ("cosine", "euclidean")]
    exact, truth = min(runs, key=lambda run: run[0])
    ours, ids = timed(partial(job, CrossPolytopeNeighbors(10, random_state=0)))
    row(label, exact, ours, exact / ours, _recall(ids, truth))


@threadpool_limits.wrap(limits=1)
def bench_neighbors_with_fit(data: Path | None) -> None:
    """Whole jobs, fit included, at our defaults: Fashion-MNIST, cosine, 10 neighbours."""
    X, tests = map(normalize, datasets.fashion_mnist(data)[:2])
    row("seconds", "exact", "ours", "speed-up", "recall")
    for Q in tests[:1000], tests:
        label = f"fit on {len(X)}, then {len(Q)} queries"
        _compare_job(label, NearestNeighbors, partial(_fit_and_query, X, Q))
    X = X[:GRAPH_POINTS]
    _compare_job(f"fit_transform of {len(X)}", KNeighborsTransformer, partial(_fit_transform, X))


@threadpool_limits.wrap(limits=1)
def bench_sphere(data: Path | None) -> None:
    """One neighbour planted at cosine 0.75 among unit vectors of 128 features."""
    row("queries a second", "exact", "ours", "speed-up", "recall")
    for n in 2**18, 10 * 2**18:
        X, Q, planted = sphere(n, 128, 2400)
        index = CrossPolytopeNeighbors(1, algorithm="lsh", target_recall=0.1, random_state=0).fit(X)
        curve = _curve(partial(_ours, index, Q[2000:], Q[:2000]), [0.9], planted[:2000, None])
        exact, ours = _exact(X, Q[: 2**27 // n], 1)[0], curve[0, 1]
        row(f"{n} points", exact, ours, ours / exact, curve[0, 0])
