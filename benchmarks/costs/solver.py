"""Measures the costs of the Newton solver."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
import scipy.sparse as sp

from sklearn_triplespin._glm.array_rows import array_rows
from sklearn_triplespin._glm.loss import Binomial
from sklearn_triplespin._glm.rows import ArrayRows, Columns
from sklearn_triplespin._linalg.products import add_gram
from sklearn_triplespin._optimize.problem import invert
from sklearn_triplespin._optimize.sketch import Sketch
from sklearn_triplespin._utils.typing import Data

from ..measure import best_times


def _time(work: Callable[[], object]) -> float:
    return best_times(work)[0]


def _rows(X: Data) -> ArrayRows:
    n, d = X.shape
    labels = np.arange(n, dtype=np.int32) % 2
    return array_rows(X, labels, np.full(n, 1 / n), Binomial(), Columns(d, False), 1)


def _product(X: Data) -> float:
    rows, V = _rows(X), np.full((1, X.shape[1]), 0.01)
    at = rows.evaluate(V)
    return _time(lambda: rows.hessian_product(at, V))


def _gram(X: Data) -> float:
    rows, scales = _rows(X), np.ones((1, X.shape[0]))
    return _time(lambda: rows.gram(scales))


def _dask_passes(*counts: int) -> list[float]:
    """Over so many chunks, on a local cluster of one worker process."""
    if not find_spec("distributed"):
        return [np.nan] * len(counts)
    import dask.array as da
    from distributed import Client

    from sklearn_triplespin._dask.lazy import reduce_rows

    arrays = [da.ones((count, 1), chunks=1) for count in counts]
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None):
        return [_time(partial(reduce_rows, None, X, np.sum, np.add)) for X in arrays]


def measure() -> dict[str, float]:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((16384, 256))
    single, narrow = X.astype(np.float32), X.reshape(-1, 16)
    S = sp.random(20000, 200, 0.1, "csr", random_state=rng)
    diagonal, square = sp.eye(10**5, format="csr"), np.asfortranarray(np.eye(256))
    sketch, ones = Sketch(1024, "hadamard", None, (0,)), np.ones(len(X), np.float32)
    few, many = _dask_passes(1, 41)
    return {
        "dense_pass_entry": _product(X) / (5 * X.size),
        "sparse_pass_entry": _product(S) / S.nnz,
        "sparse_pass_line": _product(diagonal) / sum(diagonal.shape),
        "gather_entry": _time(lambda: X.astype(np.float32)) / X.size,
        "densify_entry": _time(lambda: S[np.arange(20000)].toarray()) / np.prod(S.shape),
        "sketch_entry": _time(lambda: sketch.apply(single, ones, 1)) / X.size,
        "gram_entry": _gram(narrow) / X.size,
        "gram_flop": _time(lambda: add_gram(single)) / (X.size * 256 / 2),
        "sparse_gram_pair": _gram(S) / (20000 * 23**2),
        "sparse_gram_call": _gram(S[:10]),
        "factor_entry": _time(lambda: invert(square.copy("F"), 0.0)) / square.size,
        "dual_entry": _time(lambda: _rows(S[:1000]).row_products(np.ones(200))) / 1000**2,
        "solver_call": _product(X[:10]),
        "dask_pass": few,
        "dask_chunk": (many - few) / 40,
    }
