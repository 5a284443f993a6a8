"""
Regression with error bars, beside gradient boosting
====================================================

This example fits :class:`~sklearn.ensemble.HistGradientBoostingRegressor` and
:class:`~sklearn_triplespin.TripleSpinGaussianProcessRegressor`, both at their defaults, to the same
table. It compares their errors and times, and plots the intervals that only the second gives. The
command ``make demo`` runs this file.

The task is to predict how far the hand of a robot arm is from its base, given the lengths and the
angles of its four segments. Boosting is quicker, but it must build this smooth function of steps.
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.metrics import root_mean_squared_error

from sklearn_triplespin import TripleSpinGaussianProcessRegressor

parser = argparse.ArgumentParser()
parser.add_argument("--save", type=Path, help="write the plot here, and show nothing")
save = parser.parse_args().save


# %%
# The lengths are in metres and the angles in degrees. Nothing is scaled. Each measured distance has
# a noise of 3 cm, so no model can have a smaller error than that.
def distance(X):
    lengths, directions = X[:, :4], np.radians(np.cumsum(X[:, 4:], axis=1))
    return 100 * abs(np.sum(lengths * np.exp(1j * directions), axis=1))


rng = np.random.default_rng(0)
rows = np.hstack([rng.uniform(0.3, 0.8, (12000, 4)), rng.uniform(-150, 150, (12000, 4))])
measured = distance(rows) + rng.normal(0, 3, len(rows))
(X, X_test), (y, y_test) = np.split(rows, [10000]), np.split(measured, [10000])
print(f"\n{len(X)} poses of a robot arm to fit, and {len(X_test)} to predict")

# %%
boosting = HistGradientBoostingRegressor(random_state=0)
process = TripleSpinGaussianProcessRegressor(random_state=0)
print(f"\n{'':<36}{'error, cm':>12}{'fit and predict, s':>20}")
for model in boosting, process:
    start = time.perf_counter()
    error = root_mean_squared_error(y_test, model.fit(X, y).predict(X_test))
    print(f"{type(model).__name__:<36}{error:>12.1f}{time.perf_counter() - start:>20.1f}")

mean, deviation = process.predict(X_test, return_std=True)
print(
    f"\nThe 90% intervals cover {np.mean(abs(y_test - mean) < 1.645 * deviation):.0%} of the rows."
)

# %%
# One joint turns while the others stand still. It turns further than any training row did, and
# there the intervals widen.
angles = np.linspace(-220, 220, 300)
poses = np.tile([0.6, 0.5, 0.6, 0.4, 0.0, 40.0, 0.0, -60.0], (len(angles), 1))
poses[:, 6] = angles
mean, deviation = process.predict(poses, return_std=True)

figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
low, high = mean - 1.645 * deviation, mean + 1.645 * deviation
ax.fill_between(angles, low, high, color="C1", alpha=0.25, label="its 90% intervals")
ax.plot(angles, mean, color="C1", label="Gaussian process")
ax.plot(angles, boosting.predict(poses), color="C0", label="gradient boosting")
ax.plot(angles, distance(poses), "k--", label="truth")
for edge in -150, 150:
    ax.axvline(edge, color="gray", linewidth=0.8)
ax.set(xlabel="angle of the third joint, degrees", ylabel="distance of the hand, cm")
ax.legend(reverse=True)
if save:
    save.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(save, dpi=120)
    print(f"The plot is in {save}")
else:
    plt.show()
