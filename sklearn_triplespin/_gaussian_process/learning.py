"""Learns a kernel where none is given. Held-out rows say how much freedom the data can bear."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from .._utils.arrays import FLOAT64
from .._utils.progress import progress_bar
from .._utils.typing import Array, Data
from .descent import Schedule, StochasticDescent
from .given import EXACT_ROWS, learn_one_scale
from .held_out import FEW_HELD_OUT
from .likelihood import Search
from .local import LocalPosterior
from .observations import HeldOutSplit, Repeats, some_rows
from .parameters import Freedom, KernelFamily, LearntKernel, Parameters
from .prior import Prior
from .standard import SegmentedRows, StandardFeatures

# With more features, or sparse ones that would be more entries than this, X is wide.
_MOST_FEATURES, _FEW_FEATURES, _MOST_DENSE_ENTRIES = 1024, 128, 2**26
# A kernel is learnt from at most so many entries, and the features' quantiles from so many rows.
_MOST_ENTRIES, _QUANTILE_ROWS = 2**24, 8192
# The steps of a descent: on many rows, and on few, which more steps would overfit.
_STEPS, _FEW_ROWS_STEPS = 150, 60
# The freedoms among which held-out rows choose. The first is the greatest, the last the least.
_FREEDOMS = Freedom(True, True), Freedom(False, True), Freedom(True, False), Freedom(False, False)
# No choice is needed with so many rows for each parameter, and none is possible with so few rows.
_ROWS_PER_PARAMETER, _FEWEST_TO_CHOOSE = 8, 40
# Few rows are held out in turn, one of so many parts at a time, until there are enough.
_N_PARTS, _ENOUGH_HELD_OUT = 5, 600
# Of many rows, these shares are held out: up to the first number, and then up to the second.
_HELD_SHARES, _MOST_HELD = (1 / 6, 1 / 20), (FEW_HELD_OUT, 8192)
# The neighbours of a held-out row, when kernels are compared.
_TRIAL_NEIGHBOURS = 188
# A kernel is clearly worse than another if it trails by so many standard errors.
_CLEAR_LEAD = 2.0
# From so many noisy rows, the mean may be so exact that the kinks of a warp would limit it.
_MANY_NOISY_ROWS = 2**15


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


def held_out_means(trial: Trial, n_jobs: int | None) -> Array:
    """At the first few held-out rows, from their neighbours."""
    prior, (training, held, _) = trial
    U, noise = prior.images(training.X), training.noise(prior.noise(training.X))
    posterior = LocalPosterior(prior.exact(U), U, training.y, noise, _TRIAL_NEIGHBOURS)
    Q = prior.images(held.X[:FEW_HELD_OUT])
    return posterior.fit(Q, n_jobs).mean()


class _Entrant:
    """A family of kernels, and what it has learnt from each split so far."""

    def __init__(self, family: KernelFamily, rows: SegmentedRows, n_jobs: int | None) -> None:
        self.family, self.rows, self.n_jobs = family, rows, n_jobs
        self.parameters: list[Parameters] = []
        self.trials: list[Trial] = []
        self._squares: list[Array] = []
        self.is_mostly_noise = False

    def learn(self, split: HeldOutSplit, schedule: Schedule, rng: np.random.RandomState) -> None:
        samples = split.training.subsample(_MOST_ENTRIES // split.training.X.shape[1], rng)
        descent = StochasticDescent(self.family, samples, rng)
        p = descent.run(schedule)
        self.is_mostly_noise = descent.is_mostly_noise(p)
        self.parameters.append(p)
        self.trials.append(Trial(prior_of(self.family.learnt(p, self.rows), samples.X), split))

    def squared_errors(self) -> Array:
        for trial in self.trials[len(self._squares) :]:
            errors = trial.split.held_out.y[:FEW_HELD_OUT] - held_out_means(trial, self.n_jobs)
            self._squares.append(np.mean(errors**2, axis=1))
        return np.concatenate(self._squares)

    def trails(self, other: "_Entrant") -> bool:
        """Whether its held-out error is clearly the larger."""
        gaps = self.squared_errors() - other.squared_errors()
        return bool(gaps.sum() > _CLEAR_LEAD * np.sqrt(len(gaps)) * gaps.std())

    def learnt(self) -> LearntKernel:
        """The mean of the splits' parameters overfits less than a descent on all rows."""
        return self.family.learnt(Parameters.mean(self.parameters), self.rows)


def _best(entrants: list[_Entrant]) -> _Entrant:
    if len(entrants) == 1:
        return entrants[0]
    return min(entrants, key=lambda entrant: entrant.squared_errors().sum())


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

    def _race(self, entrants: list[_Entrant], schedule: Schedule) -> _Entrant:
        """Split by split, without those that have fallen clearly behind."""
        n_entered = len(entrants)
        for split in self.splits:
            for entrant in entrants:
                entrant.learn(split, schedule, self.search.rng)
            schedule.progress(schedule.n_steps * (n_entered - len(entrants)))
            best = _best(entrants)
            entrants = [c for c in entrants if c is best or not c.trails(best)]
        return best

    def _choose(self, entrants: list[_Entrant]) -> _Entrant:
        n_steps = _FEW_ROWS_STEPS if self.is_small else _STEPS
        total = n_steps * len(entrants) * len(self.splits)
        with progress_bar(total, "steps", self.search.verbose) as progress:
            return self._race(entrants, Schedule(n_steps, self.search.n_jobs, progress))

    def _learn_maps(self) -> tuple[LearntKernel, list[Trial]]:
        sample = self.repeats.samples.subsample(_QUANTILE_ROWS, self.search.rng)
        features = StandardFeatures(sample.X.astype(FLOAT64))
        rows = features.segmented(sample.X)

        def entrant(freedom: Freedom) -> _Entrant:
            return _Entrant(KernelFamily(features, freedom), rows, self.search.n_jobs)

        if not self.splits:  # a single row shows nothing
            family = KernelFamily(features, _FREEDOMS[-1])
            return family.learnt(family.start(), rows), []
        best = self._choose([entrant(freedom) for freedom in self._freedoms(features)])
        if self.repeats.n_distinct >= _MANY_NOISY_ROWS and best.is_mostly_noise:
            plain = self._choose([entrant(_FREEDOMS[-1])])
            best = best if plain.trails(best) else plain
        return best.learnt(), best.trials

    def learn(self) -> tuple[LearntKernel, list[Trial]]:
        if not self.is_wide:
            return self._learn_maps()
        # Three parameters do not overfit.
        learnt = learn_one_scale(self.repeats.merged(), self.search)
        prior = prior_of(learnt, self.repeats.samples.X)
        return learnt, [Trial(prior, split) for split in self.splits]
