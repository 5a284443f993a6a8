"""The published figures: a file in results/ for each table, with a line for each figure.

A figure is written as soon as it is measured, in place of the one before, so an interrupted run
loses nothing. The manual's tables, its plot and the test of the README all read these files.
"""

import csv
import functools
import io
import platform
import re
import subprocess
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

FOLDER = Path(__file__).parent / "results"
# Begins a figure whose measurement was stopped at a limit.
LOWER_BOUND = "over "


class Figure(NamedTuple):
    row: str
    column: str
    # As it is published.
    value: str
    processor: str
    commit: str

    @property
    def numbers(self) -> list[float]:
        return [float(part) for part in re.split(" / | to ", self.value.removeprefix(LOWER_BOUND))]


def as_text(value: object) -> str:
    """Three digits of a float, without an exponent where it is large."""
    if isinstance(value, tuple | list):
        return " / ".join(map(as_text, value))
    if not isinstance(value, float):
        return str(value)
    text = f"{value:.3g}"
    return f"{float(text):.0f}" if abs(value) >= 100 else text


def span(values: list[float]) -> str:
    """From the least to the greatest."""
    return " to ".join(dict.fromkeys(as_text(float(end(values))) for end in (min, max)))


def at_least(value: float) -> str:
    return LOWER_BOUND + as_text(value)


def _processor() -> str:
    """Virtual machines often give only the maker's name, so the family is added."""
    from sklearn_triplespin._backend import current_backend

    info = Path("/proc/cpuinfo")
    fields = dict(re.findall(r"(.+?)\s*: (.+)", info.read_text())) if info.exists() else {}
    name = fields.get("model name", platform.processor() or platform.machine())
    if "cpu family" in fields:
        name += f" of family {fields['cpu family']}"
    backend = current_backend()
    return f"{name} with {getattr(backend, 'isa', backend.name)}"


@functools.cache
def _commit() -> str:
    """With a plus if the package has changes that are not committed."""

    def git(*arguments: str) -> str:
        command = ["git", *arguments]
        return subprocess.run(command, cwd=FOLDER.parent, capture_output=True, text=True).stdout

    changed = git("status", "--porcelain", "--", "../sklearn_triplespin")
    return git("rev-parse", "--short", "HEAD").strip() + ("+" if changed else "")


def read(table: str) -> list[Figure]:
    with (FOLDER / f"{table}.csv").open(newline="", encoding="utf-8") as file:
        return [Figure(**line) for line in csv.DictReader(file)]


def record(table: str, row: str, figures: Mapping[str, object]) -> None:
    """Print and save some figures of a row, by their columns."""
    path = FOLDER / f"{table}.csv"
    known = {(old.row, old.column): old for old in read(table)} if path.exists() else {}
    texts = {column: as_text(value) for column, value in figures.items()}
    for column, text in texts.items():
        known[row, column] = Figure(row, column, text, _processor(), _commit())
    draft = path.with_suffix(".draft")
    with draft.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator="\n").writerows([Figure._fields, *known.values()])
    draft.replace(path)
    print(f"{row}:", "; ".join(f"{column} {text}" for column, text in texts.items()), flush=True)


def table(name: str, *columns: str) -> Callable[..., None]:
    """A function that records a row from its label and its first figures, in this order."""

    def write(row: str, *figures: object) -> None:
        record(name, row, dict(zip(columns[: len(figures)], figures, strict=True)))

    return write


def _marked(figure: Figure) -> str:
    """In bold if it is a loss."""
    loses = "speed-up" in figure.column and min(figure.numbers) < 1
    return f"**{figure.value}**" if loses else figure.value


def as_rst(figures: list[Figure], corner: str) -> list[str]:
    """The lines of a table for the manual, and of a note on where it was measured."""
    cells = {(figure.row, figure.column): _marked(figure) for figure in figures}
    rows, columns = (list(dict.fromkeys(names)) for names in zip(*cells, strict=True))
    text = io.StringIO()
    csv.writer(text).writerow([corner, *columns])
    csv.writer(text).writerows([r, *(cells.get((r, c), "") for c in columns)] for r in rows)
    lines = [f"   {line}" for line in text.getvalue().splitlines()]
    commits: dict[str, set[str]] = {}
    for figure in figures:
        commits.setdefault(figure.processor, set()).add(figure.commit)
    places = (f"{processor}, at {', '.join(sorted(own))}" for processor, own in commits.items())
    return [".. csv-table::", "   :header-rows: 1", "", *lines, "", f"*{'; '.join(places)}.*", ""]
