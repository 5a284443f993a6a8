"""Each index at the least effort that reaches a recall, for each configuration that is tried."""

import functools
import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from sklearn_triplespin import CrossPolytopeNeighbors
from sklearn_triplespin._utils.typing import Array

from .measure import timed

K, RECALL = 10, 0.95
# Clusters, bits and metrics. 32 bits keeps the rows, as we do. The rows have unit length, so both
# metrics have the same neighbours.
IVF_SETTINGS = list(itertools.product((256, 512, 1024), (7, 32), ("cosine", "l2")))
# Degrees and bits. On Fashion-MNIST, "l2" makes a far better graph than "cosine".
GRAPH_SETTINGS = (32, 32), (32, 8), (64, 32)
# M and ef_construction.
HNSW_SETTINGS = (16, 100), (32, 100)
# Clusters and codes, and the candidates for each neighbour that are then measured exactly.
FAISS_SETTINGS = list(itertools.product((256, 1024), ("PQ{pairs}x4fs", "RaBitQfs")))
FAISS_CANDIDATES = 2, 4, 8, 16

# From queries to the ids of their neighbours.
Search = Callable[[Array], Array]


def share_found(ids: Array, truth: Array) -> float:
    return float((ids[:, :, None] == truth[:, None]).any(axis=1).mean())


class Problem(NamedTuple):
    name: str
    X: Array
    Q: Array
    truth: Array

    def recall(self, search: Search) -> float:
        return share_found(search(self.Q), self.truth)


class Tuned(NamedTuple):
    setting: str
    build_seconds: float
    search: Search


def _least(
    problem: Problem, search: Callable[[int, Array], Array], low: int, high: int
) -> int | None:
    """The least effort that reaches the recall, to within 3%, if ``high`` does."""
    found = None
    while low <= high and (found is None or found > 1.03 * low):
        middle = int((low * high) ** 0.5)
        if problem.recall(partial(search, middle)) >= RECALL:
            found, high = middle, middle - 1
        else:
            low = middle + 1
    return found


def ours(problem: Problem, **options: Any) -> Iterator[Tuned]:
    @functools.cache
    def fitted(effort: int) -> tuple[float, CrossPolytopeNeighbors]:
        target = round(1 - 10 / effort, 3)
        index = CrossPolytopeNeighbors(K, target_recall=target, random_state=0, **options)
        return timed(partial(index.fit, problem.X))

    if effort := _least(problem, lambda effort, Q: fitted(effort)[1].kneighbors(Q)[1], 100, 400):
        seconds, index = fitted(effort)
        yield Tuned(f"target {index.target_recall}", seconds, lambda Q: index.kneighbors(Q)[1])


def rabitq_ivf(problem: Problem) -> Iterator[Tuned]:
    import rabitqlib

    for clusters, bits, metric in IVF_SETTINGS:
        index = rabitqlib.IvfIndex(problem.X.shape[1], clusters, nbits=bits, metric=metric, seed=0)
        seconds = timed(partial(index.add, problem.X, num_threads=1))[0]

        def search(probes: int, Q: Array, index: Any = index) -> Array:
            return index.search(Q, K, probes, num_threads=1)[0]

        if probes := _least(problem, search, 1, clusters // 3):
            setting = f"{probes} of {clusters} clusters, {bits} bits, {metric}"
            yield Tuned(setting, seconds, partial(search, probes))


def rabitq_graph(problem: Problem) -> Iterator[Tuned]:
    import rabitqlib

    for degree, bits in GRAPH_SETTINGS:
        options = {"nbits": bits, "max_degree": degree, "metric": "l2", "seed": 0}
        index = rabitqlib.SymqgIndex(problem.X.shape[1], **options)
        seconds = timed(partial(index.add, problem.X, num_threads=1))[0]

        def search(breadth: int, Q: Array, index: Any = index) -> Array:
            return index.search(Q, K, breadth, num_threads=1)[0]

        if breadth := _least(problem, search, K, 1000):
            setting = f"degree {degree}, {bits} bits, ef {breadth}"
            yield Tuned(setting, seconds, partial(search, breadth))


def hnsw(problem: Problem) -> Iterator[Tuned]:
    import hnswlib

    for degree, care in HNSW_SETTINGS:
        index = hnswlib.Index("ip", problem.X.shape[1])
        index.init_index(len(problem.X), M=degree, ef_construction=care)
        seconds = timed(partial(index.add_items, problem.X, num_threads=1))[0]

        def search(breadth: int, Q: Array, index: Any = index) -> Array:
            index.set_ef(breadth)
            return index.knn_query(Q, K, num_threads=1)[0]

        if breadth := _least(problem, search, K, 1000):
            yield Tuned(f"M {degree}, ef {breadth}", seconds, partial(search, breadth))


def faiss_ivf(problem: Problem) -> Iterator[Tuned]:
    import faiss

    faiss.omp_set_num_threads(1)
    for clusters, codes in FAISS_SETTINGS:
        name = f"IVF{clusters},{codes.format(pairs=problem.X.shape[1] // 2)},RFlat"
        index = faiss.index_factory(problem.X.shape[1], name)
        seconds = sum(timed(partial(step, problem.X))[0] for step in (index.train, index.add))
        inverted = faiss.extract_index_ivf(index)

        def search(
            factor: int, probes: int, Q: Array, index: Any = index, inverted: Any = inverted
        ) -> Array:
            index.k_factor, inverted.nprobe = factor, probes
            return index.search(Q, K)[1]

        for factor in FAISS_CANDIDATES:
            if probes := _least(problem, partial(search, factor), 1, clusters // 3):
                setting = f"{name}, {probes} probes, k_factor {factor}"
                yield Tuned(setting, seconds, partial(search, factor, probes))
