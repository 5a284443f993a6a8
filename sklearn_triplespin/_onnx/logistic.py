"""The logistic models, read through their public attributes and methods."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.special import log_expit, softmax

from .._utils.typing import Array
from .classes import opposed
from .functions import log_sigmoid
from .graph import Graph

# From scores with a column for each class to log probabilities, up to a constant: in NumPy, and
# in the graph. They are the multinomial, the binomial and one class against the rest.
_LINKS: list[tuple[Callable[[Array], Array], Callable[[Graph, str], str]]] = [
    (lambda scores: scores, lambda graph, scores: scores),
    (lambda scores: scores / 2, lambda graph, scores: graph.scale(scores, 0.5)),
    (log_expit, log_sigmoid),
]


def coefficients(model: Any) -> tuple[Array, Array]:
    """``coef_`` as a dense matrix, and an intercept for each row. Users may have set either."""
    coef = model.coef_.toarray() if sp.issparse(model.coef_) else model.coef_
    coef = np.atleast_2d(np.asarray(coef, np.float64))
    intercept, n_classes = np.asarray(model.intercept_, np.float64).ravel(), len(model.classes_)
    if not (max(len(coef), 2) == n_classes and len(intercept) in (1, len(coef))):
        raise ValueError(
            f"coef_ has the shape {coef.shape} and intercept_ {intercept.shape}, for {n_classes} "
            "classes. Give both a row for each class, or fit the model again."
        )
    return coef, np.broadcast_to(intercept, len(coef))


def _link(model: Any, n_scores: int) -> Callable[[Graph, str], str]:
    """The one that ``predict_proba`` applies. The parameters may have been changed since ``fit``,
    so ask a copy of the model for the probabilities of known scores."""
    probe, scores = copy.copy(model), np.arange(1.0, n_scores + 1)
    probe.coef_, probe.intercept_, probe.n_features_in_ = np.zeros((n_scores, 1)), scores, 1
    vars(probe).pop("feature_names_in_", None)
    found = probe.predict_proba(np.zeros((1, 1)))[0]
    for formula, link in _LINKS:
        if np.allclose(found, softmax(formula(scores if n_scores > 1 else np.r_[-scores, scores]))):
            return link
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
    return graph("Softmax", _link(model, len(coef))(graph, scores), axis=1)
