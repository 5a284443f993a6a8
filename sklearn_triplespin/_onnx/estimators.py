"""The converter of each estimator, which reads its fitted state."""

from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp
from skl2onnx.common.data_types import FloatTensorType, Int64TensorType, UInt8TensorType

from .._utils.arrays import FLOAT64, dense_rows
from . import logistic
from .classes import best_labels, label_table, label_type, opposed, read_labels
from .converters import Converter
from .features import features
from .functions import log_sigmoid
from .graph import Graph, check_size
from .hashing import one_hot, polytope_keys, sign_codes
from .machines import scores
from .structured import project
from .wrappers import wants_scores

# One dense row of so many float32 columns takes 64 MiB.
_MAX_ONE_HOT_COLUMNS = 2**24


class _FloatTransformer(Converter):
    def types(self, scope: Any, model: Any, floats: Any, n_rows: int | None) -> list[Any]:
        return [floats([n_rows, int(model.n_components_)])]


class RandomFeatures(_FloatTransformer):
    def outputs(self, graph: Graph, x: str, model: Any) -> list[str]:
        return [features(graph, x, model._terms)]


class Projection(_FloatTransformer):
    def outputs(self, graph: Graph, x: str, model: Any) -> list[str]:
        matrix = model._matrix.matrix
        return [project(graph, x, matrix, matrix.n_rows**-0.5)]


class Factorized(_FloatTransformer):
    def outputs(self, graph: Graph, x: str, model: Any) -> list[str]:
        factors = model._factors
        if factors.projectors is None:  # its entries are independent, with no structure to keep
            check_size((max(factors.depth, factors.shape[0]), factors.shape[1]), graph.dtype)
            identity = sp.eye_array(factors.shape[1], format="csr")
            return [graph("MatMul", x, factors.forward(identity, 1))]
        matrix, mixing = factors.projectors.matrix, factors.mixing
        if mixing is None:
            return [project(graph, x, matrix, factors.depth**-0.5)]
        check_size(mixing.shape, graph.dtype)
        mixing = dense_rows(mixing, 0, mixing.shape[0], FLOAT64)
        return [graph("MatMul", project(graph, x, matrix), mixing.T)]


class CrossPolytope(Converter):
    def types(self, scope: Any, model: Any, floats: Any, n_rows: int | None) -> list[Any]:
        if model._encode == "ordinal":
            return [Int64TensorType([n_rows, model._n_tables])]
        if (width := model._n_tables * model.n_keys_) > _MAX_ONE_HOT_COLUMNS:
            raise ValueError(
                f"ONNX outputs are dense, and {width} one-hot columns are above the limit of "
                f"{_MAX_ONE_HOT_COLUMNS}. Lower n_hashes or polytope_dim, or use encode='ordinal'."
            )
        return [floats([n_rows, width])]

    def outputs(self, graph: Graph, x: str, model: Any) -> list[str]:
        keys = polytope_keys(graph, x, model._rotation, model._n_hashes, model.polytope_dim_)
        if model._encode == "ordinal":
            return [keys]
        return [one_hot(graph, keys, model._n_tables, model.n_keys_)]


class Hyperplane(Converter):
    def types(self, scope: Any, model: Any, floats: Any, n_rows: int | None) -> list[Any]:
        return [UInt8TensorType([n_rows, -(-model.n_bits_ // 8)])]

    def outputs(self, graph: Graph, x: str, model: Any) -> list[str]:
        return [sign_codes(graph, x, model._rotation)]


class KernelRidge(Converter):
    def types(self, scope: Any, model: Any, floats: Any, n_rows: int | None) -> list[Any]:
        return [floats([n_rows, len(model._units)])]

    def outputs(self, graph: Graph, x: str, model: Any) -> list[str]:
        return [scores(graph, x, model._model, model._units, model.intercept_)]


class _Classifier(Converter):
    options: ClassVar = {
        "zipmap": [True, False, "columns"],
        "nocl": [True, False],
        "output_class_labels": [False, True],
        "raw_scores": [True, False],
    }

    def types(self, scope: Any, model: Any, floats: Any, n_rows: int | None) -> list[Any]:
        labels = read_labels(scope, model)
        return [label_type(labels, n_rows), floats([n_rows, len(labels)])]


def _feeds_zipmap(variable: Any) -> bool:
    """Directly, or through GridSearchCV, which hands down the type that we gave its output."""
    handed_down = isinstance(variable.type, FloatTensorType) and variable.type.shape
    return bool(handed_down) or any(o.type == "SklearnZipMap" for o in variable.operators_inputs_)


class Logistic(_Classifier):
    def parser(self) -> Any:
        """That of skl2onnx's classifiers adds ZipMap or the list of labels."""
        return None

    def calculate_shapes(self, operator: Any) -> None:
        single = _feeds_zipmap(operator.outputs[1])
        super().calculate_shapes(operator)
        if single:  # ZipMap takes nothing else
            operator.outputs[1].set_type(FloatTensorType(operator.outputs[1].type.shape))

    def n_features(self, model: Any) -> int:
        return int(np.shape(model.coef_)[-1])

    def outputs(self, graph: Graph, x: str, model: Any) -> list[str]:
        logits, products = logistic.logits(graph, x, model)
        labels = best_labels(graph, logits, read_labels(graph.scope, model), products)
        if wants_scores(graph, model, default=False):
            return [labels, logits]
        return [labels, logistic.probabilities(graph, logits, model)]


def _lists_labels(scope: Any, model: Any) -> bool:
    return bool(scope.get_options(model, {"output_class_labels": False})["output_class_labels"])


class KernelClassifier(_Classifier):
    """Like SVC without probabilities, it has scores as its second output, and ignores zipmap."""

    def parse(self, scope: Any, model: Any, inputs: list[Any], custom_parsers: Any = None) -> Any:
        outputs = super().parse(scope, model, inputs)
        # Until the shapes are calculated, or a nested Pipeline would cast string labels to int64.
        outputs[0].set_type(Int64TensorType())
        return outputs

    def names(self, scope: Any, model: Any) -> list[str]:
        return ["label", "probabilities"] + ["class_labels"] * _lists_labels(scope, model)

    def types(self, scope: Any, model: Any, floats: Any, n_rows: int | None) -> list[Any]:
        labels = read_labels(scope, model)
        return [*super().types(scope, model, floats, n_rows), label_type(labels, len(labels))]

    def outputs(self, graph: Graph, x: str, model: Any) -> list[str]:
        found, labels = (
            scores(graph, x, model._model, 1.0, model.intercept_),
            read_labels(graph.scope, model),
        )
        found = opposed(graph, found) if len(model._model.coef) == 1 else found
        best = best_labels(graph, found, labels, found)
        if not wants_scores(graph, model, default=True):
            # OneVsRestClassifier asks for this. It divides by the sum, or compares with 1/2.
            found = graph("Exp", log_sigmoid(graph, found))
        return [best, found, label_table(graph, labels)]
