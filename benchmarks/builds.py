"""Times two builds of the routines in turns: ``python -m benchmarks.builds REFERENCE OTHER``.

Each is a wheel or an extension file, built from this checkout's sources. Both run in this process
on one thread, under this checkout's Python code. TRIPLESPIN_ISA picks the instruction set.
"""

import argparse
import importlib.util
import os
import tempfile
import time
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.base import clone
from threadpoolctl import threadpool_limits

import sklearn_triplespin as ts
from sklearn_triplespin._backend import current_backend

from .measure import row
from .problems import correlated

Job = tuple[str, Callable[[], Any]]
_LEAST_ROUNDS = 3


def load_kernels(build: Path, folder: Path) -> ModuleType:
    if build.suffix == ".whl":
        with zipfile.ZipFile(build) as wheel:
            (name,) = (name for name in wheel.namelist() if name.endswith((".so", ".pyd")))
            build = Path(wheel.extract(name, folder))
    spec = importlib.util.spec_from_file_location("_kernels", build)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def call(method: Callable[..., Any], *arguments: Any) -> Callable[[], Any]:
    return lambda: method(*arguments)


def transform_jobs(rng: np.random.Generator) -> Iterator[Job]:
    features = ts.TripleSpinRandomFeatures(gamma="scale", n_components=4096, random_state=0)
    projection = ts.TripleSpinProjection(n_components=512, random_state=0)
    for dtype in "float32", "float64":
        for width in 16, 784:
            X = rng.standard_normal((500, width), dtype)
            fitted = clone(features).fit(X)
            yield f"features, {width} wide, {dtype}", call(fitted.transform, X)
        X = rng.standard_normal((500, 4096), dtype)
        yield f"projection, {dtype}", call(clone(projection).fit(X).transform, X)
    X = scipy.sparse.random(2000, 20000, 0.002, "csr", np.float32, rng)
    yield "projection, sparse", call(clone(projection).fit(X).transform, X)
    X = rng.standard_normal((2000, 256), np.float32)
    yield "hashing", call(ts.CrossPolytopeHasher(random_state=0).fit(X).transform, X)


def search_jobs(rng: np.random.Generator) -> Iterator[Job]:
    X = rng.standard_normal((30500, 16), np.float32) @ rng.standard_normal((16, 256), np.float32)
    points, queries = X[:30000], X[30000:]
    index = ts.CrossPolytopeNeighbors(n_neighbors=10, algorithm="lsh", random_state=0)
    yield "neighbour queries", call(clone(index).fit(points).kneighbors, queries)
    exact = clone(index).set_params(algorithm="brute")
    yield "exact scan", call(clone(exact).fit(points[:, :32]).kneighbors, queries[:, :32])
    X = scipy.sparse.random(20000, 2000, 0.01, "csr", np.float32, rng)
    yield "exact scan, sparse", call(exact.fit(X).kneighbors, X[:300])


def solver_jobs(rng: np.random.Generator) -> Iterator[Job]:
    X, y = correlated(20000, 128)
    logistic = ts.NewtonSketchLogisticRegression(random_state=0)
    yield "logistic, 2 classes", call(logistic.fit, X, y)
    classes = (X[:, ::32] + rng.standard_normal((len(X), 4))).argmax(axis=1)
    yield "logistic, 4 classes, float32", call(logistic.fit, X.astype(np.float32), classes)
    X, y = X[:4000, ::4].astype(np.float32), y[:4000]
    machine = ts.TripleSpinKernelClassifier(random_state=0)
    yield "kernel machine, fit", call(machine.fit, X, y)
    yield "kernel machine, predict", call(clone(machine).fit(X, y).predict, X)


def least_times(job: Callable[[], Any], builds: list[ModuleType], seconds: float) -> list[float]:
    """Processor time, which other work on the machine disturbs less than it does the clock."""
    times: list[list[float]] = [[] for _ in builds]
    while len(times[0]) < _LEAST_ROUNDS or sum(map(sum, times)) < seconds:
        for routines, own in zip(builds, times, strict=True):
            current_backend().routines = routines
            start = time.process_time()
            job()
            own.append(time.process_time() - start)
    return [min(own) for own in times]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.builds")
    parser.add_argument("builds", nargs=2, type=Path, help="a wheel or an extension file")
    parser.add_argument("--seconds", type=float, default=3, help="the time to spend on each job")
    args = parser.parse_args()
    os.environ["TRIPLESPIN_BACKEND"] = "native"
    rng, ratios = np.random.default_rng(0), []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder, threadpool_limits(1):
        builds = [load_kernels(path, Path(folder, str(i))) for i, path in enumerate(args.builds)]
        row(f"ms with {current_backend().isa}", "reference", "other", "ratio")
        for jobs in transform_jobs, search_jobs, solver_jobs:
            for name, job in jobs(rng):
                reference, other = least_times(job, builds, args.seconds)
                ratios.append(other / reference)
                row(name, 1e3 * reference, 1e3 * other, f"{ratios[-1]:.2f}")
    row("geometric mean", "", "", f"{np.exp(np.log(ratios).mean()):.2f}")
    row("largest", "", "", f"{max(ratios):.2f}")


if __name__ == "__main__":
    main()
