"""A tensor that takes NumPy's arithmetic, so that one formula serves arrays and graphs."""

from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import special

from .functions import arcsin, cos, erf
from .graph import Graph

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
}
_COMPOSITES: dict[Any, Callable[[Graph, str], str]] = {
    np.cos: cos,
    np.arcsin: arcsin,
    np.square: lambda graph, x: graph("Mul", x, x),
    special.erf: erf,
}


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
