"""TripleSpinSVR against SVR where some targets are wild, with fit and predict timed together."""

from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.metrics import r2_score
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR
from threadpoolctl import threadpool_limits

from sklearn_triplespin import TripleSpinSVR
from sklearn_triplespin._utils.typing import Array

from .measure import in_new_process, row, timed
from .regression_tables import Table, real

THREADS, CACHE_MIB = 2, 4000
WILD_SHARE, WILD_FACTOR = 0.02, 10
# House prices are in dollars.
UNIT = 100_000
# Each side first fits so many rows untimed. Its time is the least of so many runs.
WARM_UP_ROWS, RUNS = 3000, 3


def _spoilt_california(data: Path | None) -> Table:
    X, y, X_test, y_test = real(data, "california")
    wild = np.random.default_rng(0).permutation(len(y)) < WILD_SHARE * len(y)
    scale = StandardScaler().fit(X).transform
    return Table(scale(X), np.where(wild, WILD_FACTOR * y, y) / UNIT, scale(X_test), y_test / UNIT)


def _measure_here(
    model: Any, X: Array, y: Array, X_test: Array, y_test: Array
) -> tuple[float, float]:
    """The seconds, and the test R^2."""

    def work(n_rows: int | None = None) -> Array:
        return clone(model).fit(X[:n_rows], y[:n_rows]).predict(X_test)

    with threadpool_limits(THREADS):
        work(WARM_UP_ROWS)
        runs = [timed(work) for _ in range(RUNS)]
    return min(seconds for seconds, _ in runs), r2_score(y_test, runs[0][1])


def bench_svr(data: Path | None) -> None:
    """California with 2% of the training targets multiplied by ten, on two threads. The speed-up
    is over scikit-learn's SVR, which has one thread."""
    models = {"scikit-learn's SVR": SVR(cache_size=CACHE_MIB)}
    if find_spec("sklearnex"):
        from sklearnex.svm import SVR as IntelexSVR

        models["scikit-learn-intelex's SVR"] = IntelexSVR(cache_size=CACHE_MIB, n_jobs=THREADS)
    else:
        print("scikit-learn-intelex is not installed, and is left out.")
    models["TripleSpinSVR"] = TripleSpinSVR(n_jobs=THREADS, random_state=0)
    table, times = _spoilt_california(data), []
    row("", "seconds", "speed-up", "R2")
    for name, model in models.items():
        seconds, score = in_new_process(partial(_measure_here, model), table)
        times.append(seconds)
        row(name, seconds, times[0] / seconds, f"{score:.4f}")
