"""Embeddings of raw text."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any, Self

import numpy as np
from sklearn.utils import Tags, check_random_state

from ._text.disc import DTYPES, MAX_GRAM, SAVED_FIELDS, DisCEmbedding, word_vector
from ._text.reading import READING, analyzer, check_reading, check_texts, sample_words
from ._utils.base import BriefDisplayMixin, Transformer
from ._utils.parameters import check_choice, check_int
from ._utils.state import read
from ._utils.typing import Array, Seed, State
from ._utils.validation import check_matrix

__all__ = ["DisCVectorizer", "WordVectors"]

_MAX_COMPONENTS = 2**24
# Most vocabularies know it, so that its vector gives the length without reading a text.
_COMMON_WORD = "the"
# Saved in place of fitted vectors that are also the parameter.
_AS_PARAMETER = "word_vectors"


class WordVectors(Mapping[Any, Array]):
    """A read-only mapping from words to the rows of a table, for ``word_vectors``.

    Unlike a dict of vectors, it is shared by the clones of an estimator, is saved as one
    array, and is displayed at once inside a Pipeline or a search. It equals only itself.

    Read more in the :ref:`manual <disc_pretrained>`.

    Parameters
    ----------
    vocabulary : mapping from word to int
        The row of each word. It is copied.

    table : array-like of shape (n_rows, d)
        The vectors. An array is not copied.

    Examples
    --------
    >>> from sklearn_triplespin.text import WordVectors
    >>> vectors = WordVectors({"cow": 1, "moon": 0}, [[1.0, 0.0], [3.0, 4.0]])
    >>> vectors
    <WordVectors of 2 words in 2 dimensions>
    >>> vectors["cow"]
    array([3., 4.])
    """

    def __init__(self, vocabulary: Mapping[Any, int], table: Any) -> None:
        if not isinstance(vocabulary, Mapping):
            raise TypeError(
                f"vocabulary must map words to rows; got a {type(vocabulary).__name__}. "
                "For a list of words, pass {word: row for row, word in enumerate(words)}."
            )
        table = np.asarray(table)
        if table.dtype.kind not in "biuf" or table.ndim != 2 or not table.size:
            raise ValueError(
                "table must be a dense matrix of numbers that is not empty; "
                f"got {table.dtype} of shape {table.shape}."
            )
        self._table = table
        self._rows = {
            word: check_int(row, f"vocabulary[{word!r}]", 0, len(table) - 1)
            for word, row in vocabulary.items()
        }

    def __getitem__(self, word: Any) -> Array:
        vector = self._table[self._rows[word]]
        vector.flags.writeable = False  # clones share it
        return vector

    def __contains__(self, word: Any) -> bool:
        return word in self._rows

    def __iter__(self) -> Iterator[Any]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    # Mapping's comparison would ask for the truth of an array.
    __eq__, __hash__ = object.__eq__, object.__hash__

    def __repr__(self) -> str:
        return f"<WordVectors of {len(self)} words in {self._table.shape[1]} dimensions>"

    def __sklearn_clone__(self) -> Self:
        return self


def _as_vectorizer(method: Callable[..., Any]) -> Callable[..., Any]:
    """The method, also taking X by CountVectorizer's name for it and keeping its index.

    It goes around set_output's wrapper, which knows the name X alone. In scikit-learn 1.6
    that drops the index of a Series, so that a ColumnTransformer would pair the wrong rows.
    """

    @functools.wraps(method)
    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        if "raw_documents" in kwargs and not args and "X" not in kwargs:
            kwargs["X"] = kwargs.pop("raw_documents")
        Z = method(self, *args, **kwargs)
        if hasattr(Z, "iloc") and hasattr(X := args[0] if args else kwargs["X"], "iloc"):
            Z.index = X.index
        return Z

    return wrapper


class DisCVectorizer(BriefDisplayMixin, Transformer):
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
        For a large table, use :class:`~sklearn_triplespin.text.WordVectors`.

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

    References
    ----------
    Arora, Khodak, Saunshi and Vodrahalli, "A compressed sensing view of unsupervised text
    embeddings, bag-of-n-grams, and LSTMs", 2018.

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

    def _reading_arguments(self) -> State:
        return check_reading({name: getattr(self, name) for name in READING})

    def _vector_length(self, words: Iterable[str]) -> int:
        """The d of a word's vector. ``words`` are read only if the mapping lists none."""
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
        """Check the parameters, draw the seed, and return self.

        X is as in :meth:`transform`, and nothing is learnt from it. y is ignored.
        """
        reading = self._reading_arguments()
        return self._fit(reading, sample_words(check_texts(X), analyzer(reading)))

    def _fit(self, reading: State, words: Iterable[str]) -> Self:
        if np.shape(self.ngram_range) != (2,):
            raise ValueError(
                f"ngram_range must be a pair (min_n, max_n); got {self.ngram_range!r}."
            )
        low = check_int(self.ngram_range[0], "ngram_range's min_n", 1, MAX_GRAM)
        high = check_int(self.ngram_range[1], "ngram_range's max_n", low, MAX_GRAM)
        dtype = check_choice(np.dtype(self.dtype).name, "dtype", DTYPES)
        d = self._vector_length(words)
        maps = self._checked_maps(high - low + 1, d)
        with self._fitting():
            seed = int(check_random_state(self.random_state).randint(2**31))
            self._embedding = DisCEmbedding(
                d=d,
                shortest=low,
                maps=maps,
                seed=seed,
                word_vectors=self.word_vectors,
                reading=reading,
                dtype=dtype,
            )
            self.n_components_ = d
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Fit, and :meth:`transform` the texts X, which are read only once. y is ignored."""
        texts, reading = list(check_texts(X)), self._reading_arguments()
        tokenised, sample = itertools.tee(map(analyzer(reading), texts))
        self._fit(reading, itertools.chain.from_iterable(sample))
        del sample  # or it would keep the tokens of every text
        return self._embedding.embed(tokenised, len(texts))

    def transform(self, X: Any) -> Array:
        """Embed each text as a row, with the blocks side by side.

        X is an iterable of str, bytes or files, and may also be passed as ``raw_documents``.
        """
        self._check_fitted()
        texts = list(check_texts(X))
        return self._embedding.embed(map(analyzer(self._embedding.reading), texts), len(texts))

    @property
    def _n_features_out(self) -> int:
        return self._embedding.width

    def _parse_state(self, state: State) -> State:
        return {"_embedding": DisCEmbedding.from_state(state)}

    def __getstate__(self) -> State:
        state = super().__getstate__()
        if "_embedding" in state:  # its fields are saved among the attributes
            state |= state.pop("_embedding").to_state()
        # skops and joblib would write a shared object twice.
        if self.word_vectors is not None and state.get("_word_vectors") is self.word_vectors:
            state["_word_vectors"] = _AS_PARAMETER
        return state

    def __setstate__(self, state: State) -> None:
        if isinstance(state.get("_word_vectors"), str):
            state = state | {"_word_vectors": read(state, _AS_PARAMETER, object)}
        super().__setstate__(state)
        for key in SAVED_FIELDS:
            self.__dict__.pop(key, None)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.string = True
        tags.input_tags.sparse = tags.input_tags.two_d_array = False
        return tags


for _name in "fit", "transform", "fit_transform":
    setattr(DisCVectorizer, _name, _as_vectorizer(getattr(DisCVectorizer, _name)))
