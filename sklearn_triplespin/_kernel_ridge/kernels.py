"""Products with the exact kernel, a tile at a time."""

from collections.abc import Iterator

import numpy as np

from .._utils.arrays import spans
from .._utils.typing import Array, Data, DType
from .pairwise import Kernel

_TILE_ROWS = 1024


class Expansion:
    """The kernel K between any rows Q and the fixed rows X. Results have the given dtype."""

    def __init__(self, kernel: Kernel, X: Data, dtype: DType) -> None:
        self.kernel, self.X, self.dtype = kernel, X, dtype

    def _tiles(self, Q: Data) -> Iterator[tuple[slice, slice, Array]]:
        for rows in (slice(*span) for span in spans(0, Q.shape[0], _TILE_ROWS)):
            for columns in (slice(*span) for span in spans(0, self.X.shape[0], _TILE_ROWS)):
                yield rows, columns, self.kernel.gram(Q[rows], self.X[columns])

    def times(self, Q: Data, A: Array, n_jobs: int | None) -> Array:
        """A K', for A with a column for each row of X. Raises NotFiniteError if Q is not finite."""
        out = np.zeros((len(A), Q.shape[0]), self.dtype)
        for rows, columns, tile in self._tiles(Q):
            out[:, rows] += A[:, columns] @ tile.T
        return out

    def adjoint(self, Q: Data, R: Array, n_jobs: int | None) -> Array:
        """R K, for R with a column for each row of Q."""
        out = np.zeros((len(R), self.X.shape[0]), self.dtype)
        for rows, columns, tile in self._tiles(Q):
            out[:, columns] += R[:, rows] @ tile
        return out


class ExactKernel:
    """Any kernel, by its own function."""

    def __init__(self, kernel: Kernel, sample: Data) -> None:
        self.kernel = kernel
        # Seconds for one entry of a product, on one thread.
        self.entry_cost = 4e-10 + sample.shape[1] * 2.5e-11

    def suits_float32(self, X: Data) -> bool:
        """Whether products in float32 among these rows are right to about 1e-5."""
        return True

    def gram(self, X: Data, dtype: DType, n_jobs: int | None) -> Array:
        """A new symmetric array in C order."""
        return self.kernel.gram(X, X).astype(dtype, copy=False)

    def expansion(self, X: Data, dtype: DType) -> Expansion:
        return Expansion(self.kernel, X, dtype)


def exact_kernel(kernel: Kernel, sample: Data) -> ExactKernel:
    """The quickest way to compute it. ``sample`` shows the width and sparsity of the rows."""
    return ExactKernel(kernel, sample)
