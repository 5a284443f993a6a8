"""The converters of the classifiers: their labels, and their scores or probabilities.

skl2onnx has two kinds of labels, int64 and strings. It tells a classifier whether to give scores or
probabilities by the option ``raw_scores``, but a Pipeline or a GridSearchCV in between drops it.
The graph would then be silently wrong, so a converter looks at the estimators around it.
"""

from numbers import Real
from typing import Any, ClassVar

import numpy as np
from skl2onnx.common.data_types import (
    FloatTensorType,
    Int64TensorType,
    StringTensorType,
)
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import BaggingClassifier, StackingClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier
from sklearn.pipeline import Pipeline

from .._kernel_machines.probabilities import Link
from .._utils.arrays import as_dense
from .._utils.typing import Array
from .converters import Converter
from .functions import fail_unless_finite, log_sigmoid
from .graph import INT64, Graph
from .machines import scores

_ENSEMBLES = (BaggingClassifier, OneVsOneClassifier, OneVsRestClassifier, StackingClassifier)


def _is_int64(label: Any) -> bool:
    return isinstance(label, Real) and label % 1 == 0 and not label < -(2**63) and label < 2**63


def _read_labels(scope: Any, model: Any) -> list[Any]:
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


def _label_type(labels: list[Any], length: int | None) -> Any:
    return (StringTensorType if isinstance(labels[0], str) else Int64TensorType)([length])


def _label_table(graph: Graph, labels: list[Any]) -> str:
    if isinstance(labels[0], str):
        return graph.strings(labels)
    return graph.stored(np.array(labels, INT64))


def _opposed(graph: Graph, score: str) -> str:
    """Two classes' columns from the score of the second, as skl2onnx's wrappers expect them."""
    return graph("Mul", score, np.array([-1.0, 1.0]))


def _best_labels(graph: Graph, scores: str, labels: list[Any], witness: str) -> str:
    """The first label with the highest score. The run fails unless ``witness`` is finite."""
    best = fail_unless_finite(graph, graph("ArgMax", scores, axis=1), witness)
    return graph("Gather", _label_table(graph, labels), graph.reshape(best, -1))


def _classifiers(wrapper: Any) -> list[Any]:
    """Those that it holds directly."""
    if isinstance(wrapper, Pipeline):
        return [wrapper.steps[-1][1]]
    if isinstance(wrapper, GridSearchCV):
        return [wrapper.best_estimator_]
    if isinstance(wrapper, CalibratedClassifierCV):
        return [calibrated.estimator for calibrated in wrapper.calibrated_classifiers_]
    if isinstance(wrapper, _ENSEMBLES):
        return list(wrapper.estimators_)
    return []


def _wrapper(graph: Graph, model: Any) -> Any:
    """The estimator being converted that holds this one, or None."""
    estimators = (operator.raw_operator for operator in graph.scope.operators.values())
    return next((e for e in estimators if any(c is model for c in _classifiers(e))), None)


def _stacks_scores(stack: Any, model: Any) -> bool:
    if len(stack.classes_) == 2 and "decision_function" in stack.stack_method_:
        raise ValueError(
            "skl2onnx cannot export a StackingClassifier of two classes that stacks "
            "decision_function. Use stack_method='predict_proba', with CalibratedClassifierCV "
            "around a classifier that has no probabilities."
        )
    methods = [method for method in stack.stack_method_ if method != "drop"]
    return bool(methods[stack.estimators_.index(model)] == "decision_function")


def _wants_scores(graph: Graph, model: Any, default: bool) -> bool:
    """Whether the second output should be ``decision_function``."""
    wrapper = _wrapper(graph, model)
    if isinstance(wrapper, BaggingClassifier) and not hasattr(model, "predict_proba"):
        raise ValueError(
            "skl2onnx miscounts the votes of a BaggingClassifier whose classifiers have no "
            "probabilities. Put CalibratedClassifierCV around the classifier."
        )
    if isinstance(wrapper, StackingClassifier):
        return _stacks_scores(wrapper, model)
    if isinstance(wrapper, CalibratedClassifierCV | OneVsOneClassifier):
        return True
    if isinstance(wrapper, OneVsRestClassifier):
        return bool(graph.container.get_options(wrapper, {"raw_scores": False})["raw_scores"])
    if wrapper is not None:
        default = _wants_scores(graph, wrapper, default)
    return bool(graph.container.get_options(model).get("raw_scores", default))


def _coefficients(model: Any) -> tuple[Array, Array]:
    """``coef_`` as a dense matrix, and an intercept for each row. Users may have set either."""
    coef = np.atleast_2d(np.asarray(as_dense(model.coef_), np.float64))
    intercept, n_classes = np.asarray(model.intercept_, np.float64).ravel(), len(model.classes_)
    if not (max(len(coef), 2) == n_classes and len(intercept) in (1, len(coef))):
        raise ValueError(
            f"coef_ has the shape {coef.shape} and intercept_ {intercept.shape}, for {n_classes} "
            "classes. Give both a row for each class, or fit the model again."
        )
    return coef, np.broadcast_to(intercept, len(coef))


def _log_odds(graph: Graph, scores: str, model: Any, n_scores: int) -> str:
    """From a score for each class to log probabilities up to a constant, by the fitted scheme."""
    scheme = getattr(model, "_multi_class", "auto")
    if scheme == "auto":  # for two classes, the opposed scores are twice the log odds apart
        return graph.scale(scores, 0.5) if n_scores == 1 else scores
    if scheme == "ovr" and n_scores > 1:
        return log_sigmoid(graph, scores)
    if scheme == "multinomial" and n_scores == 1:
        return scores
    raise ValueError(f"The probabilities of {model!r} cannot be exported. Use raw_scores=True.")


def _logits(graph: Graph, x: str, model: Any) -> tuple[str, str]:
    """A column for each class, and the products before the intercept, which may be infinite."""
    coef, intercept = _coefficients(model)
    products = graph("MatMul", x, coef.T)
    scores = graph("Add", products, intercept)
    return _opposed(graph, scores) if len(coef) == 1 else scores, products


def _probabilities(graph: Graph, scores: str, model: Any) -> str:
    coef, intercept = _coefficients(model)
    if len(coef) == 1 and np.isinf(intercept).all():  # Softmax would subtract infinities
        return graph("Exp", log_sigmoid(graph, scores))
    return graph("Softmax", _log_odds(graph, scores, model, len(coef)), axis=1)


def _broken_line(graph: Graph, scores: str, link: Link) -> str:
    parts = []
    for low, high, slope in link.segments():
        part = graph("Max", scores, np.array(low)) if low > -np.inf else scores
        part = graph("Min", part, np.array(high)) if high < np.inf else part
        parts.append(graph.scale(graph("Sub", part, np.array(np.clip(0.0, low, high))), slope))
    return graph.total(parts)


class _ClassifierConverter(Converter):
    options: ClassVar = {
        "zipmap": [True, False, "columns"],
        "nocl": [True, False],
        "output_class_labels": [False, True],
        "raw_scores": [True, False],
    }

    def types(self, scope: Any, model: Any, floats: Any, n_rows: int | None) -> list[Any]:
        labels = _read_labels(scope, model)
        return [_label_type(labels, n_rows), floats([n_rows, len(labels)])]


def _feeds_zipmap(variable: Any) -> bool:
    """Directly, or through GridSearchCV, which hands down the type that we gave its output."""
    handed_down = isinstance(variable.type, FloatTensorType) and variable.type.shape
    return bool(handed_down) or any(o.type == "SklearnZipMap" for o in variable.operators_inputs_)


class LogisticConverter(_ClassifierConverter):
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
        logits, products = _logits(graph, x, model)
        labels = _best_labels(graph, logits, _read_labels(graph.scope, model), products)
        if _wants_scores(graph, model, default=False):
            return [labels, logits]
        return [labels, _probabilities(graph, logits, model)]


class KernelClassifierConverter(_ClassifierConverter):
    """Its second output holds probabilities if it has any, and else scores. It ignores zipmap."""

    def parse(self, scope: Any, model: Any, inputs: list[Any], custom_parsers: Any = None) -> Any:
        outputs = super().parse(scope, model, inputs)
        # Until the shapes are calculated, or a nested Pipeline would cast string labels to int64.
        outputs[0].set_type(Int64TensorType())
        return outputs

    def names(self, scope: Any, model: Any) -> list[str]:
        options = scope.get_options(model, {"output_class_labels": False})
        listed = ["class_labels"] if options["output_class_labels"] else []
        return ["label", "probabilities", *listed]

    def types(self, scope: Any, model: Any, floats: Any, n_rows: int | None) -> list[Any]:
        labels = _read_labels(scope, model)
        return [*super().types(scope, model, floats, n_rows), _label_type(labels, len(labels))]

    def outputs(self, graph: Graph, x: str, model: Any) -> list[str]:
        labels = _read_labels(graph.scope, model)
        own, link = scores(graph, x, model._model, 1.0, model.intercept_), vars(model).get("_link")
        is_binary = len(model._model.coef) == 1
        found = _opposed(graph, own) if is_binary else own
        best = _best_labels(graph, found, labels, found)
        if _wants_scores(graph, model, default=link is None):
            return [best, found, _label_table(graph, labels)]
        if link is None:  # OneVsRestClassifier asks. It divides by the sum, or compares with 1/2.
            return [best, graph("Exp", log_sigmoid(graph, found)), _label_table(graph, labels)]
        logits = _broken_line(graph, own, link)
        logits = graph.scale(_opposed(graph, logits), 0.5) if is_binary else logits
        return [best, graph("Softmax", logits, axis=1), _label_table(graph, labels)]
