"""The sign codes of rotated vectors, and the cosines that they estimate.

A bit is set where a coordinate is negative. A *block* holds the signs of 64 vectors, one byte of
each after another, so that the kernels look up the same byte of all of them at once.
"""

from typing import NamedTuple

import numpy as np

from .._utils.allocation import aligned
from .._utils.typing import Array

BLOCK_POINTS = 64
# The mean magnitude of a standard Gaussian, which is the cosine of a vector with its signs.
_MEAN_MAGNITUDE = 0.7979
# The standard error of an estimated cosine, times the root of the width. The signs account for
# sqrt(pi / 2 - 1) = 0.756, and the rounding of the query for the rest.
SIGN_ERROR = 0.77
# A query is rounded to steps of this many of its deviations, and to so many on either side.
_QUERY_STEP, _QUERY_LEVELS = 0.4, 7


class SignCodes(NamedTuple):
    """The blocks of some vectors' signs, and their lengths. Zeros fill up the last block."""

    signs: Array
    lengths: Array

    @classmethod
    def pack(cls, signs: Array, lengths: Array) -> "SignCodes":
        """From a row of packed bits for each vector."""
        n_blocks, n_bytes = -(-len(signs) // BLOCK_POINTS), signs.shape[1]
        spare = (0, n_blocks * BLOCK_POINTS - len(signs))
        quarters = np.pad(signs, (spare, (0, 0))).reshape(n_blocks, 4, 16, n_bytes)
        blocks = aligned((n_blocks, n_bytes, 16, 4), signs.dtype)
        blocks[...] = quarters.transpose(0, 3, 2, 1)
        return cls(blocks.reshape(n_blocks, n_bytes * BLOCK_POINTS), np.pad(lengths, spare))

    def unpack(self, places: Array) -> Array:
        """A row of packed bits for each of these vectors."""
        blocks = self.signs.reshape(len(self.signs), self.signs.shape[1] // BLOCK_POINTS, 16, 4)
        return blocks[places // BLOCK_POINTS, :, places % 16, places % BLOCK_POINTS // 16]

    def cosines(self, places: Array, queries: Array, lengths: Array) -> Array:
        """The estimates for each query, of the given length, and each of these vectors."""
        width = queries.shape[1]
        gains = width**0.5 / (_QUERY_STEP * np.where(lengths > 0, lengths, np.inf))
        levels = np.rint(np.clip(queries * gains[:, None], -_QUERY_LEVELS, _QUERY_LEVELS))
        signs = bit_signs(self.unpack(places))
        return levels @ signs.T * (_QUERY_STEP / (_MEAN_MAGNITUDE * width))


def bit_signs(packed: Array) -> Array:
    """-1 for each bit that is set, and else 1, in float32."""
    return 1 - 2 * np.unpackbits(packed, axis=-1, bitorder="little").astype(np.float32)


def grid_points(signs: Array, planes: Array) -> Array:
    """The vectors of half-integers that multi-bit codes stand for. ``planes`` has each code's
    lower bits, the lowest first, and the signs are its highest."""
    n_bytes = signs.shape[1]
    bits = np.hstack([planes, signs]).reshape(len(signs), planes.shape[1] // n_bytes + 1, n_bytes)
    levels = np.zeros((len(signs), 8 * n_bytes), np.uint8)
    for plane in range(bits.shape[1]):
        levels |= np.unpackbits(bits[:, plane], axis=1, bitorder="little") << plane
    return np.float32((2 ** bits.shape[1] - 1) / 2) - levels
