"""
Learning a kernel, then using it at scale
=========================================

A Gaussian process learns a :class:`~sklearn_triplespin.kernels.SpectralMixture` kernel from 400
points of a periodic series. Random features for that kernel then let a ridge regression fit all
100000 points.

The resulting model continues the series beyond the data. A model that is built in the same way on
an RBF kernel cannot do so: its prediction fades within one length scale of the last point.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import find_peaks, periodogram
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, WhiteKernel
from sklearn.linear_model import Ridge
from sklearn.pipeline import make_pipeline

from sklearn_triplespin import TripleSpinRandomFeatures
from sklearn_triplespin.kernels import SpectralMixture


def signal(t):
    return np.sin(2 * np.pi * t / 7) + 0.6 * np.cos(2 * np.pi * t / 2.9)


rng = np.random.default_rng(0)
t = np.arange(100000) / 1000
y = signal(t) + 0.3 * rng.standard_normal(len(t))
future = np.linspace(80, 130, 1000)

# %%
# The likelihood has many local maxima, so we start the kernel's frequencies at the two
# strongest peaks in the spectrum of the data.
frequencies, power = periodogram(y, fs=1000)
peaks = find_peaks(power)[0]
means = 2 * np.pi * frequencies[peaks[np.argsort(power[peaks])[-2:]]]
starts = {"RBF": 1.0 * RBF(), "spectral mixture": SpectralMixture([0.3, 0.3], means, [0.05, 0.05])}
sample = rng.choice(len(t), 400, replace=False)

figure, ax = plt.subplots(figsize=(10, 3.8), layout="constrained")
ax.plot(t[80000::20], y[80000::20], ".", color="0.8", markersize=2, label="data")
for name, start in starts.items():
    process = GaussianProcessRegressor(start + WhiteKernel(0.1)).fit(t[sample, None], y[sample])
    kernel, noise = process.kernel_.k1, process.kernel_.k2
    model = make_pipeline(
        TripleSpinRandomFeatures(kernel=kernel, n_components=512, random_state=0),
        Ridge(alpha=noise.noise_level, fit_intercept=False),
    )
    prediction = model.fit(t[:, None], y).predict(future[:, None])
    error = np.sqrt(np.mean((prediction - signal(future))[future > 100] ** 2))
    print(f"{process.kernel_}\n  error beyond the data: {error:.3f}")
    ax.plot(future, prediction, label=name)
ax.plot(future, signal(future), "k:", label="truth")
ax.set(xlabel="time", ylim=(-2.5, 2.5))
figure.legend(loc="outside upper center", ncols=4)
plt.show()
