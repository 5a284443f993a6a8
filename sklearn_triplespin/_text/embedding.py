"""A fitted DisC embedding: one block of columns for each length of n-gram."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._utils.arrays import allocate, spans
from .._utils.state import read, read_choice, read_int, require
from .._utils.typing import Array, State
from .disc import GivenWords, RandomWords, block_parts, number_tokens
from .reading import READING

MAX_GRAM, DTYPES = 64, ("float64", "float32")
SAVED_FIELDS = ("_shortest", "_maps", "_seed", "_word_vectors", "_reading", "_dtype")
# The entries of one block that are made at once.
_BATCH_ENTRIES = 2**22


class Embedding(NamedTuple):
    """Blocks d wide for the lengths from ``shortest`` on, each times its map unless None."""

    d: int
    shortest: int
    maps: list[Any]
    seed: int
    word_vectors: Any
    # The arguments for CountVectorizer.
    reading: State
    dtype: str

    @classmethod
    def from_state(cls, state: State) -> "Embedding":
        d, maps = read_int(state, "n_components_", 1), read(state, "_maps", list)
        fitting = (
            M is None or ((sp.issparse(M) or isinstance(M, np.ndarray)) and M.shape[1:] == (d,))
            for M in maps
        )
        require(maps and all(fitting), "'_maps' does not match 'n_components_'")
        vectors, reading = read(state, "_word_vectors", object), read(state, "_reading", dict)
        require(set(reading) == set(READING), "'_reading' has other keys")
        shortest, seed = (
            read_int(state, "_shortest", 1, MAX_GRAM),
            read_int(state, "_seed", 0, 2**32),
        )
        return cls(d, shortest, maps, seed, vectors, reading, read_choice(state, "_dtype", DTYPES))

    def to_state(self) -> State:
        return {key: getattr(self, key[1:]) for key in SAVED_FIELDS}

    @property
    def width(self) -> int:
        return sum(self.d if M is None else M.shape[0] for M in self.maps)

    def embed(self, tokenised: Iterator[list[str]], n_texts: int) -> Array:
        Z = allocate(n_texts, self.width, np.dtype(self.dtype))
        for start, stop in spans(0, n_texts, max(_BATCH_ENTRIES // self.d, 1)):
            self._write(list(itertools.islice(tokenised, stop - start)), Z[start:stop])
        return Z

    def _write(self, tokenised: list[list[str]], out: Array) -> None:
        vocabulary, tokens, texts = number_tokens(tokenised)
        words = (
            RandomWords(vocabulary, self.d, self.seed)
            if self.word_vectors is None
            else GivenWords(vocabulary, self.d, self.word_vectors)
        )
        for length, M in enumerate(self.maps, self.shortest):
            columns, out = np.split(out, [self.d if M is None else M.shape[0]], axis=1)
            block = columns if M is None else np.empty((len(out), self.d))
            block[...] = 0
            for rows, sums in block_parts(words, tokens, texts, length):
                block[rows] += sums
            if M is not None:
                with np.errstate(all="ignore"):
                    columns[...] = block @ M.T
                if not np.isfinite(columns).all():
                    raise ValueError("The mapped block overflows. Scale linear_maps down.")
