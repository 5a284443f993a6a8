"""Small problems, models of each kind, and the dense formulas to compare them with."""

from functools import cache

import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from sklearn_triplespin import TripleSpinGaussianProcessRegressor

NOISE = 0.1
LENGTHS = np.array([0.6, 1.5])
SMOOTH = 1.5 * RBF(LENGTHS)
KERNEL = SMOOTH + WhiteKernel(NOISE**2)


def truth(X):
    return np.sin(2 * X[:, 0]) + X[:, 1] / 2


def problem(n_rows, n_features=2, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-2, 2, (n_rows, n_features))
    return X, truth(X) + NOISE * rng.standard_normal(n_rows)


def wide_problem(n_rows, seed=0):
    """Sparse rows that lie on a curve."""
    rng = np.random.default_rng(seed)
    places = rng.uniform(0, 20, n_rows)
    bumps = np.maximum(1 - abs(places[:, None] - np.arange(21)) / 2, 0)
    X = sp.csr_array(bumps) @ sp.random(21, 3000, density=0.002, random_state=0)
    return sp.csr_array(X), np.sin(places) + NOISE * rng.standard_normal(n_rows)


def learner(kernel=None, **options):
    return TripleSpinGaussianProcessRegressor(kernel, **{"random_state": 0} | options)


def given(kernel=KERNEL, **options):
    return learner(kernel, optimizer=None, **options)


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def dense_posterior(X, y, Q, kernel=KERNEL):
    """The mean and the covariance."""
    weights = np.linalg.solve(kernel(X), kernel(X, Q)).T
    return weights @ y, kernel(Q) - weights @ kernel(X, Q)


def _smooth_features(X):
    """Their products are SMOOTH, as a grid spans that kernel along each feature."""
    factors = []
    for column, length, size in zip(X.T, LENGTHS, (22, 10), strict=True):
        kernel, grid = RBF(length), np.linspace(-2.4, 2.4, size)[:, None]
        values, vectors = np.linalg.eigh(kernel(grid))
        factors.append(kernel(column[:, None], grid) @ (vectors / np.sqrt(values)))
    return np.einsum("ni,nj->nij", 1.5**0.5 * factors[0], factors[1]).reshape(len(X), -1)


def smooth_posterior(X, y, Q):
    """The mean and the deviation under KERNEL, for many rows."""
    Z, at_queries = _smooth_features(X), _smooth_features(Q)
    solved = np.linalg.solve(Z.T @ Z + NOISE**2 * np.eye(Z.shape[1]), at_queries.T).T
    return solved @ (Z.T @ y), NOISE * np.sqrt(1 + np.sum(solved * at_queries, axis=1))


def local_posterior(X, y, Q, count, kernel=KERNEL, lengths=LENGTHS):
    """The mean, and the covariance of its errors, if each query sees only its nearest rows."""
    weights = np.zeros((len(Q), len(X)))
    for i, near in enumerate(np.argsort(cdist(Q / lengths, X / lengths))[:, :count]):
        weights[i, near] = np.linalg.solve(kernel(X[near]), kernel(X[near], Q[[i]]))[:, 0]
    used = weights.any(axis=0)
    contrasts = np.hstack([np.eye(len(Q)), -weights[:, used]])
    return weights @ y, contrasts @ kernel(np.vstack([Q, X[used]])) @ contrasts.T


def two_targets(n_rows):
    X, y = problem(n_rows)
    return X, np.column_stack([y, 50 + 10 * y[::-1]])


KINDS = {
    "exact": lambda: (given(normalize_y=True), *two_targets(50)),
    "local": lambda: (given(n_neighbors=12, normalize_y=True), *two_targets(300)),
    "features": lambda: (given(n_neighbors=None, n_components=128), *problem(2100)),
    "blend": lambda: (given(n_neighbors=10, n_components=12), *problem(2100)),
    "inducing": lambda: (given(n_neighbors=None), *problem(8193)),
    "learnt": lambda: (learner(), *problem(150, 3)),
    "learnt, many rows": lambda: (learner(), *problem(3000, 3)),
    "learnt, local": lambda: (learner(n_neighbors=12), *two_targets(30)),
    "sparse": lambda: (learner(), *wide_problem(120)),
    "sparse, local": lambda: (given(RBF(3.0) + WhiteKernel(), n_neighbors=8), *wide_problem(60)),
}


@cache
def fitted(kind):
    """A model that tests must not change, and its X and y."""
    model, X, y = KINDS[kind]()
    return model.fit(X, y), X, y
