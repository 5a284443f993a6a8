"""The distances. A search ranks pairs by a *score*, which the metric turns into a distance."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from sklearn.metrics import DistanceMetric
from sklearn.metrics.pairwise import PAIRWISE_BOOLEAN_FUNCTIONS
from sklearn.neighbors import VALID_METRICS, NearestNeighbors

from .._backend import current_backend
from .._backend.cell_arrays import RIGHT_ANGLE, ZERO_SCORE
from .._backend.scan import PairScoring
from .._utils.arrays import FLOAT64, NotFiniteError, spans, with_small_indices
from .._utils.parameters import check_real
from .._utils.state import read, read_choice, require
from .._utils.typing import Array, Data, State
from .queries import Neighbours, QueryBatch, ScoredPairs
from .scan import scan_nearest, scan_pairs
from .stores import MAX_LENGTH, Store

_NAMES = sorted({"inner_product"}.union(*VALID_METRICS.values()) - {"precomputed"})
_MINKOWSKI_NAMES = {1: "manhattan", 2: "euclidean", np.inf: "chebyshev"}
_POWERS = {"cityblock": 1, "l1": 1, "manhattan": 1, "chebyshev": np.inf, "infinity": np.inf}
# A shorter row has no direction.
_ZERO_LENGTH = 1e-300
# scikit-learn's ball tree is exact for these, and is repaid by so many queries.
_BALL_TREE_NAMES = "canberra", "hamming", "haversine", "mahalanobis", "minkowski", "seuclidean"
_BALL_TREE_QUERIES = 64
# Raising one difference to a power takes as long as this many entries of other metrics.
_POWER_ENTRIES = 30
# The distances that a scan by a pairwise function holds at once.
_MAX_PAIRS = 2**21


@dataclass(frozen=True, eq=False)
class Metric:
    """The Euclidean distance, whose score is its square. Other metrics override what differs."""

    # As scikit-learn's ``effective_metric_`` and ``effective_metric_params_``.
    function: Any
    params: dict[str, Any]
    # Whether the cells can find its neighbours, and whether it gives each row a scale.
    indexable: ClassVar[bool] = True
    scaled: ClassVar[bool] = False
    scoring: ClassVar[PairScoring] = PairScoring()
    allows_nan: ClassVar[bool] = False

    def store(self, kind: type[Store], X: Data) -> Store:
        """A copy of X, scaled for this metric."""
        points = kind.copy_of(X)
        lengths = points.lengths()
        if not lengths.max() < MAX_LENGTH:
            if not np.isfinite(points.X.data if sp.issparse(points.X) else points.X).all():
                raise NotFiniteError
            raise ValueError(f"X has rows longer than the limit of {MAX_LENGTH}. Scale it down.")
        return replace(points, scales=self._scales(lengths))

    def _scales(self, lengths: Array) -> Array | None:
        if 0 < lengths.max() < 1 / MAX_LENGTH:
            raise ValueError(f"All rows of X are shorter than {1 / MAX_LENGTH}. Scale it up.")
        return None

    def check_on(self, points: Store) -> None:
        """Raise ValueError if the metric cannot measure such points."""

    def scores(self, points: Store, queries: Store, rows: Array, ids: Array) -> Array:
        """Between each query ``rows[i]`` and the point ``ids[i]``."""
        return points.scores(queries, rows, ids, self.scoring)

    def distances(self, scores: Array) -> Array:
        return np.sqrt(scores)

    def score_at(self, distance: float) -> float:
        return distance * distance

    def scan_cost(self, points: Store) -> float:
        """Seconds for each query and point of ``nearest``."""
        return points.scan_cost()

    def tree_power(self) -> float | None:
        """The p of a Minkowski distance that ranks scaled rows as this metric does, if any."""
        return 2

    def nearest(self, points: Store, ids: Array, search: QueryBatch, k: int) -> Neighbours:
        """Exactly the k nearest of the points ``ids``, which ascend."""
        return scan_nearest(points, ids, search, k, self.scoring)

    def within(
        self, points: Store, ids: Array, search: QueryBatch, radius: float
    ) -> Iterator[ScoredPairs]:
        """All pairs of a query and one of the points ``ids`` at most ``radius`` apart."""
        limit = self.score_at(radius)
        for pairs in scan_pairs(points, ids, search, limit, self.scoring):
            yield pairs.take(self.distances(pairs.scores) <= radius)

    def to_state(self) -> tuple[str, State]:
        """Its name in the saved settings, and what it adds to the index's state."""
        return self.function, {}


class Cosine(Metric):
    """Half the squared distance between unit vectors, which stays accurate for close points."""

    scaled = True
    scoring = PairScoring(zero=ZERO_SCORE, right_angle=RIGHT_ANGLE)

    def _scales(self, lengths: Array) -> Array:
        return np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > _ZERO_LENGTH)

    def distances(self, scores: Array) -> Array:
        return np.minimum(scores / 2, 2)

    def score_at(self, distance: float) -> float:
        return 2 * distance


class InnerProduct(Metric):
    """The score and the distance are both -x.q, so that smaller is nearer."""

    scoring = PairScoring(product=True)

    def tree_power(self) -> None:
        return None

    def distances(self, scores: Array) -> Array:
        return scores

    def score_at(self, distance: float) -> float:
        return distance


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


def _delegated(function: Any, params: dict[str, Any]) -> Delegated:
    if isinstance(function, DistanceMetric):
        return MetricObject(function, params)
    return (NanEuclidean if function == "nan_euclidean" else Delegated)(function, params)


def _is_metric(metric: Any) -> bool:
    if isinstance(metric, str):
        return metric in _NAMES
    return callable(metric) or isinstance(metric, DistanceMetric)


_INDEXABLE: dict[str, type[Metric]] = {
    "cosine": Cosine,
    "euclidean": Metric,
    "l2": Metric,
    "inner_product": InnerProduct,
}


def resolve_metric(metric: Any, p: Any, metric_params: Any) -> Metric:
    """The metric that scikit-learn's three parameters stand for."""
    if not _is_metric(metric):
        raise ValueError(
            f"metric must be a function, a DistanceMetric or one of {_NAMES}; got {metric!r}."
        )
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
    if params and metric in (*_INDEXABLE, "sqeuclidean"):
        raise ValueError(
            f"The {metric} metric takes no metric_params; got {list(params)}. For "
            "weights, pass metric='minkowski' and metric_params={'w': weights}."
        )
    if params and isinstance(metric, DistanceMetric):
        raise ValueError(
            f"A DistanceMetric takes no metric_params; got {list(params)}. Pass them to "
            "DistanceMetric.get_metric."
        )
    if metric in ("cosine", "inner_product") and p not in (2, None):
        raise ValueError(
            f"p={p} has no meaning with metric={metric!r}; the default here is 'cosine'. "
            "Pass metric='minkowski' to use it."
        )
    if isinstance(metric, str) and metric in _INDEXABLE:
        return _INDEXABLE[metric](metric, params)
    return _delegated(metric, params)


def read_metric(state: State) -> Metric:
    """From the state of an index."""
    name = read_choice(read(state, "settings", dict), "metric", (*_INDEXABLE, "delegated"))
    if name in _INDEXABLE:
        return _INDEXABLE[name](name, {})
    other = read(state, "other_metric", dict)
    function = read(other, "function", (str, Callable, DistanceMetric))
    require(_is_metric(function), "'function' is not a metric")
    return _delegated(function, read(other, "params", dict))
