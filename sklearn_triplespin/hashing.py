"""Locality-sensitive hashes for the angle between vectors."""

from typing import Any, Self

import numpy as np
from sklearn.utils import check_random_state

from ._backend.hashing import likeliest_keys
from ._dask.lazy import by_chunk, open_rows, reduce_rows
from ._hashing.rotation import Rotation, draw_rotation, hashed_width
from ._quantize.tree import one_hot
from ._structured import MAX_ROWS, block_size
from ._utils.arrays import allocate, spans, sparse_output
from ._utils.base import Transformer
from ._utils.parameters import check_bool, check_choice, check_int, check_n_jobs
from ._utils.state import read, read_choice, read_int, require
from ._utils.typing import Array, Data, Seed, State
from ._utils.validation import finite_results

__all__ = ["CrossPolytopeHasher", "HyperplaneHasher"]

_ENCODINGS = ("ordinal", "onehot")
_MAX_NAMES = _MAX_PROBES = 2**20
# The probes that are ranked at once.
_PROBE_BATCH = 2**18


def _read_rotation(state: State) -> Rotation:
    return Rotation.from_state(read(state, "_rotation", dict), read_int(state, "n_features_in_", 1))


class _Hasher(Transformer):
    _finite_state = _typed_state = ("_rotation",)

    def _draw(self, X: Data, n_rows: int, width: int) -> None:
        center = check_bool(self.center, "center")
        check_n_jobs(self.n_jobs)
        rng = check_random_state(self.random_state)
        rotation = draw_rotation(self.structure, n_rows, X.shape[1], width, self.block_rows, rng)
        if center:
            rotation = rotation.centred_on_mean(reduce_rows(self, X, rotation.sums, np.add))
        self._rotation = rotation


class CrossPolytopeHasher(_Hasher):
    """Hash each row to the nearest vertex of randomly rotated cross-polytopes.

    The smaller the angle between two rows, the likelier they share a key.

    Read more in the :ref:`manual <hashing>`.

    Parameters
    ----------
    n_tables : int, default=10
        The number of keys a row.

    n_hashes : int, default=1
        The polytopes joined in each key. More make buckets smaller.

    polytope_dim : int or None, default=None
        The dimension p of each polytope, which has 2 p vertices. At most the block
        size, which is the default.

    center : bool, default=False
        Whether to subtract the mean of the data given to :meth:`fit`.

    encode : {"ordinal", "onehot"}, default="ordinal"
        Keys as integers, or as a sparse matrix with a column for each table and key.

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
    polytope_dim_ : int
        The dimension of each polytope.

    n_keys_ : int
        The number of possible keys in a table, ``(2 * polytope_dim_) ** n_hashes``.

    n_features_in_ : int
        The number of features seen in :meth:`fit`.

    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string column names.

    format_version_ : int
        The version of the stored state.

    References
    ----------
    Andoni, Indyk, Laarhoven, Razenshteyn and Schmidt, "Practical and optimal LSH for
    angular distance", 2015.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_triplespin import CrossPolytopeHasher
    >>> X = np.array([[1.0, 2.0, 3.0], [2.0, 4.0, 6.0], [3.0, -2.0, 0.0]])
    >>> keys = CrossPolytopeHasher(random_state=0).fit_transform(X)
    >>> (keys == keys[0]).sum(axis=1)
    array([10, 10,  0])
    """

    def __init__(
        self,
        n_tables: int = 10,
        *,
        n_hashes: int = 1,
        polytope_dim: int | None = None,
        center: bool = False,
        encode: str = "ordinal",
        structure: str = "hadamard",
        block_rows: float | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_tables = n_tables
        self.n_hashes = n_hashes
        self.polytope_dim = polytope_dim
        self.center = center
        self.encode = encode
        self.structure = structure
        self.block_rows = block_rows
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Draw the rotations for the dense or sparse rows of X, and return self. y is ignored."""
        n_tables = check_int(self.n_tables, "n_tables", 1, MAX_ROWS)
        n_hashes = check_int(self.n_hashes, "n_hashes", 1, 63)
        encode = check_choice(self.encode, "encode", _ENCODINGS)
        with self._fitting():
            X = open_rows(self, X)
            d, p = X.shape[1], self.polytope_dim
            p = None if p is None else check_int(p, "polytope_dim", 1, block_size(d))
            width = hashed_width(d, p or 1)
            p = p or block_size(width)
            n_keys = (2 * p) ** n_hashes
            if n_keys > 2**63 or (encode == "onehot" and n_tables * n_keys >= 2**63):
                raise ValueError(
                    f"n_hashes={n_hashes} polytopes of {2 * p} vertices need keys or "
                    "columns of more than 63 bits. Lower n_hashes or polytope_dim."
                )
            n_rows = check_int(
                n_tables * n_hashes * p, "n_tables * n_hashes * polytope_dim", 1, MAX_ROWS
            )
            self._draw(X, n_rows, width)
            self.polytope_dim_, self.n_keys_ = p, n_keys
            self._n_tables, self._n_hashes, self._encode = n_tables, n_hashes, encode
        return self

    @by_chunk
    def transform(self, X: Any) -> Data:
        """Hash the rows of X to int64 keys of shape (n_samples, n_tables).

        With ``encode="onehot"``, return a CSR matrix of shape (n_samples, n_tables * n_keys). The
        zero row, or with ``center`` the mean, has the key 0.
        """
        X, n_jobs = self._checked(X)
        n_tables, n_hashes = self._n_tables, self._n_hashes
        keys = allocate(X.shape[0], n_tables, np.dtype(np.int64), "n_tables")
        digits = (2 * self.polytope_dim_) ** np.arange(n_hashes - 1, -1, -1, dtype=np.int64)
        with finite_results(self, X):
            for rows, vertices in self._rotation.vertices(X, n_tables * n_hashes, n_jobs):
                keys[rows] = vertices.reshape(-1, n_tables, n_hashes) @ digits
        if self._encode == "ordinal":
            return keys
        columns = keys + np.arange(n_tables) * self.n_keys_
        return sparse_output(one_hot(columns, self._n_features_out))

    def probe(self, X: Any, n_probes: int) -> Array:
        """List the ``n_probes`` keys a table where the neighbours of each row of X are likeliest.

        The keys are int64, of shape (n_samples, n_tables, n_probes), distinct and likeliest
        first. ``keys[..., 0]`` are the rows' own.
        """
        X, n_jobs = self._checked(X)
        count = check_int(n_probes, "n_probes", 1, min(self.n_keys_, _MAX_PROBES))
        n_tables, p = self._n_tables, self.polytope_dim_
        keys = allocate(X.shape[0], n_tables * count, np.dtype(np.int64), "n_tables * n_probes")
        keys = keys.reshape(-1, n_tables, count)
        with finite_results(self, X):
            for rows, Y, _ in self._rotation.rotate(X, n_jobs):
                Y = Y.reshape(len(Y), n_tables, -1, p)
                for low, high in spans(0, len(Y), max(_PROBE_BATCH // (n_tables * count), 1)):
                    keys[rows][low:high] = likeliest_keys(Y[low:high], count)
        return keys

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """Name up to 2 ** 20 output columns, by the lower-case class name and a number.

        ``input_features`` is only checked against the names seen in :meth:`fit`.
        """
        self._check_fitted()
        # Notebooks ask for these, and one-hot keys soon have billions of columns.
        if self._n_features_out > _MAX_NAMES:
            raise ValueError(
                f"Names for {self._n_features_out} columns are above the limit of {_MAX_NAMES}. "
                "Lower n_hashes or polytope_dim, or use encode='ordinal'."
            )
        return super().get_feature_names_out(input_features)

    @property
    def _n_features_out(self) -> int:
        return self._n_tables * (self.n_keys_ if self._encode == "onehot" else 1)

    def _parse_state(self, state: State) -> State:
        p, n_hashes = read_int(state, "polytope_dim_", 1), read_int(state, "_n_hashes", 1, 63)
        n_rows = read_int(state, "_n_tables", 1) * n_hashes * p
        rotation = _read_rotation(state)
        require(rotation.matrix.n_rows == n_rows, "the tables do not match the matrix")
        read_int(state, "n_keys_", (2 * p) ** n_hashes, min((2 * p) ** n_hashes, 2**63))
        read_choice(state, "_encode", _ENCODINGS)
        return {"_rotation": rotation}


class HyperplaneHasher(_Hasher):
    """Hash each row to its sides of random hyperplanes, as packed bits.

    The share of bits in which two rows differ estimates their angle over pi.

    Read more in the :ref:`manual <hashing>`.

    Parameters
    ----------
    n_bits : int, default=256
        The number of hyperplanes. The last byte is filled up with zeros.

    center : bool, default=False
        Whether to subtract the mean of the data given to :meth:`fit`.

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
    n_bits_ : int
        The number of hyperplanes.

    n_features_in_ : int
        The number of features seen in :meth:`fit`.

    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had string column names.

    format_version_ : int
        The version of the stored state.

    References
    ----------
    Charikar, "Similarity estimation techniques from rounding algorithms", 2002.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_triplespin import HyperplaneHasher
    >>> codes = HyperplaneHasher(4096, random_state=0).fit_transform(np.eye(2))
    >>> print(f"{np.unpackbits(codes[0] ^ codes[1]).mean():.1f}")
    0.5
    """

    def __init__(
        self,
        n_bits: int = 256,
        *,
        center: bool = False,
        structure: str = "hadamard",
        block_rows: float | None = None,
        n_jobs: int | None = None,
        random_state: Seed = None,
    ) -> None:
        self.n_bits = n_bits
        self.center = center
        self.structure = structure
        self.block_rows = block_rows
        self.n_jobs = n_jobs
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Draw the hyperplanes for the dense or sparse rows of X, and return self. y is ignored."""
        n_bits = check_int(self.n_bits, "n_bits", 1, MAX_ROWS)
        with self._fitting():
            X = open_rows(self, X)
            self._draw(X, n_bits, hashed_width(X.shape[1], 4 * n_bits))
            self.n_bits_ = n_bits
        return self

    @by_chunk
    def transform(self, X: Any) -> Array:
        """Hash the rows of X to uint8 codes of shape (n_samples, ceil(n_bits / 8)).

        Bit i is set where projection i is 0 or more. It is bit ``i % 8``, from the lowest, of
        byte ``i // 8``, as in faiss.
        """
        X, n_jobs = self._checked(X)
        codes = allocate(X.shape[0], self._n_features_out, np.dtype(np.uint8), "n_bits / 8")
        with finite_results(self, X):
            for rows, Y, _ in self._rotation.rotate(X, n_jobs):
                codes[rows] = np.packbits(Y >= 0, axis=1, bitorder="little")
        return codes

    @property
    def _n_features_out(self) -> int:
        return -(-self.n_bits_ // 8)

    def _parse_state(self, state: State) -> State:
        rotation = _read_rotation(state)
        read_int(state, "n_bits_", rotation.matrix.n_rows, rotation.matrix.n_rows)
        return {"_rotation": rotation}
