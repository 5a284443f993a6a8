"""Random features whose inner products approximate a kernel."""

from functools import partial
from numbers import Real
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.utils import Tags, check_random_state

from ._dask import lazy
from ._data.samples import Samples
from ._features import FeatureMap, Sampler
from ._features.sampling import warn_of_unused_structure
from ._kernels.arguments import (
    column_names,
    resolve_kernel,
    warn_of_noise,
    warn_of_unused_gamma,
)
from ._kernels.parse import Kernel
from ._structured import MAX_ROWS, STRUCTURES, check_layout
from ._utils.arrays import allocate, float_type, is_dask
from ._utils.base import FloatTransformer
from ._utils.n_jobs import thread_count
from ._utils.parameters import check_choice, check_int, check_n_jobs, warn
from ._utils.typing import Array, Seed, State
from ._utils.validation import check_input, clean_rows, finite_results, refuse_dask

__all__ = ["TripleSpinRandomFeatures"]

_DEFAULT_GAMMA = 1.0


def _target_kind(y: Any) -> str:
    """The kind of y's dtype, as NumPy names it. Categories are objects, whatever they hold."""
    dtype = getattr(y, "dtype", None)
    if dtype is None and hasattr(y, "dtypes"):  # a frame; its other columns are checked later
        dtype = next(iter(y.dtypes), None)
    if str(dtype) == "category":
        return "O"
    if is_dask(y) or sp.issparse(y):
        return getattr(dtype, "kind", "O")
    values = np.asarray(y)
    if values.dtype == object and all(isinstance(value, Real) for value in values.flat):
        values = np.array(values.tolist())
    return values.dtype.kind


def _plain_labels(y: Any) -> Any:
    """Of one column in memory. Categories that scikit-learn may refuse become their codes."""
    column = y.iloc[:, 0] if hasattr(y, "columns") else y
    if str(getattr(column, "dtype", None)) == "category":
        categorical = getattr(column, "array", column)
        # Strings stay, as the order of their codes would change the draws.
        if categorical.categories.inferred_type != "string":
            y = categorical.codes
            if (y < 0).any():
                raise ValueError("y has missing labels. Drop those rows, or add a label for them.")
    values = np.asarray(y)
    if values.dtype == object and not all(isinstance(value, str) for value in values.flat):
        kinds = " and ".join(sorted({type(value).__name__ for value in values.flat}))
        raise ValueError(
            f"y must hold only numbers or only strings, but holds {kinds}. Drop the rows whose "
            "target is missing, and give the rest one type."
        )
    return y


class TripleSpinRandomFeatures(FloatTransformer):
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
        - ``"learn"``: one that :meth:`fit` learns from X and y, in any units, and scales for a
          next step with a penalty of about 1. See :ref:`learnt_features`;
        - a Gaussian-process kernel: see :ref:`kernels`. A ``WhiteKernel`` in it is left
          out, with a warning.

    gamma : float, array-like of shape (n_features,), "scale", "auto" or None, default=1.0
        The coefficient of the first three kernels, at least 0. The others warn if it is set.
        A pandas Series is matched by name with the columns of X.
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
        The number of threads. None follows the limit of NumPy's BLAS; -1 means all processors.

    random_state : int, RandomState instance or None, default=None
        Seeds the matrix. One seed gives one matrix on any machine and back end. It also seeds
        the learning of a kernel, whose result may differ a little among them.

    Attributes
    ----------
    kernel_ : str or kernel object
        A copy of ``kernel`` as it was fitted. For ``"learn"``, the kernel object that was learnt,
        in the units of X.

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

    References
    ----------
    Rahimi and Recht, "Random features for large-scale kernel machines", 2007.

    Choromanski et al., "TripleSpin - a generic compact paradigm for fast machine
    learning computations", 2016.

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
    _typed_state = ("_terms",)

    def __init__(
        self,
        *,
        kernel: Any = "rbf",
        gamma: Any = _DEFAULT_GAMMA,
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

    @property
    def _learns(self) -> bool:
        return isinstance(self.kernel, str) and self.kernel == "learn"

    def _open_samples(self, X: Any, y: Any) -> tuple[Samples, str]:
        """And the kind of y's dtype."""
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None. "
                "kernel='learn' learns from y: call fit(X, y), or choose another kernel."
            )
        if not is_dask(X):
            refuse_dask(y)
        kind = _target_kind(y)
        if kind in "mMV":
            raise ValueError("y must hold numbers or labels, not dates or records. Convert it.")
        has_labels = kind not in "biufc"
        if has_labels and (y.shape if is_dask(y) else np.shape(y))[1:] not in ((), (1,)):
            raise ValueError(
                "y holds labels in several columns. Pass one of them, or encode them as numbers."
            )
        if has_labels and not is_dask(y):
            y = _plain_labels(y)
        rows, y = (lazy.check_labelled if has_labels else lazy.check_numeric)(self, X, y)
        rows = rows if is_dask(rows) else clean_rows(self, rows)
        return (lazy.open_classes if has_labels else lazy.open_numbers)(rows, y, None)[0], kind

    def _learn(self, X: Any, y: Any, width: int, rng: np.random.RandomState) -> tuple[Any, Kernel]:
        """The checked X, and the kernel."""
        # Other kernels do without these large imports.
        from ._gaussian_process.for_features import learn_for_features
        from ._gaussian_process.likelihood import Search
        from .gaussian_process import kernel_object

        samples, kind = self._open_samples(X, y)
        n_features = samples.X.shape[1]
        search = Search(None, 0, rng, thread_count(check_n_jobs(self.n_jobs)), verbose=False)
        check_layout(self.structure, 1, n_features, self.block_rows)  # before the long part
        gamma = self.gamma
        if not (gamma is None or (np.ndim(gamma) == 0 and gamma == _DEFAULT_GAMMA)):
            warn("gamma is ignored, as kernel='learn' learns its own scales. Leave gamma out.")
        with np.errstate(all="ignore"), finite_results(self, samples.X):
            learnt = learn_for_features(samples, kind, width, search)
        kernel = kernel_object(learnt, 1.0, has_noise=False)
        return samples.X, Kernel(kernel, _DEFAULT_GAMMA, n_features)

    def fit(self, X: Any, y: Any = None) -> Self:
        """Draw the random frequencies, and return self.

        They depend on the width of X, dense or sparse, and under ``gamma="scale"`` on its spread.
        Only ``kernel="learn"`` uses y, which holds labels, or numbers in one column or several.
        """
        width = check_int(self.n_components, "n_components", 1, MAX_ROWS)
        structure = check_choice(self.structure, "structure", STRUCTURES)
        n_jobs = check_n_jobs(self.n_jobs)
        rng = check_random_state(self.random_state)
        with self._fitting():
            if self._learns:
                X, kernel = self._learn(X, y, width, rng)
            else:
                columns, X = column_names(X), lazy.open_rows(self, X)
                reduce = partial(lazy.reduce_rows, self, X)
                kernel = resolve_kernel(self.kernel, self.gamma, X.shape[1], reduce, columns)
            self._terms = Sampler(structure, self.block_rows, X.shape[1], rng).draw(kernel, width)
            warn_of_unused_gamma(self.kernel, self.gamma, default=_DEFAULT_GAMMA)
            warn_of_noise(self.kernel, "Leave it out, and give its noise_level to Ridge as alpha.")
            warn_of_unused_structure(structure, self.block_rows, self._terms)
            self._terms.prepare(X, n_jobs)
            self.kernel_, self.gamma_, self.n_components_ = kernel.kernel, kernel.gamma, width
        return self

    @lazy.by_chunk
    def transform(self, X: Any) -> Array:
        """Map the rows of X to random features, of shape (n_samples, n_components).

        They are float32 for float32 X, and float64 otherwise.
        """
        X, n_jobs = self._checked(X)
        Z = allocate(X.shape[0], self._terms.width, float_type(X))
        with finite_results(self, X):
            return self._terms.write(X, Z, n_jobs)

    def exact_kernel(self, X: Any, Y: Any = None) -> Array:
        """Compute the float64 Gram matrix that ``transform(X) @ transform(Y).T`` estimates.

        ``Y=None`` means X. The noise of a ``WhiteKernel`` is left out.
        """
        self._check_fitted()
        X = check_input(self, X, reset=False)
        Y = X if Y is None else check_input(self, Y, reset=False)
        return Kernel(self.kernel_, self.gamma_, self.n_features_in_).gram(X, Y)

    def _parse_state(self, state: State) -> State:
        features = FeatureMap.from_state(state)
        Kernel.from_state(state)
        return {"_terms": features}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = self._learns
        return tags
