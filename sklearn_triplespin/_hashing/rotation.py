"""The step that all hashes share: shorten, centre and rotate the input."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
import scipy.sparse as sp

from .._backend import Activation, OutputMap, current_backend
from .._structured import Projector, StructuredMatrix, block_size
from .._utils.arrays import (
    FLOAT32,
    FLOAT64,
    NotFiniteError,
    batch_rows,
    canonical_rows,
    dense_rows,
    float_type,
    spans,
)
from .._utils.bits import mix
from .._utils.state import read, read_array, read_int, require
from .._utils.typing import Array, Data, DType, State

# In features. Keys depend on both.
_MAX_WIDTH, _HASHED_WIDTH = 2**14, 2**12
# The rotated coordinates of a batch.
_BATCH_ENTRIES = 2**21
# A row whose squared length is outside this range is rescaled for float32.
_SHORTEST, _LONGEST = 1e-20, 1e20


def hashed_width(n_features: int, least: int = 1) -> int:
    """Hashers and trees feature-hash wide input, so that a sparse row stays cheap."""
    if n_features <= _MAX_WIDTH:
        return n_features
    return min(max(_HASHED_WIDTH, block_size(least)), n_features)


def hashed_places(features: Array, width: int, seed: int) -> tuple[Array, Array]:
    """The column that feature hashing adds each feature to, and whether it is negated."""
    bits = mix(features, seed)
    places = ((bits >> np.uint64(1)) % np.uint64(width)).astype(np.int64)
    return places, (bits & np.uint64(1)).astype(bool)


def shortened_rows(X: Data, start: int, stop: int, dtype: DType, width: int, seed: int) -> Array:
    """Dense rows of the given width. Wider ones are feature-hashed, into float64."""
    if width == X.shape[1]:
        return dense_rows(X, start, stop, dtype)
    if sp.issparse(X):
        rows = canonical_rows(X, start, stop, FLOAT64)  # so that sums run in one order
    else:
        rows = sp.csr_array(dense_rows(X, start, stop, FLOAT64))
    places, negative = hashed_places(rows.indices, width, seed)
    cells = np.repeat(np.arange(stop - start) * width, np.diff(rows.indptr))
    cells += places
    values = np.where(negative, -rows.data, rows.data)
    sums = np.bincount(cells, values, (stop - start) * width)
    return sums.astype(FLOAT64, copy=False).reshape(-1, width)  # without entries, they are ints


@dataclass(frozen=True, eq=False)
class Rotation:
    """A row's result depends on nothing but its values: not on its dtype or sparsity,
    its batch or the threads. So all arithmetic after centring is in float32.

    Input wider than the matrix is first feature-hashed, by ``seed``.
    """

    matrix: StructuredMatrix
    n_features: int
    seed: int
    # Empty for none.
    centre: Array
    _projectors: dict[object, Projector] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def from_state(cls, state: State, n_features: int) -> "Rotation":
        matrix = StructuredMatrix.from_state(read(state, "matrix", dict))
        read_int(state, "n_features", n_features, n_features)
        require(matrix.n_features <= n_features, "the matrix is wider than the input")
        length = matrix.n_features if read(state, "centre", np.ndarray).size else 0
        centre = read_array(state, "centre", (length,), FLOAT64)
        return cls(matrix, n_features, read_int(state, "seed", 0, 2**32), centre)

    def to_state(self) -> State:
        state = {key: getattr(self, key) for key in ("n_features", "seed", "centre")}
        return {"matrix": self.matrix.to_state()} | state

    def projector(self, n_rows: int, activation: Activation = Activation.LINEAR) -> Projector:
        """For the first rows of the matrix. It is kept for later calls."""
        key = n_rows, activation, current_backend()
        if key not in self._projectors:
            matrix, output_map = self.matrix.rows(0, n_rows), OutputMap(1.0, activation)
            self._projectors[key] = Projector(matrix, FLOAT32, output_map, ordered=True)
        return self._projectors[key]

    def _shortened(self, X: Data, start: int, stop: int, dtype: DType) -> Array:
        return shortened_rows(X, start, stop, dtype, self.matrix.n_features, self.seed)

    def _batches(self, X: Data, start: int, stop: int) -> Iterator[tuple[int, int]]:
        width = self.matrix.n_features if sp.issparse(X) else self.n_features
        return spans(start, stop, batch_rows(4 * width))

    def centred_on_median(self, X: Data) -> "Rotation":
        return replace(self, centre=np.median(self._shortened(X, 0, X.shape[0], FLOAT64), axis=0))

    def centred_on_mean(self, sums: Array) -> "Rotation":
        return replace(self, centre=sums[:-1] / sums[-1])

    def sums(self, X: Data, scales: Array | None = None) -> Array:
        """The sum of the rows, each times its scale, and then their number."""
        total = np.zeros(self.matrix.n_features)
        with np.errstate(all="ignore"):
            for start, stop in self._batches(X, 0, X.shape[0]):
                rows = np.ascontiguousarray(self._shortened(X, start, stop, FLOAT64))
                total += (rows if scales is None else rows * scales[start:stop, None]).sum(0)
        if not np.isfinite(total).all():
            raise NotFiniteError
        return np.append(total, X.shape[0])

    def embed(
        self, X: Data, start: int, stop: int, scales: Array | None = None
    ) -> tuple[Array, Array]:
        """Rows for the projector, and the power of two that each was divided by."""
        out = np.empty((stop - start, self.matrix.n_features), FLOAT32)
        exponents, backend = np.zeros(stop - start, np.int32), current_backend()
        dtype = FLOAT64 if sp.issparse(X) else float_type(X)
        centre = self.centre if self.centre.size else np.zeros(out.shape[1])
        with np.errstate(all="ignore"):
            for low, high in self._batches(X, start, stop):
                own = slice(low - start, high - start)
                rows = self._shortened(X, low, high, dtype)
                factors = None if scales is None else scales[low:high]
                singles = backend.centre(rows, factors, centre, 1.0, out[own])
                norms = np.einsum("ij,ij->i", singles, singles)
                if (odd := (~((norms > _SHORTEST) & (norms < _LONGEST))).nonzero()[0]).size:
                    rows, factors = rows[odd], None if factors is None else factors[odd]
                    rows = backend.centre(rows, factors, centre, 1.0, np.empty(rows.shape))
                    sizes = np.abs(rows).max(axis=1)
                    if not np.isfinite(sizes).all():
                        raise NotFiniteError
                    exponents[own][odd] = shifts = np.frexp(sizes)[1]
                    singles[odd] = np.ldexp(rows, -shifts[:, None])
        return out, exponents

    def _project(
        self, X: Data, activation: Activation, width: int, n_jobs: int | None
    ) -> Iterator[tuple[slice, Array, Array]]:
        projector = self.projector(self.matrix.n_rows, activation)
        batch = max(_BATCH_ENTRIES // max(width, self.matrix.n_features), 1)
        for start, stop in spans(0, X.shape[0], batch):
            rows, exponents = self.embed(X, start, stop)
            out = np.empty((stop - start, width), FLOAT32)
            yield slice(start, stop), projector.forward(rows, out, n_jobs), exponents

    def rotate(self, X: Data, n_jobs: int | None) -> Iterator[tuple[slice, Array, Array]]:
        """For batches of rows: which, their rotation, and the exponents of ``embed``."""
        return self._project(X, Activation.LINEAR, self.matrix.n_rows, n_jobs)

    def vertices(self, X: Data, count: int, n_jobs: int | None) -> Iterator[tuple[slice, Array]]:
        """For batches of rows: which, and their nearest vertex in each of ``count`` polytopes."""
        for rows, out, _ in self._project(X, Activation.VERTEX, 2 * count, n_jobs):
            yield rows, out.view(np.uint32)[:, 1::2]


def draw_rotation(
    structure: object,
    n_rows: int,
    n_features: int,
    width: int,
    block_rows: object,
    rng: np.random.RandomState,
) -> Rotation:
    matrix = StructuredMatrix.draw(structure, n_rows, width, block_rows, rng, ripple=True)
    return Rotation(matrix, int(n_features), int(rng.randint(2**31)), np.empty(0))
