"""Run benchmarks: ``python -m benchmarks [NAME ...] [--data DIR]``."""

import argparse
import importlib
import platform
from pathlib import Path

from sklearn_triplespin import show_config

from .datasets import MissingDataError

MODULES = [
    "transforms",
    "core",
    "costs",
    "scaling",
    "accuracy",
    "logistic",
    "logistic_cv",
    "logistic_l1",
    "kernels",
    "kernel_tiles",
    "kernel_machines",
    "any_kernel",
    "kernel_cv",
    "svr",
    "gaussian_process",
    "learnt_features",
    "hashing",
    "search",
    "search_jobs",
    "exact_search",
    "text",
    "sensing",
    "cluster",
    "onnx_export",
    "limits",
    "headlines",
]


def main() -> None:
    benchmarks = {
        name.removeprefix("bench_"): function
        for module in MODULES
        for name, function in vars(importlib.import_module(f".{module}", "benchmarks")).items()
        if name.startswith("bench_")
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("names", nargs="*", help=f"any of: {', '.join(benchmarks)}")
    parser.add_argument("--data", type=Path, help="the folder of real data sets")
    args = parser.parse_args()
    if unknown := set(args.names) - set(benchmarks):
        parser.error(f"no benchmark is named {', '.join(sorted(unknown))}")
    show_config()
    print(f"machine: {platform.machine()}, Python {platform.python_version()}")
    for name in args.names or benchmarks:
        print(f"\n== {name}: {' '.join(benchmarks[name].__doc__.split())}")
        try:
            benchmarks[name](args.data)
        except MissingDataError as error:
            print(f"skipped: {error}")


if __name__ == "__main__":
    main()
