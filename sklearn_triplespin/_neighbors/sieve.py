"""A first look at all points at once, by 256 sign bits each.

The bits lie in planes, one for each coordinate and block of 512 points, so that logical
operations count for many points at a time. A query reads the half of the planes in which
its own coordinates are largest, since those bits are the surest. The points are in random
order, so the first blocks tell how many differences to allow. ``_backend/src/sieve.hpp`` is the
twin of ``passing``.
"""

from typing import NamedTuple

import numpy as np

from .._utils.arrays import aligned, spans
from .._utils.state import read, read_array, require
from .._utils.typing import Array, State

PLANES, BLOCK = 256, 512


class Sieve(NamedTuple):
    # The id at each place.
    order: Array
    planes: Array

    @classmethod
    def build(cls, sign_bytes: Array, order: Array) -> "Sieve":
        planes = aligned((-(-len(order) // BLOCK), PLANES * BLOCK // 8), np.dtype(np.uint8))
        for block, span in zip(planes, spans(0, len(order), BLOCK), strict=True):
            bits = np.zeros((PLANES, BLOCK), np.uint8)
            bits[:, : span[1] - span[0]] = np.unpackbits(
                sign_bytes[order[slice(*span)], : PLANES // 8], axis=1
            ).T
            block[:] = np.packbits(bits, bitorder="little")
        return cls(order.astype(np.int32), planes)

    @classmethod
    def from_state(cls, state: State) -> "Sieve":
        size = read(state, "order", np.ndarray).size
        require(size, "'order' is empty")
        planes = read_array(state, "planes", (-(-size // BLOCK), PLANES * BLOCK // 8), np.uint8)
        return cls(read_array(state, "order", (size,), np.int32), planes)

    def sample(self, count: int) -> tuple[int, int]:
        """How many blocks to sample, and how many of their points must pass, so that
        about ``count`` of all do."""
        blocks = len(self.planes)
        sampled = min(max(blocks * 32 // count, blocks // 16, 2), max(blocks // 4, 2), blocks)
        return sampled, -(-count * sampled // blocks)

    def passing(self, y: Array, count: int) -> Array:
        sizes = np.abs(y[:PLANES]).view(np.int32) & ~0xFF | np.arange(PLANES, dtype=np.int32)
        chosen = np.argsort(sizes)[PLANES // 2 :]
        planes = self.planes.reshape(len(self.planes), PLANES, -1)[:, chosen]
        planes ^= np.uint8(255) * (y[chosen, None] < 0)
        counts = np.unpackbits(planes, axis=2, bitorder="little").sum(axis=1, dtype=np.uint8)
        sampled, wanted = self.sample(count)
        first = np.sort(counts[:sampled], axis=None)
        limit = first[wanted - 1] if wanted <= len(first) else PLANES
        return self.order[counts.ravel()[: len(self.order)] <= int(limit)]
