"""Multi-bit codes of rotated vectors, in the form of RaBitQ (Gao and Long 2024).

After a random rotation every coordinate is nearly Gaussian, so one symmetric grid suits them all.
With y the code of a vector r, the product r.s is estimated as |r|^2 (y.s) / (y.r).
"""

from typing import NamedTuple

import numpy as np

from .._utils.typing import Array

MAX_BITS = 8
# For 1 to 8 bits: the step of the even grid with the least squared error for a standard Gaussian,
# and the root of that error over the variance that the grid keeps. tests/_quantize derives both.
GRID_STEPS = 1.596, 0.9957, 0.5860, 0.3352, 0.1881, 0.1041, 0.0569, 0.0308
GRID_ERRORS = 0.756, 0.367, 0.197, 0.108, 0.0592, 0.0323, 0.0174, 0.00936


class Codes(NamedTuple):
    """A row for each vector; _backend/cell_arrays.py describes the bits."""

    lengths: Array
    signs: Array
    # The lower bits, and |r| / (y.r). Without them, only the signs are kept.
    planes: Array | None = None
    factors: Array | None = None


def _lengths(vectors: Array) -> Array:
    return np.sqrt(np.vecdot(vectors, vectors))


def encode_signs(vectors: Array) -> Codes:
    return Codes(_lengths(vectors), np.packbits(vectors < 0, axis=1, bitorder="little"))


def encode(vectors: Array, bits: int) -> Codes:
    """For float32 vectors."""
    (n, width), lengths = vectors.shape, _lengths(vectors)
    steps = GRID_STEPS[bits - 1] / width**0.5 * np.where(lengths > 0, lengths, 1)
    # The levels count down from the top of the grid, so the highest bit marks a negative sign.
    levels = np.clip(2 ** (bits - 1) - vectors / steps[:, None], 0, 2**bits - 1).astype(np.uint8)
    planes = np.empty((n, bits, width // 8), np.uint8)
    for plane in range(bits):
        planes[:, plane] = np.packbits(levels & (1 << plane), axis=1, bitorder="little")
    products = np.vecdot(np.float32((2**bits - 1) / 2) - levels, vectors)
    factors = lengths / np.where(products > 0, products, 1)
    return Codes(
        lengths, planes[:, -1], planes[:, :-1].reshape(n, (bits - 1) * width // 8), factors
    )
