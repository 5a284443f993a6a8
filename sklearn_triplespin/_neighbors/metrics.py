"""The distances. A search ranks pairs by a *score*, which the metric turns into a distance."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.metrics.pairwise import PAIRWISE_BOOLEAN_FUNCTIONS
from sklearn.neighbors import VALID_METRICS, NearestNeighbors

from .._utils.arrays import FLOAT64, NotFiniteError
from .._utils.parameters import check_real
from .._utils.sparse import with_small_indices
from .._utils.state import read, read_choice, require
from .._utils.typing import Array, Data, State
from .scan import Progress, candidate_pairs, product_pairs
from .stores import MAX_LENGTH, Store

_NAMES = sorted({"inner_product"}.union(*VALID_METRICS.values()) - {"precomputed"})
_MINKOWSKI_NAMES = {1: "manhattan", 2: "euclidean", np.inf: "chebyshev"}
# A shorter row has no direction, and a lower score between unit vectors is their rounding.
_ZERO_LENGTH, _ZERO_SCORE = 1e-300, 1e-28
# The rows of queries, the ids and the scores of some pairs.
Pairs = tuple[Array, Array, Array]


class Neighbours(NamedTuple):
    """A row a query, nearest first, with the lower id first on ties. Gaps score infinity."""

    scores: Array
    ids: Array

    @classmethod
    def none(cls, n_queries: int, k: int) -> "Neighbours":
        return cls(np.full((n_queries, k), np.inf), np.zeros((n_queries, k), np.int64))

    def best(self, k: int) -> "Neighbours":
        places = np.arange(len(self.ids))[:, None], np.lexsort((self.ids, self.scores))[:, :k]
        return Neighbours(self.scores[places], self.ids[places])

    def merged(self, other: "Neighbours", k: int) -> "Neighbours":
        return Neighbours(*(np.hstack(pair) for pair in zip(self, other, strict=True))).best(k)

    def without(self, own_ids: Array) -> "Neighbours":
        """One neighbour fewer a row: not the query itself, or else not the last."""
        keep = self.ids != own_ids[:, None]
        keep[keep.all(axis=1), -1] = False
        return Neighbours(*(part[keep].reshape(-1, keep.shape[1] - 1) for part in self))


class Search(NamedTuple):
    """Queries, and how to run them."""

    queries: Store
    n_jobs: int | None = None
    progress: Progress = float
    # Whether they are stored points, each of which finds itself.
    stored: bool = False


@dataclass(frozen=True, eq=False)
class Metric:
    """The Euclidean distance, whose score is its square. Other metrics override what differs."""

    # As scikit-learn's ``effective_metric_`` and ``effective_metric_params_``.
    function: Any
    params: dict[str, Any]
    # Whether the hashes find its neighbours, and whether it gives each row a scale.
    hashed: ClassVar[bool] = True
    scaled: ClassVar[bool] = False
    _candidates = staticmethod(candidate_pairs)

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
        return points.squared_distances(queries, rows, ids)

    def distances(self, scores: Array) -> Array:
        return np.sqrt(scores)

    def score_at(self, distance: float) -> float:
        return distance * distance

    def nearest(self, points: Store, ids: Array, search: Search, k: int) -> Neighbours:
        """Exactly the k nearest of the points ``ids``."""
        queries, found = search.queries, Neighbours.none(search.queries.size, k)
        pairs = self._candidates(points, ids, queries, k, found.scores[:, -1], search.progress)
        for batch, rows, near in pairs:
            counts = np.bincount(rows, minlength=batch.stop - batch.start)
            places = rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
            new = Neighbours.none(len(counts), counts.max())
            new.scores[places] = self.scores(points, queries.take(batch), rows, near)
            new.ids[places] = near
            known = Neighbours(found.scores[batch], found.ids[batch])
            found.scores[batch], found.ids[batch] = known.merged(new, k)
        return found

    def within(self, points: Store, ids: Array, search: Search, radius: float) -> Iterator[Pairs]:
        """All pairs of a query and one of the points ``ids`` at most ``radius`` apart."""
        queries, limits = search.queries, np.full(search.queries.size, self.score_at(radius))
        pairs = self._candidates(points, ids, queries, len(ids), limits, search.progress)
        for batch, rows, near in pairs:
            scores = self.scores(points, queries.take(batch), rows, near)
            inside = self.distances(scores) <= radius
            yield rows[inside] + batch.start, near[inside], scores[inside]

    def to_state(self) -> tuple[str, State]:
        """Its name in the saved settings, and what it adds to the index's state."""
        return self.function, {}


class Cosine(Metric):
    """Half the squared distance between unit vectors, which stays accurate for close points."""

    scaled = True

    def _scales(self, lengths: Array) -> Array:
        return np.divide(1, lengths, out=np.zeros(len(lengths)), where=lengths > _ZERO_LENGTH)

    def scores(self, points: Store, queries: Store, rows: Array, ids: Array) -> Array:
        scores = points.squared_distances(queries, rows, ids)
        scores[scores < _ZERO_SCORE] = 0
        # A zero row is at a right angle to every row but another zero row.
        scores[queries.directionless[rows] != points.directionless[ids]] = 2
        return scores

    def distances(self, scores: Array) -> Array:
        return np.minimum(scores / 2, 2)

    def score_at(self, distance: float) -> float:
        return 2 * distance


class InnerProduct(Metric):
    """The score and the distance are both -x.q, so that smaller is nearer."""

    _candidates = staticmethod(product_pairs)

    def scores(self, points: Store, queries: Store, rows: Array, ids: Array) -> Array:
        return 0 - points.products(queries, rows, ids)  # which is never -0.0

    def distances(self, scores: Array) -> Array:
        return scores

    def score_at(self, distance: float) -> float:
        return distance


class Delegated(Metric):
    """Any other metric of scikit-learn, which scans exactly. The score is the distance."""

    hashed = False

    def check_on(self, points: Store) -> None:
        first = points.take(slice(1))
        try:
            self._fitted(first, None).kneighbors(self._rows(first).copy(), 1)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"metric={self.function!r} with metric_params={self.params} cannot be used "
                f"on this X: {error}"
            ) from error

    def _rows(self, points: Store) -> Data:
        if sp.issparse(points.X):
            return with_small_indices(sp.csr_matrix(points.X, dtype=FLOAT64))
        return points.X != 0 if self.function in PAIRWISE_BOOLEAN_FUNCTIONS else points.scaled()

    def _fitted(self, points: Store, n_jobs: int | None) -> NearestNeighbors:
        # A tree would be built on each call, so it serves only the metrics that need one.
        scanned = callable(self.function) or self.function in VALID_METRICS["brute"]
        options = {"metric": self.function, "p": None, "metric_params": self.params}
        model = NearestNeighbors(algorithm="brute" if scanned else "auto", n_jobs=n_jobs, **options)
        return model.fit(self._rows(points))

    def distances(self, scores: Array) -> Array:
        return scores

    def nearest(self, points: Store, ids: Array, search: Search, k: int) -> Neighbours:
        if not len(ids):
            return Neighbours.none(search.queries.size, 0)
        model = self._fitted(points.take(ids), search.n_jobs)
        distances, places = model.kneighbors(self._rows(search.queries), min(k, len(ids)))
        if np.isnan(distances).any():
            raise ValueError(
                f"metric={self.function!r} gives NaN for some rows, such as constant or "
                "zero ones. Drop them, or choose another metric."
            )
        search.progress(search.queries.size)
        return Neighbours(distances, ids[places]).best(k)

    def within(self, points: Store, ids: Array, search: Search, radius: float) -> Iterator[Pairs]:
        if len(ids):
            model = self._fitted(points.take(ids), search.n_jobs)
            distances, places = model.radius_neighbors(self._rows(search.queries), radius)
            rows = np.repeat(np.arange(len(places)), [len(own) for own in places])
            search.progress(len(places))
            yield rows, ids[np.concatenate(places)], np.concatenate(distances)

    def to_state(self) -> tuple[str, State]:
        return "delegated", {"other_metric": {"function": self.function, "params": self.params}}


_HASHED: dict[str, type[Metric]] = {
    "cosine": Cosine,
    "euclidean": Metric,
    "l2": Metric,
    "inner_product": InnerProduct,
}


def resolve_metric(metric: Any, p: Any, metric_params: Any) -> Metric:
    """The metric that scikit-learn's three parameters stand for."""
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
    if params and metric in (*_HASHED, "sqeuclidean"):
        raise ValueError(
            f"The {metric} metric takes no metric_params; got {list(params)}. For "
            "weights, pass metric='minkowski' and metric_params={'w': weights}."
        )
    if metric in ("cosine", "inner_product") and p not in (2, None):
        raise ValueError(
            f"p={p} has no meaning with metric={metric!r}; the default here is 'cosine'. "
            "Pass metric='minkowski' to use it."
        )
    return (Delegated if callable(metric) else _HASHED.get(metric, Delegated))(metric, params)


def read_metric(state: State) -> Metric:
    """From the state of an index."""
    name = read_choice(read(state, "settings", dict), "metric", (*_HASHED, "delegated"))
    if name in _HASHED:
        return _HASHED[name](name, {})
    other = read(state, "other_metric", dict)
    function = read(other, "function", (str, Callable))
    require(callable(function) or function in _NAMES, "'function' is not a metric")
    return Delegated(function, read(other, "params", dict))
