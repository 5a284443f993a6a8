"""The posterior at a row, given only the observations that are nearest to it."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._backend import current_backend
from .._backend.gaussian_process import Conditionals, TrainingBlocks, condition_on_grams
from .._backend.threads import in_chunks
from .._kernels.fused import FusedKernel
from .._kernels.tiles import ExactKernel
from .._utils.arrays import NotFiniteError, spans
from .._utils.typing import Array, Data
from .nearest import NearestRows, coordinates
from .posterior import Errors, Marginals

# Neighbours that are found at once, and entries of their rows that one thread holds.
_FOUND_NEIGHBOURS, _HELD_ENTRIES = 2**20, 2**17
# Entries of the kernel that are held at once, for a covariance.
_TILE_ENTRIES = 2**22
# The least noise of a block that was not positive definite, as a share of its kernel's diagonal,
# and the factor by which that grows.
_FIRST_JITTER, _JITTER_GROWTH = 1e-13, 30
# In the mean square of the neighbours' innovations, the weight falls to a quarter at this rank.
# The benchmark gaussian_process_tables shows its effect on the negative log likelihood.
_SURPRISE_RANK = 16


class LocalFit(NamedTuple):
    """For each query."""

    ids: Array
    conditionals: Conditionals

    def mean(self, count: int | None = None) -> Array:
        """Given so many of the nearest."""
        whitened = self.conditionals.whitened[:, :, :count]
        return np.sum(whitened[:, :1] * whitened[:, 1:], axis=2)

    def marginals(self, diagonal: Array, count: int | None = None) -> Marginals:
        """Likewise. ``diagonal`` is the kernel's, at the queries."""
        whitened = self.conditionals.whitened[:, :, :count]
        kernel, innovations = whitened[:, :1], whitened[:, 1:]
        # The nearest's own innovation mostly shows how far y is from 0.
        ranks = np.arange(whitened.shape[2])
        weights = (ranks > 0) / (1 + ranks / _SURPRISE_RANK) ** 2
        surprise = np.sum(innovations**2 * weights, axis=2) / (weights.sum() or 1)
        variance = diagonal - np.sum(kernel[:, 0] ** 2, axis=1)
        return Marginals(self.mean(count), np.maximum(variance, 0), surprise)


class LocalPosterior:
    """X is float64. Nothing that it gives for a row depends on other rows, or on the threads."""

    def __init__(self, kernel: ExactKernel, X: Data, y: Array, noise: Array, count: int) -> None:
        self.kernel, self.X, self.y, self.noise = kernel, X, y, noise
        self.count = min(count, len(y))
        self._method = kernel.method() if isinstance(kernel, FusedKernel) else None

    @cached_property
    def _search(self) -> NearestRows:
        return NearestRows(coordinates(self.kernel.kernel.expression, self.X), self.count)

    def _condition(self, Q: Data, ids: Array, noise: Array, weighs: bool) -> Conditionals:
        targets = self.y.take(ids, axis=0)
        if self._method:
            rows = self._method.rows(self.X[ids.ravel()]).reshape(*ids.shape, -1)
            blocks, queries = TrainingBlocks(rows, targets, noise), self._method.rows(Q)
            return current_backend().condition_blocks(blocks, queries, self._method.formula, weighs)

        def gram(i: int) -> Array:
            rows = self.X[ids[i]]
            return np.hstack([self.kernel.tile(rows, rows), self.kernel.tile(rows, Q[i : i + 1])])

        return condition_on_grams(gram, targets, noise, weighs)

    def _condition_surely(self, Q: Data, ids: Array, weighs: bool) -> Conditionals:
        """Noise that is lost in a block's rounding is raised."""
        noise, jitter = self.noise[ids], _FIRST_JITTER
        found = self._condition(Q, ids, noise, weighs)
        while (failed := np.flatnonzero(np.isnan(found.whitened[:, 0, 0]))).size:
            if jitter > 1:
                raise NotFiniteError
            diagonals = self.kernel.diagonal(self.X[ids[failed].ravel()]).reshape(len(failed), -1)
            least = np.maximum(jitter * diagonals, np.finfo(float).tiny)
            again = self._condition(Q[failed], ids[failed], noise[failed] + least, weighs)
            found.put(failed, again)
            jitter *= _JITTER_GROWTH
        return found

    def fit(self, Q: Data, n_jobs: int | None, weighs: bool = False) -> LocalFit:
        """For queries that are few enough for memory to hold all their neighbours."""
        ids = self._search.find(coordinates(self.kernel.kernel.expression, Q), n_jobs)
        found = Conditionals.empty((*ids.shape, self.y.shape[1]), np.float64, weighs)
        width = self._method.width if self._method else 1

        def work(start: int, stop: int) -> None:
            for low, high in spans(start, stop, max(_HELD_ENTRIES // (self.count * width), 1)):
                own = slice(low, high)
                found.put(own, self._condition_surely(Q[own], ids[own], weighs))

        seconds = current_backend().costs.block_seconds(self.count, width)
        if not self._method:
            seconds += self.count**2 * self.kernel.entry_cost
        in_chunks(work, len(ids), seconds, n_jobs)
        return LocalFit(ids, found)

    def batches(self, n_queries: int) -> Iterator[slice]:
        size = max(_FOUND_NEIGHBOURS // (self.count * self.y.shape[1]), 1)
        return (slice(start, stop) for start, stop in spans(0, n_queries, size))

    def marginals(self, Q: Data, n_jobs: int | None) -> Marginals:
        return self.fit(Q, n_jobs).marginals(self.kernel.diagonal(Q))

    def errors(self, Q: Data, n_jobs: int | None) -> Errors:
        ids, (_, weights) = self.fit(Q, n_jobs, weighs=True)
        assert weights is not None
        used, places = np.unique(ids.ravel(), return_inverse=True)
        starts = np.arange(len(ids) + 1) * self.count
        A = sp.csr_array((weights.ravel(), places, starts), (len(ids), len(used)))
        return Errors(used, self.X[used], A, sp.csr_array(A * np.sqrt(self.noise[used])))

    def covariance(self, Q: Data, n_jobs: int | None) -> Array:
        """Of the errors of the means, each of which has its own neighbours."""
        _, centres, A, B = self.errors(Q, n_jobs)
        everything = sp.vstack([Q, centres], "csr") if sp.issparse(Q) else np.vstack([Q, centres])
        contrasts = sp.hstack([sp.eye_array(A.shape[0]), -A], format="csr")
        operator, by_column = self.kernel.operator(everything), contrasts.tocsc()
        covariance, size = (B @ B.T).toarray(), everything.shape[0]
        for start, stop in spans(0, size, max(_TILE_ENTRIES // size, 1)):
            tile = operator.write(everything[start:stop], np.empty((stop - start, size)), n_jobs)
            covariance += by_column[:, start:stop] @ (contrasts @ tile.T).T
        return (covariance + covariance.T) / 2
