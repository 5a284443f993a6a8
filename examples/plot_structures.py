"""
A grid search over ``structure`` and ``block_rows``
===================================================

This grid search measures the time and the error of the kernel estimate for every structure, on
patches of a photograph. The default, which uses whole ``"hadamard"`` blocks, is the quickest and
among the most accurate. Keeping fewer rows of each block takes longer and is no more accurate.
"""

import timeit

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import LogLocator
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.model_selection import GridSearchCV

from sklearn_triplespin import TripleSpinRandomFeatures

photo = load_sample_image("china.jpg").mean(axis=2, dtype=np.float32)
X = extract_patches_2d(photo, (32, 32), max_patches=1000, random_state=0).reshape(1000, -1)
X -= X.mean(axis=1, keepdims=True)


def scores(features, X, y=None):
    Z, K = features.transform(X[:150]), features.exact_kernel(X[:150])
    seconds = min(timeit.repeat(lambda: features.transform(X), number=1, repeat=2))
    return {"error": np.linalg.norm(Z @ Z.T - K) / np.linalg.norm(K), "seconds": seconds}


structures = [
    "hadamard",
    "hadamard_gaussian",
    "circulant",
    "skew_circulant",
    "toeplitz",
    "hankel",
    "gaussian",
]
shares = [1.0, 0.25, 0.03]
search = GridSearchCV(
    TripleSpinRandomFeatures(gamma="scale", n_components=2048),
    {"block_rows": shares, "random_state": range(4), "structure": structures},
    scoring=scores,
    refit=False,
    cv=[(np.arange(200), np.arange(1000))],
).fit(X)
errors, seconds = (
    search.cv_results_[f"mean_test_{name}"].reshape(3, 4, 7).mean(axis=1)
    for name in ("error", "seconds")
)

figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
for i, structure in enumerate(structures):
    ax.semilogx(1000 * seconds[:, i], errors[:, i], color=f"C{i}", label=structure)
    for j, marker in enumerate("os^"):
        ax.plot(1000 * seconds[j, i], errors[j, i], marker, color=f"C{i}")
for share, marker in zip(shares, "os^", strict=True):
    ax.plot([], [], f"k{marker}", label=f"block_rows={share}")
ax.set(xlabel="milliseconds for 1000 x 1024 -> 2048", ylabel="relative Gram error", ylim=(0, None))
ax.xaxis.set_major_formatter("{x:g}")
ax.xaxis.set_minor_formatter("")
ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
figure.legend(loc="outside right center")
plt.show()
