"""Conditions a prior on the observations: exactly, on each row's neighbours, by a kernel machine
on all rows, or by a blend of the last two."""

from typing import NamedTuple

import numpy as np

from .._data.samples import ArraySamples, Samples, spaced_rows
from .._kernel_machines.models import ExactModel
from .dense import ExactPosterior
from .given import EXACT_ROWS
from .local import LocalPosterior
from .machine import GlobalFit, Machine, precisions
from .observations import Observations
from .prior import Prior
from .process import Process, Units

# Without neighbours, up to so many rows in memory are solved exactly. Their factor takes 512 MiB.
MOST_EXACT_ROWS = 8192
# The neighbours of a row, where nothing asks for more. With a query and a target they fill panels.
NEIGHBOURS = 124


class Composition(NamedTuple):
    """What a process is made of."""

    is_exact: bool = False
    n_neighbors: int = NEIGHBOURS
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

    def process(self, composition: Composition) -> Process:
        if composition.local_share == 1:
            return Process(self.prior, self.units, self.local(composition.n_neighbors), None, 1.0)
        if not composition.is_exact:
            fit = self.global_fit or self.fit_machine(varies=not composition.local_share)
            posterior = fit.posterior if not composition.local_share else None
            posterior_or_local = posterior or self.local(composition.n_neighbors)
            return Process(
                self.prior, self.units, posterior_or_local, fit.model, composition.local_share
            )
        exact = ExactPosterior(self.kernel, self.X, self.noise)
        if isinstance(self.machine.n_components, int):
            return Process(self.prior, self.units, exact, self.fit_machine(varies=False).model)
        coef = np.ascontiguousarray(exact.factor.solve(self.y.T))
        return Process(self.prior, self.units, exact, ExactModel(exact.operator, coef))


def fixed_composition(
    n_neighbors: int | str | None, n_rows: int, machine: Machine
) -> Composition | None:
    """The one that the arguments lead to, or None if held-out rows must choose."""
    if isinstance(n_neighbors, int) and n_neighbors < n_rows:
        is_blend = machine.n_components != "auto"
        return None if is_blend else Composition(n_neighbors=n_neighbors, local_share=1.0)
    if n_rows <= EXACT_ROWS:
        return Composition(is_exact=True)
    if n_neighbors == "auto":
        return None
    may_be_exact = not machine.most_points and not isinstance(machine.n_components, int)
    return Composition(is_exact=may_be_exact and n_rows <= MOST_EXACT_ROWS)
