"""Learns a kernel by Adam, on blocks of the rows that are nearest to a random one.

A step costs the same whatever the number of rows. The loss is the blocks' negative log likelihood,
plus their leave-one-out error, which matters more where the noise is not Gaussian.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .._backend import current_backend
from .._backend.gaussian_process import BlockGradients, RadialSum, TrainingBlocks
from .._backend.threads import in_chunks
from .._utils.arrays import require_no_overflow
from .._utils.typing import Array
from .nearest import NearestRows
from .observations import Observations, some_rows
from .parameters import FIRST_NOISE, KernelFamily, Parameters

# The benchmarks gaussian_process_tables and gaussian_process_small show the effect of all these.
# The rows of a block, and the blocks of a step.
BLOCK_ROWS, _STEP_BLOCKS = 128, 8
# Blocks are drawn anew under the present map at these shares of the steps.
_RENEWALS = (0, 0.05, 0.12, 0.22, 0.4, 0.65)
# The first blocks are drawn from a pool of so many rows. It grows to all in so many renewals,
# unless the leave-one-out error is below this multiple of the noise.
_FIRST_POOL, _POOL_GROWTHS, _MOSTLY_NOISE = 4096, 4, 1.25
# Entries of X that are mapped at once.
_BATCH_ENTRIES = 2**15
# Adam's decay of the mean gradient, and of its mean square.
_MOMENTUM, _SQUARE_MOMENTUM = 0.7, 0.95
# The largest step of each kind of parameter. Those of the mixing shrink with more features.
_STEP_SIZES = Parameters(*np.array([0.3, 0.2, 0.2, 0.2, 0.03, 0.05, 0.05]))
_MIXED_FEATURES = 16
# Steps shrink in a straight line over this last share of them, down to a share of the largest.
_DECAY_SHARE, _LAST_STEP = 0.6, 0.03
# The precisions of the Gaussian priors: about 0, the scales' own mean, and the first noise.
_PRECISIONS = Parameters(*np.array([0.1, 0.1, 0.0, 0.3, 30.0, 2.0, 3.0]))
# The last steps see about so many rows, so the priors count as beside no more.
_MOST_EVIDENCE = 20000
# A parameter stays at 0 unless its mean gradient exceeds this share of the root mean square.
_THRESHOLDS = Parameters(*np.array([0, 0, 0, 0, 0.1, 0.15, 0.4]))
# The weight of the leave-one-out error, in units of its own mean square, beside the likelihood.
_ERROR_WEIGHT = 2.0
# The decay of that mean square, for each step.
_ERROR_MOMENTUM = 0.9
# The factor on the noise after a block was not positive definite.
_NOISE_RAISE = 4.0


class Schedule(NamedTuple):
    n_steps: int
    n_jobs: int | None
    # Takes the number of steps that have just been made.
    progress: Callable[[float], object]


def _differentiate(
    blocks: TrainingBlocks, kernel: RadialSum, error_weight: float, n_jobs: int | None
) -> BlockGradients:
    backend, found = current_backend(), BlockGradients.empty(blocks, kernel)
    count, size, width = blocks.rows.shape

    def work(start: int, stop: int) -> None:
        own = backend.differentiate_blocks(blocks.take(slice(start, stop)), kernel, error_weight)
        for whole, part in zip(found, own, strict=True):
            whole[start:stop] = part

    seconds = backend.costs.block_gradient_ratio * backend.costs.block_seconds(size, width)
    in_chunks(work, count, seconds, n_jobs, multiple=-(-count // 2))
    return found


class _Adam:
    def __init__(self, start: Parameters) -> None:
        self._shapes, sizes = [part.shape for part in start], [part.size for part in start]
        self._ends = np.cumsum(sizes)[:-1]
        shrinking = min((_MIXED_FEATURES / len(start.scales)) ** 0.5, 1)
        self._sizes = np.repeat(_STEP_SIZES._replace(mixing=_STEP_SIZES.mixing * shrinking), sizes)
        self._thresholds = np.repeat(_THRESHOLDS, sizes)
        self._values = np.concatenate(start, axis=None)
        self._mean, self._square = np.zeros((2, len(self._values)))
        self._n_steps = 0

    def step(self, gradient: Parameters, share: float) -> Parameters:
        """With this share of the largest step."""
        flat = np.concatenate(gradient, axis=None)
        self._n_steps += 1
        self._mean += (1 - _MOMENTUM) * (flat - self._mean)
        self._square += (1 - _SQUARE_MOMENTUM) * (flat**2 - self._square)
        mean = self._mean / (1 - _MOMENTUM**self._n_steps)
        spread = np.sqrt(self._square / (1 - _SQUARE_MOMENTUM**self._n_steps))
        moved = self._values - share * self._sizes * mean / (spread + 1e-8)
        reach = share * self._sizes * self._thresholds
        self._values = moved - np.clip(moved, -reach, reach)
        parts = np.split(self._values, self._ends)
        return Parameters(*map(np.reshape, parts, self._shapes))


class StochasticDescent:
    """On dense observations whose targets have the mean 0 and the variance 1."""

    def __init__(
        self, family: KernelFamily, samples: Observations, rng: np.random.RandomState
    ) -> None:
        self.family, self.samples, self.rng = family, samples, rng
        self.block_rows = min(BLOCK_ROWS, samples.n_rows)
        self.n_blocks = min(_STEP_BLOCKS, -(-samples.n_rows // BLOCK_ROWS))
        self._mean_square = 0.0

    def _points(self, p: Parameters, rows: Array) -> Array:
        """These rows under the present map."""
        family, X = self.family, self.samples.X
        batches = np.array_split(rows, -(-len(rows) * X.shape[1] // _BATCH_ENTRIES))
        segmented = (family.features.segmented(X[batch]) for batch in batches)
        return np.vstack([family.mixed(p, family.scaled(p, part)) for part in segmented])

    def _draw_blocks(self, p: Parameters, n_steps: int, pool: int, n_jobs: int | None) -> Array:
        """The rows of each step's blocks, from a pool of at most so many."""
        n_rows, count = self.samples.n_rows, n_steps * self.n_blocks
        if n_rows == self.block_rows:
            return np.broadcast_to(np.arange(n_rows), (n_steps, n_rows))
        chosen = some_rows(n_rows, pool, self.rng)
        points = self._points(p, chosen)
        centres = points[
            np.resize(self.rng.permutation(some_rows(len(points), count, self.rng)), count)
        ]
        nearest = NearestRows(points, self.block_rows, count).find(centres, n_jobs)
        return chosen[nearest].reshape(n_steps, -1)

    def loss_gradient(
        self, p: Parameters, chosen: Array, error_weight: float, n_jobs: int | None
    ) -> tuple[Parameters, float]:
        """On the blocks of these rows. Also returns their mean squared leave-one-out error."""
        samples = self.samples.take(chosen)
        rows = self.family.features.segmented(samples.X)
        scaled = self.family.scaled(p, rows)
        mixed, shape = self.family.mixed(p, scaled), (-1, self.block_rows)
        blocks = TrainingBlocks(
            rows=mixed.reshape(*shape, mixed.shape[1]),
            targets=samples.y.reshape(*shape, samples.y.shape[1]),
            noise=samples.noise(p.noise_level).reshape(shape),
        )
        kernel = self.family.radial_sum(p, mixed.shape[1])
        found = _differentiate(blocks, kernel, error_weight, n_jobs)
        while np.isnan(found.by_terms).any():
            blocks = blocks._replace(noise=require_no_overflow(_NOISE_RAISE * blocks.noise))
            found = _differentiate(blocks, kernel, error_weight, n_jobs)
        gradient = self.family.gradient(p, rows, scaled, found, samples)
        return gradient, float(np.mean(found.residuals**2))

    def _prior_gradient(self, p: Parameters) -> Parameters:
        """With that of the likelihood of the samples within the merged rows."""
        centred = p._replace(scales=p.scales - p.scales.mean(), noise=p.noise - np.log(FIRST_NOISE))
        gradient = Parameters(*map(np.multiply, _PRECISIONS, centred))
        excess = max(self.samples.scatter / p.noise_level - 1, 0)
        return gradient._replace(noise=gradient.noise - self.samples.n_repeats * excess / 2)

    def _gradient(self, p: Parameters, chosen: Array, n_jobs: int | None) -> Parameters:
        """Of a share of the whole loss, with its priors."""
        weight = _ERROR_WEIGHT / self._mean_square if self._mean_square else 0.0
        gradient, mean_square = self.loss_gradient(p, chosen, weight, n_jobs)
        earlier = self._mean_square or mean_square
        mean_square = mean_square + _ERROR_MOMENTUM * (earlier - mean_square)
        self._mean_square = max(mean_square, p.noise_level / self.samples.counts.max())
        share = (1 + _ERROR_WEIGHT) * len(chosen) / min(self.samples.n_rows, _MOST_EVIDENCE)
        prior = self._prior_gradient(p)
        return Parameters(*(own + share * part for own, part in zip(gradient, prior, strict=True)))

    def is_mostly_noise(self, p: Parameters) -> bool:
        """Whether the leave-one-out error of the last steps is."""
        return self._mean_square <= _MOSTLY_NOISE * p.noise_level

    def run(self, schedule: Schedule) -> Parameters:
        p = self.family.start()
        adam, n_steps = _Adam(p), schedule.n_steps
        starts = np.unique(np.round(np.array([*_RENEWALS, 1]) * n_steps).astype(int))
        pool = _FIRST_POOL
        growth = max((self.samples.n_rows / pool) ** (1 / _POOL_GROWTHS), 2)
        for start, stop in pairwise(starts):
            drawn = self._draw_blocks(p, stop - start, int(pool), schedule.n_jobs)
            for step, chosen in enumerate(drawn, start):
                share = min((1 - step / n_steps) / _DECAY_SHARE + _LAST_STEP, 1)
                gradient = self._gradient(p, chosen, schedule.n_jobs)
                p = adam.step(gradient, share).clipped()
                schedule.progress(1)
            if not self.is_mostly_noise(p):  # else closer rows would show less of the function
                pool *= growth
        return p
