"""Conditions a prior on the observations: exactly, on each row's neighbours, by a kernel machine
on all rows, or by a blend of the last two. Held-out rows choose among these."""

from typing import NamedTuple

import numpy as np

from .._data.samples import ArraySamples, Samples, spaced_rows
from .._kernel_machines.low_rank import partial_cholesky
from .._kernel_machines.models import ExactModel
from .._utils.typing import Array
from .dense import ExactPosterior
from .given import EXACT_ROWS
from .local import LocalFit, LocalPosterior
from .machine import GlobalFit, Machine, precisions
from .observations import Observations
from .prior import Prior
from .process import Process, Units

# Without neighbours, up to so many rows in memory are solved exactly. Their factor takes 512 MiB.
MOST_EXACT_ROWS = 8192
# The benchmarks gaussian_process_tables and gaussian_process_large show the effect of the rest.
# The numbers of neighbours that are tried. With a query and a target, each fills whole panels.
_NEIGHBOURS = (124, 252, 380)
# The later ones are taken if the second half of the first lowers the squared error by these shares.
_NEIGHBOUR_GAINS = (0.03, 0.25)
# All rows may tell more if that half lowers the variance by this share, and if inducing points
# leave no more than this multiple of that variance. So many rows and points show the second.
_LEAST_VARIANCE_GAIN, _MOST_RESIDUAL, _PROBE_ROWS, _PROBE_POINTS = 0.08, 3.0, 1024, 256
# The most inducing points: beside neighbours, and alone.
_BLENDED_POINTS, MOST_POINTS = 1024, 2048
# A part whose share of the blend is below this, or within its standard error, is dropped.
_LEAST_SHARE = 0.1


class Layout(NamedTuple):
    """What a process is made of."""

    is_exact: bool = False
    n_neighbors: int = _NEIGHBOURS[0]
    local_share: float = 0.0


class Conditioner:
    def __init__(
        self, prior: Prior, units: Units, observations: Observations, machine: Machine
    ) -> None:
        self.prior, self.units, self.machine = prior, units, machine
        # Where the observations are a sample: all rows, with their images and precisions.
        self.chunks: Samples | None = None
        self.X, self.y = prior.images(observations.X), np.array(observations.y, order="C")
        self.noise = observations.noise(prior.noise(observations.X))
        self.kernel = prior.exact(self.X)
        self.global_fit: GlobalFit | None = None

    @property
    def diagonal(self) -> float:
        return float(self.kernel.diagonal(spaced_rows(self.X)).mean())

    def local(self, count: int) -> LocalPosterior:
        return LocalPosterior(self.kernel, self.X, self.y, self.noise, count)

    def fit_machine(self, varies: bool) -> GlobalFit:
        weights = precisions(self.noise, self.diagonal)
        samples = self.chunks or ArraySamples(self.X, self.y, weights)
        total_weight = samples.n_rows * float(weights.mean())
        self.global_fit = self.machine.fit(self.prior, samples, total_weight, varies)
        return self.global_fit

    def process(self, layout: Layout) -> Process:
        if layout.local_share == 1:
            return Process(self.prior, self.units, self.local(layout.n_neighbors), None, 1.0)
        if not layout.is_exact:
            fit = self.global_fit or self.fit_machine(varies=not layout.local_share)
            posterior = fit.posterior if not layout.local_share else None
            posterior_or_local = posterior or self.local(layout.n_neighbors)
            return Process(
                self.prior, self.units, posterior_or_local, fit.model, layout.local_share
            )
        exact = ExactPosterior(self.kernel, self.X, self.noise)
        if isinstance(self.machine.n_components, int):
            return Process(self.prior, self.units, exact, self.fit_machine(varies=False).model)
        coef = np.ascontiguousarray(exact.factor.solve(self.y.T))
        return Process(self.prior, self.units, exact, ExactModel(exact.operator, coef))


def fixed_layout(n_neighbors: int | str | None, n_rows: int, machine: Machine) -> Layout | None:
    """The one that the arguments lead to, or None if held-out rows must choose."""
    if isinstance(n_neighbors, int) and n_neighbors < n_rows:
        is_blend = machine.n_components != "auto"
        return None if is_blend else Layout(n_neighbors=n_neighbors, local_share=1.0)
    if n_rows <= EXACT_ROWS:
        return Layout(is_exact=True)
    if n_neighbors == "auto":
        return None
    may_be_exact = not machine.most_points and not isinstance(machine.n_components, int)
    return Layout(is_exact=may_be_exact and n_rows <= MOST_EXACT_ROWS)


def _gain(fit: LocalFit, diagonal: Array, y: Array) -> float:
    """The share of the squared error that the further half of the neighbours takes away."""
    half, whole = (fit.marginals(diagonal, count).mean for count in (fit.ids.shape[1] // 2, None))
    return 1 - float(np.sum((y - whole) ** 2) / (np.sum((y - half) ** 2) or 1))


def _may_gain_from_all_rows(conditioner: Conditioner, fit: LocalFit, diagonal: Array) -> bool:
    half, whole = (
        float(np.median(fit.marginals(diagonal, count).variance))
        for count in (fit.ids.shape[1] // 2, None)
    )
    if whole > (1 - _LEAST_VARIANCE_GAIN) * half:
        return False
    X, machine, enough = conditioner.X, conditioner.machine, _MOST_RESIDUAL * whole
    probe, rng = X[:: -(-X.shape[0] // _PROBE_ROWS)], np.random.RandomState(0)
    found = partial_cholesky(conditioner.kernel, probe, _PROBE_POINTS, enough, rng, machine.n_jobs)
    return found.residuals[-1] <= enough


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


def choose_layout(
    conditioner: Conditioner, held: Observations, n_neighbors: int | str | None, is_wide: bool
) -> Layout:
    machine, Q = conditioner.machine, conditioner.prior.images(held.X)
    diagonal = conditioner.kernel.diagonal(Q)
    count = n_neighbors if isinstance(n_neighbors, int) else _NEIGHBOURS[0]
    fit = conditioner.local(count).fit(Q, machine.n_jobs)
    is_small = is_wide or len(conditioner.y) <= MOST_EXACT_ROWS
    if (
        machine.n_components != "auto"
        or is_wide
        or _may_gain_from_all_rows(conditioner, fit, diagonal)
    ):
        conditioner.machine = machine._replace(most_points=None if is_small else _BLENDED_POINTS)
        overall = conditioner.fit_machine(varies=False).model.scores(Q, machine.n_jobs).T
        if (share := _local_share(fit.marginals(diagonal).mean, overall, held.y)) < 1:
            return Layout(n_neighbors=count, local_share=share)
    if not isinstance(n_neighbors, int):
        count = _NEIGHBOURS[np.searchsorted(_NEIGHBOUR_GAINS, _gain(fit, diagonal, held.y))]
    return Layout(n_neighbors=count, local_share=1.0)
