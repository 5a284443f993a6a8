"""Brings the state of an estimator saved by an earlier release up to date."""

import inspect
from collections.abc import Callable

from .state import read, read_int
from .typing import State

FORMAT_VERSION = 2


def _disc_1_to_2(state: State) -> State:
    """Format 1 read these parameters at each ``transform``."""
    decoding = "input", "encoding", "decode_error", "preprocessor", "lowercase", "strip_accents"
    splitting = "tokenizer", "token_pattern", "stop_words"
    reading = {name: read(state, name, object) for name in decoding + splitting}
    return state | {"_reading": reading, "_word_vectors": read(state, "word_vectors", object)}


# For a format version and the name of a class: from its state to that of the next version.
# A class that is not listed did not change.
_UPGRADES: dict[tuple[int, str], Callable[[State], State]] = {
    (1, "DisCVectorizer"): _disc_1_to_2,
}


def with_new_parameters(kind: type, state: State) -> State:
    """A parameter that is younger than the saved estimator takes its default."""
    defaults = {
        name: parameter.default
        for base in kind.__mro__
        if base.__module__.startswith("sklearn_triplespin.")
        for name, parameter in inspect.signature(base).parameters.items()
        if parameter.default is not parameter.empty
    }
    return defaults | state


def migrate(kind: type, state: State) -> State:
    """Fitted state in the current format."""
    saved = read_int(state, "format_version_", 1)
    if saved > FORMAT_VERSION:
        raise ValueError(
            f"This {kind.__name__} was saved in format version {saved}, which is newer "
            f"than this release reads ({FORMAT_VERSION}). Upgrade sklearn-triplespin."
        )
    for version in range(saved, FORMAT_VERSION):
        for base in kind.__mro__:
            if upgrade := _UPGRADES.get((version, base.__name__)):
                state = upgrade(state)
    return state | {"format_version_": FORMAT_VERSION}
