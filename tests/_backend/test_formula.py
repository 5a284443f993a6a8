"""Native formulas, against their twins and against long doubles."""

import numpy as np
import pytest

from sklearn_triplespin._backend import Backend, OutputMap, current_backend
from sklearn_triplespin._backend.formula import Formula, FormulaStep, Measure, Operation, Summand

floats = pytest.mark.parametrize("dtype", [np.float32, np.float64])
FIRST_FEATURE = (Measure(Summand.PRODUCT, 0, 1),)


def tile(backend, formula, X, centres):
    out = np.full((len(X), len(centres)), np.nan, X.dtype)
    epilogue = OutputMap(np.ones(len(centres), X.dtype)).epilogue(out)
    assert backend.kernel_pass(centres, formula).run(X, epilogue)
    return out


@floats
@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (7, 3, 2), (25, 67, 9), (101, 700, 30), (50, 40, 1100)]
)
@pytest.mark.parametrize(
    ("term", "has_weights"),
    [
        *((term, False) for term in Summand),
        (Summand.SQUARED_GAP, True),
        (Summand.ABSOLUTE_GAP, True),
    ],
)
def test_measures_and_steps_match_their_twins(isa, dtype, shape, term, has_weights):
    rng, (*counts, width) = np.random.default_rng(0), shape
    X, centres = (np.maximum(rng.standard_normal((n, width + 2), dtype), 0) for n in counts)
    weights = rng.random(width, dtype) if has_weights else None
    measures = Measure(Summand.ABSOLUTE_GAP, 0, 1), Measure(term, 1, width + 1, weights)
    for operation in Operation:
        formula = Formula(measures, (FormulaStep(operation, 1, 0, 1 / width, 0.7, 0.2),))
        found, twin = (tile(b, formula, X, centres) for b in (current_backend(), Backend()))
        np.testing.assert_allclose(found, twin, 40 * np.finfo(dtype).eps)


@floats
@pytest.mark.parametrize(
    ("step", "function"),
    [
        (FormulaStep(Operation.HALVING, 0), lambda t: np.exp2(-t)),
        (FormulaStep(Operation.MATERN, 0), lambda t: np.exp2(-(t**0.5))),
        (
            FormulaStep(Operation.MATERN, 0, p=0.5, q=0.125),
            lambda t: (1 + t**0.5 / 2 + t / 8) / 2**t**0.5,
        ),
        (FormulaStep(Operation.RECIPROCAL, 0), lambda t: 1 / (1 + t)),
        (FormulaStep(Operation.RATIONAL, 0, p=0.75), lambda t: (1 + t) ** -0.75),
        (FormulaStep(Operation.RATIONAL, 0, p=2**20), lambda t: np.exp(-(2**20) * np.log1p(t))),
    ],
)
def test_profiles_are_right_to_rounding_and_never_subnormal(backend, dtype, step, function):
    t = np.r_[np.linspace(0, 100, 9001), np.geomspace(1e-20, 1e35, 9001)].astype(dtype)
    out = tile(
        current_backend(), Formula(FIRST_FEATURE, (step,)), np.ones((1, 1), dtype), t[:, None]
    )
    with np.errstate(over="ignore"):
        expected, limits = function(t.astype(np.longdouble))[None], np.finfo(dtype)
    assert np.abs(out - expected).max() < 3 * limits.eps
    np.testing.assert_allclose(out, expected, 2000 * limits.eps, 1e6 * limits.tiny / limits.eps)
    assert out[0, 0] == 1
    assert out[out != 0].min() >= limits.tiny


@floats
@pytest.mark.parametrize("n_centres", [1, 20, 64])
def test_an_overflow_is_reported(backend, dtype, n_centres):
    X, out = np.ones((n_centres, 1), dtype), np.empty((n_centres, n_centres), dtype)
    X[-1] = np.finfo(dtype).max ** 0.3
    square = Formula(FIRST_FEATURE, (FormulaStep(Operation.MULTIPLY, 0, 0),))
    epilogue = OutputMap(np.ones(n_centres, dtype)).epilogue(out)
    assert not current_backend().kernel_pass(X, square).run(X, epilogue)
