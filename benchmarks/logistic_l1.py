"""The L1 and elastic-net penalties against the quickest of glum, skglm, liblinear and saga.

logistic.py describes how each solver's ``tol`` is found.
"""

import itertools
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.multiclass import OneVsRestClassifier

from sklearn_triplespin import NewtonSketchLogisticRegression as Ours
from sklearn_triplespin._utils.typing import Array, Data

from . import datasets, problems
from .logistic import Problem, Trial, quickest_trial, record_race, trial
from .measure import in_turns, timed
from .results import table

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
    for C in 1, 100:
        _compare("SST-2", *problems.sst_tfidf(data), C, "skglm")
    _compare("correlated", *problems.correlated(65536, 256), 0.1)
    X, _, y, _ = datasets.fashion_mnist(data, np.float64)
    _compare("Fashion-MNIST", X, (y == 6).astype(int), 0.1)


class _Linear(NamedTuple):
    coef_: Array
    intercept_: Array


def _against_rest(model: Any, X: Data, y: Array, C: float) -> float:
    """liblinear's objective, which penalises the intercepts too."""
    W, b = model.coef_, model.intercept_
    signs = np.where(y[:, None] == np.arange(len(W)), 1, -1)
    return float(np.logaddexp(0, -signs * (X @ W.T + b)).sum() + (abs(W).sum() + abs(b).sum()) / C)


def _fit_liblinear(X: Data, y: Array, C: float) -> _Linear:
    peer = LogisticRegression(C=C, l1_ratio=1, solver="liblinear", random_state=0)
    with warnings.catch_warnings(action="ignore"):
        fits = OneVsRestClassifier(peer).fit(X, y).estimators_
    return _Linear(np.vstack([f.coef_ for f in fits]), np.hstack([f.intercept_ for f in fits]))


def bench_logistic_l1_classes(data: Path | None) -> None:
    """Word counts of TREC, one class against the rest, to the objective at which liblinear stops at
    its defaults. Then our multinomial fit, which liblinear lacks, at a tol of 1e-4 / 1e-3."""
    texts, fine = datasets.labelled_texts(data, "trec_train.csv")
    X, coarse = CountVectorizer(dtype=float).fit_transform(texts), [f.split(":")[0] for f in fine]
    speed_ups = "speed-up to its objective", "speed-up at our defaults"
    write = table("logistic_l1_classes", "its seconds", *speed_ups, "our multinomial seconds")
    for labels, C in itertools.product((coarse, fine), (1, 100)):
        y, ours = np.unique(labels, return_inverse=True)[1], partial(Ours, C=C, l1_ratio=1)
        peer = partial(_fit_liblinear, X, y, C)
        goal = _against_rest(peer(), X, y, C)
        models = (ours(solver="liblinear", tol=10.0**-power) for power in range(9))
        equal = next(model for model in models if _against_rest(model.fit(X, y), X, y, C) <= goal)
        fits = (partial(model.fit, X, y) for model in (equal, ours(solver="liblinear")))
        theirs, *own = (seconds for seconds, _ in in_turns(peer, *fits))
        ratios = (theirs / seconds for seconds in own)
        multinomial = [timed(partial(ours(tol=tol).fit, X, y))[0] for tol in (1e-4, 1e-3)]
        write(f"{y.max() + 1} classes, C={C}", theirs, *ratios, multinomial)
