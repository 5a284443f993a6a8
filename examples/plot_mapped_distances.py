"""
Distances under a linear map after a projection
===============================================

A random projection nearly keeps the distances between rows. This example shows that the distances
also survive a fixed linear map that is applied afterwards. Their error depends not on the size of
the map but on its stable rank, which counts the directions that it passes at nearly full strength.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial.distance import pdist

from sklearn_triplespin import FactorizedProjection

X = np.random.default_rng(0).standard_normal((60, 2000))
figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
for distribution in "gaussian", "sparse", "triplespin":
    ranks, worst = [], []
    for power in 1, 0.7, 0.5, 0.35, 0.2, 0.1, 0:
        mixing = np.diag(np.arange(1.0, 257) ** -power)
        projection = FactorizedProjection(mixing, distribution=distribution, random_state=0)
        worst.append(np.abs(pdist(projection.fit_transform(X)) / pdist(X) - 1).max())
        ranks.append(projection.stable_rank_)
    ax.loglog(ranks, worst, "o-", label=distribution)
ax.set(xlabel="stable rank of a 256 x 256 map", ylabel="largest relative error of a distance")
ax.legend()
plt.show()
