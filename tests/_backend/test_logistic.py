"""The logistic passes of each back end, against the textbook's formulas."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import expit, softmax

from sklearn_triplespin._backend.logistic import NativeLogistic, NumpyLogistic, logistic_losses
from tests.conftest import INSTRUCTION_SETS

# Rows, features and rows of logits, on both sides of each limit of the routines.
SHAPES = [
    (1, 16, 1),
    (70, 15, 3),
    (201, 37, 1),
    (130, 64, 8),
    (40, 21, 17),
    (40, 20, 33),
    (40, 17000, 1),
]
FLOAT_TYPES = [("f4", "f4"), ("f4", "f8"), ("f8", "f8")]


@pytest.fixture(params=["numpy", *INSTRUCTION_SETS])
def passes(request):
    if request.param == "numpy":
        return NumpyLogistic()
    native = NativeLogistic()
    native.routines = pytest.importorskip("sklearn_triplespin._backend._kernels")
    native.isa = request.param
    return native


def probabilities(logits):
    return expit(logits) if len(logits) == 1 else softmax(logits, axis=0)


@pytest.mark.parametrize(("stored", "computed"), FLOAT_TYPES)
def test_passes_give_the_gradient_and_its_derivative(passes, stored, computed):
    rng, dtype = np.random.default_rng(0), np.dtype(computed)
    tolerance = {"rtol": 0, "atol": 1e-5 if computed == "f4" else 1e-13}
    for n, d, classes in SHAPES:
        X = rng.standard_normal((n, d)).astype(stored)
        design = np.column_stack([X, np.ones(n)])
        W, V = rng.standard_normal((2, classes, d + 1)) / d**0.5
        labels = rng.integers(max(classes, 2), size=n, dtype=np.int32)
        weights = rng.random(n) / n
        targets = labels[None] if classes == 1 else np.eye(classes)[labels].T

        logits, changes = np.empty((2, classes, n))
        gradient = passes.logistic_gradient(X, W, labels, weights, dtype, logits)
        np.testing.assert_allclose(logits, W @ design.T, **tolerance)
        residuals = probabilities(W @ design.T) - targets
        np.testing.assert_allclose(gradient, weights * residuals @ design, **tolerance)

        # A complex step differentiates to within rounding.
        odds = np.exp((W + 1e-20j * V) @ design.T)
        slopes = (odds / (odds.sum(axis=0) + (classes == 1))).imag * 1e20
        expected = weights * slopes @ design
        curvature = logistic_losses(logits, labels).curvature
        product = passes.logistic_hessian_product(X, V, curvature, weights, dtype, changes)
        np.testing.assert_allclose(changes, V @ design.T, **tolerance)
        np.testing.assert_allclose(product, expected, **tolerance)
        product = passes.logistic_hessian_product_at(X, V, W, weights, dtype)
        np.testing.assert_allclose(product, expected, **tolerance)


@pytest.mark.parametrize("classes", [1, 3])
def test_a_confident_sample_keeps_its_tiny_residual(passes, classes):
    W, logits = np.zeros((classes, 17)), np.empty((classes, 1))
    W[-1, -1] = 100
    labels = np.array([max(classes - 1, 1)], np.int32)
    gradient = passes.logistic_gradient(np.ones((1, 16)), W, labels, np.ones(1), W.dtype, logits)
    np.testing.assert_allclose(gradient[-1], -max(classes - 1, 1) * np.exp(-100), rtol=1e-13)


def test_weighted_gram_of_unsorted_and_repeated_entries(passes):
    rng = np.random.default_rng(0)
    parts = rng.standard_normal(30), rng.integers(7, size=30), [0, 9, 9, 10, 30]
    X, weights = sp.csr_array(parts, shape=(4, 7)), rng.standard_normal(4)
    expected = X.toarray().T * weights @ X.toarray()
    np.testing.assert_allclose(passes.weighted_gram_csr(X, weights), expected, atol=1e-13)
