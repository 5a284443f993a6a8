"""A two-level preconditioner for many dense features and several classes.

The leading principal components of X hold the large eigenvalues of the Hessian. There it is
small enough to factorise over all classes at once. In the other directions it is taken to be
the samples' mean Hessian times the variance that is left, plus the penalty's.
"""

import itertools

import numpy as np
import scipy.linalg
from numpy.random import RandomState

from .._optimize.problem import Inverse, invert
from .._utils.arrays import spans
from .._utils.typing import Array
from .hessians import BlockHessian
from .rows import ArrayRows

# Rows that are drawn for each component: to find the components, and for a pair of classes.
_BASIS_ROWS, _PAIR_ROWS = 16, 8
# Rows that are projected at once.
_BATCH_ROWS = 2048
# Features in a product so small that BLAS leaves its threads asleep. They would spin beside ours.
_BLOCK_FEATURES = 64
# Added to the diagonal, as a share of it, so that float32 can factorise.
_JITTER = 1e-3
# The factor on the curvature of the other directions, of which some have far more than the mean.
_CAUTION = 3


class Components:
    """Of the features (X - mean) * scales, by one power iteration on a sample of the rows."""

    def __init__(self, rows: ArrayRows, strengths: Array, rank: int, rng: RandomState) -> None:
        (d, intercept, _), dtype = rows.columns, rows.dtype
        A = rows.dense_rows(np.unique(rng.choice(np.flatnonzero(rows.weights), _BASIS_ROWS * rank)))
        self.mean = A.mean(axis=0) * intercept
        A = A - self.mean
        variances = np.einsum("nd,nd->d", A, A) / len(A)
        self.scales = (variances + strengths) ** -0.5
        A *= self.scales.astype(dtype)
        basis = A.T @ rng.standard_normal((len(A), rank)).astype(dtype)
        basis = A.T @ (A @ scipy.linalg.lu(basis, permute_l=True, check_finite=False)[0])
        basis = scipy.linalg.qr(basis, mode="economic", check_finite=False)[0]
        padded = np.pad(basis, ((0, -d % _BLOCK_FEATURES), (0, 0)))
        self._blocks = np.ascontiguousarray(padded).reshape(-1, _BLOCK_FEATURES, rank)

        # Each sample's coordinates, and then the intercept's 1.
        self.coordinates = np.ones((rows.n_rows, rank + intercept), dtype)
        Y, axes = self.coordinates[:, :rank], (basis * self.scales[:, None]).astype(dtype)
        for start, stop in spans(0, len(Y), _BATCH_ROWS):
            Y[start:stop] = rows.dense_rows(np.arange(start, stop)) @ axes
        Y -= self.mean @ axes
        left = variances @ self.scales**2 - rows.weights @ np.einsum("nr,nr->n", Y, Y)
        self.variance_left = max(left, 0) / (d - rank)
        # The penalty's Hessian: its diagonal for the scaled features, and among the components.
        self.strengths = strengths * self.scales**2
        self.penalty = (basis.T * self.strengths.astype(dtype)) @ basis

    def project(self, W: Array) -> Array:
        """W times the orthonormal basis."""
        W = np.pad(W.astype(self._blocks.dtype), ((0, 0), (0, -W.shape[1] % _BLOCK_FEATURES)))
        return (W.reshape(len(W), -1, _BLOCK_FEATURES).swapaxes(0, 1) @ self._blocks).sum(axis=0)

    def expand(self, V: Array) -> Array:
        """V times the transposed basis."""
        W = self._blocks @ np.ascontiguousarray(V.T, self._blocks.dtype)
        return W.reshape(-1, len(V))[: len(self.scales)].T


def _pairs_gram(Y: Array, P: Array, weights: Array, rng: RandomState) -> Array:
    """The loss's Hessian for the features Y, with the shape (classes, width, classes, width).

    diag(p) - p p' sums p_k p_j (e_k - e_j)(e_k - e_j)' over pairs of classes, and few samples
    are in doubt between any one pair. They are drawn in proportion to their weight in it.
    """
    (n, width), K = Y.shape, len(P)
    gram, draws = np.zeros((K, width, K, width), Y.dtype), rng.random_sample(n)
    for k, j in itertools.combinations(range(K), 2):
        h = weights * P[k] * P[j]
        least = h.sum() / (_PAIR_ROWS * width)
        kept = np.flatnonzero(draws * least < h)
        B = Y[kept] * np.sqrt(np.maximum(h[kept], least)).astype(Y.dtype)[:, None]
        block = B.T @ B
        gram[k, :, k] += block
        gram[j, :, j] += block
        gram[k, :, j] = gram[j, :, k] = -block
    return gram


class Subspace:
    """It serves one problem, whose rows are in memory, and keeps their components."""

    _kept: Components | None = None

    def __init__(self, rank: int) -> None:
        self.rank = rank

    def invert(self, hessian: BlockHessian) -> Inverse:
        rows, rank, rng = hessian.rows, self.rank, hessian.problem.sketcher.rng
        d, P = rows.columns.n_features, hessian.point.cache.losses.curvature
        if self._kept is None or self._kept.coordinates.dtype != rows.dtype:
            self._kept = Components(rows, hessian.problem.penalty.strengths[:d], rank, rng)
        own, K = self._kept, len(P)
        gram = _pairs_gram(own.coordinates, P, rows.weights, rng)
        gram[range(K), :rank, range(K), :rank] += own.penalty
        gram = gram.reshape(K * gram.shape[1], -1).T
        solve_inside = invert(gram, _JITTER * gram.diagonal()).solve
        weighted = P * rows.weights
        values, vectors = np.linalg.eigh(np.diag(weighted.sum(axis=1)) - weighted @ P.T)
        outside = _CAUTION * (own.variance_left * np.abs(values)[:, None] + own.strengths)

        def solve(B: Array) -> Array:
            G = (B[:, :d] - B[:, -1:] * own.mean) * own.scales
            along = own.project(G)
            V = solve_inside(np.hstack([along, B[:, d:]]).ravel()).reshape(K, -1)
            W = np.einsum("kj,kd->jd", vectors, G - own.expand(along)) / outside
            W = np.einsum("kj,jd->kd", vectors, W)
            W = (W + own.expand(V[:, :rank] - own.project(W))) * own.scales
            intercepts = V[:, rank:] - np.einsum("kd,d->k", W, own.mean)[:, None]
            return rows.loss.project(np.hstack([W, intercepts]))

        return Inverse(solve)
