"""Linear models fitted by the Newton sketch."""

import time
import warnings
from numbers import Real
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.special import expit, log_expit, log_softmax, softmax
from sklearn.base import ClassifierMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags

from ._base import VersionedEstimator
from ._input import check_input, finite_results, require_no_overflow, sparse_output
from ._labelled import Coding, Labelled, LabelledArrays
from ._lazy import by_chunk, counterpart
from ._newton.iteration import HISTORY, Result, Status, minimize
from ._newton.logistic import LogisticProblem
from ._newton.plan import choose
from ._newton.problem import Point
from ._newton.steps import SOLVERS
from ._newton_options import Options, check_options
from ._state import read, read_array, read_choice, read_float, read_int, require
from ._structured import float_type
from ._structured.rows import times
from ._targets import class_factors
from ._typing import Array, Data, Seed, State
from ._validation import check_bool, check_choice, check_int, check_real

__all__ = ["NewtonSketchLogisticRegression"]


def _dense(coef: Data) -> Array:
    return coef.toarray() if sp.issparse(coef) else coef


def _warn_unconverged(result: Result, options: Options) -> None:
    cause = f"max_iter={options.max_iter} steps did not reach"
    remedy = "Raise max_iter, or sketch_size if you have set it."
    if result.status is Status.STALLED:
        cause, remedy = "Rounding stopped the solver short of", "Raise tol, or scale the data."
    warnings.warn(
        f"{cause} tol={options.tol}: the gradient norm is "
        f"{result.point.gradient_norm:.2g}, and the objective may still fall by "
        f"{result.gap:.2g}. {remedy}",
        ConvergenceWarning,
        stacklevel=3,
    )


class NewtonSketchLogisticRegression(ClassifierMixin, VersionedEstimator):
    """Logistic regression with an L2 penalty, solved by the Newton sketch.

    Minimises the objective of :class:`~sklearn.linear_model.LogisticRegression`, and
    reaches its optimum at the defaults, also on unscaled or correlated features.

    Read more in the :ref:`manual <logistic>`.

    Parameters
    ----------
    C : float, default=1.0
        The inverse strength of the penalty. ``inf`` turns it off.

    fit_intercept : bool, default=True
        Whether to fit an intercept, which is not penalised.

    class_weight : dict, "balanced" or None, default=None
        Multiplies the sample weights. ``"balanced"`` gives each class the same total.

    tol : float, default=1e-4
        The limit on the largest gradient entry and on half the squared Newton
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

    sketch_size : int or "auto", default="auto"
        The rows of the sketch. ``"auto"`` takes 3 to 32 times the number of features,
        and doubles that when progress stalls.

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
        The labels whose total weight is not zero.

    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        One row for two classes. More rows sum to zero.

    intercept_ : ndarray of shape (1,) or (n_classes,)
        Zero without ``fit_intercept``.

    n_iter_ : ndarray of shape (1,)
        The number of steps taken.

    solver_ : str
        The solver that ran.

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

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from sklearn_triplespin import NewtonSketchLogisticRegression
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> round(NewtonSketchLogisticRegression().fit(X, y).score(X, y), 3)
    0.958
    """

    _finite_state = ("classes_", "coef_", "intercept_", "history_")

    def __init__(
        self,
        *,
        C: float = 1.0,
        fit_intercept: bool = True,
        class_weight: Any = None,
        tol: float = 1e-4,
        max_iter: int = 100,
        warm_start: bool = False,
        solver: str = "auto",
        sketch_size: int | str = "auto",
        verbose: int = 0,
        structure: str = "hadamard",
        block_rows: float | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.C = C
        self.fit_intercept = fit_intercept
        self.class_weight = class_weight
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
        self.solver = solver
        self.sketch_size = sketch_size
        self.verbose = verbose
        self.structure = structure
        self.block_rows = block_rows
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The data.

        y : array-like of shape (n_samples,)
            The labels.

        sample_weight : array-like of shape (n_samples,), default=None
            Weights of 0 or more. An integer weight acts as that many copies of a row.

        Returns
        -------
        self : object
            The fitted classifier.
        """
        started = time.perf_counter()
        C = check_real(self.C, "C", 0, ends="(]")
        intercept = check_bool(self.fit_intercept, "fit_intercept")
        check_bool(self.warm_start, "warm_start")
        check_choice(self.solver, "solver", ("auto", *SOLVERS))
        options = check_options(
            self.sketch_size,
            self.tol,
            self.max_iter,
            self.verbose,
            self.structure,
            self.block_rows,
            self.n_jobs,
            self.random_state,
        )
        with self._fitting():
            kind = counterpart(X, LabelledArrays, "LabelledChunks")
            data: Labelled = kind(self, X, y, sample_weight)
            factors = class_factors(self.class_weight, data.classes, data.totals)
            totals = data.totals * factors
            kept = totals > 0
            labels = np.maximum(np.cumsum(kept, dtype=np.int32) - 1, 0)
            coding = Coding(labels, factors / totals.sum())
            samples, shape = data.samples(coding, intercept, options.n_jobs)
            X, classes, totals = data.X, data.classes[kept], totals[kept]

            check_int(coding.n_rows * shape.width, "The number of coefficients", 1, 2**31)
            options.check_sketch_fits(shape.width)
            plan, layout = choose(shape, self.solver, options.sketch_size)
            penalty = 1 / max(C * float(totals.sum()), 1e-200)
            problem = LogisticProblem(samples, penalty, layout, options.sketcher)
            with np.errstate(all="ignore"), finite_results(self, X):
                result = minimize(
                    problem,
                    self._start(problem, classes, totals, options),
                    plan,
                    tol=options.tol,
                    max_iter=options.max_iter,
                    started=started,
                    verbose=options.verbose,
                )
                coef, self.intercept_ = problem.uncentred(result.point.x, float_type(X))
                self.coef_ = require_no_overflow(coef)
            self.classes_, self.solver_ = classes, plan.solver
            self.n_iter_ = np.array([result.n_steps], np.int32)
            self.history_ = result.history
            if result.status is not Status.CONVERGED:
                _warn_unconverged(result, options)
        return self

    def _start(
        self, problem: LogisticProblem, classes: Array, totals: Array, options: Options
    ) -> Point:
        """The best intercepts alone, or the last fit if that is asked for and better."""
        logits = np.log(totals) if options.max_iter else np.zeros(len(totals))
        logits = np.diff(logits) if len(totals) == 2 else logits
        zeros = np.zeros((len(logits), self.n_features_in_))
        cold = problem.evaluate(problem.centred(zeros, logits))
        last = getattr(self, "coef_", np.empty(0))
        if (
            self.warm_start
            and np.shape(last) == zeros.shape
            and np.array_equal(getattr(self, "classes_", classes), classes)
        ):
            warm = problem.evaluate(problem.centred(_dense(last), self.intercept_))
            if warm.value <= cold.value or not options.max_iter:
                return warm
        return cold

    @by_chunk
    def decision_function(self, X: Any) -> Array:
        """Compute the logits.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The data.

        Returns
        -------
        scores : ndarray of shape (n_samples,) or (n_samples, n_classes)
            For two classes, the logit of ``classes_[1]``.
        """
        self._check_fitted()
        X = check_input(self, X, reset=False)
        with np.errstate(all="ignore"), finite_results(self, X):
            scores = require_no_overflow(times(X, _dense(self.coef_).T) + self.intercept_)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    @by_chunk
    def predict(self, X: Any) -> Array:
        """Predict the likeliest class.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The data.

        Returns
        -------
        y : ndarray of shape (n_samples,)
            The labels.
        """
        scores = self.decision_function(X)
        best = (scores > 0).astype(int) if scores.ndim == 1 else scores.argmax(axis=1)
        return self.classes_[best]

    @by_chunk
    def predict_proba(self, X: Any) -> Array:
        """Estimate the probability of each class.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The data.

        Returns
        -------
        P : ndarray of shape (n_samples, n_classes)
            In the order of ``classes_``.
        """
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return expit(np.column_stack([-scores, scores]))
        return softmax(scores, axis=1)

    @by_chunk
    def predict_log_proba(self, X: Any) -> Array:
        """Estimate the log of each probability, finite however small that is.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The data.

        Returns
        -------
        log_P : ndarray of shape (n_samples, n_classes)
            In the order of ``classes_``.
        """
        scores = self.decision_function(X)
        if scores.ndim == 1:
            return log_expit(np.column_stack([-scores, scores]))
        return log_softmax(scores, axis=1)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Compute the accuracy, on Dask input chunk by chunk.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The data.

        y : array-like of shape (n_samples,)
            The true labels.

        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row.

        Returns
        -------
        score : float
            The weighted share of right predictions.
        """
        accuracy = counterpart(X, accuracy_score, "accuracy")
        return float(accuracy(y, self.predict(X), sample_weight=sample_weight))

    def sparsify(self) -> Self:
        """Store ``coef_`` as a CSR matrix, as LogisticRegression can.

        Returns
        -------
        self : object
            The classifier.
        """
        self._check_fitted()
        self.coef_ = sparse_output(self.coef_)
        return self

    def densify(self) -> Self:
        """Store ``coef_`` as an array again.

        Returns
        -------
        self : object
            The classifier.
        """
        self._check_fitted()
        self.coef_ = _dense(self.coef_)
        return self

    def _check_state(self, state: State) -> None:
        classes = read(state, "classes_", np.ndarray)
        require(classes.ndim == 1 and len(classes) > 1, "'classes_' is not 2 labels or more")
        n_rows = len(classes) if len(classes) > 2 else 1
        state = state | {"coef_": _dense(state.get("coef_"))}
        dtype = float_type(read(state, "coef_", np.ndarray))
        read_array(state, "coef_", (n_rows, read_int(state, "n_features_in_", 1)), dtype)
        if isinstance(intercept := read(state, "intercept_", (np.ndarray, Real)), np.ndarray):
            read_array(state, "intercept_", (n_rows,), float_type(intercept))
        else:  # set by the user, as LogisticRegression allows
            read_float(state, "intercept_")
        read_choice(state, "solver_", SOLVERS)
        n_steps = int(read_array(state, "n_iter_", (1,), np.int32)[0])
        for name, kind in HISTORY.items():
            read_array(read(state, "history_", dict), name, (n_steps,), kind)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
