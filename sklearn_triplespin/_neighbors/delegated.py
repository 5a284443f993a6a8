"""The metrics whose distances scikit-learn computes."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.metrics.pairwise import PAIRWISE_BOOLEAN_FUNCTIONS
from sklearn.neighbors import VALID_METRICS, NearestNeighbors

from .._backend import current_backend
from .._utils.arrays import FLOAT64, spans, with_small_indices
from .._utils.typing import Array, Data, State
from .metrics import Metric
from .queries import Neighbours, QueryBatch, ScoredPairs
from .stores import MAX_LENGTH, Store

_POWERS = {"cityblock": 1, "l1": 1, "manhattan": 1, "chebyshev": np.inf, "infinity": np.inf}
# scikit-learn's ball tree is exact for these, and is repaid by so many queries.
_BALL_TREE_NAMES = "canberra", "hamming", "haversine", "mahalanobis", "minkowski", "seuclidean"
_BALL_TREE_QUERIES = 64
# Raising one difference to a power takes as long as this many entries of other metrics.
_POWER_ENTRIES = 30
# The distances that a scan by a pairwise function holds at once.
_MAX_PAIRS = 2**21


class Delegated(Metric):
    """Any other metric of scikit-learn, which scans exactly. The score is the distance."""

    indexable = False

    def check_on(self, points: Store) -> None:
        if not self.params and self.tree_power() and not sp.issparse(points.X):
            return  # these take any dense rows
        first = points.take(slice(1))
        try:
            self._try_on(first)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"metric={self.function!r} with metric_params={self.params} cannot be used "
                f"on this X: {error}"
            ) from error

    def _try_on(self, point: Store) -> None:
        self._fitted(point, QueryBatch(point)).kneighbors(self._rows(point).copy(), 1)

    def _rows(self, points: Store) -> Data:
        if sp.issparse(points.X):
            return with_small_indices(sp.csr_matrix(points.X, dtype=FLOAT64))
        return points.X != 0 if self.function in PAIRWISE_BOOLEAN_FUNCTIONS else points.scaled()

    @cached_property
    def _spelling(self) -> tuple[Any, dict[str, Any]]:
        """The metric and its arguments as scikit-learn's scan takes them. Its trees take more."""
        params = dict(self.params)
        if self.function == "pyfunc" and "func" in params:
            return params.pop("func"), params
        if self.function == "mahalanobis" and (covariance := params.pop("V", None)) is not None:
            if params.get("VI") is not None:
                raise ValueError("Give V or its inverse VI, not both.")
            params["VI"] = np.linalg.inv(covariance)
        return self.function, params

    def _fitted(self, points: Store, search: QueryBatch) -> NearestNeighbors:
        function, params = self._spelling
        # A tree is built on each call, so it serves only many queries, or metrics that need one.
        scanned = callable(function) or function in VALID_METRICS["brute"]
        repaid = function in _BALL_TREE_NAMES and search.queries.size >= _BALL_TREE_QUERIES
        if function == "hamming" and params:  # only the scan takes weights
            repaid = False
        algorithm = "brute" if scanned and not repaid else "auto"
        options = {"metric": function, "p": None, "metric_params": params}
        model = NearestNeighbors(algorithm=algorithm, n_jobs=search.n_jobs, **options)
        return model.fit(self._rows(points))

    def distances(self, scores: Array) -> Array:
        return scores

    def scan_cost(self, points: Store) -> float:
        costs, entries = current_backend().costs, points.X.size / max(points.size, 1)
        entries *= _POWER_ENTRIES if self.function == "minkowski" else 1
        call = costs.delegated_call / max(points.size, 1) ** 2  # as if for the points' own graph
        return float(call + costs.delegated_scan_pair + costs.delegated_scan_feature * entries)

    def tree_power(self) -> float | None:
        if self.function == "minkowski" and self.params.get("w") is None:
            return float(self.params["p"]) if self.params["p"] >= 1 else None
        return None if callable(self.function) else _POWERS.get(self.function)

    def _check_distances(self, distances: Array) -> None:
        if not self.allows_nan and np.isnan(distances).any():
            raise ValueError(
                f"metric={self.function!r} gives NaN for some rows, such as constant or "
                "zero ones. Drop them, or choose another metric."
            )

    def nearest(self, points: Store, ids: Array, search: QueryBatch, k: int) -> Neighbours:
        if not len(ids):
            return Neighbours.none(search.queries.size, 0)
        model = self._fitted(points.take(ids), search)
        distances, places = model.kneighbors(self._rows(search.queries), min(k, len(ids)))
        self._check_distances(distances)
        search.progress(search.queries.size)
        return Neighbours(distances, ids[places]).best(k)

    def within(
        self, points: Store, ids: Array, search: QueryBatch, radius: float
    ) -> Iterator[ScoredPairs]:
        if len(ids):
            model = self._fitted(points.take(ids), search)
            distances, places = model.radius_neighbors(self._rows(search.queries), radius)
            rows = np.repeat(np.arange(len(places)), [len(own) for own in places])
            search.progress(len(places))
            yield ScoredPairs(rows, ids[np.concatenate(places)], np.concatenate(distances))

    def to_state(self) -> tuple[str, State]:
        return "delegated", {"other_metric": {"function": self.function, "params": self.params}}


class NanEuclidean(Delegated):
    """Rows that share no feature are at the distance NaN, which ranks last."""

    allows_nan = True

    def store(self, kind: type[Store], X: Data) -> Store:
        points = kind.copy_of(X)
        values = points.X.data if sp.issparse(points.X) else points.X
        if (np.abs(values) >= np.float64(MAX_LENGTH)).any():
            raise ValueError(
                f"X contains infinity, or values beyond the limit of {MAX_LENGTH}. Scale it down, "
                "or mark them as missing with NaN."
            )
        return points

    @cached_property
    def _spelling(self) -> tuple[Any, dict[str, Any]]:
        # With copy=False, scikit-learn would write zeros over the stored NaN.
        return self.function, self.params | {"copy": True}


class MetricObject(Delegated):
    """A DistanceMetric, which scikit-learn's search refuses. It measures every pair."""

    def _try_on(self, point: Store) -> None:
        row = self._rows(point)
        if sp.issparse(row):  # it checks the width of dense rows only
            self.function.pairwise(row.toarray())
        self.function.pairwise(row)

    def _batches(
        self, points: Store, ids: Array, search: QueryBatch
    ) -> Iterator[tuple[int, Array]]:
        """The first query of each batch, and the batch's distances from the points ``ids``."""
        X = self._rows(points.take(ids))
        for low, high in spans(0, search.queries.size, _MAX_PAIRS // len(ids) + 1):
            queries = self._rows(search.queries.take(slice(low, high)))
            yield low, np.asarray(self.function.pairwise(queries, X), FLOAT64)
            search.progress(high - low)

    def nearest(self, points: Store, ids: Array, search: QueryBatch, k: int) -> Neighbours:
        k = min(k, len(ids))
        found = Neighbours.none(search.queries.size, k)
        for low, distances in self._batches(points, ids, search) if k else ():
            places = np.argpartition(distances, k - 1)[:, :k]
            nearest = Neighbours(np.take_along_axis(distances, places, axis=1), ids[places])
            found.put(slice(low, low + len(places)), nearest)
        self._check_distances(found.scores)
        return found.best(k)

    def within(
        self, points: Store, ids: Array, search: QueryBatch, radius: float
    ) -> Iterator[ScoredPairs]:
        if len(ids):
            for low, distances in self._batches(points, ids, search):
                rows, places = np.nonzero(distances <= radius)
                yield ScoredPairs(rows + low, ids[places], distances[rows, places])
