"""Dense rows on their way to float32. ``_backend/src/centring.hpp`` is the twin."""

import numpy as np

from .._backend import native_backend
from .._utils.arrays import float_type, is_ready
from .._utils.typing import Array


def centre_rows(X: Array, scales: Array | None, centre: Array, factor: float, out: Array) -> Array:
    """Fill ``out`` with ``(scales * X - centre) * factor``, computed in float64."""
    native = native_backend()
    if native and out.itemsize == 4 and is_ready(X, float_type(X)) and X.strides[1] == X.itemsize:
        native.kernels.centre(native.isa, X, scales, centre, factor, out)
        return out
    rows = X if scales is None else X * scales[:, None]
    return np.multiply(rows - centre, factor, out=out, casting="unsafe")
