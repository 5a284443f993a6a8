"""A progress bar: tqdm's where it is installed, and else a line for each tenth."""

import importlib
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

_SILENT = nullcontext(float)


def progress_bar(
    total: int, unit: str, verbose: object
) -> AbstractContextManager[Callable[[float], object]]:
    """Gives a function that any thread may call with the amount that it has done."""
    return _shown(total, unit) if verbose else _SILENT


@contextmanager
def _shown(total: int, unit: str) -> Iterator[Callable[[float], object]]:
    try:
        bar = importlib.import_module("tqdm.auto").tqdm(total=total, unit=f" {unit}")
    except ImportError:
        bar = None
    lock, done = threading.Lock(), 0.0

    def advance(amount: float) -> None:
        nonlocal done
        with lock:
            before, done = round(done), done + amount
            if bar is not None:
                bar.update(round(done) - before)
            elif 10 * round(done) // total > 10 * before // total:
                print(f"{round(done)} of {total} {unit}", file=sys.stderr)

    try:
        yield advance
    finally:
        if bar is not None:
            bar.close()
