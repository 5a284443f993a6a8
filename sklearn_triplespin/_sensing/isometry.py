"""The column subset whose Gram matrix is furthest from the identity."""

import itertools

import numpy as np

from .._utils.arrays import spans
from .._utils.typing import Array
from .matrix import BATCH_ENTRIES, Matrix

# The most exchanges of columns from one start, once it has k of them.
_EXCHANGES = 30


def _worst_column(A: Matrix) -> tuple[float, Array]:
    if A.explicit:
        squares = (A.A**2).sum(axis=0)
    else:
        batches = spans(0, A.shape[1], max(BATCH_ENTRIES // max(A.shape), 1))
        squares = np.hstack([(A.columns(np.arange(*span)) ** 2).sum(axis=0) for span in batches])
    distortions = np.abs(squares - 1)
    return float(distortions.max()), distortions.argmax(keepdims=True)


def enumerate_subsets(A: Matrix, k: int) -> tuple[float, Array]:
    """The largest distortion of any k columns, and those columns."""
    if k == 1:  # which needs no Gram matrix
        return _worst_column(A)
    p, step = A.shape[1], max(BATCH_ENTRIES // (k * A.shape[0]), 1)
    columns = A.columns(np.arange(p))
    gram = columns.T @ columns
    best, subsets = (-1.0, np.arange(k)), itertools.combinations(range(p), k)
    while (batch := np.array(list(itertools.islice(subsets, step)))).size:
        found = np.abs(np.linalg.eigvalsh(gram[batch[:, :, None], batch[:, None]]) - 1).max(axis=1)
        if found.max() > best[0]:
            best = float(found.max()), batch[found.argmax()]
    return best


def search_subsets(
    A: Matrix, k: int, n_starts: int, rng: np.random.RandomState
) -> tuple[float, Array]:
    """From random columns, add those most correlated with the extreme eigenvector, and
    keep the k that it weighs most. Each start tries both ends of the spectrum."""
    p, best = A.shape[1], (-1.0, np.arange(k))
    for end in (0, -1) * n_starts:
        support, reached = rng.randint(p, size=1), -np.inf
        for _ in range(k + _EXCHANGES):
            columns = A.columns(support)
            values, vectors = np.linalg.eigh(columns.T @ columns)
            if len(support) == k:
                if (distortion := float(np.abs(values - 1).max())) > best[0]:
                    best = distortion, np.sort(support)
                if (extreme := values[end] if end else -values[end]) <= reached:
                    break
                reached = extreme
            correlations = np.abs(A.adjoint(columns @ vectors[:, end]))
            correlations[support] = -1
            count = min(max(len(support) // 4, 1), p - len(support))
            support = np.append(support, np.argpartition(-correlations, count - 1)[:count])
            if len(support) > k:
                columns = A.columns(support)
                weights = np.abs(np.linalg.eigh(columns.T @ columns)[1][:, end])
                support = support[np.argsort(-weights)[:k]]
    return best
