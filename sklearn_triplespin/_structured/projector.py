"""One matrix, applied by the cheapest of its routes.

The routes agree to rounding, and the choice never depends on the number of threads.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from .._backend import Backend, OutputMap, current_backend
from .._backend.epilogue import DensePass, Epilogue
from .._utils.arrays import FLOAT64, NotFiniteError, float_type
from .._utils.typing import Array, Data, DType
from .blocks import Blocks
from .cache import KeptColumns
from .families import DENSE
from .matrix import StructuredMatrix
from .routes import PartLimits, Tiles, Transforms

# Beyond these, fewer than one draw in a thousand has a zero column or loses rank. To measure
# them again, count the seeds for which _is_degenerate holds.
_FEW_ROWS, _SMALL_BLOCK, _NEARLY_SQUARE = 4, 128, 24
# In larger blocks, a Gaussian row also has entries that float32 cannot tell from zero.
_LARGEST_BLOCK = 2**20
# Entries and singular values below this are rounding errors.
_ZERO = 1e-9


def activate(Y: Array, output_map: OutputMap, out: Array) -> None:
    """Fill ``out`` with the output map of finished projections."""
    epilogue = output_map.in_epilogue_units(Y.shape[1], Y.dtype).epilogue(out)
    with np.errstate(all="ignore"):
        if not current_backend().activate(Y, epilogue):
            raise NotFiniteError


class Projector:
    """Applies a matrix and an output map to dense or CSR rows. Threads may share it.

    ``feature_scales`` multiply the columns of the matrix, or of X, at no cost.
    ``ordered`` keeps to one route and one order of arithmetic, for hashes.
    ``temporary`` says that it serves one job, and so should keep no columns for later ones.
    """

    def __init__(
        self,
        matrix: StructuredMatrix,
        dtype: DType,
        output_map: OutputMap | None = None,
        feature_scales: Array | None = None,
        *,
        ordered: bool = False,
        temporary: bool = False,
        limits: PartLimits | None = None,
    ) -> None:
        self.matrix, self.dtype = matrix, dtype
        self.output_map = (output_map or OutputMap()).in_epilogue_units(matrix.n_rows, dtype)
        backend = current_backend().ordered() if ordered else current_backend()
        blocks = Blocks(matrix, dtype, backend)
        limits = limits or PartLimits()
        self._tiles = Tiles(blocks, feature_scales, limits)
        self.routes: list[Transforms | Tiles] = [self._tiles]
        if matrix.structure != DENSE:
            transforms = Transforms(blocks, feature_scales, limits)
            self.routes = [transforms] if ordered else [transforms, self._tiles]
        # Seconds for one dense row.
        self.row_cost = self.routes[0].row_cost
        self._kept = None if ordered or temporary else KeptColumns(self._tiles, self.row_cost)

    def prepare(self, X: Data, n_jobs: int | None) -> None:
        """Build now the columns that later calls will gain from, if their rows are like X's."""
        if self._kept and self._kept.suits(X):
            self._kept.prepare(X, n_jobs)

    def forward(
        self,
        X: Data,
        out: Array,
        n_jobs: int | None,
        offsets: Array | None = None,
        gains: Array | None = None,
    ) -> Array:
        """Fill ``out`` with the output map of X times the transposed matrix.

        ``offsets`` and ``gains`` are the output map's, for the rows of this X.
        """
        output_map = self.output_map
        if offsets is not None or gains is not None:
            output_map = output_map._replace(offsets=offsets, gains=gains)
        epilogue = output_map.epilogue(out)
        route = min(self.routes, key=lambda route: route.cost(X))
        if self._kept and self._kept.suits(X):
            if self._kept.cost(X) > route.cost(X):
                self._kept.record_miss(X, route.cost(X))
            elif columns := self._kept.fetch(X, n_jobs):
                self._tiles.multiply_sparse(X, columns, epilogue, n_jobs)
                return out
        route.forward(X, epilogue, n_jobs)
        return out

    def adjoint(self, Y: Data, n_jobs: int | None) -> Array:
        """Y times the matrix, with the output map's scales."""
        out = np.zeros((Y.shape[0], self.matrix.n_features), self.dtype)
        route = min(self.routes, key=lambda route: route.cost(out))
        route.adjoint(Y, np.asarray(self.output_map.scales), out, n_jobs)
        return out

    def suits_contraction(self, X: Data) -> bool:
        """Whether the next two methods pay. They make sparse rows dense."""
        if isinstance(X, np.ndarray):
            return True
        stored = X.shape[0] * self.matrix.n_rows * self.dtype.itemsize
        sparse = self._tiles.sparse_cost(X) + 2 * stored * self._tiles.costs.copy_byte
        return bool(X.shape[0] * self.row_cost <= sparse)

    def add_times(self, X: Data, W: Array, out: Array, n_jobs: int | None) -> None:
        """Add W Z' to ``out``, where Z is what ``forward`` would write."""
        for dense_pass, epilogue, seconds in self._passes(X, W):
            self._tiles.backend.add_times(dense_pass, X, epilogue, out, seconds, n_jobs)

    def add_adjoint(self, X: Data, R: Array, out: Array, n_jobs: int | None) -> None:
        """Add R Z to ``out``."""
        for dense_pass, epilogue, seconds in self._passes(X, out):
            self._tiles.backend.add_adjoint(dense_pass, X, epilogue, R, seconds, n_jobs)

    def _passes(self, X: Data, vectors: Array) -> Iterator[tuple[DensePass, Epilogue, float]]:
        """With the seconds for a row of X, its product with the vectors included."""
        route = min(self.routes, key=lambda route: route.dense_cost(X.shape[0]))
        byte = route.costs.activation_byte + 2 * len(vectors) * route.costs.product_byte
        for dense_pass, epilogue, seconds in route.passes(self.output_map.epilogue(vectors)):
            yield dense_pass, epilogue, seconds + epilogue.size * self.dtype.itemsize * byte

    def toarray(self) -> Array:
        """The dense matrix, with the output map's scales."""
        dense = np.empty((self.matrix.n_rows, self.matrix.n_features), self.dtype)
        for first, stop, tile in self._tiles.scaled():
            dense[first:stop] = tile.T
        dense *= np.reshape(self.output_map.scales, (-1, 1))
        return dense


class Projectors:
    """A matrix's Projector for each float type and back end, made on first use.

    They go when this object does, and no pickle or copy of it holds them.
    """

    def __init__(
        self,
        matrix: StructuredMatrix,
        output_map: OutputMap | None = None,
        feature_scales: Array | None = None,
    ) -> None:
        self.matrix, self._options = matrix, (output_map, feature_scales)
        self._made: dict[tuple[DType, Backend], Projector] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Projectors, (self.matrix, *self._options)

    def __getitem__(self, dtype: DType) -> Projector:
        key = dtype, current_backend()
        if key not in self._made:
            self._made.setdefault(key, Projector(self.matrix, dtype, *self._options))
        return self._made[key]

    def prepare(self, X: Data, n_jobs: int | None) -> None:
        """For ``fit``: if X is sparse and in memory, make the first call on such rows quick."""
        if sp.issparse(X):
            self[float_type(X)].prepare(X, n_jobs)


def _is_degenerate(matrix: StructuredMatrix) -> bool:
    dense = Projector(matrix, FLOAT64).toarray()
    zero_column = np.abs(dense).max(axis=0).min() < _ZERO
    return bool(zero_column or np.linalg.matrix_rank(dense, _ZERO) < min(dense.shape))


def nondegenerate(matrix: StructuredMatrix) -> StructuredMatrix:
    """Signs alone put the entries on a lattice, so a narrow matrix may have a zero column,
    and a small square one may be singular. Such a draw gets the ripple, which mends both."""
    k, d, n = matrix.n_rows, matrix.n_features, matrix.block_size
    narrow = k <= _FEW_ROWS and n <= _LARGEST_BLOCK
    square = n <= _SMALL_BLOCK and abs(k - d) <= _NEARLY_SQUARE
    if matrix.family.discrete and (narrow or square) and _is_degenerate(matrix):
        return matrix._replace(ripple=True)
    return matrix
