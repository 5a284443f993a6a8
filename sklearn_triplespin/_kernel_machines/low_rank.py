"""A low-rank approximation of a kernel, from its columns at some of the rows."""

from typing import NamedTuple

import numpy as np

from .._kernels.tiles import ExactKernel
from .._linalg.factor import pivoted_cholesky
from .._utils.typing import Array, Data

# Rows that are drawn as pivots at once, which keeps BLAS busy.
_BLOCK_PIVOTS = 128
# One of them is dropped if the others leave less of it than this share of the mean residual.
_LEAST_PIVOT = 0.05
# No residual counts as less than this share of its row's diagonal.
ROUNDING = 1e-13


class PartialCholesky(NamedTuple):
    """The kernel among some rows is nearly ``root.T @ root``, and exactly so at the pivots."""

    root: Array
    pivots: Array
    # After each block of pivots: their number, and what they leave of the other rows' diagonal.
    ranks: list[int]
    residuals: list[float]
    # In a typical row, no smaller residual can be told from rounding.
    rounding: float


def partial_cholesky(
    kernel: ExactKernel,
    X: Data,
    max_rank: int,
    enough: float,
    rng: np.random.RandomState,
    n_jobs: int | None,
    min_rank: int = 0,
) -> PartialCholesky:
    """Until the mean residual is ``enough``. Each pivot is drawn in proportion to what the
    earlier ones leave of its diagonal, so they follow both the data and its outliers."""
    n, operator, left = X.shape[0], kernel.operator(X), kernel.diagonal(X)
    # Pages that are never written cost nothing.
    root, pivots = np.empty((min(max_rank, n), n)), np.empty(0, int)
    ranks, residuals = [0], [float(left.mean())]
    roundings = np.maximum(ROUNDING * left, np.finfo(float).tiny)
    while len(pivots) < len(root) and left.any():
        rank = len(pivots)
        drawn = np.unique(rng.choice(n, min(_BLOCK_PIVOTS, len(root) - rank), p=left / left.sum()))
        columns = operator.write(X[drawn], np.empty((len(drawn), n)), n_jobs)
        columns -= root[:rank, drawn].T @ root[:rank]
        # In units of each row's least pivot, since diagonals may differ by any factor.
        scales = np.maximum(_LEAST_PIVOT * residuals[-1], roundings[drawn]) ** -0.5
        factor, kept = pivoted_cholesky(columns[:, drawn] * scales * scales[:, None], least=1)
        if not kept.size:
            break
        new = root[rank : rank + len(kept)]
        np.matmul(factor.inverse() * scales[kept], columns[kept], out=new)
        pivots = np.append(pivots, drawn[kept])
        left = left - np.einsum("rn,rn->n", new, new)
        left[left <= roundings] = left[drawn] = 0
        others = np.delete(left, pivots)
        ranks.append(len(pivots))
        residuals.append(float(others.mean()) if others.size else 0.0)
        if residuals[-1] <= enough and len(pivots) >= min_rank:
            break
    return PartialCholesky(
        root[: len(pivots)], pivots, ranks, residuals, float(np.median(roundings))
    )
