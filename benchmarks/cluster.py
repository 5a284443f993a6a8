"""On a LocalCluster of single-threaded worker processes on 127.0.0.1."""

import os
import resource
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.pipeline import make_pipeline

from sklearn_triplespin import NewtonSketchLogisticRegression, TripleSpinRandomFeatures

from . import problems
from .measure import best_times, timed
from .results import table


@contextmanager
def _cluster(n_workers: int, memory_limit: Any = "auto") -> Iterator[Any]:
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with (
        LocalCluster(
            n_workers=n_workers, threads_per_worker=1, memory_limit=memory_limit, **options
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def _persist(*arrays: Any) -> Any:
    import dask
    from distributed import wait

    arrays = dask.persist(*arrays)
    wait(arrays)
    return arrays


def bench_dask_memory(data: Path | None) -> None:
    """A Pipeline on 1100000 x 16 at width 1024, float32, with two workers of 512 MiB."""
    import dask.array as da

    X = da.random.default_rng(0).standard_normal((1100000, 16), chunks=(11000, 16)).astype("f4")
    y = X[:, 0] * X[:, 1] + X[:, 2] ** 2 > 0.5
    features = TripleSpinRandomFeatures(gamma=0.03, n_components=1024, random_state=0)
    model = make_pipeline(features, NewtonSketchLogisticRegression(random_state=0))
    with _cluster(2, 2**29) as client:
        workers = client.run(os.getpid)
        seconds = timed(partial(model.fit, X, y))[0]
        peaks = client.run(lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
        restarted = workers != client.run(os.getpid)
        accuracy = float((model.predict(X[:50000]) == y[:50000]).mean().compute())
    write = table("dask_memory", "over limit", "peak MiB", "restarted", "seconds", "accuracy")
    write("features", len(X) * 1024 * 4 / 2**30, max(peaks.values()), restarted, seconds, accuracy)


def bench_dask_transform(data: Path | None) -> None:
    """784 -> 4096 in float32, chunks of 5000 rows: two workers against one."""
    import dask.array as da

    sizes, times = (200000, 1000000), []
    for n_workers in 1, 2:
        with _cluster(n_workers):
            chunks = da.random.default_rng(0).random((sizes[1], 784), np.float32, chunks=(5000, -1))
            Z = TripleSpinRandomFeatures(n_components=4096).fit_transform(*_persist(chunks))
            times.append(best_times(*(Z[:n].max().compute for n in sizes), rounds=2))
    write = table("dask_transform", "one, s", "two, s", "speed-up")
    for n, one, two in zip(sizes, *times, strict=True):
        write(f"{n} rows", one, two, one / two)


def _correlated_chunk(block_id: tuple[int, int]) -> Any:
    return problems.correlated(50000, 256, seed=block_id[0])[0]


def bench_dask_logistic(data: Path | None) -> None:
    """Correlated 1000000 x 256 on two workers, against dask-ml's solvers.
    Gaps are relative to our objective at a tight tol."""
    import dask.array as da
    from dask_ml.linear_model import LogisticRegression

    write = table("dask_logistic", "seconds", "over ours", "gap")
    with _cluster(2), warnings.catch_warnings(action="ignore"):
        X = da.map_blocks(_correlated_chunk, chunks=((50000,) * 20, (256,)), meta=np.empty((0, 0)))
        (X,) = _persist(X)
        logits = X @ np.random.default_rng(0).standard_normal(256)
        draws = da.random.default_rng(0).random(len(X), chunks=50000)
        (y,) = _persist((draws < da.map_blocks(expit, 2 * logits / logits.std())).astype(int))

        def objective(model: Any) -> float:
            w = np.ravel(model.coef_)
            z = X @ w + model.intercept_
            return float((da.logaddexp(0, z) - y * z).sum().compute() + w @ w / 2)

        def report(name: str, model: Any) -> float:
            seconds = timed(partial(model.fit, X, y))[0]
            gap = objective(model) / best - 1
            write(name, seconds, seconds / ours, gap)
            return gap

        model = NewtonSketchLogisticRegression(random_state=0)
        ours = timed(partial(model.fit, X, y))[0]
        reached = objective(model)
        best = objective(model.set_params(tol=1e-7, warm_start=True).fit(X, y))
        write("ours", ours, 1.0, reached / best - 1)
        # It has no penalty, which at this size moves the optimum by less than the goal.
        for steps in range(2, 7):
            peer = LogisticRegression(solver="newton", max_iter=steps)
            if report(f"dask-ml, newton, max_iter={steps}", peer) < 1e-8:
                break
        for solver, steps in ("lbfgs", 10), ("admm", 1):
            peer = LogisticRegression(solver=solver, max_iter=steps)
            report(f"dask-ml, {solver}, max_iter={steps}", peer)
