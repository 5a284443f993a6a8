"""Random bits by position."""

import itertools

import numpy as np

from sklearn_triplespin._utils.bits import polynomial


def test_three_coefficients_make_any_three_values_independent_and_no_four():
    points = np.arange(8)
    every = np.array(list(itertools.product(range(8), repeat=3)), np.uint64)
    values = np.array([polynomial(c, points, degree=3, tail=0b011) for c in every])
    for subset in itertools.combinations(points, 3):
        assert len(np.unique(values[:, subset], axis=0)) == 8**3
    bits = np.unpackbits(values.astype(np.uint8)[..., None], axis=2)[..., 5:].reshape(512, 24)
    for subset in itertools.combinations(range(24), 3):
        assert (np.bincount(bits[:, subset] @ [1, 2, 4]) == 64).all()
    assert len(np.unique(bits[:, 0:12:3], axis=0)) < 16


def test_the_large_field_multiplies_as_polynomials_do():
    a, b, product = 0xDEADBEEFCAFEF00D, 0xFEEDFACE12345679, 0
    for i in range(64):
        product ^= (a << i) * (b >> i & 1)
    for i in range(126, 63, -1):
        product ^= (2**64 + 0x1B << i - 64) * (product >> i & 1)
    assert polynomial(np.array([a, 5], np.uint64), np.array([b], np.uint64))[0] == product ^ 5
