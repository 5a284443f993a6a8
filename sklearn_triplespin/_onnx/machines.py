"""The scores of a kernel machine, in the float type that it predicts in, or a wider one.

A weak penalty gives large coefficients that cancel, so a model whose coefficients are float64
needs its kernel in float64, whatever the type of X.
"""

import numpy as np

from .._kernel_machines.models import FeatureModel, LinearModel, Model
from .._kernels.expression import Expression, Radial, SpectralPeak
from .._kernels.gaussian import as_gaussian
from .._kernels.mapped import MappedOperator
from .._kernels.tiles import KernelOperator
from .._utils.arrays import FLOAT32, FLOAT64, dense_rows, float_type
from .._utils.typing import Array
from .features import features_times
from .functions import image, nan_unless_finite
from .graph import Graph, check_size
from .pairs import GraphPairs, are_near, centred, median_row

# The rows on which float32 is tried, and the error allowed there, as a share of the scores'
# standard deviation. test_float32_scores_that_cancel measures the error that results.
_TRIAL_ROWS, _MOST_ROUNDING = 64, 2e-4
# With a smaller share of the rows, a part in float32 saves too little.
_LEAST_NEAR = 0.5


def _gaussian_sums(u: Array, v: Array, W: Array) -> Array:
    """As the graph computes them from centred and scaled rows, in the float type of those."""
    squares = u @ (-2 * v.T) + np.einsum("ij,ij->i", v, v) + np.einsum("ij,ij->i", u, u)[:, None]
    return np.exp(-0.5 * np.maximum(squares, 0)) @ W.T.astype(u.dtype)


def _float32_rows(rows: Array, scales: Array | float, W: Array) -> Array:
    """Which rows' Gaussian kernels, times W', float32 gives well enough: most of them, or none.

    Under a wide kernel or a weak penalty the terms are far larger than their sum. So this tries
    some of the rows in both float types.
    """
    centre, none = median_row(rows), np.zeros(len(rows), bool)
    near = are_near(rows, centre, scales, FLOAT32)
    if rows.dtype != FLOAT32 or near.mean() < _LEAST_NEAR:
        return none
    with np.errstate(over="ignore", invalid="ignore"):
        everything = centred(rows, centre, scales)
        v = everything[near]
        u = v[:: len(v) // _TRIAL_ROWS + 1]
        single = _gaussian_sums(u.astype(FLOAT32), v.astype(FLOAT32), W[:, near])
        errors = np.abs(single - _gaussian_sums(u, v, W[:, near]))
        spread = _gaussian_sums(u, everything, W).std(axis=0)
    return near if (errors <= _MOST_ROUNDING * spread).all() else none


def _float64_rows(expression: Expression, rows: Array) -> Array:
    """Which rows' squared distances all come from products in float64."""
    centre, near = median_row(rows), np.ones(len(rows), bool)
    for node in expression.nodes():
        if isinstance(node, SpectralPeak):
            near &= are_near(rows, centre, node.scales, FLOAT64)
        elif isinstance(node, Radial) and node.profile.takes_squares:
            near &= are_near(rows, centre, node.map.scales, FLOAT64)
    return near


def _kernel_sums(graph: Graph, x: str, operator: KernelOperator, W: Array, intercept: Array) -> str:
    """K W' + intercept. Only a Gaussian kernel can be right in float32.

    The kept rows are summed in up to three groups, so that far ones slow only their own group.
    """
    double, groups = graph.in_type(FLOAT64), []
    if isinstance(operator, MappedOperator):
        u = image(double, double.convert(x, graph), operator.kernel.map)
        return graph.convert(_kernel_sums(double, u, operator.inner, W, intercept), double)
    expression, centres = operator.kernel.kernel.expression, operator.centres
    check_size(centres.shape, float_type(centres))
    rows = dense_rows(centres, 0, centres.shape[0], float_type(centres))

    def split_off(work: Graph, chosen: Array) -> None:
        nonlocal rows, W
        if chosen.any():
            pairs = GraphPairs.of(work, work.convert(x, graph), rows[chosen], median_row(rows))
            groups.append((work, work("MatMul", expression.gram(pairs).name, W[:, chosen].T)))
            rows, W = rows[~chosen], W[:, ~chosen]

    if gaussian := as_gaussian(expression, rows.shape[1]):
        expression, W = gaussian.radial, W * gaussian.weight
        if graph.dtype == FLOAT32:
            split_off(graph, _float32_rows(rows, gaussian.scales, W))
    if len(rows):
        split_off(double, _float64_rows(expression, rows))
    split_off(double, np.ones(len(rows), bool))
    widest = groups[-1][0]
    total = widest.total([widest.convert(sums, work) for work, sums in groups])
    return nan_unless_finite(graph, graph.convert(widest("Add", total, intercept), widest), x)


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
        result = _kernel_sums(work, x, model.operator, W, intercept)
    return graph.convert(result, work)
