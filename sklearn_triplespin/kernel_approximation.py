"""Random features whose inner products approximate a kernel."""

import copy
import functools
import operator
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.gaussian_process.kernels import Kernel
from sklearn.utils import Tags, check_random_state

from . import kernels  # noqa: F401  (registers its kernels)
from ._dask.lazy import by_chunk, open_rows, reduce_rows
from ._features import (
    NAMED,
    Moments,
    Sampler,
    Term,
    absolute_deviation,
    decompose,
    per_feature,
    unsupported,
)
from ._structured import MAX_ROWS, STRUCTURES
from ._utils.arrays import float_type
from ._utils.base import VersionedEstimator
from ._utils.data import allocate, check_input, finite_results
from ._utils.parameters import check_choice, check_int, check_n_jobs
from ._utils.state import read, read_array, read_choice, read_float, read_int, require
from ._utils.typing import Array, Seed, State

__all__ = ["TripleSpinRandomFeatures"]


def _resolve(kernel: Any, gamma: Any) -> Any:
    if isinstance(kernel, str) and kernel in NAMED:
        return NAMED[kernel](gamma)
    if not isinstance(kernel, Kernel):
        raise unsupported(kernel)
    return kernel


def _read_terms(state: State) -> list[Term]:
    n_features = read_int(state, "n_features_in_", 1)
    terms = [Term.from_state(term, n_features) for term in read(state, "_terms", list)]
    require(
        sum(term.width for term in terms) == read_int(state, "n_components_", 1),
        "'n_components_' does not match the matrix",
    )
    return terms


class TripleSpinRandomFeatures(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, VersionedEstimator
):
    """Approximate a kernel's feature map with a structured random matrix.

    Stands in for :class:`~sklearn.kernel_approximation.RBFSampler`. A row takes
    O(n_components log n_features) time, and the model O(n_components) memory.

    Read more in the :ref:`manual <features>`.

    Parameters
    ----------
    kernel : str or kernel object, default="rbf"
        With r the distance between two rows:

        - ``"rbf"``: ``exp(-gamma * r**2)``;
        - ``"exponential"``: ``exp(-gamma * r)``;
        - ``"laplacian"``: the same with the Manhattan distance;
        - ``"angular"``: ``1 - 2 * angle / pi``;
        - ``"arccos"``: the arc-cosine kernel of degree 1;
        - a Gaussian-process kernel: see :ref:`kernels`.

    gamma : float, array-like of shape (n_features,), "scale", "auto" or None, default=1.0
        The coefficient of the first three kernels, at least 0; the others ignore it.
        ``"auto"`` and None are ``1 / n_features``. ``"scale"`` frees the kernel from
        the unit of X. It is 1 for constant X, and otherwise:

        - for ``"rbf"``, ``1 / (n_features * X.var())``;
        - for ``"exponential"``, the square root of that;
        - for ``"laplacian"``, ``1 / (n_features * abs(X - X.mean()).mean())``.

    n_components : int, default=100
        The number of output columns.

    structure : str, default="hadamard"
        The family of the matrix: ``"hadamard"``, ``"hadamard_gaussian"``,
        ``"circulant"``, ``"skew_circulant"``, ``"toeplitz"``, ``"hankel"``, or the
        dense ``"gaussian"``. See :ref:`structures`.

    block_rows : int, float or None, default=None
        The rows kept of each independent block: a count, a fraction in (0, 1], or
        None for all. 1 makes all rows independent.

    n_jobs : int or None, default=None
        The number of threads. None follows the current limit of NumPy's BLAS, and
        -1 means all processors.

    random_state : int, RandomState instance or None, default=None
        Seeds the matrix. One seed gives one matrix on any machine and back end.

    Attributes
    ----------
    kernel_ : str or kernel object
        A copy of ``kernel`` as it was fitted.

    gamma_ : float or ndarray of shape (n_features,)
        The value of ``gamma`` in use.

    n_components_ : int
        The number of output columns.

    n_features_in_ : int
        The number of features seen in :meth:`fit`.

    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string column names.

    format_version_ : int
        The version of the stored state.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_triplespin import TripleSpinRandomFeatures
    >>> X = np.array([[0.0, 0.0], [1.0, 0.0]])
    >>> features = TripleSpinRandomFeatures(n_components=20000, random_state=0)
    >>> Z = features.fit_transform(X)
    >>> bool(abs(Z[0] @ Z[1] - np.exp(-1)) < 0.01)
    True
    """

    _finite_state = ("_terms", "gamma_")

    def __init__(
        self,
        *,
        kernel: Any = "rbf",
        gamma: Any = 1.0,
        n_components: int = 100,
        structure: str = "hadamard",
        block_rows: float | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.kernel = kernel
        self.gamma = gamma
        self.n_components = n_components
        self.structure = structure
        self.block_rows = block_rows
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Draw the random frequencies.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Only its width is used, and its spread under ``gamma="scale"``.

        y : None
            Ignored.

        Returns
        -------
        self : object
            The fitted transformer.
        """
        width = check_int(self.n_components, "n_components", 1, MAX_ROWS)
        structure = check_choice(self.structure, "structure", STRUCTURES)
        check_n_jobs(self.n_jobs)
        rng = check_random_state(self.random_state)
        with self._fitting():
            X = open_rows(self, X)
            n_features = X.shape[1]
            self.gamma_ = self._fit_gamma(X)
            components = decompose(_resolve(self.kernel, self.gamma_), n_features)
            terms = Sampler(structure, self.block_rows, n_features, rng).terms(components, width)
            self._terms = [term.to_state() for term in terms]
            self.kernel_, self.n_components_ = copy.deepcopy(self.kernel), width
        return self

    def _fit_gamma(self, X: Any) -> Any:
        n_features = X.shape[1]
        if isinstance(self.gamma, str) and self.gamma == "scale":
            return self._scale_gamma(X)
        if self.gamma is None or (isinstance(self.gamma, str) and self.gamma == "auto"):
            return 1 / n_features
        gamma = per_feature(self.gamma, "gamma, unless 'scale', 'auto' or None,", n_features, 0)
        return gamma if gamma.ndim else float(gamma)

    def _scale_gamma(self, X: Any) -> float:
        """1 over a typical distance from the mean, as the kernel measures distance."""
        moments = reduce_rows(self, X, Moments.of, Moments.merge)
        gamma = moments.gamma(X.shape[1])
        if self.kernel == "exponential":
            return gamma**0.5
        if self.kernel == "laplacian" and moments.varies:
            # The standard deviation would far overstate Manhattan distances of sparse rows.
            deviation = functools.partial(absolute_deviation, centre=moments.mean)
            return moments.size / X.shape[1] / reduce_rows(self, X, deviation, operator.add)
        return gamma

    @by_chunk
    def transform(self, X: Any) -> Array:
        """Map X to the random features.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The data.

        Returns
        -------
        Z : ndarray of shape (n_samples, n_components)
            float32 for float32 input, and float64 otherwise.
        """
        self._check_fitted()
        terms, n_jobs = _read_terms(self.__dict__), check_n_jobs(self.n_jobs)
        X = check_input(self, X, reset=False, finite=False)
        Z = allocate(X.shape[0], self.n_components_, float_type(X))
        first = 0
        with finite_results(self, X):
            for term in terms:
                term.write(X, Z[:, first : first + term.width], n_jobs)
                first += term.width
        return Z

    def exact_kernel(self, X: Any, Y: Any = None) -> Array:
        """Compute the Gram matrix that ``transform(X) @ transform(Y).T`` estimates.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples_X, n_features)
            The data.

        Y : {array-like, sparse matrix} of shape (n_samples_Y, n_features), default=None
            None means X.

        Returns
        -------
        K : float64 ndarray of shape (n_samples_X, n_samples_Y)
            Without the noise of a ``WhiteKernel``.
        """
        self._check_fitted()
        kernel = _resolve(self.kernel_, self.gamma_)

        def checked(Z: Any) -> Any:
            Z = check_input(self, Z, reset=False).astype(np.float64)
            return Z.toarray() if sp.issparse(Z) and isinstance(kernel, Kernel) else Z

        X = checked(X)
        with np.errstate(all="ignore"):
            K = kernel(X, X if Y is None else checked(Y))
        if not np.isfinite(K).all():
            raise ValueError(
                f"{kernel!r} overflows on this data. Scale X down; scikit-learn's Matern "
                "also overflows for nu above about 15, where nu=np.inf is close."
            )
        return K

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _parse_state(self, state: State) -> None:
        _read_terms(state)
        if not isinstance(state.get("kernel_"), Kernel):
            read_choice(state, "kernel_", NAMED)
        if isinstance(state.get("gamma_"), np.ndarray):
            read_array(state, "gamma_", (state["n_features_in_"],), np.float64)
        else:
            read_float(state, "gamma_", 0)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
