"""How many threads ``n_jobs`` allows."""

import functools
import inspect
import os
import sys
import threading
from contextlib import AbstractContextManager, ContextDecorator, nullcontext
from multiprocessing.dummy import DummyProcess
from pathlib import Path
from types import FrameType
from typing import Any

import joblib
from threadpoolctl import ThreadpoolController

_LIMIT_VARIABLES = (
    "OMP_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
)
# Operations that take one thread about as long as OpenBLAS's others spin after a call: 20 ms.
# The benchmarks logistic_l1 and logistic_cv show its effect.
_LEAST_THREADED_FLOPS = 2e9
# Fewer operations take less time than setting the limit. The benchmark logistic_small shows it.
_LEAST_LIMITED_FLOPS = 5e4


def _bundled_by(library: Any) -> str | None:
    """The package whose wheel brought a library, or None if it is the system's."""
    folder = Path(library.filepath).parent
    if folder.name in (".dylibs", ".libs"):
        return folder.parent.name
    return folder.stem if folder.suffix == ".libs" else None


@functools.cache
def _thread_pools() -> tuple[list[Any], list[Any]]:
    """The libraries that may be NumPy's BLAS, and all that have a limit on threads."""
    # Finding them takes milliseconds; asking one for its limit, microseconds.
    pools = [pool for pool in ThreadpoolController().lib_controllers if pool.num_threads]
    blas = [pool for pool in pools if pool.user_api == "blas"]
    own = [pool for pool in blas if _bundled_by(pool) == "numpy"]
    return own or [pool for pool in blas if _bundled_by(pool) is None], pools


@functools.cache
def _cpu_count() -> int:
    return int(joblib.cpu_count())  # which reads files


def _blas_limit() -> int:
    """The threads that NumPy's BLAS is allowed."""
    blas, pools = _thread_pools()
    if blas:
        return min(pool.num_threads for pool in blas)
    # Apple's BLAS, for one, reports no limit. But threadpool_limits sets the other pools too.
    settings = (os.environ.get(name, "").partition(",")[0].strip() for name in _LIMIT_VARIABLES)
    limits = [int(setting) for setting in settings if setting.isdecimal() and int(setting)]
    return min([_cpu_count(), *limits, *(pool.num_threads for pool in pools)])


def _calling_modules() -> set[str | None]:
    """Those on the stack: neither joblib nor Dask tells a task that it runs in their pool."""
    modules = set()
    frame: FrameType | None = inspect.currentframe()
    while frame is not None:
        modules.add(frame.f_globals.get("__name__"))
        frame = frame.f_back
    return modules


def _in_distributed_task() -> bool:
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, AttributeError, ValueError):
        return False
    return True


def _default_thread_count() -> int:
    """BLAS's limit, or a worker's share of it."""
    callers = _calling_modules()
    if "dask.local" in callers or _in_distributed_task():
        return 1  # Dask runs a task on every processor
    if not {"joblib.parallel", "multiprocessing.pool"} <= callers:
        return _blas_limit()  # which joblib has lowered in loky's workers
    if not isinstance(threading.current_thread(), DummyProcess):
        return 1  # a process of the multiprocessing back end cannot count the others
    return _blas_limit() // sum(isinstance(t, DummyProcess) for t in threading.enumerate())


def thread_count(n_jobs: int | None) -> int:
    """The threads that ``n_jobs`` allows at this moment."""
    if n_jobs is None:
        return max(_default_thread_count(), 1)
    return int(n_jobs if n_jobs > 0 else max(joblib.cpu_count() + 1 + n_jobs, 1))


class _BlasLimit(ContextDecorator):
    """The limit belongs to the process, so the first caller sets it and the last restores it."""

    def __init__(self) -> None:
        self._lock, self._n_callers = threading.Lock(), 0
        self._before: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._n_callers:
                limits = (
                    (pool, pool.num_threads)
                    for pool in _thread_pools()[1]
                    if pool.user_api == "blas"
                )
                self._before = [(pool, limit) for pool, limit in limits if limit > 1]
                for pool, _ in self._before:
                    pool.set_num_threads(1)
            self._n_callers += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._n_callers -= 1
            if not self._n_callers:
                for pool, limit in self._before:
                    pool.set_num_threads(limit)


# One for each process, since the thread that holds a lock does not survive a fork.
_blas_limits: dict[int, _BlasLimit] = {}


def one_blas_thread() -> _BlasLimit:
    """For BLAS calls between our threaded passes. BLAS's own threads would go on spinning
    after them, and take the processors from ours. NumPy's and SciPy's also take each other's."""
    return _blas_limits.setdefault(os.getpid(), _BlasLimit())


def blas_threads_for(flops: float) -> AbstractContextManager[None]:
    """One thread, unless calls of so many operations gain more than the spinning costs."""
    limited = _LEAST_LIMITED_FLOPS <= flops < _LEAST_THREADED_FLOPS
    return one_blas_thread() if limited else nullcontext()
