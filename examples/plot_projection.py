"""
Distances after a projection
============================

This example projects patches of a photograph, and measures how much the distances between them
change. :class:`~sklearn_triplespin.TripleSpinProjection` keeps the distances as well as a dense
Gaussian matrix does. As ``n_components`` nears the number of features it keeps them better,
because the rows of its matrix are orthogonal.
"""

import timeit
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.distance import pdist
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.random_projection import GaussianRandomProjection

from sklearn_triplespin import TripleSpinProjection

photo = load_sample_image("china.jpg").mean(axis=2, dtype=np.float32)
X = extract_patches_2d(photo, (64, 64), max_patches=1000, random_state=0).reshape(1000, -1)
exact = pdist(X[:60])
widths = [32, 128, 512, 2048]

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
for kind in GaussianRandomProjection, TripleSpinProjection:
    errors, times = [], []
    for width in widths:
        models = [kind(width, random_state=seed).fit(X) for seed in range(8)]
        ratios = np.array([pdist(model.transform(X[:60])) / exact for model in models])
        errors.append(np.sqrt(np.mean((ratios - 1) ** 2)))
        times.append(min(timeit.repeat(partial(models[0].transform, X), number=1, repeat=3)))
    left.loglog(widths, errors, "o-", label=kind.__name__)
    right.loglog(widths, times, "o-")
left.set(xlabel="n_components", ylabel="relative error of distances")
right.set(xlabel="n_components", ylabel="seconds for 1000 x 4096")
left.legend()
plt.show()
