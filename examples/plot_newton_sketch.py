"""
The paper's Newton sketch experiment
====================================

Unpenalised logistic regression on 65536 x 100 correlated features with random labels.
On the left, the paper's iteration with 800 sketch rows converges alike for every
structure: linearly, where exact Newton does so quadratically. On the right, the time for
one Hessian, where the sketch gains as the features grow.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
import scipy.signal

from sklearn_triplespin import NewtonSketchLogisticRegression
from sklearn_triplespin.optimize import newton_sketch

rng = np.random.default_rng(0)


def correlated(n, d):
    """Rows with the covariance 0.99^|i - j|."""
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
    """One step on a trivial function costs one Hessian and little else."""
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
