"""The DisC embedding: for each length l, the sum over l-grams of their words' vectors' products."""

import hashlib
import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._utils.arrays import allocate, spans
from .._utils.state import read, read_choice, read_int, require
from .._utils.typing import Array, State
from .reading import READING

# The most entries of products of word vectors that are held at once.
_CHUNK_ENTRIES = 2**19
# The most that a one-byte counter holds.
_BYTE_MAX = 255
MAX_GRAM, DTYPES = 64, ("float64", "float32")
SAVED_FIELDS = ("_shortest", "_maps", "_seed", "_word_vectors", "_reading", "_dtype")
# The entries of one block that are made at once.
_BATCH_ENTRIES = 2**22


class _RandomWords:
    """Signs over sqrt(d), from a hash of the word. As bits, a product is an exclusive or."""

    def __init__(self, words: list[Any], d: int, seed: int) -> None:
        size, prefix = -(-d // 64) * 8, seed.to_bytes(8, "little")
        digests = (
            hashlib.shake_128(prefix + str(word).encode("utf-8", "surrogatepass")).digest(size)
            for word in words
        )
        self.bits = np.frombuffer(b"".join(digests), np.uint64).reshape(len(words), size // 8)
        self.known, self.d = np.ones(len(words), bool), d

    def sums(self, grams: Array, starts: Array) -> Array:
        """For each run of grams: d^((l - 1) / 2) times the sum of their products."""
        bits = np.bitwise_xor.reduce(self.bits[grams], axis=0)
        # Eight one-byte counters add up in one word.
        counters = np.unpackbits(bits.view(np.uint8), axis=1).view(np.uint64)
        ends = np.append(starts[1:], len(bits))
        long = (ends - starts).max() > _BYTE_MAX
        cuts = np.union1d(starts, np.arange(0, len(bits), _BYTE_MAX)) if long else starts
        negative = np.add.reduceat(counters, cuts).view(np.uint8)[:, : self.d]
        if long:
            negative = np.add.reduceat(negative, np.searchsorted(cuts, starts), dtype=np.int64)
        sums = negative - ((ends - starts) / 2)[:, None]
        return np.multiply(sums, -2 * self.d**-0.5, out=sums)


def word_vector(mapping: Any, word: Any, d: int | None) -> Array:
    """The user's vector for a word, checked to be finite and, if d is given, so long."""
    vector = np.asarray(mapping[word])
    if not (
        vector.dtype.kind in "biuf"
        and vector.shape == (d or max(vector.size, 1),)
        and np.isfinite(vector).all()
    ):
        raise ValueError(
            f"word_vectors[{word!r}] is {vector.dtype} of shape {vector.shape}. Every "
            f"vector must hold {d or 'the same count of'} finite numbers."
        )
    return vector


class _GivenWords:
    """The user's vectors, scaled to length 1."""

    def __init__(self, words: list[Any], d: int, mapping: Any) -> None:
        self.known = np.array([word in mapping for word in words], bool)
        self.vectors, self.d = np.zeros((len(words), d)), d
        for i in np.flatnonzero(self.known):
            self.vectors[i] = word_vector(mapping, words[i], d)
        for order in np.inf, 2:  # the first keeps the squares within range
            lengths = np.linalg.norm(self.vectors, order, axis=1, keepdims=True)
            self.vectors /= np.where(lengths > 0, lengths, 1)

    def sums(self, grams: Array, starts: Array) -> Array:
        products = self.vectors[grams[0]]
        for words in grams[1:]:
            products *= self.vectors[words] * self.d**0.5
        return np.add.reduceat(products, starts)


def _block_parts(
    words: _RandomWords | _GivenWords, tokens: Array, texts: Array, length: int
) -> Iterator[tuple[Array, Array]]:
    """Texts, and what to add to their blocks. ``texts[i]`` is the text of ``tokens[i]``."""
    first = np.arange(max(len(tokens) - length + 1, 0))
    unknown = np.append(0, np.cumsum(~words.known[tokens]))
    first = first[
        (texts[first] == texts[first + length - 1]) & (unknown[first] == unknown[first + length])
    ]
    for start, stop in spans(0, len(first), max(_CHUNK_ENTRIES // words.d, 1)):
        own = texts[first[start:stop]]
        starts = np.flatnonzero(np.diff(own, prepend=-1))
        sums = words.sums(tokens[first[start:stop] + np.arange(length)[:, None]], starts)
        yield own[starts], sums if length == 1 else np.divide(sums, length, out=sums)


def _number_tokens(texts: list[list[str]]) -> tuple[list[str], Array, Array]:
    """The distinct words; and for each token, its place among them and its text."""
    numbers: dict[str, int] = {}
    flat = (numbers.setdefault(word, len(numbers)) for text in texts for word in text)
    tokens = np.fromiter(flat, np.intp)
    return list(numbers), tokens, np.repeat(np.arange(len(texts)), [len(text) for text in texts])


class DisCEmbedding(NamedTuple):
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
    def from_state(cls, state: State) -> "DisCEmbedding":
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
        vocabulary, tokens, texts = _number_tokens(tokenised)
        words = (
            _RandomWords(vocabulary, self.d, self.seed)
            if self.word_vectors is None
            else _GivenWords(vocabulary, self.d, self.word_vectors)
        )
        for length, M in enumerate(self.maps, self.shortest):
            columns, out = np.split(out, [self.d if M is None else M.shape[0]], axis=1)
            block = columns if M is None else np.empty((len(out), self.d))
            block[...] = 0
            for rows, sums in _block_parts(words, tokens, texts, length):
                block[rows] += sums
            if M is not None:
                with np.errstate(all="ignore"):
                    columns[...] = block @ M.T
                if not np.isfinite(columns).all():
                    raise ValueError("The mapped block overflows. Scale linear_maps down.")
