"""The distances. A search ranks pairs by a *score*, which the metric turns into a distance."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from .._backend.cell_arrays import RIGHT_ANGLE, ZERO_SCORE
from .._backend.scan import PairScoring
from .._utils.arrays import NotFiniteError
from .._utils.typing import Array, Data, State
from .queries import Neighbours, QueryBatch, ScoredPairs
from .scan import scan_nearest, scan_pairs
from .stores import MAX_LENGTH, Store, read_store

# A shorter row has no direction.
_ZERO_LENGTH = 1e-300
# Covers the rounding between a distance and its score.
_ROUNDING = 1e-12
# NumPy takes longer to convert a Python number than to apply it to one query's scores.
_TWO = np.array(2.0)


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

    def read_store(self, state: State, n_features: int) -> Store:
        return read_store(state, n_features, self.scaled)

    def as_input(self, X: Data) -> Data:
        """Rows that ``store`` turns into these rows of a store."""
        return X

    def check_on(self, points: Store) -> None:
        """Raise ValueError if the metric cannot measure such points."""

    def scores(self, points: Store, queries: Store, rows: Array, ids: Array) -> Array:
        """Between each query ``rows[i]`` and the point ``ids[i]``."""
        return points.scores(queries, rows, ids, self.scoring)

    def distances(self, scores: Array) -> Array:
        return np.sqrt(scores)

    def score_at(self, distance: float) -> float:
        return distance * distance

    def limit_at(self, radius: float) -> float:
        """No pair within the radius scores more."""
        score = self.score_at(radius)
        return score * (1 + _ROUNDING * np.sign(score))

    def inside(self, pairs: ScoredPairs, radius: float) -> ScoredPairs:
        return pairs.take(self.distances(pairs.scores) <= radius)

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
            yield self.inside(pairs, radius)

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
        return np.minimum(scores / _TWO, _TWO)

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
