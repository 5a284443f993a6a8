"""The routines for a Gaussian process's blocks, against their twin and the dense formulas."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import RBF, Matern

from sklearn_triplespin._backend import current_backend
from sklearn_triplespin._backend.formula import Formula, FormulaStep, Measure, Operation, Summand
from sklearn_triplespin._backend.gaussian_process import (
    NumpyGaussianProcess,
    RadialSum,
    TrainingBlocks,
)

LOG_2 = np.log(2)
# RBF(1), and Matern(1) for nu = 1/2 and 5/2.
STEPS = (
    FormulaStep(Operation.HALVING, 0, scale=0.5 / LOG_2),
    FormulaStep(Operation.MATERN, 0, scale=1 / LOG_2**2, p=0, q=0),
    FormulaStep(Operation.MATERN, 0, scale=5 / LOG_2**2, p=LOG_2, q=LOG_2**2 / 3),
)
WEIGHTS, CONSTANT = np.array([0.5, 1.2, 0.8]), 0.3
# Rows of a block, features and targets, on both sides of the widths of vectors and panels.
each_shape = pytest.mark.parametrize(
    "shape", [(1, 1, 1), (2, 3, 2), (15, 1, 1), (32, 9, 3), (33, 17, 1), (70, 4, 20), (130, 40, 2)]
)
floats = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def block_loss(gram, y, error_weight):
    inverse = np.linalg.inv(gram)
    residuals = inverse @ y / inverse.diagonal()[:, None]
    squares = np.sum(y * (inverse @ y)) + error_weight * np.sum(residuals**2)
    return (squares / y.shape[1] + np.linalg.slogdet(gram)[1]) / 2


def random_blocks(shape, dtype=np.float64):
    (size, width, n_targets), rng = shape, np.random.default_rng(0)
    rows = rng.standard_normal((3, size + 1, width)) / width**0.5
    parts = rows[:, 1:], rng.standard_normal((3, size, n_targets)), rng.uniform(0.2, 1, (3, size))
    return TrainingBlocks(*(part.astype(dtype) for part in parts)), rows[:, 0].astype(dtype)


def formula(width, steps):
    return Formula((Measure(Summand.SQUARED_GAP, 0, width),), steps)


def radial_sum(width, dtype=np.float64):
    return RadialSum(formula(width, STEPS), WEIGHTS.astype(dtype), CONSTANT)


def assert_close(found, expected, dtype):
    assert found.dtype == dtype
    assert_allclose(found, expected, rtol=0, atol=2e3 * np.finfo(dtype).eps * abs(expected).max())


@each_shape
@floats
@pytest.mark.pairwise
def test_conditioning(backend, shape, dtype):
    blocks, queries = random_blocks(shape, dtype)
    product = formula(shape[1], (*STEPS[:2], FormulaStep(Operation.MULTIPLY, 1, 2)))
    found = current_backend().condition_blocks(blocks, queries, product, True)
    kernel = RBF() * Matern(nu=0.5)
    for i, (rows, y, noise) in enumerate(zip(*blocks, strict=True)):
        gram, k = kernel(rows) + np.diag(noise), kernel(rows, queries[[i]])
        whitened = np.linalg.solve(np.linalg.cholesky(gram), np.hstack([k, y])).T
        assert_close(found.whitened[i], whitened, dtype)
        assert_close(found.weights[i], np.linalg.solve(gram, k)[:, 0], dtype)
    alone = current_backend().condition_blocks(blocks.take([1]), queries[[1]], product, False)
    np.testing.assert_array_equal(alone.whitened[0], found.whitened[1])
    assert alone.weights is None


@each_shape
@floats
def test_gradients_match_their_twin(isa, shape, dtype):
    blocks, _ = random_blocks(shape, dtype)
    blocks.rows[0, 0] = blocks.rows[0, -1]  # where a cusp has no slope
    found = current_backend().differentiate_blocks(blocks, radial_sum(shape[1], dtype), 0.7)
    doubles = TrainingBlocks(*(part.astype(float) for part in blocks))
    twin = NumpyGaussianProcess().differentiate_blocks(doubles, radial_sum(shape[1]), 0.7)
    for ours, theirs in zip(found, twin, strict=True):
        assert_close(ours, theirs, dtype)


@pytest.mark.parametrize("error_weight", [0, 0.7])
def test_gradients_match_finite_differences(backend, error_weight):
    blocks, _ = random_blocks((21, 3, 2))
    found = current_backend().differentiate_blocks(blocks, radial_sum(3), error_weight)
    (rows, y, noise), rng = (part[2] for part in blocks), np.random.default_rng(1)

    def gram(by_rows=0, by_terms=(0,) * 6, by_noise=0):
        weights, (a, b, c) = WEIGHTS * np.exp(by_terms[:3]), np.exp(np.divide(by_terms[3:], -2))
        terms = [k(rows + by_rows) for k in (RBF(a), Matern(b, nu=0.5), Matern(c, nu=2.5))]
        return np.tensordot(weights, terms, 1) + CONSTANT + np.diag(noise + by_noise)

    for name in "by_rows", "by_terms", "by_noise":
        gradient = getattr(found, name)[2]
        shift = 1e-6 * rng.standard_normal(gradient.shape)
        up, down = (block_loss(gram(**{name: s}), y, error_weight) for s in (shift, -shift))
        assert_allclose(np.sum(gradient * shift), (up - down) / 2, rtol=1e-5, err_msg=name)
    predicted = gram()[0, 1:] @ np.linalg.solve(gram()[1:, 1:], y[1:])
    assert_allclose(found.residuals[2, 0], y[0] - predicted)


@pytest.mark.parametrize("row", [0, 17, 39])
def test_a_block_that_is_not_definite_gives_nan_and_spoils_no_other(backend, row):
    blocks, queries = random_blocks((40, 2, 1))
    blocks.noise[1, row] = -10
    found = current_backend().condition_blocks(blocks, queries, formula(2, STEPS[:1]), True)
    gradients = current_backend().differentiate_blocks(blocks, radial_sum(2), 0.7)
    for values in found.whitened[:, 0, 0], gradients.by_terms.sum(axis=1):
        assert np.isnan(values).tolist() == [False, True, False]
