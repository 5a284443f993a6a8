"""The rows that a kernel finds most alike, by the exact searches of the neighbour index."""

import numpy as np
import scipy.sparse as sp

from .._backend import current_backend
from .._kernels.expression import Expression, Mapped, Radial, SpectralPeak
from .._neighbors.metrics import resolve_metric
from .._neighbors.queries import QueryBatch
from .._neighbors.stores import store_for
from .._neighbors.tree import TreeSearch, tree_cost
from .._utils.typing import Array, Data

# Coordinates are clipped to this, so that their squares stay finite.
_FARTHEST = 1e100


def feature_scales(expression: Expression, n_features: int) -> Array:
    """For each feature, 1 over the shortest length scale of the terms that map no rows."""
    if isinstance(expression, Radial | SpectralPeak):
        own = expression.map.scales if isinstance(expression, Radial) else expression.scales
        return np.abs(own) + np.zeros(n_features)
    children = () if isinstance(expression, Mapped) else expression.children()
    return np.max(
        [np.zeros(n_features), *(feature_scales(c, n_features) for c in children)], axis=0
    )


def outermost_maps(expression: Expression) -> list[Mapped]:
    if isinstance(expression, Mapped):
        return [expression]
    return [node for child in expression.children() for node in outermost_maps(child)]


def _in_length_scales(expression: Expression, X: Data) -> Data:
    scales, maps = feature_scales(expression, X.shape[1]), outermost_maps(expression)
    parts = [_in_length_scales(node.inner, node.map.apply(X)) for node in maps]
    if scales.any() or not parts:
        parts.append(X * np.where(scales.any(), scales, 1))
    if any(map(sp.issparse, parts)):
        return sp.hstack([sp.csr_array(part) for part in parts], format="csr")
    return np.hstack(parts)


def coordinates(expression: Expression, X: Data) -> Data:
    """Rows that are close in these are alike under every stationary term of the kernel."""
    scales = feature_scales(expression, X.shape[1])
    if not outermost_maps(expression) and np.ptp(scales) == 0:
        return X
    with np.errstate(over="ignore"):
        return _in_length_scales(expression, X)


def _clipped(X: Data) -> Data:
    if -_FARTHEST < X.min() <= X.max() < _FARTHEST:
        return X
    if sp.issparse(X):
        return sp.csr_array((_clipped(X.data), X.indices, X.indptr), X.shape)
    return np.clip(np.nan_to_num(X), -_FARTHEST, _FARTHEST)


class NearestRows:
    """Finds so many of the points for each query, nearest first and then in order of number.

    The points and the queries are float64, and both dense or both CSR. The number of queries to
    come only decides whether a tree is worth building.
    """

    def __init__(self, points: Data, count: int, n_queries: float = np.inf) -> None:
        self.count, self._metric = count, resolve_metric("euclidean", None, None)
        self._points, costs = store_for(points)(_clipped(points)), current_backend().costs
        scan = self._points.size * self._metric.scan_cost(self._points)
        tree = self._points.size * costs.tree_building_point / n_queries
        if tree < scan:
            tree += tree_cost(self._metric, self._points) * count**0.5
        self._tree = TreeSearch(self._metric, self._points) if tree < scan else None
        self.seconds = min(tree, scan) + count * costs.tree_neighbour

    def find(self, queries: Data, n_jobs: int | None) -> Array:
        search = QueryBatch(type(self._points)(_clipped(queries)), n_jobs)
        if self._tree:
            return self._tree.nearest(None, search, self.count).ids
        everything = np.arange(self._points.size)
        return self._metric.nearest(self._points, everything, search, self.count).ids
