"""The neighbour index on packed bits, on near duplicates and under updates, on one thread."""

from functools import partial
from pathlib import Path

import numpy as np
from sklearn.preprocessing import normalize
from threadpoolctl import threadpool_limits

from sklearn_triplespin import CrossPolytopeNeighbors, HyperplaneHasher
from sklearn_triplespin._utils.typing import Array

from . import datasets
from .measure import best_times, on_avx2, timed
from .results import record
from .search import one_by_one, problems

# A share of the points gets a near copy, at about this cosine distance.
COPIED_SHARE, COPY_DISTANCE = 0.05, 0.005
# The pairs for each query, at the radii whose recall is measured.
PAIRS_PER_QUERY = 0.1, 1, 30, 100


@threadpool_limits.wrap(limits=1)
def bench_bit_search(data: Path | None) -> None:
    """The 10 nearest of 60000 hashes of Fashion-MNIST, against faiss's IndexBinaryFlat."""
    import faiss

    faiss.omp_set_num_threads(1)
    X, Q = datasets.fashion_mnist(data)[:2]
    for n_bits in 64, 512, 2048:
        hasher = HyperplaneHasher(n_bits, center=True, random_state=0).fit(X)
        codes, queries = hasher.transform(X), hasher.transform(Q[:1000])
        index, peer = (
            CrossPolytopeNeighbors(10, metric="packed_hamming"),
            faiss.IndexBinaryFlat(n_bits),
        )
        index.fit(codes)
        peer.add(codes)
        np.testing.assert_array_equal(index.kneighbors(queries)[0], peer.search(queries, 10)[0])
        for label, run in ("in a batch", lambda f, Q: f(Q)), ("single", one_by_one):
            ours = partial(run, index.kneighbors, queries)
            theirs = partial(run, partial(peer.search, k=10), queries)
            slow, *quick = best_times(theirs, ours, on_avx2()(ours), rounds=5)
            figures = {"faiss's microseconds": 1e6 * slow / len(queries)}
            figures |= {"speed-up": slow / quick[0], "speed-up on AVX2": slow / quick[1]}
            record("bit_search", f"{n_bits} bits, {label}", figures)


def _with_near_copies(X: Array) -> Array:
    rng = np.random.default_rng(0)
    copies = X[rng.choice(len(X), int(COPIED_SHARE * len(X)), replace=False)]
    noise = rng.standard_normal(copies.shape, np.float32) * (2 * COPY_DISTANCE / X.shape[1]) ** 0.5
    return np.vstack([X, normalize(copies + noise)])


def _least_recall(index: CrossPolytopeNeighbors, Q: Array) -> float:
    distances = np.sort(index.kneighbors(Q, 4 * max(PAIRS_PER_QUERY))[0], axis=None)
    graph = partial(index.radius_neighbors_graph, Q)
    radii = (distances[int(pairs * len(Q))] for pairs in PAIRS_PER_QUERY)
    return min(graph(radius, exact=False).nnz / graph(radius).nnz for radius in radii)


@threadpool_limits.wrap(limits=1)
def bench_duplicates(data: Path | None) -> None:
    """All pairs of near duplicates with exact=False, against our exact search."""
    for problem in problems(data):
        X, radius = _with_near_copies(problem.X), 2 * COPY_DISTANCE
        fitting, index = timed(partial(CrossPolytopeNeighbors(random_state=0).fit, X))
        scan = CrossPolytopeNeighbors(algorithm="brute")
        slow, every = timed(lambda: scan.fit(X).radius_neighbors_graph(radius=radius))  # noqa: B023
        quick, found = timed(partial(index.radius_neighbors_graph, radius=radius, exact=False))
        figures = {"pairs": every.nnz // 2, "exact seconds": slow, "speed-up": slow / quick}
        figures |= {"speed-up with fit": slow / (fitting + quick), "recall": found.nnz / every.nnz}
        figures |= {"least recall at four radii": _least_recall(index, problem.Q[:500])}
        record("duplicates", problem.name, figures)


def _update_microseconds(index: CrossPolytopeNeighbors, X: Array) -> float:
    """For each row that is added and each that is removed, through at least one rebuild."""
    n = len(X) * 15 // 16
    index.fit(X[:n])

    def update() -> None:
        for low in range(n, len(X), 20):
            index.partial_fit(X[low : low + 20]).remove(np.arange(20) + low - n).kneighbors(X[:1])

    return 1e6 * timed(update)[0] / (len(X) - n)


@threadpool_limits.wrap(limits=1)
def bench_updates(data: Path | None) -> None:
    """Add 20 points, remove 20 and ask one query, again and again: microseconds for each point."""
    rng = np.random.default_rng(0)
    wide = rng.standard_normal((640000, 12), np.float32) @ rng.random((12, 64), np.float32)
    for label, options, X in (
        ("clusters", {"algorithm": "lsh"}, wide),
        ("codes of 8 bits", {"bits_per_feature": 8}, wide),
        ("k-d tree", {"metric": "euclidean"}, wide[:, :3]),
    ):
        for n in 40000, 160000, 640000:
            index = CrossPolytopeNeighbors(random_state=0, **options)
            record("updates", label, {f"{n} points": _update_microseconds(index, X[:n])})
