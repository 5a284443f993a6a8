"""Measures the costs of the neighbour index on the current back end."""

import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from sklearn_triplespin import CrossPolytopeNeighbors
from sklearn_triplespin._backend.cell_arrays import Effort, Geometry
from sklearn_triplespin._neighbors.cell_search import CellSearch
from sklearn_triplespin._neighbors.clustering import add_points, train_cells
from sklearn_triplespin._neighbors.metric_names import resolve_metric
from sklearn_triplespin._neighbors.metrics import Metric
from sklearn_triplespin._neighbors.queries import Allowed, QueryBatch
from sklearn_triplespin._neighbors.scan import CentredBlock
from sklearn_triplespin._neighbors.stores import DenseStore, Store, store_for
from sklearn_triplespin._neighbors.tables import build_tables
from sklearn_triplespin._neighbors.tree import TreeSearch, visited_points
from sklearn_triplespin._neighbors.trials import Trials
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
    ids, search = np.arange(points.size), QueryBatch(points.take(slice(1024)))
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
    bounding = _seconds(lambda: CentredBlock(wide, ids, COSINE.scoring, None).bounds(query))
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


def _bits() -> dict[str, float]:
    X = np.random.default_rng(0).integers(256, size=(2**14, 64), dtype=np.uint8)
    metric = resolve_metric("packed_hamming", None, None)
    return {"bit_scan_byte": _scan(metric.store(DenseStore, X), metric) / X.shape[1]}


def _other_exact() -> dict[str, float]:
    """The tree, and scikit-learn's scan."""
    rng, metric = np.random.default_rng(0), resolve_metric("euclidean", None, None)
    narrow, wide = (metric.store(DenseStore, rng.standard_normal((2**12, d))) for d in (2, 8))

    def tree(points: Store, k: int) -> float:
        search = QueryBatch(points.take(slice(2048)))
        nearest = partial(TreeSearch(metric, points).nearest, Allowed(points.size), search, k)
        return _seconds(nearest) / 2048

    visited = visited_points(narrow, 2), visited_points(wide, 2)
    query, point = _line(visited, (tree(narrow, 5), tree(wide, 5)))
    neighbour = _line((5, 50), (tree(narrow, 5), tree(narrow, 50)))[1]
    manhattan = resolve_metric("manhattan", None, None)
    pair, feature = _line((2, 8), (_scan(narrow, manhattan), _scan(wide, manhattan)))
    one = QueryBatch(narrow.take(slice(1)))
    call = _seconds(partial(manhattan.nearest, narrow, np.arange(5), one, 5))
    found = {"tree_query": query, "tree_point": point, "tree_neighbour": neighbour}
    return found | {
        "delegated_scan_pair": pair,
        "delegated_scan_feature": feature,
        "delegated_call": call,
    }


def _cells() -> dict[str, float]:
    """A least-squares fit to searches that take different amounts of each kind of work."""
    rng, d, n = np.random.RandomState(0), 256, 2**15
    X = (rng.standard_normal((n, 24)) @ rng.standard_normal((24, d))).astype(np.float32)
    coding = _seconds(lambda: add_points(train_cells(X, Geometry.COSINE, 0, rng, 1), X, 1))
    amounts, times = [], []
    for size in n // 8, n:
        model = CrossPolytopeNeighbors(algorithm="lsh", random_state=0, n_jobs=1)
        for bits in None, 8:
            rows = model.set_params(bits_per_feature=bits).fit(X[:size])._index.rows
            trials = Trials(CellSearch(rows, rows.cells.embedding), X[:512], None, 1)
            for k, reach in (1, 0.01), (100, 0.01), (10, 0.1), (10, 1):
                search = partial(trials.nearest, k, Effort(reach, 0, 2, np.inf))
                cells, codes, measured = search()[1] / trials.size
                ranking = 0 if bits else measured * rows.built.rank_cost()
                amounts.append([1, cells, codes, measured if bits else 0])
                times.append((_seconds(search) / trials.size - ranking) / d)
    fitted = nnls(np.array(amounts) / np.abs(times)[:, None], np.sign(times))[0]
    names = "query_feature", "cell_feature", "sign_feature", "code_feature"
    whole = _seconds(lambda: model.set_params(bits_per_feature=None).fit_transform(X))
    found = {"coding_feature": coding / (2 * n * d), "indexing_point": whole / n}
    return found | dict(zip(names, fitted.tolist(), strict=True))


def _tables() -> dict[str, float]:
    points = _store(np.random.default_rng(0).standard_normal((2**17, 128), np.float32))
    tables = build_tables(points, 16, "hadamard", 128, np.random.RandomState(0), 1)
    few, many = (partial(tables.candidates, points.take(slice(64)), n) for n in (16, 256))
    hashing, probe = _line((16, 256), (_seconds(few) / 64, _seconds(many) / 64))
    return {"query_hashing": hashing, "bucket_probe": probe}


def measure() -> dict[str, float]:
    return _dense() | _sparse() | _bits() | _other_exact() | _cells() | _tables()
