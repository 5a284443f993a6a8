"""Kernel machines that store neither the kernel matrix nor the features."""

import sys
from functools import partial
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np
from sklearn.base import ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import NotFittedError
from sklearn.metrics import accuracy_score, r2_score
from sklearn.utils import check_random_state
from sklearn.utils.metaestimators import available_if

from ._dask import lazy
from ._data.folds import fold_seed, leading_splits, shuffled_splits
from ._data.samples import ArraySamples, Samples, weighted_reduce
from ._data.targets import ClassTotals, NumberTargets, Targets, refuse_multilabel
from ._features import Sampler
from ._features.sampling import warn_of_unused_structure
from ._glm.loss import Hinge, Loss, SquaredError, SquaredHinge
from ._kernel_machines.fit import Strategy
from ._kernel_machines.held_out import ENOUGH_HELD_OUT, Folds
from ._kernel_machines.models import FeatureModel, Model, SupportVectors, read_model
from ._kernel_machines.probabilities import Link, predicted_places
from ._kernel_machines.problem import (
    FitMethod,
    MachineFit,
    class_targets,
    number_targets,
    own_class_targets,
)
from ._kernel_machines.task import Intercept, MachineSolution, Task, Yardstick, warn_unless_solved
from ._kernels.arguments import (
    column_names,
    in_column_order,
    is_noise_level,
    resolve_machine_kernel,
    warn_of_noise,
    warn_of_unused_gamma,
)
from ._kernels.parse import Kernel
from ._structured import MAX_ROWS, STRUCTURES, block_size, resolve_block_rows
from ._utils.arrays import (
    FLOAT64,
    check_output_size,
    float_type,
    is_dask,
    require_no_overflow,
    without_lone_column,
)
from ._utils.base import VersionedEstimator
from ._utils.parameters import (
    check_bool,
    check_choice,
    check_int,
    check_n_jobs,
    check_real,
    check_size_choice,
    check_verbose,
    warn,
)
from ._utils.state import read, read_array, read_int, require
from ._utils.typing import Array, Data, Seed, State
from ._utils.validation import check_input, clean_rows, finite_results

__all__ = ["TripleSpinKernelClassifier", "TripleSpinKernelRidge"]

# The passes that max_iter=-1, which is no limit in SVC, allows.
_MOST_PASSES = 1000
# The most rows that are gathered from chunks, to calibrate probabilities.
_CALIBRATION_ROWS = 20000
# Beside an intercept of so many units of the target, float32 rounds by a thousandth of a unit.
_MOST_FLOAT32_INTERCEPT = 1e4


class _LossSettings(NamedTuple):
    """What the solvers need to know beside the parameters. Most fields are those of ``Task``."""

    loss: Loss
    intercept: Intercept
    yardstick: Yardstick
    direct_rows: int
    # C times alpha. It is a half where ``loss`` is half of what C multiplies.
    unit_alpha: float = 0.5


# With the yardsticks here, the default tol ends within 0.005 of the optimum's test score, which
# `make sweep` checks. A classifier's scores aim at +1 and -1, so a small error changes few labels.
_REGRESSION = _LossSettings(
    SquaredError(),
    Intercept.FREE,
    Yardstick(spread_share=0.5, penalty_multiple=1.2),
    direct_rows=4096,
)
# Each treats the intercept as the linear model with that loss does.
_CLASS_LOSSES = {
    "squared_hinge": _LossSettings(
        SquaredHinge(),
        Intercept.PENALISED,
        Yardstick(spread_share=0.3, least_share=0.21, most_error=0.14),
        direct_rows=2048,
    ),
    "hinge": _LossSettings(
        Hinge(),
        Intercept.FREE,
        Yardstick(spread_share=0.3, most_error=0.14, least_error=0.14),
        direct_rows=1024,
        unit_alpha=1.0,
    ),
    "squared": _LossSettings(
        SquaredError(),
        Intercept.FREE,
        Yardstick(spread_share=0.3, least_share=0.26, most_error=0.2),
        direct_rows=1024,
    ),
}


class _KernelMachine(VersionedEstimator):
    _finite_state = ("intercept_", "gamma_", "_units", "classes_")
    _typed_state: ClassVar[tuple[str, ...]] = ("_model",)
    _model: Model

    def _task(self, own: _LossSettings) -> Task:
        """Without its penalties."""
        max_iter = check_int(self.max_iter, "max_iter", -1, sys.maxsize)
        if max_iter == -1:
            max_iter = _MOST_PASSES
        has_intercept = check_bool(self.fit_intercept, "fit_intercept")
        return Task(
            alphas=np.empty(0),
            loss=own.loss,
            intercept=own.intercept if has_intercept else Intercept.NONE,
            yardstick=own.yardstick,
            direct_rows=own.direct_rows,
            tol=check_real(self.tol, "tol", 0),
            max_iter=check_int(max_iter, "max_iter, unless -1,", 1),
            verbose=check_verbose(self.verbose),
            n_jobs=check_n_jobs(self.n_jobs),
            rng=check_random_state(self.random_state),
        )

    def _method(self, own: _LossSettings, strategy: Strategy) -> FitMethod:
        task, d = self._task(own), self.n_features_in_
        width = check_size_choice(self.n_components, "n_components", MAX_ROWS)
        structure = check_choice(self.structure, "structure", STRUCTURES)
        resolve_block_rows(self.block_rows, block_size(d))
        return FitMethod(task, width, Sampler(structure, self.block_rows, d, task.rng), strategy)

    def _kernel(self, gamma: Any, samples: Samples, names: Any) -> Kernel:
        """``names`` are those of X's columns, or None."""
        d, reduce = self.n_features_in_, weighted_reduce(samples)
        kernel = resolve_machine_kernel(
            self.kernel, gamma, self.degree, self.coef0, d, reduce, names
        )
        if isinstance(self.n_components, int | np.integer):
            kernel.require_features()
        return kernel

    def _clean(self, X: Any) -> Any:
        """Chunks are checked as they are read."""
        return X if is_dask(X) else clean_rows(self, X)

    def _warn_of_unused_arguments(self) -> None:
        """Of those beside the kernel, once that is known to be valid."""
        raise NotImplementedError

    def _keep(self, fit: MachineFit) -> None:
        self._model, self.kernel_, self.gamma_ = fit.model, fit.kernel.kernel, fit.kernel.gamma
        self._degree, self._coef0 = float(self.degree), float(self.coef0)
        self.intercept_ = fit.targets.decode(fit.solution.intercept.astype(np.float64))
        self.n_iter_ = fit.solution.n_iter
        self.n_components_ = (
            fit.model.features.width if isinstance(fit.model, FeatureModel) else None
        )

    def _solve(
        self, method: FitMethod, samples: Samples, targets: Targets, kernel: Kernel, alphas: Any
    ) -> MachineSolution:
        fit = method.fit(samples, targets, kernel, alphas)
        self._keep(fit)
        features = fit.model.features if isinstance(fit.model, FeatureModel) else None
        warn_of_unused_structure(self.structure, self.block_rows, features)
        warn_unless_solved(fit.solution, method.task)
        return fit.solution

    def _linear_coef(self) -> Array:
        """A row for each target, in the units of the fit."""
        self._check_fitted()
        if self.kernel_ != "linear":
            raise AttributeError("coef_ is only available with kernel='linear'.")
        return self._model.linear_coef(self.n_features_in_, check_n_jobs(self.n_jobs))

    def _support_vectors(self, name: str) -> SupportVectors:
        self._check_fitted()
        return SupportVectors.of(self._model, name)

    def _dual_coef(self) -> Array:
        """A row for each target, in the units of the fit."""
        model, places, _ = self._support_vectors("dual_coef_")
        return model.coef[:, places].astype(np.float64)

    @property
    def support_(self) -> Array:
        """The numbers of the training rows that an exact model keeps."""
        return self._support_vectors("support_").support.rows

    @property
    def support_vectors_(self) -> Data:
        """A copy of the training rows that an exact model keeps."""
        model, places, _ = self._support_vectors("support_vectors_")
        return model.operator.centres[places]

    def _scores(self, X: Any, units: Array | float) -> Array:
        """A column for each target, in X's float type if that can hold them. The model was fitted
        in these units."""
        X = clean_rows(self, check_input(self, X, reset=False, finite=False))
        check_output_size(X.shape[0], len(self._model.coef), "The number of targets")
        with np.errstate(all="ignore"), finite_results(self, X):
            scores = self._model.scores(X, check_n_jobs(self.n_jobs)).T * units + self.intercept_
            is_offset = (np.abs(self.intercept_) > _MOST_FLOAT32_INTERCEPT * units).any()
            dtype = FLOAT64 if is_offset else float_type(X)
            return require_no_overflow(scores.astype(dtype, order="C"))

    def _parse_state(self, state: State) -> State:
        read_int(state, "n_iter_", 0)
        return {"_model": read_model(state)}


class TripleSpinKernelRidge(MultiOutputMixin, RegressorMixin, _KernelMachine):
    """Kernel ridge regression for many samples.

    Stands in for :class:`~sklearn.kernel_ridge.KernelRidge`. It uses the exact kernel where
    that is cheap, and otherwise inducing points or random features.

    Read more in the :ref:`manual <kernel_machines>`.

    Parameters
    ----------
    alpha : float or array-like of shape (n_targets,), default=1.0
        The strength of the penalty, as in KernelRidge. A pandas Series is matched by name with
        the columns of y.

    kernel : str or kernel object, default="rbf"
        A name of :class:`TripleSpinRandomFeatures`; scikit-learn's ``"linear"``, ``"poly"``,
        ``"cosine"`` or ``"chi2"``; or a positive definite kernel object (see :ref:`kernels`).
        The last three names and some objects have no random features. A ``WhiteKernel`` is left
        out, as in KernelRidge, with a warning unless ``alpha`` is its noise level.

    gamma : float, array-like of shape (n_features,), "scale", "auto" or None, default=None
        The kernel's coefficient. None means ``1 / n_features``. A pandas Series is matched by
        name with the columns of X. Beside a kernel object it is ignored, with a warning.

    n_components : int, "auto" or None, default="auto"
        The number of random features, or None for the exact kernel at any size. ``"auto"``
        chooses between the exact kernel, inducing points and 32768 features, by their measured
        error and their cost.

    fit_intercept : bool, default=False
        Whether to fit an intercept, which is not penalised.

    tol : float, default=0.1
        The solver stops when its own error is this share of the model's training error, or
        less where y is mostly noise. The default aims at an R^2 within 0.005 of the optimum's.

    max_iter : int, default=100
        The most passes over the data.

    verbose : int, default=0
        If positive, print what the model is made of and why, and a line after each pass.

    degree : int, default=3
        The degree of ``"poly"``, a whole number. Other kernels ignore it.

    coef0 : float, default=1
        The constant of ``"poly"``, which refuses a negative one as not positive definite.
        Other kernels ignore it.

    kernel_params : dict or None, default=None
        Ignored, with a warning. In KernelRidge only a Python function as kernel reads it.

    structure : str, default="hadamard"
        The family of the matrix. See :ref:`structures`. Where the kernel is computed exactly,
        this and ``block_rows`` are ignored, with a warning.

    block_rows : int, float or None, default=None
        The rows kept of each independent block: a count, a fraction, or None for all.

    n_jobs : int or None, default=None
        The number of threads. None follows the limit of NumPy's BLAS.

    random_state : int, RandomState instance or None, default=None
        Seeds the features, which are those of :class:`TripleSpinRandomFeatures` with the
        same seed, and the order in which the solver visits the rows.

    Attributes
    ----------
    n_components_ : int or None
        The number of random features, or None for the exact kernel and for inducing points.

    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        With ``kernel="linear"`` only. The predictions are ``X @ coef_.T + intercept_``.

    support_ : ndarray of shape (n_support,)
        The numbers of the training rows that the model keeps. Only a model on the exact kernel has
        this and the next two.

    support_vectors_ : ndarray or sparse matrix of shape (n_support, n_features)
        Those rows.

    dual_coef_ : ndarray of shape (n_support,) or (n_targets, n_support)
        The predictions are ``(dual_coef_ @ K(support_vectors_, X)).T + intercept_``. For several
        targets it is the transpose of KernelRidge's.

    intercept_ : ndarray of shape (n_targets,)
        Zero without ``fit_intercept``.

    n_iter_ : int
        The number of passes.

    kernel_ : str or kernel object
        A copy of ``kernel`` as it was fitted.

    gamma_ : float or ndarray of shape (n_features,)
        The value of ``gamma`` in use.

    n_features_in_ : int
        The number of features seen in :meth:`fit`.

    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string column names.

    format_version_ : int
        The version of the stored state.

    References
    ----------
    *TripleSpin: a generic compact paradigm for fast machine learning computations*, 2016.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_triplespin import TripleSpinKernelRidge
    >>> X = np.linspace(0, 6, 100)[:, None]
    >>> model = TripleSpinKernelRidge(alpha=0.001).fit(X, np.sin(X[:, 0]))
    >>> model.predict([[np.pi / 2]]).round(2)
    array([1.])
    """

    def __init__(
        self,
        alpha: Any = 1.0,
        *,
        kernel: Any = "rbf",
        gamma: Any = None,
        n_components: int | str | None = "auto",
        fit_intercept: bool = False,
        tol: float = 0.1,
        max_iter: int = 100,
        verbose: int = 0,
        degree: float = 3,
        coef0: float = 1,
        kernel_params: Any = None,
        structure: str = "hadamard",
        block_rows: float | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.alpha = alpha
        self.kernel = kernel
        self.gamma = gamma
        self.n_components = n_components
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose
        self.degree = degree
        self.coef0 = coef0
        self.kernel_params = kernel_params
        self.structure = structure
        self.block_rows = block_rows
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _warn_of_unused_arguments(self) -> None:
        warn_of_unused_gamma(self.kernel, self.gamma, default=None)
        if not is_noise_level(np.asarray(self.alpha, np.float64), self.kernel):
            warn_of_noise(self.kernel, "To match a Gaussian process, set alpha to its noise_level.")
        if self.kernel_params:
            warn(
                "kernel_params is ignored: it is for a Python function as kernel. Set gamma, "
                "degree and coef0, or the parameters of the kernel object."
            )

    def _alphas(self, n_targets: int, names: list[Any] | None) -> Array:
        given = in_column_order(self.alpha, "alpha", names, table="y")
        alphas = [check_real(alpha, "alpha", 0) for alpha in np.ravel(given).tolist()]
        if len(alphas) not in (1, n_targets):
            raise ValueError(f"alpha needs one value, or {n_targets}; got {len(alphas)}.")
        return np.broadcast_to(alphas, n_targets)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model to dense, sparse or Dask rows X, and y of one column or several.

        An integer in ``sample_weight`` acts as that many copies of its row. Negative weights
        are refused.
        """
        with self._fitting():
            self._fit(X, y, sample_weight, Strategy())
        return self

    def _loss(self) -> Loss:
        """A function of the difference between a score and its target."""
        return _REGRESSION.loss

    def _open(self, X: Any, y: Any, sample_weight: Any) -> tuple[Samples, NumberTargets]:
        has_intercept = check_bool(self.fit_intercept, "fit_intercept")
        rows, numbers = lazy.check_numeric(self, X, y)
        samples, ranges = lazy.open_numbers(self._clean(rows), numbers, sample_weight)
        self._y_ndim = samples.y.ndim
        return samples, number_targets(samples, ranges, self._loss(), has_intercept)

    def _keep(self, fit: MachineFit) -> None:
        super()._keep(fit)
        self._units = cast(NumberTargets, fit.targets).units

    def _fit(self, X: Any, y: Any, sample_weight: Any, strategy: Strategy) -> MachineSolution:
        samples, targets = self._open(X, y, sample_weight)
        alphas = self._alphas(targets.n_targets, column_names(y))
        method = self._method(_REGRESSION._replace(loss=self._loss()), strategy)
        with np.errstate(all="ignore"), finite_results(self, samples.X):
            kernel = self._kernel(self.gamma, samples, column_names(X))
            self._warn_of_unused_arguments()
            return self._solve(method, samples, targets, kernel, alphas)

    @property
    def coef_(self) -> Array:
        """The weight of each feature, with ``kernel="linear"`` only."""
        coef = self._linear_coef() * self._units[:, None]
        return coef[0] if self._y_ndim == 1 else coef

    @property
    def dual_coef_(self) -> Array:
        """The weight of the kernel at each support vector, in an exact model."""
        coef = self._dual_coef() * self._units[:, None]
        return coef[0] if self._y_ndim == 1 else coef

    @lazy.by_chunk
    def predict(self, X: Any) -> Array:
        """Predict the targets of each row of X, in the shape that y had."""
        self._check_fitted()
        scores = self._scores(X, self._units)
        return scores[:, 0] if self._y_ndim == 1 else scores

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Compute the weighted R^2 of the predictions, on Dask input chunk by chunk."""
        r2 = lazy.r2 if is_dask(X) else r2_score
        return float(r2(y, self.predict(X), sample_weight=sample_weight))

    def _parse_state(self, state: State) -> State:
        parsed = super()._parse_state(state)
        read_array(state, "_units", parsed["_model"].coef.shape[:1], np.float64)
        read_int(state, "_y_ndim", 1 + (len(state["_units"]) > 1), 2)
        return parsed


def _has_probabilities(model: "TripleSpinKernelClassifier") -> bool:
    if not (isinstance(model.probability, bool | np.bool_) and model.probability):
        raise AttributeError("Probabilities need probability=True.")
    return True


class TripleSpinKernelClassifier(ClassifierMixin, _KernelMachine):
    """A kernel support vector classifier for many samples.

    Stands in for :class:`~sklearn.svm.SVC`. It minimises ``|w|^2 / 2 + C sum(loss)`` for each
    class against the rest, on the exact kernel where that is cheap, and otherwise on inducing
    points or random features.

    Read more in the :ref:`manual <kernel_machines>`.

    Parameters
    ----------
    C : float, default=1.0
        The inverse strength of the penalty.

    kernel : str or kernel object, default="rbf"
        As in :class:`TripleSpinKernelRidge`.

    gamma : float, array-like of shape (n_features,), "scale", "auto" or None, default="scale"
        The kernel's coefficient. ``"scale"`` counts each row with its sample weight. The rest
        is as in :class:`TripleSpinKernelRidge`.

    loss : {"squared_hinge", "hinge", "squared"}, default="squared_hinge"
        The loss of :class:`~sklearn.svm.LinearSVC`, that of SVC, or that of
        :class:`~sklearn.linear_model.RidgeClassifier` with ``alpha = 1 / (2 C)``. On two classes,
        ``"hinge"`` gives SVC's own model.

    n_components : int, "auto" or None, default="auto"
        The number of random features, or None for the exact kernel at any size. ``"auto"``
        chooses between the exact kernel, inducing points and 32768 features, by their measured
        error and their cost.

    class_weight : dict, "balanced" or None, default=None
        Multiplies the weight of a class's rows in every problem, as in SVC. ``"balanced"``
        gives all classes the same total weight. It counts each row with its sample weight,
        where SVC and RidgeClassifier count each row once.

    fit_intercept : bool, default=True
        Whether to fit an intercept. Under the squared hinge it is penalised, as in LinearSVC.

    tol : float, default=0.3
        The solver stops when its own error is this share of the model's training error, or
        less where labels are noisy or rare. The default aims at a test accuracy within 0.005 of
        the optimum's.

    max_iter : int, default=100
        The most passes over the data. SVC's -1 allows 1000.

    verbose : int, default=0
        If positive, print what the model is made of and why, and a line after each pass.

    degree : int, default=3
        The degree of ``"poly"``, a whole number. Other kernels ignore it.

    coef0 : float, default=0.0
        The constant of ``"poly"``, which refuses a negative one as not positive definite.
        Other kernels ignore it.

    probability : bool, default=False
        Whether to offer :meth:`predict_proba`. It is calibrated on held-out rows, which takes up to
        five more fits, and only one on many rows.

    decision_function_shape : {"ovr"}, default="ovr"
        There is one score for each class.

    break_ties : bool, default=False
        Accepted as in SVC. The class with the highest score always wins.

    shrinking : bool, default=True
        Accepted as in SVC. It does not change the optimum.

    cache_size : float, default=200
        Accepted as in SVC. No cache of the kernel is kept.

    structure : str, default="hadamard"
        The family of the matrix. See :ref:`structures`. Where the kernel is computed exactly,
        this and ``block_rows`` are ignored, with a warning.

    block_rows : int, float or None, default=None
        The rows kept of each independent block: a count, a fraction, or None for all.

    n_jobs : int or None, default=None
        The number of threads. None follows the limit of NumPy's BLAS.

    random_state : int, RandomState instance or None, default=None
        Seeds the features, which are those of :class:`TripleSpinRandomFeatures` with the
        same seed, and the order in which the solver visits the rows.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        Every label in y, even one whose weights are all zero.

    n_components_ : int or None
        The number of random features, or None for the exact kernel and for inducing points.

    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        With ``kernel="linear"`` only. The scores are ``X @ coef_.T + intercept_``.

    support_ : ndarray of shape (n_support,)
        The numbers of the training rows that the model keeps, class by class. Only a model on the
        exact kernel has this and the next three.

    support_vectors_ : ndarray or sparse matrix of shape (n_support, n_features)
        Those rows.

    n_support_ : ndarray of shape (n_classes,)
        How many of them each class has.

    dual_coef_ : ndarray of shape (1, n_support) or (n_classes, n_support)
        The scores are ``(dual_coef_ @ K(support_vectors_, X)).T + intercept_``.

    intercept_ : ndarray of shape (1,) or (n_classes,)
        Zero without ``fit_intercept``.

    n_iter_ : int
        The number of passes.

    kernel_ : str or kernel object
        A copy of ``kernel`` as it was fitted.

    gamma_ : float or ndarray of shape (n_features,)
        The value of ``gamma`` in use.

    n_features_in_ : int
        The number of features seen in :meth:`fit`.

    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string column names.

    format_version_ : int
        The version of the stored state.

    References
    ----------
    *TripleSpin: a generic compact paradigm for fast machine learning computations*, 2016.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sklearn_triplespin import TripleSpinKernelClassifier
    >>> X, y = load_digits(return_X_y=True)
    >>> model = TripleSpinKernelClassifier().fit(X[::2], y[::2])
    >>> print(f"{model.score(X[1::2], y[1::2]):.2f}")
    0.98
    """

    _typed_state = ("_model", "_link")
    _link: Link

    def __init__(
        self,
        C: float = 1.0,
        *,
        kernel: Any = "rbf",
        gamma: Any = "scale",
        loss: str = "squared_hinge",
        n_components: int | str | None = "auto",
        class_weight: Any = None,
        fit_intercept: bool = True,
        tol: float = 0.3,
        max_iter: int = 100,
        verbose: int = 0,
        degree: float = 3,
        coef0: float = 0.0,
        probability: bool = False,
        decision_function_shape: str = "ovr",
        break_ties: bool = False,
        shrinking: bool = True,
        cache_size: float = 200,
        structure: str = "hadamard",
        block_rows: float | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.C = C
        self.kernel = kernel
        self.gamma = gamma
        self.loss = loss
        self.n_components = n_components
        self.class_weight = class_weight
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose
        self.degree = degree
        self.coef0 = coef0
        self.probability = probability
        self.decision_function_shape = decision_function_shape
        self.break_ties = break_ties
        self.shrinking = shrinking
        self.cache_size = cache_size
        self.structure = structure
        self.block_rows = block_rows
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _warn_of_unused_arguments(self) -> None:
        warn_of_unused_gamma(self.kernel, self.gamma, default="scale")
        warn_of_noise(self.kernel, "Leave it out, and lower C to allow for more noise.")

    def _loss(self) -> _LossSettings:
        return _CLASS_LOSSES[check_choice(self.loss, "loss", tuple(_CLASS_LOSSES))]

    def _alpha(self, C: float) -> float:
        return self._loss().unit_alpha / check_real(C, "C", 1e-100, ends="[]")

    def _wants_probabilities(self) -> bool:
        # "deprecated" is SVC's default from scikit-learn 1.9.
        return self.probability != "deprecated" and check_bool(self.probability, "probability")

    def _refuse_what_only_svc_does(self) -> None:
        if self.decision_function_shape != "ovr":
            raise ValueError(
                f"decision_function_shape={self.decision_function_shape!r} is not supported. "
                "Use 'ovr', or wrap the classifier in OneVsOneClassifier."
            )

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model to dense, sparse or Dask rows X, and one label for each in y.

        An integer in ``sample_weight`` acts as that many copies of its row. Negative weights
        are refused.
        """
        with self._fitting():
            self._fit(X, y, sample_weight, Strategy())
        return self

    def _open(self, X: Any, y: Any, sample_weight: Any) -> tuple[Samples, ClassTotals]:
        self._refuse_what_only_svc_does()
        refuse_multilabel(y)
        rows, labels = lazy.check_labelled(self, X, y)
        samples, classes = lazy.open_classes(
            self._clean(rows), labels, sample_weight, warn_of_integers=True
        )
        self.classes_ = classes.labels
        return samples, classes

    def _folds(self, samples: ArraySamples, method: FitMethod) -> Folds:
        make_targets = partial(own_class_targets, self.classes_, self.class_weight)
        return Folds(samples, make_targets, method, fold_seed(self.random_state))

    def _calibrate(
        self,
        samples: Samples,
        classes: ClassTotals,
        method: FitMethod,
        kernel: Kernel,
        alpha: float,
    ) -> Link:
        """On the scores of rows that further fits have not seen."""
        n_rows = _CALIBRATION_ROWS if samples.n_chunks else samples.n_rows
        folds = self._folds(samples.subsample(n_rows, method.task.rng), method)
        splits = shuffled_splits(folds.samples, True, folds.seed)
        splits = list(leading_splits(splits, folds.samples.weights, ENOUGH_HELD_OUT).values())
        alpha *= folds.samples.n_rows / samples.n_rows
        outputs = [folds.held_out_outputs(split, kernel, alpha) for split in splits]
        return folds.link(splits, outputs, classes.factors(self.class_weight))

    def _fit(self, X: Any, y: Any, sample_weight: Any, strategy: Strategy) -> MachineSolution:
        own, alpha, calibrates = self._loss(), self._alpha(self.C), self._wants_probabilities()
        samples, classes = self._open(X, y, sample_weight)
        targets, method = class_targets(classes, self.class_weight), self._method(own, strategy)
        self.__dict__.pop("_link", None)
        with np.errstate(all="ignore"), finite_results(self, samples.X):
            kernel = self._kernel(self.gamma, samples, column_names(X))
            self._warn_of_unused_arguments()
            found = self._solve(method, samples, targets, kernel, alpha)
            if calibrates:
                self._link = self._calibrate(samples, classes, method, kernel, alpha)
        return found

    @property
    def coef_(self) -> Array:
        """The weight of each feature in each score, with ``kernel="linear"`` only."""
        return self._linear_coef()

    @property
    def dual_coef_(self) -> Array:
        """The weight of the kernel at each support vector in each score, in an exact model."""
        return self._dual_coef()

    @property
    def n_support_(self) -> Array:
        """The number of support vectors of each class, in an exact model."""
        classes = self._support_vectors("n_support_").support.classes
        return np.bincount(classes, minlength=len(self.classes_))

    @lazy.by_chunk
    def decision_function(self, X: Any) -> Array:
        """Compute a score for each row and class, or for two classes that of ``classes_[1]``."""
        self._check_fitted()
        return without_lone_column(self._scores(X, 1.0))

    @lazy.by_chunk
    def predict(self, X: Any) -> Array:
        """Predict the class with the highest score for each row of X."""
        places = predicted_places(self.decision_function(X))
        return self.classes_[places]

    @available_if(_has_probabilities)
    @lazy.by_chunk
    def predict_proba(self, X: Any) -> Array:
        """Compute each class's probability, in float64. The highest agrees with :meth:`predict`."""
        self._check_fitted()
        if "_link" not in self.__dict__:
            raise NotFittedError("This model was fitted without probability=True. Fit it again.")
        return self._link.probabilities(self._scores(X, 1.0))

    @available_if(_has_probabilities)
    @lazy.by_chunk
    def predict_log_proba(self, X: Any) -> Array:
        """Compute the logarithms of :meth:`predict_proba`."""
        with np.errstate(divide="ignore"):
            return np.log(self.predict_proba(X))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Compute the weighted accuracy, on Dask input chunk by chunk."""
        accuracy = lazy.accuracy if is_dask(X) else accuracy_score
        return float(accuracy(y, self.predict(X), sample_weight=sample_weight))

    def _parse_state(self, state: State) -> State:
        parsed = super()._parse_state(state)
        n_scores, classes = len(parsed["_model"].coef), read(state, "classes_", np.ndarray)
        require(classes.shape == (max(n_scores, 2),), "'classes_' does not match the model")
        if "_link" in state:
            parsed["_link"] = Link.from_state(read(state, "_link", dict))
        return parsed
