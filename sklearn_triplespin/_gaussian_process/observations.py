"""The rows that a process is conditioned on. Repeated ones may be merged, and some held out."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._neighbors.stores import Copies
from .._utils.typing import Array, Data


def some_rows(n_rows: int, most: int, rng: np.random.RandomState) -> Array:
    """The ascending numbers of at most so many, at random."""
    if n_rows <= most:
        return np.arange(n_rows)
    generator = np.random.default_rng(rng.randint(2**31 - 1))  # which permutes no rows
    return np.sort(generator.choice(n_rows, most, replace=False))


class Observations(NamedTuple):
    """Each has a row of X and of y, and a known variance beside the kernel's noise."""

    X: Data
    y: Array
    variances: Array
    # The number of samples whose mean each is. The noise that differs among them shrinks by it.
    counts: Array
    # That noise's variance, and its degrees of freedom.
    scatter: float = 0.0
    n_repeats: int = 0

    @classmethod
    def of(cls, X: Data, y: Array, variances: Array) -> "Observations":
        return cls(X, y, variances, np.broadcast_to(1.0, len(y)))

    @property
    def n_rows(self) -> int:
        return len(self.y)

    def take(self, rows: Array | slice) -> "Observations":
        variances, counts = self.variances[rows], self.counts[rows]
        return self._replace(X=self.X[rows], y=self.y[rows], variances=variances, counts=counts)

    def subsample(self, most: int, rng: np.random.RandomState) -> "Observations":
        return self if self.n_rows <= most else self.take(some_rows(self.n_rows, most, rng))

    def noise(self, level: Array | float) -> Array:
        """The variance of each, if the kernel gives a sample so much noise."""
        return self.variances + level - np.minimum(self.scatter, level) * (1 - 1 / self.counts)


class HeldOutSplit(NamedTuple):
    training: Observations
    held_out: Observations
    # The numbers of the held-out samples.
    numbers: Array


def _find_groups(samples: Observations) -> Array:
    """For each sample, the first that has the same row and known variance."""
    X, n = samples.X, samples.n_rows
    if sp.issparse(X):  # two random projections tell rows apart
        X = X @ np.random.RandomState(0).standard_normal((X.shape[1], 2))
    copies = Copies.among(
        n, X.shape[1] + 1, lambda rows: np.column_stack([X[rows], samples.variances[rows]])
    )
    firsts = np.empty(n, int)
    firsts[copies.ids] = np.repeat(copies.ids[copies.starts[:-1]], np.diff(copies.starts))
    return firsts


class Repeats:
    """Samples, in groups that have one row. A likelihood would take copies for proof of no noise.

    A group whose targets are all equal may be copies of one sample, so it is held out whole.
    """

    def __init__(self, samples: Observations, merges: bool) -> None:
        self.samples, numbers = samples, np.arange(samples.n_rows)
        self._firsts = _find_groups(samples) if merges else numbers
        self.n_distinct = int(np.count_nonzero(self._firsts == numbers))
        varies = np.zeros(samples.n_rows, bool)
        varies[self._firsts[(samples.y != samples.y[self._firsts]).any(axis=1)]] = True
        # For each sample, the one that is held out in its place.
        self.owners = np.where(varies[self._firsts], numbers, self._firsts)
        self.independent = np.flatnonzero(self.owners == numbers)

    def merged(self, kept: Array | slice = slice(None)) -> Observations:
        samples = self.samples
        if self.n_distinct == samples.n_rows:
            return samples.take(kept)
        firsts, groups, counts = np.unique(
            self._firsts[kept], return_inverse=True, return_counts=True
        )
        y, merged = samples.y[kept], samples.take(firsts)
        means = np.column_stack([np.bincount(groups, target) for target in y.T]) / counts[:, None]
        n_repeats = len(y) - len(firsts)
        squares = np.sum((y - means[groups]) ** 2) / y.shape[1] - merged.variances @ (counts - 1)
        scatter = max(float(squares), 0) / max(n_repeats, 1)
        return Observations(merged.X, means, merged.variances / counts, counts, scatter, n_repeats)

    def split(self, held_out: Array) -> HeldOutSplit:
        """Without these of the independent samples."""
        is_held = np.zeros(self.samples.n_rows, bool)
        is_held[held_out] = True
        training = self.merged(~is_held[self.owners])
        return HeldOutSplit(training, self.samples.take(held_out), held_out)
