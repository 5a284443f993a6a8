"""The candidate filters: the ways to narrow a query down to the points that are ranked exactly."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._backend import current_backend
from .._backend.search import CODE_BITS, NO_POINT, EncodedQueries
from .._backend.threads import in_chunks
from .._utils.arrays import spans
from .._utils.typing import Array
from .metrics import Metric, Neighbours, Search
from .stores import Store
from .tables import Tables

# A batch has at most so many queries, and entries in their shortlists.
BATCH_QUERIES, _BATCH_ENTRIES = 64, 2**18
# The fewest queries for a thread: they share the sign scan's reading of a block.
CHUNK_QUERIES = 16


@dataclass(frozen=True, eq=False)
class Segment:
    """Points, their tables if they have any, and which of them a search may return."""

    metric: Metric
    points: Store
    allowed: Array
    tables: Tables | None = None

    @cached_property
    def count(self) -> int:
        return int(np.count_nonzero(self.allowed))

    @cached_property
    def blocked(self) -> Array:
        return np.packbits(~self.allowed, bitorder="little")


@dataclass(frozen=True)
class ExactScan:
    """Every point is a candidate."""

    def to_state(self) -> tuple[int, int, int]:
        return 0, 0, 0

    def cost(self, segment: Segment) -> float:
        """Estimated seconds a query."""
        return segment.count * segment.points.scan_cost()

    def nearest(self, segment: Segment, search: Search, k: int) -> Neighbours:
        return segment.metric.nearest(segment.points, np.flatnonzero(segment.allowed), search, k)


@dataclass(frozen=True)
class CodeFilter(ABC):
    """Gathers candidates, and ranks the ``shortlist`` of them whose codes are nearest."""

    shortlist: int

    @abstractmethod
    def to_state(self) -> tuple[int, int, int]: ...

    @abstractmethod
    def gather_cost(self, n_points: int) -> float:
        """Estimated seconds for a query's shortlist."""

    @abstractmethod
    def max_candidates(self, n_points: int) -> int: ...

    @abstractmethod
    def shortlists(self, tables: Tables, queries: EncodedQueries, k: int) -> Array: ...

    def width(self, tables: Tables) -> int:
        """The rotated coordinates that it reads."""
        return CODE_BITS

    def cost(self, segment: Segment) -> float:
        filtering = current_backend().costs.query_hashing + self.gather_cost(segment.count)
        return filtering + self.shortlist * segment.points.rank_cost()

    def nearest(self, segment: Segment, search: Search, k: int) -> Neighbours:
        metric, points, tables = segment.metric, segment.points, segment.tables
        assert tables is not None
        queries, size = search.queries, max(self.shortlist + search.stored, k)
        found = Neighbours.none(queries.size, k)

        def work(start: int, stop: int) -> None:
            for low, high in spans(start, stop, max(min(_BATCH_ENTRIES // size, BATCH_QUERIES), 1)):
                batch = queries.take(slice(low, high))
                Y, codes = tables.encoder.encode(batch, self.width(tables))
                entries = self.shortlists(
                    tables, EncodedQueries(Y, codes, segment.blocked, size), k
                )
                places = (entries != NO_POINT).nonzero()
                ids = entries.astype(np.uint32).astype(np.int64)
                scores = np.full(ids.shape, np.inf)
                scores[places] = metric.scores(points, batch, places[0], ids[places])
                found.scores[low:high], found.ids[low:high] = Neighbours(scores, ids).best(k)
                search.progress(high - low)

        in_chunks(work, queries.size, self.cost(segment), search.n_jobs, multiple=CHUNK_QUERIES)
        unanswered = (found.scores[:, -1] == np.inf) | queries.directionless
        if (rows := unanswered.nonzero()[0]).size:
            rest = Search(queries.take(rows), search.n_jobs)
            found.scores[rows], found.ids[rows] = ExactScan().nearest(segment, rest, k)
        return found


@dataclass(frozen=True)
class AllCodes(CodeFilter):
    """Compares the query's code with every point's."""

    def to_state(self) -> tuple[int, int, int]:
        return 0, 0, self.shortlist

    def gather_cost(self, n_points: int) -> float:
        return n_points * current_backend().costs.code_in_order

    def max_candidates(self, n_points: int) -> int:
        return n_points

    def shortlists(self, tables: Tables, queries: EncodedQueries, k: int) -> Array:
        return current_backend().scan_codes(tables.arrays, queries)


@dataclass(frozen=True)
class SignScan(CodeFilter):
    """Counts differing sign bits for all points, hundreds at a time in bit-sliced planes, and
    lets about ``passes`` of them through. A first few blocks tell how many bits may differ."""

    passes: int

    def to_state(self) -> tuple[int, int, int]:
        return 0, self.passes, self.shortlist

    def gather_cost(self, n_points: int) -> float:
        costs = current_backend().costs
        scan = costs.sign_scan_query + n_points * costs.sign_scan_point
        return scan + self.passes * costs.code_at_random

    def max_candidates(self, n_points: int) -> int:
        return 2 * self.passes

    def shortlists(self, tables: Tables, queries: EncodedQueries, k: int) -> Array:
        return current_backend().scan_signs(tables.arrays, queries, self.passes)


@dataclass(frozen=True)
class HashTables(CodeFilter):
    """Probes the likeliest buckets, for as much work as reading ``budget`` of their entries."""

    budget: int

    def to_state(self) -> tuple[int, int, int]:
        return self.budget, 0, self.shortlist

    def gather_cost(self, n_points: int) -> float:
        costs = current_backend().costs
        return costs.query_hashing + self.budget * costs.code_at_random

    def max_candidates(self, n_points: int) -> int:
        return self.budget

    def width(self, tables: Tables) -> int:
        return tables.encoder.rotation.matrix.n_rows

    def shortlists(self, tables: Tables, queries: EncodedQueries, k: int) -> Array:
        return current_backend().probe_buckets(tables.arrays, queries, self.budget, k)


Filter = ExactScan | CodeFilter


def read_filter(budget: int, passes: int, shortlist: int) -> Filter:
    """The inverse of ``to_state``."""
    if not shortlist:
        return ExactScan()
    if budget:
        return HashTables(shortlist, budget)
    return SignScan(shortlist, passes) if passes else AllCodes(shortlist)
