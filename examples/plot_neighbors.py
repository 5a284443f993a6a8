"""
Similar patches of a photograph
===============================

This example indexes 30000 patches with :class:`~sklearn_triplespin.CrossPolytopeNeighbors`, and
asks for a recall of 0.9, which means finding nine in ten of the true neighbours. It checks the
time and the recall against scikit-learn's exact search. Each row of the figure shows a query,
followed by the nearest patches that were found.
"""

import time

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.neighbors import NearestNeighbors

from sklearn_triplespin import CrossPolytopeNeighbors

photo = load_sample_image("flower.jpg").astype(np.float32) / 255
patches = extract_patches_2d(photo, (16, 16), max_patches=31000, random_state=0)
queries, X = np.split(patches.reshape(31000, -1), [1000])

found = []
for index in (
    NearestNeighbors(n_neighbors=8),
    CrossPolytopeNeighbors(8, metric="euclidean", target_recall=0.9, random_state=0),
):
    index.fit(X)
    start = time.perf_counter()
    found.append(index.kneighbors(queries, return_distance=False))
    print(f"{type(index).__name__}: {time.perf_counter() - start:.2f} s")
recall = (found[0][:, :, None] == found[1][:, None]).any(axis=2).mean()
print(f"recall: {index.recall_:.3f} expected, {recall:.3f} found")

# %%
figure, axes = plt.subplots(4, 9, figsize=(9, 4.2), layout="constrained")
for row, query in zip(axes, np.argsort(-queries.std(axis=1))[:80:20], strict=True):
    for ax, patch in zip(row, [queries[query], *X[found[1][query]]], strict=True):
        ax.imshow(patch.reshape(16, 16, 3))
        ax.set_axis_off()
axes[0, 0].set_title("query")
plt.show()
