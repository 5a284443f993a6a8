"""The scores of a kernel machine, in the float type that it predicts in.

A weak penalty gives large coefficients that cancel, so a model whose coefficients are float64
needs its kernel in float64, whatever the type of X.
"""

import numpy as np

from .._kernel_ridge.gaussian import DenseGaussian, SparseGaussian
from .._kernel_ridge.models import ExactModel, FeatureModel, Model
from .._utils.arrays import FLOAT64, dense_rows, float_type
from .._utils.typing import Array
from .features import features_times
from .finite import nan_unless_finite
from .gram import gaussian, gram
from .graph import Graph, check_size
from .pairs import Pairs, are_near


def _expansion(graph: Graph, x: str, model: ExactModel, W: Array) -> str:
    """K W'. Only the Gaussian kernel of rows near their centre is right in float32."""
    check_size(model.X.shape, float_type(model.X))
    rows = dense_rows(model.X, 0, model.X.shape[0], float_type(model.X))
    work = graph.in_type(FLOAT64)
    if isinstance(model.kernel, DenseGaussian | SparseGaussian):
        scales = model.kernel.gaussian.scales * np.log(2) ** 0.5
        if np.can_cast(rows.dtype, graph.dtype) and are_near(rows, scales, graph.dtype):
            work = graph
        K = gaussian(Pairs.of(work, work.convert(x, graph), rows), scales)
        W = W * model.kernel.gaussian.weight
    else:
        K = gram(Pairs.of(work, work.convert(x, graph), rows), model.kernel.kernel)
    return nan_unless_finite(graph, graph.convert(work("MatMul", K, W.T), work), x)


def scores(graph: Graph, x: str, model: Model, units: Array | float, intercept: Array) -> str:
    """A column for each target. The model was fitted in these units."""
    work = graph.in_type(np.promote_types(graph.dtype, model.coef.dtype))
    x, W = work.convert(x, graph), model.coef * np.reshape(units, (-1, 1))
    if isinstance(model, FeatureModel):
        result = features_times(work, x, model.features, W)
    else:
        result = _expansion(work, x, model, W)
    return graph.convert(work("Add", result, np.asarray(intercept, np.float64)), work)
