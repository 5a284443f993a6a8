"""The waits for an import, one row and Ctrl-C, and an output beyond 32-bit offsets."""

import compileall
import signal
import subprocess
import sys
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np
from sklearn.kernel_approximation import RBFSampler
from sklearn.linear_model import LogisticRegression
from sklearn.random_projection import GaussianRandomProjection

import sklearn_triplespin
from sklearn_triplespin import (
    NewtonSketchLogisticRegression,
    TripleSpinProjection,
    TripleSpinRandomFeatures,
)

from .measure import best_times
from .results import record, table

_IMPORT = """
import time
import sklearn.base, sklearn.feature_extraction.text, sklearn.gaussian_process.kernels
import sklearn.metrics, sklearn.model_selection, sklearn.neighbors, sklearn.random_projection
start = time.perf_counter()
import sklearn_triplespin
print(time.perf_counter() - start)
from sklearn_triplespin import TripleSpinRandomFeatures
print(time.perf_counter() - start)
from sklearn_triplespin import *
print(time.perf_counter() - start)
"""


def bench_import(data: Path | None) -> None:
    """Milliseconds beyond importing the parts of scikit-learn that the package uses."""
    compileall.compile_dir(Path(sklearn_triplespin.__file__).parent, quiet=1)  # as pip does
    runs = (subprocess.check_output([sys.executable, "-c", _IMPORT]) for _ in range(4))
    write = table("import", "package", "features", "everything")
    write("milliseconds", *1000 * np.array([run.split() for run in runs], float).min(axis=0))


def bench_one_row(data: Path | None) -> None:
    """One row of 32 features: microseconds, and the peer's time over ours."""
    X = np.random.default_rng(0).standard_normal((200, 32))
    pairs = [
        ("features", "transform", TripleSpinRandomFeatures(), RBFSampler()),
        ("projection", "transform", TripleSpinProjection(16), GaussianRandomProjection(16)),
        ("logistic", "predict_proba", NewtonSketchLogisticRegression(), LogisticRegression()),
    ]
    write = table("one_row", "our microseconds", "speed-up")
    for name, method, *models in pairs:
        for dtype in "float32", "float64":
            rows = X.astype(dtype)
            methods = [getattr(model.fit(rows, X[:, 0] > 0), method) for model in models]
            ours, peer = best_times(*(partial(call, rows[:1]) for call in methods))
            write(f"{name}, {method}, {dtype}", 1e6 * ours, peer / ours)


def bench_interrupt(data: Path | None) -> None:
    """The longest of five waits, in seconds, from Ctrl-C to the end of a transform."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for d in 2**14, 2**22:
        X = np.broadcast_to(np.ones(d, np.float32), (10**7, d))
        model, waits = TripleSpinRandomFeatures(n_components=8).fit(X[:1]), []
        for delay in 0.2, 0.23, 0.26, 0.29, 0.32:
            due = time.perf_counter() + delay
            threading.Timer(delay, signal.raise_signal, [signal.SIGINT]).start()
            try:
                model.transform(X)
            except KeyboardInterrupt:
                waits.append(time.perf_counter() - due)
        record("interrupt", f"{d} features", {"seconds": max(waits)})


def bench_huge_output(data: Path | None) -> None:
    """An output of over 2^31 entries (8 GiB): the error of its last rows, on each route."""
    for d in 4, 200:
        X = np.random.default_rng(0).random((2**19 + 7, d), np.float32)
        model = TripleSpinRandomFeatures(gamma=0.1, n_components=4096).fit(X)
        error = np.abs(model.transform(X)[-5:] - model.transform(X[-5:].astype(float))).max()
        if not error < 1e-5:
            raise AssertionError(f"the last rows are wrong by {error}")
        record("huge_output", f"{len(X)} x {d} -> 4096", {"error": float(error)})
