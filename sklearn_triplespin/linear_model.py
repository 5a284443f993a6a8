"""Linear models fitted by the Newton sketch."""

from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import expit, log_expit, log_softmax
from sklearn import get_config
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score, log_loss
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)
from sklearn.utils.validation import check_is_fitted

from ._dask import lazy
from ._dask.lazy import by_chunk
from ._data.folds import check_splits
from ._data.samples import open_classes
from ._data.scoring import Scorer, call_scorer, check_scoring
from ._data.targets import refuse_multilabel
from ._glm.coefficients import are_as_fitted, as_dense, read_coefficients
from ._glm.cross_validation import Choice, Paths, PathScorer, Search
from ._glm.fit import Fitter, worst_result
from ._glm.objective import (
    MULTI_CLASS,
    SKLEARN_1_10,
    Grid,
    Objective,
    check_grid,
    check_objective,
    lacks_l1_ratios,
    reciprocal,
    wants_legacy_attributes,
)
from ._glm.settings import own_solver, solver_options, warn_if_unconverged
from ._utils.arrays import is_dask, require_no_overflow, sparse_output, times
from ._utils.base import VersionedEstimator
from ._utils.parameters import check_bool, check_verbose
from ._utils.state import read, read_choice, read_int, require
from ._utils.typing import Array, Seed, State
from ._utils.validation import (
    check_input,
    check_labelled_input,
    check_matrix,
    finite_results,
    refuse_dask,
)

__all__ = ["NewtonSketchLogisticRegression", "NewtonSketchLogisticRegressionCV"]

_SIGNS = np.array([-1, 1], np.float32)


class _LogisticModel(ClassifierMixin, VersionedEstimator):
    """Predicts from ``coef_`` and ``intercept_``, however they were found."""

    _finite_state = ("classes_", "coef_")

    def _set_model(self, W: Array, classes: Array, scheme: str) -> None:
        self.coef_, self.intercept_, self.classes_ = W[:, :-1].copy(), W[:, -1].copy(), classes
        self.__dict__.pop("_multi_class", None)
        if scheme != "auto":
            self._multi_class = scheme

    def _check_fitted(self) -> None:
        if "coef_" not in self.__dict__:  # spares building the tags
            check_is_fitted(self, "coef_")

    @by_chunk
    def decision_function(self, X: Any) -> Array:
        """Compute the logits of the rows of X, of shape (n_samples, n_classes).

        For two classes, return that of ``classes_[1]`` alone, of shape (n_samples,).
        """
        self._check_fitted()
        state = self.__dict__
        coef, intercept = state["coef_"], state.get("intercept_")
        if not are_as_fitted(coef, intercept):
            coef, intercept = read_coefficients(state)
        fitted = "n_features_in_" in state
        X = check_input(self, X, reset=False, finite=False) if fitted else check_matrix(X)
        if X.shape[1] != coef.shape[1]:
            raise ValueError(f"X has {X.shape[1]} features, but coef_ has {coef.shape[1]}.")
        with np.errstate(all="ignore"):
            scores = times(X, coef.T) + intercept
            if not np.isfinite(scores).all():  # only an infinite intercept may be the cause
                read_coefficients(state)
                with finite_results(self, X):
                    require_no_overflow(times(X, coef.T))
        return scores[:, 0] if scores.shape[1] == 1 else scores

    @by_chunk
    def predict(self, X: Any) -> Array:
        """Return the likeliest label for each row of X."""
        scores = self.decision_function(X)
        best = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        return np.asarray(self.classes_)[best]

    def _log_odds(self, X: Any) -> Array:
        """Of ``classes_[1]``, or for more classes their log probabilities up to a constant."""
        scores, scheme = self.decision_function(X), getattr(self, "_multi_class", "auto")
        if scheme == "ovr":
            return log_expit(scores)
        return 2 * scores if scheme == "multinomial" else scores

    @by_chunk
    def predict_proba(self, X: Any) -> Array:
        """Return the class probabilities of each row of X, in the order of ``classes_``."""
        scores = self._log_odds(X)
        if scores.ndim == 1:
            return expit(scores[:, None] * _SIGNS)
        # SciPy's softmax takes longer to start than all the rest takes for one row.
        odds = np.exp(scores - scores.max(axis=1, keepdims=True))
        return np.divide(odds, odds.sum(axis=1, keepdims=True), out=odds)

    @by_chunk
    def predict_log_proba(self, X: Any) -> Array:
        """Return the log of :meth:`predict_proba` for X, finite however small that is."""
        scores = self._log_odds(X)
        if scores.ndim == 1:
            return log_expit(scores[:, None] * _SIGNS)
        return log_softmax(scores, axis=1)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the share of the labels y that are predicted from X, by ``sample_weight``.

        Dask input is scored chunk by chunk.
        """
        metric = lazy.accuracy if is_dask(X) else accuracy_score
        return float(metric(y, self.predict(X), sample_weight=sample_weight))

    def sparsify(self) -> Self:
        """Store ``coef_`` as a CSR matrix, as LogisticRegression can, and return self."""
        self._check_fitted()
        self.coef_ = sparse_output(self.coef_)
        return self

    def densify(self) -> Self:
        """Store ``coef_`` as an array again, and return self."""
        self._check_fitted()
        self.coef_ = as_dense(self.coef_)
        return self

    def _comes_from_fit(self, state: State) -> bool:
        """Not so where the user has set ``coef_`` and the like on a new estimator."""
        return not state.keys().isdisjoint(("format_version_", "history_", "Cs_"))

    def _parse_state(self, state: State) -> State:
        """Checks only what prediction needs: users edit these attributes, and drop the others."""
        classes, coef = np.asarray(read(state, "classes_", object)), read_coefficients(state)[0]
        require(classes.ndim == 1 and len(classes) > 1, "'classes_' is not 2 labels or more")
        require(
            len(coef) == len(classes) or (len(coef), len(classes)) == (1, 2),
            f"'coef_' has the shape {coef.shape}, for {len(classes)} classes in 'classes_'",
        )
        read_int({"n_features_in_": 1} | state, "n_features_in_", 1)
        read_choice({"_multi_class": "auto"} | state, "_multi_class", MULTI_CLASS)
        return {}


class NewtonSketchLogisticRegression(_LogisticModel):
    """Logistic regression with an L2, L1 or elastic-net penalty, solved by the Newton sketch.

    Minimises the objective of :class:`~sklearn.linear_model.LogisticRegression`, and
    reaches its optimum at the defaults, also on unscaled or correlated features.

    Read more in the :ref:`manual <logistic>`.

    Parameters
    ----------
    penalty : {"auto", "l2", "l1", "elasticnet"} or None, default="auto"
        The older way to name the penalty. ``"auto"`` goes by ``l1_ratio``, and None
        turns the penalty off.

    C : float, default=1.0
        The inverse strength of the penalty. ``inf`` turns it off.

    alpha : float, default=1.0
        The strength of the penalty, ``1 / C``. Set one of the two.

    l1_ratio : float or None, default=0.0
        The share of L1 in the penalty, from 0 to 1. Above 0, some coefficients are exactly zero.

    fit_intercept : bool, default=True
        Whether to fit an intercept, which is not penalised.

    class_weight : dict, "balanced" or None, default=None
        Multiplies the sample weights. ``"balanced"`` gives each class the same total.

    tol : float, default=1e-4
        The limit on the largest (sub)gradient entry and on half the squared Newton
        decrement. The solver then goes on until it estimates the objective to be
        within ``tol**2`` of its minimum, relatively.

    max_iter : int, default=100
        The most Newton steps.

    warm_start : bool, default=False
        Whether to start from the last fit, if it has the same classes and features.

    solver : {"auto", "sketch-cg", "sketch", "exact"}, default="auto"
        ``"sketch"`` steps by a fresh sketch of the Hessian, as in the paper.
        ``"sketch-cg"`` uses a sketch to precondition conjugate gradients on the true
        Hessian. ``"exact"`` computes the Hessian. ``"auto"`` picks by shape and sparsity.
        The names of LogisticRegression's solvers mean ``"auto"``. ``"liblinear"`` also
        brings that solver's objective: the intercept is penalised, and each class is
        fitted against the rest.

    sketch_size : int or "auto", default="auto"
        The rows of the sketch. ``"auto"`` takes 3 to 32 times the number of features,
        and doubles that when progress stalls.

    multi_class : {"auto", "ovr", "multinomial"}, default="auto"
        As in LogisticRegression before scikit-learn 1.8.

    intercept_scaling : float, default=1
        With ``solver="liblinear"``, the intercept is divided by this in the penalty.

    dual : bool, default=False
        Accepted as in LogisticRegression. It does not change the optimum.

    verbose : int, default=0
        If positive, print a line a step.

    structure : str, default="hadamard"
        The family of the sketch. See :ref:`structures`.

    block_rows : int, float or None, default=None
        The rows kept of each block of the sketch: a count, a fraction, or None for all.

    n_jobs : int or None, default=None
        Threads for sketches and passes over X. None follows the current limit of
        NumPy's BLAS, and -1 means all processors.

    random_state : int, RandomState instance or None, default=None
        Seeds the sketches. It changes the path, not the optimum.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        Every label in y, even one whose weights are all zero.

    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        One row for two classes. Under an L2 penalty or none, more rows sum to zero.

    intercept_ : ndarray of shape (1,) or (n_classes,)
        Zero without ``fit_intercept``.

    n_iter_ : ndarray of shape (1,)
        The number of steps taken.

    solver_ : str
        The solver that ran: ``"exact"`` wherever no sketch was needed.

    history_ : dict of ndarrays of shape (n_steps,)
        After each step: ``"objective"``, ``"gradient_norm"``, ``"seconds"`` since
        :meth:`fit` began, ``"sketch_size"`` (the number of samples for an exact Hessian,
        0 for a diagonal) and ``"hessian_products"``.

    n_features_in_ : int
        The number of features seen in :meth:`fit`.

    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string column names.

    format_version_ : int
        The version of the stored state.

    References
    ----------
    .. [1] M. Pilanci and M. J. Wainwright, "Newton Sketch: A Near Linear-Time Optimization
       Algorithm with Linear-Quadratic Convergence", SIAM Journal on Optimization, 2017.
    .. [2] K. Choromanski et al., "TripleSpin - a generic compact paradigm for fast machine
       learning computations", 2016.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from sklearn_triplespin import NewtonSketchLogisticRegression
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> round(NewtonSketchLogisticRegression().fit(X, y).score(X, y), 3)
    0.958
    """

    def __init__(
        self,
        penalty: str | None = "auto",
        *,
        C: float = 1.0,
        alpha: float = 1.0,
        l1_ratio: float | None = 0.0,
        fit_intercept: bool = True,
        class_weight: Any = None,
        tol: float = 1e-4,
        max_iter: int = 100,
        warm_start: bool = False,
        solver: str = "auto",
        sketch_size: int | str = "auto",
        multi_class: str = "auto",
        intercept_scaling: float = 1,
        dual: bool = False,
        verbose: int = 0,
        structure: str = "hadamard",
        block_rows: float | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.C = C
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.penalty = penalty
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.solver = solver
        self.sketch_size = sketch_size
        self.multi_class = multi_class
        self.intercept_scaling = intercept_scaling
        self.dual = dual
        self.verbose = verbose
        self.structure = structure
        self.block_rows = block_rows
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model to the dense or sparse rows of X and their labels y, and return self.

        ``sample_weight`` holds a weight of 0 or more for each row. An integer weight acts as that
        many copies of the row.
        """
        objective = check_objective(self)
        check_bool(self.warm_start, "warm_start")
        options = solver_options(self, self.verbose)
        refuse_multilabel(y)
        with self._fitting():
            X, y = lazy.check_labelled(self, X, y)
            samples, classes = lazy.open_classes(X, y, sample_weight)
            fitter = Fitter(samples, classes, objective, own_solver(self.solver), options)
            with np.errstate(all="ignore"), finite_results(self, X):
                solution = fitter.fit(self.class_weight, self._warm_coefficients(classes.labels))
            self._set_model(
                solution.coefficients, classes.labels, objective.scheme(len(classes.labels))
            )
            worst, self.solver_ = worst_result(solution.results), solution.solver.value
            self.n_iter_, self.history_ = np.array([worst.n_steps], np.int32), worst.history
            warn_if_unconverged(worst, options)
        return self

    def _warm_coefficients(self, classes: Array) -> Array | None:
        """The last ones, if they are asked for and suit these classes and features."""
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        last = np.column_stack(read_coefficients({"intercept_": 0.0} | self.__dict__))
        shape = len(classes) if len(classes) > 2 else 1, self.n_features_in_ + 1
        same = np.array_equal(getattr(self, "classes_", classes), classes)
        return last if same and last.shape == shape and np.isfinite(last[:, -1]).all() else None


def _fitted_model(classes: Array, W: Array, objective: Objective) -> NewtonSketchLogisticRegression:
    model = NewtonSketchLogisticRegression(
        C=objective.C, l1_ratio=objective.l1_ratio, fit_intercept=objective.intercept
    )
    model._set_model(W, classes, objective.scheme(len(classes)))
    model.n_features_in_ = W.shape[1] - 1
    return model


class NewtonSketchLogisticRegressionCV(_LogisticModel):
    """Logistic regression that chooses its penalty by cross-validation.

    Takes the place of :class:`~sklearn.linear_model.LogisticRegressionCV`. It makes the fits
    of a grid search over :class:`NewtonSketchLogisticRegression`, but each fit goes on from the
    last and reuses its sketch, and all folds share one copy of X.

    Read more in the :ref:`manual <logistic_cv>`.

    Parameters
    ----------
    Cs : int or list of floats, default=10
        The values of ``C`` to try. An int asks for so many from 1e-4 to 1e4, on a log scale.

    alphas : int or list of floats, default=10
        The strengths of the penalty to try, ``1 / Cs``. Set one of the two.

    l1_ratios : list of floats or None, default=None
        The shares of L1 in the penalty to try, from 0 to 1. None goes by ``penalty``, and
        means L2 by default.

    cv : int, splitter, iterable of splits or None, default=None
        An int asks for so many stratified folds, and None for five.

    scoring : str, callable or None, default="neg_log_loss"
        A scorer or its name, for the folds and for :meth:`score`. None means accuracy.
        In the folds, the second of two classes is the positive one, unless the scorer names one.

    refit : bool, default=True
        Whether to fit all rows with the penalty of the best mean score. If not, the model
        and its penalty are the means of each fold's best, over the folds with the most classes.

    penalty : {"auto", "l2", "l1", "elasticnet"} or None, default="auto"
        The older way to name the penalty. ``"auto"`` goes by ``l1_ratios``.

    fit_intercept : bool, default=True
        Whether to fit an intercept, which is not penalised.

    class_weight : dict, "balanced" or None, default=None
        Multiplies the sample weights in each fit. Beside scikit-learn 1.10 or later it does so in
        the folds' scores too, as in LogisticRegressionCV. ``"balanced"`` gives each class the
        same total among the training rows of each fold.

    tol : float, default=1e-4
        For each fit, as in :class:`NewtonSketchLogisticRegression`.

    max_iter : int, default=100
        The most Newton steps in each fit.

    solver : {"auto", "sketch-cg", "sketch", "exact"}, default="auto"
        As in :class:`NewtonSketchLogisticRegression`, with scikit-learn's names too. Since a
        path reuses its Hessians, ``"auto"`` takes Newton's steps on easy problems as well.

    sketch_size : int or "auto", default="auto"
        The rows of the sketch.

    multi_class : {"auto", "ovr", "multinomial"}, default="auto"
        As in LogisticRegression before scikit-learn 1.8. All classes share one penalty.

    intercept_scaling : float, default=1
        With ``solver="liblinear"``, the intercept is divided by this in the penalty.

    dual : bool, default=False
        Accepted as in LogisticRegressionCV. It does not change the optimum.

    use_legacy_attributes : bool, default=False
        Whether the attributes take the forms that they have in LogisticRegressionCV before
        scikit-learn 1.10: ``scores_`` and ``coefs_paths_`` are dicts by class, and ``C_`` and
        ``l1_ratio_`` are arrays.

    verbose : int, default=0
        If positive, show the progress. From 2 on, also print a line a step.

    structure : str, default="hadamard"
        The family of the sketch. See :ref:`structures`.

    block_rows : int, float or None, default=None
        The rows kept of each block of the sketch: a count, a fraction, or None for all.

    n_jobs : int or None, default=None
        The paths that joblib runs at once, on threads unless another back end is configured.
        With None they take turns, and each uses the threads that NumPy's BLAS is allowed.

    random_state : int, RandomState instance or None, default=None
        Seeds the sketches, and not the splitter.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        Every label in y.

    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        One row for two classes.

    intercept_ : ndarray of shape (1,) or (n_classes,)
        Zero without ``fit_intercept``.

    C_ : float
        The chosen ``C``.

    alpha_ : float
        ``1 / C_``.

    l1_ratio_ : float
        The chosen share of L1.

    Cs_ : ndarray of shape (n_cs,)
        The values of ``C`` that were tried.

    alphas_ : ndarray of shape (n_cs,)
        ``1 / Cs_``.

    l1_ratios_ : ndarray of shape (n_l1_ratios,)
        The shares of L1 that were tried.

    scores_ : ndarray of shape (n_folds, n_l1_ratios, n_cs)
        The score of each fit on the rows that its fold holds out.

    coefs_paths_ : ndarray of shape (n_folds, n_l1_ratios, n_cs, n_coef_rows, n_columns)
        The coefficients of each fit. With ``fit_intercept``, a last column holds the intercept.

    n_iter_ : ndarray of shape (n_folds, n_l1_ratios, n_cs)
        The steps of each fit.

    n_features_in_ : int
        The number of features seen in :meth:`fit`.

    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string column names.

    format_version_ : int
        The version of the stored state.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from sklearn_triplespin import NewtonSketchLogisticRegressionCV
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> model = NewtonSketchLogisticRegressionCV(Cs=[0.01, 1, 100]).fit(X, y)
    >>> model.C_, model.scores_.shape
    (100.0, (5, 1, 3))
    """

    def __init__(
        self,
        *,
        Cs: Any = 10,
        alphas: Any = 10,
        l1_ratios: Any = None,
        cv: Any = None,
        scoring: Any = "neg_log_loss",
        refit: bool = True,
        penalty: str | None = "auto",
        fit_intercept: bool = True,
        class_weight: Any = None,
        tol: float = 1e-4,
        max_iter: int = 100,
        solver: str = "auto",
        sketch_size: int | str = "auto",
        multi_class: str = "auto",
        intercept_scaling: float = 1,
        dual: bool = False,
        use_legacy_attributes: bool = False,
        verbose: int = 0,
        structure: str = "hadamard",
        block_rows: float | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.Cs = Cs
        self.alphas = alphas
        self.l1_ratios = l1_ratios
        self.cv = cv
        self.scoring = scoring
        self.refit = refit
        self.penalty = penalty
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.tol = tol
        self.max_iter = max_iter
        self.solver = solver
        self.sketch_size = sketch_size
        self.multi_class = multi_class
        self.intercept_scaling = intercept_scaling
        self.dual = dual
        self.use_legacy_attributes = use_legacy_attributes
        self.verbose = verbose
        self.structure = structure
        self.block_rows = block_rows
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Choose a penalty for the dense or sparse rows of X and their labels y, and return self.

        ``sample_weight`` weighs the rows in the fits and in the scores. With metadata routing,
        ``params`` such as ``groups`` go to the splitter and the scorer that request them.
        """
        grid, scoring = check_grid(self), check_scoring(self.scoring)
        refit, verbose = check_bool(self.refit, "refit"), check_verbose(self.verbose)
        legacy = wants_legacy_attributes(self)
        options = solver_options(self, self.verbose > 1)
        search = Search(grid, self.class_weight, own_solver(self.solver), options)
        refuse_multilabel(y)
        with self._fitting():
            X, y = check_labelled_input(self, X, y)
            samples, classes = open_classes(X, y, sample_weight)
            factors = classes.factors(self.class_weight)
            weights = None if sample_weight is None else samples.weights
            for_splitter, for_scorer = self._route("fit", weights, params)
            if SKLEARN_1_10 and self.class_weight is not None:
                for_scorer |= self._weights_for_scorer(samples.weights * factors[samples.y])
            labels = classes.labels[samples.y]
            splitter = check_cv(self.cv, labels, classifier=True)
            splits = check_splits(splitter.split(X, labels, **for_splitter), samples.weights)
            scheme = grid.objectives[0][0].scheme(len(classes.labels))
            scorer = PathScorer(Scorer(scoring, for_scorer), partial(_fitted_model, classes.labels))
            with finite_results(self, X):
                shared = search.share(samples, classes)
                paths = search.walk(shared, splits, scorer, verbose)
                choice = search.refit(shared, paths) if refit else search.average(paths)
            self._set_model(choice.coefficients, classes.labels, scheme)
            self._set_search(grid, paths, choice)
            if legacy:
                self._use_legacy_forms()
            warn_if_unconverged(worst_result([paths.worst, *choice.results]), options)
        return self

    @property
    def alpha_(self) -> Any:
        """The chosen strength of the penalty."""
        return reciprocal(self.C_) if np.ndim(self.C_) else float(reciprocal(self.C_))

    @property
    def alphas_(self) -> Array:
        """The strengths that were tried."""
        return reciprocal(self.Cs_)

    def _set_search(self, grid: Grid, paths: Paths, choice: Choice) -> None:
        self.Cs_, self.l1_ratios_, self.n_iter_ = grid.Cs, grid.l1_ratios, paths.n_steps
        self.C_: Any = float(choice.C)
        self.l1_ratio_: Any = float(choice.l1_ratio)
        self.scores_: Any = paths.scores
        self.coefs_paths_: Any = paths.coefficients[..., : None if self.fit_intercept else -1]

    def _use_legacy_forms(self) -> None:
        """The shares of L1 come after the values of C, and have no axis unless they were given."""

        def reordered(array: Array) -> Array:
            return array[:, 0] if lacks_l1_ratios(self) else array.swapaxes(1, 2)

        labels = self.classes_[-len(self.coef_) :].tolist()
        scores, paths = reordered(self.scores_), reordered(self.coefs_paths_)
        self.scores_ = {label: scores.copy() for label in labels}
        self.coefs_paths_ = {label: paths[..., k, :].copy() for k, label in enumerate(labels)}
        self.C_ = np.full(len(labels), self.C_)
        self.l1_ratio_ = np.full(len(labels), self.l1_ratio_)
        self.n_iter_ = reordered(self.n_iter_)[None]

    def _route(self, method: str, sample_weight: Any, params: State) -> tuple[State, State]:
        """The keywords for the splitter, and those for the scorer."""
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        if not get_config()["enable_metadata_routing"]:
            if params:
                raise ValueError(
                    f"Passing {sorted(params)} to {method} is only supported if "
                    "enable_metadata_routing=True. Set that with sklearn.set_config."
                )
            return {}, weights
        routed = process_routing(self, method, **weights, **params)
        for_scorer = dict(routed["scorer"]["score"]) if callable(self.scoring) else weights
        return dict(routed["splitter"].get("split", {})), for_scorer

    def _weights_for_scorer(self, weights: Array) -> State:
        """Under routing, a scorer object gets them only if it has requested ``sample_weight``."""
        if not (get_config()["enable_metadata_routing"] and callable(self.scoring)):
            return {"sample_weight": weights}
        requested = get_routing_for_object(self.scoring).consumes("score", ["sample_weight"])
        return self._route("score", weights, {})[1] if requested else {}

    def score(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> float:
        """Return the score by ``scoring`` on X and y, weighted by ``sample_weight``.

        With metadata routing, ``params`` go to the scorer. Only accuracy takes Dask input.
        """
        scoring = check_scoring(self.scoring)
        _, keywords = self._route("score", sample_weight, params)
        if scoring == "accuracy":
            return super().score(X, y, sample_weight)
        refuse_dask(X)
        if scoring == "neg_log_loss":  # y may lack a class
            return -float(log_loss(y, self.predict_proba(X), labels=self.classes_, **keywords))
        return call_scorer(scoring, self, X, y, keywords)

    def get_metadata_routing(self) -> MetadataRouter:
        """Return how metadata reaches the splitter and the scorer.

        A scorer that is given by its name always gets ``sample_weight``.
        """
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        router.add(
            splitter=self.cv, method_mapping=MethodMapping().add(caller="fit", callee="split")
        )
        if callable(self.scoring):
            calls = MethodMapping().add(caller="fit", callee="score")
            router.add(
                scorer=self.scoring, method_mapping=calls.add(caller="score", callee="score")
            )
        return router
