"""Memory for results."""

import math
from typing import Any

import numpy as np

from .typing import Array, DType

MAX_OUTPUT_ENTRIES = 2**37
_CACHE_LINE_BYTES = 64
# Below this, aligning an output takes longer than it saves.
_ALIGNED_ENTRIES = 2**18
_HUGE_PAGE_BYTES = 2**21
# From this size on, malloc always maps new pages. NumPy asks for huge ones, but gets small ones,
# which are slower to fault in, wherever the array covers only part of one.
_MAPPED_BYTES = 2**25


def aligned(shape: tuple[int, ...], dtype: DType, make: Any = np.empty) -> Array:
    """An array that starts on a cache line, so that no vector straddles two."""
    size = math.prod(shape)
    unit = _CACHE_LINE_BYTES if size * dtype.itemsize < _MAPPED_BYTES else _HUGE_PAGE_BYTES
    step = unit // dtype.itemsize
    memory = make(size + -size % step + step, dtype)
    offset = -memory.ctypes.data % unit // dtype.itemsize
    return memory[offset : offset + size].reshape(shape)


def check_output_size(n_rows: int, width: int, name: str = "n_components") -> None:
    if n_rows * width > MAX_OUTPUT_ENTRIES:
        raise ValueError(
            f"An output of {n_rows} rows at {name}={width} is above the limit of "
            f"{MAX_OUTPUT_ENTRIES} entries. Lower {name}, or pass fewer rows at a time."
        )


def allocate(n_rows: int, width: int, dtype: DType, name: str = "n_components") -> Array:
    """An empty output, or an error that names the parameter behind its width."""
    check_output_size(n_rows, width, name)
    return (aligned if n_rows * width > _ALIGNED_ENTRIES else np.empty)((n_rows, width), dtype)
