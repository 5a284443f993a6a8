"""From the user's documents to tokens, as CountVectorizer reads them."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from sklearn.feature_extraction.text import CountVectorizer

from .._utils.parameters import check_bool, check_choice
from .._utils.typing import State
from .._utils.validation import refuse_dask

# The parameters that CountVectorizer shares.
READING = (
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


def check_reading(arguments: State) -> State:
    """A checked copy of the arguments for CountVectorizer."""
    reading = dict(arguments)
    for name in "tokenizer", "preprocessor":
        if not (reading[name] is None or callable(reading[name])):
            raise TypeError(f"{name} must be a function or None; got {reading[name]!r}.")
    choices = {
        "input": ("content", "file", "filename"),
        "decode_error": ("strict", "ignore", "replace"),
    }
    for name, allowed in choices.items():
        reading[name] = check_choice(reading[name], name, allowed)
    reading["lowercase"] = check_bool(reading["lowercase"], "lowercase")
    if not isinstance(reading["stop_words"], str | None):
        reading["stop_words"] = list(reading["stop_words"])
    return reading


def check_texts(X: Any) -> Iterable[Any]:
    refuse_dask(X)
    if isinstance(X, str | bytes):
        raise ValueError("Iterable over raw text documents expected, string object received.")
    if len(getattr(X, "shape", [0])) != 1:
        raise ValueError("Pass one column of texts, not a table.")
    if not (isinstance(X, Iterable) or hasattr(X, "__getitem__")):
        raise TypeError(f"X must be an iterable of texts; got {X!r}.")
    return X


def analyzer(reading: State) -> Callable[[Any], list[str]]:
    """The function from a document to its tokens."""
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


def sample_words(X: Iterable[Any], analyze: Callable[[Any], list[str]]) -> Iterator[str]:
    """The words of X, read on demand. Files are rewound, for ``transform`` to read."""
    with _rewinding(X):
        # Never part of a generator, whose rest would pass for all of it.
        texts = list(X)
    for text in texts:
        with _rewinding(text):
            words = analyze(text)
        yield from words
