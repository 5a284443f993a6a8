"""Products of the features Z of some rows with a few vectors. Z is never stored whole."""

import numpy as np

from .._utils.arrays import spans
from .._utils.typing import Array, Data
from .feature_map import FeatureMap

_BATCH_ENTRIES = 2**20


def times(features: FeatureMap, X: Data, W: Array, n_jobs: int | None) -> Array:
    """W Z', in W's float type. May raise NotFiniteError."""
    out = np.empty((len(W), X.shape[0]), W.dtype)
    for start, stop in spans(0, X.shape[0], max(_BATCH_ENTRIES // features.width, 1)):
        Z = np.empty((stop - start, features.width), W.dtype)
        out[:, start:stop] = W @ features.write(X[start:stop], Z, n_jobs).T
    return out


def adjoint(features: FeatureMap, X: Data, R: Array, n_jobs: int | None) -> Array:
    """R Z, in R's float type. May raise NotFiniteError."""
    out = np.zeros((len(R), features.width), R.dtype)
    for start, stop in spans(0, X.shape[0], max(_BATCH_ENTRIES // features.width, 1)):
        Z = np.empty((stop - start, features.width), R.dtype)
        out += R[:, start:stop] @ features.write(X[start:stop], Z, n_jobs)
    return out
