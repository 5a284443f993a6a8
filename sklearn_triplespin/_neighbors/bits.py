"""The metrics of packed bits, which are searched exactly by counting the bits that differ."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from .._backend import current_backend
from .._backend.scan import BitScan
from .._backend.threads import in_chunks
from .._utils.arrays import NotFiniteError, batch_rows, dense_rows, spans
from .._utils.typing import Array, Data, State
from .metrics import Metric
from .queries import Neighbours, QueryBatch, ScoredPairs, pairs_up_to
from .stores import BitStore, DenseStore, Store

# The compiled scan of bits reads each point once for up to so many queries.
_BIT_QUERIES = 8


class PackedHamming(Metric):
    """The score and the distance are the number of bits in which two rows of bytes differ."""

    indexable = False
    # Whether that number is divided by the bits that are set in either row.
    jaccard: ClassVar[bool] = False

    def _packed(self, rows: Array) -> Array:
        with np.errstate(invalid="ignore"):
            packed = rows.astype(np.uint8)
        if (packed != rows).any():
            raise ValueError(
                "metric='packed_hamming' needs rows of bytes, from 0 to 255, as HyperplaneHasher "
                "and np.packbits give. For bits in another type of integer, pass "
                "X.view(np.uint8). For one bit a column, use metric='hamming'."
            )
        return packed

    def store(self, kind: type[Store], X: Data) -> Store:
        return BitStore(np.concatenate([self._packed(rows) for rows in _finite_batches(X)]))

    def read_store(self, state: State, n_features: int) -> Store:
        return BitStore.from_state(state, n_features)

    def distances(self, scores: Array) -> Array:
        return scores

    def score_at(self, distance: float) -> float:
        return distance

    def tree_power(self) -> None:
        return None

    def _scan(
        self, points: Store, ids: Array, search: QueryBatch, k: int, limit: float
    ) -> Neighbours:
        """The k nearest of those that score ``limit`` or less."""
        assert isinstance(points, BitStore)
        queries, blocks, allowed = search.queries.X, points.blocks, None
        found = Neighbours.none(len(queries), k)
        if len(ids) < points.size:
            allowed = np.zeros(points.size, np.uint8)
            allowed[ids] = 1
        bits = BitScan(blocks, points.size, allowed, self.jaccard, limit)

        def work(start: int, stop: int) -> None:
            current_backend().scan_bits(queries[start:stop], bits, found.take(slice(start, stop)))
            search.progress(stop - start)

        cost = points.size * points.scan_cost()
        in_chunks(work, len(queries), cost, search.n_jobs, multiple=_BIT_QUERIES)
        return found

    def nearest(self, points: Store, ids: Array, search: QueryBatch, k: int) -> Neighbours:
        return self._scan(points, ids, search, k, np.inf)

    def within(
        self, points: Store, ids: Array, search: QueryBatch, radius: float
    ) -> Iterator[ScoredPairs]:
        limit = self.limit_at(radius)

        def nearest(rows: Array, k: int) -> Neighbours:
            return self._scan(points, ids, search.take(rows).silent(), k, limit)

        for pairs in pairs_up_to(limit, nearest, search.queries.size, len(ids), search.progress):
            yield self.inside(pairs, radius)

    def to_state(self) -> tuple[str, State]:
        return "bits", {"bit_metric": self.function}


@dataclass(frozen=True, eq=False)
class _Boolean(PackedHamming):
    """It packs the rows itself. As in scikit-learn, every value but 0 is true."""

    n_features: int

    def _packed(self, rows: Array) -> Array:
        return np.packbits(rows != 0, axis=1)

    def as_input(self, X: Data) -> Array:
        return np.unpackbits(X, axis=1, count=self.n_features)

    def read_store(self, state: State, n_features: int) -> Store:
        return BitStore.from_state(state, -(-n_features // 8))


class Jaccard(_Boolean):
    jaccard = True


class BooleanHamming(_Boolean):
    """The share of the features that differ, among rows of zeros and ones."""

    def can_hold(self, X: Data) -> bool:
        return all(((rows == 0) | (rows == 1)).all() for rows in _finite_batches(X))

    def unpacked(self, points: Store) -> Store:
        """As scikit-learn's Hamming distance takes them."""
        return DenseStore.copy_of(self.as_input(points.X))

    def distances(self, scores: Array) -> Array:
        return scores / self.n_features

    def score_at(self, distance: float) -> float:
        return distance * self.n_features


def _finite_batches(X: Data) -> Iterator[Array]:
    """The rows, dense and in C order, a few at a time."""
    for low, high in spans(0, X.shape[0], batch_rows(X.shape[1])):
        rows = np.ascontiguousarray(dense_rows(X, low, high, X.dtype))
        if rows.dtype.kind == "f" and not np.isfinite(rows).all():
            raise NotFiniteError
        yield rows
