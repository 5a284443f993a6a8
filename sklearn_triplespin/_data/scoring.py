"""Scores models on the rows that a fold holds out."""

import copy
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn import config_context
from sklearn.metrics import (
    get_scorer,
    get_scorer_names,
    log_loss,
    mean_absolute_error,
    mean_squared_error,
    r2_score,
    root_mean_squared_error,
)

from .._utils.typing import Array, Data

# The class of what make_scorer returns. Such a scorer calls a metric, and sees only predictions.
_METRIC_SCORER = type(get_scorer("accuracy"))
# Classes of which a metric's usual pos_label, 1, is the second, and no other pos_label is one.
_SECOND_IS_ONE = np.array([np.iinfo(np.int32).min, 1])


def check_scoring(scoring: Any, default: str = "accuracy") -> Any:
    """A scorer's name, or a callable."""
    # "warn" is scikit-learn's default.
    if scoring is None or (isinstance(scoring, str) and scoring == "warn"):
        return default
    if not (callable(scoring) or (isinstance(scoring, str) and scoring in get_scorer_names())):
        raise ValueError(
            "scoring must be None, a callable or one of sklearn.metrics.get_scorer_names(); "
            f"got {scoring!r}."
        )
    return scoring


def _is_refused(keyword: str, error: Exception) -> bool:
    """A scorer has no public way to its metric's signature, so only a call tells what it takes."""
    if isinstance(error, TypeError):
        return f"argument '{keyword}'" in str(error)
    # The metric's default is another label than 1, which is then its own choice.
    return keyword == "pos_label" and "is not a valid label" in str(error)


def call_scorer(scoring: Any, model: Any, X: Data, y: Array, keywords: dict[str, Any]) -> float:
    """As in a grid search, a scorer that takes no weights is called without, after a warning."""
    scorer = get_scorer(scoring)
    try:
        return float(scorer(model, X, y, **keywords))
    except TypeError as error:
        if "sample_weight" not in keywords or not _is_refused("sample_weight", error):
            raise
    message = f"scoring={scoring!r} takes no sample_weight, so the scores are not weighted."
    warnings.warn(message, stacklevel=3)
    others = {name: value for name, value in keywords.items() if name != "sample_weight"}
    return float(scorer(model, X, y, **others))


def score_fitted(scoring: Any, model: Any, X: Data, y: Array, keywords: dict[str, Any]) -> float:
    """The ``score`` of a cross-validated estimator, where ``scoring`` is not the plain one's."""
    if scoring == "neg_log_loss" and hasattr(model, "classes_"):  # y may lack a class
        return -float(log_loss(y, model.predict_proba(X), labels=model.classes_, **keywords))
    plain = copy.copy(model).set_params(scoring=None)  # as a scorer may call ``score``
    return call_scorer(scoring, plain, X, y, keywords)


def _class_keywords(scorer: Any, classes: Array) -> dict[str, Any]:
    """What LogisticRegressionCV tells a metric of the classes, less what the scorer sets itself."""
    keywords: dict[str, Any] = {"labels": classes}
    if len(classes) == 2:
        keywords["pos_label"] = classes.tolist()[-1]
    try:
        shown = repr(scorer)  # the only public view of make_scorer's keywords
    except AttributeError:  # in older scikit-learn, for a metric without a name
        return {}
    return {name: value for name, value in keywords.items() if f", {name}=" not in shown}


def _with_second_positive(model: Any) -> Any:
    """A scorer picks the column of probabilities by its metric's default pos_label, whatever the
    call says. It picks the second from this model, which still predicts the true labels."""
    relabelled = copy.copy(model)
    relabelled.classes_, relabelled.predict = _SECOND_IS_ONE, model.predict
    return relabelled


def _metric_scores(
    scoring: Any, model: Any, inputs: Array, y: Array, keywords: dict[str, Any]
) -> Array:
    """A score for each of the inputs. The metric gets ``labels`` and ``pos_label`` if it can."""
    classes = getattr(model, "classes_", None)
    offered = {} if classes is None else _class_keywords(get_scorer(scoring), classes)
    offered = {name: value for name, value in offered.items() if name not in keywords}
    while True:
        scored = _with_second_positive(model) if "pos_label" in offered else model
        score = partial(call_scorer, scoring, scored, y=y, keywords=keywords | offered)
        try:
            with config_context(enable_metadata_routing=True):  # or a scorer passes none on
                return np.array([score(X) for X in inputs])
        except (TypeError, ValueError) as error:
            refused = [name for name in offered if _is_refused(name, error)]
            if not refused:
                raise
        del offered[refused[0]]


def _of_rows(value: Any, rows: Array, n_rows: int) -> Any:
    """Metadata with an entry for each row is split as X is."""
    if sp.issparse(value):
        return value.tocsr()[rows] if value.shape[0] == n_rows else value
    listed = isinstance(value, list | tuple) or len(getattr(value, "shape", ())) > 0
    return np.asarray(value)[rows] if listed and len(value) == n_rows else value


def _neg_log_loss(probabilities: Array, places: Array, sample_weight: Any = None) -> float:
    """As scikit-learn's, which takes longer than a fit, and refuses rows that lack a class."""
    own, least = probabilities[np.arange(len(places)), places], np.finfo(probabilities.dtype).eps
    return float(np.average(np.log(np.clip(own, least, 1 - least)), weights=sample_weight))


def _r2_scores(y: Array, outputs: Array, multioutput: str, sample_weight: Any = None) -> Array:
    """As scikit-learn's for each column, whose checks take longer than a small fit."""
    if len(y) < 2:
        return np.full(y.shape[1], np.nan)
    spreads = np.average((y - np.average(y, 0, sample_weight)) ** 2, 0, sample_weight)
    if not spreads.all():
        return r2_score(y, outputs, multioutput=multioutput, sample_weight=sample_weight)
    return 1 - np.average((y - outputs) ** 2, 0, sample_weight) / spreads


# Scorers whose metric takes many targets at once, and the sign that they give it.
_METRICS_BY_TARGET: dict[str, tuple[Callable[..., Array], int]] = {
    "r2": (_r2_scores, 1),
    "neg_mean_absolute_error": (mean_absolute_error, -1),
    "neg_mean_squared_error": (mean_squared_error, -1),
    "neg_root_mean_squared_error": (root_mean_squared_error, -1),
}


class Scorer(NamedTuple):
    """A checked ``scoring``, and the metadata that it gets."""

    scoring: Any
    keywords: dict[str, Any]

    def for_rows(self, rows: Array, n_rows: int) -> "Scorer":
        """For these among all the rows."""
        keywords = {name: _of_rows(value, rows, n_rows) for name, value in self.keywords.items()}
        return Scorer(self.scoring, keywords)

    @property
    def has_weight(self) -> bool:
        """Rows without any have no score."""
        weights = self.keywords.get("sample_weight")
        return weights is None or bool(np.any(weights))

    @property
    def is_metric(self) -> bool:
        """Whether it sees only predictions. Others may look at the features and the model."""
        return type(get_scorer(self.scoring)) is _METRIC_SCORER

    def score(self, model: Any, X: Data, y: Array) -> float:
        return call_scorer(self.scoring, model, X, y, self.keywords)

    def _score_or_nan(self, model: Any, outputs: Array, y: Array) -> float:
        """NaN if the metric refuses these outputs, as a logarithmic error does negative ones."""
        try:
            return self.score(model, outputs, y)
        except ValueError:
            # This raises too if the fault lies in y or in the scorer.
            self.score(model, np.full(outputs.shape, y.mean(axis=0)), y)
            return np.nan

    def score_numbers(self, model: Any, outputs: Array, y: Array) -> float:
        """For a metric: the score of a regressor's outputs, which ``model`` passes on."""
        if self.scoring == "r2":
            return float(self.score_targets(model, outputs, y).mean())
        return self._score_or_nan(model, outputs, y)

    def score_targets(self, model: Any, outputs: Array, y: Array) -> Array:
        """The same for each column alone."""
        y = y.reshape(outputs.shape)
        if isinstance(self.scoring, str) and self.scoring in _METRICS_BY_TARGET:
            metric, sign = _METRICS_BY_TARGET[self.scoring]
            return sign * metric(y, outputs, multioutput="raw_values", **self.keywords)
        targets = range(len(y.T))
        return np.array([self._score_or_nan(model, outputs[:, [k]], y[:, k]) for k in targets])

    def score_outputs(self, model: Any, outputs: Array, y: Array) -> Array:
        """For a metric: a score for each of ``outputs``, which are the raw outputs of several fits.

        ``model`` stands for all those fits. It takes their outputs in place of X, and turns them
        into predictions or probabilities.
        """
        if self.scoring == "accuracy":  # scikit-learn's checks take longer than a small fit
            hits = [model.predict(output) == y for output in outputs]
            return np.average(hits, 1, self.keywords.get("sample_weight"))
        if self.scoring != "neg_log_loss":
            return _metric_scores(self.scoring, model, outputs, y, self.keywords)
        places = np.searchsorted(model.classes_, y)
        probabilities = (model.predict_proba(output) for output in outputs)
        return np.array([_neg_log_loss(P, places, **self.keywords) for P in probabilities])
