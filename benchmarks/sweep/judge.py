"""Runs the sides of a cell, and says what their scores mean."""

import math
import signal
import time
import warnings
from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

from scipy.linalg import LinAlgWarning
from sklearn.exceptions import ConvergenceWarning

from ..measure import in_fork
from .cell import Cell, Cost, Scores
from .tables import Split

# A score further than this below its reference is wrong.
MOST_SHORTFALL = 0.01
# At the default tol, a kernel machine's score should be this close to its optimum's.
NEAR_OPTIMUM = 0.005
# A run of fewer seconds is timed again, since the first also pays for imports and fresh memory.
_QUICK_SECONDS = 0.15
# Compiled code does not heed a signal. It is killed after so many times the limit, by the clock.
_CLOCK_FACTOR = 20


class Run(NamedTuple):
    """What one side did. It has no scores if it raised an error or was stopped."""

    scores: Scores | None = None
    seconds: float = math.nan
    warning: str = ""
    error: str = ""
    stopped: bool = False


class Verdict(Enum):
    ERROR = "ERROR"
    STOPPED = "STOPPED"
    WRONG = "WRONG"
    WARNED = "warned"
    CLIFF = "cliff"
    OK = "ok"

    @property
    def fails(self) -> bool:
        return self in (Verdict.ERROR, Verdict.STOPPED, Verdict.WRONG)


def _describe(problem: Exception) -> str:
    return f"{type(problem).__name__}: {' '.join(str(problem).split())}"


def _timed_use(cell: Cell, model: Any, split: Split) -> tuple[float, Any]:
    """Seconds are the processor's, on this one thread."""
    start = time.thread_time()
    output = cell.use(model, split)
    return time.thread_time() - start, output


def run(cell: Cell, make: Callable[[Split], Any], split: Split) -> Run:
    """Time and score the estimator that ``make`` gives."""
    with warnings.catch_warnings(record=True) as caught:
        # Only a warning that is meant for the user excuses a score, and NumPy's are not.
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        seconds, output = _timed_use(cell, make(split), split)
        if seconds < _QUICK_SECONDS:
            seconds = min(seconds, _timed_use(cell, make(split), split)[0])
        warning = _describe(caught[0].message) if caught else ""
        return Run(cell.scores(output, split), seconds, warning)


def run_reference(cell: Cell, split: Split) -> Run:
    """A solver's complaint is an error here, since a wrong reference hides or invents faults."""
    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("error", ConvergenceWarning)
        warnings.simplefilter("error", LinAlgWarning)
        return Run(cell.reference(split))


def within(limit: float, work: Callable[[], Run]) -> Run:
    """In a forked process, which gets so many seconds of the processor, however busy that is."""
    stopped = Run(seconds=limit, stopped=True)

    def stop(*_: Any) -> None:
        raise TimeoutError

    def limited() -> Run:
        signal.signal(signal.SIGPROF, stop)
        signal.setitimer(signal.ITIMER_PROF, limit)
        try:
            return work()
        except TimeoutError:
            return stopped
        except Exception as error:
            return Run(error=_describe(error))
        finally:
            signal.setitimer(signal.ITIMER_PROF, 0)

    try:
        ended = in_fork(limited, lambda: None, _CLOCK_FACTOR * limit)
    except EOFError:
        return Run(error="The process died.")
    return ended[0] if ended else stopped


class Result(NamedTuple):
    cell: Cell
    ours: Run
    reference: Run
    peer: Run = Run()

    @property
    def shortfalls(self) -> Scores:
        """How far each of our scores is below its reference."""
        if not (self.ours.scores and self.reference.scores):
            return {}
        wanted, got = self.reference.scores, self.ours.scores
        # Rounded, so that 50 rows of 5000 are not over 0.01.
        return {name: round(wanted[name] - got[name], 12) for name in wanted}

    @property
    def shortfall(self) -> float:
        return max(self.shortfalls.values(), default=math.inf)

    @property
    def misses_optimum(self) -> bool:
        low = any(shortfall > NEAR_OPTIMUM for shortfall in self.shortfalls.values())
        return low and self.cell.aims_at_optimum

    @property
    def time_ratio(self) -> float:
        """Our time over the peer's, or NaN if either has none."""
        return self.ours.seconds / self.peer.seconds if self.peer.seconds else math.nan

    @property
    def verdict(self) -> Verdict:
        excused = self.cell.cliff.cost if self.cell.cliff else None
        if self.ours.error or not self.reference.scores:
            return Verdict.ERROR
        if self.ours.stopped:
            return Verdict.CLIFF if excused is Cost.TIME else Verdict.STOPPED
        if all(shortfall <= MOST_SHORTFALL for shortfall in self.shortfalls.values()):
            return Verdict.OK
        if self.ours.warning:
            return Verdict.WARNED
        return Verdict.CLIFF if excused is Cost.ACCURACY else Verdict.WRONG
