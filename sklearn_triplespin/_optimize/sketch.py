"""S B, for a TripleSpin matrix S with E S'S = I."""

from numbers import Integral
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._backend import OutputMap, current_backend
from .._backend.threads import in_chunks
from .._structured import Projector, StructuredMatrix, block_size
from .._utils.arrays import spans
from .._utils.typing import Array, Data

# The rows that are sketched at once, and the fewest where a Gaussian matrix must fit in memory.
_CHUNK_ROWS, _LEAST_CHUNK_ROWS = 2**14, 64
# Columns are transformed in groups that fill the widest vectors.
_LANES = 16
# Entries of the columns that a thread gathers at once, and of a chunk's Gaussian matrix.
_SCRATCH_ENTRIES, _GAUSSIAN_ENTRIES = 2**20, 2**22


def _add_columns(
    projector: Projector,
    X: Data,
    rows: Array | slice,
    centre: Array | None,
    total: Array,
    n_jobs: int | None,
) -> None:
    """Add the projection of each column of ``X[rows] - centre`` to a row of ``total``.

    Threads share out the columns, so that the gathering runs in parallel too.
    """
    count, size = projector.matrix.n_features, total.shape[1]
    columns = X[rows].T.tocsr() if sp.issparse(X) else None
    step = max(_SCRATCH_ENTRIES // max(count, size) // _LANES, 1) * _LANES

    def work(start: int, stop: int) -> None:
        for low, high in spans(start, stop, step):
            with np.errstate(all="ignore"):  # whatever overflows is found not finite later
                part = X[rows, low:high].T if columns is None else columns[low:high]
                part = part if centre is None else part - centre[low:high, None]
                total[low:high] += projector.forward(part, np.empty_like(total[low:high]), 1)

    seconds = projector.row_cost + current_backend().costs.gather_entry * count
    in_chunks(work, len(total), seconds, n_jobs, multiple=step)


class Sketch(NamedTuple):
    """S = [S_1 S_2 ...], with an independent matrix for each chunk of B's rows.

    A chunk's transform stays in the cache, and the chunks' sketches add up.
    """

    size: int
    structure: str
    block_rows: float | None
    seed: tuple[int, ...]

    def _chunk_rows(self) -> int:
        if self.structure == "gaussian":
            return max(_GAUSSIAN_ENTRIES // self.size, _LEAST_CHUNK_ROWS)
        return max(_CHUNK_ROWS, block_size(3 * self.size // 2))

    def apply(
        self,
        X: Data,
        scales: Array,
        n_jobs: int | None,
        *,
        centre: Array | None = None,
        ones: bool = False,
    ) -> Array:
        """S diag(scales) [X - centre, 1], in the dtype of ``scales`` and Fortran order."""
        (n, d), dtype = X.shape, scales.dtype
        total = np.zeros((d + 1 if ones else d, self.size), dtype)
        rng = np.random.RandomState(self.seed)
        kept = np.flatnonzero(scales)
        gather = len(kept) < n / 2
        for start, stop in spans(0, len(kept) if gather else n, self._chunk_rows()):
            rows, count = kept[start:stop] if gather else slice(start, stop), stop - start
            block_rows = self.block_rows
            if isinstance(block_rows, Integral):
                block_rows = min(int(block_rows), block_size(count))
            matrix = StructuredMatrix.draw(self.structure, self.size, count, block_rows, rng)
            projector = Projector(
                matrix, dtype, OutputMap(self.size**-0.5), scales[rows], temporary=True
            )
            _add_columns(projector, X, rows, centre, total[:d], n_jobs)
            if ones:
                out = np.empty((1, self.size), dtype)
                total[d:] += projector.forward(np.ones((1, count), dtype), out, 1)
        return total.T


class Sketcher(NamedTuple):
    """Draws sketches with the user's structure and random state."""

    structure: str
    block_rows: float | None
    rng: np.random.RandomState

    def draw(self, size: int) -> Sketch:
        seed = tuple(map(int, self.rng.randint(2**31, size=2)))
        return Sketch(size, self.structure, self.block_rows, seed)
