"""Linear maps to fewer dimensions that nearly keep distances."""

import math
import warnings
from typing import Any, Self

import numpy as np
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator
from sklearn.exceptions import DataDimensionalityWarning
from sklearn.random_projection import johnson_lindenstrauss_min_dim
from sklearn.utils import check_random_state

from ._dask.lazy import by_chunk, count_rows, open_rows
from ._factorized.distributions import BOUNDED, DISTRIBUTIONS, base_width
from ._factorized.matrix import MAX_ORDER, MIN_DENSITY, FactorizedMatrix
from ._factorized.operator import MatrixOperator, ScaledMatrix
from ._sensing.matrix import Matrix
from ._structured import (
    MAX_ROWS,
    STRUCTURES,
    StructuredMatrix,
    apply_pinv,
    block_size,
    dense_pinv,
    nondegenerate,
    resolve_block_rows,
)
from ._utils.arrays import allocate, check_output_size, float_type, require_no_overflow
from ._utils.base import BriefDisplayMixin, FloatTransformer
from ._utils.parameters import check_bool, check_choice, check_int, check_n_jobs, check_real
from ._utils.state import read, read_array, read_choice, read_float, require_shape
from ._utils.typing import Array, Seed, State
from ._utils.validation import check_input, check_transformed, finite_results

__all__ = ["FactorizedProjection", "MatrixOperator", "TripleSpinProjection"]

_MAX_DENSE_ENTRIES = 2**32
_MAX_INDEPENDENCE = 2**16
_DEFAULT_WIDTH = 100
_MAX_OPERATOR_ENTRIES = 2**28
# The most columns of R, and of their products, whose positions fit 64 bits.
_MAX_COLUMNS, _MAX_PRODUCTS = 2**36, 2**48


class _TooLargeError(ValueError, AttributeError):
    """Also an AttributeError, so that ``hasattr`` answers."""


def _automatic_width(n_samples: int, n_features: int, eps: float) -> int:
    """The Johnson-Lindenstrauss width, or an error that names an eps that works."""
    if n_samples < 2:
        raise ValueError(
            f"n_components='auto' needs at least 2 samples; got n_samples={n_samples}. "
            "Give n_components as an int."
        )

    def shortfall(e: float) -> float:
        """Positive if the Johnson-Lindenstrauss bound at e needs more than all the features."""
        return 4 * math.log(n_samples) - (n_features + 1) * (e**2 / 2 - e**3 / 3)

    if shortfall(eps) < 0:
        return int(johnson_lindenstrauss_min_dim(n_samples, eps=eps))
    remedy = "No eps below 1 is large enough: give n_components as an int."
    if shortfall(0.999) < 0:
        enough = math.floor(brentq(shortfall, eps, 0.999) * 1000 + 1) / 1000
        remedy = f"Use eps={enough} or more, or give n_components as an int."
    raise ValueError(
        f"eps={eps} and n_samples={n_samples} lead to a target dimension which is "
        f"larger than the original space with n_features={n_features}. {remedy}"
    )


def _check_dense_size(matrix: StructuredMatrix, name: str, remedy: str) -> None:
    if matrix.n_rows * matrix.n_features > _MAX_DENSE_ENTRIES:
        raise _TooLargeError(
            f"{name} needs a dense array of n_components={matrix.n_rows} by "
            f"{matrix.n_features} features, above the limit of {_MAX_DENSE_ENTRIES} "
            f"entries. {remedy}"
        )


class TripleSpinProjection(FloatTransformer):
    """Reduce dimensions with a structured random matrix.

    Stands in for :class:`~sklearn.random_projection.GaussianRandomProjection`: the
    entries have variance ``1 / n_components``. A row takes
    O(n_features log n_features) time, and the model three bits a feature.

    Read more in the :ref:`manual <projection>`.

    Parameters
    ----------
    n_components : int or "auto", default="auto"
        The number of output columns. ``"auto"`` takes it from the number of samples
        and ``eps``, by the Johnson-Lindenstrauss lemma.

    eps : float, default=0.1
        The distortion of squared distances that ``"auto"`` allows, in (0, 1).

    compute_inverse_components : bool, default=False
        Whether :meth:`fit` stores the dense pseudo-inverse. Without it,
        :meth:`inverse_transform` factorises the matrix on each call.

    structure : str, default="hadamard"
        The family of the matrix: ``"hadamard"``, ``"hadamard_gaussian"``,
        ``"circulant"``, ``"skew_circulant"``, ``"toeplitz"``, ``"hankel"``, or the
        dense ``"gaussian"``. See :ref:`structures`.

    block_rows : int, float or None, default=None
        The rows kept of each independent block: a count, a fraction in (0, 1], or
        None for all. 1 makes all rows independent.

    n_jobs : int or None, default=None
        The number of threads. None follows the limit of NumPy's BLAS; -1 means all processors.

    random_state : int, RandomState instance or None, default=None
        Seeds the matrix. One seed gives one matrix on any machine and back end.

    Attributes
    ----------
    n_components_ : int
        The number of output columns.

    inverse_components_ : ndarray of shape (n_features, n_components)
        The pseudo-inverse of ``components_``, under ``compute_inverse_components``.

    n_features_in_ : int
        The number of features seen in :meth:`fit`.

    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string column names.

    format_version_ : int
        The version of the stored state.

    References
    ----------
    Choromanski et al., "TripleSpin - a generic compact paradigm for fast machine
    learning computations", 2016.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_triplespin import TripleSpinProjection
    >>> X = np.random.RandomState(0).rand(25, 3000)
    >>> TripleSpinProjection(random_state=0).fit_transform(X).shape
    (25, 2759)
    """

    _finite_state = ("_matrix", "inverse_components_")
    _typed_state = ("_matrix",)

    def __init__(
        self,
        n_components: int | str = "auto",
        *,
        eps: float = 0.1,
        compute_inverse_components: bool = False,
        structure: str = "hadamard",
        block_rows: float | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.eps = eps
        self.compute_inverse_components = compute_inverse_components
        self.structure = structure
        self.block_rows = block_rows
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Draw the matrix for the shape and float type of X, and return self. y is ignored."""
        eps = check_real(self.eps, "eps", 0, ends="()")
        invert = check_bool(self.compute_inverse_components, "compute_inverse_components")
        n_jobs = check_n_jobs(self.n_jobs)
        rng = check_random_state(self.random_state)
        with self._fitting():
            X = open_rows(self, X)
            width = self._resolve_n_components(X, eps)
            matrix = StructuredMatrix.draw(self.structure, width, X.shape[1], self.block_rows, rng)
            matrix = nondegenerate(matrix)
            self._matrix = ScaledMatrix(matrix)
            self._matrix.projectors.prepare(X, n_jobs)
            self._fit_dtype = float_type(X).name
            self.n_components_ = width
            self.__dict__.pop("inverse_components_", None)
            if invert:
                remedy = "inverse_transform works without it."
                _check_dense_size(matrix, "compute_inverse_components=True", remedy)
                inverse = np.empty((X.shape[1], width), float_type(X))
                self.inverse_components_ = dense_pinv(matrix, inverse, n_jobs)
                inverse *= math.sqrt(width)
            if width > X.shape[1]:
                warnings.warn(
                    f"n_components={width} is higher than the number of features, "
                    f"{X.shape[1]}, so the dimensionality will not be reduced.",
                    DataDimensionalityWarning,
                    stacklevel=2,
                )
        return self

    def _resolve_n_components(self, X: Any, eps: float) -> int:
        width = self.n_components
        if isinstance(width, str) and width == "auto":
            check_real(eps, "eps", 0, 1, ends="()")
            width = _automatic_width(count_rows(X), X.shape[1], eps)
        return check_int(width, "n_components, unless 'auto',", 1, MAX_ROWS)

    @by_chunk
    def transform(self, X: Any) -> Array:
        """Project the dense or sparse rows of X to the shape (n_samples, n_components).

        The result is float32 for float32 X, and float64 otherwise.
        """
        X, n_jobs = self._checked(X)
        with finite_results(self, X):
            return self._matrix.forward(X, n_jobs)

    def inverse_transform(self, X: Any) -> Array:
        """Map the projections X, of shape (n_samples, n_components), back by the pseudo-inverse.

        Return the shortest points whose projections are nearest to X, in its float type.
        """
        self._check_fitted()
        matrix = self._matrix.matrix
        X = check_transformed(X, matrix.n_rows)
        with np.errstate(all="ignore"), finite_results(self, X):
            if hasattr(self, "inverse_components_"):
                inverse = self.inverse_components_.astype(float_type(X), copy=False)
                result = X.astype(inverse.dtype, copy=False) @ inverse.T
            else:
                result = allocate(X.shape[0], matrix.n_features, float_type(X), "n_features")
                apply_pinv(matrix, X, result, check_n_jobs(self.n_jobs))
                result *= math.sqrt(matrix.n_rows)
            return require_no_overflow(result)

    def as_linear_operator(self) -> LinearOperator:
        """Return the matrix as a SciPy ``LinearOperator`` A that never builds it whole.

        ``A @ x`` is ``transform([x])[0]``, and ``A.T`` is its exact transpose.
        """
        self._check_fitted()
        return MatrixOperator(self._matrix, self._fit_dtype, self.n_jobs)

    @property
    def components_(self) -> Array:
        """The dense matrix, (n_components, n_features), built anew on each access."""
        self._check_fitted()
        _check_dense_size(self._matrix.matrix, "components_", "Use as_linear_operator().")
        return self._matrix.projectors[np.dtype(self._fit_dtype)].toarray()

    def __dir__(self) -> list[str]:
        # Notebooks and HTML displays read all that is listed; this may be gigabytes.
        names = (name for name in object.__dir__(self) if name != "components_")
        return [name for name in names if hasattr(self, name)]

    def _parse_state(self, state: State) -> State:
        matrix = ScaledMatrix.from_state(read(state, "_matrix", dict))
        require_shape(state, matrix.shape)
        dtype = read_choice(state, "_fit_dtype", ("float32", "float64"))
        if "inverse_components_" in state:
            read_array(state, "inverse_components_", matrix.shape[::-1], dtype)
        return {"_matrix": matrix}


def _fixed_factor(mixing: Any, n_components: Any) -> tuple[Any, tuple[int, int], float]:
    """M / |M|, or None for the identity; its shape; and its stable rank."""
    width = None if n_components is None else check_int(n_components, "n_components", 1, MAX_ROWS)
    if mixing is None:
        width = width or _DEFAULT_WIDTH
        return None, (width, width), float(width)
    M = Matrix(mixing, "mixing")
    if width not in (None, M.shape[0]):
        raise ValueError(
            f"n_components={width} differs from the {M.shape[0]} rows of mixing. Leave it at None."
        )
    if not M.explicit:
        check_int(math.prod(M.shape), "The size of a mixing operator", 1, _MAX_OPERATOR_ENTRIES)
        dense = np.hstack(list(M.short_side()))
        M = Matrix(dense.T if M.shape[0] <= M.shape[1] else dense, "mixing")
    return M.A / M.frobenius_norm(), M.shape, M.stable_rank()


def _check_order(value: Any, distribution: str, n_features: int) -> int:
    order = check_int(value, "order", 1, MAX_ORDER)
    check_int(n_features, "n_features", 1, _MAX_PRODUCTS if order > 1 else _MAX_COLUMNS)
    if order > 1 and distribution not in BOUNDED:
        raise ValueError(
            f"order={order} needs a bounded distribution, one of {BOUNDED}; got {distribution!r}."
        )
    if (count := math.comb(p := base_width(n_features, order), order)) != n_features:
        raise ValueError(
            f"order={order} needs one feature for each set of {order} columns, such as "
            f"{count} for {p} columns, but X has {n_features} features."
        )
    return order


class FactorizedProjection(BriefDisplayMixin, FloatTransformer):
    """Project by ``A = M R / |M|``: a fixed matrix M times a random one, R.

    ``|M|`` is the Frobenius norm, and R's entries have variance 1. A nearly keeps the
    lengths of sparse vectors if M has enough stable rank. R is made on demand from a
    seed, and never saved.

    Read more in the :ref:`manual <factorized>`.

    Parameters
    ----------
    mixing : {array-like, sparse matrix, LinearOperator} of shape (n, d), default=None
        M. None is the identity, which gives a plain random projection. An operator is
        stored as a dense array, of up to 2 ** 28 entries.

    distribution : str, default="gaussian"
        Of R: independent ``"gaussian"`` or ``"rademacher"`` entries; signs of
        ``"limited_independence"``; ``"sparse"`` signs; columns on a ``"sphere"``; or a
        ``"triplespin"`` matrix.

    order : int, default=1
        Above 1, the columns are the element-wise products of all sets of so many columns
        of R, in the order of ``itertools.combinations``. X must have one feature for each
        set, and R must be one of the three kinds of signs.

    n_components : int, default=None
        The output's width without ``mixing``, where None means 100.

    density : float, default=1/3
        For ``"sparse"``: the share of entries that are not zero.

    independence : int, default=32
        For ``"limited_independence"``: any so many entries are independent.

    structure : str, default="hadamard"
        For ``"triplespin"``. See :ref:`structures`.

    block_rows : int, float or None, default=None
        For ``"triplespin"``: the rows kept of each independent block.

    n_jobs : int or None, default=None
        Threads for ``"triplespin"``. Other products run in BLAS.

    random_state : int, RandomState instance or None, default=None
        Seeds R.

    Attributes
    ----------
    stable_rank_ : float
        The stable rank of M.

    n_components_ : int
        The number of output columns.

    n_features_in_ : int
        The number of features seen in :meth:`fit`.

    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string column names.

    format_version_ : int
        The version of the stored state.

    References
    ----------
    Kasiviswanathan and Rudelson, "Restricted isometry property under high correlations", 2019.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_triplespin import FactorizedProjection
    >>> projection = FactorizedProjection(np.diag([2.0, 1.0, 1.0]), random_state=0)
    >>> projection.fit_transform(np.eye(4, 50)).shape, round(projection.stable_rank_, 6)
    ((4, 3), 1.5)
    """

    _finite_state = _typed_state = ("_factors",)

    def __init__(
        self,
        mixing: Any = None,
        *,
        distribution: str = "gaussian",
        order: int = 1,
        n_components: int | None = None,
        density: float = 1 / 3,
        independence: int = 32,
        structure: str = "hadamard",
        block_rows: float | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.mixing = mixing
        self.distribution = distribution
        self.order = order
        self.n_components = n_components
        self.density = density
        self.independence = independence
        self.structure = structure
        self.block_rows = block_rows
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Draw R's seed, measure M, and return self. Only X's width is used, and y is ignored."""
        distribution = check_choice(self.distribution, "distribution", DISTRIBUTIONS)
        density = check_real(self.density, "density", MIN_DENSITY, 1, ends="[]")
        independence = check_int(self.independence, "independence", 2, _MAX_INDEPENDENCE)
        check_choice(self.structure, "structure", STRUCTURES)
        n_jobs = check_n_jobs(self.n_jobs)
        rng = check_random_state(self.random_state)
        with self._fitting():
            X = open_rows(self, X)
            n_features = X.shape[1]
            order = _check_order(self.order, distribution, n_features)
            resolve_block_rows(self.block_rows, block_size(n_features))
            mixing, shape, self.stable_rank_ = _fixed_factor(self.mixing, self.n_components)
            self.n_components_, depth = shape
            n_words = independence if distribution == "limited_independence" else 1
            factors = {
                "mixing": mixing,
                "n_rows": self.n_components_,
                "depth": depth,
                "n_features": n_features,
                "distribution": distribution,
                "order": order,
                "density": density,
                "n_words": n_words,
                "words": rng.randint(2**64, size=n_words, dtype=np.uint64),
            }
            if distribution == "triplespin":
                matrix = StructuredMatrix.draw(
                    self.structure, depth, n_features, self.block_rows, rng
                )
                factors["matrix"] = matrix.to_state()
            self._factors = FactorizedMatrix(factors)
            if self._factors.projectors is not None:
                self._factors.projectors.prepare(X, n_jobs)
        return self

    @by_chunk
    def transform(self, X: Any) -> Array:
        """Compute ``X @ A.T``, which is float32 for float32 X, and float64 otherwise.

        If X is sparse, only the columns of R that it uses are made.
        """
        self._check_fitted()
        X = check_input(self, X, reset=False)
        check_output_size(X.shape[0], max(self._factors.depth, self.n_components_))
        with np.errstate(all="ignore"), finite_results(self, X):
            return require_no_overflow(self._factors.forward(X, check_n_jobs(self.n_jobs)))

    def as_linear_operator(self) -> LinearOperator:
        """Return A as a SciPy ``LinearOperator`` that never builds a large R whole.

        ``A @ x`` is ``transform([x])[0]``, and ``A.T`` is its exact transpose.
        """
        self._check_fitted()
        return MatrixOperator(self._factors, "float64", self.n_jobs)

    def _parse_state(self, state: State) -> State:
        matrix = FactorizedMatrix(read(state, "_factors", dict))
        require_shape(state, matrix.shape)
        read_float(state, "stable_rank_", 0)
        return {"_factors": matrix}
