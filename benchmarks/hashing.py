"""The hashers and the tree quantizer."""

from functools import partial
from pathlib import Path

import numpy as np
from sklearn.cluster import MiniBatchKMeans
from threadpoolctl import threadpool_limits

from sklearn_triplespin import CrossPolytopeHasher, RandomProjectionTreeQuantizer
from sklearn_triplespin._structured import STRUCTURES
from sklearn_triplespin._utils.typing import Array

from . import datasets
from .measure import best_times, timed
from .results import table

# The paper's, for a Gaussian matrix, in intervals of distance between these edges.
PAPER_COLLISIONS = [0.929, 0.797, 0.669, 0.558, 0.459, 0.371, 0.294,
                    0.223, 0.169, 0.120, 0.080, 0.047, 0.030, 0.014]  # fmt: skip
EDGES = np.append(np.arange(14) / 10, 2**0.5)


def collision_curve(structure: str, n_pairs: int, n_tables: int) -> Array:
    """One hash of 256 features and 64 dimensions; angles are uniform in each interval."""
    rng = np.random.default_rng(0)
    ends = 2 * np.arcsin(EDGES / 2)
    angles = np.linspace(ends[:-1], ends[1:], n_pairs, axis=1).reshape(-1, 1)
    x, normal = np.linalg.qr(rng.standard_normal((len(angles), 256, 2)))[0].transpose(2, 0, 1)
    hasher = CrossPolytopeHasher(
        n_tables, polytope_dim=64, structure=structure, random_state=0
    ).fit(x)
    same = hasher.transform(x) == hasher.transform(x * np.cos(angles) + normal * np.sin(angles))
    return same.reshape(14, -1).mean(axis=1)


def bench_hasher(data: Path | None) -> None:
    """Speed-up over structure="gaussian" on 2000 x 784, one thread, and the largest
    distance of the collision curve from the paper's."""
    X = np.random.default_rng(0).random((2000, 784), np.float32)
    hashers = [CrossPolytopeHasher(structure=s, random_state=0).fit(X) for s in STRUCTURES]
    with threadpool_limits(1):
        times = best_times(*(partial(hasher.transform, X) for hasher in hashers))
    write = table("hasher", "microseconds a row", "speed-up", "gap to the paper's curve")
    for structure, seconds in zip(STRUCTURES, times, strict=True):
        gap = np.abs(collision_curve(structure, 1000, 40) - PAPER_COLLISIONS).max()
        write(structure, seconds / len(X) * 1e6, times[-1] / seconds, gap)


def bench_quantizer(data: Path | None) -> None:
    """256 cells on Fashion-MNIST, one thread. Distortion is the mean squared distance
    of a test image from its centre."""
    X, X_test, _, _ = datasets.fashion_mnist(data)
    models = {
        "tree, hadamard": RandomProjectionTreeQuantizer(random_state=0),
        "tree, gaussian": RandomProjectionTreeQuantizer(structure="gaussian", random_state=0),
        "MiniBatchKMeans": MiniBatchKMeans(256, random_state=0),
    }
    write = table("quantizer", "seconds to fit", "to predict", "distortion")
    for name, model in models.items():
        with threadpool_limits(1):
            fit = timed(partial(model.fit, X))[0]
            predict, cells = timed(partial(model.predict, X_test))
        errors = np.sum((X_test - model.cluster_centers_[cells]) ** 2, axis=1)
        write(name, fit, predict, float(errors.mean()))
