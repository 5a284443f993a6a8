"""
Recovery against stable rank and sparsity
=========================================

This example measures sparse signals of length 512, and tries to recover them with
:func:`~sklearn_triplespin.sensing.recover_sparse`. Each signal is multiplied by a random matrix
and then by a fixed 96 x 96 mixing matrix, and a little noise is added.

The faster the singular values of the mixing matrix decay, the lower its stable rank is. The plot
shows that a signal with more non-zeros needs a higher stable rank to be recovered.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_triplespin import FactorizedProjection
from sklearn_triplespin.sensing import recover_sparse

rng = np.random.default_rng(0)
decays, counts = [0.25, 0.14, 0.1, 0.07, 0.05, 0.02, 0], [1, 2, 4, 6, 9, 12, 16, 20, 26]
ranks, successes = [], np.zeros((len(decays), len(counts)))
for i, decay in enumerate(decays):
    projection = FactorizedProjection(np.diag(np.exp(-decay * np.arange(96))), random_state=0)
    A = projection.fit_transform(np.eye(512)).T
    ranks.append(projection.stable_rank_)
    for j, k in enumerate(counts):
        for _ in range(8):
            x = np.zeros(512)
            x[rng.choice(512, k, replace=False)] = rng.choice([-1, 1], k) / np.sqrt(k)
            noise = 1e-3 * rng.standard_normal(96)
            found = recover_sparse(A, A @ x + noise, noise=np.linalg.norm(noise))
            successes[i, j] += (np.linalg.norm(found - x) < 0.2) / 8

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
figure.colorbar(ax.imshow(successes, origin="lower", aspect="auto"), label="share recovered")
ax.set_xticks(range(len(counts)), counts)
ax.set_yticks(range(len(ranks)), [f"{rank:.1f}" for rank in ranks])
ax.set(xlabel="non-zeros", ylabel="stable rank of the mixing matrix")
plt.show()
