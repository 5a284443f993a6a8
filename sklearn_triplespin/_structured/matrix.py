"""A stack of TripleSpin blocks: its shape, its random numbers and its stored form."""

from numbers import Integral, Real
from typing import NamedTuple

import numpy as np

from .._utils.parameters import check_choice
from .._utils.state import read, read_array, read_choice, read_int
from .._utils.typing import Array, State
from .families import DENSE, FAMILIES, STRUCTURES, Family

# Smaller blocks have too few distinct directions to pass for Gaussian.
MIN_BLOCK = 64
MAX_FEATURES = 2**28
MAX_ROWS = 2**26
MAX_STATE_BYTES = 2**33
_DRAWN_AT_ONCE = 2**20


def block_size(n_features: int) -> int:
    """The paper's n: inputs are padded with zeros to this length."""
    return max(1 << (int(n_features) - 1).bit_length(), MIN_BLOCK)


def resolve_block_rows(block_rows: object, n: int) -> int:
    if block_rows is None:
        return n
    expected = (
        f"block_rows must be None, an int from 1 to the block size ({n} here), "
        f"or a fraction in (0, 1]; got {block_rows!r}."
    )
    if isinstance(block_rows, bool) or not isinstance(block_rows, Real):
        raise ValueError(expected)
    counted = isinstance(block_rows, Integral)
    if not (block_rows <= (n if counted else 1) and not block_rows <= 0):
        raise ValueError(expected)
    return int(float(block_rows)) if counted else max(round(float(block_rows) * n), 1)


def _shapes(
    structure: str, n_rows: int, n_features: int, block_rows: int
) -> tuple[tuple[int, int, int], tuple[int, int]]:
    """The shapes of the packed signs and of the Gaussians."""
    if structure == DENSE:
        return (0, 0, 0), (n_rows, n_features)
    family, n = FAMILIES[structure], block_size(n_features)
    n_blocks = -(-n_rows // block_rows)
    return (n_blocks, family.n_signs, n // 8), (n_blocks, family.n_gaussians(n))


def check_layout(structure: object, n_rows: int, n_features: int, block_rows: object) -> int:
    """Check the user's parameters and the limits on size. Returns the rows of a block."""
    structure = check_choice(structure, "structure", STRUCTURES)
    if n_features > MAX_FEATURES:
        raise ValueError(
            f"n_features={n_features} is above the limit of {MAX_FEATURES}. Drop "
            "the empty columns of X, or hash its features into fewer."
        )
    n_rows, n_features = int(n_rows), int(n_features)
    m = resolve_block_rows(block_rows, block_size(n_features))
    signs_shape, (blocks, length) = _shapes(structure, n_rows, n_features, m)
    n_bytes = blocks * (signs_shape[1] * signs_shape[2] + 4 * length)
    if n_bytes > MAX_STATE_BYTES:
        raise ValueError(
            f"A {n_rows} x {n_features} matrix with structure={structure!r} and "
            f"block_rows={block_rows!r} would take {n_bytes / 2**30:.0f} GiB; the "
            f"limit is {MAX_STATE_BYTES >> 30} GiB. Lower n_components, raise "
            "block_rows, or use structure='hadamard'."
        )
    return m


class StructuredMatrix(NamedTuple):
    """The first ``block_rows`` rows and ``n_features`` columns of each of a stack of
    independent blocks, cut off after ``n_rows`` rows. Entries have variance 1.

    The Gaussians are float32, so both float types see exactly the same matrix.
    """

    structure: str
    n_rows: int
    n_features: int
    block_rows: int
    ripple: bool
    signs: Array
    gaussians: Array

    @classmethod
    def draw(
        cls,
        structure: object,
        n_rows: int,
        n_features: int,
        block_rows: object,
        rng: np.random.RandomState,
        *,
        ripple: bool = False,
    ) -> "StructuredMatrix":
        m = check_layout(structure, n_rows, n_features, block_rows)
        n_rows, n_features = int(n_rows), int(n_features)
        signs_shape, (blocks, length) = _shapes(str(structure), n_rows, n_features, m)
        signs = rng.randint(256, size=signs_shape, dtype=np.uint8)
        gaussians = np.empty((blocks, length), np.float32)
        flat, step = gaussians.reshape(-1), _DRAWN_AT_ONCE
        for first in range(0, flat.size, step):
            flat[first : first + step] = rng.standard_normal(min(step, flat.size - first))
        return cls(str(structure), n_rows, n_features, m, ripple, signs, gaussians)

    @classmethod
    def from_state(cls, state: State) -> "StructuredMatrix":
        structure = read_choice(state, "structure", STRUCTURES)
        n_rows = read_int(state, "n_rows", 1)
        n_features = read_int(state, "n_features", 1, MAX_FEATURES)
        m = read_int(state, "block_rows", 1, block_size(n_features))
        signs_shape, gaussians_shape = _shapes(structure, n_rows, n_features, m)
        return cls(
            structure,
            n_rows,
            n_features,
            m,
            read(state, "ripple", bool),
            read_array(state, "signs", signs_shape, np.uint8),
            read_array(state, "gaussians", gaussians_shape, np.float32),
        )

    def to_state(self) -> State:
        return self._asdict()

    @property
    def block_size(self) -> int:
        return block_size(self.n_features)

    @property
    def family(self) -> Family:
        """The unstructured matrix has no blocks, and the default properties."""
        return Family() if self.structure == DENSE else FAMILIES[self.structure]

    def rows(self, first: int, stop: int) -> "StructuredMatrix":
        """A run of its rows, of which the first starts a block."""
        step = 1 if self.structure == DENSE else self.block_rows
        own = slice(first // step, -(-stop // step))
        return self._replace(
            n_rows=stop - first, signs=self.signs[own], gaussians=self.gaussians[own]
        )

    def gaussian_lengths(self, rng: np.random.RandomState) -> Array:
        """A factor for each row that gives it the length of a Gaussian vector."""
        if not self.family.orthogonal:
            return np.ones(self.n_rows)
        n = self.block_size
        return np.sqrt(rng.chisquare(n, self.n_rows) / n)
