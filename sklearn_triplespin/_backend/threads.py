"""Row-parallel loops over code that releases the GIL.

Threads live for one call, so nothing is left to break in a forked child. No chunk
takes long, so the calling thread is soon back in Python to answer Ctrl-C.
"""

import math
import threading
from collections.abc import Callable

from .._utils.n_jobs import thread_count
from .costs import NATIVE_COSTS

# The longest wait for Ctrl-C, and the least work worth a turn at the lock and the GIL.
LONGEST_CHUNK_SECONDS, _SHORTEST_CHUNK_SECONDS = 0.05, 2e-4
# A chunk is this fraction of a thread's share of the rows that are left.
_CHUNK_FRACTION = 2 / 3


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
    # t threads take seconds / t + t * thread_start, which is least at this t.
    worthwhile = int(math.sqrt(n_rows * seconds_per_row / NATIVE_COSTS.thread_start))
    if worthwhile < 2:
        work(0, n_rows)
        return
    n_threads = min(thread_count(n_jobs), worthwhile, -(-n_rows // multiple))
    longest = LONGEST_CHUNK_SECONDS / seconds_per_row
    shortest = _SHORTEST_CHUNK_SECONDS / seconds_per_row if n_threads > 1 else longest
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
                    share = _CHUNK_FRACTION * (n_rows - start) / n_threads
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
