"""NewtonSketchLogisticRegression against the quickest other solver.

Every solver runs at the loosest power of ten for ``tol`` that reaches the goal. A peer
is stopped once it has taken longer than the quickest peer so far, and then tries a looser
``tol``. Threads are the default on both sides; set OMP_NUM_THREADS to change them.
"""

import warnings
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from sklearn_triplespin import NewtonSketchLogisticRegression as Ours
from sklearn_triplespin._utils.typing import Array, Data

from . import datasets, problems
from .measure import best_times, in_fork, peak_bytes, row, timed
from .transforms import pair

# The range of tol that is searched, in powers of ten.
LOOSEST_POWER, TIGHTEST_POWER = 0, -12


def _fit(model: Any, X: Data, y: Array, C: float, limit: float) -> tuple[float, float]:
    """Seconds and objective, from a forked process so that it can be stopped."""
    fit = partial(model.fit, X, y)

    def seconds() -> float:
        first = timed(fit)[0]
        return best_times(fit)[0] if first < 1 else first

    objective = partial(problems.objective, model, X, y, C)
    return in_fork(seconds, objective, max(limit, 5)) or (np.inf, np.inf)


def _time_to(goal: float, fit: Callable[[float], tuple[float, float]], power: int) -> float:
    """The least time in which any tol reaches the goal, searched from 10^power.

    ``fit(tol)`` gives seconds and objective, both infinite if it was stopped.
    """

    def missed(value: float) -> bool:
        return not (value <= goal or value == np.inf)

    at = cache(lambda power: fit(10.0**power))
    best = np.inf
    # A fit that was stopped may have been asked for too much, so it too leads to a looser tol.
    for looser in range(power, LOOSEST_POWER + 1):
        seconds, value = at(looser)
        if missed(value):
            break
        best = min(best, seconds)
    for tighter in range(power, TIGHTEST_POWER - 1, -1):
        seconds, value = at(tighter)
        if not missed(value):
            return min(best, seconds)
    return best


def _peer(name: str, C: float, n: int, tol: float) -> Any:
    if name != "glum":
        return LogisticRegression(solver=name, C=C, tol=tol, max_iter=100000)
    from glum import GeneralizedLinearRegressor

    return GeneralizedLinearRegressor(
        family="binomial", alpha=1 / (C * n), l1_ratio=0, gradient_tol=tol
    )


def _compare(label: str, X: Data, y: Array, C: float = 1.0) -> None:
    def time_of(make: Callable[..., Any], limit: float, power: int) -> float:
        return _time_to(goal, lambda tol: _fit(make(tol=tol), X, y, C, limit), power)

    ours = partial(Ours, C=C, random_state=0)
    binary = y.max() == 1
    if binary:
        goal = _fit(ours(tol=1e-8), X, y, C, np.inf)[1] * (1 + 1e-8)
        names = ["newton-cholesky", "newton-cg", "lbfgs"] + ["glum"] * bool(find_spec("glum"))
        if X.shape[1] > len(y):  # these two would factorise features x features
            names = ["newton-cg", "lbfgs"]
        peers = {}
    else:  # glum has no multinomial loss, and newton-cholesky's Hessian is too large
        seconds, goal = _fit(_peer("lbfgs", C, len(y), 1e-4), X, y, C, np.inf)
        names, peers = ["newton-cg"], {"lbfgs": seconds}
    for name in names:
        power = -4 if name == "newton-cholesky" or not binary else -6
        limit = min(peers.values(), default=np.inf)
        peers[name] = time_of(partial(_peer, name, C, len(y)), limit, power)
    best = min(peers, key=peers.__getitem__)
    auto = time_of(ours, np.inf, -4 if binary else -1)
    exact = time_of(partial(ours, solver="exact"), peers[best], -3 if binary else -1)
    row(label, best[-11:], peers[best], auto, peers[best] / auto, peers[best] / exact or "below 1")


def _header() -> None:
    row("", "quickest", "its seconds", "ours", "speed-up", "with exact")


def bench_logistic(data: Path | None) -> None:
    """Two classes, to an objective within 1e-8 of the optimum."""
    _header()
    _compare("correlated 65536 x 256", *problems.correlated(65536, 256))
    _compare("correlated 60000 x 1024", *problems.correlated(60000, 1024))
    X, _, y, _ = datasets.fashion_mnist(data, np.float64)
    _compare("Fashion-MNIST, class 6 against the rest", X, (y == 6).astype(int))


def bench_logistic_small(data: Path | None) -> None:
    """The same on small, narrow and sparse problems."""
    _header()
    _compare("breast cancer", *load_breast_cancer(return_X_y=True))
    _compare("a9a", *problems.a9a(data))
    _compare("TF-IDF of SST-2", *problems.sst_tfidf(data))


def _independent(n: int, d: int) -> tuple[Array, Array]:
    """Standard normal features, and labels from logits of standard deviation 2."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, d))
    logits = X @ rng.standard_normal(d)
    return X, (rng.random(n) < expit(2 * logits / logits.std())).astype(int)


def _compare_defaults(label: str, X: Array, y: Array) -> None:
    models = LogisticRegression(), Ours(random_state=0)
    theirs, ours = best_times(*(partial(model.fit, X, y) for model in models))
    optimum = problems.objective(Ours(tol=1e-8, random_state=0).fit(X, y), X, y)
    excesses = (problems.objective(model, X, y) / optimum - 1 for model in models)
    row(label, theirs, ours, theirs / ours, *excesses)


def bench_logistic_defaults(data: Path | None) -> None:
    """Independent standardised features, which suit lbfgs, at both sides' defaults.

    The excess is how far the objective ends above the optimum, relatively.
    """
    row("seconds", "lbfgs", "ours", "speed-up", "its excess", "our excess")
    for n, d in (20000, 1000), (3000, 5000):
        _compare_defaults(f"independent {n} x {d}", *_independent(n, d))
    X, y = _independent(20000, 1000)
    _compare_defaults("independent 20000 x 1000, float32", X.astype(np.float32), y)


def bench_multinomial(data: Path | None) -> None:
    """Ten classes, to the objective at which lbfgs stops at its default tol."""
    _header()
    X, _, y, _ = datasets.fashion_mnist(data, np.float64)
    _compare("Fashion-MNIST", X, y)
    Z = pair("features", 4096)[1].fit_transform(X.astype(np.float32))
    _compare("its 4096 random features, C=100, float32", Z, y, C=100)


def bench_pipeline(data: Path | None) -> None:
    """4096 features and C=100 on Fashion-MNIST in float32."""
    X, X_test, y, y_test = datasets.fashion_mnist(data)
    row("", "seconds", "accuracy", "converged")
    theirs, ours = pair("features", 4096)
    for name, model in {
        "scikit-learn, defaults": make_pipeline(theirs, LogisticRegression(C=100)),
        "ours, defaults": make_pipeline(ours, Ours(C=100, random_state=0)),
        "ours, tol=0.1": make_pipeline(ours, Ours(C=100, tol=0.1, random_state=0)),
    }.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            seconds = timed(partial(model.fit, X, y))[0]
        row(name, seconds, f"{model.score(X_test, y_test):.4f}", not caught)


def bench_logistic_scaling(data: Path | None) -> None:
    """Time, and peak memory in float32 copies of X, on correlated rows of 256."""
    row("", "seconds", "copies")
    for n in 65536, 655360:
        fit = partial(Ours(random_state=0).fit, *problems.correlated(n, 256))
        row(f"{n} rows", best_times(fit, rounds=2)[0], peak_bytes(fit)[0] / (n * 256 * 4))
