"""The costs of a Gaussian process on blocks of rows, measured on the current back end."""

import numpy as np

from sklearn_triplespin._backend import current_backend
from sklearn_triplespin._backend.gaussian_process import RadialSum, TrainingBlocks
from sklearn_triplespin._gaussian_process.parameters import Freedom, KernelFamily
from sklearn_triplespin._gaussian_process.standard import StandardFeatures

from .transform import seconds

N_BLOCKS, SMALL, LARGE, NARROW, WIDE = 8, 124, 380, 8, 128


def _problem(size: int, width: int) -> tuple[TrainingBlocks, RadialSum]:
    rng = np.random.default_rng(0)
    rows, targets = (rng.standard_normal((N_BLOCKS, size, count)) for count in (width, 1))
    family = KernelFamily(StandardFeatures(rows[0]), Freedom(mixes=False, warps=False))
    blocks = TrainingBlocks(rows / width**0.5, targets, np.full((N_BLOCKS, size), 0.1))
    return blocks, family.radial_sum(family.start(), width)


def _entry(size: int, width: int) -> float:
    blocks, kernel = _problem(size, width)
    arguments = blocks, blocks.rows[:, 0].copy(), kernel.terms, False
    return seconds(current_backend().condition_blocks, *arguments) / (N_BLOCKS * size**2)


def measure() -> dict[str, float]:
    entry = _entry(SMALL, NARROW)
    feature = (_entry(SMALL, WIDE) - entry) / (WIDE - NARROW)
    triple = (_entry(LARGE, NARROW) - entry) / (LARGE - SMALL)
    gradient = seconds(current_backend().differentiate_blocks, *_problem(SMALL, NARROW), 1.0)
    return {
        "block_pair": entry - NARROW * feature - SMALL * triple,
        "block_feature": feature,
        "block_triple": triple,
        "block_gradient_ratio": gradient / (N_BLOCKS * SMALL**2 * entry),
    }
