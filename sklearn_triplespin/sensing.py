"""Whether sparse signals survive a matrix, and how to get them back.

Each function takes an array, a sparse matrix or a real ``LinearOperator``.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from ._sensing.isometry import enumerate_subsets, search_subsets
from ._sensing.matrix import Matrix
from ._sensing.pursuit import basis_pursuit, matching_pursuit
from ._utils.parameters import check_choice, check_int, check_real
from ._utils.typing import Array, Seed
from ._utils.validation import check_matrix, refuse_dask

__all__ = ["IsometryBounds", "recover_sparse", "restricted_isometry_constant", "stable_rank"]

# The most non-zeros, and the count above which a subset's eigenvalues take cubic time.
_MAX_K, _CUBIC_K = 2**13, 32
# As fractions of y's length: float32's rounding, and the slack in the test of success.
_FLOAT32_NOISE, _SLACK = 1e-6, 1e-7


def stable_rank(A: Any) -> float:
    """Compute the squared Frobenius norm over the squared spectral norm.

    Parameters
    ----------
    A : {array-like, sparse matrix, LinearOperator} of shape (m, p)
        Not all zero. An operator takes ``min(m, p)`` products and some more.

    Returns
    -------
    rank : float
        From 1 to the rank of A.

    References
    ----------
    Kasiviswanathan and Rudelson, "Restricted isometry property under high correlations", 2019.

    Examples
    --------
    >>> from sklearn_triplespin.sensing import stable_rank
    >>> round(stable_rank([[2, 0], [0, 1]]), 6)
    1.25
    """
    return Matrix(A).stable_rank()


@dataclass(frozen=True)
class IsometryBounds:
    """What is known of a restricted isometry constant. It is not a number, so that a
    lower bound cannot be taken for a guarantee.

    Attributes
    ----------
    lower_bound : float
        The distortion on ``support``. The constant is at least this.

    upper_bound : float
        The same if ``exact``, and otherwise infinity.

    exact : bool
        Whether every subset was tried.

    support : tuple of int
        The worst columns found.
    """

    lower_bound: float
    upper_bound: float
    exact: bool
    support: tuple[int, ...]


def restricted_isometry_constant(
    A: Any, k: int, *, max_subsets: int = 200000, n_starts: int = 10, random_state: Seed = None
) -> IsometryBounds:
    """Measure the largest ``abs(|A x|^2 / |x|^2 - 1)`` over x with k non-zeros.

    Parameters
    ----------
    A : {array-like, sparse matrix, LinearOperator} of shape (m, p)
        Taken as it is, without scaling.

    k : int
        The number of non-zeros.

    max_subsets : int, default=200000
        With at most so many sets of k columns, all are tried; a set of k above 32
        counts as ``(k / 32) ** 3``. Otherwise a local search
        gives a lower bound, which can show that A is bad but never that it is good.

    n_starts : int, default=10
        The random starts of the search.

    random_state : int, RandomState instance or None, default=None
        Seeds them.

    Returns
    -------
    bounds : IsometryBounds
        See its ``exact``.

    References
    ----------
    Candes and Tao, "Decoding by linear programming", 2005.

    Examples
    --------
    >>> from sklearn_triplespin.sensing import restricted_isometry_constant
    >>> restricted_isometry_constant([[1, 0, 1], [0, 1, 0]], 2)
    IsometryBounds(lower_bound=1.0, upper_bound=1.0, exact=True, support=(0, 2))
    """
    matrix, rng = Matrix(A), check_random_state(random_state)
    k = check_int(k, "k", 1, min(matrix.shape[1], _MAX_K))
    n_starts = check_int(n_starts, "n_starts", 1)
    work = math.comb(matrix.shape[1], k) * max(k**3 // _CUBIC_K**3, 1)
    exact = work <= check_int(max_subsets, "max_subsets", 1)
    found, support = (
        enumerate_subsets(matrix, k) if exact else search_subsets(matrix, k, n_starts, rng)
    )
    return IsometryBounds(found, found if exact else math.inf, exact, tuple(support.tolist()))


def recover_sparse(
    A: Any,
    y: Any,
    *,
    method: str = "basis_pursuit",
    noise: float = 0.0,
    n_nonzero: int | None = None,
    max_iter: int | None = None,
) -> Array:
    """Find a sparse x with ``|A x - y| <= noise``.

    A ``ConvergenceWarning`` says if none was found. Success does not show that x is the
    signal that was measured: that depends on A and on how sparse the signal is.

    Parameters
    ----------
    A : {array-like, sparse matrix, LinearOperator} of shape (m, p)
        An operator is never made dense.

    y : array-like of shape (m,)
        The measurements.

    method : {"basis_pursuit", "omp"}, default="basis_pursuit"
        The x of least 1-norm, or orthogonal matching pursuit. The latter takes an
        operator's columns to be about equally long.

    noise : float, default=0.0
        The Euclidean length that the residual may have; for float32 y, at least
        1e-6 of its length.

    n_nonzero : int, default=None
        For ``"omp"``: stop at so many non-zeros, whatever the residual.

    max_iter : int, default=None
        The most changes of support. None allows ``10 m + 100``.

    Returns
    -------
    x : ndarray of shape (p,)
        The signal.

    References
    ----------
    Chen, Donoho and Saunders, "Atomic decomposition by basis pursuit", 1998.

    Pati, Rezaiifar and Krishnaprasad, "Orthogonal matching pursuit", 1993.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_triplespin.sensing import recover_sparse
    >>> A = np.random.RandomState(0).randn(20, 50)
    >>> np.flatnonzero(recover_sparse(A, 2 * A[:, 7] - A[:, 30]))
    array([ 7, 30])
    """
    check_choice(method, "method", ("basis_pursuit", "omp"))
    noise, matrix = check_real(noise, "noise", 0), Matrix(A)
    m, p = matrix.shape
    refuse_dask(y)
    if np.shape(y) != (m,):
        raise ValueError(
            f"y needs one value for each of A's {m} rows; got the shape {np.shape(y)}."
        )
    y = check_matrix(np.asarray(y)[None], "y")[0]
    # An exact fit to float32 measurements would fit their rounding too.
    rounding = _FLOAT32_NOISE if y.dtype == np.float32 else 0.0
    y = y.astype(np.float64)
    steps = 10 * m + 100 if max_iter is None else check_int(max_iter, "max_iter", 1)
    if n_nonzero is not None and method != "omp":
        raise ValueError("n_nonzero needs method='omp'. Basis pursuit finds the count itself.")
    most = min(m, p) if n_nonzero is None else check_int(n_nonzero, "n_nonzero", 1, min(m, p))

    length = float(np.hypot.reduce(y, initial=0))
    if length <= noise:
        return np.zeros(p)
    y, noise = y / length, max(noise / length, rounding)
    if method == "omp":
        x, ended = matching_pursuit(matrix, y, noise, min(most, steps)), True
    else:
        x, ended = basis_pursuit(matrix, y, noise, steps)
    residual = float(np.linalg.norm(matrix.forward(x) - y))
    asked = n_nonzero is not None and n_nonzero <= steps
    if not ended or (residual > noise + _SLACK and not asked):
        warnings.warn(
            f"{method} did not converge: the residual is {residual * length:.3g}, with "
            f"noise={noise * length:.3g}. Raise noise or max_iter, "
            "or check that y is in A's range.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return x * length
