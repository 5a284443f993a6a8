"""The choice among the compiled routines, FFHT and plain NumPy, and a report of it."""

import functools
import importlib
import os
import warnings
from importlib.metadata import version
from types import ModuleType

from .. import __version__
from .._utils.n_jobs import thread_count
from .._utils.typing import Array
from .costs import FFHT_COSTS
from .interface import Backend
from .native import NativeBackend


def _optional_module(name: str) -> ModuleType | None:
    try:
        return importlib.import_module(name)
    except ImportError:
        return None


def _native(isa: str) -> Backend | None:
    routines = _optional_module("sklearn_triplespin._backend._kernels")
    if routines is None:
        return None
    available = routines.instruction_sets()
    if isa and isa not in available:
        raise ValueError(
            f"TRIPLESPIN_ISA={isa!r} is not an instruction set of this CPU. Unset it, "
            f"or choose from {available}."
        )
    return NativeBackend(routines, isa or available[0])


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


def show_config() -> None:
    """Print the back end, instruction set and threads in use, and package versions.

    ``TRIPLESPIN_BACKEND`` (``native``, ``ffht`` or ``numpy``) and ``TRIPLESPIN_ISA``
    (``avx512``, ``avx2`` or ``baseline``) in the environment override the defaults.

    Examples
    --------
    >>> from sklearn_triplespin import show_config
    >>> show_config()
    sklearn-triplespin: ...
    backend: ...
    """
    print(f"sklearn-triplespin: {__version__}")
    for name, value in current_backend().describe().items():
        print(f"{name}: {value}")
    print(f"default threads: {thread_count(None)}")
    for package in "numpy", "scipy", "scikit-learn":
        print(f"{package}: {version(package)}")
