"""The map from rows to the centred, scaled and rotated float32 points that the cells hold."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .._backend import current_backend
from .._backend.cell_arrays import MAX_ROTATED_LENGTH, MAX_WIDTH, Frame, Geometry
from .._backend.ranking import widened
from .._hashing.rotation import shortened_rows
from .._structured.orthogonal import OrthogonalMatrix
from .._utils.arrays import FLOAT32, FLOAT64, NotFiniteError, float_type
from .._utils.state import read, read_array, read_float, read_int, require
from .._utils.typing import Array, Data, State
from .metrics import Metric

# In features: wider sparse rows are feature-hashed to the second number, as are dense rows beyond
# the routine's limit.
MAX_SPARSE_WIDTH, HASHED_WIDTH = 4096, 2048
# The share of a sample that gives the centre. The rest may be outliers.
_CENTRAL_SHARE = 0.9
# A spread below this share of the rows' entries may be rounding, as among parallel rows.
_LEAST_SPREAD = 1e-9
# The routine divides by the square of the factor.
_MAX_FACTOR = 1e150
_FLOATS = FLOAT32, FLOAT64
_GEOMETRIES = {"cosine": Geometry.COSINE, "inner_product": Geometry.INNER_PRODUCT}


class OutOfRangeError(ValueError):
    """Rows that float32 cannot hold beside the others."""

    def __str__(self) -> str:
        return (
            f"X has rows over {MAX_ROTATED_LENGTH:g} times as far from the centre as a typical "
            "point, or with lengths near the limits of float64, which codes cannot hold. Drop or "
            "rescale them, or set bits_per_feature=None."
        )


def _fault_of(rows: Array) -> ValueError:
    return OutOfRangeError() if np.isfinite(rows).all() else NotFiniteError()


def geometry_of(metric: Metric) -> Geometry:
    return _GEOMETRIES.get(metric.function, Geometry.EUCLIDEAN)


def embedded_width(X: Data) -> int:
    widest = MAX_SPARSE_WIDTH if sp.issparse(X) else MAX_WIDTH
    return int(X.shape[1]) if X.shape[1] <= widest else HASHED_WIDTH


@dataclass(frozen=True, eq=False)
class Embedding:
    geometry: Geometry
    centre: Array
    factor: float
    matrix: OrthogonalMatrix
    # For feature hashing, if the centre is shorter than the rows.
    seed: int

    @classmethod
    def fit(cls, sample: Data, geometry: Geometry, rng: np.random.RandomState) -> "Embedding":
        """Puts the centre at 0, and a typical point at a distance of 1."""
        width = embedded_width(sample)
        matrix = OrthogonalMatrix.draw(width, rng)
        plain = cls(geometry, np.zeros(width), 1.0, matrix, int(rng.randint(2**31)))
        with np.errstate(all="ignore"):
            given = plain.rows(sample, 0, sample.shape[0])
            rows = widened(given, geometry)[0]
            distances = np.linalg.norm(rows - np.median(rows, axis=0), axis=1)
            if not np.isfinite(distances).all():
                raise _fault_of(given)
        central = distances <= np.quantile(distances, _CENTRAL_SHARE)
        least = _LEAST_SPREAD * np.median(np.abs(rows).max(axis=1))
        typical = max(np.median(distances), least) or distances.max() or 1
        if not 1 / _MAX_FACTOR < typical < _MAX_FACTOR:
            raise OutOfRangeError
        return replace(plain, centre=rows[central].mean(axis=0), factor=float(1 / typical))

    @classmethod
    def plain(cls, metric: Metric, n_features: int) -> "Embedding | None":
        """One that moves nothing, for a search without cells, if the routine takes such rows."""
        if n_features > MAX_WIDTH:
            return None
        matrix = OrthogonalMatrix.identity(n_features)
        return cls(geometry_of(metric), np.zeros(n_features), 1.0, matrix, 0)

    @classmethod
    def from_state(cls, state: State, geometry: Geometry, n_features: int) -> "Embedding":
        width = read(state, "centre", np.ndarray).size
        require(width in (n_features, HASHED_WIDTH) and width <= MAX_WIDTH, "'centre' is malformed")
        return cls(
            geometry=geometry,
            centre=read_array(state, "centre", (width,), FLOAT64),
            factor=read_float(state, "factor", 0.1 / _MAX_FACTOR),
            matrix=OrthogonalMatrix.from_state(state, width),
            seed=read_int(state, "seed", 0, 2**32),
        )

    def to_state(self) -> State:
        state = {"centre": self.centre, "factor": self.factor, "seed": self.seed}
        return state | self.matrix.to_state()

    @cached_property
    def frame(self) -> Frame:
        diagonals = self.matrix.diagonals()
        return Frame(self.geometry, self.centre, self.factor, diagonals, self.matrix.width)

    def is_ready(self, X: Data) -> bool:
        """Whether the routines take X as it is."""
        if type(X) is not np.ndarray or X.shape[1:] != self.centre.shape:
            return False
        return X.flags.carray and X.dtype in _FLOATS

    def rows(self, X: Data, start: int, stop: int) -> Array:
        """Some rows, as the routines take them."""
        if self.is_ready(X):
            return X[start:stop]
        rows = shortened_rows(X, start, stop, float_type(X), len(self.centre), self.seed)
        return np.ascontiguousarray(rows)

    def rotate(self, X: Data) -> Array:
        rows = self.rows(X, 0, X.shape[0])
        Y = current_backend().rotate(rows, self.frame)
        with np.errstate(all="ignore"):
            if not np.vecdot(Y, Y).max() < MAX_ROTATED_LENGTH**2:
                raise _fault_of(rows)
        return Y

    def invert(self, Y: Array) -> Array:
        """The float64 rows of rotated points, which it overwrites."""
        self.matrix.invert(Y)
        return Y[:, : len(self.centre)].astype(FLOAT64) / self.factor + self.centre
