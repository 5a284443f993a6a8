"""Row-parallel loops over code that releases the GIL.

Threads live for one call, so nothing is left to break in a forked child. No chunk
takes long, so the calling thread is soon back in Python to answer Ctrl-C.
"""

import functools
import math
import os
import sys
import threading
from collections.abc import Callable
from typing import Any

import joblib
from threadpoolctl import ThreadpoolController

# Estimated seconds.
LONGEST_CHUNK = 0.05
_SHORTEST_CHUNK = 2e-4
_THREAD_START = 3e-4


@functools.cache
def _blas_libraries() -> list[Any]:
    # Finding them takes milliseconds; asking one for its limit, microseconds.
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def _in_dask_task() -> bool:
    """There, the worker's other threads have the other processors."""
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, AttributeError, ValueError):
        return False
    return True


def thread_count(n_jobs: int | None) -> int:
    """The threads that ``n_jobs`` allows at this moment."""
    if n_jobs is not None:
        return int(n_jobs if n_jobs > 0 else max(joblib.cpu_count() + 1 + n_jobs, 1))
    if _in_dask_task():
        return 1
    if limits := [library.num_threads for library in _blas_libraries()]:
        return max(min(limits), 1)
    # Apple's BLAS reports no limit.
    setting = os.environ.get("OMP_NUM_THREADS", "")
    return max(int(setting), 1) if setting.isdecimal() else int(joblib.cpu_count())


def in_chunks(
    work: Callable[[int, int], object],
    n_rows: int,
    seconds_per_row: float,
    n_jobs: int | None,
    *,
    multiple: int = 1,
) -> None:
    """Call ``work(start, stop)`` on ranges that cover ``range(n_rows)`` once.

    Every start is a multiple of ``multiple``. The first exception ends the loop, and
    is raised when all threads have stopped.
    """
    seconds = n_rows * seconds_per_row
    if seconds < 4 * _THREAD_START:
        work(0, n_rows)
        return
    # t threads take seconds / t + t * _THREAD_START.
    worthwhile = int(math.sqrt(seconds / _THREAD_START))
    n_threads = min(thread_count(n_jobs), worthwhile, -(-n_rows // multiple))
    longest = LONGEST_CHUNK / seconds_per_row
    shortest = _SHORTEST_CHUNK / seconds_per_row if n_threads > 1 else longest
    lock = threading.Lock()
    errors: list[BaseException] = []
    claimed = 0

    def drain() -> None:
        nonlocal claimed
        try:
            while not errors:
                with lock:
                    # Long chunks first, so that threads fault in different pages;
                    # short ones last, so that they finish together.
                    start = claimed
                    share = (n_rows - start) / (1.5 * n_threads)
                    rows = min(max(share, shortest), longest)
                    stop = min(start + math.ceil(rows / multiple) * multiple, n_rows)
                    claimed = stop
                if start == stop:
                    return
                work(start, stop)
        except BaseException as error:
            errors.append(error)

    started = []
    try:
        for _ in range(n_threads - 1):
            thread = threading.Thread(target=drain, daemon=True)
            try:
                thread.start()
            except RuntimeError:  # the system has no more threads to give
                break
            started.append(thread)
        drain()
    except BaseException as error:
        errors.append(error)
    for thread in started:
        thread.join()
    if errors:
        raise errors[0]
