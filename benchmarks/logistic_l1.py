"""The L1 and elastic-net penalties against the quickest of glum, skglm, liblinear and saga.

logistic.py describes how each solver's ``tol`` is found.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.linear_model import LogisticRegression

from sklearn_triplespin import NewtonSketchLogisticRegression as Ours
from sklearn_triplespin._utils.typing import Array, Data

from . import datasets, problems
from .logistic import Problem, Trial, quickest_trial, record_race, trial

# liblinear penalises the intercept over this number, which keeps that within the goal.
INTERCEPT_SCALING = 1000
# For each peer, the power of ten at which the search for its tol starts.
FIRST_POWERS = {"glum": -5, "skglm": -5, "liblinear": -4, "saga": -3}


def _peer(name: str, C: float, l1_ratio: float, n: int, tol: float) -> Any:
    if name == "glum":
        from glum import GeneralizedLinearRegressor

        options = {"alpha": 1 / (C * n), "l1_ratio": l1_ratio, "gradient_tol": tol}
        return GeneralizedLinearRegressor(family="binomial", **options)
    if name == "skglm":
        from skglm import SparseLogisticRegression

        return SparseLogisticRegression(1 / (C * n), l1_ratio, tol=tol, max_iter=1000)
    options = {"C": C, "l1_ratio": l1_ratio, "intercept_scaling": INTERCEPT_SCALING}
    # Seeded, so that the fit that is timed is the one whose objective is checked.
    return LogisticRegression(solver=name, tol=tol, max_iter=100000, random_state=0, **options)


def _compare(label: str, X: Data, y: Array, C: float, first_peer: str = "glum") -> None:
    # Each peer gets the layout that it works in.
    by_column = X.tocsc() if sp.issparse(X) else np.asfortranarray(X)
    for l1_ratio in 1.0, 0.5:
        ours, problem = partial(Ours, C=C, l1_ratio=l1_ratio, random_state=0), Problem(X, y, C)
        goal = trial(ours(tol=1e-7), problem).objective * (1 + 1e-6)
        peers: dict[str, Trial] = {}
        _peer("skglm", C, l1_ratio, 300, 1e-4).fit(by_column[:300], y[:300])  # which compiles it
        for name in sorted(FIRST_POWERS, key=lambda name: name != first_peer):
            if name != "liblinear" or l1_ratio == 1:
                make = partial(_peer, name, C, l1_ratio, len(y))
                own = problem._replace(X=by_column) if "gl" in name else problem
                limit = min((peer.seconds for peer in peers.values()), default=60)
                peers[name] = quickest_trial(make, own, goal, FIRST_POWERS[name], limit)
        row = f"{label}, C={C}, l1_ratio={l1_ratio:g}"
        record_race("logistic_l1", row, peers, quickest_trial(ours, problem, goal, -3))


def bench_logistic_l1(data: Path | None) -> None:
    """Two classes, to an objective within 1e-6 of the optimum."""
    _compare("a9a", *problems.a9a(data), 1)
    _compare("SST-2", *problems.sst_tfidf(data), 1, "skglm")
    _compare("correlated", *problems.correlated(65536, 256), 0.1)
    X, _, y, _ = datasets.fashion_mnist(data, np.float64)
    _compare("Fashion-MNIST", X, (y == 6).astype(int), 0.1)
