"""Prints the sweep's results."""

import math
from collections import Counter

from .judge import NEAR_OPTIMUM, Result, Run, Verdict

HEADER = (
    f"{'verdict':<8}{'score':<9}{'ours':>9} {'reference':>9} {'peer':>9} "
    f"{'below':>8}{'seconds':>8}{'/ peer':>8}  cell"
)
_SLOWEST_CELLS = 25
# A cell counts as slow only where its peer takes so many seconds.
_LEAST_PEER_SECONDS = 0.1


def _score(run: Run, name: str) -> str:
    """With a star if that side warned."""
    if run.scores and name in run.scores:
        text = f"{run.scores[name]:.4f}"
    elif run.stopped:
        text = "stopped"
    else:
        text = "error" if run.error else "-"
    return f"{text:>9}{'*' if run.warning else ' '}"


def _number(value: float, decimals: int) -> str:
    return f"{value:8.{decimals}f}" if math.isfinite(value) else f"{'-':>8}"


def line(result: Result) -> str:
    """Of a cell's scores, it shows the one that is furthest below its reference."""
    shortfalls = result.shortfalls
    name = max(shortfalls, key=shortfalls.get, default="-")
    scores = "".join(_score(run, name) for run in (result.ours, result.reference, result.peer))
    below = _number(shortfalls.get(name, math.nan), 4)
    times = _number(result.ours.seconds, 2) + _number(result.time_ratio, 2)
    text = f"{result.verdict.value:<8}{name:<9}{scores}{below}{times}  {result.cell.name}"
    if result.cell.cliff:
        text += f"  [cliff: {result.cell.cliff.reason}]"
    notes = {
        "our error": result.ours.error,
        "our warning": result.ours.warning,
        "the reference's error": result.reference.error,
    }
    return text + "".join(f"\n        {label}: {note}" for label, note in notes.items() if note)


def _section(title: str, results: list[Result]) -> str:
    return "\n".join([f"\n== {title}", HEADER, *map(line, results)]) if results else ""


def _worst_first(results: list[Result]) -> list[Result]:
    return sorted(results, key=lambda r: (list(Verdict).index(r.verdict), -r.shortfall))


def every_cell(results: list[Result]) -> str:
    return _section("Every cell, worst first", _worst_first(results))


def summary(results: list[Result]) -> str:
    results = _worst_first(results)
    timed = [result for result in results if math.isfinite(result.time_ratio)]
    timed = [result for result in timed if result.peer.seconds > _LEAST_PEER_SECONDS]
    slowest = sorted(timed, key=lambda result: -result.time_ratio)[:_SLOWEST_CELLS]
    low = [result for result in results if result.verdict is not Verdict.OK]
    far = [r for r in results if r.verdict is Verdict.OK and r.misses_optimum]
    counts = Counter(result.verdict.value for result in results)
    totals = ", ".join(f"{count} {verdict}" for verdict, count in counts.items())
    parts = [
        _section("Below the reference, or without a score", low),
        _section(
            f"Other kernel machines over {NEAR_OPTIMUM} below the optimum at the default tol", far
        ),
        _section(f"The slowest beside peers that take over {_LEAST_PEER_SECONDS} s", slowest),
        f"\n{len(results)} cells: {totals}. A star marks a side that warned.",
    ]
    return "\n".join(filter(None, parts))
