"""NewtonSketchLogisticRegression against the quickest other solver.

Trials find for each solver the power of ten for ``tol`` that reaches the goal soonest. A peer is
stopped once it has taken longer than the quickest so far, and then tries a looser ``tol``. The
quickest peer and ours are then timed afresh, in turns. Threads are the default on both sides.
"""

import itertools
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from sklearn_triplespin import NewtonSketchLogisticRegression as Ours
from sklearn_triplespin._utils.typing import Array, Data

from . import datasets, problems
from .measure import best_times, in_fork, in_turns, peak_bytes, timed
from .results import table
from .transforms import pair

# The range of tol that is searched, in powers of ten.
LOOSEST_POWER, TIGHTEST_POWER = 0, -12
# No trial is stopped before so many seconds.
LEAST_LIMIT = 2


class Problem(NamedTuple):
    X: Data
    y: Array
    C: float = 1.0


class Trial(NamedTuple):
    """Its figures are infinite if it was stopped."""

    seconds: float
    objective: float
    fit: Callable[[], Any]


def trial(model: Any, problem: Problem, limit: float = np.inf) -> Trial:
    """In a forked process, so that it can be stopped."""
    fit = partial(model.fit, problem.X, problem.y)

    def seconds() -> float:
        first = timed(fit)[0]
        return best_times(fit, rounds=1)[0] if first < LEAST_LIMIT / 4 else first

    objective = partial(problems.objective, model, *problem)
    return Trial(*in_fork(seconds, objective, max(limit, LEAST_LIMIT)) or (np.inf, np.inf), fit)


def quickest_trial(
    make: Callable[..., Any], problem: Problem, goal: float, power: int, limit: float = np.inf
) -> Trial:
    """Of those that reach the goal, searched from a tol of 10^power."""
    at = cache(lambda power: trial(make(tol=10.0**power), problem, limit))

    def missed(power: int) -> bool:
        return not (at(power).objective <= goal or at(power).objective == np.inf)

    # A fit that was stopped may have been asked for too much, so it too leads to a looser tol.
    looser = itertools.takewhile(lambda p: not missed(p), range(power, LOOSEST_POWER + 1))
    tighter = itertools.dropwhile(missed, range(power, TIGHTEST_POWER - 1, -1))
    trials = map(at, [*looser, *itertools.islice(tighter, 1)])
    return min(trials, key=lambda own: own.seconds, default=Trial(np.inf, np.inf, float))


def record_race(name: str, label: str, peers: dict[str, Trial], ours: Trial) -> None:
    """Forked too: once a peer has used OpenMP in this process, it hangs in every later fork, and
    would be dropped as too slow."""
    best = min(peers, key=lambda peer: peers[peer].seconds)

    def race() -> list[float]:
        return [seconds for seconds, _ in in_turns(peers[best].fit, ours.fit)]

    (theirs, own), _ = in_fork(race, lambda: None, np.inf)
    table(name, "quickest peer", "its seconds", "speed-up")(label, best, theirs, theirs / own)


def _peer(name: str, C: float, n: int, tol: float) -> Any:
    if name != "glum":
        return LogisticRegression(solver=name, C=C, tol=tol, max_iter=100000)
    from glum import GeneralizedLinearRegressor

    return GeneralizedLinearRegressor(
        family="binomial", alpha=1 / (C * n), l1_ratio=0, gradient_tol=tol
    )


def _compare(label: str, X: Data, y: Array, C: float = 1.0) -> None:
    problem, ours, binary = Problem(X, y, C), partial(Ours, C=C, random_state=0), y.max() == 1
    if binary:
        goal, peers = trial(ours(tol=1e-8), problem).objective * (1 + 1e-8), {}
        names = ["newton-cholesky", "newton-cg", "lbfgs"] + ["glum"] * bool(find_spec("glum"))
        if X.shape[1] > len(y):  # these two would factorise features x features
            names = ["newton-cg", "lbfgs"]
    else:  # glum has no multinomial loss, and newton-cholesky's Hessian is too large
        names, peers = ["newton-cg"], {"lbfgs": trial(_peer("lbfgs", C, len(y), 1e-4), problem)}
        goal = peers["lbfgs"].objective
    for name in names:
        power = -4 if name == "newton-cholesky" or not binary else -6
        limit = min((peer.seconds for peer in peers.values()), default=np.inf)
        peers[name] = quickest_trial(partial(_peer, name, C, len(y)), problem, goal, power, limit)
    record_race("logistic", label, peers, quickest_trial(ours, problem, goal, -4 if binary else -1))


def bench_logistic(data: Path | None) -> None:
    """Two classes, to an objective within 1e-8 of the optimum."""
    _compare("correlated 65536 x 256", *problems.correlated(65536, 256))
    _compare("correlated 60000 x 1024", *problems.correlated(60000, 1024))
    X, _, y, _ = datasets.fashion_mnist(data, np.float64)
    _compare("Fashion-MNIST, class 6 against the rest", X, (y == 6).astype(int))


def bench_logistic_small(data: Path | None) -> None:
    """The same on small, narrow and sparse problems."""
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
    peer, make, problem = LogisticRegression(), partial(Ours, random_state=0), Problem(X, y)
    optimum, goal = (trial(model, problem).objective for model in (make(tol=1e-8), peer))
    models, equal = (peer, make()), quickest_trial(make, problem, goal, -2)
    runs = in_turns(*(partial(model.fit, X, y) for model in models), equal.fit)
    theirs, ours, at_goal = (seconds for seconds, _ in runs)
    excesses = (f"{problems.objective(model, X, y) / optimum - 1:.0e}" for model in models)
    speed_ups = "speed-up to its objective", "speed-up at our defaults"
    write = table("logistic_defaults", "its seconds", *speed_ups, "its excess", "our excess")
    write(label, theirs, theirs / at_goal, theirs / ours, *excesses)


def bench_logistic_defaults(data: Path | None) -> None:
    """Independent standardised features, which suit lbfgs, against it at its defaults. The excess
    is how far the objective ends above the optimum at each side's defaults, relatively."""
    for n, d in (20000, 1000), (3000, 5000):
        X, y = _independent(n, d)
        for dtype in "float64", "float32":
            _compare_defaults(f"{n} x {d}, {dtype}", X.astype(dtype), y)


def bench_multinomial(data: Path | None) -> None:
    """Ten classes, to the objective at which lbfgs stops at its default tol."""
    X, _, y, _ = datasets.fashion_mnist(data, np.float64)
    _compare("Fashion-MNIST, ten classes", X, y)
    Z = pair("features", 4096)[1].fit_transform(X.astype(np.float32))
    _compare("its 4096 random features, C=100, float32", Z, y, C=100)


def bench_pipeline(data: Path | None) -> None:
    """4096 features and C=100 on Fashion-MNIST in float32."""
    X, X_test, y, y_test = datasets.fashion_mnist(data)
    theirs, ours = pair("features", 4096)
    models = {
        "scikit-learn's, defaults": make_pipeline(theirs, LogisticRegression(C=100)),
        "ours, defaults": make_pipeline(ours, Ours(C=100, random_state=0)),
        "ours, tol=0.1": make_pipeline(ours, Ours(C=100, tol=0.1, random_state=0)),
    }
    runs = in_turns(*(partial(model.fit, X, y) for model in models.values()))
    write = table("pipeline", "seconds", "speed-up", "accuracy")
    for name, (seconds, model) in zip(models, runs, strict=True):
        write(name, seconds, runs[0][0] / seconds, f"{model.score(X_test, y_test):.4f}")


def bench_logistic_scaling(data: Path | None) -> None:
    """Time, and peak memory in float32 copies of X, on correlated rows of 256."""
    write = table("logistic_scaling", "seconds", "copies")
    for n in 65536, 655360:
        fit = partial(Ours(random_state=0).fit, *problems.correlated(n, 256))
        write(f"{n} rows", best_times(fit, rounds=2)[0], peak_bytes(fit)[0] / (n * 256 * 4))
