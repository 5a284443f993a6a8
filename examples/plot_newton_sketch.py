"""
The paper's Newton sketch experiment
====================================

The Newton sketch speeds up Newton's method by estimating the Hessian from a *sketch*, which is a
small set of random combinations of the samples. This example repeats an experiment from the
TripleSpin paper. It fits logistic regression without a penalty to 65536 samples with 100
correlated features and random labels.

The left plot shows how far the objective is above its minimum after each step. With a sketch of
800 rows, every structure converges at the same linear rate. The exact method converges
quadratically, so it needs fewer steps. The right plot shows the time to compute one Hessian. The
more features there are, the more time the sketch saves.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
import scipy.signal

from sklearn_triplespin import NewtonSketchLogisticRegression
from sklearn_triplespin.optimize import newton_sketch

rng = np.random.default_rng(0)


def correlated(n, d):
    """Draw n rows of d features, where features i and j have the covariance 0.99^|i - j|."""
    noise = rng.standard_normal((n, d))
    noise[:, 1:] *= np.sqrt(1 - 0.99**2)
    return scipy.signal.lfilter([1], [1, -0.99], noise, axis=1)


X, y = correlated(65536, 100), rng.integers(2, size=65536)
common = {"C": np.inf, "fit_intercept": False, "random_state": 0}
best = NewtonSketchLogisticRegression(solver="exact", tol=1e-10, **common).fit(X, y)
optimum = best.history_["objective"][-1]
structures = [
    "hadamard",
    "hadamard_gaussian",
    "circulant",
    "skew_circulant",
    "toeplitz",
    "hankel",
    "gaussian",
]

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")


def plot_gaps(model, *style, label):
    gaps = len(y) * (np.append(np.log(2), model.history_["objective"]) - optimum)
    left.semilogy(np.maximum(gaps, 1e-10), *style, label=label)


plot_gaps(best, "ko-", label="exact Newton")
for structure in structures:
    model = NewtonSketchLogisticRegression(
        solver="sketch", sketch_size=800, structure=structure, **common
    )
    plot_gaps(model.fit(X, y), ".-", label=structure)
left.set(xlabel="step", ylabel="optimality gap", ylim=(1e-5, 1e2))
left.legend(loc="upper right", fontsize="small")


def seconds_for_a_hessian(B, **options):
    """Time one step on a trivial function, which costs one Hessian and little else."""
    started = time.perf_counter()
    newton_sketch(
        lambda x: x @ x,
        np.ones(B.shape[1]),
        jac=lambda x: 2 * x,
        hess_sqrt=lambda x: B,
        max_iter=1,
        **options,
    )
    return time.perf_counter() - started


widths = [64, 128, 256, 512, 1024]
matrices = [correlated(32768, d) for d in widths]
right.loglog(widths, [seconds_for_a_hessian(B, solver="exact") for B in matrices], "ko-")
for structure in structures[:-1]:
    options = {"solver": "sketch", "structure": structure}
    times = [seconds_for_a_hessian(B, sketch_size=4 * B.shape[1], **options) for B in matrices]
    right.loglog(widths, times, ".-")
right.set(xlabel="features, with 32768 rows", ylabel="seconds for one Hessian")
plt.show()
