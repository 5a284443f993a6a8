"""A Gaussian process that learns its own kernel, on any number of rows."""

import copy
from functools import reduce
from operator import add
from typing import Any, Self

import numpy as np
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Kernel, WhiteKernel
from sklearn.metrics import r2_score
from sklearn.utils import Tags, check_array, check_random_state

from ._dask import lazy
from ._data.samples import ArraySamples
from ._features import Sampler
from ._gaussian_process.conditioning import MOST_EXACT_ROWS
from ._gaussian_process.fit import ProcessFit, ProcessFitter
from ._gaussian_process.likelihood import Search
from ._gaussian_process.machine import Machine
from ._gaussian_process.parameters import LearntKernel
from ._gaussian_process.prior import Prior, check_noise
from ._gaussian_process.process import Process
from ._gaussian_process.sampling import draw_errors, draw_prior, draws_jointly, joint_draws
from ._gaussian_process.training import TRAINING_NAMES, TrainingRows, read_training_rows
from ._kernel_machines.task import warn_unless_solved
from ._kernels.arguments import column_names, definite_kernel
from ._kernels.maps import Warp
from ._structured import MAX_ROWS, STRUCTURES, block_size, resolve_block_rows
from ._utils.arrays import check_output_size, is_dask, require_no_overflow, without_lone_column
from ._utils.base import VersionedEstimator
from ._utils.n_jobs import thread_count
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
from ._utils.state import StateError, read, read_array, read_choice, read_int, require
from ._utils.typing import Array, Data, Seed, State
from ._utils.validation import check_input, check_matrix, clean_rows, finite_results, refuse_dask
from .kernels import Mahalanobis, Warped

__all__ = ["TripleSpinGaussianProcessRegressor"]

# GaussianProcessRegressor's alpha, which is there for rounding and stands for no noise.
_DEFAULT_ALPHA = 1e-10
_LBFGS = "fmin_l_bfgs_b"
# The most rows of a covariance, which then takes 8 GiB.
_MOST_COVARIANCE_ROWS = 2**15
# The model holds a few numbers for each feature.
_MOST_FEATURES = 2**26
# A learnt kernel's numbers may be learnt again within this factor.
_BOUNDS_FACTOR = 1e5
# The deviation of y must be within this factor of 1, for its variance to be a number.
_WIDEST_DEVIATION = 1e140


def kernel_object(learnt: LearntKernel, variance: float, has_noise: bool = True) -> Kernel:
    """In the units of X, for a target with this variance."""

    def bounded(kind: type, value: float) -> Kernel:
        return kind(value, (value / _BOUNDS_FACTOR, value * _BOUNDS_FACTOR))

    kernel = reduce(add, (bounded(ConstantKernel, variance * w) * k for w, k in learnt.terms))
    for row_map in reversed(learnt.maps):
        kernel = (Warped if isinstance(row_map, Warp) else Mahalanobis)(
            kernel, **copy.deepcopy(row_map.to_state())
        )
    if has_noise and learnt.constant:
        kernel += bounded(ConstantKernel, variance * learnt.constant)
    return kernel + bounded(WhiteKernel, variance * learnt.noise) if has_noise else kernel


class _BothSpreadsError(ValueError, RuntimeError):
    """GaussianProcessRegressor raises the second."""


class _NoTrainingRowsError(ValueError, AttributeError):
    """The second is for ``hasattr``."""


def _without_lone_target(values: Array) -> Array:
    return values[..., 0] if values.shape[-1] == 1 else values


def _check_width(n_features: int) -> None:
    if n_features > _MOST_FEATURES:
        raise ValueError(
            f"n_features={n_features} is above the limit of {_MOST_FEATURES}. Drop the empty "
            "columns, or hash to fewer."
        )


def _check_covariance_size(n_rows: int, n_targets: int) -> None:
    if n_rows**2 * n_targets > _MOST_COVARIANCE_ROWS**2:
        raise ValueError(
            f"The covariance of {n_rows} rows is above the limit of 8 GiB. Pass fewer rows, or "
            "use return_std."
        )


class TripleSpinGaussianProcessRegressor(MultiOutputMixin, RegressorMixin, VersionedEstimator):
    """Gaussian process regression that needs no tuning, from ten rows to millions.

    Stands in for :class:`~sklearn.gaussian_process.GaussianProcessRegressor`. Without a kernel it
    learns one, from X and y in any units. It then also caps extreme targets that X does not
    explain, and calibrates its deviations on held-out rows.

    Read more in the :ref:`manual <gaussian_process>`.

    Parameters
    ----------
    kernel : kernel object or None, default=None
        None learns a warp of each feature, a linear map of them all, the smoothness and the
        noise. A given kernel has its free parameters learnt, within their bounds.

    n_neighbors : int, "auto" or None, default="auto"
        The number of nearest rows on which each prediction is conditioned, or None for all rows.
        ``"auto"`` takes all of up to 2000. On more, held-out rows choose between the nearest rows,
        all rows, and a blend of both. On Dask it takes all rows.

    n_components : int, "auto" or None, default="auto"
        How the mean is made of all rows, as in :class:`TripleSpinKernelRidge`: from so many random
        features, from the exact kernel for None, or by a choice that includes inducing points.
        Unless this is ``"auto"``, an int in ``n_neighbors`` gives a blend.

    alpha : float or array-like of shape (n_samples,), default=1e-10
        A variance that is added to the training rows alone. With ``kernel=None`` it is in the
        squared unit of y, and the default stands for 0.

    optimizer : "fmin_l_bfgs_b", callable or None, default="fmin_l_bfgs_b"
        Learns a given kernel, as in GaussianProcessRegressor. None learns nothing, and with
        ``kernel=None`` takes that class's ``ConstantKernel() * RBF()``.

    n_restarts_optimizer : int, default=0
        The number of further starts, at random within a given kernel's bounds.

    normalize_y : bool, default=False
        Whether a given kernel describes y after that is centred and scaled. With ``kernel=None``
        the unit of y never matters.

    copy_X_train : bool, default=True
        Accepted as in GaussianProcessRegressor. The model always keeps rows of its own.

    n_targets : int or None, default=None
        The number of targets, for predictions from the prior before :meth:`fit`.

    structure : str, default="hadamard"
        The family of the matrix behind the random features of :meth:`sample_y` and of
        ``n_components``. See :ref:`structures`.

    block_rows : int, float or None, default=None
        The rows kept of each independent block: a count, a fraction, or None for all.

    n_jobs : int or None, default=None
        The number of threads. None follows the limit of NumPy's BLAS.

    verbose : int, default=0
        If positive, show the progress of learning, and say what the model is made of.

    random_state : int, RandomState instance or None, default=None
        Seeds the rows that are learnt from and held out, and the optimizer's restarts.

    Attributes
    ----------
    kernel_ : kernel object
        What was learnt. With ``kernel=None`` it is in the units of X and of the centred y, and its
        last term is the noise, a ``WhiteKernel``. Several targets share it, each up to a factor.

    feature_importances_ : ndarray of shape (n_features,)
        How far each feature typically moves a row, in length scales. They add up to 1.

    n_neighbors_ : int or None
        The number of nearest rows in a prediction's mean, or None if that rests on all rows.

    X_train_, y_train_ : array
        The rows, and the targets as ``kernel_`` describes them. Only for up to 8192 rows.

    L_, alpha_ : ndarray
        The Cholesky factor of ``kernel_`` among those rows, and the dual coefficients of the exact
        mean. Only for up to 8192 rows, and computed on each use.

    log_marginal_likelihood_value_ : float
        That of ``kernel_``. Only for up to 8192 rows.

    n_features_in_ : int
        The number of features seen in :meth:`fit`.

    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string column names.

    format_version_ : int
        The version of the stored state.

    Examples
    --------
    >>> from sklearn.datasets import make_friedman1
    >>> from sklearn_triplespin import TripleSpinGaussianProcessRegressor
    >>> X, y = make_friedman1(1000, noise=1, random_state=0)
    >>> model = TripleSpinGaussianProcessRegressor(random_state=0).fit(X[:500], y[:500])
    >>> mean, deviation = model.predict(X[500:], return_std=True)
    >>> print(f"{deviation.mean():.0f}")
    1
    >>> sorted(model.feature_importances_.argsort()[5:].tolist())
    [0, 1, 2, 3, 4]
    """

    _finite_state = ("feature_importances_", "y_train_", "_alpha")
    _typed_state = ("_process",)
    _process: Process

    def __init__(
        self,
        kernel: Any = None,
        *,
        n_neighbors: int | str | None = "auto",
        n_components: int | str | None = "auto",
        alpha: Any = _DEFAULT_ALPHA,
        optimizer: Any = _LBFGS,
        n_restarts_optimizer: int = 0,
        normalize_y: bool = False,
        copy_X_train: bool = True,
        n_targets: int | None = None,
        structure: str = "hadamard",
        block_rows: float | None = None,
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Seed = None,
    ) -> None:
        self.kernel = kernel
        self.n_neighbors = n_neighbors
        self.n_components = n_components
        self.alpha = alpha
        self.optimizer = optimizer
        self.n_restarts_optimizer = n_restarts_optimizer
        self.normalize_y = normalize_y
        self.copy_X_train = copy_X_train
        self.n_targets = n_targets
        self.structure = structure
        self.block_rows = block_rows
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state

    def _search(self) -> Search:
        optimizer = self.optimizer
        if not (optimizer is None or callable(optimizer)):
            check_choice(optimizer, "optimizer, unless None or a function,", [_LBFGS])
        search = Search(
            optimizer=optimizer if callable(optimizer) else None,
            n_restarts=check_int(self.n_restarts_optimizer, "n_restarts_optimizer", 0),
            rng=check_random_state(self.random_state),
            n_jobs=thread_count(check_n_jobs(self.n_jobs)),  # before any limit on BLAS
            verbose=check_verbose(self.verbose),
        )
        if self._learns_all and (search.optimizer or search.n_restarts):
            warn(
                "optimizer and n_restarts_optimizer are ignored, as they serve a given kernel. "
                "Leave them out, or give a kernel."
            )
            return search._replace(optimizer=None, n_restarts=0)
        return search

    @property
    def _learns_all(self) -> bool:
        return self.kernel is None and self.optimizer is not None

    def _sampler(self, n_features: int, rng: np.random.RandomState) -> Sampler:
        structure = check_choice(self.structure, "structure", STRUCTURES)
        resolve_block_rows(self.block_rows, block_size(n_features))
        return Sampler(structure, self.block_rows, n_features, rng)

    def _machine(self, search: Search, is_chunked: bool) -> Machine:
        width = check_size_choice(self.n_components, "n_components", MAX_ROWS)
        if is_chunked and width is None:
            raise ValueError(
                "n_components=None needs all rows in memory. On Dask use 'auto' or an int, or "
                "call compute() first."
            )
        sampler = self._sampler(self.n_features_in_, search.rng)
        self._structure, self._block_rows = sampler.structure, sampler.block_rows
        return Machine(width, sampler, check_n_jobs(self.n_jobs), search.verbose)

    def _variances(self, n_rows: float) -> Array | float:
        """``alpha``, checked. The number of rows may be unknown, and then NaN."""
        refuse_dask(self.alpha)
        if np.ndim(self.alpha) == 0:
            alpha = check_real(np.asarray(self.alpha).tolist(), "alpha", 0)
            return 0.0 if self._learns_all and alpha == _DEFAULT_ALPHA else alpha
        alpha = check_array(self.alpha, ensure_2d=False, dtype=np.float64, input_name="alpha")
        if alpha.ndim > 1 or alpha.min() < 0 or not (len(alpha) in (1, n_rows) or np.isnan(n_rows)):
            raise ValueError(
                f"alpha must be a number of 0 or more, or one for each of the {n_rows} samples."
            )
        return float(alpha[0]) if len(alpha) == 1 else alpha

    def _check_targets(self, sample: ArraySamples) -> None:
        y = sample.y.reshape(sample.n_rows, -1)
        seen = y.shape[1]
        if self.n_targets is not None and check_int(self.n_targets, "n_targets", 1) != seen:
            raise ValueError(
                "The number of targets seen in `y` is different from the parameter `n_targets`. "
                f"Got {seen} != {self.n_targets}."
            )
        sizes = np.abs(y).max(axis=0)
        is_small = self._learns_all and ((sizes > 0) & (sizes <= 1 / _WIDEST_DEVIATION)).any()
        if is_small or sizes.max() >= _WIDEST_DEVIATION:
            raise ValueError(
                f"y must be within a factor of {_WIDEST_DEVIATION} of 1, or its variance is too "
                "large or too small for float64. Scale it."
            )
        spread = np.ptp(y, axis=0).max() or 1
        if self._learns_all and sample.weights.max() ** 0.5 > _WIDEST_DEVIATION * spread:
            raise ValueError("alpha over the variance of y is too large for float64. Lower alpha.")

    def fit(self, X: Any, y: Any) -> Self:
        """Learn the kernel from dense, sparse or Dask rows X, and condition the process on them.

        y has one column or several.
        """
        n_neighbors = check_size_choice(self.n_neighbors, "n_neighbors", MOST_EXACT_ROWS)
        if is_dask(X) and isinstance(n_neighbors, int):
            raise ValueError(
                f"n_neighbors={n_neighbors} needs all rows in memory. On Dask use 'auto' or None, "
                "or call compute() first."
            )
        normalizes = check_bool(self.normalize_y, "normalize_y")
        check_bool(self.copy_X_train, "copy_X_train")
        search = self._search()
        with self._fitting():
            rows, numbers = lazy.check_numeric(self, X, y)
            _check_width(self.n_features_in_)
            machine = self._machine(search, is_dask(X))
            kernel = None if self._learns_all else self._given_kernel(X, self.n_features_in_)
            rows = rows if is_dask(rows) else clean_rows(self, rows)
            samples, _ = lazy.open_numbers(rows, numbers, self._variances(rows.shape[0]))
            fitter = ProcessFitter(samples, n_neighbors, search, machine)
            self._check_targets(fitter.sample)
            with np.errstate(all="ignore"), finite_results(self, rows):
                if kernel is None:
                    found = fitter.learn()
                else:
                    found = fitter.fit_given(kernel, normalizes, self.optimizer is not None)
                self._keep(found, kernel, fitter.sample, samples.n_rows)
            self._warn_of_failures(found)
        return self

    def _given_kernel(self, X: Any, n_features: int) -> Kernel:
        """A checked copy, or GaussianProcessRegressor's default."""
        kernel = ConstantKernel() * RBF() if self.kernel is None else self.kernel
        if not isinstance(kernel, Kernel):
            raise ValueError(
                "kernel must be None or a kernel object, such as RBF() of "
                f"sklearn.gaussian_process.kernels; got {kernel!r}."
            )
        check_noise(kernel)
        parsed = definite_kernel(kernel, n_features, column_names(X))
        if isinstance(self.n_components, int | np.integer):
            parsed.require_features()
        return parsed.kernel

    def _keep(self, found: ProcessFit, kernel: Any, sample: ArraySamples, n_rows: int) -> None:
        process, unit = found.process, 1.0
        if found.learnt:
            kernel = kernel_object(found.learnt, process.units.variance)
            unit = process.units.variance**0.5
            self.feature_importances_ = found.learnt.importances
        else:
            self.feature_importances_ = process.prior.importances(sample.preview())
        self._process, self.kernel_ = process, copy.deepcopy(kernel)
        self.n_neighbors_ = process.n_neighbors
        for name in TRAINING_NAMES:
            self.__dict__.pop(name, None)
        if sample.n_rows == n_rows <= MOST_EXACT_ROWS:
            self.X_train_, self._alpha = sample.X.copy(), sample.weights
            self.y_train_ = unit * process.units.standard(sample.y).reshape(sample.y.shape)

    def _warn_of_failures(self, found: ProcessFit) -> None:
        if found.global_fit:
            remedy = "Raise alpha, or condition on neighbours with n_neighbors."
            warn_unless_solved(found.global_fit.solution, found.global_fit.task, remedy)
        if not found.optimum:
            return
        if found.optimum.failure:
            warn(
                f"The optimizer did not converge ({found.optimum.failure}). Scale the data, raise "
                "alpha, or use kernel=None.",
                ConvergenceWarning,
            )
        free = [p for p in self.kernel_.hyperparameters if not p.fixed]
        names = np.repeat([p.name for p in free], [p.n_elements for p in free])
        at_bound = np.isclose(self.kernel_.bounds, self.kernel_.theta[:, None]).any(axis=1)
        if at_bound.any():
            warn(
                f"The best {', '.join(dict.fromkeys(names[at_bound]))} is close to a bound. Wider "
                "bounds may give a better value.",
                ConvergenceWarning,
            )

    def _unfitted(self, X: Any) -> tuple[Data, Prior, int]:
        """The checked rows, the prior, and the number of its targets."""
        rows = check_matrix(X)
        _check_width(rows.shape[1])
        n_targets = 1 if self.n_targets is None else check_int(self.n_targets, "n_targets", 1)
        check_output_size(rows.shape[0], n_targets, "n_targets")
        return rows, Prior.on(rows, self._given_kernel(X, rows.shape[1])), n_targets

    def _from_prior(self, X: Any, return_std: bool, return_cov: bool) -> Any:
        """With a last axis for the targets."""
        X, prior, n_targets = self._unfitted(X)
        mean, ones = np.zeros((X.shape[0], n_targets)), np.ones(n_targets)
        with np.errstate(all="ignore"), finite_results(self, X):
            if return_cov:
                _check_covariance_size(*mean.shape)
                return mean, prior.covariance(X, check_n_jobs(self.n_jobs))[..., None] * ones
            return (mean, np.sqrt(prior.variance(X))[:, None] * ones) if return_std else (mean,)

    def _checked(self, X: Any) -> Data:
        return clean_rows(self, check_input(self, X, reset=False, finite=False))

    def _from_posterior(self, X: Any, return_std: bool, return_cov: bool) -> tuple[Array, ...]:
        """The same, once fitted."""
        X, n_jobs, process = self._checked(X), check_n_jobs(self.n_jobs), self._process
        origins, scales = process.units
        check_output_size(X.shape[0], len(scales), "The number of targets")
        if return_cov:
            _check_covariance_size(X.shape[0], len(scales))
        with np.errstate(all="ignore"), finite_results(self, X):
            if not (return_std or return_cov):
                return (require_no_overflow(origins + scales * process.mean(X, n_jobs)),)
            prediction = process.predict(X, n_jobs)
            mean = origins + scales * prediction.mean
            if return_std:
                return mean, scales * prediction.deviation
            return mean, scales**2 * process.covariance(X, prediction, n_jobs)

    @lazy.by_chunk
    def _means(self, X: Any) -> Array:
        return _without_lone_target(*self._from_posterior(X, False, False))

    @lazy.by_chunk
    def _means_and_deviations(self, X: Any) -> Array:
        """Side by side."""
        return np.hstack(self._from_posterior(X, True, False))

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """Predict the mean at each row of X, and if asked its deviation or the covariance.

        Both include the noise of ``kernel_``. All are float64, and have a last axis for the
        targets if there are several. Before :meth:`fit` they are those of the prior. On Dask the
        mean and the deviation are lazy.
        """
        if return_std and return_cov:
            raise _BothSpreadsError("At most one of return_std or return_cov can be requested.")
        if is_dask(X) and not return_cov:
            if not return_std:
                return self._means(X)
            both = self._means_and_deviations(X)
            results: tuple[Any, ...] = both[:, : both.shape[1] // 2], both[:, both.shape[1] // 2 :]
        else:
            source = self._from_posterior if hasattr(self, "_process") else self._from_prior
            results = source(X, return_std, return_cov)
        results = tuple(map(_without_lone_target, results))
        return results if len(results) > 1 else results[0]

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Seed = 0) -> Array:
        """Draw from the process at the rows of X, with its noise.

        The result has the shape (n_rows, n_samples), or (n_rows, n_targets, n_samples) for several
        targets. On many rows, the draws are made of structured features, in linear time.
        """
        count, rng = check_int(n_samples, "n_samples", 1), check_random_state(random_state)
        draw = self._draw_posterior if hasattr(self, "_process") else self._draw_prior
        draws = draw(X, count, rng)
        return without_lone_column(draws)

    def _draw_prior(self, X: Any, count: int, rng: np.random.RandomState) -> Array:
        rows, prior, n_targets = self._unfitted(X)
        (n_rows, n_features), n_jobs = rows.shape, check_n_jobs(self.n_jobs)
        check_output_size(n_rows, count * n_targets, "n_samples")
        if draws_jointly(prior, None, n_rows):
            return joint_draws(self._from_prior(X, False, True), count, rng)
        sampler = self._sampler(n_features, rng)
        with np.errstate(all="ignore"), finite_results(self, rows):
            draws = draw_prior(prior, rows, n_targets * count, sampler, n_jobs)
        return draws.reshape(n_rows, n_targets, count)

    def _draw_posterior(self, X: Any, count: int, rng: np.random.RandomState) -> Array:
        rows, process, n_jobs = self._checked(X), self._process, check_n_jobs(self.n_jobs)
        origins, scales = process.units
        check_output_size(rows.shape[0], count * len(scales), "n_samples")
        if draws_jointly(process.prior, process.posterior, rows.shape[0]):
            return joint_draws(self._from_posterior(X, False, True), count, rng)
        sampler = Sampler(self._structure, self._block_rows, self.n_features_in_, rng)
        with np.errstate(all="ignore"), finite_results(self, rows):
            prediction = process.predict(rows, n_jobs)
            errors = draw_errors(process, rows, prediction, count, sampler, n_jobs)
        return origins[:, None] + scales[:, None] * (prediction.mean[..., None] + errors)

    def _training_rows(self) -> TrainingRows:
        self._check_fitted()
        if not hasattr(self, "X_train_"):
            raise _NoTrainingRowsError(
                f"The exact likelihood and factor are computed for up to {MOST_EXACT_ROWS} rows. "
                "Fit a sample of them with kernel=model.kernel_ and optimizer=None."
            )
        return TrainingRows(self.X_train_, self.y_train_, self._alpha)

    def log_marginal_likelihood(
        self, theta: Any = None, eval_gradient: bool = False, clone_kernel: bool = True
    ) -> Any:
        """Compute it exactly for ``kernel_``, or for that with another ``theta``, and if asked
        its gradient. It needs a model of up to 8192 rows. ``kernel_`` is never changed."""
        rows = self._training_rows()
        if theta is None and eval_gradient:
            raise ValueError("The gradient can only be evaluated for theta other than None.")
        if theta is not None and np.shape(theta) != (self.kernel_.n_dims,):
            raise ValueError(f"theta must have the {self.kernel_.n_dims} entries of kernel_.theta.")
        kernel = self.kernel_ if theta is None else self.kernel_.clone_with_theta(theta)
        found = rows.log_likelihood(kernel, eval_gradient)
        return found if eval_gradient else found[0]

    @property
    def log_marginal_likelihood_value_(self) -> float:
        """That of ``kernel_``, which is computed on each use."""
        return float(self.log_marginal_likelihood())

    @property
    def L_(self) -> Array:
        """The lower Cholesky factor of ``kernel_(X_train_)`` plus ``alpha``."""
        return np.tril(self._training_rows().factor(self.kernel_).lower)

    @property
    def alpha_(self) -> Array:
        """The dual coefficients of the exact mean of ``y_train_``."""
        return self._training_rows().factor(self.kernel_).solve(self.y_train_.T).T

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Compute the weighted R^2 of the predictions, on Dask input chunk by chunk."""
        r2 = lazy.r2 if is_dask(X) else r2_score
        return float(r2(y, self.predict(X), sample_weight=sample_weight))

    def _parse_state(self, state: State) -> State:
        n_features = read_int(state, "n_features_in_", 1)
        process = Process.from_state(read(state, "_process", dict), n_features)
        read(state, "kernel_", Kernel)
        read_choice(state, "_structure", STRUCTURES)
        try:
            resolve_block_rows(read(state, "_block_rows", object), block_size(n_features))
        except ValueError:
            raise StateError("'_block_rows' does not fit the features") from None
        read_array(state, "feature_importances_", (n_features,), np.float64)
        matches = read(state, "n_neighbors_", object) == process.n_neighbors
        require(matches, "'n_neighbors_' does not match the model")
        n_targets = len(process.units.scales)
        return {"_process": process} | read_training_rows(state, n_features, n_targets)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.requires_fit = False
        return tags
