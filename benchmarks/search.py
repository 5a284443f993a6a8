"""CrossPolytopeNeighbors against exact search, hnswlib, and rabitqlib's IVF and graph.

One thread, float32, cosine, 10 neighbours. Each index gets the least setting that reaches the
recall on the timed queries. They are then timed in turns.
"""

import itertools
import pickle
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.neighbors import KNeighborsTransformer, NearestNeighbors
from sklearn.preprocessing import normalize
from threadpoolctl import threadpool_limits

from sklearn_triplespin import CrossPolytopeNeighbors
from sklearn_triplespin._neighbors.cell_search import EXHAUSTIVE, CellSearch, SearchPlan
from sklearn_triplespin._utils.typing import Array

from . import datasets
from .measure import best_times, row, timed
from .problems import planted_queries, sphere

K, RECALL, N_QUERIES = 10, 0.95, 2000
# rabitqlib's IVF gets its best of these clusters, bits and metrics. 32 bits keeps the rows, as we
# do. The rows have unit length, so both metrics have the same neighbours.
IVF_SETTINGS = list(itertools.product((256, 512, 1024), (7, 32), ("cosine", "l2")))
# Its graph gets its best of these degrees and bits. On Fashion-MNIST, "l2" makes a far better one.
GRAPH_SETTINGS = (32, 32), (32, 8), (64, 32)
# The points of the graph that is timed whole. The exact one's time grows as their square.
GRAPH_POINTS = 20000

# From queries to the ids of their neighbours.
QueryBatch = Callable[[Array], Array]


class Problem(NamedTuple):
    name: str
    X: Array
    Q: Array
    truth: Array

    def recall(self, search: QueryBatch) -> float:
        return _recall(search(self.Q), self.truth)


def _problems(data: Path | None) -> Iterator[Problem]:
    for name, load in (
        ("Fashion-MNIST", partial(datasets.fashion_mnist, data)),
        ("tokens", datasets.tokens),
    ):
        X, Q = map(normalize, load()[:2])
        truth = (
            NearestNeighbors(n_neighbors=K, algorithm="brute").fit(X).kneighbors(Q[:N_QUERIES])[1]
        )
        yield Problem(name, X, Q[:N_QUERIES], truth)


def _recall(ids: Array, truth: Array) -> float:
    return float((ids[:, :, None] == truth[:, None]).any(axis=1).mean())


def _least(
    problem: Problem, search: Callable[[int, Array], Array], low: int, high: int
) -> int | None:
    """The least setting that reaches the recall, to within 3%, if ``high`` does."""
    found = None
    while low <= high and (found is None or found > 1.03 * low):
        middle = int((low * high) ** 0.5)
        if problem.recall(partial(search, middle)) >= RECALL:
            found, high = middle, middle - 1
        else:
            low = middle + 1
    return found


def _ours(problem: Problem, **options: Any) -> Iterator[tuple[str, QueryBatch]]:
    for target in 0.93, 0.94, 0.95, 0.96, 0.97:
        index = CrossPolytopeNeighbors(K, target_recall=target, random_state=0, **options).fit(
            problem.X
        )
        if problem.recall(search := lambda Q, index=index: index.kneighbors(Q)[1]) >= RECALL:
            yield f"target_recall={target}", search
            return


def _ivf(problem: Problem) -> Iterator[tuple[str, QueryBatch]]:
    import rabitqlib

    for clusters, bits, metric in IVF_SETTINGS:
        index = rabitqlib.IvfIndex(problem.X.shape[1], clusters, nbits=bits, metric=metric, seed=0)
        index.add(problem.X)

        def search(probes: int, Q: Array, index: Any = index) -> Array:
            return index.search(Q, K, probes, num_threads=1)[0]

        if probes := _least(problem, search, 1, clusters // 3):
            label = f"{clusters} clusters, {bits} bits, {metric}, {probes} probes"
            yield label, partial(search, probes)


def _graph(problem: Problem) -> Iterator[tuple[str, QueryBatch]]:
    import rabitqlib

    for degree, bits in GRAPH_SETTINGS:
        options = {"nbits": bits, "max_degree": degree, "metric": "l2", "seed": 0}
        index = rabitqlib.SymqgIndex(problem.X.shape[1], **options)
        build = timed(partial(index.add, problem.X, num_threads=1))[0]

        def search(breadth: int, Q: Array, index: Any = index) -> Array:
            return index.search(Q, K, breadth, num_threads=1)[0]

        if breadth := _least(problem, search, K, 1000):
            label = f"degree {degree}, {bits} bits, ef {breadth}, {build:.0f} s to build"
            yield label, partial(search, breadth)


def _one_by_one(search: QueryBatch, Q: Array) -> None:
    for i in range(len(Q)):
        search(Q[i : i + 1])


@threadpool_limits.wrap(limits=1)
def bench_neighbors(data: Path | None) -> None:
    """Queries without fit, at a measured recall of 0.95: microseconds each."""
    methods = {
        "ours": _ours,
        "ours, 6 bits": partial(_ours, bits_per_feature=6),
        "rabitqlib's IVF": _ivf,
        "rabitqlib's graph": _graph,
    }
    for problem in _problems(data):
        best, Q = {}, problem.Q
        for name, method in methods.items():
            tried = dict(method(problem))
            seconds = best_times(*(partial(search, Q) for search in tried.values()), rounds=2)
            setting = list(tried)[np.argmin(seconds)]
            best[name] = tried[setting]
            print(f"{problem.name}, {name}: {setting}")
        calls = [f for s in best.values() for f in (partial(s, Q), partial(_one_by_one, s, Q))]
        times = np.reshape(best_times(*calls, rounds=7), (-1, 2)) * 1e6 / len(Q)
        row(problem.name, "recall", "in a batch", "over ours", "single", "over ours")
        for (name, search), (batch, single) in zip(best.items(), times, strict=True):
            row(
                name,
                problem.recall(search),
                batch,
                batch / times[0, 0],
                single,
                single / times[0, 1],
            )


@threadpool_limits.wrap(limits=1)
def bench_neighbors_build(data: Path | None) -> None:
    """Seconds to build for a recall of 0.9, against hnswlib with M 16 and ef_construction 100."""
    import hnswlib

    row("", "hnswlib", "ours", "speed-up", "our recall")
    for problem in _problems(data):
        graph = hnswlib.Index("ip", problem.X.shape[1])
        graph.init_index(len(problem.X), M=16, ef_construction=100)
        index = CrossPolytopeNeighbors(K, target_recall=0.9, random_state=0)
        peer = timed(partial(graph.add_items, problem.X, num_threads=1))[0]
        ours = timed(partial(index.fit, problem.X))[0]
        row(
            problem.name,
            peer,
            ours,
            peer / ours,
            _recall(index.kneighbors(problem.Q)[1], problem.truth),
        )


def bench_neighbors_bits(data: Path | None) -> None:
    """For each bits_per_feature: float32 X over the saved index, the recall at the default target
    and of an exhaustive search, and the root mean square of the distances' relative error."""
    for problem in _problems(data):
        row(problem.name, "smaller by", "recall", "at most", "error")
        for bits in range(1, 9):
            index = CrossPolytopeNeighbors(K, bits_per_feature=bits, random_state=0)
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                ratio = problem.X.nbytes / len(pickle.dumps(index.fit(problem.X)))
            estimates, ids = index.kneighbors(problem.Q)
            errors = estimates / (1 - np.vecdot(problem.X[ids], problem.Q[:, None])) - 1
            every = _with_plan(index, SearchPlan(EXHAUSTIVE, 1e-3), K, problem.Q)
            recalls = _recall(ids, problem.truth), _recall(every, problem.truth)
            row(f"{bits} bits", ratio, *recalls, float(np.sqrt(np.mean(errors**2))))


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
    """Where the hash tables win: one neighbour planted among uniform unit vectors of 128 features,
    after calibrate for a recall of 0.9. Microseconds a query, and the recall."""
    row("points, cosine", "cells alone", "recall", "as tuned", "recall", "buckets", "speed-up")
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
            recalls = [_recall(search(), planted[:1000, None]) for search in (cells, tuned)]
            row(f"{n}, {cosine}", slow, recalls[0], quick, recalls[1], level.probes, slow / quick)
