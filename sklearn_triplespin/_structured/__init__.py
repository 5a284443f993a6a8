"""The matrix core: every estimator's random matrix is drawn and applied here."""

from .backends import current_backend, native_backend
from .families import STRUCTURES
from .matrix import MAX_ROWS, StructuredMatrix, block_size, check_layout, resolve_block_rows
from .pinv import apply_pinv, dense_pinv
from .readout import Activation, NotFiniteError, Readout
from .routes import Projector, activate
from .rows import aligned, float_type

__all__ = [
    "MAX_ROWS",
    "STRUCTURES",
    "Activation",
    "NotFiniteError",
    "Projector",
    "Readout",
    "StructuredMatrix",
    "activate",
    "aligned",
    "apply_pinv",
    "block_size",
    "check_layout",
    "current_backend",
    "dense_pinv",
    "float_type",
    "native_backend",
    "resolve_block_rows",
]
