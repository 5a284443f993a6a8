"""What held-out rows show of a process: what it is best made of, and how large its errors are.

The benchmarks gaussian_process_tables and gaussian_process_large show the effect of the numbers.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._kernel_machines.low_rank import partial_cholesky
from .._utils.typing import Array
from .conditioning import MOST_EXACT_ROWS, NEIGHBOURS, Composition, Conditioner
from .local import LocalFit, LocalPosterior
from .observations import Observations
from .posterior import Marginals
from .process import Prediction

# So many of the rows are enough for all but a blend, whose parts differ by little beside the noise.
FEW_HELD_OUT = 1500
# More neighbours are taken if the further half lowers the squared error by these shares.
_MORE_NEIGHBOURS, _NEIGHBOUR_GAINS = (NEIGHBOURS, 252, 380), (0.04, 0.25)
# All rows may tell more if that half lowers the variance by this share, and if inducing points
# leave no more than this multiple of that variance. So many rows and points show the second.
_LEAST_VARIANCE_GAIN, _MOST_RESIDUAL, _PROBE_ROWS, _PROBE_POINTS = 0.08, 3.0, 1024, 256
# The most inducing points beside neighbours.
_BLENDED_POINTS = 512
# A part whose share of the blend is below this, or within its standard error, is dropped.
_LEAST_SHARE = 0.1


def _local_share(local: Array, overall: Array, y: Array) -> float:
    """By least squares."""
    gaps, left = (local - overall).ravel(), (y - overall).ravel()
    if not (size := float(gaps @ gaps)):
        return 0.0
    share = float(gaps @ left) / size
    error = float(np.linalg.norm(gaps * (left - share * gaps))) / size
    nearest_end = float(share > 0.5)
    is_an_end = not 0 < share < 1 or abs(share - nearest_end) < max(_LEAST_SHARE, error)
    return nearest_end if is_an_end else share


class HeldOutTest:
    """Of a process that is conditioned without these rows, which are in a random order."""

    def __init__(
        self, conditioner: Conditioner, held: Observations, n_neighbors: int | str | None
    ) -> None:
        self.conditioner, self.held, self.n_jobs = conditioner, held, conditioner.machine.n_jobs
        self.few, self.images = held.take(slice(FEW_HELD_OUT)), conditioner.prior.images(held.X)
        self.Q, self.n_neighbors = self.images[:FEW_HELD_OUT], n_neighbors
        self.local = conditioner.local(n_neighbors if isinstance(n_neighbors, int) else NEIGHBOURS)

    @cached_property
    def _fit(self) -> LocalFit:
        return self.local.fit(self.Q, self.n_jobs)

    def _marginals(self, count: int | None = None) -> Marginals:
        return self._fit.marginals(self.conditioner.kernel.diagonal(self.Q), count)

    def _enough_neighbours(self) -> int:
        if isinstance(self.n_neighbors, int):
            return self.n_neighbors
        half, whole = (self.few.y - self._fit.mean(k) for k in (NEIGHBOURS // 2, None))
        gain = 1 - np.sum(whole**2) / (np.sum(half**2) or 1)
        return _MORE_NEIGHBOURS[np.searchsorted(_NEIGHBOUR_GAINS, gain)]

    def _may_gain_from_all_rows(self) -> bool:
        half, whole = (np.median(self._marginals(k).variance) for k in (NEIGHBOURS // 2, None))
        if whole > (1 - _LEAST_VARIANCE_GAIN) * half:
            return False
        kernel, X = self.conditioner.kernel, self.conditioner.X
        probe, rng = X[:: -(-X.shape[0] // _PROBE_ROWS)], np.random.RandomState(0)
        enough = _MOST_RESIDUAL * float(whole)
        found = partial_cholesky(kernel, probe, _PROBE_POINTS, enough, rng, self.n_jobs)
        return found.residuals[-1] <= enough

    def _blend(self, is_wide: bool) -> float:
        """The local part's share."""
        conditioner, n_jobs = self.conditioner, self.n_jobs
        if not is_wide and len(conditioner.y) > MOST_EXACT_ROWS:
            conditioner.machine = conditioner.machine._replace(most_points=_BLENDED_POINTS)
        overall = conditioner.fit_machine(varies=False).model.scores(self.images, n_jobs).T
        rest = self.images[FEW_HELD_OUT:]
        means = [self.local.fit(rest[r], n_jobs).mean() for r in self.local.batches(rest.shape[0])]
        return _local_share(np.vstack([self._fit.mean(), *means]), overall, self.held.y)

    def choose_composition(self, is_wide: bool) -> Composition:
        is_asked_for = self.conditioner.machine.n_components != "auto"
        if (is_asked_for or is_wide or self._may_gain_from_all_rows()) and (
            share := self._blend(is_wide)
        ) < 1:
            return Composition(n_neighbors=self.local.count, local_share=share)
        return Composition(n_neighbors=self._enough_neighbours(), local_share=1.0)

    def predict(self, composition: Composition) -> Prediction:
        """At the first few rows, with their known variances, and before any calibration."""
        process, few = (
            replace(self.conditioner.process(composition), calibration=np.ones(1)),
            self.few,
        )
        # The number of neighbours hardly changes how well a deviation fits its error.
        if isinstance(process.posterior, LocalPosterior):
            found = process.from_marginals(few.X, self.Q, self._marginals(), self.n_jobs)
        else:
            found = process.predict(few.X, self.n_jobs)
        return found._replace(variance=found.variance + few.variances[:, None])
