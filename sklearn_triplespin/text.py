"""Embeddings of raw text."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.utils import Tags, check_random_state

from ._text.disc import GivenWords, RandomWords, number_tokens, word_vector, write_blocks
from ._utils.arrays import spans
from ._utils.base import VersionedEstimator
from ._utils.data import allocate, check_matrix, refuse_dask
from ._utils.display import BriefDisplayMixin
from ._utils.parameters import check_bool, check_choice, check_int
from ._utils.state import read, read_choice, read_int, require
from ._utils.typing import Array, Seed, State

__all__ = ["DisCVectorizer"]

_MAX_COMPONENTS, _MAX_GRAM = 2**24, 64
# The parameters that CountVectorizer shares.
_READING = (
    "input",
    "encoding",
    "decode_error",
    "preprocessor",
    "lowercase",
    "strip_accents",
    "tokenizer",
    "token_pattern",
    "stop_words",
)
# Most vocabularies know it, so that its vector gives the length without reading a text.
_COMMON_WORD = "the"
# Saved in place of fitted vectors that are also the parameter.
_AS_PARAMETER = "word_vectors"


def _check_texts(X: Any) -> Iterable[Any]:
    refuse_dask(X)
    if isinstance(X, str | bytes):
        raise ValueError("Iterable over raw text documents expected, string object received.")
    if len(getattr(X, "shape", [0])) != 1:
        raise ValueError("Pass one column of texts, not a table.")
    if not (isinstance(X, Iterable) or hasattr(X, "__getitem__")):
        raise TypeError(f"X must be an iterable of texts; got {X!r}.")
    return X


def _analyzer(reading: State) -> Callable[[Any], list[str]]:
    analyze = CountVectorizer(**reading).build_analyzer()
    plain = (
        reading["input"] == "content" and reading["preprocessor"] is reading["tokenizer"] is None
    )

    def checked(text: Any) -> list[str]:
        if text is None or (plain and not isinstance(text, str | bytes)):
            raise ValueError(f"{text!r} is an invalid document. Give a string, or '' for none.")
        return list(analyze(text))

    return checked


@contextmanager
def _rewinding(source: Any) -> Iterator[None]:
    """Put a file back where it was, if it can seek."""
    position = None
    with suppress(AttributeError, OSError):
        position = source.tell() if source.seekable() else None
    yield
    if position is not None:
        source.seek(position)


def _sample_words(X: Iterable[Any], analyze: Callable[[Any], list[str]]) -> Iterator[str]:
    """The words of X, read on demand. Files are rewound, for ``transform`` to read."""
    with _rewinding(X):
        # Never part of a generator, whose rest would pass for all of it.
        texts = list(X)
    for text in texts:
        with _rewinding(text):
            words = analyze(text)
        yield from words


def _keeping_index(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapper(self: Any, X: Any, *args: Any, **kwargs: Any) -> Any:
        Z = method(self, X, *args, **kwargs)
        if hasattr(X, "iloc") and hasattr(Z, "iloc"):
            Z.index = X.index
        return Z

    return wrapper


class DisCVectorizer(
    BriefDisplayMixin, ClassNamePrefixFeaturesOutMixin, TransformerMixin, VersionedEstimator
):
    """Embed texts by their distributed co-occurrences (DisC).

    There is a block of d columns for each length l in ``ngram_range``. It is
    ``d ** ((l - 1) / 2) / l`` times the sum, over the text's l-grams, of the
    element-wise product of their words' unit vectors.

    Read more in the :ref:`manual <disc>`.

    Parameters
    ----------
    n_components : int, default=1600
        The length d of random word vectors. Given vectors have their own.

    ngram_range : tuple (min_n, max_n), default=(1, 2)
        The lengths of the n-grams.

    word_vectors : mapping from word to vector, default=None
        Anything with ``in`` and ``[]``. An n-gram with an unknown word adds nothing.
        None takes random signs from a hash of each word, and stores no table.

    linear_maps : sequence of matrices or None, default=None
        One of shape (n_outputs, d) to multiply each block by; None leaves a block as it is.

    tokenizer : callable, default=None
        This and the next eight are :class:`~sklearn.feature_extraction.text.CountVectorizer`'s.

    token_pattern : str, default=r"(?u)\\b\\w\\w+\\b"
        What a token is.

    preprocessor : callable, default=None
        Replaces lower-casing and the stripping of accents.

    lowercase : bool, default=True
        Whether to lower-case the text.

    strip_accents : {"ascii", "unicode"} or callable, default=None
        How to remove accents.

    stop_words : "english" or list, default=None
        Tokens to remove before n-grams are formed.

    input : {"content", "file", "filename"}, default="content"
        What each document is.

    encoding : str, default="utf-8"
        For bytes and files.

    decode_error : {"strict", "ignore", "replace"}, default="strict"
        What to do with bytes that are not in that encoding.

    dtype : {np.float64, np.float32}, default=np.float64
        The type of the output.

    random_state : int, RandomState instance or None, default=None
        Seeds the random word vectors.

    Attributes
    ----------
    n_components_ : int
        The length of a word vector.

    format_version_ : int
        The version of the stored state.

    Examples
    --------
    >>> from sklearn_triplespin import DisCVectorizer
    >>> DisCVectorizer(random_state=0).fit_transform(["the cow jumps", ""]).shape
    (2, 3200)
    """

    _finite_state = ("_maps",)

    def __init__(
        self,
        n_components: int = 1600,
        *,
        ngram_range: tuple[int, int] = (1, 2),
        word_vectors: Any = None,
        linear_maps: Any = None,
        tokenizer: Callable[[str], Iterable[str]] | None = None,
        token_pattern: str | None = r"(?u)\b\w\w+\b",
        preprocessor: Callable[[str], str] | None = None,
        lowercase: bool = True,
        strip_accents: Any = None,
        stop_words: Any = None,
        input: str = "content",
        encoding: str = "utf-8",
        decode_error: str = "strict",
        dtype: Any = np.float64,
        random_state: Seed = None,
    ) -> None:
        self.n_components = n_components
        self.ngram_range = ngram_range
        self.word_vectors = word_vectors
        self.linear_maps = linear_maps
        self.tokenizer = tokenizer
        self.token_pattern = token_pattern
        self.preprocessor = preprocessor
        self.lowercase = lowercase
        self.strip_accents = strip_accents
        self.stop_words = stop_words
        self.input = input
        self.encoding = encoding
        self.decode_error = decode_error
        self.dtype = dtype
        self.random_state = random_state

    def _checked_reading(self) -> State:
        """The arguments for CountVectorizer."""
        for name in "tokenizer", "preprocessor":
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise TypeError(f"{name} must be a function or None; got {getattr(self, name)!r}.")
        reading = {name: getattr(self, name) for name in _READING} | {
            "input": check_choice(self.input, "input", ("content", "file", "filename")),
            "decode_error": check_choice(
                self.decode_error, "decode_error", ("strict", "ignore", "replace")
            ),
            "lowercase": check_bool(self.lowercase, "lowercase"),
        }
        if not isinstance(self.stop_words, str | None):
            reading["stop_words"] = list(self.stop_words)
        return reading

    def _vector_length(self, words: Iterable[str]) -> int:
        """``words`` are read only if the mapping cannot list its own."""
        mapping = self.word_vectors
        if mapping is None:
            return check_int(self.n_components, "n_components", 1, _MAX_COMPONENTS)
        if hasattr(mapping, "columns"):
            raise TypeError("word_vectors is a table. Pass dict(zip(df.index, df.values)).")
        if isinstance(mapping, np.ndarray | list | str) or not hasattr(mapping, "__getitem__"):
            raise TypeError(
                f"word_vectors must map words to vectors; got a {type(mapping).__name__}."
            )
        if hasattr(mapping, "keys"):
            words = mapping.keys()
        else:
            with suppress(TypeError, AttributeError, LookupError):  # tokens need not be strings
                if _COMMON_WORD in mapping:
                    return len(word_vector(mapping, _COMMON_WORD, None))
        for word in words:
            if word in mapping:
                return len(word_vector(mapping, word, None))
        raise ValueError(
            "word_vectors knows no word. Give it some, or use None for random vectors."
        )

    def _checked_maps(self, n_blocks: int, d: int) -> list[Any]:
        maps = [None] * n_blocks if self.linear_maps is None else self.linear_maps
        if not isinstance(maps, list | tuple | np.ndarray) or len(maps) != n_blocks:
            raise ValueError(
                f"linear_maps must be a list of {n_blocks} matrices, one for each n-gram length."
            )
        maps = [
            None if M is None else check_matrix(M, "linear_maps").astype(np.float64) for M in maps
        ]
        for M in maps:
            if M is not None and M.shape[1] != d:
                raise ValueError(
                    f"linear_maps need the {d} columns of a block; got the shape {M.shape}."
                )
        return maps

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the parameters and draw the seed. Nothing is learnt from the texts.

        Parameters
        ----------
        X : iterable of str, bytes or files
            The texts.

        y : None
            Ignored.

        Returns
        -------
        self : object
            The fitted vectorizer.
        """
        reading = self._checked_reading()
        return self._fit(reading, _sample_words(_check_texts(X), _analyzer(reading)))

    def _fit(self, reading: State, words: Iterable[str]) -> Self:
        if np.shape(self.ngram_range) != (2,):
            raise ValueError(
                f"ngram_range must be a pair (min_n, max_n); got {self.ngram_range!r}."
            )
        low = check_int(self.ngram_range[0], "ngram_range's min_n", 1, _MAX_GRAM)
        high = check_int(self.ngram_range[1], "ngram_range's max_n", low, _MAX_GRAM)
        dtype = check_choice(np.dtype(self.dtype).name, "dtype", ("float64", "float32"))
        d = self._vector_length(words)
        maps = self._checked_maps(high - low + 1, d)
        with self._fitting():
            self._seed = int(check_random_state(self.random_state).randint(2**31))
            self._shortest, self._maps, self._dtype, self.n_components_ = low, maps, dtype, d
            self._reading, self._word_vectors = reading, self.word_vectors
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Fit, and embed the texts, which are read only once.

        Parameters
        ----------
        X : iterable of str, bytes or files
            The texts.

        y : None
            Ignored.

        Returns
        -------
        Z : ndarray of shape (n_texts, n_features_out)
            The blocks, side by side.
        """
        texts, reading = list(_check_texts(X)), self._checked_reading()
        tokenised, sample = itertools.tee(map(_analyzer(reading), texts))
        self._fit(reading, itertools.chain.from_iterable(sample))
        del sample  # or it would keep the tokens of every text
        return self._embed(tokenised, len(texts))

    def transform(self, X: Any) -> Array:
        """Embed the texts.

        Parameters
        ----------
        X : iterable of str, bytes or files
            The texts.

        Returns
        -------
        Z : ndarray of shape (n_texts, n_features_out)
            The blocks, side by side.
        """
        self._check_fitted()
        texts = list(_check_texts(X))
        return self._embed(map(_analyzer(self._reading), texts), len(texts))

    def _embed(self, tokenised: Iterator[list[str]], n_texts: int) -> Array:
        d = self.n_components_
        Z = allocate(n_texts, self._n_features_out, np.dtype(self._dtype))
        for start, stop in spans(0, n_texts, max(2**22 // d, 1)):
            vocabulary, tokens, owners = number_tokens(itertools.islice(tokenised, stop - start))
            words = (
                RandomWords(vocabulary, d, self._seed)
                if self._word_vectors is None
                else GivenWords(vocabulary, d, self._word_vectors)
            )
            write_blocks(words, tokens, owners, self._shortest, self._maps, Z[start:stop])
        return Z

    @property
    def _n_features_out(self) -> int:
        return sum(self.n_components_ if M is None else M.shape[0] for M in self._maps)

    def _parse_state(self, state: State) -> None:
        d, maps = read_int(state, "n_components_", 1), read(state, "_maps", list)
        fitting = (
            M is None or ((sp.issparse(M) or isinstance(M, np.ndarray)) and M.shape[1:] == (d,))
            for M in maps
        )
        require(maps and all(fitting), "'_maps' does not match 'n_components_'")
        read_int(state, "_seed", 0, 2**32)
        read_int(state, "_shortest", 1, _MAX_GRAM)
        read_choice(state, "_dtype", ("float64", "float32"))
        require(set(read(state, "_reading", dict)) == set(_READING), "'_reading' has other keys")
        read(state, "_word_vectors", object)

    def __getstate__(self) -> State:
        state = dict(super().__getstate__())
        # skops and joblib would write a shared object twice.
        if self.word_vectors is not None and state.get("_word_vectors") is self.word_vectors:
            state["_word_vectors"] = _AS_PARAMETER
        return state

    def __setstate__(self, state: State) -> None:
        if isinstance(state.get("_word_vectors"), str):
            state = state | {"_word_vectors": read(state, _AS_PARAMETER, object)}
        super().__setstate__(state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string, tags.input_tags.two_d_array = True, False
        tags.transformer_tags.preserves_dtype = []
        return tags


# Around set_output's wrapper, which in scikit-learn 1.6 drops the index of a Series, so
# that a ColumnTransformer would pair the wrong rows.
for _name in "transform", "fit_transform":
    setattr(DisCVectorizer, _name, _keeping_index(getattr(DisCVectorizer, _name)))
