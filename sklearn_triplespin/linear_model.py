"""Linear models fitted by the Newton sketch."""

import math
from collections.abc import Callable
from functools import partial
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import sklearn
from scipy.special import expit, log_expit, log_softmax
from sklearn import get_config
from sklearn.base import ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import accuracy_score
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import (
    get_routing_for_object,
)
from sklearn.utils.validation import check_is_fitted

from ._dask import lazy
from ._dask.lazy import by_chunk
from ._data.folds import check_splits
from ._data.routing import RoutesToFolds
from ._data.samples import open_classes
from ._data.scoring import Scorer, check_scoring, score_fitted
from ._data.targets import refuse_multilabel
from ._glm.cross_validation import Choice, Grid, Paths, PathScorer, PenaltySearch, reciprocal
from ._glm.logistic import LogisticFitter, Objective, Solution, worst_result
from ._glm.plan import Planner
from ._optimize.newton import Result, Status
from ._optimize.plan import SOLVERS, Options, Solver, check_options
from ._utils.arrays import (
    FLOAT32,
    FLOAT64,
    as_dense,
    is_dask,
    require_no_overflow,
    sparse_output,
    times,
    without_lone_column,
)
from ._utils.base import VersionedEstimator
from ._utils.parameters import check_bool, check_choice, check_int, check_real, check_verbose, warn
from ._utils.state import StateError, read, read_choice, read_int, require
from ._utils.typing import Array, Seed, State
from ._utils.validation import (
    check_input,
    check_labelled_input,
    check_matrix,
    finite_results,
    refuse_dask,
)

__all__ = ["NewtonSketchLogisticRegression", "NewtonSketchLogisticRegressionCV"]

# These pick an algorithm in scikit-learn, and leave the choice to us.
_THEIR_SOLVERS = (
    "lbfgs",
    "liblinear",
    "newton-cd",
    "newton-cd-gram",
    "newton-cg",
    "newton-cholesky",
    "sag",
    "saga",
)
_MULTI_CLASS = ("auto", "ovr", "multinomial")
# From 1.10, LogisticRegressionCV counts class_weight in its scores, and its default grid is one of
# alphas. The same call means different things before and after, so we follow the installed release.
_SKLEARN_1_10 = tuple(int(part) for part in sklearn.__version__.split(".")[:2]) >= (1, 10)
# The powers of ten between which a count of values of C is spread, as in scikit-learn.
_C_POWERS = -4, 4
# The default count, and one whose objectives alone might fill the memory.
_DEFAULT_COUNT, _MOST_CS = 10, 10**6
_FLOATS = (FLOAT64, FLOAT32)
_SIGNS = np.array([-1, 1], np.float32)


def _unless_deprecated(value: Any, default: Any) -> Any:
    """scikit-learn gives a parameter on its way out the default "deprecated"."""
    return default if isinstance(value, str) and value == "deprecated" else value


def _inverse_strength(C: Any, alpha: Any) -> float:
    C = check_real(_unless_deprecated(C, 1.0), "C", 0, ends="(]")
    alpha = check_real(alpha, "alpha", 0)
    if C != 1 and alpha != 1:
        raise ValueError(f"C={C} and alpha={alpha} both set the penalty. Leave one of them at 1.")
    return C / alpha if alpha else math.inf


def _l1_share(penalty: str, l1_ratio: Any) -> float:
    if l1_ratio is None and penalty == "elasticnet":
        raise ValueError("penalty='elasticnet' needs an l1_ratio from 0 to 1.")
    given = 0.0 if l1_ratio is None else check_real(l1_ratio, "l1_ratio", 0, 1, ends="[]")
    share = {"l1": 1.0, "l2": 0.0}.get(penalty, given)
    if given not in (0, share):
        warn(f"penalty={penalty!r} overrides l1_ratio={l1_ratio}. Leave penalty at its default.")
    return share


def _objective(model: Any, C: float, l1_ratio: Any) -> Objective:
    penalty = _unless_deprecated(model.penalty, "auto")
    if penalty is None:
        C, penalty = math.inf, "auto"
    check_choice(penalty, "penalty, unless None,", ("auto", "l1", "l2", "elasticnet"))
    l1_ratio = _l1_share(penalty, l1_ratio)
    check_bool(_unless_deprecated(model.dual, False), "dual")
    scaling = check_real(
        _unless_deprecated(model.intercept_scaling, 1), "intercept_scaling", 1e-100
    )
    solver = check_choice(model.solver, "solver", ("auto", *SOLVERS, *_THEIR_SOLVERS))
    liblinear, multi_class = solver == "liblinear", _unless_deprecated(model.multi_class, "auto")
    return Objective(
        C=C,
        l1_ratio=l1_ratio if math.isfinite(C) else 0.0,
        intercept=check_bool(model.fit_intercept, "fit_intercept"),
        intercept_penalty=scaling**-2 if liblinear and math.isfinite(C) else 0.0,
        multi_class=check_choice(multi_class, "multi_class", _MULTI_CLASS),
        liblinear=liblinear,
    )


def _check_objective(model: Any) -> Objective:
    """From the parameters of a logistic estimator."""
    return _objective(model, _inverse_strength(model.C, model.alpha), model.l1_ratio)


def _check_list(values: Any, name: str, high: float, ends: str) -> list[float]:
    listed = np.asarray(values, object)
    if listed.ndim != 1 or not listed.size:
        raise ValueError(f"{name} must be a list of one number or more; got {values!r}.")
    return [check_real(value, f"Each of {name}", 0, high, ends=ends) for value in listed]


def _lacks_l1_ratios(model: Any) -> bool:
    """scikit-learn's default is "warn", which means None."""
    return model.l1_ratios is None or (
        isinstance(model.l1_ratios, str) and model.l1_ratios == "warn"
    )


def _wants_legacy_attributes(model: Any) -> bool:
    """scikit-learn's default is "warn", which means True, and later "deprecated"."""
    given = _unless_deprecated(model.use_legacy_attributes, False)
    return str(given) == "warn" or check_bool(given, "use_legacy_attributes")


def _is_default_count(value: Any) -> bool:
    return isinstance(value, Integral) and value == _DEFAULT_COUNT


def _spread(count: Any, name: str) -> Array:
    return np.logspace(*_C_POWERS, check_int(count, f"{name}, unless a list,", 1, _MOST_CS))


def _check_Cs(Cs: Any, alphas: Any) -> tuple[Array, bool]:
    """The values of C, and whether ``alphas`` gave them."""
    unset = isinstance(Cs, str) and Cs == "deprecated"
    if _is_default_count(Cs) and _is_default_count(alphas):
        return _spread(Cs, "Cs"), _SKLEARN_1_10
    if not unset and _is_default_count(alphas):
        listed = _spread(Cs, "Cs") if np.isscalar(Cs) else _check_list(Cs, "Cs", math.inf, "(]")
        return np.array(listed), False
    if not (unset or _is_default_count(Cs)):
        raise ValueError("Cs and alphas both set the penalties. Leave one of them at its default.")
    if np.isscalar(alphas):
        return _spread(alphas, "alphas"), True
    return reciprocal(_check_list(alphas, "alphas", math.inf, "[)")), True


def _check_grid(model: Any) -> Grid:
    """From the parameters of a cross-validated one."""
    Cs, by_alphas = _check_Cs(model.Cs, model.alphas)
    given = (
        [None] if _lacks_l1_ratios(model) else _check_list(model.l1_ratios, "l1_ratios", 1, "[]")
    )
    objectives = [[_objective(model, float(C), ratio) for C in Cs] for ratio in given]
    l1_ratios = np.array([max(o.l1_ratio for o in row) for row in objectives])
    return Grid(Cs, l1_ratios, objectives, by_alphas)


def _options(model: Any, verbose: Any) -> Options:
    return check_options(
        sketch_size=model.sketch_size,
        tol=model.tol,
        max_iter=model.max_iter,
        verbose=verbose,
        structure=model.structure,
        block_rows=model.block_rows,
        n_jobs=model.n_jobs,
        random_state=model.random_state,
    )


def _own_solver(name: str) -> Solver:
    return Solver(name) if name in SOLVERS else Solver.AUTO


def _warn_if_unconverged(result: Result, options: Options) -> None:
    if result.status is Status.CONVERGED:
        return
    cause = f"max_iter={options.max_iter} steps did not reach"
    remedy = "Raise max_iter, or sketch_size if you have set it."
    if result.status is Status.STALLED:
        cause, remedy = "Rounding stopped the solver short of", "Raise tol, or scale the data."
    warn(
        f"{cause} tol={options.tol}: the gradient norm is "
        f"{result.point.gradient_norm:.2g}, and the objective may still fall by "
        f"{result.suboptimality:.2g}. {remedy}",
        ConvergenceWarning,
    )


def _read_numbers(state: State, key: str) -> Array:
    """The user may have set these, as anything that NumPy reads as numbers."""
    values = np.asarray(as_dense(read(state, key, object)))
    if values.dtype == object and all(isinstance(value, Real) for value in values.flat):
        values = values.astype(np.float64)
    require(values.dtype.kind in "biuf" and not np.isnan(values).any(), f"{key!r} is not numbers")
    return values if values.dtype in _FLOATS else values.astype(np.float64)


def _read_coefficients(state: State) -> tuple[Array, Array]:
    """``coef_`` as a matrix, and an intercept for each of its rows."""
    coef = np.atleast_2d(_read_numbers(state, "coef_"))
    intercept = _read_numbers(state, "intercept_")
    if coef.ndim != 2 or intercept.shape not in ((), (1,), (1, 1), (len(coef),), (1, len(coef))):
        raise StateError(f"'coef_' has the shape {coef.shape}, and 'intercept_' {intercept.shape}")
    if type(state["intercept_"]) in (int, float):  # these do not widen float32
        intercept = intercept.astype(coef.dtype)
    return coef, np.broadcast_to(intercept.ravel(), len(coef))


def _are_as_fitted(coef: Any, intercept: Any) -> bool:
    """Whether they need no conversion. Their values are checked only if a logit is not finite."""
    return (
        type(coef) is type(intercept) is np.ndarray
        and coef.ndim == 2
        and intercept.shape == coef.shape[:1]
        and coef.dtype == intercept.dtype in _FLOATS
    )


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
        if not _are_as_fitted(coef, intercept):
            coef, intercept = _read_coefficients(state)
        fitted = "n_features_in_" in state
        X = check_input(self, X, reset=False, finite=False) if fitted else check_matrix(X)
        if X.shape[1] != coef.shape[1]:
            raise ValueError(f"X has {X.shape[1]} features, but coef_ has {coef.shape[1]}.")
        with np.errstate(all="ignore"):
            scores = times(X, coef.T) + intercept
            if not np.isfinite(scores).all():  # only an infinite intercept may be the cause
                _read_coefficients(state)
                with finite_results(self, X):
                    require_no_overflow(times(X, coef.T))
        return without_lone_column(scores)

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
        classes, coef = np.asarray(read(state, "classes_", object)), _read_coefficients(state)[0]
        require(classes.ndim == 1 and len(classes) > 1, "'classes_' is not 2 labels or more")
        require(
            len(coef) == len(classes) or (len(coef), len(classes)) == (1, 2),
            f"'coef_' has the shape {coef.shape}, for {len(classes)} classes in 'classes_'",
        )
        read_int({"n_features_in_": 1} | state, "n_features_in_", 1)
        read_choice({"_multi_class": "auto"} | state, "_multi_class", _MULTI_CLASS)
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
        self._fit(X, y, sample_weight)
        return self

    def _fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any,
        make_planner: Callable[[Solver, int | None], Planner] = Planner,
    ) -> Solution:
        objective = _check_objective(self)
        check_bool(self.warm_start, "warm_start")
        options = _options(self, self.verbose)
        planner = make_planner(_own_solver(self.solver), options.sketch_size)
        refuse_multilabel(y)
        with self._fitting():
            X, y = lazy.check_labelled(self, X, y)
            samples, classes = lazy.open_classes(X, y, sample_weight)
            fitter = LogisticFitter(samples, classes, objective, planner, options)
            with np.errstate(all="ignore"), finite_results(self, X):
                solution = fitter.fit(self.class_weight, self._warm_coefficients(classes.labels))
            self._set_model(
                solution.coefficients, classes.labels, objective.scheme(len(classes.labels))
            )
            worst, self.solver_ = worst_result(solution.results), solution.solver.value
            self.n_iter_, self.history_ = np.array([worst.n_steps], np.int32), worst.history
            _warn_if_unconverged(worst, options)
        return solution

    def _warm_coefficients(self, classes: Array) -> Array | None:
        """The last ones, if they are asked for and suit these classes and features."""
        if not (self.warm_start and hasattr(self, "coef_")):
            return None
        last = np.column_stack(_read_coefficients({"intercept_": 0.0} | self.__dict__))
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


class NewtonSketchLogisticRegressionCV(RoutesToFolds, _LogisticModel):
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
        grid, scoring = _check_grid(self), check_scoring(self.scoring)
        refit, verbose = check_bool(self.refit, "refit"), check_verbose(self.verbose)
        legacy = _wants_legacy_attributes(self)
        options = _options(self, self.verbose > 1)
        planner = Planner(_own_solver(self.solver), options.sketch_size)
        search = PenaltySearch(grid, self.class_weight, planner, options)
        refuse_multilabel(y)
        with self._fitting():
            X, y = check_labelled_input(self, X, y)
            samples, classes = open_classes(X, y, sample_weight)
            factors = classes.factors(self.class_weight)
            weights = None if sample_weight is None else samples.weights
            for_splitter, for_scorer = self._route("fit", weights, params)
            if _SKLEARN_1_10 and self.class_weight is not None:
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
            _warn_if_unconverged(worst_result([paths.worst, *choice.results]), options)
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
            return array[:, 0] if _lacks_l1_ratios(self) else array.swapaxes(1, 2)

        labels = self.classes_[-len(self.coef_) :].tolist()
        scores, paths = reordered(self.scores_), reordered(self.coefs_paths_)
        self.scores_ = {label: scores.copy() for label in labels}
        self.coefs_paths_ = {label: paths[..., k, :].copy() for k, label in enumerate(labels)}
        self.C_ = np.full(len(labels), self.C_)
        self.l1_ratio_ = np.full(len(labels), self.l1_ratio_)
        self.n_iter_ = reordered(self.n_iter_)[None]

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
        return score_fitted(scoring, self, X, y, keywords)
