"""Clocks, memory meters and tables."""

import math
import multiprocessing
import os
import sys
import time
import tracemalloc
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from .results import as_text

# Jobs that take turns get no further round once they have taken the first in all, and get more
# than three rounds until they have taken the second.
_SLOW_SECONDS, _QUICK_SECONDS = 12, 1.5


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def best_times(*functions: Callable[[], Any], rounds: int = 3) -> list[float]:
    """The least time of each function.

    They take turns, so that a busy spell on the machine slows all alike. In each turn
    a quick function is repeated for 0.1 s.
    """
    best = [float("inf")] * len(functions)
    for _ in range(rounds):
        for i, function in enumerate(functions):
            spent = 0.0
            while spent < 0.1:
                seconds = timed(function)[0]
                best[i] = min(best[i], seconds)
                spent += seconds
    return best


def in_turns(*jobs: Callable[[], Any]) -> list[tuple[float, Any]]:
    """The least time of each job, and its last result. All run equally often, however unequal
    their times: three times or more, unless they are slow."""
    best, results, rounds, spent = [math.inf] * len(jobs), [None] * len(jobs), 0, 0.0
    while spent < (_SLOW_SECONDS if rounds < 3 else _QUICK_SECONDS):
        for i, job in enumerate(jobs):
            seconds, results[i] = timed(job)
            best[i], spent = min(best[i], seconds), spent + seconds
        rounds += 1
    return list(zip(best, results, strict=True))


def in_fork(
    seconds: Callable[[], Any], outcome: Callable[[], Any], limit: float
) -> tuple[Any, Any] | None:
    """The results of both, from a forked process. It is stopped, and the result is None, if the
    first takes longer than the limit."""

    def work() -> None:
        warnings.simplefilter("ignore")
        sender.send(seconds())
        sender.send(outcome())

    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=work)
    child.start()
    sender.close()
    try:
        ended = receiver.poll(None if limit == math.inf else limit)
        return (receiver.recv(), receiver.recv()) if ended else None
    finally:
        child.kill()
        child.join()


def _on_saved_arrays(function: Callable[..., Any], file: Path) -> Any:
    with np.load(file) as saved:
        arrays = list(saved.values())
    return function(*arrays)


def in_new_process(
    function: Callable[..., Any], arrays: Iterable[Any], limit: float | None = None
) -> Any:
    """``function(*arrays)``, where the peak of memory is its own. None if it takes too long."""
    # A spawned child would inherit our peak, and data sent through a pipe would set a new one.
    with TemporaryDirectory() as folder, multiprocessing.get_context("forkserver").Pool(1) as child:
        file = Path(folder, "arrays.npz")
        np.savez(file, *arrays)
        try:
            return child.apply_async(_on_saved_arrays, (function, file)).get(limit)
        except multiprocessing.TimeoutError:
            return None


def peak_resident_mib() -> float:
    import resource  # which Windows lacks

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def peak_bytes(function: Callable[[], Any]) -> tuple[int, Any]:
    """The most that Python and NumPy held at once, and the function's result."""
    tracemalloc.start()
    try:
        result = function()
        return tracemalloc.get_traced_memory()[1], result
    finally:
        tracemalloc.stop()


@contextmanager
def _setting(variable: str, value: str) -> Iterator[None]:
    before = os.environ.get(variable, "")
    os.environ[variable] = value
    try:
        yield
    finally:
        os.environ[variable] = before


backend = partial(_setting, "TRIPLESPIN_BACKEND")
# It holds only our side to AVX2. It also serves as a decorator.
on_avx2 = partial(_setting, "TRIPLESPIN_ISA", "avx2")


def row(label: str, *cells: object) -> None:
    texts = map(as_text, cells)
    print(f"{label:<44}" + "".join(f"{text:>12}" for text in texts), flush=True)


@contextmanager
def save_plot(name: str, columns: int = 1, rows: int = 1) -> Iterator[list[Any]]:
    """Axes of a figure that is saved in build/."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5 * columns, 3.6 * rows), layout="constrained")
    yield list(figure.subplots(rows, columns, squeeze=False).flat)
    os.makedirs("build", exist_ok=True)
    figure.savefig(f"build/{name}.png", dpi=100)
    print(f"The plot is in build/{name}.png")
