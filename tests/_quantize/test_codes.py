import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.stats import norm

from sklearn_triplespin._backend.cell_arrays import SignCodes, grid_points
from sklearn_triplespin._quantize.codes import GRID_ERRORS, GRID_STEPS, encode


def squared_error(step, bits):
    """Of rounding a standard Gaussian to the grid, in closed form."""
    levels = (np.arange(2 ** (bits - 1)) + 0.5) * step
    edges = np.append(levels - step / 2, np.inf)
    return 1 + 2 * np.sum(
        2 * levels * np.diff(norm.pdf(edges)) + levels**2 * np.diff(norm.cdf(edges))
    )


@pytest.mark.parametrize("bits", range(1, 9))
def test_the_grid_is_the_best_even_one(bits):
    best = minimize_scalar(squared_error, bounds=(0.01, 2), args=(bits,))
    assert GRID_STEPS[bits - 1] == pytest.approx(best.x, rel=2e-3)
    assert GRID_ERRORS[bits - 1] == pytest.approx((best.fun / (1 - best.fun)) ** 0.5, rel=5e-3)


@pytest.mark.parametrize("bits", range(1, 9))
def test_a_code_is_the_nearest_point_of_the_grid(bits):
    vectors = np.random.default_rng(0).standard_normal((70, 80), np.float32)
    codes = encode(vectors, bits)
    signs = SignCodes.pack(codes.signs, codes.lengths).unpack(np.arange(70))
    points, grid = grid_points(signs, codes.planes), np.arange(2**bits) - (2**bits - 1) / 2
    scaled = vectors / (GRID_STEPS[bits - 1] * np.sqrt(np.mean(vectors**2, axis=1, keepdims=True)))
    np.testing.assert_allclose(
        abs(points - scaled), abs(scaled[..., None] - grid).min(2), atol=1e-4
    )
    np.testing.assert_allclose(codes.factors * np.vecdot(points, vectors), codes.lengths, rtol=1e-5)
