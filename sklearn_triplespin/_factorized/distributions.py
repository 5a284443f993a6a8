"""Columns of the random factor R, made on demand. Entries have variance 1."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from .._utils.bits import mix, polynomial
from .._utils.typing import Array


class Source(NamedTuple):
    """Random numbers for any columns of R, computed from their positions."""

    n_rows: int
    # Random words: a seed, or a polynomial's coefficients.
    words: Array
    density: float

    def _positions(self, columns: Array, length: int) -> Array:
        starts = columns.astype(np.uint64) * np.uint64(length)
        return starts[:, None] + np.arange(length, dtype=np.uint64)

    def uniform(self, columns: Array) -> Array:
        """In (0, 1)."""
        bits = mix(self._positions(columns, self.n_rows), int(self.words[0]))
        return ((bits >> np.uint64(12)) + 0.5) * 2.0**-52

    def signs(self, columns: Array, words_at: Callable[[Array], Array]) -> Array:
        words = words_at(self._positions(columns, -(-self.n_rows // 64))).astype("<u8")
        return 1.0 - 2.0 * np.unpackbits(words.view(np.uint8), axis=1, count=self.n_rows)


def _gaussian(source: Source, columns: Array) -> Array:
    return ndtri(source.uniform(columns))


def _rademacher(source: Source, columns: Array) -> Array:
    return source.signs(columns, lambda positions: mix(positions, int(source.words[0])))


def _limited_independence(source: Source, columns: Array) -> Array:
    return source.signs(columns, lambda positions: polynomial(source.words, positions))


def _sparse(source: Source, columns: Array) -> Array:
    u, half = source.uniform(columns), source.density / 2
    return np.subtract(u < half, u > 1 - half, dtype=float) / math.sqrt(source.density)


def _sphere(source: Source, columns: Array) -> Array:
    g = _gaussian(source, columns)
    return g * (math.sqrt(source.n_rows) / np.linalg.norm(g, axis=1, keepdims=True))


# Each gives a row for each column asked for.
COLUMNS = {
    "gaussian": _gaussian,
    "rademacher": _rademacher,
    "limited_independence": _limited_independence,
    "sparse": _sparse,
    "sphere": _sphere,
}
BOUNDED = ("rademacher", "limited_independence", "sparse")
DISTRIBUTIONS = (*COLUMNS, "triplespin")


def base_width(n_features: int, order: int) -> int:
    """The least p that has ``n_features`` or more sets of ``order`` columns."""
    p = max(int((n_features * math.factorial(order)) ** (1 / order)) - 1, order)
    while math.comb(p, order) < n_features:
        p += 1
    return p


def subsets(ranks: Array, p: int, order: int) -> Array:
    """Those items of ``itertools.combinations(range(p), order)``, a column each."""
    binomials = [np.arange(p)]
    for _ in range(order - 1):
        binomials.append(np.cumsum(binomials[-1]) - binomials[-1])
    rest, members = math.comb(p, order) - 1 - ranks.astype(np.int64), []
    for table in reversed(binomials):
        largest = np.searchsorted(table, rest, side="right") - 1
        rest = rest - table[largest]
        members.append(p - 1 - largest)
    return np.array(members)
