"""A classifier's labels. skl2onnx has two kinds, int64 and strings."""

from numbers import Real
from typing import Any

import numpy as np
from skl2onnx.common.data_types import Int64TensorType, StringTensorType

from .finite import fail_unless_finite
from .graph import INT64, Graph


def _is_int64(label: Any) -> bool:
    return isinstance(label, Real) and label % 1 == 0 and not label < -(2**63) and label < 2**63


def read_labels(scope: Any, model: Any) -> list[Any]:
    """All strings or all ints. The option ``nocl`` asks for their positions."""
    classes = np.asarray(model.classes_)
    labels = classes.tolist()
    if scope.get_options(model, {"nocl": False})["nocl"]:
        return list(range(len(labels)))
    if all(isinstance(label, str) for label in labels):
        return labels
    if classes.dtype.kind not in "Mm" and all(map(_is_int64, labels)):
        return [int(label) for label in labels]
    raise ValueError(
        f"ONNX labels are strings or int64, but classes_ is {classes!r}. Export with the option "
        "nocl=True, which gives positions in classes_."
    )


def label_type(labels: list[Any], length: int | None) -> Any:
    return (StringTensorType if isinstance(labels[0], str) else Int64TensorType)([length])


def label_table(graph: Graph, labels: list[Any]) -> str:
    if isinstance(labels[0], str):
        return graph.strings(labels)
    return graph.stored(np.array(labels, INT64))


def opposed(graph: Graph, score: str) -> str:
    """Two classes' columns from the score of the second, as skl2onnx's wrappers expect them."""
    return graph("Mul", score, np.array([-1.0, 1.0]))


def best_labels(graph: Graph, scores: str, labels: list[Any], witness: str) -> str:
    """The first label with the highest score. The run fails unless ``witness`` is finite."""
    best = fail_unless_finite(graph, graph("ArgMax", scores, axis=1), witness)
    return graph("Gather", label_table(graph, labels), graph.reshape(best, -1))
