"""Measures the fields of ``SearchCosts`` on the current back end."""

import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp

from sklearn_triplespin._backend.search import EncodedQueries
from sklearn_triplespin._neighbors.bounds import Block
from sklearn_triplespin._neighbors.filters import AllCodes, CodeFilter, HashTables, SignScan
from sklearn_triplespin._neighbors.metrics import Metric, Search, resolve_metric
from sklearn_triplespin._neighbors.stores import DenseStore, Store, store_for
from sklearn_triplespin._neighbors.tables import build_tables
from sklearn_triplespin._neighbors.tree import Tree, visited_points
from sklearn_triplespin._utils.typing import Data

COSINE = resolve_metric("cosine", None, None)


def _seconds(function: Callable[[], object]) -> float:
    return min(timeit.repeat(function, number=1, repeat=3))


def _line(sizes: tuple[float, float], times: tuple[float, float]) -> tuple[float, float]:
    """The intercept and slope through two measurements."""
    slope = (times[1] - times[0]) / (sizes[1] - sizes[0])
    return times[0] - slope * sizes[0], slope


def _store(X: Data) -> Store:
    return COSINE.store(store_for(X), X)


def _scan(points: Store, metric: Metric = COSINE) -> float:
    """Seconds for each query and point."""
    ids, search = np.arange(points.size), Search(points.take(slice(1024)))
    return _seconds(partial(metric.nearest, points, ids, search, 5)) / (1024 * points.size)


def _rank(points: Store) -> float:
    """Seconds for each distance to a point at random."""
    rows = np.arange(64).repeat(64)
    ids = np.random.default_rng(0).integers(points.size, size=len(rows))
    return _seconds(partial(COSINE.scores, points, points.take(slice(64)), rows, ids)) / len(ids)


def _dense() -> dict[str, float]:
    rng = np.random.default_rng(0)
    narrow, wide = (_store(rng.standard_normal((2**14, d), np.float32)) for d in (4, 512))
    pair, feature = _line((4, 512), (_scan(narrow), _scan(wide)))
    point, byte = _line((4 * 4, 4 * 512), (_rank(narrow), _rank(wide)))
    ids, query = np.arange(wide.size), wide.take(slice(1))
    bounding = _seconds(lambda: Block(wide, ids, COSINE.scoring, None).bounds(query))
    measuring = _seconds(partial(COSINE.scores, wide, query, 0 * ids, ids))
    found = {"scan_pair": pair, "scan_feature": feature, "rank_point": point, "rank_byte": byte}
    return found | {"bounding_queries": bounding / measuring}


def _sparse() -> dict[str, float]:
    d, rng = 1000, np.random.default_rng(0)
    few, many = (_store(sp.random(4096, d, n / d, "csr", random_state=rng)) for n in (10, 100))
    pair, product = _line((10**2 / d, 100**2 / d), (_scan(few), _scan(many)))
    point, entry = _line((10, 100), (_rank(few), _rank(many)))
    found = {"sparse_scan_pair": pair, "sparse_scan_product": product}
    return found | {"sparse_rank_point": point, "sparse_rank_entry": entry}


def _other_exact() -> dict[str, float]:
    """The tree, and scikit-learn's scan."""
    rng, metric = np.random.default_rng(0), resolve_metric("euclidean", None, None)
    narrow, wide = (metric.store(DenseStore, rng.standard_normal((2**12, d))) for d in (2, 8))

    def tree(points: Store, k: int) -> float:
        search = Search(points.take(slice(2048)))
        return _seconds(partial(Tree(metric, points).nearest, None, search, k)) / 2048

    visited = visited_points(narrow, 2), visited_points(wide, 2)
    query, point = _line(visited, (tree(narrow, 5), tree(wide, 5)))
    neighbour = _line((5, 50), (tree(narrow, 5), tree(narrow, 50)))[1]
    manhattan = resolve_metric("manhattan", None, None)
    pair, feature = _line((2, 8), (_scan(narrow, manhattan), _scan(wide, manhattan)))
    one = Search(narrow.take(slice(1)))
    call = _seconds(partial(manhattan.nearest, narrow, np.arange(5), one, 5))
    found = {"tree_query": query, "tree_point": point, "tree_neighbour": neighbour}
    return found | {
        "delegated_scan_pair": pair,
        "delegated_scan_feature": feature,
        "delegated_call": call,
    }


def _filter_timer(points: Store) -> Callable[[CodeFilter], float]:
    """Gives the seconds that a filter takes to encode a query and make its shortlist."""
    rng, alive = np.random.RandomState(0), np.arange(points.size)
    tables = build_tables(points, alive, 16, "hadamard", 128, rng, 1)
    queries, blocked = points.take(slice(16)), np.zeros(points.size // 8, np.uint8)

    def run(kind: CodeFilter) -> None:
        Y, codes = tables.encoder.encode(queries, kind.width(tables))
        kind.shortlists(tables, EncodedQueries(Y, codes, blocked, kind.shortlist), 1)

    return lambda kind: _seconds(partial(run, kind)) / queries.size


def _filters() -> dict[str, float]:
    sizes, budgets, passes = (2**10, 2**15), (200, 4000), 64
    points = _store(np.random.default_rng(0).standard_normal((sizes[1], 128), np.float32))
    small, large = (_filter_timer(points.take(slice(n))) for n in sizes)
    probing = large(HashTables(1, budgets[0])), large(HashTables(1, budgets[1]))
    hashing, at_random = _line(budgets, probing)
    query, point = _line(sizes, (small(SignScan(1, passes)), large(SignScan(1, passes))))
    return {
        "query_hashing": hashing / 2,  # the tables count it for the rotation and the probes
        "code_at_random": at_random,
        "code_in_order": large(AllCodes(1)) / points.size,
        "sign_scan_query": max(query - passes * at_random - hashing / 2, 0),
        "sign_scan_point": point,
    }


def measure() -> dict[str, float]:
    return _dense() | _sparse() | _other_exact() | _filters()
