"""Run the sweep: ``python -m benchmarks.sweep [PATTERN ...] [--data DIR]``."""

import argparse
import inspect
import os
import re
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import joblib
import sklearn
from threadpoolctl import threadpool_limits

from ..datasets import MissingDataError
from . import corners, optimum, report
from .cell import Cell
from .grid import all_cells
from .judge import Result, Run, run, run_reference, within
from .tables import Split

REPORT = Path("build/sweep.txt")


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sweep")
    add = parser.add_argument
    add("patterns", nargs="*", help="regular expressions; a cell runs if its name holds any")
    add("--data", type=Path, help="the folder of real data sets")
    add("--list", action="store_true", help="print the cells' names, and run nothing")
    add("--no-peers", action="store_true", help="neither time nor score the peers")
    add("--limit", type=float, default=20, help="seconds for each side of a cell (default: 20)")
    add("--cache", type=Path, default=Path("build/sweep"), help="a folder (default: build/sweep)")
    add("--fresh", action="store_true", help="renew the cached references and peers")
    return parser.parse_args()


def fingerprint(cell: Cell, split: Split) -> str:
    """Changes with the data, the settings, scikit-learn, and the code that scores the cell."""
    modules = inspect.getmodule(cell), inspect.getmodule(Cell), optimum, corners
    sources = [inspect.getsource(module) for module in modules]
    return joblib.hash([cell.name, split, sklearn.__version__, sources])


def cached(path: Path, work: Callable[[], Run], args: argparse.Namespace) -> Run:
    """A run that was stopped is tried again only under a longer limit."""
    if path.exists() and not args.fresh:
        kept = joblib.load(path)
        if not (kept.stopped and kept.seconds < args.limit):
            return kept
    new = within(args.limit, work)
    if not new.error:
        unfinished = path.with_suffix(f".{os.getpid()}")  # sweeps may share the folder
        joblib.dump(new, unfinished)
        unfinished.replace(path)
    return new


def measure(cell: Cell, args: argparse.Namespace) -> Result:
    split = cell.table.load(args.data)
    key = fingerprint(cell, split)
    reference = cached(args.cache / f"{key}-reference", partial(run_reference, cell, split), args)
    ours = within(args.limit, partial(run, cell, cell.ours, split))
    if args.no_peers:
        return Result(cell, ours, reference)
    peer = cached(args.cache / f"{key}-peer", partial(run, cell, cell.peer, split), args)
    return Result(cell, ours, reference, peer)


def sweep(cells: list[Cell], args: argparse.Namespace) -> list[Result]:
    """Prints each result as it comes, and sums them up even if it is interrupted."""
    args.cache.mkdir(parents=True, exist_ok=True)
    results, n_skipped = [], 0
    print(report.HEADER)
    try:
        for cell in cells:
            try:
                results.append(measure(cell, args))
            except MissingDataError:
                n_skipped += 1
            else:
                print(report.line(results[-1]), flush=True)
    finally:
        REPORT.parent.mkdir(exist_ok=True)
        REPORT.write_text(report.every_cell(results) + "\n", "utf-8")
        print(report.summary(results))
        print(f"{REPORT} has them all, worst first.")
        if n_skipped:
            print(f"{n_skipped} more cells need real tables; name their folder with --data.")
    return results


def main() -> int:
    args = parse_arguments()
    pattern = re.compile("|".join(args.patterns))
    cells = [cell for cell in all_cells() if pattern.search(cell.name)]
    if args.list:
        print(*(cell.name for cell in cells), sep="\n")
        return 0
    with threadpool_limits(1):
        results = sweep(cells, args)
    if not results:
        sys.exit("No cell ran. --list prints their names.")
    return 1 if any(result.verdict.fails for result in results) else 0


if __name__ == "__main__":
    sys.exit(main())
