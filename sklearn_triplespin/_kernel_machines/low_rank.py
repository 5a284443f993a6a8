"""Low-rank approximations of a kernel, from its columns at some of the rows."""

from typing import NamedTuple

import numpy as np

from .._kernels.operator import Operator
from .._kernels.tiles import ExactKernel
from .._linalg.factor import Factor, pivoted_cholesky
from .._linalg.products import add_gram, mirror
from .._utils.arrays import spans
from .._utils.typing import Array, Data, DType

# Rows that are drawn as pivots at once, which keeps BLAS busy.
_BLOCK_PIVOTS = 128
# One of them is dropped if the others leave less of it than this share of the typical residual.
_LEAST_PIVOT = 0.05
# No residual counts as less than this share of the kernel's diagonal.
_ROUNDING = 1e-13
# The residual that stands for all rows is this quantile. A mean would follow a few isolated rows.
_TYPICAL = 0.75
# Entries of Z that are made at once.
_BATCH_ENTRIES = 2**20


class PartialCholesky(NamedTuple):
    """The kernel among some rows is nearly ``root.T @ root``, and exactly so at the pivots."""

    root: Array
    pivots: Array
    # After each block of pivots: their number, and what they leave of a typical row's diagonal.
    ranks: list[int]
    residuals: list[float]


def partial_cholesky(
    kernel: ExactKernel,
    X: Data,
    max_rank: int,
    enough: float,
    rng: np.random.RandomState,
    n_jobs: int | None,
    min_rank: int = 0,
) -> PartialCholesky:
    """Until the typical residual is ``enough``. Each pivot is drawn in proportion to what the
    earlier ones leave of its diagonal, so they follow both the data and its outliers."""
    n, operator, left = X.shape[0], kernel.operator(X), kernel.diagonal(X)
    # Pages that are never written cost nothing.
    root, pivots = np.empty((min(max_rank, n), n)), np.empty(0, int)
    ranks, residuals = [0], [float(np.quantile(left, _TYPICAL))]
    rounding = _ROUNDING * float(left.max())
    while len(pivots) < len(root) and left.max() > rounding:
        rank = len(pivots)
        drawn = np.unique(rng.choice(n, min(_BLOCK_PIVOTS, len(root) - rank), p=left / left.sum()))
        columns = operator.write(X[drawn], np.empty((len(drawn), n)), n_jobs)
        columns -= root[:rank, drawn].T @ root[:rank]
        least = max(_LEAST_PIVOT * residuals[-1], rounding)
        factor, kept = pivoted_cholesky(columns[:, drawn], least)
        if not kept.size:
            break
        new = root[rank : rank + len(kept)]
        np.matmul(factor.inverse(), columns[kept], out=new)
        pivots = np.append(pivots, drawn[kept])
        left = np.maximum(left - np.einsum("rn,rn->n", new, new), 0)
        left[drawn] = 0
        others = np.delete(left, pivots)
        ranks.append(len(pivots))
        residuals.append(float(np.quantile(others, _TYPICAL)) if others.size else 0.0)
        if residuals[-1] <= enough and len(pivots) >= min_rank:
            break
    return PartialCholesky(root[: len(pivots)], pivots, ranks, residuals)


class InducingPoints:
    """The Operator Z = K(., centres) L'^-1, where L L' is the kernel among the centres.

    Its columns are features whose products are Nystroem's approximation of the kernel. The factor
    amplifies rounding, so all products are in float64.
    """

    def __init__(self, columns: Operator, factor: Factor) -> None:
        self.columns, self.factor, self.width = columns, factor, columns.width

    def centre_weights(self, W: Array) -> Array:
        """Of the kernel at each centre, given those of the features."""
        return self.factor.half_solve(W.astype(np.float64), transposed=True)

    def times(self, X: Data, W: Array, n_jobs: int | None) -> Array:
        return self.columns.times(X, self.centre_weights(W), n_jobs).astype(W.dtype, copy=False)

    def adjoint(self, X: Data, R: Array, n_jobs: int | None) -> Array:
        sums = self.columns.adjoint(X, R.astype(np.float64), n_jobs)
        return self.factor.half_solve(sums).astype(R.dtype, copy=False)

    def write(self, X: Data, out: Array, n_jobs: int | None) -> Array:
        out[...] = self.factor.half_solve(self.columns.write(X, np.empty(out.shape), n_jobs))
        return out

    def gram(self, X: Data, dtype: DType, n_jobs: int | None) -> Array:
        Z = self.write(X, np.empty((X.shape[0], self.width), dtype), n_jobs)
        return mirror(add_gram(Z.T)).T

    def diagonal(self, X: Data) -> Array:
        batches = spans(0, X.shape[0], max(_BATCH_ENTRIES // self.width, 1))
        features = (self.write(X[a:b], np.empty((b - a, self.width)), 1) for a, b in batches)
        return np.concatenate([np.einsum("nm,nm->n", Z, Z) for Z in features])
