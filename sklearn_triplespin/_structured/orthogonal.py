"""A rotation of any width, for codes that should spend no bits on padding.

If the width is a power of two, it is HD3 HD2 HD1. Otherwise each of the three rounds applies the
largest Hadamard block that fits to the first coordinates and then to the last, and joins the two
halves by a butterfly, since the blocks may hardly overlap. The back end applies it.
"""

from typing import NamedTuple

import numpy as np

from .._backend import current_backend
from .._backend.cell_arrays import WIDTH_STEP, bit_signs
from .._backend.cells import butterfly_halves
from .._utils.state import read_array
from .._utils.typing import Array, State
from .matrix import block_size

_ROUNDS = 3


def _layout(n_features: int) -> tuple[int, tuple[int, int]]:
    """The width, and the shape of the packed signs."""
    width = max(n_features + -n_features % WIDTH_STEP, block_size(1))
    block = 1 << (width.bit_length() - 1)
    return width, (_ROUNDS if block == width else 2 * _ROUNDS, block // 8)


class OrthogonalMatrix(NamedTuple):
    """Rows are padded with zeros to ``width``. ``signs`` has a row for each Hadamard block."""

    width: int
    signs: Array

    @classmethod
    def draw(cls, n_features: int, rng: np.random.RandomState) -> "OrthogonalMatrix":
        width, shape = _layout(n_features)
        return cls(width, rng.randint(256, size=shape, dtype=np.uint8))

    @classmethod
    def identity(cls, n_features: int) -> "OrthogonalMatrix":
        width, shape = _layout(n_features)
        return cls(width, np.empty((0, shape[1]), np.uint8))

    @classmethod
    def from_state(cls, state: State, n_features: int) -> "OrthogonalMatrix":
        width, shape = _layout(n_features)
        return cls(width, read_array(state, "rotation", shape, np.uint8))

    def to_state(self) -> State:
        return {"rotation": self.signs}

    def diagonals(self) -> Array:
        """Scaled so that each block keeps lengths."""
        return bit_signs(self.signs) * (8 * self.signs.shape[1]) ** -0.5

    def invert(self, Y: Array) -> None:
        """Turn float32 rows back, in place."""
        for step, diagonal in reversed(list(enumerate(self.diagonals()))):
            if step % 2 and len(diagonal) < self.width:
                butterfly_halves(Y)
            part = Y[:, -len(diagonal) :] if step % 2 else Y[:, : len(diagonal)]
            turned = part.copy()
            current_backend().hadamard(turned[:, None], None)
            part[...] = turned * diagonal
