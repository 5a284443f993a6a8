"""CrossPolytopeNeighbors against exact search and other indexes.

One thread, float32, cosine, 10 neighbours. Each index gets the least setting that reaches the
recall on the timed queries. They are then timed in turns.
"""

import pickle
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.neighbors import KNeighborsTransformer, NearestNeighbors
from sklearn.preprocessing import normalize
from threadpoolctl import threadpool_limits

from sklearn_triplespin import CrossPolytopeNeighbors
from sklearn_triplespin._neighbors.cell_search import EXHAUSTIVE, CellSearch, SearchPlan
from sklearn_triplespin._utils.typing import Array

from . import datasets, search_peers
from .measure import best_times, on_avx2, timed
from .problems import planted_queries, sphere
from .results import record
from .search_peers import K, Problem, Tuned, share_found

N_QUERIES = 2000
# The points of the graph that is timed whole. The exact one's time grows as their square.
GRAPH_POINTS = 20000
PEERS = {
    "rabitqlib's graph": search_peers.rabitq_graph,
    "rabitqlib's IVF": search_peers.rabitq_ivf,
    "faiss's IVF": search_peers.faiss_ivf,
    "hnswlib": search_peers.hnsw,
}


def problems(data: Path | None) -> Iterator[Problem]:
    for name, load in (
        ("Fashion-MNIST", partial(datasets.fashion_mnist, data)),
        ("tokens", datasets.tokens),
    ):
        X, Q = map(normalize, load()[:2])
        exact = NearestNeighbors(n_neighbors=K, algorithm="brute").fit(X)
        yield Problem(name, X, Q[:N_QUERIES], exact.kneighbors(Q[:N_QUERIES])[1])


def one_by_one(search: Callable[[Array], object], Q: Array) -> None:
    for i in range(len(Q)):
        search(Q[i : i + 1])


def _quickest(tried: Iterator[Tuned], Q: Array) -> Tuned:
    every = list(tried)
    return every[np.argmin(best_times(*(partial(own.search, Q) for own in every), rounds=2))]


def _record_queries(problem: Problem, best: dict[str, Tuned]) -> None:
    calls = {
        name: [partial(tuned.search, problem.Q), partial(one_by_one, tuned.search, problem.Q)]
        for name, tuned in best.items()
    }
    calls["ours on AVX2"] = [on_avx2()(call) for call in calls["ours on AVX2"]]
    seconds = best_times(*(call for pair in calls.values() for call in pair), rounds=7)
    times = dict(zip(best, np.reshape(seconds, (-1, 2)) * 1e6 / len(problem.Q), strict=True))
    for name, (setting, building, search) in best.items():
        figures = {"setting": setting, "recall": problem.recall(search), "build": building}
        figures |= {"in a batch": times[name][0], "single": times[name][1]}
        record("neighbors", f"{problem.name}, {name}", figures)
    for name in PEERS:
        ratios = [times[name] / times[own] for own in ("ours", "ours on AVX2")]
        builds = [
            best[name].build_seconds / best[own].build_seconds for own in ("ours", "ours on AVX2")
        ]
        batch, single = zip(*ratios, strict=True)
        figures = {"speed-up of the build": builds, "speed-up in a batch": batch}
        record("neighbors_ratios", f"{problem.name}, {name}", figures | {"single speed-up": single})


@threadpool_limits.wrap(limits=1)
def bench_neighbors(data: Path | None) -> None:
    """At a measured recall of 0.95: seconds to build, and microseconds for each query."""
    for problem in problems(data):
        best = {"ours": next(search_peers.ours(problem))}
        with on_avx2():
            best["ours on AVX2"] = next(search_peers.ours(problem))
        best["ours with 6 bits"] = next(search_peers.ours(problem, bits_per_feature=6))
        best |= {name: _quickest(peer(problem), problem.Q) for name, peer in PEERS.items()}
        _record_queries(problem, best)


def bench_neighbors_bits(data: Path | None) -> None:
    """For each bits_per_feature: float32 X over the saved index, the recall of an exhaustive
    search, and the root mean square of the distances' relative error."""
    for problem in problems(data):
        for bits in range(1, 9):
            index = CrossPolytopeNeighbors(K, bits_per_feature=bits, random_state=0)
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                ratio = problem.X.nbytes / len(pickle.dumps(index.fit(problem.X)))
            estimates, ids = index.kneighbors(problem.Q)
            errors = estimates / (1 - np.vecdot(problem.X[ids], problem.Q[:, None])) - 1
            recall = problem.recall(partial(_with_plan, index, SearchPlan(EXHAUSTIVE, 1e-3), K))
            error = 100 * float(np.sqrt(np.mean(errors**2)))
            figures = {"smaller by": ratio, "highest recall": recall, "error in %": error}
            for label, value in figures.items():
                record("neighbors_bits", f"{problem.name}, {label}", {str(bits): value})


def _with_plan(index: CrossPolytopeNeighbors, plan: SearchPlan, k: int, Q: Array) -> Array:
    rows = index._index.rows
    return CellSearch(rows, rows.cells.embedding).nearest(Q, k, plan)[0].ids


def _fit_and_query(X: Array, Q: Array, search: Any) -> Array:
    return search.fit(X).kneighbors(Q, return_distance=False)


def _fit_transform(X: Array, search: Any) -> Array:
    return search.fit_transform(X).indices.reshape(len(X), -1)[:, 1:]  # without the point itself


def _compare_job(label: str, peer: type, job: Callable[[Any], Array]) -> None:
    """The peer takes the quicker of cosine, and Euclidean on unit rows."""
    runs = [timed(partial(job, peer(n_neighbors=10, metric=m))) for m in ("cosine", "euclidean")]
    exact, truth = min(runs, key=lambda run: run[0])
    ours, ids = timed(partial(job, CrossPolytopeNeighbors(10, random_state=0)))
    figures = {"exact seconds": exact, "speed-up": exact / ours, "recall": share_found(ids, truth)}
    record("neighbors_with_fit", label, figures)


@threadpool_limits.wrap(limits=1)
def bench_neighbors_with_fit(data: Path | None) -> None:
    """Whole jobs, fit included, at our defaults: Fashion-MNIST, cosine, 10 neighbours."""
    X, tests = map(normalize, datasets.fashion_mnist(data)[:2])
    for Q in tests[:1000], tests:
        label = f"fit on {len(X)}, then {len(Q)} queries"
        _compare_job(label, NearestNeighbors, partial(_fit_and_query, X, Q))
    X = X[:GRAPH_POINTS]
    _compare_job(f"fit_transform of {len(X)}", KNeighborsTransformer, partial(_fit_transform, X))


@threadpool_limits.wrap(limits=1)
def bench_sphere(data: Path | None) -> None:
    """Where the hash tables win: one neighbour planted among uniform unit vectors of 128 features,
    after calibrate for a recall of 0.9. Microseconds a query, and the recall."""
    for n in 2**18, 2**20, 2**22:
        X = sphere(n, 128)
        # Stored points have no near neighbours here, so it starts on a few and with the examples.
        index = CrossPolytopeNeighbors(1, target_recall=0.9, random_state=0).fit(X[:2])
        index.calibrate(planted_queries(X, 0.98, 200)[0]).partial_fit(X[2:])
        for cosine in 0.98, 0.9, 0.75:
            Q, planted = planted_queries(X, cosine, 1200)
            level = index.calibrate(Q[1000:])._index.tuning.level(1)
            cells = partial(_with_plan, index, SearchPlan(level.effort, 1e-4), 1, Q[:1000])
            tuned = partial(index.kneighbors, Q[:1000], return_distance=False)
            slow, quick = 1e3 * np.array(best_times(cells, tuned))
            recall = min(share_found(search(), planted[:1000, None]) for search in (cells, tuned))
            figures = {"clusters alone": slow, "as tuned": quick, "least recall": recall}
            record("sphere", f"{n} points, cosine {cosine}", figures | {"buckets": level.probes})
