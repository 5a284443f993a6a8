"""The search of the cells, in NumPy and compiled. cell_arrays.py describes what it reads.

A query visits the cluster of its nearest centroid, and then the next nearest within its
reach. In each cell, sign codes give bounds on the points' scores. The k-th upper bound is the
*limit*, and the points whose lower bounds are below it are then measured, the lowest first. So
the number of points measured grows wherever the codes cannot tell them apart.

The compiled routine follows one query at a time. NumPy takes each step for all at once.
"""

from collections.abc import Callable, Iterator
from functools import partial
from types import ModuleType

import numpy as np
from sklearn.metrics.pairwise import euclidean_distances

from .._utils.arrays import FLOAT32, FLOAT64, aligned, batch_rows, spans
from .._utils.typing import Array
from .cell_arrays import (
    SIGN_ERROR,
    WIDTH_STEP,
    CellArrays,
    Frame,
    Geometry,
    Request,
    Searched,
    grid_points,
)
from .ranking import Ranking, widened

# The relative error of a rotation or a sum in float32, and the least length whose square it holds.
_ROUNDING, _LEAST_LENGTH = 2e-6, 1e-17
# The relative difference between two computations of one length.
_SAME_LENGTH = 5e-7
# The standard errors in an upper bound. If those prove too low, the search is repeated.
_UPPER_CONFIDENCE = 1.6
# The reach within the budget. For a recall of 0.95, data of any intrinsic dimension needs less.
_GENEROUS_REACH = 0.33
# The reach of an unusual query, whose neighbours line a hole or lie to one side. Its limit is not
# the usual one, or so many times k points would have lowered it but were removed or masked.
_UNUSUAL_REACH, _BLOCKED_NEIGHBOURS = 0.5, 4
# Once the k-th squared distance is over this many times that of the nearest centroid, the cluster
# lacks the points that it would be expected to have, and the least reach grows with this slope.
_SPARSE_RATIO, _SPARSE_SLOPE = 2, 0.25
# The pairs of a query and a point that are gathered before any is measured.
_MAX_CANDIDATES = 2**20


def butterfly_halves(Y: Array) -> None:
    """The step that joins the two ends of the rows, in place. It is its own inverse."""
    half = Y.shape[1] // (2 * WIDTH_STEP) * WIDTH_STEP
    low, high = Y[:, :half], Y[:, -half:]
    low[...], high[...] = (low + high) * 0.5**0.5, (low - high) * 0.5**0.5


def _doubling(first: int, stop: int) -> Iterator[tuple[int, int]]:
    """Ranges that cover ``range(stop)``, each twice as long as the one before."""
    low = 0
    while low < stop:
        high = 2 * low + first
        yield low, high
        low = high


def _centroids(cells: CellArrays, generation: int) -> tuple[int, Array]:
    """The first cluster of a generation, and the centroids of all its clusters."""
    first, stop = cells.first_clusters[generation : generation + 2]
    return first, cells.centres[cells.first_cells[first:stop]].astype(FLOAT64)


class _CellPass:
    """One search of the cells for some queries, which adds to their ranking."""

    def __init__(self, ranking: Ranking, cells: CellArrays, queries: Array, trust: bool) -> None:
        self.ranking, self.cells, self.queries, self.trust = ranking, cells, queries, trust
        self.effort, self.k = ranking.request.effort, ranking.scores.shape[1]
        self.euclidean = ranking.index.frame.geometry != Geometry.INNER_PRODUCT
        self.limits, self.uppers = ranking.kth(), np.full(ranking.scores.shape, np.inf)
        self.rounding = _ROUNDING * ranking.lengths + _LEAST_LENGTH
        self.candidates: list[tuple[Array, Array, Array]] = []
        self.blocked = np.zeros(len(self.limits), np.int64)
        # For each query, the clusters that it has visited.
        self.visited = np.full((len(self.limits), len(cells.first_cells)), not self.euclidean)
        self.n_candidates, self.work = 0, np.zeros(3, np.int64)
        if self.euclidean:
            for generation in reversed(range(len(cells.first_clusters) - 1)):
                self._visit_generation(generation)
        else:
            self._visit_by_product()
        self._measure_candidates(np.ones(len(self.limits), bool))
        self._measure_waiting()

    def _measure_waiting(self) -> None:
        """The rows beyond the cells whose clusters were visited."""
        homes = self.ranking.index.points.homes
        rows = len(self.cells.rows) + np.arange(len(homes))
        wanted = np.where(self.visited[self.queries][:, homes], rows, -1)
        self.work[2] += _measure_directly(self.ranking, self.queries, wanted)

    def _unusual(self, queries: Array) -> Array:
        blocked = self.blocked[queries, None] > _BLOCKED_NEIGHBOURS * self.k
        return blocked | (self.limits[queries, None] > self.effort.usual)

    def _measure_if_unusual(self) -> None:
        """The bounds alone may be to blame."""
        self._measure_candidates(self.limits > self.effort.usual)

    def _frontiers(self, anchors: Array, visited: Array) -> Array:
        """The distance of the furthest centroid to visit, after so many points. An anchor is that
        of the nearest centroid, or of the one that completed the first k points."""
        limits = self.limits[self.queries, None]
        least = np.fmax(self.effort.reach, _SPARSE_SLOPE * (limits / anchors**2 - _SPARSE_RATIO))
        least = np.fmax(least, np.where(self._unusual(self.queries), _UNUSUAL_REACH, 0))
        least[self.ranking.directionless[self.queries]] = 1
        generous = np.where(visited < self.effort.budget, _GENEROUS_REACH, 0)
        radii = np.clip(generous, least, 1) * np.sqrt(limits)
        return anchors * (1 + _ROUNDING) + 2 * (radii + self.rounding[self.queries, None])

    def _visit_generation(self, generation: int) -> None:
        first, centroids = _centroids(self.cells, generation)
        first_cells = self.cells.first_cells[first : first + len(centroids) + 1]
        distances = euclidean_distances(self.ranking.Y[self.queries].astype(FLOAT64), centroids)
        order, distances = distances.argsort(axis=1, kind="stable"), np.sort(distances)
        sizes = np.diff(self.cells.starts[first_cells])[order]
        visited, anchors = np.cumsum(sizes, axis=1) - sizes, distances[:, :1].copy()
        for low, high in _doubling(1, len(centroids)):
            self._measure_if_unusual()
            unfilled = self.limits[self.queries] == np.inf
            anchors[unfilled, 0] = distances[unfilled, low]
            wanted = distances[:, low:high] <= self._frontiers(anchors, visited[:, low:high])
            queries, clusters = self.queries[wanted.nonzero()[0]], order[:, low:high][wanted]
            self.visited[queries, first + clusters] = True
            for cluster in np.unique(clusters):
                for cell in range(*first_cells[cluster : cluster + 2]):
                    self._scan(cell, queries[clusters == cluster])

    def _visit_by_product(self) -> None:
        """Every cell, but for the points that the Cauchy-Schwarz inequality rules out. No shorter
        reach is safe, since a few long rows in any cell may be the best."""
        products = self.ranking.Y[self.queries] @ self.cells.centres.T
        ranks = (-products).argsort(axis=1).argsort(axis=1)
        for low, high in _doubling(1, ranks.shape[1]):
            wanted = (ranks >= low) & (ranks < high)
            for cell in np.flatnonzero(wanted.any(axis=0)):
                self._scan(int(cell), self.queries[wanted[:, cell]])

    def _scan(self, cell: int, queries: Array) -> None:
        """Gather the points of a cell that may beat the queries' limits."""
        places = np.arange(*self.cells.starts[cell : cell + 2])
        allowed = self.ranking.allowed[self.cells.rows[places]]
        centre, Y = self.cells.centres[cell], self.ranking.Y[queries]
        r, limits = self.cells.residuals.lengths[places], self.limits[queries, None]
        offsets = Y - centre if self.euclidean else Y
        lengths = np.linalg.norm(offsets, axis=1)[:, None]
        if self.euclidean:
            errors = self.rounding[queries, None] + _ROUNDING * lengths
            bases, slack = lengths**2 + r**2, errors * (2 * (lengths + r) + errors)
            possible = np.abs(r - lengths) <= np.sqrt(limits) + errors
        else:
            errors, bases = -1, -2 * (Y @ centre)[:, None]
            slack = 2 * _ROUNDING * np.linalg.norm(centre) + _LEAST_LENGTH
            possible = bases - slack - 2 * r <= limits
        if not possible.any():
            return
        self.work += np.array([possible.any(axis=1).sum(), possible.sum(), 0])
        cosines = self.cells.residuals.cosines(places, offsets, lengths[:, 0])
        error, weights = SIGN_ERROR / Y.shape[1] ** 0.5, 2 * r * lengths
        uppers = bases + slack - weights * (np.minimum(cosines, 1) - _UPPER_CONFIDENCE * error)
        if not allowed.all():
            self.blocked[queries] += np.count_nonzero(
                possible & ~allowed & (uppers < limits), axis=1
            )
            possible &= allowed
        if self.trust:
            uppers = np.hstack([self.uppers[queries], np.where(possible, uppers, np.inf)])
            self.uppers[queries] = np.partition(uppers, self.k - 1, axis=1)[:, : self.k]
            self.limits[queries] = np.minimum(limits[:, 0], self.uppers[queries, -1])
        most = np.minimum(cosines + self.effort.confidence * error, 1)
        most[np.abs(r - lengths) <= errors] = 1  # such a point may be the query itself
        lowers = np.maximum(bases - slack - weights * most, 0 if self.euclidean else -np.inf)
        i, j = np.nonzero(possible & (lowers < self.limits[queries, None]))
        self.candidates.append((queries[i], places[j], lowers[i, j]))
        self.n_candidates += len(i)
        if self.n_candidates > _MAX_CANDIDATES:
            self._measure_candidates(np.ones(len(self.limits), bool))

    def _measure_candidates(self, chosen: Array) -> None:
        """Those of the queries that are flagged."""
        if not self.n_candidates:
            return
        queries, places, lowers = map(np.concatenate, zip(*self.candidates, strict=True))
        now = chosen[queries]
        self.candidates = [(queries[~now], places[~now], lowers[~now])]
        self.n_candidates -= int(now.sum())
        order = np.flatnonzero(now)[np.lexsort((lowers[now], queries[now]))]
        queries, places, lowers = queries[order], places[order], lowers[order]
        ranks = np.arange(len(queries)) - np.searchsorted(queries, queries)
        for low, high in _doubling(self.k, ranks.max(initial=-1) + 1):
            batch = np.flatnonzero(
                (ranks >= low) & (ranks < high) & (lowers < self.limits[queries])
            )
            self.work[2] += len(batch)
            if self.cells.factors is None:
                self.ranking.measure(queries[batch], self.cells.rows[places[batch]])
            else:
                self._estimate(queries[batch], places[batch])
            self.limits = np.minimum(self.limits, self.ranking.kth())

    def _estimate(self, queries: Array, places: Array) -> None:
        """Score the pairs by all the bits of the points' codes."""
        cells, scores = self.cells, np.empty(len(places))
        assert cells.planes is not None
        assert cells.factors is not None
        for low, high in spans(0, len(places), batch_rows(cells.centres.shape[1])):
            own, Y = places[low:high], self.ranking.Y[queries[low:high]]
            centres = cells.centres[np.searchsorted(cells.starts, own, "right") - 1]
            rows, r = cells.rows[own], cells.residuals.lengths[own]
            offsets = Y - centres if self.euclidean else Y
            codes = grid_points(cells.residuals.unpack(own), cells.planes[rows])
            along = cells.factors[rows] * (codes * offsets).sum(axis=1)
            lengths = np.linalg.norm(offsets, axis=1)
            if self.euclidean:
                # A near copy's estimate may be below 0, by an error that grows with its distance.
                gaps = np.abs(lengths - r)
                across = np.maximum(np.abs(lengths - along), _ROUNDING * lengths)
                itself = (gaps <= _SAME_LENGTH * lengths) & (across <= _ROUNDING * lengths)
                # Of two codes that the query matches, the finer is likelier to be its own.
                floors = (_SAME_LENGTH * lengths) ** 2
                scores[low:high] = gaps**2 + np.where(itself, floors, 2 * r * across)
            else:
                scores[low:high] = -2 * ((Y * centres).sum(axis=1) + r * along)
        self.ranking.offer_estimates(queries, cells.rows[places], scores)


def _measure_directly(ranking: Ranking, queries: Array, rows: Array) -> int:
    """Measure a row of rows, or of -1, for each query. Returns the number of pairs."""
    i, j = np.nonzero(np.append(ranking.allowed, False)[rows])
    ranking.measure(queries[i], rows[i, j])
    return len(i)


class NumpyCells:
    hadamard: Callable[[Array, Array | None], None]  # the back end's

    def _enter(self, rows: Array, frame: Frame) -> Array:
        Y, block = np.zeros((len(rows), frame.width), FLOAT32), frame.diagonals.shape[1]
        Y[:, : rows.shape[1]] = rows
        for step, diagonal in enumerate(frame.diagonals):
            part = Y[:, -block:] if step % 2 else Y[:, :block]
            turned = part * diagonal
            self.hadamard(turned[:, None], None)
            part[...] = turned
            if step % 2 and block < frame.width:
                butterfly_halves(Y)
        return Y

    def rotate(self, X: Array, frame: Frame) -> Array:
        """The rows in the frame. One that is out of range is not finite there, or is too long."""
        with np.errstate(all="ignore"):
            return self._enter((widened(X, frame.geometry)[0] - frame.centre) * frame.factor, frame)

    def assign(self, Y: Array, cells: CellArrays) -> Array:
        """For each rotated row, the nearest cluster of the last generation."""
        first, centroids = _centroids(cells, len(cells.first_clusters) - 2)
        distances = euclidean_distances(Y.astype(FLOAT64), centroids, squared=True)
        return first + distances.argmin(axis=1)

    def searcher(self, index: Searched) -> Callable[..., bool]:
        """A function of the fields of a ``Request``. It writes the results, and returns whether
        all queries were finite and within range."""
        return lambda *fields: self._search(index, Request(*fields))

    def _search(self, index: Searched, request: Request) -> bool:
        with np.errstate(all="ignore"):
            ranking, cells = Ranking(index, request, self._enter), index.cells
            queries = np.flatnonzero(ranking.usable)
            first = len(cells.rows) if cells else 0
            if request.hints is None:  # with them, a query may visit no cluster
                first += len(index.points.homes)
            uncovered = np.arange(first, len(ranking.allowed))
            work = np.zeros(3, np.int64)
            work[2] = _measure_directly(ranking, queries, np.tile(uncovered, (len(queries), 1)))
            if request.hints is not None:
                hinted = queries[request.hints[queries, -1] < 0]
                work[2] += _measure_directly(ranking, hinted, request.hints[hinted])
                queries = np.setdiff1d(
                    queries, hinted[ranking.kth()[hinted] <= request.effort.usual]
                )
            for trust in True, False:
                if cells and len(queries):
                    done = _CellPass(ranking, cells, queries, trust)
                    work += done.work
                    queries = np.flatnonzero(ranking.kth() > done.uppers[:, -1])
        ranking.write()
        if request.work is not None:
            request.work[:] = work
        return bool(ranking.usable.all())


class NativeCells(NumpyCells):
    routines: ModuleType
    isa: str

    def rotate(self, X: Array, frame: Frame) -> Array:
        out = aligned((len(X), frame.width), FLOAT32)
        self.routines.rotate(self.isa, X, frame, out)
        return out

    def assign(self, Y: Array, cells: CellArrays) -> Array:
        out = np.empty(len(Y), np.int32)
        self.routines.assign(self.isa, Y, cells, out)
        return out

    def searcher(self, index: Searched) -> Callable[..., bool]:
        return partial(self.routines.search, self.routines.hold_index(self.isa, *index))
