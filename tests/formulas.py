"""Dense matrices built from their definitions."""

import functools

import numpy as np
import scipy.linalg

from sklearn_triplespin._backend import Backend
from sklearn_triplespin._structured.families import FAMILIES

WRITTEN_OUT = "hadamard", "hadamard_gaussian", "circulant", "skew_circulant", "toeplitz", "hankel"
small_hadamard = functools.cache(scipy.linalg.hadamard)


def hadamard_times(A):
    """The orthonormal H times A, as a Kronecker product of SciPy's matrices."""
    if len(A) == 1:
        return A
    size = min(len(A), 64)
    outer = small_hadamard(size, float) @ A.reshape(size, -1) / np.sqrt(size)
    parts = outer.reshape(size, len(A) // size, -1).swapaxes(0, 1)
    inner = hadamard_times(parts.reshape(len(A) // size, -1))
    return inner.reshape(parts.shape).swapaxes(0, 1).reshape(A.shape)


def gaussian_factor(structure, g, n):
    i, j = np.indices((n, n))
    if structure == "circulant":
        return scipy.linalg.circulant(g)
    if structure == "skew_circulant":
        return scipy.linalg.circulant(g) * np.where(i < j, -1, 1)
    return g[n - 1 + i - j] if structure == "toeplitz" else g[i + j]


def by_its_own_definition(matrix, padded):
    """For a family without a formula here. The routes and back ends must agree with its
    ``forward``, which the family's own test must compare with a formula."""
    family, n = FAMILIES[matrix.structure], len(padded)
    factor = family.prepare(matrix, padded.dtype)
    A = np.repeat(padded.T[:, None] / n, len(matrix.signs), axis=1)
    A = family.forward(Backend(), A, matrix.signs, factor)[..., : matrix.block_rows]
    return A.reshape(len(A), -1).T[: matrix.n_rows]


def times(matrix, columns):
    """The matrix times ``columns``."""
    if matrix.structure == "gaussian":
        return matrix.gaussians.astype(float) @ columns
    n, H = matrix.signs.shape[2] * 8, hadamard_times
    padded = np.zeros((n, columns.shape[1]))
    padded[: len(columns)] = columns
    if matrix.structure not in WRITTEN_OUT:
        return by_its_own_definition(matrix, padded)
    blocks = []
    for bits, g in zip(matrix.signs, matrix.gaussians.astype(float), strict=True):
        D = (-1.0) ** np.unpackbits(bits, axis=1, bitorder="little")[..., None]
        inner = D[1] * H(D[0] * padded)
        if matrix.structure == "hadamard":
            ripple = 1 + matrix.ripple * 12 / n * np.cos(np.arange(n) % 256)
            ripple = (ripple / np.sqrt(np.mean(ripple**2))).astype(np.float32)
            block = np.sqrt(n) * H(ripple[:, None] * D[2] * H(inner))
        elif matrix.structure == "hadamard_gaussian":
            block = np.sqrt(n) * H(g[:, None] * D[2] * H(inner))
        else:
            block = gaussian_factor(matrix.structure, g, n) @ inner
        blocks.append(block[: matrix.block_rows])
    return np.vstack(blocks)[: matrix.n_rows]


def dense(matrix):
    if matrix.structure == "gaussian":
        return matrix.gaussians.astype(float)
    return times(matrix, np.eye(matrix.n_features))


def assert_close(actual, expected, dtype=None, factor=1):
    """Equal to rounding in ``dtype``, relative to the largest entry."""
    assert actual.shape == expected.shape
    eps = np.finfo(dtype or actual.dtype).eps
    atol = 40 * factor * eps * np.abs(expected).max()
    assert np.abs(actual - expected).max() <= atol
