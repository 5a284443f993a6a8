"""Products and distances between the rows of X and the rows that a kernel machine has kept."""

from collections.abc import Callable
from typing import NamedTuple, NoReturn

import numpy as np
from onnx import helper

from .._kernels.pairs import FAR_SQUARE, Distance, Values
from .._utils.arrays import FLOAT32
from .._utils.typing import Array, DType
from .functions import arctan2, cos, directions, squared_lengths
from .graph import Graph, element_type
from .tensor import Tensor

# Far below any distance between directions, and its square is a normal float64.
_TINY = 1e-150
# The rows on which float32 is tried, and the error allowed there, as a share of the scores'
# standard deviation. test_float32_scores_that_cancel measures the error that results.
_TRIAL_ROWS, _MOST_ROUNDING = 64, 2e-4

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


def _centre(rows: Array) -> Array:
    """A median in each feature that is one of its values, so that it is exact in their type."""
    return np.partition(rows, len(rows) // 2, axis=0)[len(rows) // 2]


def are_near(rows: Array, scales: Array | float, dtype: DType) -> bool:
    """Whether products in this type give distances to these rows, times ``scales``, well enough."""
    with np.errstate(over="ignore", invalid="ignore"):
        centred = np.subtract(rows, _centre(rows), dtype=np.float64) * scales
        return bool(np.einsum("ij,ij->i", centred, centred).max() <= FAR_SQUARE[dtype])


def _gaussian_sums(u: Array, v: Array, W: Array) -> Array:
    """As the graph computes them from centred and scaled rows, in the float type of those."""
    squares = u @ (-2 * v.T) + np.einsum("ij,ij->i", v, v) + np.einsum("ij,ij->i", u, u)[:, None]
    return np.exp(-0.5 * np.maximum(squares, 0)) @ W.T.astype(u.dtype)


def sums_suit_float32(rows: Array, scales: Array | float, W: Array) -> bool:
    """Whether float32 gives Gaussian kernels at these near rows, times W', well enough.

    Under a wide kernel or a weak penalty the terms are far larger than their sum. So this tries
    some of the rows in both float types.
    """
    v = np.subtract(rows, _centre(rows), dtype=np.float64) * scales
    u = v[:: len(v) // _TRIAL_ROWS + 1]
    double = _gaussian_sums(u, v, W)
    with np.errstate(over="ignore", invalid="ignore"):
        errors = np.abs(_gaussian_sums(u.astype(FLOAT32), v.astype(FLOAT32), W) - double)
    return bool((errors <= _MOST_ROUNDING * double.std(axis=0)).all())


class GraphPairs(NamedTuple):
    """The Pairs of the rows of the tensor x and of the constant y, which holds ``rows``.

    Results have a column for each kept row. Whatever depends on y alone, a runtime computes
    when it loads the graph, so the file holds the rows once for all terms of a kernel.
    """

    graph: Graph
    x: str
    y: str
    rows: Array

    @classmethod
    def of(cls, graph: Graph, x: str, rows: Array) -> "GraphPairs":
        return cls(graph, x, graph.convert(graph.stored(rows), graph.in_type(rows.dtype)), rows)

    def _centred(self, scales: Array | float) -> tuple[str, str]:
        """A large common offset goes before anything is rounded."""
        centre, graph = _centre(self.rows), self.graph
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
        if not are_near(self.rows, scales, graph.dtype):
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

    def call(self, function: Callable[[Array, Array], Array]) -> NoReturn:
        raise ValueError(
            "This kernel cannot be exported to ONNX, because it is computed by a Python function "
            "that has no form in standard operators. Use a built-in kernel other than Pointwise."
        )
