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
from .functions import nan_unless_finite
from .graph import Graph, check_size
from .pairs import GraphPairs, are_near, centred

# The rows on which float32 is tried, and the error allowed there, as a share of the scores'
# standard deviation. test_float32_scores_that_cancel measures the error that results.
_TRIAL_ROWS, _MOST_ROUNDING = 64, 2e-4


def _gaussian_sums(u: Array, v: Array, W: Array) -> Array:
    """As the graph computes them from centred and scaled rows, in the float type of those."""
    squares = u @ (-2 * v.T) + np.einsum("ij,ij->i", v, v) + np.einsum("ij,ij->i", u, u)[:, None]
    return np.exp(-0.5 * np.maximum(squares, 0)) @ W.T.astype(u.dtype)


def _suits_float32(rows: Array, scales: Array | float, W: Array) -> bool:
    """Whether float32 gives Gaussian kernels at these rows, times W', well enough.

    Under a wide kernel or a weak penalty the terms are far larger than their sum. So this tries
    some of the rows in both float types.
    """
    if rows.dtype != FLOAT32 or not are_near(rows, scales, FLOAT32):
        return False
    v = centred(rows, scales)
    u = v[:: len(v) // _TRIAL_ROWS + 1]
    double = _gaussian_sums(u, v, W)
    with np.errstate(over="ignore", invalid="ignore"):
        errors = np.abs(_gaussian_sums(u.astype(FLOAT32), v.astype(FLOAT32), W) - double)
    return bool((errors <= _MOST_ROUNDING * double.std(axis=0)).all())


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
