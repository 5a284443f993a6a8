"""Draws of a small discrete matrix that a Gaussian matrix would never give."""

import numpy as np

from .._utils.arrays import FLOAT64
from .matrix import StructuredMatrix
from .projector import Projector

# Beyond these, fewer than one draw in a thousand has a zero column or loses rank. To measure
# them again, count the seeds for which _is_degenerate holds.
_FEW_ROWS, _SMALL_BLOCK, _NEARLY_SQUARE = 4, 128, 24
# In larger blocks, a Gaussian row also has entries that float32 cannot tell from zero.
_LARGEST_BLOCK = 2**20
# Entries and singular values below this are rounding errors.
_ZERO = 1e-9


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
