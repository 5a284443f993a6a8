"""Scores a path of coefficients on the rows that a fold holds out."""

import copy
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn import config_context
from sklearn.metrics import get_scorer, get_scorer_names

from .._utils.arrays import require_no_overflow, spans, times
from .._utils.n_jobs import one_blas_thread
from .._utils.typing import Array, Data
from .labelled import LabelledArrays
from .objective import Objective
from .rows import BATCH_ENTRIES

# The class of what make_scorer returns. Such a scorer calls a metric, and sees only predictions.
_METRIC_SCORER = type(get_scorer("accuracy"))
# Classes of which a metric's usual pos_label, 1, is the second, and no other pos_label is one.
_SECOND_IS_ONE = np.array([np.iinfo(np.int32).min, 1])


def check_scoring(scoring: Any) -> Any:
    """A scorer's name, or a callable."""
    # "warn" is scikit-learn's default.
    if scoring is None or (isinstance(scoring, str) and scoring == "warn"):
        return "accuracy"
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
    offered = _class_keywords(get_scorer(scoring), model.classes_)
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


def _logits(X: Data, rows: Array, path: Array) -> Array:
    """Of shape (values of C, rows, scores), from one pass that copies a batch at a time."""
    W = path.reshape(-1, path.shape[-1])
    coef, logits = np.ascontiguousarray(W[:, :-1].T), np.empty((len(rows), len(W)), W.dtype)
    batch_rows = BATCH_ENTRIES * X.shape[0] // max(X.size, 1) + 1
    with np.errstate(all="ignore"), one_blas_thread():
        for start, stop in spans(0, len(rows), batch_rows):
            logits[start:stop] = times(X[rows[start:stop]], coef) + W[:, -1]
    return require_no_overflow(logits).reshape(len(rows), len(path), -1).swapaxes(0, 1)


def _neg_log_loss(probabilities: Array, places: Array, sample_weight: Any = None) -> float:
    """As scikit-learn's, which takes longer than a fit, and refuses rows that lack a class."""
    own, least = probabilities[np.arange(len(places)), places], np.finfo(probabilities.dtype).eps
    return float(np.average(np.log(np.clip(own, least, 1 - least)), weights=sample_weight))


class Scoring(NamedTuple):
    scoring: Any
    keywords: dict[str, Any]
    # From coefficients, with the intercept last, and their objective to a fitted classifier.
    as_model: Callable[[Array, Objective], Any]

    def judge(
        self, data: LabelledArrays, test: Array, path: Array, objectives: list[Objective]
    ) -> Array:
        """A score for each C."""
        n_rows, places = len(data.places), data.places[test]
        keywords = {name: _of_rows(value, test, n_rows) for name, value in self.keywords.items()}
        if (weights := keywords.get("sample_weight")) is not None and not np.any(weights):
            return np.full(len(path), np.nan)
        y = data.classes[places]
        if type(get_scorer(self.scoring)) is not _METRIC_SCORER:
            # It may look at the features and the coefficients.
            X, models = data.X[test], map(self.as_model, path, objectives)
            return np.array([call_scorer(self.scoring, model, X, y, keywords) for model in models])
        # A metric sees only predictions, so a model that passes logits on will do.
        n_scores, logits = path.shape[1], _logits(data.X, test, path)
        model = self.as_model(np.eye(n_scores, n_scores + 1, dtype=path.dtype), objectives[0])
        if self.scoring != "neg_log_loss":
            return _metric_scores(self.scoring, model, logits, y, keywords)
        return np.array([_neg_log_loss(model.predict_proba(Z), places, **keywords) for Z in logits])
