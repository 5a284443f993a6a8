"""Gram matrices and their inverses. Only their lower triangles count."""

import numpy as np
import scipy.linalg
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from .._utils.arrays import NotFiniteError, spans
from .._utils.n_jobs import blas_threads_for
from .._utils.typing import Array
from .problem import Inverse, Point

# Below these, an eigenvalue of a matrix with a unit diagonal is lost in rounding.
_RESOLUTION = {4: 1e-5, 8: 1e-13}
# The least curvature in a pseudo-inverse, and the rounding of a gradient. Both are relative.
_LEAST_CURVATURE, GRADIENT_ROUNDING = 1e-15, 1e-12
# A diagonal entry counts as empty within this factor of the least normal number.
_UNDERFLOW_MARGIN = 1e6
_MIRROR_ROWS = 256


class PrecisionError(ArithmeticError):
    """float32 cannot hold or resolve this matrix."""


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
    for start, stop in spans(0, len(gram), _MIRROR_ROWS):
        corner = gram[start:stop, start:stop]
        corner[...] = np.tril(corner) + np.tril(corner, -1).T
        gram[start:stop, stop:] = gram[stop:, start:stop].T
    return gram


def equilibrate(gram: Array, shift: Array | float = 0.0) -> Array:
    """Add to the diagonal and scale it to 1, in place. Returns the scales, which are
    0 for empty rows."""
    diagonal = gram.diagonal() + np.asarray(shift, np.float64)
    if not np.isfinite(diagonal).all():
        raise PrecisionError if gram.itemsize == 4 else NotFiniteError
    filled = diagonal > np.finfo(gram.dtype).tiny * _UNDERFLOW_MARGIN
    if gram.itemsize == 4 and diagonal[~filled].any():
        raise PrecisionError
    scales = filled / np.sqrt(np.where(filled, diagonal, 1))
    rounded = scales.astype(gram.dtype)
    gram *= rounded
    gram *= rounded[:, None]
    np.fill_diagonal(gram, 1)
    return scales


def is_well_conditioned(gram: Array) -> bool:
    """Whether even float32 resolves this matrix with a unit diagonal. Overwrites it."""
    potrf, pocon = get_lapack_funcs(("potrf", "pocon"), (gram,))
    factor, failed = potrf(gram, lower=True, overwrite_a=True, clean=False)
    return not failed and pocon(factor, 1.0, uplo="L")[0] > _RESOLUTION[4]


def _solve_cholesky(factor: Array, b: Array) -> Array:
    if b.size > len(factor):
        return get_lapack_funcs("potrs", (factor,))(factor, b.T, lower=True)[0].T
    # For one vector, potrs takes four times as long: it packs the factor first.
    trsv = get_blas_funcs("trsv", (factor,))
    return trsv(factor, trsv(factor, b.ravel(), lower=True), lower=True, trans=1).reshape(b.shape)


def invert(gram: Array, shift: Array | float, point: Point | None = None) -> Inverse:
    """Solves ``(gram + diag(shift)) x = b`` for b or each of its rows. Overwrites ``gram``.

    A singular matrix gets its pseudo-inverse, so that twin columns share their weight
    evenly. But where the point's gradient is more than rounding, curvature is only floored.
    """
    scales = equilibrate(gram, shift)
    potrf, pocon = get_lapack_funcs(("potrf", "pocon"), (gram,))
    single, resolution = gram.itemsize == 4, _RESOLUTION[gram.itemsize]
    # A large matrix is not copied: should the factor fail, its upper triangle is left.
    mirrored = not single and len(gram) > _MIRROR_ROWS
    if mirrored:
        mirror(gram)
    with blas_threads_for(len(gram) ** 3 / 3):
        factor, failed = potrf(gram, lower=True, overwrite_a=single or mirrored, clean=False)
        resolved = not failed and pocon(factor, 1.0, uplo="L")[0] > resolution
    if resolved:
        return Inverse(lambda b: scales * _solve_cholesky(factor, b * scales), gives_steps=True)
    if single:
        raise PrecisionError
    np.fill_diagonal(gram, 1)
    values, vectors = scipy.linalg.eigh(
        gram, lower=not mirrored, overwrite_a=True, check_finite=False
    )
    floor = _LEAST_CURVATURE * max(values[-1], 10)
    kept = values > floor
    root, null = vectors[:, kept] / np.sqrt(values[kept]), vectors[:, ~kept]
    missed = null[:, :0]
    if point is not None and null.size:
        gradient = point.gradient.reshape(-1, len(scales)) * scales
        _, sizes, directions = np.linalg.svd(gradient @ null, full_matrices=False)
        noise = GRADIENT_ROUNDING * (abs(point.value) ** 0.5 + np.linalg.norm(gradient))
        missed = null @ directions[sizes > noise].T
    root = scales[:, None] * np.hstack([root, missed / floor**0.5])
    return Inverse(lambda b: b @ root @ root.T, gives_steps=not missed.size)
