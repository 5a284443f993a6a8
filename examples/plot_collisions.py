"""
Collisions of cross-polytope hashes
===================================

Two rows *collide* when :class:`~sklearn_triplespin.CrossPolytopeHasher` gives them the same key.
This example plots the probability of a collision against the distance between two unit vectors.
It falls with the distance, and every structure gives the same curve as a dense Gaussian matrix.
As in the TripleSpin paper, the vectors have 256 features and ``polytope_dim`` is 64.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_triplespin import CrossPolytopeHasher

distances = np.linspace(0, 2**0.5, 15)
angles = 2 * np.arcsin(distances / 2).repeat(300)[:, None]
planes = np.linalg.qr(np.random.default_rng(0).standard_normal((len(angles), 256, 2)))[0]
x = planes[..., 0]
y = x * np.cos(angles) + planes[..., 1] * np.sin(angles)

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
for structure in (
    "gaussian",
    "hadamard",
    "hadamard_gaussian",
    "circulant",
    "skew_circulant",
    "toeplitz",
    "hankel",
):
    hasher = CrossPolytopeHasher(40, polytope_dim=64, structure=structure, random_state=0).fit(x)
    same = hasher.transform(x) == hasher.transform(y)
    ax.semilogy(distances, same.reshape(15, -1).mean(axis=1), ".-", label=structure)
ax.set(xlabel="distance", ylabel="probability of a collision")
ax.legend()
plt.show()
