"""The choice among the native kernels, FFHT and plain NumPy."""

import functools
import importlib
import os
import warnings
from types import ModuleType

from .._utils.typing import Array
from .costs import FFHT_COSTS
from .native import NativeBackend
from .numpy import Backend


def _optional_module(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def _native(isa: str) -> Backend | None:
    kernels = _optional_module("sklearn_triplespin._backend._kernels")
    if kernels is None:
        return None
    available = kernels.instruction_sets()
    if isa and isa not in available:
        raise ValueError(
            f"TRIPLESPIN_ISA={isa!r} is not an instruction set of this CPU. Unset it, "
            f"or choose from {available}."
        )
    return NativeBackend(kernels, isa or available[0])


def _ffht() -> Backend | None:
    if fht_cpu := _optional_module("fht_cpu"):
        return Backend("ffht", functools.partial(fht_cpu.fht, num_threads=1), FFHT_COSTS)
    if ffht := _optional_module("ffht"):

        def row_by_row(A: Array) -> None:
            for row in A:
                ffht.fht(row)

        return Backend("ffht", row_by_row, FFHT_COSTS)
    return None


@functools.cache
def _select(name: str, isa: str) -> Backend:
    if name not in ("", "native", "ffht", "numpy"):
        raise ValueError(
            f"TRIPLESPIN_BACKEND={name!r} is unknown. Unset it, or choose 'native', "
            "'ffht' or 'numpy'."
        )
    if name in ("", "native") and (backend := _native(isa)):
        return backend
    if name in ("", "ffht") and (backend := _ffht()):
        return backend
    if name in ("", "numpy"):
        return Backend()
    remedy = (
        "reinstall sklearn-triplespin from a wheel, or with GCC or Clang present"
        if name == "native"
        else "install sklearn-triplespin[ffht]"
    )
    raise ValueError(f"TRIPLESPIN_BACKEND={name!r} is not installed. Unset it, or {remedy}.")


_warned = False


def current_backend() -> Backend:
    """The back end that the environment asks for, or else the quickest installed."""
    global _warned
    name = os.environ.get("TRIPLESPIN_BACKEND", "")
    backend = _select(name, os.environ.get("TRIPLESPIN_ISA", ""))
    if not name and backend.name != "native" and not _warned:
        _warned = True
        warnings.warn(
            "sklearn_triplespin's native kernels are not installed, so the slower "
            f"portable path ({backend.name}) is in use. Reinstall from a wheel or with "
            f"GCC or Clang present, or set TRIPLESPIN_BACKEND={backend.name} to accept it.",
            RuntimeWarning,
            stacklevel=2,
        )
    return backend
