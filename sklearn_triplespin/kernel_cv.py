"""Kernel machines that choose their own penalty and gamma by cross-validation."""

from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, clone, is_classifier
from sklearn.model_selection import check_cv

from ._data.folds import Split, check_splits, fold_seed, leading_splits, shuffled_splits
from ._data.routing import RoutesToFolds
from ._data.samples import ArraySamples
from ._data.scoring import Scorer, check_scoring, score_fitted
from ._features.sampling import warn_of_unused_structure
from ._kernel_machines.by_target import TargetChoice, choose_by_target
from ._kernel_machines.cv_results import cv_results
from ._kernel_machines.fit import Strategy
from ._kernel_machines.grid import (
    Axis,
    Setting,
    SettingGrid,
    centred_for_distances,
    chi_squared_gamma,
    kernel_unit,
)
from ._kernel_machines.held_out import ENOUGH_HELD_OUT, Folds, Judge
from ._kernel_machines.probabilities import Link, predicted_places
from ._kernel_machines.problem import FitMethod, MachineFit, class_targets, own_number_targets
from ._kernel_machines.search import SettingSearch
from ._kernels.arguments import column_names, has_gamma, warn_of_noise
from ._kernels.parse import Kernel
from ._utils.arrays import without_lone_column
from ._utils.migrations import FORMAT_VERSION
from ._utils.parameters import check_bool, check_int, check_real, warn
from ._utils.typing import Array, Seed, State
from ._utils.validation import finite_results, refuse_dask
from .kernel_ridge import (
    _REGRESSION,
    TripleSpinKernelClassifier,
    TripleSpinKernelRidge,
    _KernelMachine,
)

__all__ = ["TripleSpinKernelClassifierCV", "TripleSpinKernelRidgeCV"]

_DEFAULT_COUNT, _MOST_COUNT = 5, 1000
# The centres of the default grids, for a kernel whose diagonal is 1, and their factors to the ends.
_MIDDLE_C, _MIDDLE_ALPHA, _PENALTY_RATIO, _GAMMA_RATIO = 10.0, 0.1, 100.0, 16.0


def _grid_values(values: Any, name: str, check: Callable[[Any], float]) -> list[float] | int:
    """A count, or the values."""
    if isinstance(values, Integral):
        return check_int(values, f"{name}, as a count,", 1, _MOST_COUNT)
    listed = np.asarray(values, object)
    if listed.ndim != 1 or not listed.size:
        raise ValueError(
            f"{name} must be a count, or a list of one or more values; got {values!r}."
        )
    return [check(value) for value in listed]


def _fitted(plain: Any, attributes: State, fit: MachineFit, link: Link | None) -> Any:
    """A fold's model, for a scorer that looks at more than its predictions."""
    model = clone(plain)
    model.__dict__ |= attributes | {"format_version_": FORMAT_VERSION}
    model._keep(fit)
    if link:
        model._link = link
    return model


class _PassesScoresOn(ClassifierMixin, BaseEstimator):
    """For a metric: a classifier that takes the scores of some held-out rows in place of X."""

    def __init__(self, classes_: Array, factors: Array, held: ArraySamples) -> None:
        self.classes_, self.factors, self.held = classes_, factors, held

    def decision_function(self, X: Array) -> Array:
        return without_lone_column(X)

    def predict(self, X: Array) -> Array:
        return self.classes_[predicted_places(without_lone_column(X))]

    def predict_proba(self, X: Array) -> Array:
        _, places, weights, _ = self.held
        return Link.fit(X, places, weights * self.factors[places]).probabilities(X)


class _PassesNumbersOn(RegressorMixin, BaseEstimator):
    """The same for a regressor."""

    def __init__(self, held: ArraySamples) -> None:
        self.held = held

    def predict(self, X: Array) -> Array:
        return without_lone_column(X)


class _SearchInputs(NamedTuple):
    splits: list[Split]
    scorer: Scorer
    # Of X's columns, or None.
    names: Any


class _KernelSearch(RoutesToFolds, _KernelMachine):
    _default_scoring: str
    gammas: Any

    def _plain(self, kind: type, **parameters: Any) -> Any:
        """With the parameters that both classes have."""
        own = self.get_params(deep=False)
        shared = {name: own[name] for name in kind().get_params() if name in own}
        return kind(**shared | parameters)

    def _search_inputs(
        self, X: Any, samples: ArraySamples, y: Array, is_weighted: bool, params: State
    ) -> _SearchInputs:
        """``y`` is as the splitter sees it."""
        scoring, groups = check_scoring(self.scoring, self._default_scoring), {}
        if not get_config()["enable_metadata_routing"] and "groups" in params:  # as in GridSearchCV
            groups = {"groups": params.pop("groups")}
        for_splitter, for_scorer = self._route(
            "fit", samples.weights if is_weighted else None, params
        )
        if self.cv is None:
            if groups.get("groups") is not None:
                raise ValueError("groups need a splitter that uses them. Pass cv=GroupKFold().")
            splits = shuffled_splits(samples, is_classifier(self), fold_seed(self.random_state))
            splits = list(leading_splits(splits, samples.weights, ENOUGH_HELD_OUT).values())
            if not splits:
                raise ValueError(
                    "Cross-validation needs 2 distinct rows with weight, but there is only "
                    "1 sample of that kind. Use the estimator without CV."
                )
        else:
            splitter = check_cv(self.cv, y, classifier=is_classifier(self))
            pairs = splitter.split(
                X if hasattr(X, "iloc") else samples.X, y, **for_splitter, **groups
            )
            splits = check_splits(pairs, samples.weights)
        return _SearchInputs(splits, Scorer(scoring, for_scorer), column_names(X))

    def _gamma_axis(self, samples: ArraySamples, names: Any) -> tuple[Axis, Kernel]:
        """And the kernel in its middle."""

        def in_numbers(gamma: Any) -> float:
            is_named = gamma is None or (isinstance(gamma, str) and gamma in ("scale", "auto"))
            gamma = self._kernel(gamma, samples, names).gamma if is_named else gamma
            return check_real(gamma, "Each of gammas, unless 'scale' or 'auto',", 0)

        if not has_gamma(self.kernel):
            kernel = self._kernel(None, samples, names)
            if not (isinstance(self.gammas, Integral) and self.gammas in (1, _DEFAULT_COUNT)):
                warn(f"gammas is ignored, as kernel={self.kernel!r} has no gamma. Leave it out.")
            return Axis.given([None]), kernel
        values = _grid_values(self.gammas, "gammas", in_numbers)
        if isinstance(values, list):
            return Axis.given(values), self._kernel(float(np.median(values)), samples, names)
        if self.kernel == "chi2":
            kernel = self._kernel(chi_squared_gamma(samples), samples, names)
        else:
            kernel = self._kernel("scale", centred_for_distances(samples, self.kernel), names)
        return Axis.around(float(kernel.gamma), _GAMMA_RATIO, values), kernel

    def _keep_search(self, search: SettingSearch, best: Setting, name: str, n_splits: int) -> Array:
        """Returns the penalties that were tried."""
        self.cv_results_ = results = cv_results(search, name, n_splits)
        self.best_score_ = search.mean_score(best)
        self.gammas_ = np.unique(results.get("param_gamma", np.empty(0)))
        return np.unique(results[f"param_{name}"])

    def score(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> float:
        """Return the score by ``scoring`` on X and y, weighted by ``sample_weight``.

        With metadata routing, ``params`` go to the scorer. Only the default takes Dask input.
        """
        scoring = check_scoring(self.scoring, self._default_scoring)
        _, keywords = self._route("score", sample_weight, params)
        if scoring == self._default_scoring:
            return float(super().score(X, y, sample_weight))
        refuse_dask(X)
        return score_fitted(scoring, self, X, y, keywords)


class TripleSpinKernelClassifierCV(_KernelSearch, TripleSpinKernelClassifier):
    """A kernel classifier that chooses its own C and gamma, and gives probabilities.

    Stands in for a grid search of :class:`~sklearn.svm.SVC` followed by its calibration. On many
    rows it drops poor settings after trying them on a part of the rows.

    Read more in the :ref:`manual <kernel_cv>`.

    Parameters
    ----------
    Cs : int or array-like of float, default=5
        The values of C. A count starts from so many, from 0.1 to 1000 for the usual kernels, and
        goes on between and beyond them where the scores lead.

    gammas : int or array-like, default=5
        The values of gamma. A count starts from so many, from 1/16 to 16 times one that suits the
        distances between the rows, and goes on likewise. Kernels without a gamma ignore it.

    cv : int, splitter, iterable or None, default=None
        As in a grid search. None makes five shuffled, stratified folds, of which many rows need
        only the first. It keeps the copies of a row in one fold, unless rows have many.

    scoring : str, callable or None, default=None
        A scorer or its name, or None for accuracy. Those that need probabilities get them
        calibrated on the rows that they score, which flatters small folds. Of two classes, the
        second is the positive one in the folds, as in :class:`NewtonSketchLogisticRegressionCV`.

    kernel : str or kernel object, default="rbf"
        As in :class:`TripleSpinKernelClassifier`.

    loss : {"squared_hinge", "hinge", "squared"}, default="squared_hinge"
        As there.

    n_components : int, "auto" or None, default="auto"
        As there.

    class_weight : dict, "balanced" or None, default=None
        As there. It also counts in the probabilities, but not in the scores.

    fit_intercept : bool, default=True
        Whether to fit an intercept.

    tol : float, default=0.3
        That of each fit.

    max_iter : int, default=100
        The most passes of each fit.

    verbose : int, default=0
        If positive, show the progress of the search, and then that of the last fit.

    degree : int, default=3
        The degree of ``"poly"``.

    coef0 : float, default=0.0
        The constant of ``"poly"``.

    structure : str, default="hadamard"
        The family of the matrix, where there are random features. See :ref:`structures`.

    block_rows : int, float or None, default=None
        The rows kept of each independent block: a count, a fraction, or None for all.

    n_jobs : int or None, default=None
        The number of joblib's workers for the search, and of threads for the last fit. With None,
        threads follow the limit of NumPy's BLAS.

    random_state : int, RandomState instance or None, default=None
        Seeds the default folds, the parts of the rows, and each fit.

    Attributes
    ----------
    C_ : float
        The chosen C.

    gamma_ : float
        The chosen gamma.

    Cs_, gammas_ : ndarray
        The values that were tried, in rising order.

    cv_results_ : dict
        As a grid search's, with an entry for each setting that was tried. Its scores are those
        with the most training rows that it got, which ``"n_train_rows"`` gives. A split that it did
        not get has NaN. In ``"rank_test_score"``, settings that went further come first.

    best_score_ : float
        The mean score of the chosen setting.

    classes_ : ndarray of shape (n_classes,)
        Every label in y. This and the other attributes of :class:`TripleSpinKernelClassifier` are
        those of the last fit, on all rows.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn_triplespin import TripleSpinKernelClassifierCV
    >>> X, y = load_iris(return_X_y=True)
    >>> model = TripleSpinKernelClassifierCV(random_state=0).fit(X, y)
    >>> model.predict_proba(X[:1]).round()
    array([[1., 0., 0.]])
    """

    _default_scoring = "accuracy"
    # What the plain classifier's methods read.
    probability, decision_function_shape = True, "ovr"

    def __init__(
        self,
        *,
        Cs: Any = _DEFAULT_COUNT,
        gammas: Any = _DEFAULT_COUNT,
        cv: Any = None,
        scoring: Any = None,
        kernel: Any = "rbf",
        loss: str = "squared_hinge",
        n_components: int | str | None = "auto",
        class_weight: Any = None,
        fit_intercept: bool = True,
        tol: float = 0.3,
        max_iter: int = 100,
        verbose: int = 0,
        degree: float = 3,
        coef0: float = 0.0,
        structure: str = "hadamard",
        block_rows: float | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.Cs = Cs
        self.gammas = gammas
        self.cv = cv
        self.scoring = scoring
        self.kernel = kernel
        self.loss = loss
        self.n_components = n_components
        self.class_weight = class_weight
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose
        self.degree = degree
        self.coef0 = coef0
        self.structure = structure
        self.block_rows = block_rows
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _grid(self, samples: ArraySamples, names: Any) -> SettingGrid:
        values = _grid_values(
            self.Cs, "Cs", lambda C: check_real(C, "Each of Cs", 1e-100, ends="[]")
        )
        gammas, kernel = self._gamma_axis(samples, names)
        if isinstance(values, list):
            return SettingGrid(Axis.given(values), gammas)
        centre = _MIDDLE_C / kernel_unit(kernel, samples)
        return SettingGrid(Axis.around(centre, _PENALTY_RATIO, values), gammas)

    def _warn_of_unused_arguments(self) -> None:
        warn_of_noise(self.kernel, "Leave it out: the search for C allows for noise.")

    def _judge(self, scorer: Scorer, factors: Array) -> Judge:
        plain = self._plain(TripleSpinKernelClassifier, probability=True)
        attributes = {"n_features_in_": self.n_features_in_, "classes_": self.classes_}
        return Judge(
            scorer,
            as_estimator=partial(_fitted, plain, attributes),
            passes_on=partial(_PassesScoresOn, self.classes_, factors),
            labels=self.classes_,
            factors=factors,
            has_steady_score=self.scoring is None,
        )

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Choose C and gamma for the dense or sparse rows X and their labels y, and fit all rows.

        ``sample_weight`` weighs the rows in the fits, the scores and the probabilities. ``groups``
        go to the splitter. With metadata routing, ``params`` go to whichever requests them.
        """
        refuse_dask(X)
        own, is_weighted = self._loss(), sample_weight is not None
        with self._fitting():
            samples, classes = self._open(X, y, sample_weight)
            assert isinstance(samples, ArraySamples)
            targets = class_targets(classes, self.class_weight)
            labels, factors = classes.labels[samples.y], classes.factors(self.class_weight)
            splits, scorer, names = self._search_inputs(X, samples, labels, is_weighted, params)
            method, judge = self._method(own, Strategy()), self._judge(scorer, factors)
            with np.errstate(all="ignore"), finite_results(self, samples.X):
                grid, folds = self._grid(samples, names), self._folds(samples, method)
                kernel_at = partial(self._kernel, samples=samples, names=names)
                self._warn_of_unused_arguments()
                search = SettingSearch(folds, judge, grid, kernel_at, self._alpha)
                best = search.run(splits)
                self.C_, gamma = grid.values(best)
                self._solve(method, samples, targets, kernel_at(gamma), self._alpha(self.C_))
                self._link = folds.link(*search.held_out_outputs(best, splits), factors)
            self.Cs_ = self._keep_search(search, best, "C", len(splits))
        return self


class TripleSpinKernelRidgeCV(_KernelSearch, TripleSpinKernelRidge):
    """Kernel ridge regression that chooses its own alpha and gamma.

    Stands in for a grid search of :class:`~sklearn.kernel_ridge.KernelRidge`. On many rows it drops
    poor settings after trying them on a part of the rows.

    Read more in the :ref:`manual <kernel_cv>`.

    Parameters
    ----------
    alphas : int or array-like of float, default=5
        The values of alpha. A count starts from so many, from 0.001 to 10 for the usual kernels,
        and goes on between and beyond them where the scores lead.

    gammas : int or array-like, default=5
        As in :class:`TripleSpinKernelClassifierCV`.

    alpha_per_target : bool, default=False
        Whether each target gets its own alpha. All share gamma, which a sample of them chooses.
        The scorer must then be a name, or come from ``make_scorer``. With the default ``cv`` and
        ``scoring``, many targets on few rows choose by generalised cross-validation.

    cv : int, splitter, iterable or None, default=None
        As in a grid search. None makes five shuffled folds, of which many rows need only the
        first. It keeps the copies of a row in one fold, unless rows have many.

    scoring : str, callable or None, default=None
        A scorer or its name, or None for R^2. A setting scores NaN, and ranks last, if the metric
        refuses its predictions, as a logarithmic error does negative ones.

    kernel : str or kernel object, default="rbf"
        As in :class:`TripleSpinKernelRidge`.

    n_components : int, "auto" or None, default="auto"
        As there.

    fit_intercept : bool, default=True
        Whether to fit an intercept, which is not penalised.

    tol : float, default=0.1
        That of each fit.

    max_iter : int, default=100
        The most passes of each fit.

    verbose : int, default=0
        If positive, show the progress of the search, and then that of the last fit.

    degree : int, default=3
        The degree of ``"poly"``.

    coef0 : float, default=1
        The constant of ``"poly"``.

    structure : str, default="hadamard"
        The family of the matrix, where there are random features. See :ref:`structures`.

    block_rows : int, float or None, default=None
        The rows kept of each independent block: a count, a fraction, or None for all.

    n_jobs : int or None, default=None
        As in :class:`TripleSpinKernelClassifierCV`.

    random_state : int, RandomState instance or None, default=None
        Seeds the default folds, the parts of the rows, and each fit.

    Attributes
    ----------
    alpha_ : float or ndarray of shape (n_targets,)
        The chosen alpha, or with ``alpha_per_target`` and y of two axes, that of each target.

    gamma_ : float
        The chosen gamma.

    alphas_, gammas_ : ndarray
        The values in ``cv_results_`` and ``alpha_``, in rising order.

    cv_results_ : dict
        As in :class:`TripleSpinKernelClassifierCV`, for an alpha that the targets share. With
        ``alpha_per_target``, it is of the sample of targets that chose gamma.

    best_score_ : float
        The mean score of the best setting there.

    intercept_ : ndarray of shape (n_targets,)
        This and the other attributes of :class:`TripleSpinKernelRidge` are those of the last fit,
        on all rows.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_triplespin import TripleSpinKernelRidgeCV
    >>> X = np.linspace(0, 6000, 100)[:, None]
    >>> model = TripleSpinKernelRidgeCV(random_state=0).fit(X, np.sin(X[:, 0] / 1000))
    >>> model.predict([[500 * np.pi]]).round(2)
    array([1.])
    """

    _default_scoring = "r2"

    def __init__(
        self,
        *,
        alphas: Any = _DEFAULT_COUNT,
        gammas: Any = _DEFAULT_COUNT,
        alpha_per_target: bool = False,
        cv: Any = None,
        scoring: Any = None,
        kernel: Any = "rbf",
        n_components: int | str | None = "auto",
        fit_intercept: bool = True,
        tol: float = 0.1,
        max_iter: int = 100,
        verbose: int = 0,
        degree: float = 3,
        coef0: float = 1,
        structure: str = "hadamard",
        block_rows: float | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.alphas = alphas
        self.gammas = gammas
        self.alpha_per_target = alpha_per_target
        self.cv = cv
        self.scoring = scoring
        self.kernel = kernel
        self.n_components = n_components
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose
        self.degree = degree
        self.coef0 = coef0
        self.structure = structure
        self.block_rows = block_rows
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _grid(self, samples: ArraySamples, names: Any) -> SettingGrid:
        values = _grid_values(self.alphas, "alphas", lambda a: check_real(a, "Each of alphas", 0))
        gammas, kernel = self._gamma_axis(samples, names)
        if isinstance(values, list):
            return SettingGrid(Axis.given(values, descending=True), gammas)
        centre = _MIDDLE_ALPHA * kernel_unit(kernel, samples)
        return SettingGrid(Axis.around(centre, 1 / _PENALTY_RATIO, values), gammas)

    def _warn_of_unused_arguments(self) -> None:
        warn_of_noise(self.kernel, "Leave it out: the search for alpha allows for noise.")

    def _folds(self, samples: ArraySamples, method: FitMethod) -> Folds:
        make_targets = partial(own_number_targets, self._loss(), bool(self.fit_intercept))
        return Folds(samples, make_targets, method, fold_seed(self.random_state))

    def _judge(self, scorer: Scorer) -> Judge:
        attributes = {"n_features_in_": self.n_features_in_, "_y_ndim": self._y_ndim}
        as_estimator = partial(_fitted, self._plain(TripleSpinKernelRidge), attributes)
        return Judge(scorer, as_estimator, _PassesNumbersOn)

    def _choose(self, search: SettingSearch, splits: list[Split]) -> TargetChoice:
        if not (check_bool(self.alpha_per_target, "alpha_per_target") and self._y_ndim > 1):
            best = search.run(splits)
            return TargetChoice(best, search.grid.values(best)[0])
        if not search.judge.scorer.is_metric:
            raise ValueError(
                "alpha_per_target=True scores each target alone. Give scoring as a name, or make "
                "it with make_scorer."
            )
        return choose_by_target(search, splits, self.cv is None and self.scoring is None)

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Choose alpha and gamma for the dense or sparse rows X and y, and fit all rows.

        ``sample_weight`` weighs the rows in the fits and the scores. ``groups`` go to the splitter.
        With metadata routing, ``params`` go to whichever requests them.
        """
        refuse_dask(X)
        with self._fitting():
            samples, targets = self._open(X, y, sample_weight)
            assert isinstance(samples, ArraySamples)
            method, is_weighted = self._method(_REGRESSION, Strategy()), sample_weight is not None
            splits, scorer, names = self._search_inputs(X, samples, samples.y, is_weighted, params)
            with np.errstate(all="ignore"), finite_results(self, samples.X):
                grid, folds = self._grid(samples, names), self._folds(samples, method)
                kernel_at = partial(self._kernel, samples=samples, names=names)
                self._warn_of_unused_arguments()
                search = SettingSearch(folds, self._judge(scorer), grid, kernel_at, float)
                best, self.alpha_, fit = self._choose(search, splits)
                if fit:
                    self._keep(fit)
                    warn_of_unused_structure(self.structure, self.block_rows, None)
                else:
                    self._solve(
                        method, samples, targets, kernel_at(grid.values(best)[1]), self.alpha_
                    )
            tried = self._keep_search(search, best, "alpha", len(splits))
            self.alphas_ = np.union1d(tried, self.alpha_)
        return self
