"""What the meta-estimators around a classifier need of it.

skl2onnx tells a classifier whether to give scores or probabilities by the option ``raw_scores``,
but a Pipeline or a GridSearchCV in between drops it. The graph would then be silently wrong.
"""

from typing import Any

from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import BaggingClassifier, StackingClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsOneClassifier, OneVsRestClassifier
from sklearn.pipeline import Pipeline

from .graph import Graph

_ENSEMBLES = (BaggingClassifier, OneVsOneClassifier, OneVsRestClassifier, StackingClassifier)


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


def wants_scores(graph: Graph, model: Any, default: bool) -> bool:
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
        default = wants_scores(graph, wrapper, default)
    return bool(graph.container.get_options(model).get("raw_scores", default))
