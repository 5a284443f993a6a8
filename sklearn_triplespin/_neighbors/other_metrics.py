"""Exact search by scikit-learn, under the metrics that hashing does not serve."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.metrics.pairwise import PAIRWISE_BOOLEAN_FUNCTIONS
from sklearn.neighbors import VALID_METRICS, NearestNeighbors

from .._utils.arrays import FLOAT64
from .._utils.data import with_small_indices
from .._utils.parameters import check_real
from .._utils.state import read, require
from .._utils.typing import Array, Data, State
from .points import Points
from .scan import Found

HASHED_METRICS = ("cosine", "euclidean", "l2")
_NAMES = sorted({name for names in VALID_METRICS.values() for name in names} - {"precomputed"})
_MINKOWSKI_NAMES = {1: "manhattan", 2: "euclidean", np.inf: "chebyshev"}


class Metric(NamedTuple):
    """As scikit-learn's ``effective_metric_`` and ``effective_metric_params_``."""

    function: Any
    params: dict[str, Any]

    @classmethod
    def from_parameters(cls, metric: Any, p: Any, metric_params: Any) -> "Metric":
        if not (callable(metric) or (isinstance(metric, str) and metric in _NAMES)):
            raise ValueError(f"metric must be a function or one of {_NAMES}; got {metric!r}.")
        if not isinstance(metric_params, dict | None):
            raise ValueError(f"metric_params must be a dict or None; got {metric_params!r}.")
        if p is not None:
            check_real(p, "p", 0, ends="(]")
        params = copy.deepcopy(metric_params or {})
        if metric == "minkowski":
            p, weights = params.pop("p", p), params.pop("w", None)
            check_real(p, "p", 0, ends="(]")
            if weights is None and p in _MINKOWSKI_NAMES:
                metric = _MINKOWSKI_NAMES[p]
            else:
                params |= {"p": p, "w": weights}
        # For these, scikit-learn would drop the arguments.
        if params and metric in (*HASHED_METRICS, "sqeuclidean"):
            raise ValueError(
                f"The {metric} metric takes no metric_params; got {list(params)}. For "
                "weights, pass metric='minkowski' and metric_params={'w': weights}."
            )
        return cls(metric, params)

    @classmethod
    def from_state(cls, state: State) -> "Metric":
        function = read(state, "function", (str, Callable))
        require(callable(function) or function in _NAMES, "'function' is not a metric")
        return cls(function, read(state, "params", dict))

    def check_on(self, points: Points) -> None:
        """Try one pair, so that what scikit-learn cannot do fails in ``fit``."""
        first = points.take(slice(1))
        try:
            self._search(first).kneighbors(self._rows(first).copy(), 1)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"metric={self.function!r} with metric_params={self.params} cannot be used "
                f"on this X: {error}"
            ) from error

    def _rows(self, points: Points) -> Data:
        if points.sparse:
            return with_small_indices(sp.csr_matrix(points.X, dtype=FLOAT64))
        if self.function in PAIRWISE_BOOLEAN_FUNCTIONS:
            return points.X != 0
        return points.X.astype(FLOAT64, copy=False)

    def _search(self, points: Points, n_jobs: int | None = None) -> NearestNeighbors:
        # A tree would be built on each call, so it serves only the metrics that need one.
        scanned = callable(self.function) or self.function in VALID_METRICS["brute"]
        return NearestNeighbors(
            algorithm="brute" if scanned else "auto",
            metric=self.function,
            p=None,
            metric_params=self.params,
            n_jobs=n_jobs,
        ).fit(self._rows(points))

    def nearest(self, points: Points, queries: Points, k: int, n_jobs: int | None) -> Found:
        """The k nearest rows of ``points``, with distances in place of squares."""
        distances, rows = self._search(points, n_jobs).kneighbors(self._rows(queries), k)
        if np.isnan(distances).any():
            raise ValueError(
                f"metric={self.function!r} gives NaN for some rows, such as constant or "
                "zero ones. Drop them, or choose another metric."
            )
        return Found(distances, rows.astype(np.int64)).best(k)

    def within(
        self, points: Points, queries: Points, radius: float, n_jobs: int | None
    ) -> tuple[Array, Array, Array]:
        """Queries, rows of ``points`` and distances of all pairs at most ``radius`` apart."""
        distances, rows = self._search(points, n_jobs).radius_neighbors(self._rows(queries), radius)
        owners = np.repeat(np.arange(queries.size), [len(own) for own in rows])
        return owners, np.concatenate(rows).astype(np.int64), np.concatenate(distances)
