"""Preconditioners for linear models, beside ``Exact`` and ``Sketched``, which suit any problem."""

import itertools
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.random import RandomState
from scipy.linalg.blas import dsyr2

from .._optimize.plan import Preconditioner
from .._optimize.problem import Inverse, Solve, invert
from .._utils.arrays import spans
from .._utils.typing import Array
from .problem import BlockHessian, class_weights
from .rows import ArrayRows

TINY = 1e-300
# Shares of a column's mean square: its variance that rounding leaves, and the least penalty that
# Woodbury's formula, which divides by it, can resolve.
_LEAST_VARIANCE, _LEAST_PENALTY = 1e-12, 1e-10

# The rest are for a subspace.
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


def _reciprocal(values: Array) -> Array:
    return np.divide(1, values, out=np.zeros_like(values), where=values > TINY)


def with_intercept(solve_centred: Solve, sums: Array, strength: Array | float = 0.0) -> Solve:
    """Centring X by its h-weighted mean splits the intercept from the rest. ``sums`` is h times
    the design, for all scores or for each, and ``strength`` is that of the intercept's penalty."""
    total = np.maximum(sums[:, -1] + strength, TINY)
    mean = sums[:, :-1] / total[:, None]

    def solve(B: Array) -> Array:
        W = solve_centred(B[:, :-1] - B[:, -1:] * mean)
        return np.column_stack([W, B[:, -1] / total - np.einsum("kd,kd->k", W, mean)])

    return solve


def score_weights(rows: ArrayRows, curvature: Array) -> Array:
    """For each score, the samples' weights h in its block of the Hessian."""
    return np.array([class_weights(k, rows, curvature) for k in range(rows.loss.n_scores)])


def _moments(rows: ArrayRows, curvature: Array) -> Array:
    """Each score's h times the design, and beside it times the squares of X."""
    H = score_weights(rows, curvature)
    return np.hstack([rows.weighted_sum(H), rows.weighted_squares(H)])


class Diagonal:
    """The diagonal of the Hessian of the centred features."""

    name = "diagonal"

    def invert(self, hessian: BlockHessian) -> Inverse:
        rows = hessian.rows
        d, intercept = rows.columns.n_features, rows.columns.intercept
        sums, squares = np.hsplit(rows.total(hessian.point.cache, _moments), [rows.columns.width])
        strengths = hessian.problem.penalty.strengths
        if intercept:
            totals = np.maximum(sums[:, -1] + strengths[..., -1], TINY)
            variances = squares - sums[:, :-1] ** 2 / totals[:, None]
            squares = np.maximum(variances, _LEAST_VARIANCE * squares)
        divide = partial(np.multiply, _reciprocal(squares + strengths[..., :d]))
        solve = with_intercept(divide, sums, strengths[..., -1]) if intercept else divide
        return Inverse(lambda B: rows.loss.project(solve(B)))


class Woodbury:
    """The inverse of one block, which factorises an array of samples by samples.

    It serves one problem, whose rows are in memory, and keeps their products.
    """

    name = "woodbury"
    _strengths: Array | None = None

    def _products(self, rows: ArrayRows, strengths: Array) -> tuple[Array, Array]:
        """The inverse D of the penalty, and X D X'."""
        if self._strengths is None or not np.array_equal(strengths, self._strengths):
            floors = _LEAST_PENALTY * rows.weighted_squares(rows.weights[None])[0]
            D = _reciprocal(np.maximum(strengths[: len(floors)], floors))
            self._strengths, self._cached = strengths, (D, rows.row_products(np.sqrt(D)))
        return self._cached

    def invert(self, hessian: BlockHessian) -> Inverse:
        rows = hessian.rows
        d, intercept = rows.columns.n_features, rows.columns.intercept
        strengths = hessian.problem.penalty.strengths
        D, products = self._products(rows, strengths)
        h = rows.total(hessian.point.cache, hessian.weigh)
        roots = np.sqrt(h)
        # Centring takes the direction of the roots out of the scaled rows.
        unit = roots / max(np.linalg.norm(roots), TINY**0.5) if intercept else np.zeros_like(roots)
        gram = np.multiply(products, roots, order="F")
        gram *= roots[:, None]
        along = gram @ unit
        along -= (along @ unit) / 2 * unit
        divide = invert(dsyr2(-1.0, unit, along, a=gram, lower=True, overwrite_a=True), 1.0).solve

        def centred(Z: Array) -> Array:
            return Z - np.outer(Z @ unit, unit)

        def solve(B: Array) -> Array:
            V = np.zeros((len(B), rows.columns.width))
            V[:, :d] = B * D
            Z = divide(centred(rows.scores(V) * roots))
            return V[:, :d] - rows.weighted_sum(centred(Z) * roots)[:, :d] * D

        if intercept:
            sums = rows.weighted_sum(h[None])
            return Inverse(with_intercept(solve, sums, strengths[-1]), n_rows=rows.n_rows)
        return Inverse(solve, n_rows=rows.n_rows)


class Shared(NamedTuple):
    """One inverse for all classes, of the mean of their blocks."""

    block: Preconditioner

    @property
    def name(self) -> str:
        return f"{self.block.name}, shared"

    def invert(self, hessian: BlockHessian) -> Inverse:
        mean = self.block.invert(BlockHessian(hessian.problem, hessian.point))
        project = hessian.rows.loss.project
        return mean._replace(solve=lambda B: project(mean.solve(B)), gives_steps=False)


class PerClass(NamedTuple):
    """An inverse of each class's diagonal block."""

    block: Preconditioner

    @property
    def name(self) -> str:
        return f"{self.block.name}, per class"

    def invert(self, hessian: BlockHessian) -> Inverse:
        problem, point, rows = hessian.problem, hessian.point, hessian.rows
        # Before the first step, the blocks differ by a factor at most.
        if not point.x[:, : rows.columns.n_features].any():
            return Shared(self.block).invert(hessian)
        weighs = (partial(class_weights, k) for k in range(len(point.x)))
        inverses = [self.block.invert(BlockHessian(problem, point, weigh)) for weigh in weighs]

        def solve(B: Array) -> Array:
            parts = [inverse.solve(b[None]) for inverse, b in zip(inverses, B, strict=True)]
            return rows.loss.project(np.vstack(parts))

        return inverses[0]._replace(solve=solve, gives_steps=False)


class Components:
    """Of the features (X - mean) * scales, by one power iteration on a sample of the rows."""

    def __init__(self, rows: ArrayRows, strengths: Array, rank: int, rng: RandomState) -> None:
        d, intercept, dtype = rows.columns.n_features, rows.columns.intercept, rows.dtype
        A = rows.dense_rows(np.unique(rng.choice(np.flatnonzero(rows.weights), _BASIS_ROWS * rank)))
        self.mean = A.mean(axis=0) if intercept else np.zeros(d, A.dtype)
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
        self.coordinates = np.ones((rows.n_rows, rank + 1 if intercept else rank), dtype)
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
    """A two-level preconditioner for many dense features and several classes.

    The leading principal components of X hold the large eigenvalues of the Hessian. There it is
    small enough to factorise over all classes at once. In the other directions it is taken to be
    the samples' mean Hessian times the variance that is left, plus the penalty's.

    It serves one problem, whose rows are in memory, and keeps their components.
    """

    name = "subspace"
    _components: Components | None = None

    def __init__(self, rank: int) -> None:
        self.rank = rank

    def invert(self, hessian: BlockHessian) -> Inverse:
        rows, rank, rng = hessian.rows, self.rank, hessian.problem.sketcher.rng
        d, P = rows.columns.n_features, hessian.point.cache.losses.curvature
        if self._components is None or self._components.coordinates.dtype != rows.dtype:
            self._components = Components(rows, hessian.problem.penalty.strengths[:d], rank, rng)
        own, K = self._components, len(P)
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
