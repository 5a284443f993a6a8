"""NewtonSketchLogisticRegressionCV against the quickest solver of LogisticRegressionCV.

Each side runs at the loosest power of ten for ``tol`` at which every fit of every fold comes
within 1e-6 of its optimum. To save time, the peers first compete on one fold, where a solver is
stopped once it has taken longer than the quickest so far. The quickest and ours are then
timed afresh, in turns.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import LogisticRegressionCV
from sklearn.model_selection import StratifiedKFold

from sklearn_triplespin import NewtonSketchLogisticRegressionCV as Ours
from sklearn_triplespin._utils.typing import Array

from . import problems
from .measure import in_fork, in_turns, timed
from .results import table

EXCESS = 1e-6
TOLS = 10.0 ** -np.arange(2, 11)


def _objectives(model: Any, X: Array, y: Array) -> Array:
    """For each fold and each C: the summed loss on the training rows, plus the penalty."""
    paths = model.coefs_paths_
    paths = np.reshape(paths[1] if isinstance(paths, dict) else paths, (len(model.cv), 10, -1))
    found = []
    for (train, _), W in zip(model.cv, paths, strict=True):
        margins = (X @ W[:, :-1].T + W[:, -1])[train] * (2 * y[train, None] - 1)
        penalties = np.sum(W[:, :-1] ** 2, axis=1) / (2 * model.Cs_)
        found.append(np.logaddexp(0, -margins).sum(axis=0) + penalties)
    return np.array(found)


def _run(model: Any, X: Array, y: Array, optima: Array, limit: float) -> tuple[float, float]:
    """Seconds and the largest excess, from a forked process so that it can be stopped."""
    fit = partial(model.fit, X, y)

    def excess() -> float:
        return float(np.max(_objectives(model, X, y) / optima[: len(model.cv)] - 1))

    return in_fork(lambda: timed(fit)[0], excess, limit) or (np.inf, 0.0)


def bench_logistic_cv(data: Path | None) -> None:
    """10 values of C and 5 folds on correlated 65536 x 256, to objectives within 1e-6."""
    X, y = problems.correlated(65536, 256)
    folds = list(StratifiedKFold(5).split(X, y))
    optima = _objectives(Ours(cv=folds, tol=1e-8, random_state=0).fit(X, y), X, y)

    def loosest(make: Callable[..., Any], tols: Array, limit: float) -> tuple[float, float, float]:
        """Seconds, tol and excess. The seconds are infinite for a solver that was stopped."""
        for tol in tols:
            seconds, excess = _run(make(tol=tol), X, y, optima, limit)
            if excess <= EXCESS:
                return seconds, float(tol), excess
        return np.inf, np.nan, np.nan

    peer = partial(LogisticRegressionCV, scoring="neg_log_loss", max_iter=10000)
    heats: dict[str, tuple[float, float, float]] = {}
    for name in "newton-cholesky", "newton-cg", "lbfgs":
        limit = min(heats.values(), default=(np.inf,))[0]
        heats[name] = loosest(partial(peer, solver=name, cv=folds[:1], refit=False), TOLS, limit)
    best = min(heats, key=heats.__getitem__)
    theirs, ours = partial(peer, solver=best, cv=folds), partial(Ours, cv=folds, random_state=0)
    models = [
        theirs(tol=loosest(theirs, TOLS[heats[best][1] >= TOLS], np.inf)[1]),
        ours(tol=loosest(ours, TOLS, np.inf)[1]),
        ours(),
    ]
    (slow, _), *runs = in_turns(*(partial(model.fit, X, y) for model in models))
    write = table("logistic_cv", "quickest peer", "its seconds", "speed-up")
    for label, (quick, _) in zip(("to the goal", "at our default tol"), runs, strict=True):
        write(f"10 values of C in 5 folds, {label}", best, slow, slow / quick)
