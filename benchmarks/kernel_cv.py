"""The cross-validated kernel machines against grid searches, on standardised tables.

A job is the search, the last fit and ``predict``, on two threads or two workers.
"""

import warnings
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from joblib import parallel_config
from sklearn.calibration import CalibratedClassifierCV
from sklearn.datasets import load_svmlight_file
from sklearn.metrics import log_loss, root_mean_squared_error
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from threadpoolctl import threadpool_limits

from sklearn_triplespin import (
    TripleSpinKernelClassifier,
    TripleSpinKernelClassifierCV,
    TripleSpinKernelRidge,
    TripleSpinKernelRidgeCV,
)
from sklearn_triplespin._utils.n_jobs import around_workers
from sklearn_triplespin._utils.typing import Array

from . import datasets
from .measure import best_times, in_new_process, timed
from .regression_tables import Table, real
from .results import at_least, record

THREADS, N_FOLDS = 2, 3
CS, ALPHAS = np.logspace(-1, 3, 5), np.logspace(-3, 1, 5)
# Of gamma="scale".
GAMMA_MULTIPLES = 4.0 ** np.arange(-2, 3)
# The whole grid, and the quicker parts of it that stand in where its search is stopped.
WHOLE, MIDDLE, LOWER = slice(None), slice(1, 4), slice(3)
# Searches are stopped at these multiples of our time, as some would take hours.
OWN_LIMIT, SVC_LIMIT, INTELEX_LIMIT = 11, 61, 21
# In seconds, for a search that should end.
LONG_LIMIT = 600
# What a new process may take for imports and its small job. It does not count toward a limit.
START_SECONDS = 6
# In MiB, for each worker.
CACHE_SIZE = 4000


class Outcome(NamedTuple):
    seconds: float
    # The test accuracy, or the test error.
    score: float


def standardised(data: Path | None, name: str) -> Table:
    if name == "usps":
        X, X_test, y, y_test = datasets.usps(data)
    elif name == "a9a":
        files = (datasets.find(data, file) for file in ("a9a", "a9a.t"))
        (X, y), (X_test, y_test) = (load_svmlight_file(file, n_features=123) for file in files)
        X, X_test = X.toarray(), X_test.toarray()
    else:
        X, y, X_test, y_test = real(data, name)
    scaler = StandardScaler().fit(X.astype(float))
    return Table(
        scaler.transform(X.astype(float)), y, scaler.transform(X_test.astype(float)), y_test
    )


def _run(model: Any, *arrays: Array) -> Outcome:
    """After a small job, which pays for imports and starts the workers."""
    table = Table(*arrays)
    with threadpool_limits(THREADS), warnings.catch_warnings(action="ignore"):
        model.fit(*table.cut(300)[:2])
        seconds, found = timed(lambda: model.fit(table.X, table.y).predict(table.X_test))
    if hasattr(model, "classes_"):
        return Outcome(seconds, float(np.mean(found == table.y_test)))
    return Outcome(seconds, root_mean_squared_error(table.y_test, found) / table.y.std())


def _search_here(model: Any, n_jobs: int, part: slice, *arrays: Array) -> Outcome:
    """The fits release the GIL, so threads serve as workers, and end with this process."""
    X = arrays[0]
    gammas = {"gamma": GAMMA_MULTIPLES[part] / (X.shape[1] * X.var())}
    if "C" in model.get_params():
        grid, folds = (
            {"C": CS[part]} | gammas,
            StratifiedKFold(N_FOLDS, shuffle=True, random_state=0),
        )
    else:
        grid, folds = {"alpha": ALPHAS} | gammas, KFold(N_FOLDS, shuffle=True, random_state=0)
    with parallel_config("threading"), around_workers(n_jobs):
        return _run(GridSearchCV(model, grid, cv=folds, n_jobs=n_jobs), *arrays)


def _search(peer: Any, table: Table, limit: float, part: slice = WHOLE) -> Outcome | None:
    """A grid search of the peer, or None if it is stopped at the limit."""
    n_jobs = 1 if getattr(peer, "n_jobs", None) == THREADS else THREADS
    return in_new_process(partial(_search_here, peer, n_jobs, part), table, limit + START_SECONDS)


def _speed_up(ours: Outcome, peer: Any, table: Table, limit: float) -> float | str:
    found = _search(peer, table, limit)
    return at_least(limit / ours.seconds) if found is None else found.seconds / ours.seconds


def _log_losses(model: Any, table: Table) -> tuple[float, float]:
    """Its own, and that of the plain classifier with its settings in CalibratedClassifierCV."""
    plain = TripleSpinKernelClassifier(C=model.C_, gamma=model.gamma_, random_state=0)
    folds = StratifiedKFold(shuffle=True, random_state=0)
    peer = CalibratedClassifierCV(plain, cv=folds).fit(table.X, table.y)
    ours, theirs = (log_loss(table.y_test, m.predict_proba(table.X_test)) for m in (model, peer))
    return ours, theirs


def _compare_answers(name: str, table: Table, model: Any, ours: Outcome, part: slice) -> None:
    """With a search of our plain classifier that is small enough to end."""
    small = _search(TripleSpinKernelClassifier(random_state=0), table, LONG_LIMIT, part)
    loss, peer_loss = _log_losses(model, table)
    figures = {
        "our accuracy": f"{ours.score:.4f}",
        "the small search's": f"{small.score:.4f}",
        "speed-up over it": small.seconds / ours.seconds,
        "log loss": loss,
        "its ratio": loss / peer_loss,
    }
    record("kernel_cv_answers", name, figures)


def _compare_classifiers(data: Path | None, name: str, part: slice) -> None:
    table, model = standardised(data, name), TripleSpinKernelClassifierCV(random_state=0)
    ours = _run(model, *table)
    record("kernel_cv", name, {"our seconds": ours.seconds})
    _compare_answers(name, table, model, ours, part)
    peers = {
        "our plain classifier": (TripleSpinKernelClassifier(random_state=0), OWN_LIMIT),
        "SVC": (SVC(cache_size=CACHE_SIZE), SVC_LIMIT),
    }
    if find_spec("sklearnex"):
        from sklearnex.svm import SVC as IntelexSVC

        peers["intelex's SVC"] = IntelexSVC(cache_size=CACHE_SIZE, n_jobs=THREADS), INTELEX_LIMIT
    for label, (peer, limit) in peers.items():
        speed_up = _speed_up(ours, peer, table, limit * ours.seconds)
        record("kernel_cv", name, {f"speed-up over {label}": speed_up})


def bench_kernel_cv(data: Path | None) -> None:
    """The CV classifier at its defaults, against grid searches of 25 settings in 3 folds."""
    for name in "letter", "magic", "usps":
        _compare_classifiers(data, name, MIDDLE)


def bench_kernel_cv_adult(data: Path | None) -> None:
    """The same on a9a, which takes longer than those three together."""
    _compare_classifiers(data, "a9a", LOWER)


def _many_targets(n_targets: int) -> Table:
    """Smooth functions of 10 features, with noise from a hundredth to ten times their size."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 10))
    functions = np.sin(X @ rng.normal(0, 0.3, (10, n_targets)))
    y = functions + rng.permutation(np.geomspace(0.01, 10, n_targets)) * rng.normal(
        size=functions.shape
    )
    return Table(X[:2000], y[:2000], X[2000:], functions[2000:])


def bench_kernel_ridge_cv(data: Path | None) -> None:
    """The CV regressor on pol likewise. Then an alpha for each of 2000 targets, against one."""
    table, plain = (
        standardised(data, "pol"),
        TripleSpinKernelRidge(fit_intercept=True, random_state=0),
    )
    ours = _run(TripleSpinKernelRidgeCV(random_state=0), *table)
    peer = _search(plain, table, LONG_LIMIT)
    figures = {"our seconds": ours.seconds, "speed-up": peer.seconds / ours.seconds}
    record("kernel_ridge_cv", "pol", figures | {"error": ours.score, "the search's": peer.score})
    (X, y, *_), model = (
        _many_targets(2000),
        TripleSpinKernelRidgeCV(alpha_per_target=True, random_state=0),
    )
    with threadpool_limits(THREADS):
        one, many = best_times(partial(model.fit, X, y[:, 0]), partial(model.fit, X, y), rounds=1)
    record("alpha_per_target", "2000 rows", {"seconds for 1 target": one, "for 2000": many})
