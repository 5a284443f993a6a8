"""Random features whose inner products approximate a kernel."""

from typing import Any, Self

from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags, check_random_state

from ._base import VersionedEstimator
from ._input import allocate, check_input, finite_results
from ._spectral import KERNELS, Sampler, Term, scale_gamma
from ._state import read, read_float, read_int, require
from ._structured import MAX_ROWS, float_type
from ._typing import Array, Seed, State
from ._validation import check_choice, check_int, check_n_jobs, check_real

__all__ = ["TripleSpinRandomFeatures"]


def _read_terms(state: State) -> list[Term]:
    terms = [Term.from_state(term) for term in read(state, "_terms", list)]
    n_features = read_int(state, "n_features_in_", 1)
    require(
        all(term.matrix.n_features == n_features for term in terms),
        "'n_features_in_' does not match the matrix",
    )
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
    kernel : {"rbf"}, default="rbf"
        The kernel to approximate: ``exp(-gamma * |x - y|^2)``.

    gamma : float or "scale", default=1.0
        The kernel's coefficient, at least 0. ``"scale"`` is
        ``1 / (n_features * X.var())``, or 1 for constant X.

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
    gamma_ : float
        The value of ``gamma`` in use.

    n_components_ : int
        The number of output columns.

    n_features_in_ : int
        The number of features seen in :meth:`fit`.

    feature_names_in_ : ndarray of shape (n_features_in_,)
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
            Only its width is used, and its variance under ``gamma="scale"``.

        y : None
            Ignored.

        Returns
        -------
        self : object
            The fitted transformer.
        """
        spectrum = KERNELS[check_choice(self.kernel, "kernel", KERNELS)]
        width = check_int(self.n_components, "n_components", 1, MAX_ROWS)
        scaled = isinstance(self.gamma, str) and self.gamma == "scale"
        gamma = 1.0 if scaled else check_real(self.gamma, "gamma, unless 'scale',", 0)
        check_n_jobs(self.n_jobs)
        rng = check_random_state(self.random_state)
        with self._fitting():
            X = check_input(self, X, reset=True)
            self.gamma_ = scale_gamma(X) if scaled else gamma
            sampler = Sampler(self.structure, self.block_rows, X.shape[1], rng)
            self._terms = [t.to_state() for t in spectrum(sampler, width, self.gamma_)]
            self.n_components_ = width
        return self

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

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _check_state(self, state: State) -> None:
        _read_terms(state)
        read_float(state, "gamma_", 0)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
