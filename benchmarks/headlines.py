"""Draws the speed-ups that doc/benchmarks.rst publishes, which it reads from that page's tables."""

import csv
import itertools
import re
from pathlib import Path
from typing import Any, NamedTuple

from .measure import save_plot

PAGE = Path(__file__).parents[1] / "doc" / "benchmarks.rst"
WIN, LOSS = "tab:blue", "tab:red"


class Headline(NamedTuple):
    """The figures of a named table, in the columns and rows that these patterns find."""

    label: str
    table: str
    columns: str = "speed-up"
    rows: str = ""


GROUPS = {
    "Gaussian process": [Headline("ten tables, over CatBoost", "gaussian_process")],
    "Kernel machines": [
        Headline("Fashion-MNIST, over Intel's SVC", "svc_fashion", rows="squared|features"),
        Headline("smaller sets, over SVC", "svc_defaults"),
        Headline("tuning, over grid searches (at least)", "kernel_cv"),
        Headline("bad targets, over two SVRs", "svr"),
        Headline("kin40k, over KernelRidge", "kin40k"),
        Headline("three kernels on two tables, over KernelRidge", "table_kernels"),
        Headline("a very weak penalty, over KernelRidge", "weak_penalty"),
        Headline("200000 rows, over Nystroem and Ridge", "many_rows", rows="Nystroem"),
    ],
    "Transforms, over scikit-learn's": [
        Headline("features, dense batches", "transform", "native", r"features \d\d"),
        Headline("projection, dense batches", "transform", "native", "projection"),
        Headline("awkward shapes", "shapes", "order"),
        Headline("one narrow row", "one_row", rows="transform"),
        Headline("wide sparse batches", "sparse", "transform|later"),
        Headline("features of ten sparse rows, first call", "sparse_ten", "first", "features"),
        Headline("the same, later calls", "sparse_ten", "later", "features"),
    ],
    "Logistic regression, over the quickest peer": [
        Headline("L2, large dense data", "logistic", rows="correlated|Fashion|random"),
        Headline("L2, small or sparse data", "logistic", rows="cancer|a9a|SST"),
        Headline("L2, independent features, defaults", "logistic_defaults"),
        Headline("L1 and elastic net, large dense data", "logistic_l1", rows="correlated|Fashion"),
        Headline("L1 and elastic net, sparse data", "logistic_l1", rows="a9a|SST"),
        Headline("cross-validation", "logistic_cv"),
        Headline("Pipeline after random features", "pipeline", rows="ours, defaults"),
    ],
    "Neighbours": [
        Headline("whole jobs, over exact search", "neighbors_with_fit"),
        Headline("queries, over rabitqlib's IVF", "neighbors", rows="IVF"),
        Headline("queries, over rabitqlib's graph", "neighbors", rows="graph"),
        Headline("fit, over hnswlib's", "neighbors_build"),
        Headline("hard inputs, over KNeighborsTransformer", "exact_search"),
    ],
    "Others": [
        Headline("features in ONNX Runtime, over a dense graph", "onnx"),
        Headline("DisC, over CountVectorizer", "disc_defaults"),
    ],
}


def read_table(page: str, name: str) -> list[list[str]]:
    """The header and the rows of a csv-table. An empty first cell repeats the one above."""
    found = re.search(rf":name: {name}_table\n +:header: (.*)\n\n((?: +.*\n)+)", page)
    if not found:
        raise ValueError(f"{PAGE.name} has no table named {name}_table.")
    lines = [line.strip() for line in (found[1], *found[2].splitlines())]
    table = list(csv.reader(lines, skipinitialspace=True))
    for above, cells in itertools.pairwise(table):
        cells[0] = cells[0] or above[0]
    return table


def speed_ups(page: str, headline: Headline) -> list[float]:
    header, *rows = read_table(page, headline.table)
    return [
        float(number)
        for cells in rows
        if re.search(headline.rows, ", ".join(cells))
        for title, cell in zip(header[1:], cells[1:], strict=False)
        if re.search(headline.columns, title)
        for number in re.findall(r"\d+\.?\d*", cell)
    ]


def _draw(axes: Any, line: int, values: list[float]) -> None:
    low, high = min(values), max(values)
    axes.plot([low, high], [line, line], color="lightgray", linewidth=3, zorder=1)
    axes.scatter(values, [line] * len(values), 22, [LOSS if v < 1 else WIN for v in values])
    text = f"{low:g} to {high:g}" if low < high else f"{low:g}"
    axes.annotate(text, (high, line), (7, 0), textcoords="offset points", va="center", size=9)


def bench_headlines(data: Path | None) -> None:
    """Plots the published speed-ups. It measures nothing."""
    page, labels = PAGE.read_text("utf-8"), []
    with save_plot("headlines") as (axes,):
        axes.figure.set_size_inches(9, 8.2)
        for group, headlines in GROUPS.items():
            labels.append(group)
            for headline in headlines:
                _draw(axes, len(labels), speed_ups(page, headline))
                labels.append(headline.label)
        axes.set_yticks(range(len(labels)), labels)
        for label in axes.get_yticklabels():
            label.set_fontweight("bold" if label.get_text() in GROUPS else "normal")
        axes.set(xscale="log", ylim=(len(labels), -1), xlim=(0.2, 600))
        axes.set_xlabel("speed-up: the peer's time over ours (red is a loss)")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.axvline(1, color="black", linewidth=0.8)
        axes.tick_params(axis="y", length=0)
        axes.grid(axis="x", color="whitesmoke")
        axes.set_axisbelow(True)
