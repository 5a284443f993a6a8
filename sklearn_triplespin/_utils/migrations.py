"""Brings the state of an estimator saved by an earlier release up to date."""

import inspect
from collections.abc import Callable

import numpy as np

from .state import read, read_int, read_vector
from .typing import State

FORMAT_VERSION = 5


def _disc_1_to_2(state: State) -> State:
    """Format 1 read these parameters at each ``transform``."""
    decoding = "input", "encoding", "decode_error", "preprocessor", "lowercase", "strip_accents"
    splitting = "tokenizer", "token_pattern", "stop_words"
    reading = {name: read(state, name, object) for name in decoding + splitting}
    return state | {"_reading": reading, "_word_vectors": read(state, "word_vectors", object)}


def _neighbors_2_to_3(state: State) -> State:
    """The points stay. The index builds its cells from them, in place of the old tables."""
    old = read(state, "_index", dict)
    alive = read_vector(old, "alive", bool)
    index = {key: value for key, value in old.items() if key not in ("tables", "recalls")} | {
        "settings": read(old, "settings", dict) | {"bits": 0},
        "n_ids": len(alive),
        "held": np.packbits(np.ones(len(alive), bool)),
        "alive": np.packbits(alive),
        "n_tuned": len(alive),
        "n_levels": 0,
        "levels": np.empty((0, 10)),  # as wide as format 3 has them
        "stale": True,
    }
    return state | {"_index": index}


# For a format version and the name of a class: from its state to that of the next version.
# A class that is not listed did not change.
_UPGRADES: dict[tuple[int, str], Callable[[State], State]] = {
    (1, "DisCVectorizer"): _disc_1_to_2,
    (2, "CrossPolytopeNeighbors"): _neighbors_2_to_3,
}


def with_new_parameters(kind: type, state: State) -> State:
    """A parameter that is younger than the saved estimator takes its default."""
    ours = (base for base in kind.__mro__ if base.__module__.startswith("sklearn_triplespin."))
    defaults = {
        name: parameter.default
        for name, parameter in inspect.signature(next(ours)).parameters.items()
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
