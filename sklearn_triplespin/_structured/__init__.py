"""The matrix core: every estimator's random matrix is drawn and applied here."""

from .families import STRUCTURES
from .matrix import MAX_ROWS, StructuredMatrix, block_size, check_layout, resolve_block_rows
from .pinv import apply_pinv, dense_pinv
from .projector import Projector, activate, nondegenerate

__all__ = [
    "MAX_ROWS",
    "STRUCTURES",
    "Projector",
    "StructuredMatrix",
    "activate",
    "apply_pinv",
    "block_size",
    "check_layout",
    "dense_pinv",
    "nondegenerate",
    "resolve_block_rows",
]
