"""
From embeddings to bits to neighbours
=====================================

:class:`~sklearn_triplespin.HyperplaneHasher` turns each embedding into a short string of bits, and
:class:`~sklearn_triplespin.CrossPolytopeNeighbors` searches those bits exactly. The embeddings here
are patches of a photograph, of 3072 bytes each.

The bits only estimate angles, so the nearest codes are not all true neighbours. If the embeddings
can be read again, ask for more candidates than you need, and measure those.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import normalize

from sklearn_triplespin import CrossPolytopeNeighbors, HyperplaneHasher

photo = load_sample_image("flower.jpg").astype(np.float32)
patches = extract_patches_2d(photo, (16, 16), max_patches=20200, random_state=0).reshape(20200, -1)
queries, X = np.split(normalize(patches - patches.mean(axis=1, keepdims=True)), [200])
truth = NearestNeighbors(n_neighbors=10).fit(X).kneighbors(queries, return_distance=False)


def recall(ids):
    return (ids[:, :, None] == truth[:, None]).any(axis=1).mean()


widths, alone, measured = [256, 512, 1024, 2048, 4096], [], []
for n_bits in widths:
    hasher = HyperplaneHasher(n_bits, center=True, random_state=0).fit(X)
    index = CrossPolytopeNeighbors(100, metric="packed_hamming").fit(hasher.transform(X))
    candidates = index.kneighbors(hasher.transform(queries), return_distance=False)
    cosines = np.vecdot(X[candidates], queries[:, None])
    alone.append(recall(candidates[:, :10]))
    measured.append(recall(np.take_along_axis(candidates, np.argsort(-cosines)[:, :10], axis=1)))

# %%
_, ax = plt.subplots(layout="constrained")
ax.plot(np.divide(widths, 8), measured, "o-", label="the best 10 of the 100 nearest codes")
ax.plot(np.divide(widths, 8), alone, "o-", label="the 10 nearest codes")
ax.set(xlabel="bytes for each embedding", ylabel="share of the 10 true neighbours", ylim=(0, 1))
ax.legend()
plt.show()
