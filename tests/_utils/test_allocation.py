"""Memory for results."""

import numpy as np
import pytest

from sklearn_triplespin._utils.arrays import aligned


@pytest.mark.parametrize("dtype", [np.dtype(np.float32), np.dtype(np.float64)])
@pytest.mark.parametrize(("shape", "unit"), [((0, 3), 64), ((5, 7), 64), ((2049, 4099), 2**21)])
def test_arrays_start_on_a_cache_line_and_large_ones_on_a_huge_page(dtype, shape, unit):
    array = aligned(shape, dtype)
    assert (array.shape, array.dtype, array.flags.c_contiguous) == (shape, dtype, True)
    assert not array.size or array.ctypes.data % unit == 0
