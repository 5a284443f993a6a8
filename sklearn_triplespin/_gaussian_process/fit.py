"""Fits a Gaussian process: learns its kernel, conditions it, and calibrates its deviations."""

from dataclasses import replace
from functools import partial
from operator import add
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from .._data.samples import ArraySamples, Samples
from .._utils.arrays import as_dense
from .._utils.n_jobs import one_blas_thread
from .._utils.typing import Array
from .calibration import capped_calibration
from .conditioning import MOST_EXACT_ROWS, Composition, Conditioner, fixed_composition
from .given import EXACT_ROWS, learn_given
from .held_out import HeldOutTest
from .learning import Learner, Trial, hold_out, is_wide, prior_of
from .likelihood import BestTheta, Search
from .machine import ConvertedSamples, GlobalFit, Machine, precisions
from .observations import Observations, Repeats
from .outliers import Caps, find_caps
from .parameters import LearntKernel
from .prior import Prior
from .process import Process, Units

# The most rows and entries that are taken from chunks, to learn from.
_SAMPLE_ROWS, _SAMPLE_ENTRIES = 2**16, 2**22
# The most inducing points on chunks. A row costs the square of their number.
_CHUNKED_POINTS = 1024
# A machine that was fitted without up to this share of the rows is not fitted again.
_SPARE_ROWS = 0.05


class ProcessFit(NamedTuple):
    process: Process
    # What was learnt without a kernel, or with one.
    learnt: LearntKernel | None
    optimum: BestTheta | None
    # Of the kernel machine, if there is one.
    global_fit: GlobalFit | None


def standard_units(y: Array) -> Units:
    """The mean and the deviation of each target, or 1 for that of a constant."""
    y = y.reshape(len(y), -1)
    sizes = np.maximum(np.abs(y).max(axis=0), np.finfo(float).tiny)  # so that no square overflows
    deviations = sizes * np.std(y / sizes, axis=0)
    origins = np.clip(sizes * np.mean(y / sizes, axis=0), y.min(axis=0), y.max(axis=0))
    return Units(origins, np.where(np.ptp(y / sizes, axis=0) > 0, deviations, 1))


def bounded_sample(samples: Samples, rng: np.random.RandomState) -> ArraySamples:
    """All of those in memory. Sparse rows become dense, unless they are wide."""
    if not isinstance(samples, ArraySamples):
        preview = samples.preview()
        row_entries = (
            preview.nnz // preview.shape[0] + 1 if sp.issparse(preview) else preview.shape[1]
        )
        most = min(_SAMPLE_ROWS, max(_SAMPLE_ENTRIES // row_entries, EXACT_ROWS))
        samples = samples.subsample(most, rng)
    return samples if is_wide(samples.X) else samples._replace(X=as_dense(samples.X))


def _converted(
    prior: Prior, units: Units, variance_unit: float, diagonal: float, part: ArraySamples
) -> ArraySamples:
    noise = part.weights / variance_unit + prior.noise(part.X)
    return ArraySamples(prior.images(part.X), units.standard(part.y), precisions(noise, diagonal))


def _capped(caps: Caps, part: ArraySamples) -> ArraySamples:
    return part._replace(y=caps.apply(part.y))


def _count_capped(caps: Caps, part: ArraySamples) -> int:
    return int(np.count_nonzero(caps.beyond(part.y.reshape(part.n_rows, -1))))


class ProcessFitter:
    """The weights of the samples are their known variances."""

    def __init__(
        self, samples: Samples, n_neighbors: int | str | None, search: Search, machine: Machine
    ) -> None:
        self.samples, self.n_neighbors, self.search = samples, n_neighbors, search
        self.sample = bounded_sample(samples, search.rng)
        self.uncapped = self.sample.y
        self.is_wide, self.machine = is_wide(self.sample.X), machine
        if samples.n_chunks:  # which must not be gathered
            self.n_neighbors = None
            if self.sample.n_rows < samples.n_rows or samples.n_rows > MOST_EXACT_ROWS:
                self.machine = machine._replace(most_points=_CHUNKED_POINTS)

    def _observe(self, units: Units, variance_unit: float, merges: bool) -> None:
        self.units, self.variance_unit = units, variance_unit
        X, y, variances, _ = self.sample
        observations = Observations.of(X, units.standard(y), variances / variance_unit)
        self.repeats = Repeats(observations, merges)

    def _conditioner(self, prior: Prior, observations: Observations) -> Conditioner:
        return Conditioner(prior, self.units, observations, self.machine)

    def _on_all_rows(self, prior: Prior) -> Conditioner:
        conditioner = self._conditioner(prior, self.repeats.merged())
        if self.sample.n_rows < self.samples.n_rows:
            convert = partial(
                _converted, prior, self.units, self.variance_unit, conditioner.diagonal
            )
            conditioner.chunks = ConvertedSamples(self.samples, convert, convert(self.sample))
        return conditioner

    def _fixed_composition(self) -> Composition | None:
        is_whole = self.sample.n_rows == self.samples.n_rows
        n_rows = self.repeats.n_distinct if is_whole else self.samples.n_rows
        return fixed_composition(self.n_neighbors, n_rows, self.machine)

    def _test(self, whole: Conditioner, trial: Trial) -> HeldOutTest:
        """Where the chunks hold many more rows, the held-out ones among them matter little."""
        part = whole if whole.chunks else self._conditioner(trial.prior, trial.split.training)
        return HeldOutTest(part, trial.split.held_out, self.n_neighbors)

    def _standard_errors(
        self, whole: Conditioner, trial: Trial, composition: Composition, test: HeldOutTest
    ) -> Array:
        """The errors of a kernel that has not seen these rows, over the final one's deviations.

        The first axis is for the targets that were learnt from, and those that were given.
        """
        found = final = test.predict(composition)
        if test.conditioner.prior is not whole.prior:
            final = self._test(whole, trial._replace(prior=whole.prior)).predict(composition)
        given = self.units.standard(self.uncapped[trial.split.numbers[: test.few.n_rows]])
        return (np.array([test.few.y, given]) - found.mean) / final.deviation

    def _condition(
        self, prior: Prior, trials: list[Trial], calibrates: bool
    ) -> tuple[Process, GlobalFit | None]:
        composition, whole = self._fixed_composition(), self._on_all_rows(prior)
        errors = [np.empty((2, 0, len(self.units.scales)))]
        for trial in trials:
            test = self._test(whole, trial)
            if composition is None:
                composition = test.choose_composition(self.is_wide)
                whole.machine = test.conditioner.machine
            if calibrates:
                errors.append(self._standard_errors(whole, trial, composition, test))
            if trial.prior is prior and test.held.n_rows <= _SPARE_ROWS * self.sample.n_rows:
                whole.global_fit = test.conditioner.global_fit
        process = whole.process(composition or Composition(is_exact=True))
        if self.machine.verbose:
            print(f"The process {process.describe()}.", flush=True)
        if calibrates:
            process = replace(process, calibration=capped_calibration(*np.hstack(errors)))
        return process, whole.global_fit if process.model else None

    def _learn_kernel(self) -> tuple[LearntKernel, Prior, list[Trial]]:
        units = standard_units(self.sample.y)
        self._observe(units, units.variance, merges=True)
        with one_blas_thread():
            learnt, trials = Learner(self.repeats, self.search, self.is_wide).learn()
        prior = trials[0].prior if len(trials) == 1 else prior_of(learnt, self.sample.X)
        return learnt, prior, trials

    def _cap_targets(self, caps: Caps) -> None:
        if self.machine.verbose:
            count = self.samples.reduce(partial(_count_capped, caps), add)
            print(f"Capping {count} extreme targets that the features do not explain.", flush=True)
        self.sample = _capped(caps, self.sample)
        self.samples = ConvertedSamples(self.samples, partial(_capped, caps), self.sample)

    def learn(self) -> ProcessFit:
        """A kernel of our own, for data in any units. It may cap the targets of ``sample``."""
        learnt, prior, trials = self._learn_kernel()
        if caps := find_caps(self.samples, self.sample, self.repeats, prior, self.search):
            self._cap_targets(caps)
            learnt, prior, trials = self._learn_kernel()
        process, global_fit = self._condition(prior, trials, calibrates=True)
        return ProcessFit(process, learnt, None, global_fit)

    def fit_given(self, kernel: Any, normalizes: bool, optimizes: bool) -> ProcessFit:
        """The optimum's theta is set in ``kernel``."""
        units, X, optimum = standard_units(self.sample.y), self.sample.X, None
        if not normalizes:
            units = Units(np.zeros_like(units.origins), np.ones_like(units.scales))
        self._observe(units, 1.0, merges=False)
        if optimizes and kernel.n_dims:
            optimum = learn_given(kernel, self.repeats.samples, sp.issparse(X), self.search)
            kernel.theta = optimum.theta
        prior = Prior(kernel, (), X.shape[1], sp.issparse(X))
        splits = [] if self._fixed_composition() else hold_out(self.repeats, self.search.rng)[:1]
        trials = [Trial(prior, split) for split in splits]
        process, global_fit = self._condition(prior, trials, calibrates=False)
        return ProcessFit(process, None, optimum, global_fit)
