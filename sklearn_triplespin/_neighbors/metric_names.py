"""From the parameters of an estimator, or its saved state, to a metric."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.metrics import DistanceMetric
from sklearn.neighbors import VALID_METRICS

from .._utils.parameters import check_real
from .._utils.state import read, read_choice, require
from .._utils.typing import Data, State
from .bits import BooleanHamming, Jaccard, PackedHamming
from .delegated import Delegated, MetricObject, NanEuclidean
from .metrics import Cosine, InnerProduct, Metric

_NAMES = sorted(
    {"inner_product", "packed_hamming"}.union(*VALID_METRICS.values()) - {"precomputed"}
)
_MINKOWSKI_NAMES = {1: "manhattan", 2: "euclidean", np.inf: "chebyshev"}


def _bit_metric(name: str, n_features: int) -> Metric:
    if name == "packed_hamming":
        return PackedHamming(name, {})
    return (Jaccard if name == "jaccard" else BooleanHamming)(name, {}, n_features)


def packed_if_boolean(metric: Metric, X: Data) -> Metric:
    """A metric that gives the same distances from packed bits, if X allows that."""
    if metric.function not in ("hamming", "jaccard") or metric.params or sp.issparse(X):
        return metric
    packed = _bit_metric(metric.function, X.shape[1])
    return metric if isinstance(packed, BooleanHamming) and not packed.can_hold(X) else packed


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
    if params and metric in (*_INDEXABLE, "sqeuclidean", "packed_hamming"):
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
    if metric == "packed_hamming":
        return PackedHamming(metric, params)
    return _delegated(metric, params)


def read_metric(state: State, n_features: int) -> Metric:
    """From the state of an index."""
    name = read_choice(read(state, "settings", dict), "metric", (*_INDEXABLE, "bits", "delegated"))
    if name in _INDEXABLE:
        return _INDEXABLE[name](name, {})
    if name == "bits":
        names = "hamming", "jaccard", "packed_hamming"
        return _bit_metric(read_choice(state, "bit_metric", names), n_features)
    other = read(state, "other_metric", dict)
    function = read(other, "function", (str, Callable, DistanceMetric))
    require(_is_metric(function), "'function' is not a metric")
    return _delegated(function, read(other, "params", dict))
