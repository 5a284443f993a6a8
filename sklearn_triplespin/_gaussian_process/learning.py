"""Learns a kernel where none is given. Held-out rows say how much freedom the data can bear."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._utils.arrays import FLOAT64
from .._utils.progress import progress_bar
from .._utils.typing import Array, Data
from .descent import BlockDescent, Schedule
from .given import EXACT_ROWS, learn_one_scale
from .held_out import FEW_HELD_OUT
from .likelihood import Search
from .local import LocalPosterior
from .observations import HeldOutSplit, Observations, Repeats, some_rows
from .parameters import Freedom, KernelFamily, LearntKernel, Parameters
from .prior import Prior
from .standard import StandardFeatures

# With more features, or sparse ones that would be more entries than this, X is wide.
_MOST_FEATURES, _FEW_FEATURES, _MOST_DENSE_ENTRIES = 1024, 128, 2**26
# A kernel is learnt from at most so many entries, and the features' quantiles from so many rows.
_MOST_ENTRIES, _QUANTILE_ROWS = 2**24, 8192
# The steps of a descent: on many rows, and on few, which more steps would overfit.
_STEPS, _FEW_ROWS_STEPS = 150, 60
# The freedoms among which held-out rows choose. The first is the greatest.
_FREEDOMS = Freedom(True, True), Freedom(False, True), Freedom(True, False), Freedom(False, False)
# No choice is needed with so many rows for each parameter, and none is possible with so few rows.
_ROWS_PER_PARAMETER, _FEWEST_TO_CHOOSE = 8, 40
# Few rows are held out in turn, one of so many parts at a time, until there are enough.
_N_PARTS, _ENOUGH_HELD_OUT = 5, 600
# Of many rows, these shares are held out: up to the first number, and then up to the second.
_HELD_SHARES, _MOST_HELD = (1 / 6, 1 / 20), (FEW_HELD_OUT, 8192)
# The neighbours of a held-out row, when kernels are compared.
_TRIAL_NEIGHBOURS = 188


class Trial(NamedTuple):
    """A kernel, and held-out rows that had no part in learning it."""

    prior: Prior
    split: HeldOutSplit


def is_wide(X: Data) -> bool:
    n_rows, n_features = X.shape
    is_too_large = sp.issparse(X) and n_rows * n_features > _MOST_DENSE_ENTRIES
    return bool(n_features > (_FEW_FEATURES if is_too_large else _MOST_FEATURES))


def hold_out(repeats: Repeats, rng: np.random.RandomState) -> list[HeldOutSplit]:
    """One split of many rows, or several of few. There are none of a single row."""
    n = len(repeats.independent)
    if repeats.n_distinct <= EXACT_ROWS:
        parts = np.array_split(rng.permutation(repeats.independent), _N_PARTS)
        needed = parts[: -(-_ENOUGH_HELD_OUT * _N_PARTS // n)]
        return [repeats.split(part[: _MOST_HELD[0]]) for part in needed if 0 < len(part) < n]
    count = max(min(share * n, most) for share, most in zip(_HELD_SHARES, _MOST_HELD, strict=True))
    return [repeats.split(repeats.independent[rng.permutation(some_rows(n, int(count), rng))])]


def prior_of(learnt: LearntKernel, X: Data) -> Prior:
    return Prior(learnt.on_mapped_rows, learnt.maps, X.shape[1], sp.issparse(X))


def _squared_error(trial: Trial, n_jobs: int | None) -> float:
    prior, (training, held) = trial
    U, noise = prior.images(training.X), training.noise(prior.noise(training.X))
    posterior = LocalPosterior(prior.exact(U), U, training.y, noise, _TRIAL_NEIGHBOURS)
    held = held.take(slice(FEW_HELD_OUT))
    mean = posterior.marginals(prior.images(held.X), n_jobs).mean
    return float(np.sum((held.y - mean) ** 2))


class Learner:
    """For targets with the mean 0 and the variance 1."""

    def __init__(self, repeats: Repeats, search: Search, is_wide: bool) -> None:
        self.repeats, self.search, self.is_wide = repeats, search, is_wide
        self.splits = hold_out(repeats, search.rng)
        self.is_small = repeats.n_distinct <= EXACT_ROWS

    def _freedoms(self, features: StandardFeatures) -> tuple[Freedom, ...]:
        n_rows, family = self.repeats.n_distinct, KernelFamily(features, _FREEDOMS[0])
        n_parameters = sum(part.size for part in family.start())
        if n_rows < _FEWEST_TO_CHOOSE:
            return _FREEDOMS[-1:]
        if n_rows >= _ROWS_PER_PARAMETER * n_parameters and not self.is_small:
            return _FREEDOMS[:1]
        return tuple(freedom for freedom in _FREEDOMS if features.width > 1 or not freedom.mixes)

    def _descend(
        self, family: KernelFamily, samples: Observations, schedule: Schedule
    ) -> Parameters:
        samples = samples.subsample(_MOST_ENTRIES // samples.X.shape[1], self.search.rng)
        return BlockDescent(family, samples, self.search.rng).run(schedule)

    def _trials(self, kernels: list[LearntKernel]) -> list[Trial]:
        priors = (prior_of(learnt, self.repeats.samples.X) for learnt in kernels)
        return list(map(Trial, priors, self.splits))

    def _squared_error(self, trials: list[Trial]) -> float:
        return sum(_squared_error(trial, self.search.n_jobs) for trial in trials)

    def _learn_maps(self) -> tuple[LearntKernel, list[Trial]]:
        sample = self.repeats.samples.subsample(_QUANTILE_ROWS, self.search.rng)
        features = StandardFeatures(sample.X.astype(FLOAT64))
        families = [KernelFamily(features, freedom) for freedom in self._freedoms(features)]
        n_steps = _FEW_ROWS_STEPS if self.is_small else _STEPS
        parts = [split.training for split in self.splits] or [self.repeats.merged()]
        total, rows = n_steps * len(families) * len(parts), features.segmented(sample.X)
        with progress_bar(total, "steps", self.search.verbose) as progress:
            schedule = Schedule(n_steps, self.search.n_jobs, progress)
            found = {f: [self._descend(f, part, schedule) for part in parts] for f in families}
        trials = {f: self._trials([f.learnt(p, rows) for p in found[f]]) for f in families}
        best = families[0]
        if len(families) > 1:
            best = min(families, key=lambda family: self._squared_error(trials[family]))
        # The mean of the parts' parameters overfits less than one more descent on all rows.
        return best.learnt(Parameters.mean(found[best]), rows), trials[best]

    def learn(self) -> tuple[LearntKernel, list[Trial]]:
        if not self.is_wide:
            return self._learn_maps()
        # Three parameters do not overfit.
        learnt = learn_one_scale(self.repeats.merged(), self.search)
        return learnt, self._trials([learnt] * len(self.splits))
