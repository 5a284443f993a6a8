"""Products of the features Z of some rows with a few vectors. Z is never stored whole."""

from collections.abc import Iterator

import numpy as np

from .._utils.arrays import spans
from .._utils.typing import Array, Data, DType
from .feature_map import FeatureMap
from .terms import Term

# The most features that are held at once, where they cannot be fused with the product.
_BATCH_ENTRIES = 2**20


def _fuses(term: Term, X: Data, dtype: DType) -> bool:
    return term.is_one_output_map and term.projectors[0][dtype].suits_contraction(X)


def _batches(
    term: Term, X: Data, dtype: DType, n_jobs: int | None
) -> Iterator[tuple[slice, Array]]:
    for start, stop in spans(0, X.shape[0], max(_BATCH_ENTRIES // term.width, 1)):
        Z = np.empty((stop - start, term.width), dtype)
        term.write(X[start:stop], Z, n_jobs)
        yield slice(start, stop), Z


def times(features: FeatureMap, X: Data, W: Array, n_jobs: int | None) -> Array:
    """W Z', in W's float type. May raise NotFiniteError."""
    W = np.require(W, requirements=["C", "A", "W"])
    out = np.zeros((len(W), X.shape[0]), W.dtype)
    for term, columns in features.columns():
        if _fuses(term, X, W.dtype):
            term.projectors[0][W.dtype].add_times(X, W[:, columns], out, n_jobs)
            continue
        for rows, Z in _batches(term, X, W.dtype, n_jobs):
            out[:, rows] += W[:, columns] @ Z.T
    return out


def adjoint(features: FeatureMap, X: Data, R: Array, n_jobs: int | None) -> Array:
    """R Z, in R's float type. May raise NotFiniteError."""
    R = np.require(R, requirements=["C", "A"])
    out = np.zeros((len(R), features.width), R.dtype)
    for term, columns in features.columns():
        if _fuses(term, X, R.dtype):
            term.projectors[0][R.dtype].add_adjoint(X, R, out[:, columns], n_jobs)
            continue
        for rows, Z in _batches(term, X, R.dtype, n_jobs):
            out[:, columns] += R[:, rows] @ Z
    return out
