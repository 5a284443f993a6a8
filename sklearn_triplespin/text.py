"""Embeddings of raw text."""

import functools
import itertools
from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.utils import Tags, check_random_state

from ._base import VersionedEstimator
from ._factorized.disc import GivenWords, RandomWords, number_tokens, word_vector, write_blocks
from ._input import allocate, check_matrix, refuse_dask
from ._state import read, read_choice, read_int, require
from ._structured.rows import spans
from ._typing import Array, Seed, State
from ._validation import check_bool, check_choice, check_int

__all__ = ["DisCVectorizer"]

_MAX_COMPONENTS, _MAX_GRAM = 2**24, 64


def _texts(X: Any) -> list[Any]:
    refuse_dask(X)
    if isinstance(X, str | bytes):
        raise ValueError("Iterable over raw text documents expected, string object received.")
    if len(getattr(X, "shape", [0])) != 1:
        raise ValueError("Pass one column of texts, not a table.")
    return list(X)


def _keeping_index(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapper(self: Any, X: Any, *args: Any, **kwargs: Any) -> Any:
        Z = method(self, X, *args, **kwargs)
        if hasattr(X, "iloc") and hasattr(Z, "iloc"):
            Z.index = X.index
        return Z

    return wrapper


class DisCVectorizer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, VersionedEstimator):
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

    def _analyzer(self) -> Callable[[Any], list[str]]:
        for name in "tokenizer", "preprocessor":
            if not (getattr(self, name) is None or callable(getattr(self, name))):
                raise TypeError(f"{name} must be a function or None; got {getattr(self, name)!r}.")
        analyze = CountVectorizer(
            input=check_choice(self.input, "input", ("content", "file", "filename")),
            encoding=self.encoding,
            decode_error=check_choice(
                self.decode_error, "decode_error", ("strict", "ignore", "replace")
            ),
            strip_accents=self.strip_accents,
            lowercase=check_bool(self.lowercase, "lowercase"),
            preprocessor=self.preprocessor,
            tokenizer=self.tokenizer,
            stop_words=self.stop_words,
            token_pattern=self.token_pattern,
        ).build_analyzer()
        plain = self.input == "content" and self.preprocessor is self.tokenizer is None

        def checked(text: Any) -> list[str]:
            if text is None or (plain and not isinstance(text, str | bytes)):
                raise ValueError(f"{text!r} is an invalid document. Give a string, or '' for none.")
            return list(analyze(text))

        return checked

    def _vector_length(self, texts: list[Any]) -> int:
        mapping = self.word_vectors
        if mapping is None:
            return check_int(self.n_components, "n_components", 1, _MAX_COMPONENTS)
        if hasattr(mapping, "columns"):
            raise TypeError("word_vectors is a table. Pass dict(zip(df.index, df.values)).")
        if isinstance(mapping, np.ndarray | list | str) or not hasattr(mapping, "__getitem__"):
            raise TypeError(
                f"word_vectors must map words to vectors; got a {type(mapping).__name__}."
            )
        words = (
            mapping.keys()
            if hasattr(mapping, "keys")
            else itertools.chain.from_iterable(map(self._analyzer(), texts))
        )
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
        self._analyzer()
        if np.shape(self.ngram_range) != (2,):
            raise ValueError(
                f"ngram_range must be a pair (min_n, max_n); got {self.ngram_range!r}."
            )
        low = check_int(self.ngram_range[0], "ngram_range's min_n", 1, _MAX_GRAM)
        high = check_int(self.ngram_range[1], "ngram_range's max_n", low, _MAX_GRAM)
        dtype = check_choice(np.dtype(self.dtype).name, "dtype", ("float64", "float32"))
        d = self._vector_length(_texts(X))
        maps = self._checked_maps(high - low + 1, d)
        with self._fitting():
            self._seed = int(check_random_state(self.random_state).randint(2**31))
            self._shortest, self._maps, self._dtype, self.n_components_ = low, maps, dtype, d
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
        texts = _texts(X)
        return self.fit(texts)._embed(texts)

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
        return self._embed(_texts(X))

    def _embed(self, texts: list[Any]) -> Array:
        analyze, d = self._analyzer(), self.n_components_
        Z = allocate(len(texts), self._n_features_out, np.dtype(self._dtype))
        for start, stop in spans(0, len(texts), max(2**22 // d, 1)):
            vocabulary, tokens, owners = number_tokens(map(analyze, texts[start:stop]))
            words = (
                RandomWords(vocabulary, d, self._seed)
                if self.word_vectors is None
                else GivenWords(vocabulary, d, self.word_vectors)
            )
            write_blocks(words, tokens, owners, self._shortest, self._maps, Z[start:stop])
        return Z

    @property
    def _n_features_out(self) -> int:
        return sum(self.n_components_ if M is None else M.shape[0] for M in self._maps)

    def _check_state(self, state: State) -> None:
        d, maps = read_int(state, "n_components_", 1), read(state, "_maps", list)
        fitting = (
            M is None or ((sp.issparse(M) or isinstance(M, np.ndarray)) and M.shape[1:] == (d,))
            for M in maps
        )
        require(maps and all(fitting), "'_maps' does not match 'n_components_'")
        read_int(state, "_seed", 0, 2**32)
        read_int(state, "_shortest", 1, _MAX_GRAM)
        read_choice(state, "_dtype", ("float64", "float32"))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string, tags.input_tags.two_d_array = True, False
        tags.transformer_tags.preserves_dtype = []
        return tags


# Around set_output's wrapper, which in scikit-learn 1.6 drops the index of a Series, so
# that a ColumnTransformer would pair the wrong rows.
for _name in "transform", "fit_transform":
    setattr(DisCVectorizer, _name, _keeping_index(getattr(DisCVectorizer, _name)))
