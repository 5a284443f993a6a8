"""A predictor gives, inside scikit-learn's wrappers, what the class it replaces gives.

A new classifier or regressor is one line of PAIRS, and a new wrapper one line of USES.
"""

import pickle
import sys
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn import config_context, ensemble, multiclass, multioutput
from sklearn import feature_selection as selection
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.frozen import FrozenEstimator
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel
from sklearn.inspection import partial_dependence, permutation_importance
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV, Ridge
from sklearn.metrics import log_loss
from sklearn.model_selection import (
    FixedThresholdClassifier,
    GridSearchCV,
    HalvingGridSearchCV,
    KFold,
    TunedThresholdClassifierCV,
    cross_val_predict,
    cross_validate,
    learning_curve,
    validation_curve,
)
from sklearn.naive_bayes import GaussianNB
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import KBinsDiscretizer, StandardScaler
from sklearn.semi_supervised import SelfTrainingClassifier
from sklearn.svm import SVR, LinearSVC
from sklearn.utils.validation import has_fit_parameter, validate_data

from sklearn_triplespin import (
    NewtonSketchLogisticRegression,
    NewtonSketchLogisticRegressionCV,
    TripleSpinGaussianProcessRegressor,
    TripleSpinKernelClassifier,
    TripleSpinKernelClassifierCV,
    TripleSpinKernelRidge,
    TripleSpinKernelRidgeCV,
    TripleSpinRandomFeatures,
    TripleSpinSVR,
)
from tests.common.results import assert_same, recorded


class Pair(NamedTuple):
    """Two estimators that solve one problem tightly, and a grid that both accept."""

    ours: BaseEstimator
    theirs: BaseEstimator
    grid: dict
    atol: float = 1e-6
    # The uses and tasks in which theirs gives nothing to compare with.
    without: tuple = ()


Logistic = partial(NewtonSketchLogisticRegression, tol=1e-10, random_state=0)
Reference = partial(LogisticRegression, tol=1e-10, solver="newton-cg")


class SeededKernelRidge(KernelRidge):
    """Ensembles draw a seed for each estimator that takes one, which shifts their later draws."""

    def __init__(self, alpha=1.0, random_state=None):
        super().__init__(alpha, kernel="rbf")
        self.random_state = random_state


class SeededSVR(SVR):
    def __init__(self, C=1.0, kernel="rbf", random_state=None):
        super().__init__(C=C, kernel=kernel, gamma=0.3, tol=1e-10)
        self.random_state = random_state


class OnFeatures(ClassifierMixin, BaseEstimator):
    """LinearSVC on random features, as one estimator."""

    def __init__(self, C=1.0, random_state=0):
        self.C, self.random_state = C, random_state

    def fit(self, X, y, sample_weight=None):
        self.features_ = TripleSpinRandomFeatures(**FEATURES, random_state=self.random_state).fit(X)
        # LinearSVC would drop a class whose weights are all zero.
        weights = None if sample_weight is None else np.maximum(sample_weight, 1e-300)
        self.linear_ = LinearSVC(C=self.C, dual=False, tol=1e-12)
        self.linear_.fit(np.asarray(self.features_.transform(X)), y, weights)
        self.classes_, self.n_features_in_ = self.linear_.classes_, self.features_.n_features_in_
        return self

    def decision_function(self, X):
        return self.linear_.decision_function(np.asarray(self.features_.transform(X)))

    def predict(self, X):
        return self.linear_.predict(np.asarray(self.features_.transform(X)))

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class SearchedKernelRidge(RegressorMixin, BaseEstimator):
    """KernelRidge with the alpha of the best weighted score in two folds."""

    def __init__(self, alphas=(0.1, 3), random_state=None):
        self.alphas, self.random_state = alphas, random_state

    def fit(self, X, y, sample_weight=None):
        rows, y = validate_data(self, X, y, accept_sparse="csr")
        weights = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight)

        def fitted(alpha, own=slice(None)):
            return KernelRidge(alpha, kernel="rbf", gamma=0.3).fit(rows[own], y[own], weights[own])

        def score(alpha):
            folds = KFold(2).split(rows)
            return sum(fitted(alpha, a).score(rows[b], y[b], weights[b]) for a, b in folds)

        self.ridge_ = fitted(max(self.alphas, key=score))
        return self

    def predict(self, X):
        return self.ridge_.predict(X if sp.issparse(X) else np.asarray(X))


class WithOneC(TripleSpinKernelClassifier):
    """What a search among one setting must give."""

    def __init__(self, Cs=(1.0,), random_state=0):
        super().__init__(gamma=0.3, probability=True, random_state=random_state)
        self.Cs = Cs

    def fit(self, X, y, sample_weight=None):
        (self.C,) = self.Cs
        return super().fit(X, y, sample_weight)


OLDER_CV = "use_legacy_attributes" not in LogisticRegressionCV().get_params()


def reference_cv(**options):
    """With the newer defaults, where this scikit-learn would warn of them."""
    newer = {"l1_ratios": (0,), "use_legacy_attributes": False}
    return LogisticRegressionCV(**({} if OLDER_CV else newer) | options)


SEARCH = {"Cs": [1e-3, 1], "cv": KFold(2), "scoring": "accuracy", "tol": 1e-10, "random_state": 0}
FEATURES = {"gamma": 0.3, "n_components": 100}
PROCESS = {"kernel": RBF(2.0) + WhiteKernel(0.5), "optimizer": None, "normalize_y": True}
PAIRS = {
    "Gaussian process": Pair(
        TripleSpinGaussianProcessRegressor(**PROCESS),
        GaussianProcessRegressor(**PROCESS),
        {"kernel__k1__length_scale": [1.0, 3.0]},
        without=("routing",),  # neither takes weights
    ),
    "kernel ridge": Pair(TripleSpinKernelRidge(), SeededKernelRidge(), {"alpha": [0.1, 3]}),
    "kernel classifier": Pair(
        TripleSpinKernelClassifier(**FEATURES, random_state=0),
        OnFeatures(),
        {"C": [0.1, 3]},
        atol=1e-5,
    ),
    "kernel ridge CV": Pair(
        TripleSpinKernelRidgeCV(alphas=(0.1, 3), gammas=[0.3], cv=KFold(2), fit_intercept=False),
        SearchedKernelRidge(),
        {"alphas": [[0.1], [3]]},
    ),
    "kernel classifier CV": Pair(
        TripleSpinKernelClassifierCV(Cs=(1.0,), gammas=[0.3], random_state=0),
        WithOneC(),
        {"Cs": [[0.1], [3]]},
        atol=1e-6,
    ),
    # libsvm keeps the kernel in float32.
    "SVR": Pair(TripleSpinSVR(gamma=0.3), SeededSVR(), {"C": [0.1, 3]}, atol=1e-5),
    "logistic": Pair(Logistic(), Reference(), {"C": [0.01, 1.0]}),
    "logistic CV": Pair(
        NewtonSketchLogisticRegressionCV(**SEARCH),
        reference_cv(**SEARCH, solver="newton-cg"),
        {"Cs": [[0.01], [1.0]]},
        # Its score takes no request, and its logit of a class without weight stops anywhere.
        # The older one fails where a fold lacks a class.
        without=("routing", "one calibrator, roughly", *["rare"] * OLDER_CV),
    ),
}


class Task(NamedTuple):
    X: object
    y: np.ndarray
    weights: np.ndarray


@cache
def make_task(name):
    rng = np.random.default_rng(0)
    n = 90
    X = rng.standard_normal((n, 4))
    scores = X @ rng.standard_normal((4, 3)) + rng.standard_normal((n, 3))
    weights = rng.integers(3, size=n) * rng.uniform(0.5, 1.5, n)  # a third are zero
    frame = pd.DataFrame(X, columns=list("dcba"), index=rng.permutation(n) + 100)
    words = np.array(["pear", "fig", "plum"], object)[scores.argmax(axis=1)]
    if name == "two":
        return Task(frame, np.where(scores[:, 0] > 0, "yes", "no"), weights)
    if name == "rare":  # some folds and bootstrap samples lack the first label
        return Task(X, np.where(np.arange(n) < 3, -5, 2 * scores.argmax(axis=1)), weights)
    if name == "weightless":
        return Task(frame, words, weights * (words != "fig"))
    if name == "sparse":
        return Task(sp.csr_array(X * (abs(X) > 0.4)), words, weights)
    return Task(frame, scores[:, 0], weights)


def predictions(model, X):
    methods = "classes_", "predict", "predict_proba", "decision_function"
    found = {name: getattr(model, name) for name in methods if hasattr(model, name)}
    return {name: value(X) if callable(value) else value for name, value in found.items()}


def weights_for(model, task):
    return {"sample_weight": task.weights} if has_fit_parameter(model, "sample_weight") else {}


def wrapped(wrap, *, weighted=True, reading=()):
    """The use that fits wrap(model), then predicts and reads some attributes."""

    def use(model, task, grid):
        weights = weights_for(model, task) if weighted else {}
        fitted = wrap(model).fit(task.X, task.y, **weights)
        return predictions(fitted, task.X) | {name: getattr(fitted, name) for name in reading}

    return use


def selector(wrap, **options):
    def use(model, task, grid):
        fitted = wrap(model, **options).fit(task.X, task.y)
        return fitted.get_feature_names_out(), fitted.transform(task.X)

    return use


def several_targets(wrap):
    def use(model, task, grid):
        y = np.unique(task.y, return_inverse=True)[1] if is_classifier(model) else task.y
        Y = np.column_stack([y > np.median(y) - 0.5, y == y.max(), y[::-1] > y.mean()]) * 1
        return predictions(wrap(model).fit(task.X, Y), task.X)

    return use


def search(kind, **options):
    def use(model, task, grid):
        fitted = kind(model, grid, cv=FOLDS, error_score="raise", **options).fit(task.X, task.y)
        return fitted.cv_results_["mean_test_score"], predictions(fitted, task.X)

    return use


def fitted_on(model, task):
    return model.fit(task.X, task.y, **weights_for(model, task))


def reloaded(model, task, grid):
    return predictions(pickle.loads(pickle.dumps(fitted_on(model, task))), task.X)


def frozen(wrap):
    def use(model, task, grid):
        outer = clone(wrap(FrozenEstimator(fitted_on(model, task))))
        return predictions(outer.fit(task.X, task.y), task.X)

    return use


def self_training(model, task, grid):
    y = task.y.astype(object if task.y.dtype.kind in "OU" else int)
    y[45:] = -1
    fitted = SelfTrainingClassifier(model, max_iter=3).fit(task.X, y)
    return fitted.labeled_iter_, predictions(fitted, task.X)


def importances(model, task, grid):
    options = {"n_repeats": 2, "random_state": 0, "sample_weight": task.weights}
    return permutation_importance(fitted_on(model, task), task.X, task.y, **options).importances


def dependence(model, task, grid):
    return partial_dependence(fitted_on(model, task), task.X, [1], grid_resolution=4).average


def out_of_fold(model, task, grid):
    method = "predict_proba" if hasattr(model, "predict_proba") else "predict"
    weights = weights_for(model, task)
    return cross_val_predict(model, task.X, task.y, cv=FOLDS, method=method, params=weights)


def curves(model, task, grid):
    (name, values), options = next(iter(grid.items())), {"cv": FOLDS, "error_score": "raise"}
    return (
        learning_curve(model, task.X, task.y, train_sizes=[0.5, 1.0], **options),
        validation_curve(model, task.X, task.y, param_name=name, param_range=values, **options),
    )


def scorers(model, task, grid):
    names = ["neg_log_loss", "roc_auc_ovr"] if hasattr(model, "predict_proba") else []
    names += ["f1_macro"] if is_classifier(model) else ["r2"]
    options = {"scoring": names, "error_score": "raise", "params": weights_for(model, task)}
    scores = cross_validate(model, task.X, task.y, cv=2, **options)
    return [scores[f"test_{name}"] for name in names]


def weighted_log_loss(model, task, grid):
    probabilities = fitted_on(model, task).predict_proba(task.X)
    return log_loss(task.y, probabilities, sample_weight=task.weights)


def routing(model, task, grid):
    with config_context(enable_metadata_routing=True):
        model.set_fit_request(sample_weight="fitting").set_score_request(sample_weight="scoring")
        fitted = GridSearchCV(model, grid, cv=FOLDS, error_score="raise")
        fitted.fit(task.X, task.y, fitting=task.weights, scoring=task.weights[::-1])
        return fitted.cv_results_["mean_test_score"], predictions(fitted, task.X)


def after_columns(model):
    bins = KBinsDiscretizer(3, encode="onehot-dense", strategy="uniform")
    columns = make_column_transformer((StandardScaler(), [0, 1]), (bins, [3]))
    return make_pipeline(columns, model).set_output(transform="pandas")


def with_bayes(model):
    return [("model", model), ("bayes", GaussianNB())]


def with_ridge(model):
    return [("model", model), ("ridge", Ridge(10))]


class Use(NamedTuple):
    run: object
    tasks: str
    needs: str = "predict"  # an attribute of the fitted class that we replace
    atol: float = 0.0  # where the wrapper itself blurs the answer


FOLDS = KFold(2)
DENSE = "two rare weightless"
CLASSES = f"{DENSE} sparse"
UNWEIGHTED = "two rare sparse"
FEW = {"n_estimators": 4, "random_state": 0}
unweighted = partial(wrapped, weighted=False)
one_calibrator = wrapped(partial(CalibratedClassifierCV, cv=2, ensemble=False))
USES = {
    "alone": Use(wrapped(clone, reading=["n_features_in_"]), f"{CLASSES} real"),
    "pickle": Use(reloaded, "weightless real"),
    "sigmoid": Use(wrapped(partial(CalibratedClassifierCV, cv=2)), CLASSES),
    "isotonic": Use(wrapped(partial(CalibratedClassifierCV, cv=2, method="isotonic")), DENSE),
    "one calibrator": Use(one_calibrator, "two rare"),
    # Each fold's logits are shifted by that of the class without weight, which has no optimum.
    "one calibrator, roughly": Use(one_calibrator, "weightless", atol=0.02),
    "frozen": Use(frozen(partial(CalibratedClassifierCV, cv=2)), "two rare"),
    "bagging": Use(unweighted(partial(ensemble.BaggingClassifier, **FEW)), UNWEIGHTED),
    "weighted bagging": Use(wrapped(partial(ensemble.BaggingClassifier, **FEW)), DENSE),
    "boosting": Use(wrapped(partial(ensemble.AdaBoostClassifier, **FEW)), CLASSES),
    "start of gradient boosting": Use(
        wrapped(lambda m: ensemble.GradientBoostingClassifier(init=m, max_depth=1, **FEW)),
        "sparse",
        "predict_proba",
        atol=1e-4,  # it casts X to float32
    ),
    "hard voting": Use(wrapped(lambda m: ensemble.VotingClassifier(with_bayes(m))), "two rare"),
    "soft voting": Use(
        wrapped(lambda m: ensemble.VotingClassifier([("a", m), ("b", m)], voting="soft")),
        CLASSES,
        "predict_proba",
    ),
    "stacking": Use(wrapped(lambda m: ensemble.StackingClassifier([("a", m)], m, cv=2)), CLASSES),
    "one against the rest": Use(unweighted(multiclass.OneVsRestClassifier), UNWEIGHTED),
    "one against one": Use(unweighted(multiclass.OneVsOneClassifier), UNWEIGHTED),
    "output codes": Use(
        unweighted(partial(multiclass.OutputCodeClassifier, code_size=2, random_state=0)),
        "rare sparse",
    ),
    "multilabel": Use(several_targets(multiclass.OneVsRestClassifier), "sparse"),
    "multi-output": Use(several_targets(multioutput.MultiOutputClassifier), "rare sparse"),
    "chain": Use(several_targets(partial(multioutput.ClassifierChain, cv=2)), "rare sparse"),
    "self-training": Use(self_training, UNWEIGHTED, "predict_proba"),
    "tuned threshold": Use(
        unweighted(partial(TunedThresholdClassifierCV, cv=2, thresholds=9)), "two"
    ),
    "fixed threshold": Use(frozen(partial(FixedThresholdClassifier, threshold=0.3)), "two"),
    "bagged regression": Use(wrapped(partial(ensemble.BaggingRegressor, **FEW)), "real"),
    "boosted regression": Use(wrapped(partial(ensemble.AdaBoostRegressor, **FEW)), "real"),
    "voted regression": Use(wrapped(lambda m: ensemble.VotingRegressor(with_ridge(m))), "real"),
    "stacked regression": Use(
        wrapped(lambda m: ensemble.StackingRegressor(with_ridge(m), m, cv=2)), "real"
    ),
    "scaled target": Use(
        wrapped(partial(TransformedTargetRegressor, transformer=StandardScaler())), "real"
    ),
    "multi-output regression": Use(several_targets(multioutput.MultiOutputRegressor), "real"),
    "regression chain": Use(several_targets(multioutput.RegressorChain), "real"),
    "RFE": Use(wrapped(selection.RFE, reading=["ranking_"]), f"{CLASSES} real", "coef_"),
    "RFECV": Use(selector(selection.RFECV, cv=FOLDS), "two rare real", "coef_"),
    "SelectFromModel": Use(selector(selection.SelectFromModel), f"{UNWEIGHTED} real", "coef_"),
    "forward selection": Use(selector(selection.SequentialFeatureSelector, cv=FOLDS), "two real"),
    "permutation importance": Use(importances, f"{DENSE} real"),
    "partial dependence": Use(dependence, f"{DENSE} real"),
    "columns": Use(unweighted(after_columns), "two rare real"),
    "grid search": Use(search(GridSearchCV), f"{UNWEIGHTED} real"),
    "halving": Use(search(HalvingGridSearchCV, min_resources=40, random_state=0), "two rare real"),
    "curves": Use(curves, "two rare real"),
    "cross_val_predict": Use(out_of_fold, f"{CLASSES} real"),
    "scorers": Use(scorers, f"{UNWEIGHTED} real"),
    "log loss": Use(weighted_log_loss, CLASSES, "predict_proba"),
    "routing": Use(routing, f"{CLASSES} real"),
}


def cases():
    for pair_name, pair in PAIRS.items():
        tasks = CLASSES.split() if is_classifier(pair.theirs) else ["real"]
        fitted = fitted_on(clone(pair.theirs), make_task(tasks[0]))
        for use_name, use in USES.items():
            for task in use.tasks.split():
                comparable = {use_name, task}.isdisjoint(pair.without)
                if task in tasks and hasattr(fitted, use.needs) and comparable:
                    yield pytest.param(
                        pair, use, sys.intern(task), id=f"{pair_name}-{use_name}-{task}"
                    )


def without_logits(result):
    """A class without weight has no finite best logit, so each solver stops elsewhere."""
    if isinstance(result, tuple):
        return tuple(map(without_logits, result))
    if isinstance(result, dict):
        return {key: value for key, value in result.items() if key != "decision_function"}
    return result


@pytest.mark.pairwise
@pytest.mark.each_name
@pytest.mark.parametrize(("pair", "use", "task"), list(cases()))
def test_the_same_outcome_in_a_wrapper(pair, use, task):
    theirs, their_warnings = recorded(use.run, clone(pair.theirs), make_task(task), pair.grid)
    ours, our_warnings = recorded(use.run, clone(pair.ours), make_task(task), pair.grid)
    if task == "weightless":
        ours, theirs = without_logits(ours), without_logits(theirs)
    assert_same(ours, theirs, max(pair.atol, use.atol))
    assert our_warnings.keys() <= their_warnings.keys(), our_warnings
