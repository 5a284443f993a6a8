"""
Four sources from two mixtures
==============================

Two sensors each record a known mixture of four sources, and this example recovers all four. That
is possible because each source is a combination of only a few waveforms, called *atoms*, from its
own random dictionary.

Stacking the recordings gives ``y = M R x``. Here ``x`` holds the sparse coefficients, ``R`` holds
the dictionaries, and the fixed matrix ``M`` mixes the sources at each moment. The stable rank of
``M`` grows with the length of the signals, so :func:`~sklearn_triplespin.sensing.recover_sparse`
can separate sources that are long enough.
"""

import matplotlib.pyplot as plt
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

from sklearn_triplespin import FactorizedProjection
from sklearn_triplespin.sensing import recover_sparse, stable_rank

rng = np.random.default_rng(0)
length, n_atoms = 128, 256
random = FactorizedProjection(n_components=length, random_state=0)
dictionaries = random.fit_transform(np.eye(4 * n_atoms)).reshape(4, n_atoms, length)
coefficients = rng.standard_normal((4, n_atoms)) * (rng.random((4, n_atoms)) < 0.025)
sources = np.einsum("sa,sat->st", coefficients, dictionaries)
angles = np.pi * np.arange(4) / 4 + 0.2
mixing = np.array([np.cos(angles), np.sin(angles)])
recordings = mixing @ sources

M = sp.kron(mixing, sp.eye(length))
A = aslinearoperator(M) @ aslinearoperator(sp.block_diag([atoms.T for atoms in dictionaries]))
weights = recover_sparse(A, recordings.ravel()).reshape(4, n_atoms)
found = np.einsum("sa,sat->st", weights, dictionaries)
print(f"stable rank {stable_rank(M):.0f}, largest error {np.abs(found - sources).max():.1e}")

figure, axes = plt.subplots(3, 2, figsize=(9, 5), sharex=True, layout="constrained")
for i, ax in enumerate(axes[0]):
    ax.plot(recordings[i], "k", linewidth=1)
    ax.set_title(f"recording {i + 1}")
for i, ax in enumerate(axes[1:].flat):
    ax.plot(sources[i], linewidth=1, label="source")
    ax.plot(found[i], ".", markersize=3, label="recovered")
    ax.set_title(f"source {i + 1}")
figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=2)
plt.show()
