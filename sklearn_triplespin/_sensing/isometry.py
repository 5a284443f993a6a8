"""The column subset whose Gram matrix is furthest from the identity."""

import itertools

import numpy as np

from .._utils.typing import Array
from .matrix import Matrix

_STEPS = 30


def _distortions(grams: Array) -> Array:
    return np.abs(np.linalg.eigvalsh(grams) - 1).max(axis=-1)


def enumerate_subsets(A: Matrix, k: int) -> tuple[float, Array]:
    p = A.shape[1]
    if k == 1 and A.explicit:
        found = np.abs((A.A**2).sum(axis=0) - 1)
        return float(found.max()), found.argmax(keepdims=True)
    step = max(2**21 // (k * (A.shape[0] if k > 1 else max(A.shape))), 1)
    gram = None
    if k > 1:
        columns = A.columns(np.arange(p))
        gram = columns.T @ columns
    best, subsets = (-1.0, np.arange(k)), itertools.combinations(range(p), k)
    while (batch := np.array(list(itertools.islice(subsets, step)))).size:
        if gram is None:
            found = np.abs(np.sum(A.columns(batch[:, 0]) ** 2, axis=0) - 1)
        else:
            found = _distortions(gram[batch[:, :, None], batch[:, None]])
        if found.max() > best[0]:
            best = float(found.max()), batch[found.argmax()]
    return best


def search_subsets(
    A: Matrix, k: int, n_starts: int, rng: np.random.RandomState
) -> tuple[float, Array]:
    """From random columns, add those that pull the extreme eigenvector furthest, and
    keep the k that it weighs most. Each start tries both ends of the spectrum."""
    p, best = A.shape[1], (-1.0, np.arange(k))
    for end in (0, -1) * n_starts:
        support, reached = rng.randint(p, size=1), -np.inf
        for _ in range(k + _STEPS):
            columns = A.columns(support)
            values, vectors = np.linalg.eigh(columns.T @ columns)
            if len(support) == k:
                best = max(
                    best, (float(np.abs(values - 1).max()), np.sort(support)), key=lambda b: b[0]
                )
                if (extreme := values[end] if end else -values[end]) <= reached:
                    break
                reached = extreme
            pull = np.abs(A.adjoint(columns @ vectors[:, end]))
            pull[support] = -1
            count = min(max(len(support) // 4, 1), p - len(support))
            support = np.append(support, np.argpartition(-pull, count - 1)[:count])
            if len(support) > k:
                columns = A.columns(support)
                weights = np.abs(np.linalg.eigh(columns.T @ columns)[1][:, end])
                support = support[np.argsort(-weights)[:k]]
    return best
