"""TripleSpinSVR against SVR where some targets are wild, with fit and predict timed together."""

from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.metrics import r2_score
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR
from threadpoolctl import threadpool_limits

from sklearn_triplespin import TripleSpinSVR
from sklearn_triplespin._utils.typing import Array

from .measure import in_turns
from .regression_tables import Table, real
from .results import table

THREADS, CACHE_MIB = 2, 4000
WILD_SHARE, WILD_FACTOR = 0.02, 10
# House prices are in dollars.
UNIT = 100_000


def _spoilt_california(data: Path | None) -> Table:
    X, y, X_test, y_test = real(data, "california")
    wild = np.random.default_rng(0).permutation(len(y)) < WILD_SHARE * len(y)
    scale = StandardScaler().fit(X).transform
    return Table(scale(X), np.where(wild, WILD_FACTOR * y, y) / UNIT, scale(X_test), y_test / UNIT)


def _fit_and_predict(model: Any, problem: Table) -> Array:
    return model.fit(problem.X, problem.y).predict(problem.X_test)


@threadpool_limits.wrap(limits=THREADS)
def bench_svr(data: Path | None) -> None:
    """California with 2% of the training targets multiplied by ten, on two threads.
    scikit-learn's SVR can use only one."""
    peers = {"SVR": SVR(cache_size=CACHE_MIB)}
    if find_spec("sklearnex"):
        from sklearnex.svm import SVR as IntelexSVR

        peers["scikit-learn-intelex's SVR"] = IntelexSVR(cache_size=CACHE_MIB, n_jobs=THREADS)
    else:
        print("scikit-learn-intelex is not installed, and is left out.")
    problem, models = _spoilt_california(data), [TripleSpinSVR(random_state=0), *peers.values()]
    (own, ours), *runs = in_turns(*(partial(_fit_and_predict, m, problem) for m in models))
    write = table("svr", "its seconds", "speed-up", "its R²", "our R²")
    for name, (seconds, theirs) in zip(peers, runs, strict=True):
        scores = (f"{r2_score(problem.y_test, found):.4f}" for found in (theirs, ours))
        write(name, seconds, seconds / own, *scores)
