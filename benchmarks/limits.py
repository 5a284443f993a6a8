"""The cost of importing the package, and an output beyond 32-bit offsets."""

import subprocess
import sys
from pathlib import Path

import numpy as np

from sklearn_triplespin import TripleSpinRandomFeatures

from .measure import row

_IMPORT = """
import time
import sklearn.base, sklearn.feature_extraction.text, sklearn.gaussian_process.kernels
import sklearn.linear_model, sklearn.metrics, sklearn.random_projection
start = time.perf_counter()
import sklearn_triplespin
print(time.perf_counter() - start)
"""


def bench_import(data: Path | None) -> None:
    """Milliseconds beyond importing the parts of scikit-learn that the package uses."""
    runs = (subprocess.check_output([sys.executable, "-c", _IMPORT]) for _ in range(4))
    row("import sklearn_triplespin", 1000 * min(map(float, runs)))


def bench_huge_output(data: Path | None) -> None:
    """An output of over 2^31 entries (8 GiB): the error of its last rows, on each route."""
    for d in 4, 200:
        X = np.random.default_rng(0).random((2**19 + 7, d), np.float32)
        model = TripleSpinRandomFeatures(gamma=0.1, n_components=4096).fit(X)
        error = np.abs(model.transform(X)[-5:] - model.transform(X[-5:].astype(float))).max()
        if not error < 1e-5:
            raise AssertionError(f"the last rows are wrong by {error}")
        row(f"{len(X)} x {d} -> 4096", float(error))
