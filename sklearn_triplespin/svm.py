"""Support vector regression for many samples."""

from typing import Any, Self

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import column_or_1d

from ._dask import lazy
from ._glm.loss import Tube
from ._kernel_machines.fit import Strategy
from ._kernel_machines.problem import robust_targets
from ._kernel_machines.task import Intercept, MachineSolution, Yardstick
from ._kernels.arguments import column_names, warn_of_noise, warn_of_unused_gamma
from ._utils.arrays import is_dask
from ._utils.parameters import check_bool, check_real
from ._utils.state import read_array, require
from ._utils.typing import Array, Seed, State
from ._utils.validation import finite_results
from .kernel_ridge import _KernelMachine, _LossSettings

__all__ = ["TripleSpinSVR"]

# With it, the default tol ends within 0.005 of the optimum's R^2, which `make sweep` checks.
_YARDSTICK = Yardstick(spread_share=0.5, least_error=0.1)
# Up to so many rows, the whole kernel matrix is as quick as blocks of it.
_DIRECT_ROWS = 1024
# A tube of so many typical targets stands for any wider one.
_WIDEST_TUBE = 1e100


class TripleSpinSVR(RegressorMixin, _KernelMachine):
    """Support vector regression for many samples.

    Stands in for :class:`~sklearn.svm.SVR`. It minimises
    ``|w|^2 / 2 + C sum(max(|y - f(x)| - epsilon, 0))``, so a few wild targets do it little harm. It
    uses the exact kernel where that is cheap, and otherwise inducing points or random features.

    Read more in the :ref:`manual <kernel_machines>`.

    Parameters
    ----------
    C : float, default=1.0
        The inverse strength of the penalty. As in SVR, it is in the units of y.

    epsilon : float, default=0.1
        Errors up to this size, in the units of y, cost nothing.

    kernel : str or kernel object, default="rbf"
        As in :class:`TripleSpinKernelRidge`.

    gamma : float, array-like of shape (n_features,), "scale", "auto" or None, default="scale"
        The kernel's coefficient. ``"scale"`` counts each row with its sample weight. The rest
        is as in :class:`TripleSpinKernelRidge`.

    n_components : int, "auto" or None, default="auto"
        The number of random features, or None for the exact kernel at any size. ``"auto"``
        chooses between the exact kernel, inducing points and 32768 features, by their measured
        error and their cost.

    fit_intercept : bool, default=True
        Whether to fit an intercept, which is not penalised. Where a range of them is best, it is
        the middle one, as in SVR.

    tol : float, default=0.1
        The solver stops when its own error is this share of the model's training error, or
        less where y is mostly noise. The default aims at an R^2 within 0.005 of the optimum's.

    max_iter : int, default=-1
        The most passes over the data. SVR's -1 allows 1000.

    verbose : int, default=0
        If positive, print what the model is made of and why, and a line after each pass.

    degree : int, default=3
        The degree of ``"poly"``, a whole number. Other kernels ignore it.

    coef0 : float, default=0.0
        The constant of ``"poly"``, which refuses a negative one as not positive definite.
        Other kernels ignore it.

    shrinking : bool, default=True
        Accepted as in SVR. It does not change the optimum.

    cache_size : float, default=200
        Accepted as in SVR. No cache of the kernel is kept.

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

    coef_ : ndarray of shape (1, n_features)
        With ``kernel="linear"`` only. The predictions are ``X @ coef_[0] + intercept_``.

    support_ : ndarray of shape (n_support,)
        The numbers of the training rows that the model keeps. Only a model on the exact kernel has
        this and the next three.

    support_vectors_ : ndarray or sparse matrix of shape (n_support, n_features)
        Those rows.

    n_support_ : ndarray of shape (1,)
        How many they are.

    dual_coef_ : ndarray of shape (1, n_support)
        The predictions are ``dual_coef_[0] @ K(support_vectors_, X) + intercept_``.

    intercept_ : ndarray of shape (1,)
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

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_triplespin import TripleSpinSVR
    >>> X = np.linspace(0, 6, 100)[:, None]
    >>> y = np.sin(X[:, 0])
    >>> y[25] = 1000
    >>> TripleSpinSVR(C=10, epsilon=0.01).fit(X, y).predict([[np.pi / 2]]).round(1)
    array([1.])
    """

    def __init__(
        self,
        *,
        C: float = 1.0,
        epsilon: float = 0.1,
        kernel: Any = "rbf",
        gamma: Any = "scale",
        n_components: int | str | None = "auto",
        fit_intercept: bool = True,
        tol: float = 0.1,
        max_iter: int = -1,
        verbose: int = 0,
        degree: float = 3,
        coef0: float = 0.0,
        shrinking: bool = True,
        cache_size: float = 200,
        structure: str = "hadamard",
        block_rows: float | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.C = C
        self.epsilon = epsilon
        self.kernel = kernel
        self.gamma = gamma
        self.n_components = n_components
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.verbose = verbose
        self.degree = degree
        self.coef0 = coef0
        self.shrinking = shrinking
        self.cache_size = cache_size
        self.structure = structure
        self.block_rows = block_rows
        self.n_jobs = n_jobs
        self.random_state = random_state

    def _warn_of_unused_arguments(self) -> None:
        warn_of_unused_gamma(self.kernel, self.gamma, default="scale")
        warn_of_noise(self.kernel, "Leave it out, and lower C to allow for more noise.")

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model to dense, sparse or Dask rows X, and one number for each in y.

        An integer in ``sample_weight`` acts as that many copies of its row. Negative weights
        are refused.
        """
        with self._fitting():
            self._fit(X, y, sample_weight, Strategy())
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any, strategy: Strategy) -> MachineSolution:
        C, epsilon = (
            check_real(self.C, "C", 1e-100, ends="[]"),
            check_real(self.epsilon, "epsilon", 0),
        )
        has_intercept = check_bool(self.fit_intercept, "fit_intercept")
        rows, numbers = lazy.check_numeric(self, X, y)
        samples, ranges = lazy.open_numbers(self._clean(rows), numbers, sample_weight)
        if len(ranges.mean) > 1:
            raise ValueError(
                f"y should be a 1d array, but it has {len(ranges.mean)} columns. Wrap the "
                "regressor in MultiOutputRegressor, or use TripleSpinKernelRidge."
            )
        if samples.y.ndim == 2:
            column_or_1d(np.zeros((1, 1)), warn=True)  # SVR's warning, without reading a lazy y
        with np.errstate(all="ignore"), finite_results(self, samples.X):
            # The solvers see y in a unit of its own, so C and epsilon move to that.
            targets = robust_targets(samples, ranges, has_intercept)
            self._units = targets.units
            loss = Tube(min(epsilon / self._units[0], _WIDEST_TUBE))
            own = _LossSettings(loss, Intercept.FREE, _YARDSTICK, _DIRECT_ROWS)
            method = self._method(own, strategy)
            kernel = self._kernel(self.gamma, samples, column_names(X))
            self._warn_of_unused_arguments()
            return self._solve(method, samples, targets, kernel, self._units / C)

    @property
    def coef_(self) -> Array:
        """The weight of each feature, with ``kernel="linear"`` only."""
        return self._linear_coef() * self._units

    @property
    def dual_coef_(self) -> Array:
        """The weight of the kernel at each support vector, in an exact model."""
        return self._dual_coef() * self._units

    @property
    def n_support_(self) -> Array:
        """The number of support vectors, in an exact model."""
        return np.array([len(self._support_vectors("n_support_").places)])

    @lazy.by_chunk
    def predict(self, X: Any) -> Array:
        """Predict the target of each row of X."""
        self._check_fitted()
        return self._scores(X, self._units)[:, 0]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Compute the weighted R^2 of the predictions, on Dask input chunk by chunk."""
        r2 = lazy.r2 if is_dask(X) else r2_score
        return float(r2(y, self.predict(X), sample_weight=sample_weight))

    def _parse_state(self, state: State) -> State:
        parsed = super()._parse_state(state)
        require(len(parsed["_model"].coef) == 1, "'coef' has more than one target")
        read_array(state, "_units", (1,), np.float64)
        return parsed
