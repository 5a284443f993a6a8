"""Products with any exact kernel, a tile at a time."""

from collections.abc import Callable

import numpy as np

from .._backend import current_backend
from .._backend.threads import in_chunks
from .._utils.arrays import aligned, require_no_overflow, spans
from .._utils.typing import Array, Data, DType
from .parse import Kernel

# The sides of a tile: along the axis that threads share, and along the one that is summed.
# The temporaries of a small one stay in the cache, and malloc keeps their pages. Rows that are
# sparse, or have more than so many features, take long to prepare, which a large one repays.
_SMALL_TILE, _LARGE_TILE, _SMALL_TILE_FEATURES = (256, 256), (512, 1024), 128
# The columns of a Gram matrix that are made at once.
_STRIP_COLUMNS = 128
# A diagonal is cut from tiles of so many rows.
_DIAGONAL_ROWS = 32


def require_finite(X: Data) -> None:
    require_no_overflow(X if isinstance(X, np.ndarray) else X.data[: X.indptr[-1]])


def _tile_shape(X: Data) -> tuple[int, int]:
    is_small = isinstance(X, np.ndarray) and X.shape[1] <= _SMALL_TILE_FEATURES
    return _SMALL_TILE if is_small else _LARGE_TILE


def symmetric(
    fill: Callable[[int, int, Array], object],
    n: int,
    dtype: DType,
    entry_cost: float,
    n_jobs: int | None,
) -> Array:
    """The matrix of which ``fill(start, stop, out)`` writes ``[:stop, start:stop]``."""
    K, strips, backend = aligned((n, n), dtype), [*spans(0, n, _STRIP_COLUMNS)], current_backend()

    def work(first: int, last: int) -> None:
        for i in range(first, last):
            # Long and short strips alternate, so that equal chunks take equal times.
            start, stop = strips[i // 2 if i % 2 else -1 - i // 2]
            own = slice(start, stop)
            fill(start, stop, K[:stop, own])
            backend.copy(K[:start, own].T, K[own, :start])
            mirrored = np.empty((stop - start, stop - start), dtype)
            backend.copy(K[own, own].T, mirrored)
            np.maximum(K[own, own], mirrored, out=K[own, own])

    in_chunks(work, len(strips), _STRIP_COLUMNS * n / 2 * entry_cost, n_jobs)
    return K


class ExactKernel:
    """``entry_cost`` is the seconds for one entry of a product, on one thread."""

    def __init__(self, kernel: Kernel, entry_cost: float) -> None:
        self.kernel, self.entry_cost = kernel, entry_cost

    def tile(self, Q: Data, X: Data) -> Array:
        """The kernel between a few finite rows, in float64."""
        return self.kernel.gram(Q, X)

    def suits_float32(self, X: Data) -> bool:
        """Whether products in float32 among these rows are right to about 1e-5."""
        return True

    def gram(self, X: Data, dtype: DType, n_jobs: int | None) -> Array:
        """A new symmetric array in C order."""

        def fill(start: int, stop: int, out: Array) -> None:
            own = X[start:stop]
            for low, high in spans(0, stop, _tile_shape(X)[1]):
                out[low:high] = self.tile(X[low:high], own)

        require_finite(X)
        return symmetric(fill, X.shape[0], dtype, self.entry_cost, n_jobs)

    def diagonal(self, X: Data) -> Array:
        require_finite(X)
        batches = (X[start:stop] for start, stop in spans(0, X.shape[0], _DIAGONAL_ROWS))
        return np.concatenate([self.tile(rows, rows).diagonal() for rows in batches])

    def operator(self, centres: Data) -> "KernelOperator":
        return KernelOperator(self, centres)


class KernelOperator:
    """The Operator K(., centres). Its tiles are computed in float64."""

    def __init__(self, kernel: ExactKernel, centres: Data) -> None:
        require_finite(centres)
        self.kernel, self.centres, self.width = kernel, centres, centres.shape[0]

    def times(self, X: Data, W: Array, n_jobs: int | None) -> Array:
        require_finite(X)
        return self._product(W, self.centres, X, n_jobs)

    def adjoint(self, X: Data, R: Array, n_jobs: int | None) -> Array:
        require_finite(X)
        return self._product(R, X, self.centres, n_jobs)

    def write(self, X: Data, out: Array, n_jobs: int | None) -> Array:
        def store(columns: slice, rows: slice, tile: Array) -> None:
            out[rows, columns] = tile.T

        require_finite(X)
        self._visit_tiles(store, self.centres, X, n_jobs)
        return out

    def gram(self, X: Data, dtype: DType, n_jobs: int | None) -> Array:
        return self.kernel.gram(X, dtype, n_jobs)

    def diagonal(self, X: Data) -> Array:
        return self.kernel.diagonal(X)

    def _product(self, V: Array, X: Data, Y: Data, n_jobs: int | None) -> Array:
        """V K(X, Y)."""
        out = np.zeros((len(V), Y.shape[0]))

        def add(rows: slice, columns: slice, tile: Array) -> None:
            out[:, columns] += V[:, rows] @ tile

        self._visit_tiles(add, X, Y, n_jobs)
        return out.astype(V.dtype, copy=False)

    def _visit_tiles(
        self, visit: Callable[[slice, slice, Array], None], X: Data, Y: Data, n_jobs: int | None
    ) -> None:
        """Calls ``visit(rows, columns, tile)`` all over K(X, Y). A column has one thread."""

        shared_rows, summed_rows = _tile_shape(self.centres)

        def work(start: int, stop: int) -> None:
            for low, high in spans(start, stop, shared_rows):
                own = Y[low:high]
                for first, last in spans(0, X.shape[0], summed_rows):
                    rows = slice(first, last)
                    # No name keeps the tile, so that the next one takes its memory.
                    visit(rows, slice(low, high), self.kernel.tile(X[rows], own))

        seconds = X.shape[0] * self.kernel.entry_cost
        in_chunks(work, Y.shape[0], seconds, n_jobs, multiple=shared_rows)
