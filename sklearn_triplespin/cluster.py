"""Vector quantization by a random projection tree."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from sklearn.utils import check_random_state

from ._hashing.rotation import Rotation, draw_rotation, hashed_width
from ._quantize.tree import MAX_CENTRE_ENTRIES, ProjectionTree, cell_means, grow_tree, one_hot
from ._utils.arrays import float_type, require_no_overflow, sparse_output
from ._utils.base import Transformer
from ._utils.parameters import check_int, check_n_jobs
from ._utils.state import read, read_array, read_int, read_vector, require
from ._utils.typing import Array, Data, Seed, State
from ._utils.validation import check_input, check_transformed, finite_results

__all__ = ["RandomProjectionTreeQuantizer"]

_MAX_DIRECTIONS = 2**14
# The rows whose median centres X. That only keeps float32's digits, so a few will do.
_MEDIAN_ROWS = 256


def _project(rotation: Rotation, X: Data, n_jobs: int | None) -> Iterator[Array]:
    """Batches of rotated rows, in float64 and the unit of X."""
    for _, Y, exponents in rotation.rotate(X, n_jobs):
        with np.errstate(over="ignore"):
            yield require_no_overflow(Y * np.ldexp(1.0, exponents)[:, None])


# No ClusterMixin: cells are not clusters, and would fail its checks on blobs.
class RandomProjectionTreeQuantizer(Transformer):
    """Quantize vectors to the cells of a random projection tree.

    Each node splits its points at their median along a row of one structured matrix.
    Fitting takes one projection of the data, and no iterations.

    Read more in the :ref:`manual <quantization>`.

    Parameters
    ----------
    max_depth : int, default=8
        There are at most ``2 ** max_depth`` cells.

    min_samples_leaf : int, default=1
        The fewest training points in a cell.

    n_directions : int, default=64
        The rows of the matrix. Each node takes the one along which it is widest.

    structure : str, default="hadamard"
        The family of the matrix. See :ref:`structures`.

    block_rows : int, float or None, default=None
        The rows kept of each independent block: a count, a fraction, or None for all.

    n_jobs : int or None, default=None
        The number of threads. None follows the limit of NumPy's BLAS; -1 means all processors.

    random_state : int, RandomState instance or None, default=None
        Seeds the matrix.

    Attributes
    ----------
    cluster_centers_ : ndarray of shape (n_cells, n_features)
        The mean of each cell's training points.

    labels_ : ndarray of shape (n_samples,)
        The cell of each training point.

    n_features_in_ : int
        The number of features seen in :meth:`fit`.

    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string column names.

    format_version_ : int
        The version of the stored state.

    References
    ----------
    Dasgupta and Freund, "Random projection trees for vector quantization", 2009.

    Examples
    --------
    >>> from sklearn.datasets import load_digits
    >>> from sklearn_triplespin import RandomProjectionTreeQuantizer
    >>> X = load_digits().data
    >>> quantizer = RandomProjectionTreeQuantizer(max_depth=6, random_state=0).fit(X)
    >>> quantizer.inverse_transform(quantizer.transform(X[:5])).shape
    (5, 64)
    """

    _finite_state = ("_rotation", "_tree", "cluster_centers_")
    _typed_state = ("_rotation", "_tree")

    def __init__(
        self,
        max_depth: int = 8,
        *,
        min_samples_leaf: int = 1,
        n_directions: int = 64,
        structure: str = "hadamard",
        block_rows: float | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.max_depth = max_depth
        self.min_samples_leaf = min_samples_leaf
        self.n_directions = n_directions
        self.structure = structure
        self.block_rows = block_rows
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Grow the tree on the dense or sparse rows of X, and return self. y is ignored."""
        max_depth = check_int(self.max_depth, "max_depth", 0)
        least = check_int(self.min_samples_leaf, "min_samples_leaf", 1)
        n_rows = check_int(self.n_directions, "n_directions", 1, _MAX_DIRECTIONS)
        n_jobs, rng = check_n_jobs(self.n_jobs), check_random_state(self.random_state)
        with self._fitting():
            X = check_input(self, X, reset=True, finite=False)
            n, d = X.shape
            check_int(d, "n_features", 1, MAX_CENTRE_ENTRIES)
            width = hashed_width(d)
            rotation = draw_rotation(self.structure, n_rows, d, width, self.block_rows, rng)
            with np.errstate(all="ignore"), finite_results(self, X):
                rotation = rotation.centred_on_median(X[:: n // _MEDIAN_ROWS + 1])
                Y = np.vstack(list(_project(rotation, X, n_jobs)))
            tree = grow_tree(Y, max_depth, min(least, n))
            self.labels_ = tree.leaves(Y)
            means = cell_means(X, self.labels_, tree.n_leaves)
            self.cluster_centers_ = means.astype(float_type(X), copy=False)
            self._rotation, self._tree = rotation, tree
        return self

    def predict(self, X: Any) -> Array:
        """Return the cell of each row of X, as a row number in ``cluster_centers_``."""
        X, n_jobs = self._checked(X)
        with finite_results(self, X):
            batches = _project(self._rotation, X, n_jobs)
            return np.concatenate([self._tree.leaves(Y) for Y in batches])

    def fit_predict(self, X: Any, y: Any = None) -> Array:
        """Grow the tree on X, and return ``labels_``. y is ignored."""
        return self.fit(X).labels_

    def transform(self, X: Any) -> Data:
        """Return a CSR matrix of shape (n_samples, n_cells), 1 at the cell of each row of X."""
        return sparse_output(one_hot(self.predict(X), self._n_features_out))

    def inverse_transform(self, X: Any) -> Array:
        """Return the cells' centres, for an X that :meth:`transform` or :meth:`predict` gave."""
        self._check_fitted()
        centres = self.cluster_centers_
        if np.ndim(X) == 1:
            cells = np.asarray(X)
            if cells.dtype.kind not in "iu" or ((cells < 0) | (cells >= len(centres))).any():
                raise ValueError(f"Cells must be integers from 0 to {len(centres) - 1}.")
            return centres[cells]
        return check_transformed(X, len(centres)).astype(centres.dtype) @ centres

    @property
    def _n_features_out(self) -> int:
        return self._tree.n_leaves

    def _parse_state(self, state: State) -> State:
        d = read_int(state, "n_features_in_", 1)
        rotation = Rotation.from_state(read(state, "_rotation", dict), d)
        tree = ProjectionTree.from_state(read(state, "_tree", dict), rotation.matrix.n_rows)
        dtype = float_type(read(state, "cluster_centers_", np.ndarray))
        read_array(state, "cluster_centers_", (tree.n_leaves, d), dtype)
        labels = read_vector(state, "labels_", np.int64, shortest=1)
        require(
            labels.min() == 0 and labels.max() == tree.n_leaves - 1, "'labels_' is out of range"
        )
        return {"_rotation": rotation, "_tree": tree}
