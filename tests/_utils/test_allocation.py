"""Memory for results."""

import numpy as np
import pytest

from sklearn_triplespin._utils.arrays import aligned, appended


@pytest.mark.parametrize("dtype", [np.dtype(np.float32), np.dtype(np.float64)])
@pytest.mark.parametrize(("shape", "unit"), [((0, 3), 64), ((5, 7), 64), ((2049, 4099), 2**21)])
def test_arrays_start_on_a_cache_line_and_large_ones_on_a_huge_page(dtype, shape, unit):
    array = aligned(shape, dtype)
    assert (array.shape, array.dtype, array.flags.c_contiguous) == (shape, dtype, True)
    assert not array.size or array.ctypes.data % unit == 0


def test_appending_copies_each_row_a_few_times():
    rows, copied = np.zeros((1, 2)), 0
    for i in range(1, 1000):
        before, rows = rows, appended(rows, np.full((1, 2), i))
        copied += 0 if np.shares_memory(before, rows) else len(before)
    np.testing.assert_array_equal(rows[:, 1], np.arange(1000))
    assert copied < 3500


def test_appending_twice_to_the_same_rows_or_a_wider_type_loses_nothing():
    rows = appended(np.zeros(10, np.float32), np.zeros(1, np.float32))
    first, second = (appended(rows, np.full(1, value, np.float32)) for value in (1, 2))
    assert (first[-1], second[-1], appended(first, np.full(1, 1e-60))[-1]) == (1, 2, 1e-60)
