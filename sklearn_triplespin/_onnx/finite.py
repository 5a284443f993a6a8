"""What becomes of rows that are not finite. A graph has no operator that raises an error."""

import numpy as np

from .graph import INT64, Graph


def _zero_or_nan(graph: Graph, x: str) -> str:
    """A column with 0 for each finite row, and NaN for the others."""
    return graph.row_sums(graph("Sub", x, x))


def nan_unless_finite(graph: Graph, result: str, x: str) -> str:
    """For results such as signs and decays, which would hide NaN or infinity in a row of x."""
    return graph("Add", result, _zero_or_nan(graph, x))


def fail_unless_finite(graph: Graph, integers: str, x: str) -> str:
    """An int64 matrix has no NaN, so stop the run by an index that is out of bounds."""
    bad = graph("Not", graph("Equal", _zero_or_nan(graph, x), 0.0))
    zeros = graph(
        "Gather", np.zeros(1, INT64), graph.cast(bad, INT64), label="X_has_NaN_or_infinity"
    )
    return graph("Add", integers, zeros)
