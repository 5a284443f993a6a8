"""Random bits by position, so that nothing but a seed is stored."""

import numpy as np

from .typing import Array


def mix(values: Array, seed: int) -> Array:
    """SplitMix64: 64 well-mixed bits for each value."""
    bits = (values.astype(np.uint64) + np.uint64(seed)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


def polynomial(coefficients: Array, points: Array, degree: int = 64, tail: int = 0x1B) -> Array:
    """Values in GF(2^degree), whose modulus is z^degree + ``tail``.

    With l random coefficients, the values at any l points are independent and uniform.
    """
    one, points = np.uint64(1), points.astype(np.uint64)
    top, mask = np.uint64(degree - 1), np.uint64(2**degree - 1)
    digits = [points >> np.uint64(i) & one for i in range(int(points.max()).bit_length())]
    values = np.zeros_like(points)
    for coefficient in coefficients:
        product = np.zeros_like(points)
        for digit in reversed(digits):
            product = (product << one & mask) ^ (product >> top) * np.uint64(tail) ^ values * digit
        values = product ^ coefficient
    return values
