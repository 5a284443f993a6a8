"""How many threads ``n_jobs`` allows, and how many BLAS takes beside them."""

import functools
import inspect
import os
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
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
# Notebooks, progress bars and pools of processes keep threads that never use BLAS.
_HOUSEKEEPING_MODULES = (
    "ipykernel.",
    "IPython.core.history",
    "tqdm._monitor",
    "joblib.externals.loky.",
    "concurrent.futures.process",
    "multiprocessing.queues",
)
# What else is on the stacks of those threads while they wait.
_WAITING_PACKAGES = {
    "asyncio",
    "decorator",
    "multiprocessing",
    "queue",
    "selectors",
    "threading",
    "tornado",
    "zmq",
}

# BLAS's limit before ``around_workers`` lowered it. The workers still share so many threads.
_limits_before_workers: list[int] = []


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
    # Another package's own BLAS, such as faiss's, says nothing of NumPy's limit.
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


def _modules_on_stack(frame: FrameType | None) -> set[str]:
    modules = set()
    while frame is not None:
        modules.add(str(frame.f_globals.get("__name__")))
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
    # Neither joblib nor Dask tells a task that it runs in their pool.
    callers = _modules_on_stack(inspect.currentframe())
    if "dask.local" in callers or _in_distributed_task():
        return 1  # Dask runs a task on every processor
    if not {"joblib.parallel", "multiprocessing.pool"} <= callers:
        return _blas_limit()  # which joblib has lowered in loky's workers
    if not isinstance(threading.current_thread(), DummyProcess):
        return 1  # a process of the multiprocessing back end cannot count the others
    n_workers = sum(isinstance(thread, DummyProcess) for thread in threading.enumerate())
    return max([_blas_limit(), *_limits_before_workers]) // n_workers


def thread_count(n_jobs: int | None) -> int:
    """The threads that ``n_jobs`` allows at this moment."""
    if n_jobs is None:
        return max(_default_thread_count(), 1)
    return int(n_jobs if n_jobs > 0 else max(joblib.cpu_count() + 1 + n_jobs, 1))


def _is_housekeeping(frame: FrameType) -> bool:
    """Whether the thread that is at this frame serves a library, and runs no code of the user's."""
    modules = _modules_on_stack(frame)
    own = {name for name in modules if name.startswith(_HOUSEKEEPING_MODULES)}
    packages = {name.partition(".")[0] for name in modules - own}
    return bool(own) and packages <= _WAITING_PACKAGES


def _is_alone() -> bool:
    """Whether no other thread could see a setting of the process change."""
    frames = sys._current_frames()
    del frames[threading.get_ident()]
    return all(map(_is_housekeeping, frames.values()))


@functools.cache
def _blas_in_use() -> list[ThreadpoolController]:
    """A controller for each library that may be NumPy's or SciPy's BLAS."""
    blas = ThreadpoolController().select(user_api="blas")
    return [
        blas.select(filepath=pool.filepath)
        for pool in blas.lib_controllers
        if pool.num_threads and _bundled_by(pool) in ("numpy", "scipy", None)
    ]


def _limit_this_thread(pool: Any, undo: ExitStack) -> bool:
    """Set a limit of 1 that only this thread has. Returns whether the library has such limits.

    Which kind of limit threadpoolctl sets depends on its version, so this asks the library.
    """
    library = pool.dynlib
    if pool.internal_api == "mkl":
        before = library.MKL_Set_Num_Threads_Local(1)  # 0 if the thread followed the process
        undo.callback(library.MKL_Set_Num_Threads_Local, before)
        return True
    on_openmp = pool.internal_api == "openblas" and pool.threading_layer == "openmp"
    if on_openmp and hasattr(library, "omp_set_num_threads"):
        undo.callback(library.omp_set_num_threads, library.omp_get_max_threads())
        library.omp_set_num_threads(1)
        return True
    return False


@contextmanager
def one_blas_thread() -> Iterator[int]:
    """For BLAS calls between our threaded passes. BLAS's own threads would go on spinning
    after them, and take the processors from ours. NumPy's and SciPy's also take each other's.

    A limit that the process shares is left alone beside other threads: one of them might save
    our value, and restore it for good. Yields the threads that BLAS is then left with.
    """
    with ExitStack() as undo:
        n_threads = 1
        for controller in _blas_in_use():
            (pool,) = controller.lib_controllers
            if _limit_this_thread(pool, undo) or pool.num_threads == 1:
                continue
            if _is_alone():
                # After set_num_threads, threadpoolctl 3.8 would ignore all later threads' limits.
                undo.enter_context(controller.limit(limits=1))
            else:
                n_threads = max(n_threads, pool.num_threads)
        yield n_threads


def blas_threads_for(flops: float) -> AbstractContextManager[object]:
    """One thread, unless calls of so many operations gain more than the spinning costs."""
    limited = _LEAST_LIMITED_FLOPS <= flops < _LEAST_THREADED_FLOPS
    return one_blas_thread() if limited else nullcontext()


@contextmanager
def around_workers(n_jobs: int | None) -> Iterator[None]:
    """For a call of joblib whose workers may be threads, which cannot limit BLAS themselves.

    scikit-learn also saves and restores the filters of warnings in each of them, and so may leave
    one worker's filters behind.
    """
    if joblib.effective_n_jobs(n_jobs) == 1:
        yield
        return
    with ExitStack() as undo:
        if _is_alone():
            _limits_before_workers.append(_blas_limit())
            undo.callback(_limits_before_workers.pop)
        with one_blas_thread(), warnings.catch_warnings():
            yield
