"""Checks of parameters, each of which returns a plain Python type, and warnings about them.

``sklearn.utils.check_scalar`` would pass True for an int, and NaN for a number in range.
"""

import inspect
import math
import warnings
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


class _WrongTypeError(TypeError, ValueError):
    """Both, as in scikit-learn, so that the same ``except`` catches it."""


_PACKAGE = __name__.partition(".")[0]


def check_int(value: Any, name: str, low: int, high: float = math.inf) -> int:
    if type(value) is int and low <= value <= high:  # spares a query of microseconds the rest
        return value
    limits = f"at least {low}" if high == math.inf else f"from {low} to {high}"
    message = f"{name} must be an int, {limits}; got {value!r}."
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise _WrongTypeError(message)
    if not low <= int(value) <= high:
        raise ValueError(message)
    return int(value)


def check_size_choice(value: Any, name: str, high: int) -> int | str | None:
    """A count of at least 1, "auto" or None."""
    if value is None or (isinstance(value, str) and value == "auto"):
        return value
    return check_int(value, f"{name}, unless 'auto' or None,", 1, high)


def check_real(
    value: Any, name: str, low: float, high: float = math.inf, *, ends: str = "[)"
) -> float:
    """A number in the interval whose brackets are ``ends``."""
    message = f"{name} must be a number in {ends[0]}{low}, {high}{ends[1]}; got {value!r}."
    if isinstance(value, bool) or not isinstance(value, Real):
        raise _WrongTypeError(message)
    try:
        number = float(value)
    except OverflowError:
        raise ValueError(message) from None
    on_an_end = (number == low and ends[0] == "[") or (number == high and ends[1] == "]")
    if not (low < number < high or on_an_end):
        raise ValueError(message)
    return number


def check_bool(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise _WrongTypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_choice(value: Any, name: str, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {tuple(choices)}; got {value!r}.")
    return str(value)


def check_verbose(value: Any) -> bool:
    return value if isinstance(value, bool) else check_int(value, "verbose", 0) > 0


def check_n_jobs(n_jobs: Any) -> int | None:
    if n_jobs is None:
        return None
    message = f"n_jobs must be None or an int other than 0; got {n_jobs!r}."
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral):
        raise _WrongTypeError(message)
    if n_jobs == 0:
        raise ValueError(message)
    return int(n_jobs)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning at the line that called this package."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
