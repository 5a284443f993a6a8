"""Products and distances between the rows of X and the rows that a kernel machine has kept.

They are tensors that take NumPy's arithmetic, so a kernel's one formula also builds its graph.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from onnx import helper
from scipy import special

from .._kernels.maps import RowMap
from .._kernels.pairs import FAR_SQUARE, Distance, Values
from .._utils.typing import Array, DType
from .functions import arcsin, arctan2, cos, directions, erf, image, squared_lengths
from .graph import Graph, element_type

# What a Tensor takes: functions that are one operator, and those that are built of several.
_OPERATORS = {
    np.add: "Add",
    np.subtract: "Sub",
    np.multiply: "Mul",
    np.divide: "Div",
    np.power: "Pow",
    np.maximum: "Max",
    np.minimum: "Min",
    np.negative: "Neg",
    np.reciprocal: "Reciprocal",
    np.absolute: "Abs",
    np.sqrt: "Sqrt",
    np.exp: "Exp",
    np.log: "Log",
    np.sin: "Sin",
    np.tanh: "Tanh",
}
_COMPOSITES: dict[Any, Callable[[Graph, str], str]] = {
    np.cos: cos,
    np.arcsin: arcsin,
    np.square: lambda graph, x: graph("Mul", x, x),
    np.log1p: lambda graph, x: graph("Log", graph("Add", x, 1.0)),
    special.erf: erf,
}
# Far below any distance between directions, and its square is a normal float64.
_TINY = 1e-150

# How one feature's entries a and b make a term of a sum: nodes, as (output, operator, *inputs).
Formula = list[tuple[str, ...]]
SQUARED: Formula = [("gap", "Sub", "a", "b"), ("term", "Mul", "gap", "gap")]
ABSOLUTE: Formula = [("gap", "Sub", "a", "b"), ("term", "Abs", "gap")]
# (a - b)^2 / (a + b), and 0 where both are 0. A negative a gives NaN, through its root.
CHI_SQUARED: Formula = [
    ("gap", "Sub", "a", "b"),
    ("square", "Mul", "gap", "gap"),
    ("both", "Add", "a", "b"),
    ("ratio", "Div", "square", "both"),
    ("same", "Equal", "a", "b"),
    ("share", "Where", "same", "gap", "ratio"),
    ("root", "Sqrt", "a"),
    ("zero", "Sub", "root", "root"),
    ("term", "Add", "share", "zero"),
]


def _refuse(function: Any) -> NoReturn:
    raise ValueError(
        "The exact kernel cannot be exported to ONNX, which has no form of the function "
        f"{function.__name__}. For Matern, use a nu of 0.5, 1.5, 2.5 and so on. Otherwise give "
        "n_components as an int."
    )


class Tensor(NDArrayOperatorsMixin):
    """Each operator or elementwise function that is applied to it adds nodes to the graph."""

    def __init__(self, graph: Graph, name: str) -> None:
        self.graph, self.name = graph, name

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = None) -> "Tensor":
        if method != "__call__" or not (ufunc in _OPERATORS or ufunc in _COMPOSITES):
            _refuse(ufunc)
        operands = [x.name if isinstance(x, Tensor) else float(x) for x in inputs]
        if ufunc in _COMPOSITES:
            name = _COMPOSITES[ufunc](self.graph, self.name)
        else:
            name = self.graph(_OPERATORS[ufunc], *operands)
        result = out[0] if out else Tensor(self.graph, name)
        result.name = name
        return result

    def __array_function__(self, function: Any, *_: Any) -> NoReturn:
        _refuse(function)


def _loop_body(graph: Graph, formula: Formula) -> object:
    """Adds one feature's terms to the sums."""
    steps = [*formula, ("after", "Add", "before", "term")]
    names = {name: graph.unique(name) for name in ("before", "a", "b", *(s[0] for s in steps))}
    nodes = [
        helper.make_node(operator, [names[name] for name in inputs], [names[output]])
        for output, operator, *inputs in steps
    ]
    before, a, b, after = (
        helper.make_tensor_value_info(names[name], element_type(graph.dtype), [None, None])
        for name in ("before", "a", "b", "after")
    )
    return helper.make_graph(nodes, graph.unique("feature"), [before, a, b], [after])


def _sum_over_features(graph: Graph, x: str, y: str, formula: Formula) -> str:
    """For each pair of rows. A loop, since broadcasting would hold a term for every feature."""
    a = graph("Unsqueeze", graph("Transpose", x), [2])
    b = graph("Unsqueeze", graph("Transpose", y), [1])
    shape = graph("Concat", *(graph.columns(graph("Shape", z), 0, 1) for z in (x, y)), axis=0)
    zeros = graph("Expand", 0.0, shape)
    return graph("Scan", zeros, a, b, body=_loop_body(graph, formula), num_scan_inputs=2)


def median_row(rows: Array) -> Array:
    """A median in each feature that is one of its values, so that it is exact in their type."""
    return np.partition(rows, len(rows) // 2, axis=0)[len(rows) // 2]


def centred(rows: Array, centre: Array, scales: Array | float) -> Array:
    return np.subtract(rows, centre, dtype=np.float64) * scales


def are_near(rows: Array, centre: Array, scales: Array | float, dtype: DType) -> Array:
    """For each row, whether products in this type give distances to it well enough."""
    with np.errstate(over="ignore", invalid="ignore"):
        v = centred(rows, centre, scales)
        return np.einsum("ij,ij->i", v, v) <= FAR_SQUARE[dtype]


class GraphPairs(NamedTuple):
    """The Pairs of the rows of the tensor x and of the constant y, which holds ``rows``.

    Results have a column for each kept row. Whatever depends on y alone, a runtime computes
    when it loads the graph, so the file holds the rows once for all terms of a kernel.
    """

    graph: Graph
    x: str
    y: str
    rows: Array
    centre: Array

    @classmethod
    def of(cls, graph: Graph, x: str, rows: Array, centre: Array) -> "GraphPairs":
        y = graph.convert(graph.stored(rows), graph.in_type(rows.dtype))
        return cls(graph, x, y, rows, centre)

    def _centred(self, scales: Array | float) -> tuple[str, str]:
        """A large common offset goes before anything is rounded."""
        centre, graph = self.centre, self.graph
        u, v = (graph.scale(graph("Sub", z, centre), scales) for z in (self.x, self.y))
        return u, v

    def _sums(self, u: str, v: str, formula: Formula) -> Tensor:
        return Tensor(self.graph, _sum_over_features(self.graph, u, v, formula))

    def _products(self, u: str, v: str) -> Tensor:
        return Tensor(self.graph, self.graph("MatMul", u, self.graph("Transpose", v)))

    def _along(self, z: str, frequency: Array) -> str:
        column = np.broadcast_to(frequency, self.rows.shape[1])[:, None]
        return self.graph("MatMul", z, column)

    def constant(self, value: float) -> Tensor:
        graph = self.graph
        zeros = graph.scale(graph.columns(self.x, 0, 1), 0)
        return Tensor(graph, graph("Add", zeros, np.full((1, len(self.rows)), value)))

    def squared_distances(self, scales: Array | float) -> Values:
        graph, (u, v) = self.graph, self._centred(scales)
        if not are_near(self.rows, self.centre, scales, graph.dtype).all():
            return self._sums(u, v, SQUARED)
        squares = self._products(u, graph.scale(v, -2)).name
        squares = graph("Add", squares, graph("Transpose", squared_lengths(graph, v)))
        return Tensor(graph, graph("Relu", graph("Add", squares, squared_lengths(graph, u))))

    def distances(self, scales: Array | float, metric: Distance) -> Values:
        """From differences: the root of a product's rounding error would have half the digits."""
        if metric is Distance.CHI_SQUARED:
            return scales * self._sums(self.x, self.y, CHI_SQUARED)
        if metric is Distance.MANHATTAN:
            return self._sums(*self._centred(scales), ABSOLUTE)
        return np.sqrt(self._sums(*self._centred(scales), SQUARED))

    def products(self, scale: float) -> Tensor:
        return self._products(self.graph.scale(self.x, scale), self.y)

    def lengths(self) -> Tensor:
        graph = self.graph
        return self._products(*(graph("Sqrt", squared_lengths(graph, z)) for z in (self.x, self.y)))

    def angles(self) -> Tensor:
        """From the chords to a direction and to its opposite."""
        graph = self.graph
        u, v = directions(graph, self.x), directions(graph, self.y)
        squares = (_sum_over_features(graph, u, w, SQUARED) for w in (v, graph("Neg", v)))
        near, far = (graph("Max", graph("Sqrt", square), _TINY) for square in squares)
        return Tensor(graph, graph.scale(arctan2(graph, near, far), 2))

    def cosines(self) -> Tensor:
        return self._products(directions(self.graph, self.x), directions(self.graph, self.y))

    def damped_cosines(self, scales: Array | float, damping: float) -> Tensor:
        graph = self.graph

        def shrunk(z: str) -> str:
            z = graph.scale(z, scales)
            return graph("Div", z, graph("Sqrt", graph("Add", squared_lengths(graph, z), damping)))

        return self._products(shrunk(self.x), shrunk(self.y))

    def phases(self, frequency: Array) -> Tensor:
        left, right = (self._along(z, frequency) for z in self._centred(1.0))
        return Tensor(self.graph, self.graph("Sub", left, self.graph("Transpose", right)))

    def envelopes(self, frequency: Array) -> Tensor:
        left, right = (cos(self.graph, self._along(z, frequency)) for z in (self.x, self.y))
        return self._products(left, right)

    def mapped(self, row_map: RowMap) -> "GraphPairs":
        x, y = (image(self.graph, z, row_map) for z in (self.x, self.y))
        rows = row_map.image(self.rows)
        return GraphPairs(self.graph, x, y, rows, median_row(rows))

    def call(self, function: Callable[[Array, Array], Array]) -> NoReturn:
        raise ValueError(
            "This kernel cannot be exported to ONNX, because it is computed by a Python function "
            "that has no form in standard operators. Use a built-in kernel other than Pointwise."
        )
