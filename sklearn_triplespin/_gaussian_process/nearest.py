"""The rows that a kernel finds most alike, by the exact searches of the neighbour index."""

import numpy as np
import scipy.sparse as sp

from .._backend import current_backend
from .._kernels.expression import Expression, Mapped, Radial, SpectralPeak
from .._kernels.maps import LinearMap
from .._neighbors.metric_names import resolve_metric
from .._neighbors.queries import Allowed, QueryBatch
from .._neighbors.stores import Store, store_for
from .._neighbors.tree import TreeSearch
from .._utils.typing import Array, Data

# Coordinates are clipped to this, so that their squares stay finite.
_FARTHEST = 1e100
# A tree is tried for up to so many features, and from so many queries on. The first few need no
# rotation. The benchmark gaussian_process_rates shows the effect of these.
_MOST_TREE_FEATURES, _FEWEST_TREE_QUERIES, _UNROTATED_FEATURES = 64, 200, 3
# It beats a scan if the points outnumber the neighbours by this factor for each dimension.
_TREE_GROWTH = 1.7
# The principal axes are those of so many rows, without this share of outliers on either side.
_AXES_ROWS, _OUTLIER_SHARE = 512, 0.01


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


def _principal_axes(points: Array) -> tuple[LinearMap, float]:
    """And the number of them along which the points spread."""
    sample = points[:: -(-len(points) // _AXES_ROWS)]
    sample = np.clip(sample, *np.quantile(sample, [_OUTLIER_SHARE, 1 - _OUTLIER_SHARE], axis=0))
    sample = (sample - sample.mean(axis=0)) / (np.ptp(sample, axis=0).max() or 1)
    variances, axes = np.linalg.eigh(sample.T @ sample)
    return LinearMap(axes.T), float(variances.sum() ** 2 / (variances @ variances or 1))


class NearestRows:
    """Finds so many of the points for each query, nearest first.

    The points and the queries are float64, and both dense or both CSR. A learnt map leaves few
    directions that matter, and a tree along those is quicker than a scan.
    """

    def __init__(self, points: Data, count: int, n_queries: float = np.inf) -> None:
        self.count, self._metric = count, resolve_metric("euclidean", None, None)
        self._axes: LinearMap | None = None
        points, (n_points, n_features) = _clipped(points), points.shape
        has_tree = not sp.issparse(points) and n_features <= _MOST_TREE_FEATURES
        has_tree &= n_queries >= _FEWEST_TREE_QUERIES
        if has_tree and n_features > _UNROTATED_FEATURES:
            axes, dimension = _principal_axes(points)
            has_tree = _TREE_GROWTH**dimension * count < n_points
            self._axes = axes if has_tree else None
        self._points, self._tree = self._store(points), None
        if has_tree:
            seconds = count * current_backend().costs.tree_neighbour
            self._tree = TreeSearch(self._metric, self._points, seconds)

    def _store(self, X: Data) -> Store:
        return store_for(X)(self._axes.apply(X) if self._axes else X)

    def find(self, queries: Data, n_jobs: int | None) -> Array:
        search = QueryBatch(self._store(_clipped(queries)), n_jobs)
        if self._tree:
            return self._tree.nearest(Allowed(self._points.size), search, self.count).ids
        everything = np.arange(self._points.size)
        return self._metric.nearest(self._points, everything, search, self.count).ids
