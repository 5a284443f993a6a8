"""Functions that ONNX lacks, or that ONNX Runtime has in float32 only."""

import numpy as np
from scipy.special import erf as exact_erf
from scipy.special import eval_hermite, factorial

from .._kernels.maps import LinearMap, RowMap, Warp
from .._utils.arrays import FLOAT32
from .._utils.typing import Array
from .graph import INT64, Graph

# Beyond this argument, erf is 1 in float64.
_ERF_REACH = 6
# Taylor series of this degree, about so many points in each unit, give erf to 1e-15.
# tests/_onnx/test_functions.py measures the error.
_ERF_DEGREE, _ERF_POINTS = 10, 8


def _zero_or_nan(graph: Graph, x: str) -> str:
    """A column with 0 for each finite row, and NaN for the others."""
    return graph.row_sums(graph("Sub", x, x))


def nan_unless_finite(graph: Graph, result: str, x: str) -> str:
    """For results such as signs and decays, which would hide NaN or infinity in a row of x."""
    return graph("Add", result, _zero_or_nan(graph, x))


def fail_unless_finite(graph: Graph, integers: str, x: str) -> str:
    """An int64 matrix has no NaN, and no operator raises an error. An index out of bounds does."""
    bad = graph("Not", graph("Equal", _zero_or_nan(graph, x), 0.0))
    zeros = graph(
        "Gather", np.zeros(1, INT64), graph.cast(bad, INT64), label="X_has_NaN_or_infinity"
    )
    return graph("Add", integers, zeros)


def _polynomial(graph: Graph, x: str, coefficients: list[str]) -> str:
    """By Horner's rule, from the constant term up."""
    result = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        result = graph("Add", graph("Mul", result, x), coefficient)
    return result


def _clip(graph: Graph, x: str, limit: float) -> str:
    return graph("Min", graph("Max", x, -limit), limit)


def cos(graph: Graph, x: str) -> str:
    """ONNX Runtime has Sin in float64, but Cos only from 1.29. The shift rounds x once more."""
    if graph.dtype == FLOAT32:
        return graph("Cos", x)
    return graph("Sin", graph("Add", x, np.pi / 2))


def _erf_series(points: Array) -> Array:
    """Taylor coefficients, with a row for each power."""
    powers = np.arange(_ERF_DEGREE)[:, None]
    derivatives = 2 / np.pi**0.5 * eval_hermite(powers, -points) * np.exp(-(points**2))
    return np.vstack([exact_erf(points), derivatives / factorial(powers + 1)])


def erf(graph: Graph, x: str) -> str:
    """In float64, by the Taylor series about the nearest point of a table."""
    if graph.dtype == FLOAT32:
        return graph("Erf", x)
    last = _ERF_REACH * _ERF_POINTS
    x = _clip(graph, graph("Where", graph("Equal", x, x), x, 0.0), float(_ERF_REACH))
    steps = graph("Round", graph.scale(x, _ERF_POINTS))
    places = graph("Add", graph.cast(steps, INT64), [last])
    series = _erf_series(np.arange(-last, last + 1) / _ERF_POINTS)
    offsets = graph("Sub", x, graph.scale(steps, 1 / _ERF_POINTS))
    return _polynomial(graph, offsets, [graph("Gather", row, places) for row in series])


def arctan2(graph: Graph, y: str, x: str) -> str:
    """In float64, for x of 0 or more. One correction triples the digits of float32's angle."""
    rough = graph.cast(graph("Atan", graph.cast(graph("Div", y, x), FLOAT32)), graph.dtype)
    cosine, sine = cos(graph, rough), graph("Sin", rough)
    across = graph("Sub", graph("Mul", y, cosine), graph("Mul", x, sine))
    along = graph("Add", graph("Mul", x, cosine), graph("Mul", y, sine))
    return graph("Add", rough, graph("Div", across, along))


def arcsin(graph: Graph, x: str) -> str:
    """In float64."""
    return arctan2(graph, x, graph("Sqrt", graph("Sub", 1.0, graph("Mul", x, x))))


def log_sigmoid(graph: Graph, x: str) -> str:
    """Finite for any finite x. ONNX Runtime's Sigmoid rounds small results to 0."""
    tail = graph("Exp", graph("Neg", graph("Abs", x)))
    return graph("Sub", graph("Min", x, 0.0), graph("Log", graph("Add", tail, 1.0)))


def squared_lengths(graph: Graph, x: str) -> str:
    """Of each row, as a column."""
    return graph.row_sums(graph("Mul", x, x))


def _divide_rows(graph: Graph, x: str, sizes: str) -> str:
    """Rows of size 0 stay as they are."""
    return graph("Div", x, graph("Where", graph("Equal", sizes, 0.0), 1.0, sizes))


def levelled(graph: Graph, x: str) -> str:
    """Each row over its largest magnitude, so that no sum overflows or underflows."""
    return _divide_rows(graph, x, graph.row_maxima(graph("Abs", x)))


def directions(graph: Graph, x: str) -> str:
    """Each row over its length. A zero row has the direction 0."""
    x = levelled(graph, x)
    return _divide_rows(graph, x, graph("Sqrt", squared_lengths(graph, x)))


def image(graph: Graph, x: str, row_map: RowMap) -> str:
    """In float64, as ``row_map.apply``. NaN or infinity in a row stays NaN or infinite."""
    if isinstance(row_map, LinearMap):
        return graph("MatMul", x, row_map.components.T)
    assert isinstance(row_map, Warp)
    firsts, steps = row_map.search
    knots, values, slopes = (graph.stored(table) for table in row_map.segments)
    at = graph.stored(firsts.astype(INT64)[None])
    for step in steps:
        ahead = graph("Add", at, [step])
        at = graph("Where", graph("Less", x, graph("Gather", knots, ahead)), at, ahead)
    rise = graph("Mul", graph("Gather", slopes, at), graph("Sub", x, graph("Gather", knots, at)))
    return graph("Add", graph("Gather", values, at), rise)
