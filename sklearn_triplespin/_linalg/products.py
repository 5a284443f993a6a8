"""Inner products, and Gram matrices, of which only the lower triangles count."""

import numpy as np
from scipy.linalg import get_blas_funcs

from .._utils.arrays import spans
from .._utils.typing import Array

# From so many entries on, BLAS would wake its threads, which then spin beside ours.
_THREADED_ENTRIES = 8192
MIRROR_ROWS = 256


def inner(a: Array, b: Array) -> float:
    if a.size < _THREADED_ENTRIES:
        return float(np.vdot(a, b))
    return float(np.einsum("i,i", a.ravel(), b.ravel()))


def row_inners(A: Array, B: Array) -> Array:
    return np.einsum("kd,kd->k", A, B)


def add_gram(A: Array, gram: Array | None = None) -> Array:
    """``gram + A'A``, in place, in Fortran order."""
    if gram is None:
        gram = np.zeros((A.shape[1],) * 2, A.dtype, order="F")
    syrk = get_blas_funcs("syrk", (A,))
    transposed = A.flags.f_contiguous
    A = A if transposed else A.T
    return syrk(1.0, A, 1.0, gram, trans=transposed, lower=True, overwrite_c=True)


def mirror(gram: Array) -> Array:
    """Copy the lower triangle into the upper one, in place."""
    for start, stop in spans(0, len(gram), MIRROR_ROWS):
        corner = gram[start:stop, start:stop]
        corner[...] = np.tril(corner) + np.tril(corner, -1).T
        gram[start:stop, stop:] = gram[stop:, start:stop].T
    return gram
