"""The periodic kernel exp(-2 sin(w t / 2)^2 / l^2), as a Fourier series.

With z = 1 / l^2, it is the sum over all integers k of exp(-z) I_k(z) cos(k w t).
"""

import numpy as np
from scipy.special import ive

from .._utils.typing import Array

# Any shorter, and the harmonics outgrow the integers that float32 holds.
SHORTEST_LENGTH_SCALE = 1e-6
# Below this length scale the coefficients are a Gaussian's, to 1e-6, and too many to list.
_GAUSSIAN_BELOW = 1e-3
# The series is cut where coefficients fall below this. They sum to 1.
_SMALLEST_COEFFICIENT = 1e-15


def _coefficients(length_scale: float) -> Array:
    """Of harmonics 0, 1, 2 and so on."""
    harmonics = np.arange(int(9 / length_scale) + 20)  # reaches past the cut
    coefficients = ive(harmonics, length_scale**-2) * np.where(harmonics, 2, 1)
    return coefficients[coefficients >= _SMALLEST_COEFFICIENT]


def draw_harmonics(
    length_scale: float, n_rows: int, rng: np.random.RandomState
) -> tuple[Array, Array]:
    """Integers k and weights whose mean of ``weight * cos(k w t)`` estimates the kernel.

    With a row for each harmonic, it is exact. Plain draws would miss the faint harmonics,
    which at a long length scale are all but the constant.
    """
    if length_scale < _GAUSSIAN_BELOW:
        return np.round(rng.standard_normal(n_rows) / length_scale), np.ones(n_rows)
    coefficients = _coefficients(length_scale)
    size = len(coefficients)
    if n_rows >= size:
        # Spare rows serve the other factors of a product: half evenly, half by weight.
        ends = np.round(np.cumsum(coefficients + 1 / size) / 2 * (n_rows - size))
        counts = 1 + np.diff(ends, prepend=0).astype(int)
        harmonics = rng.permutation(np.repeat(np.arange(size), counts))
        weights = (n_rows * coefficients / counts)[harmonics]
    else:  # systematic sampling
        quantiles = (rng.permutation(n_rows) + rng.uniform()) / n_rows
        harmonics = np.searchsorted(np.cumsum(coefficients), quantiles)
        weights = np.ones(n_rows)
    return harmonics * rng.choice([-1, 1], n_rows), weights
