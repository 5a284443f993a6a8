"""The scores of a kernel machine, in the float type that it predicts in, or a wider one.

A weak penalty gives large coefficients that cancel, so a model whose coefficients are float64
needs its kernel in float64, whatever the type of X.
"""

import numpy as np

from .._kernel_machines.models import ExactModel, FeatureModel, LinearModel, Model
from .._kernels.gaussian import DenseGaussian, SparseGaussian
from .._kernels.profiles import Gaussian
from .._utils.arrays import FLOAT32, FLOAT64, dense_rows, float_type
from .._utils.typing import Array
from .features import features_times
from .finite import nan_unless_finite
from .graph import Graph, check_size
from .pairs import GraphPairs, are_near, sums_suit_float32


def _suits_float32(rows: Array, scales: Array, W: Array) -> bool:
    near = rows.dtype == FLOAT32 and are_near(rows, scales, FLOAT32)
    return near and sums_suit_float32(rows, scales, W)


def _kernel_sums(graph: Graph, x: str, model: ExactModel, W: Array, intercept: Array) -> str:
    """K W' + intercept. Only a Gaussian kernel can be right in float32."""
    kernel, centres = model.operator.kernel, model.operator.centres
    check_size(centres.shape, float_type(centres))
    rows = dense_rows(centres, 0, centres.shape[0], float_type(centres))
    work = graph.in_type(FLOAT64)
    if isinstance(kernel, DenseGaussian | SparseGaussian):
        scales = kernel.gaussian.natural_scales
        W = W * kernel.gaussian.weight
        if graph.dtype == FLOAT32 and _suits_float32(rows, scales, W):
            work = graph
        pairs = GraphPairs.of(work, work.convert(x, graph), rows)
        K = Gaussian().value(pairs.squared_distances(scales))
    else:
        K = kernel.kernel.expression.gram(GraphPairs.of(work, work.convert(x, graph), rows))
    result = work("Add", work("MatMul", K.name, W.T), intercept)
    return nan_unless_finite(graph, graph.convert(result, work), x)


def scores(graph: Graph, x: str, model: Model, units: Array | float, intercept: Array) -> str:
    """A column for each target. The model was fitted in these units."""
    work = graph.in_type(np.promote_types(graph.dtype, model.coef.dtype))
    x, intercept = work.convert(x, graph), np.asarray(intercept, np.float64)
    W = np.multiply(model.coef, np.reshape(units, (-1, 1)), dtype=np.float64)
    if isinstance(model, LinearModel):
        result = nan_unless_finite(work, work("Add", work("MatMul", x, W.T), intercept), x)
    elif isinstance(model, FeatureModel):
        result = work("Add", features_times(work, x, model.features, W), intercept)
    else:
        result = _kernel_sums(work, x, model, W, intercept)
    return graph.convert(result, work)
