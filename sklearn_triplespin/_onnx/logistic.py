"""The logistic models."""

from typing import Any

import numpy as np

from .._glm.coefficients import as_dense
from .._utils.typing import Array
from .classes import opposed
from .functions import log_sigmoid
from .graph import Graph


def coefficients(model: Any) -> tuple[Array, Array]:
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


def logits(graph: Graph, x: str, model: Any) -> tuple[str, str]:
    """A column for each class, and the products before the intercept, which may be infinite."""
    coef, intercept = coefficients(model)
    products = graph("MatMul", x, coef.T)
    scores = graph("Add", products, intercept)
    return opposed(graph, scores) if len(coef) == 1 else scores, products


def probabilities(graph: Graph, scores: str, model: Any) -> str:
    coef, intercept = coefficients(model)
    if len(coef) == 1 and np.isinf(intercept).all():  # Softmax would subtract infinities
        return graph("Exp", log_sigmoid(graph, scores))
    return graph("Softmax", _log_odds(graph, scores, model, len(coef)), axis=1)
