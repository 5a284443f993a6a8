"""The exact rows in runs, each with the tree or the scan that searches it.

An update leaves most runs as they are, and with them whatever a search has built on them.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from .._utils.typing import Array
from .metrics import Metric
from .queries import Allowed, Neighbours, QueryBatch, ScoredPairs
from .stores import Store
from .tree import TreeSearch, tree_cost

# In rows. The recent rows are cut at the last multiple of each, so a row joins a new segment
# a bounded number of times, and a query reads few segments.
_UNITS = 2**10, 2**14, 2**18, 2**22


@dataclass(frozen=True, eq=False)
class Segment:
    """The rows of ``source`` from ``start`` to ``stop``."""

    metric: Metric
    source: Store
    start: int
    stop: int
    # Not so for the last few rows, which every addition changes.
    lasts: bool = True

    @cached_property
    def points(self) -> Store:
        whole = self.stop - self.start == self.source.size
        return self.source if whole else self.source.take(slice(self.start, self.stop))

    @cached_property
    def all_allowed(self) -> Allowed:
        return Allowed(self.stop - self.start)

    @cached_property
    def scan_seconds(self) -> float:
        """For each query and point."""
        return self.metric.scan_cost(self.points)

    @cached_property
    def tree_seconds(self) -> float:
        """For each query."""
        return tree_cost(self.metric, self.points) if self.lasts else np.inf

    @property
    def has_tree(self) -> bool:
        return self.tree_seconds < self.points.size * self.scan_seconds

    @cached_property
    def _tree(self) -> TreeSearch:
        return TreeSearch(self.metric, self.points, self.tree_seconds)

    def nearest(self, allowed: Allowed, search: QueryBatch, k: int, trees: bool) -> Neighbours:
        if trees and self.has_tree:
            return self._tree.nearest(allowed, search, k)
        return self.metric.nearest(self.points, allowed.rows, search, k)

    def within(
        self, allowed: Allowed, search: QueryBatch, radius: float, trees: bool
    ) -> Iterator[ScoredPairs]:
        if trees and self.has_tree:
            return self._tree.within(allowed, search, radius)
        return self.metric.within(self.points, allowed.rows, search, radius)


def recent_segments(metric: Metric, recent: Store, earlier: Iterable[Segment]) -> list[Segment]:
    """``earlier`` are those of the same store before its last rows came."""
    size, known = recent.size, {(own.start, own.stop): own for own in earlier}
    ends: Array = np.unique([0, size, *(size - size % unit for unit in _UNITS)])
    return [
        known.get((start, stop)) or Segment(metric, recent, start, stop, stop - start >= _UNITS[0])
        for start, stop in pairwise(ends.tolist())
    ]
