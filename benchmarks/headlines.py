"""The main speed-ups in results/: their plot for the manual, and their table in the README."""

import re
from pathlib import Path
from typing import Any, NamedTuple

from . import results

README = Path(__file__).parents[1] / "README.rst"
WIN, LOSS = "tab:blue", "tab:red"


class Headline(NamedTuple):
    """The figures of a table, in the rows and columns that these patterns find."""

    table: str
    rows: str = ""
    columns: str = "speed-up"

    def figures(self) -> list[results.Figure]:
        return [
            figure
            for figure in results.read(self.table)
            if re.search(self.rows, figure.row) and re.search(self.columns, figure.column)
        ]

    def numbers(self) -> list[float]:
        return [number for figure in self.figures() for number in figure.numbers]

    def text(self) -> str:
        if all(figure.value.startswith(results.LOWER_BOUND) for figure in self.figures()):
            return results.at_least(min(self.numbers()))
        return results.span(self.numbers())


PLOTTED = {
    "Gaussian process": {
        "ten tables, over CatBoost": Headline("gaussian_process"),
        "small tables, over scikit-learn's boosting": Headline("gaussian_process_small"),
    },
    "Kernel machines": {
        "Fashion-MNIST, over Intel's SVC": Headline("svc_fashion", "squared"),
        "smaller sets, over SVC": Headline("svc_defaults"),
        "tuning, over grid searches (at least)": Headline("kernel_cv"),
        "bad targets, over two SVRs": Headline("svr"),
        "three kernels on two tables, over KernelRidge": Headline("table_kernels"),
        "a very weak penalty, over KernelRidge": Headline("weak_penalty"),
        "200000 rows, over Nystroem and Ridge": Headline("many_rows"),
    },
    "Transforms, over scikit-learn's": {
        "features, dense batches": Headline("transform", r"features \d\d", "speed-up$"),
        "projection, dense batches": Headline("transform", "projection", "speed-up$"),
        "awkward shapes": Headline("shapes"),
        "wide sparse batches": Headline("sparse", "", "fit|batches"),
    },
    "Logistic regression, over the quickest peer": {
        "L2, large dense data": Headline("logistic", "correlated|Fashion|random"),
        "L2, small or sparse data": Headline("logistic", "cancer|a9a|SST"),
        "L2, independent features, our defaults": Headline("logistic_defaults", "", "defaults"),
        "L1 and elastic net, large dense data": Headline("logistic_l1", "correlated|Fashion"),
        "L1 and elastic net, sparse data": Headline("logistic_l1", "a9a|SST"),
        "L1, many sparse classes, our defaults": Headline("logistic_l1_classes", "", "defaults"),
        "cross-validation": Headline("logistic_cv"),
    },
    "Neighbours": {
        "whole jobs, over exact search": Headline("neighbors_with_fit"),
        "queries, over rabitqlib's graph": Headline("neighbors_ratios", "graph", "batch|single"),
        "queries, over three other indexes": Headline("neighbors_ratios", "IVF|hn", "batch|single"),
        "fit, over all four": Headline("neighbors_ratios", "", "build"),
        "bits, over faiss": Headline("bit_search"),
        "duplicates, over our exact search": Headline("duplicates", "", "with fit"),
        "hard inputs, over KNeighborsTransformer": Headline("exact_search"),
    },
    "Others": {
        "features in ONNX Runtime, over a dense graph": Headline("onnx"),
        "DisC, over CountVectorizer": Headline("disc_defaults"),
    },
}
# By the first cell of each row of the README's table.
IN_README = {
    "Gaussian process": Headline("gaussian_process"),
    "kernel classifier": Headline("svc_fashion", "squared"),
    "its tuning": Headline("kernel_cv", "", "over SVC"),
    "SVR": Headline("svr", "^SVR"),
    "kernel ridge": Headline("table_kernels"),
    "random features": Headline("transform", r"features \d\d", "speed-up$"),
    "projection": Headline("transform", "projection", "speed-up$"),
    "logistic regression": Headline("logistic", "correlated|against the rest"),
    "its cross-validation": Headline("logistic_cv"),
    "neighbours": Headline("neighbors_with_fit", "fit_transform"),
}


def _n_more_accurate() -> int:
    ours = Headline("gaussian_process", columns="our error").numbers()
    theirs = Headline("gaussian_process", columns="its error").numbers()
    return sum(own < peer for own, peer in zip(ours, theirs, strict=True))


def with_current_figures(readme: str) -> str:
    """The README's text, with the figures that the files hold."""
    changes = {rf"(?m)(?<=^   {label}, )[^,]+": own.text() for label, own in IN_README.items()}
    changes[r"(?<=than CatBoost on )\d+"] = str(_n_more_accurate())
    for pattern, figure in changes.items():
        readme, count = re.subn(pattern, figure, readme)
        if count != 1:
            raise ValueError(f"The README must match {pattern!r} once, not {count} times.")
    return readme


def _draw_line(axes: Any, line: int, values: list[float]) -> None:
    low, high = min(values), max(values)
    axes.plot([low, high], [line, line], color="lightgray", linewidth=3, zorder=1)
    axes.scatter(values, [line] * len(values), 22, [LOSS if v < 1 else WIN for v in values])
    text = results.span(values)
    start = max(high, 1), line  # clear of the rule at 1
    axes.annotate(text, start, (7, 0), textcoords="offset points", va="center", size=9)


def draw(file: Path) -> None:
    from matplotlib.figure import Figure

    figure, labels = Figure(figsize=(9, 8.2), layout="constrained"), []
    axes = figure.subplots()
    for group, headlines in PLOTTED.items():
        labels.append(group)
        for label, headline in headlines.items():
            _draw_line(axes, len(labels), headline.numbers())
            labels.append(label)
    axes.set_yticks(range(len(labels)), labels)
    for tick in axes.get_yticklabels():
        tick.set_fontweight("bold" if tick.get_text() in PLOTTED else "normal")
    axes.set(xscale="log", ylim=(len(labels), -1), xlim=(0.04, 1500))
    axes.set_xlabel("speed-up: the peer's time over ours (red is a loss)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="x", color="whitesmoke")
    axes.set_axisbelow(True)
    file.parent.mkdir(exist_ok=True)
    figure.savefig(file, dpi=100)


def bench_headlines(data: Path | None) -> None:
    """Writes the current figures into the README. It measures nothing."""
    README.write_text(with_current_figures(README.read_text("utf-8")), "utf-8")
