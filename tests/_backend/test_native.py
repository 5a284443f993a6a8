"""The compiled routines: accuracy, instruction sets and argument checks."""

import contextlib
import os
import subprocess
import sys

import numpy as np
import pytest
import scipy.special
from hypothesis import given, settings
from hypothesis import strategies as st

from sklearn_triplespin._backend import Activation
from sklearn_triplespin._backend.contraction import Kind
from sklearn_triplespin._backend.formula import FormulaStep, Measure, Operation, Summand
from tests._backend.damage import ARRAY_DAMAGE, OTHER_VALUES
from tests.conftest import INSTRUCTION_SETS

routines = pytest.importorskip("sklearn_triplespin._backend._kernels")
floats = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def waves(isa, half_turns):
    k = len(half_turns)
    out = np.empty((1, 2 * k), half_turns.dtype)
    epilogue = (Activation.FOURIER, np.ones(k, out.dtype), out, 0, k, 1.0, 0.0, None, None)
    assert routines.activate(isa, half_turns[None], epilogue)
    return out[0, :k], out[0, k:]


@floats
@pytest.mark.parametrize("size", [1e-30, 1, 1e3, 3e6, 1e7, 1e9, 1e15])
def test_sine_and_cosine_are_accurate_at_any_size(isa, dtype, size):
    t = (np.random.default_rng(0).uniform(-2, 2, 20001) * size).astype(dtype)
    angles = np.fmod(t, 2).astype(np.longdouble) * 4 * np.arctan(np.longdouble(1))
    cosines, sines = waves(isa, t)
    tolerance = 2 * np.finfo(dtype).eps + 8 * np.finfo(np.longdouble).eps
    if dtype == np.float32:  # its huge angles go through float64 radians
        tolerance += size * 2e-15
    assert np.abs(cosines - np.cos(angles)).max() < tolerance
    assert np.abs(sines - np.sin(angles)).max() < tolerance


@floats
@pytest.mark.parametrize(("n", "kept"), [(64, 64), (256, 256), (512, 70), (2**15, 2**15)])
def test_instruction_sets_round_hadamard_products_alike(dtype, n, kept):
    rng = np.random.default_rng(0)
    X, weights = rng.standard_normal((2, 1, n), dtype)
    signs = rng.integers(256, size=(1, 3, n // 8), dtype=np.uint8)
    outputs = np.empty((len(INSTRUCTION_SETS), 1, kept), dtype)
    for isa, out in zip(INSTRUCTION_SETS, outputs, strict=True):
        epilogue = (Activation.LINEAR, np.ones(kept, dtype), out, 0, kept, 1.0, 0.0, None, None)
        assert routines.spin(isa, X, signs, kept, None, False, weights, epilogue)
    assert (outputs == outputs[0]).all()


@floats
@pytest.mark.parametrize("shape", [(1, 1), (3, 200), (200, 3), (16, 16), (37, 53)])
def test_transpose(isa, dtype, shape):
    A = np.random.default_rng(0).random(shape, dtype)
    out = np.empty(shape[::-1], dtype)
    routines.transpose(isa, A, out)
    np.testing.assert_array_equal(out, A.T)


# Arguments whose last axis may have another length.
FREE_WIDTH = {("find_slots", 0), *(("probe_buckets", i) for i in (0, 3, 5))}


@floats
def test_erf_is_accurate(isa, dtype):
    z = np.r_[np.linspace(-7, 7, 20001), 1e30, -1e30].astype(dtype)
    out = np.empty((1, len(z)), dtype)
    epilogue = (Activation.ERF, np.ones_like(z), out, 0, len(z), 1.0, 0.0, None, None)
    assert routines.activate(isa, z[None], epilogue)
    assert np.abs(out - scipy.special.erf(z.astype(float))).max() < 8 * np.finfo(dtype).eps


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("width", [1, 8, 37])
def test_centring_rounds_as_numpy_does(isa, dtype, width):
    rng = np.random.default_rng(0)
    X, scales = rng.standard_normal((5, width)).astype(dtype), rng.random(5)
    centre, out = X[0] * scales[0], np.empty(X.shape, np.float32)
    routines.centre(isa, X, scales, centre, 0.3, out)
    np.testing.assert_array_equal(out, ((X * scales[:, None] - centre) * 0.3).astype(np.float32))


MEASURES = Measure(Summand.SQUARED_GAP, 0, 50, np.ones(50)), Measure(Summand.PRODUCT, 7, 9)
STEPS = FormulaStep(Operation.MATERN, 0), FormulaStep(Operation.MULTIPLY, 1, 2)


def valid_calls():
    """Arguments that work, with the epilogue's fields last."""
    X, epilogue = (
        np.ones((3, 50)),
        [0, np.ones(70), np.zeros((3, 70)), 0, 70, 1.0, 0.0, np.ones(3), np.ones(3)],
    )
    signs, panels = np.zeros((2, 3, 8), np.uint8), np.ones((3, 50, 32))
    csr = [np.ones(3), np.array([0, 49, 7]), np.array([0, 1, 1, 3])]
    Y, keys = np.ones((3, 260), np.float32), (2, (3, 4))
    tables = (
        np.tile(np.arange(129, dtype=np.int32) // 42, (2, 1)),
        np.array([[0, 1, 2]] * 2, np.int32),
    )
    table, roots = np.ones((2, 256)), np.ones(16)
    spun = (Kind.HADAMARD, signs, 64, None, True, None)
    passed = X, np.ones((4, 51)), np.ones(3)
    dense = [X, np.ones(3), X, False, 0.0, 0.0]
    sparse = [*csr, np.ones(3), *csr, False, 0.0, 0.0]
    pairs = [np.zeros(3), np.arange(3), np.arange(3)]
    found = [np.full((3, 2), np.inf), np.zeros((3, 2), np.int64)]
    tile = [
        np.zeros((3, 3), np.float32),
        np.zeros(3, np.float32),
        np.arange(3),
        *np.ones((3, 3)),
        9,
    ]
    lists = [np.ones(3), np.arange(3), np.arange(4)]
    postings = [*lists, *lists, *np.ones((2, 3)), 0.1, 0.0]
    bits = [(np.zeros((1, 512), np.uint8), np.zeros(64, np.float32)), 5, np.ones(5, np.uint8)]
    blocks = [np.eye(6, 50), np.ones((6, 2)), np.ones(6), 2]
    radial = [(MEASURES[0]._replace(weights=None),), STEPS[:1], np.ones(1), 1.0]
    gradients = [np.zeros((6, 50)), np.zeros((3, 2)), np.zeros(6), np.zeros((6, 2))]
    return {
        "condition_blocks": ([*blocks, X, MEASURES, STEPS, np.zeros((3, 6)), np.zeros((3, 2))], []),
        "differentiate_blocks": ([*blocks, *radial, 0.5, *gradients], []),
        "keep_nearest": ([*pairs, *found], []),
        "score_pairs": ([*dense, *pairs], []),
        "score_sparse_pairs": ([*sparse, *pairs], []),
        "scan_tile": ([*dense, *tile, *found, np.zeros(3, np.uint8)], []),
        "scan_postings": ([*sparse, *postings, *found], []),
        "scan_bits": ([signs[:, 0].repeat([2, 1], 0), *bits, True, np.inf, *found], []),
        "spin": ([X, signs, 64, np.ones(64), True, np.ones((2, 64))], epilogue),
        "spin_toeplitz": ([X, signs[:, :2], 64, None, table, roots, True], epilogue),
        "product": ([X, panels], epilogue),
        "kernel_tile": ([X, panels, MEASURES, STEPS], epilogue),
        "product_csr": ([*csr, np.ones((50, 72))], epilogue),
        "contract_times": ([np.zeros((3, 3)), X, spun, 64, 2], [*epilogue[:7], None, None]),
        "contract_adjoint": (
            [np.ones((3, 3)), 0, 3, X, (Kind.DENSE, panels), 32, 2],
            [*epilogue[:7], None, None],
        ),
        "descend_coordinates": (
            [np.eye(37), *np.outer([1.0, 0, 2, 1, 1], np.ones(37)), 0.5, 100],
            [],
        ),
        "descend_gram": ([np.eye(11), *np.ones((3, 11)), (2, 0.0, 0.0), np.zeros(2)], []),
        "descend_columns": (
            [
                *csr,
                np.ones(50),
                np.ones((2, 50)),
                np.ones(3),
                *np.ones((2, 2, 3)),
                2.0,
                np.ones((2, 3)),
                (2, 0.0, 0.0),
                np.zeros(2),
            ],
            [],
        ),
        "activate": ([np.ones((3, 70))], epilogue),
        "logistic_gradient": (
            [*passed, np.ones((4, 51)), np.ones(3, np.int32), np.ones((4, 3)), True],
            [],
        ),
        "logistic_hessian_product": ([*passed, np.ones((4, 51)), *np.ones((2, 4, 3)), True], []),
        "logistic_hessian_product_at": ([*passed, np.ones((2, 51)), True], []),
        "half_gram_csr": (
            [csr[0], *(a.astype(np.int32) for a in csr[1:]), np.ones(3), np.zeros((50, 50))],
            [],
        ),
        "find_slots": ([Y, keys, np.zeros((3, 2), np.int32)], []),
        "probe_buckets": ([Y, keys, *tables, 4, np.zeros((3, 5), np.int32)], []),
        "centre": ([X, np.ones(3), np.ones(50), 2.0, np.zeros((3, 50), np.float32)], []),
        "tabulate": ([table, roots], []),
        "transpose": ([X, np.zeros((50, 3))], []),
        "hadamard": ([np.ones((4, 64)), signs[:, 0]], []),
        "flip": ([np.ones((4, 64)), signs[:, 0]], []),
    }


def call(isa, name, arguments, epilogue):
    return getattr(routines, name)(isa, *arguments, *([tuple(epilogue)] if epilogue else []))


@settings(max_examples=600)
@given(data=st.data())
def test_no_call_crashes(data):
    """The sanitizer build turns any stray access here into a failure."""
    isa = data.draw(st.sampled_from(INSTRUCTION_SETS))
    name = data.draw(st.sampled_from(sorted(valid_calls())))
    arguments, epilogue = valid_calls()[name]
    assert call(isa, name, arguments, epilogue) is True
    for _ in range(data.draw(st.integers(1, 2))):
        values = data.draw(st.sampled_from([arguments, epilogue or arguments]))
        i = data.draw(st.integers(0, len(values) - 1))
        if isinstance(values[i], np.ndarray) and data.draw(st.integers(0, 9)):
            with contextlib.suppress(TypeError):
                values[i] = data.draw(st.sampled_from(ARRAY_DAMAGE))(values[i])
        else:
            values[i] = data.draw(st.sampled_from(OTHER_VALUES))
    with contextlib.suppress(ValueError, TypeError, OverflowError, BufferError):
        assert isinstance(call(isa, name, arguments, epilogue), bool)


@pytest.mark.parametrize("name", sorted(valid_calls()))
def test_an_array_cut_short_is_refused(isa, name):
    for which in 0, 1:
        for i, value in enumerate(valid_calls()[name][which]):
            # X may have any width up to the block's.
            if (
                (name, i) != ("contract_times", 1)
                and isinstance(value, np.ndarray)
                and not (name[:4] == "spin" and i == which == 0)
            ):
                arguments = valid_calls()[name]
                free_width = (name, i) in FREE_WIDTH
                arguments[which][i] = value[:-1] if free_width else value[..., :-1]
                with pytest.raises(ValueError):  # noqa: PT011
                    call(isa, name, *arguments)


@pytest.mark.parametrize(("array", "value"), [(1, 50), (1, -1), (2, 4), (2, -1)])
def test_sparse_indices_out_of_range_are_refused(isa, array, value):
    arguments, epilogue = valid_calls()["product_csr"]
    arguments[array][-1] = value
    with pytest.raises(ValueError, match="out of range"):
        call(isa, "product_csr", arguments, epilogue)


@pytest.mark.parametrize("name", sorted(valid_calls()))
def test_a_wrong_number_of_arguments_is_refused(name):
    arguments, epilogue = valid_calls()[name]
    arguments += [tuple(epilogue)] if epilogue else []
    with pytest.raises(TypeError, match="too few"):
        call("baseline", name, arguments[:-1], [])
    with pytest.raises(TypeError, match="too many"):
        call("baseline", name, [*arguments, None], [])


@pytest.mark.parametrize(
    ("measures", "steps", "message"),
    [
        ((), (), "needs a measure"),
        (((9, 0, 50, None),), (), "unknown term"),
        ((Measure(Summand.PRODUCT, -1, 50),), (), "outside the features"),
        ((Measure(Summand.PRODUCT, 0, 51),), (), "outside the features"),
        ((Measure(Summand.PRODUCT, 5, 5),), (), "outside the features"),
        ((Measure(Summand.PRODUCT, 0, 50, np.ones(50)),), (), "only gaps"),
        ((Measure(Summand.ABSOLUTE_GAP, 0, 50, np.ones(49)),), (), "wrong length"),
        (MEASURES, (FormulaStep(9, 0),), "unknown operation"),
        (MEASURES, (FormulaStep(Operation.ADD, 0, 2),), "earlier values"),
        (MEASURES, (FormulaStep(Operation.ADD, -1, 0),), "earlier values"),
    ],
)
def test_a_wrong_formula_is_refused(measures, steps, message):
    arguments, epilogue = valid_calls()["kernel_tile"]
    with pytest.raises(ValueError, match=message):
        call("baseline", "kernel_tile", [*arguments[:2], measures, steps], epilogue)


def test_an_unknown_instruction_set_is_refused():
    with pytest.raises(ValueError, match="no instruction set avx1024"):
        call("avx1024", "spin", *valid_calls()["spin"])


# Needs no NumPy, so that any Python can run it.
EXIT_DURING_A_KERNEL = """
import sys, threading, time
sys.path.insert(0, sys.argv[1])
import _kernels

def work():
    A = memoryview(bytearray(2**19)).cast("d", (1, 2**16))
    while True:
        _kernels.hadamard("baseline", A, None)
        running.set()

class SlowExit:
    def __del__(self, sleep=time.sleep):
        sleep(0.2)  # the routines return while the interpreter is ending

running, sys.slow_exit = threading.Event(), SlowExit()
for _ in range(3):
    threading.Thread(target=work, daemon=True).start()
sys.exit(7 if running.wait(30) else 1)
"""


def test_the_interpreter_may_end_while_threads_are_in_a_kernel():
    command = [sys.executable, "-c", EXIT_DURING_A_KERNEL, os.path.dirname(routines.__file__)]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    assert (result.returncode, result.stderr) == (7, "")
