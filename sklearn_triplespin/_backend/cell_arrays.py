"""What the search of the cells reads. src/search_api.hpp has the same fields, in this order."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .._utils.arrays import aligned
from .._utils.typing import Array

BLOCK_POINTS = 64
# The mean magnitude of a standard Gaussian, which is the cosine of a vector with its signs.
_MEAN_MAGNITUDE = 0.7979
# The standard error of an estimated cosine, times the root of the width. The signs account for
# sqrt(pi / 2 - 1) = 0.756, and the rounding of the query for the rest.
SIGN_ERROR = 0.77
# A query is rounded to steps of this many of its deviations, and to so many on either side.
_QUERY_STEP, _QUERY_LEVELS = 0.4, 7
# A rotated point has a multiple of the first number of coordinates, and at most the second.
WIDTH_STEP, MAX_WIDTH = 16, 2**14
# The longest rotated point, whose square float32 must hold.
MAX_ROTATED_LENGTH = 1e15
# Between unit vectors, scores this close to 0 and to 2 differ from those only by rounding.
ZERO_SCORE, RIGHT_ANGLE = 1e-28, 4e-15


class SignCodes(NamedTuple):
    """The blocks of some vectors' signs, and their lengths. Zeros fill up the last block.

    A bit is set where a coordinate is negative. A *block* holds the signs of 64 vectors, one byte
    of each after another, so that the routines look up the same byte of all of them at once.
    """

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

    def unpack_all(self) -> Array:
        """The same for every vector, with the zeros that fill up the last block."""
        n_bytes = self.signs.shape[1] // BLOCK_POINTS
        blocks = self.signs.reshape(len(self.signs), n_bytes, 16, 4)
        return blocks.transpose(0, 3, 2, 1).reshape(-1, n_bytes)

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


def unpacked_flags(packed: Array, count: int) -> Array:
    """So many flags, from the lowest bit of each byte on. Those that are missing are 0."""
    return np.unpackbits(np.append(packed, np.uint8(0)), count=count, bitorder="little")


def grid_points(signs: Array, planes: Array) -> Array:
    """The vectors of half-integers that multi-bit codes stand for. ``planes`` has each code's
    lower bits, the lowest first, and the signs are its highest."""
    n_bytes = signs.shape[1]
    bits = np.hstack([planes, signs]).reshape(len(signs), planes.shape[1] // n_bytes + 1, n_bytes)
    levels = np.zeros((len(signs), 8 * n_bytes), np.uint8)
    for plane in range(bits.shape[1]):
        levels |= np.unpackbits(bits[:, plane], axis=1, bitorder="little") << plane
    return np.float32((2 ** bits.shape[1] - 1) / 2) - levels


class Geometry(IntEnum):
    EUCLIDEAN = 0
    COSINE = 1
    INNER_PRODUCT = 2


class Frame(NamedTuple):
    """The map from a row x, or for cosines its direction, to rotate((x - centre) * factor)."""

    geometry: Geometry
    centre: Array
    factor: float
    # Those of _structured/orthogonal.py.
    diagonals: Array
    width: int


class CellArrays(NamedTuple):
    """Each rotated point belongs to the *cluster* of its nearest centroid, and there to a *cell*.
    It is coded by its *residual*: its difference from the cell's centre.

    Most clusters are one cell, centred on the centroid. Near copies get further cells. An index
    that cannot encode its points again adds a *generation* of centroids for the points to come.
    """

    centres: Array
    # Where each generation starts among the clusters, each cluster among the cells, and each
    # cell among the *places*. A last entry ends each list.
    first_clusters: Array
    first_cells: Array
    starts: Array
    # The row at each place. A cell's places are in order of their residuals' lengths.
    rows: Array
    centroids: SignCodes
    residuals: SignCodes
    # For each row, unless it is kept exactly: the lower bits of its code, and the factor that
    # makes the code's product with the residual's own direction 1.
    planes: Array | None = None
    factors: Array | None = None


class ExactRows(NamedTuple):
    """Dense rows, raveled, or sorted CSR rows."""

    n_rows: int
    n_values: int
    values: Array
    scales: Array | None
    indices: Array | None = None
    indptr: Array | None = None


class PointArrays(NamedTuple):
    """The rows of an index. The last are kept exactly, in two parts. Flags are uint8."""

    ids: Array
    n_ids: int
    # A flag for each row that is only a code. None spares reading flags that are all 0.
    directionless: Array | None
    # Likewise, a bit for each id as ``unpacked_flags`` reads them.
    removed: Array | None
    # The cluster of each row beyond the cells, or no cluster at all.
    homes: Array
    built: ExactRows
    recent: ExactRows


class Effort(NamedTuple):
    """How hard to search."""

    # A cluster is visited unless its centroid is further than the nearest by this share of twice
    # the k-th distance, so 1 misses nothing. Inner products visit every cluster.
    reach: float
    # Until a query has visited so many points, its reach is generous. That keeps the recall in any
    # small part of the data that is unlike the parts on which the reach was tuned.
    budget: float
    # A point is measured if its estimate comes within so many standard errors of the k-th.
    confidence: float
    # A k-th score in the frame beyond this is unlike those on which the reach was tuned.
    usual: float = 0.0


class Searched(NamedTuple):
    """What stays the same from one search of an index to the next."""

    frame: Frame
    cells: CellArrays | None
    n_features: int
    points: PointArrays


class Request(NamedTuple):
    """The arguments of one search."""

    queries: Array
    # A flag for each id that may be returned.
    mask: Array | None
    # The queries as they are, if ``queries`` holds dense or shortened stand-ins.
    exact: ExactRows | None
    # For each query, the rows in its buckets of the hash tables, and then -1. They are its answer
    # if they leave room for a -1, and the k-th score among them is usual.
    hints: Array | None
    effort: Effort
    # Points that score more need not be found.
    max_score: float
    # The results, nearest first. Gaps score infinity, and a query out of range scores NaN.
    scores: Array
    ids: Array
    # Receives the numbers of cells, codes and measurements that the search took.
    work: Array | None
